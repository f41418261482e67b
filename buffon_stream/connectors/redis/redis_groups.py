"""One reader's part in a consumer group, in atomic steps that are safe to repeat.

A step is one Lua script. It makes the group if that is missing, and tells Redis that the reader is
alive. It reads new entries only if the reader has as many pending as it last saw. So whatever a
lost reply or a dead run has left pending is always read first.

No other key is used. Two kinds of note are kept as the names of consumers that have no entries:
`used/ID/N` says that an entry's first N rows are acknowledged, and `left/NAME` that a run is over.
"""

from __future__ import annotations

import contextlib
import queue
import re
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import trio

from buffon_stream import limits
from buffon_stream.connectors.redis.redis_addresses import DEFAULT_GROUP, RedisAddress
from buffon_stream.connectors.redis.redis_connections import Connection, as_bytes
from buffon_stream.connectors.redis.redis_errors import Unavailable
from buffon_stream.connectors.sockets import FIRST_DELAY
from buffon_stream.errors import BuffonError, RunError, log

PAGE = 1000  # the most entries in one step
BEAT_SECONDS = 0.5  # between a reader's signs of life
DEAD_SECONDS = 10.0  # with no such sign, after which its entries are taken up
RETURN_SECONDS = 2.5  # that others get to connect again, since Redis may have been away for all
_REPLY_SECONDS = 5  # so that a reader whose connection hangs is back before it counts as dead
_LONGEST_DELAY = 1.0
_PAGE_BYTES = 1 << 20
USED_NOTE = re.compile(rb"used/(\d+-\d+)/(\d+)")
_NEVER = 1 << 50  # milliseconds
_STEP = f"""
local key, group, me, task = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local expected, patience, first_word = tonumber(ARGV[4]), tonumber(ARGV[5]), 6
local function named(list)
  local fields = {{}}
  for i = 1, #list, 2 do fields[list[i]] = list[i + 1] end
  return fields
end
local function our_group()
  for _, each in ipairs(redis.call('XINFO', 'GROUPS', key)) do
    if named(each).name == group then return named(each) end
  end
end
local function consumers()
  local found = {{}}
  for _, each in ipairs(redis.call('XINFO', 'CONSUMERS', key, group)) do
    found[named(each).name] = named(each)
  end
  return found
end
local function touch(name)
  redis.call('XREADGROUP', 'GROUP', group, name, 'STREAMS', key, '18446744073709551615-0')
end
local function remove(name) redis.call('XGROUP', 'DELCONSUMER', key, group, name) end
local function pending(name, from)
  return redis.call('XPENDING', key, group, from, '+', {PAGE}, name)
end
local function fields_of(id)
  local entry = redis.call('XRANGE', key, id, id)[1]
  return entry and entry[2]
end

local made = ''
if redis.call('EXISTS', key) == 0 then made = 'stream'
elseif not our_group() then made = 'group' end
if made ~= '' then redis.call('XGROUP', 'CREATE', key, group, '0', 'MKSTREAM') end
touch(me)
local all, found, deleted, bytes, largest = consumers(), {{}}, {{}}, 0, 1
local is_known = all[me].pending == expected
if all['left/' .. me] then remove('left/' .. me) end

local function give(id, fields)
  local size = 0
  for _, text in ipairs(fields or {{}}) do size = size + #text end
  bytes, largest = bytes + size, math.max(largest, size)
  found[#found + 1] = {{id, size > {limits.ROW_BYTES} and size or fields or 0}}
end
local function take_up(name)
  local entries = pending(name, '-')
  for _, entry in ipairs(entries) do
    if fields_of(entry[1]) then
      redis.call('XCLAIM', key, group, me, 0, entry[1], 'RETRYCOUNT', 2, 'JUSTID')
    else
      deleted[#deleted + 1] = entry[1]
      redis.call('XACK', key, group, entry[1])
    end
  end
  if #entries > 0 then is_known = false end
  if #entries < {PAGE} then remove(name) remove('left/' .. name) end
end

local stream, before = named(redis.call('XINFO', 'STREAM', key)), our_group()
local trimmed = 0
if task == 'read' then
  for name, other in pairs(all) do
    local is_gone = other.idle >= patience or all['left/' .. name]
    if is_gone and name ~= me and not name:match('^used/') and not name:match('^left/') then
      take_up(name)
    end
  end
  while is_known and #found < {PAGE} and bytes < {_PAGE_BYTES} do
    local most = math.min(#found + 1, {PAGE} - #found, math.ceil({_PAGE_BYTES} / largest), 64)
    local new = redis.call('XREADGROUP', 'GROUP', group, me, 'COUNT', most, 'STREAMS', key, '>')
    if not new or not new[1] then break end
    for _, entry in ipairs(new[1][2]) do give(entry[1], entry[2]) end
  end
  if #found > 0 and before['entries-read'] and stream['first-entry'][1] == found[1][1] then
    trimmed = stream['entries-added'] - stream.length - before['entries-read']
  end
elseif task == 'list' then
  for i, entry in ipairs(pending(me, ARGV[first_word])) do found[i] = {{entry[1], entry[4]}} end
elseif task == 'fetch' then
  for i = first_word, #ARGV do
    if bytes < {_PAGE_BYTES} then give(ARGV[i], fields_of(ARGV[i])) end
  end
elseif task == 'acknowledge' then
  local note, settled = ARGV[first_word], {{}}
  for i = first_word + 1, #ARGV do settled[ARGV[i]] = redis.call('XACK', key, group, ARGV[i]) end
  if note ~= '' then touch(note) settled[note:match('^used/(.*)/')] = 0 end
  for name in pairs(all) do
    if name ~= note and settled[name:match('^used/(.*)/') or ''] then remove(name) end
  end
elseif task == 'leave' then
  if all[me].pending == 0 then remove(me) else touch('left/' .. me) end
  return 0
end

local after, others, now = our_group(), {{}}, consumers()
for name, other in pairs(now) do
  if name ~= me then others[#others + 1] = {{name, other.pending, other.idle}} end
end
local lag = after.lag and math.min(after.lag, stream.length) or -1
if after['last-delivered-id'] == stream['last-generated-id'] then lag = 0 end
return {{is_known and 1 or 0, now[me].pending, lag, made, stream['last-generated-id'],
  before['last-delivered-id'], stream['max-deleted-entry-id'] or '0-0', trimmed, deleted, others,
  found}}
"""


class Reply(NamedTuple):
    """What a step found."""

    is_known: int  # 0 if this reader may have pending entries that it has not seen
    pending: int
    lag: int  # -1 if Redis cannot tell
    made: bytes  # "stream" or "group", if that was missing
    newest: bytes  # the last ID that the stream has had
    delivered: bytes  # the last ID that the group had been given before this step
    newest_deleted: bytes
    trimmed: int  # how many entries went before the group had them
    deleted: list[bytes]  # entries that a dead run had pending, and that are gone
    consumers: list[tuple[bytes, int, int]]  # each other name, its entries, its idle milliseconds
    # IDs with their fields, or the size of an entry that is too large, or 0 for a deleted one.
    # The task "list" gives instead how often each was delivered, which is 1 unless it was taken up.
    found: list[tuple[bytes, Any]]


class GroupSeat:
    """Takes a reader's steps, one at a time, in a thread that keeps it alive between them.

    So a run whose destination has stalled still shows that its pending entries are its own.
    """

    def __init__(self, address: RedisAddress, name: Callable[[], str]) -> None:
        self.problem: str | None = None
        self.lag: int | None = None
        self.may_have_unseen = True  # pending entries. The reader clears it before it looks
        self.group = address.group or DEFAULT_GROUP
        self._address, self._name = address, name
        self._connection = Connection(address, "read", _STEP, _REPLY_SECONDS)
        self._requests = queue.SimpleQueue[tuple[str, Sequence[object], Future[Reply]] | None]()
        self._thread = threading.Thread(target=trio.run, args=[self._serve], daemon=True)
        self._starting, self._closed = threading.Lock(), threading.Event()
        self._pending = -1
        self._in_touch_since: float | None = None
        self._has_joined = False

    def ask(self, task: str, *words: object, check: Callable[[], None] = lambda: None) -> Reply:
        """Take a step, and wait while Redis is away. `check` may raise to end the wait."""
        with self._starting:
            if not self._thread.ident and not self._closed.is_set():
                self._thread.start()
        answer = Future[Reply]()
        self._requests.put((task, words, answer))
        while not wait([answer], 0.05).done:
            check()
            if self._closed.is_set():
                raise RunError(f"{self._address} was closed")
        return answer.result()

    def takes_for_dead(self, idle: int) -> bool:
        """Say whether a consumer that has been idle for so many milliseconds is dead."""
        since = self._in_touch_since
        can_judge = since is not None and time.monotonic() - since >= RETURN_SECONDS
        return can_judge and idle >= 1000 * DEAD_SECONDS

    def close(self) -> None:
        """Leave the group, if Redis answers soon, so that others need not wait for this run."""
        with self._starting:
            self._closed.set()
        self._requests.put(None)
        if self._thread.ident and not self.problem:
            self._thread.join(1)

    async def _serve(self) -> None:
        while not self._closed.is_set():
            try:  # this blocks Trio, which has nothing else to do in this thread
                request = self._requests.get(timeout=BEAT_SECONDS)
            except queue.Empty:
                request = "look", (), Future()
            if request:
                task, words, answer = request
                try:
                    answer.set_result(await self._patiently(task, words))
                except Exception as error:
                    answer.set_exception(error)
        if self._in_touch_since is not None:
            with contextlib.suppress(Unavailable, BuffonError):
                await self._run("leave", ())
        self._connection.close()

    async def _patiently(self, task: str, words: Sequence[object]) -> Reply:
        delay = FIRST_DELAY
        while not self._closed.is_set():
            try:
                return self._learn(Reply(*await self._run(task, words)))
            except Unavailable as trouble:
                if self.problem != str(trouble):
                    log.warning("%s: %s. Trying again", self._address, trouble)
                self.problem, self.lag = str(trouble), None
                self._pending, self._in_touch_since = -1, None
            self._closed.wait(delay)
            delay = min(2 * delay, _LONGEST_DELAY)
        raise RunError(f"{self._address} was closed")

    async def _run(self, task: str, words: Sequence[object]) -> Any:
        patience = int(1000 * DEAD_SECONDS) if self.takes_for_dead(_NEVER) else _NEVER
        expected = -1 if task == "read" and self.may_have_unseen else self._pending
        place = as_bytes(self._address.key), as_bytes(self.group), self._name()
        return await self._connection.ask(
            b"EVAL", _STEP, 1, *place, task, expected, patience, *words
        )

    def _learn(self, reply: Reply) -> Reply:
        if reply.made and self._has_joined:
            log.warning(
                "Redis has lost the group %r of %s. It starts again, and this run passes over the "
                "entries that it has had",
                self.group,
                self._address,
            )
        elif reply.made == b"stream":
            log.warning("%s does not exist yet. Waiting for its first entry", self._address)
        self.problem, self.lag = None, reply.lag if reply.lag >= 0 else None
        self._pending, self._has_joined = reply.pending, True
        if self._in_touch_since is None:
            self._in_touch_since = time.monotonic()
        if not reply.is_known:
            self.may_have_unseen = True
        return reply
