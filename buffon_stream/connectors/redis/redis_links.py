"""Talking to one Redis stream, in atomic steps that are safe to repeat.

An entry's ID is END-WRITER: the offset after its last sample, and the number of its run. Redis
keeps a stream's last ID when entries are deleted, so that alone says who wrote last, and how far. A
step is one Lua script. It adds an entry only if the stream still ends with the ID that the caller
saw last, so a step that is repeated after a lost reply adds nothing.
"""

from __future__ import annotations

from typing import NamedTuple

from buffon_stream.connectors.redis.redis_addresses import RedisAddress
from buffon_stream.connectors.redis.redis_connections import Connection, as_bytes
from buffon_stream.errors import RunError

_REPLY_SECONDS = 10
_STEP = """
local key, expected, replace, id = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local function named(list)
  local fields = {}
  for i = 1, #list, 2 do fields[list[i]] = list[i + 1] end
  return fields
end
local function look()
  if redis.call('EXISTS', key) == 0 then return {['last-generated-id'] = '0-0', length = 0}, {} end
  return named(redis.call('XINFO', 'STREAM', key)), redis.call('XINFO', 'GROUPS', key)
end
local stream, groups = look()
local added = 0
if replace == '1' then
  redis.call('DEL', key)
  for _, group in ipairs(groups) do
    redis.call('XGROUP', 'CREATE', key, named(group).name, '0', 'MKSTREAM')
  end
  stream, groups = look()
elseif id and stream['last-generated-id'] == expected then
  redis.call('XADD', key, id, 'offset', ARGV[4], 'count', ARGV[5], 'data', ARGV[6])
  added, stream, groups = 1, look()
end
local first, delivered = stream['first-entry'], {}
for i, group in ipairs(groups) do delivered[i] = named(group)['last-delivered-id'] end
local offset = first and named(first[2]).offset or ''
return {added, stream['last-generated-id'], stream.length, offset, delivered}
"""


class Entry(NamedTuple):
    """One entry of a stream, which holds the samples from `offset` up to `end`."""

    offset: int
    end: int
    data: bytes


class View(NamedTuple):
    """What a step saw of the stream, after its own change."""

    was_added: bool = False
    end: int = 0
    writer: int = 0
    length: int = 0
    read: int = 0  # the offset before which all is deleted, or was delivered to every group


class Eviction(NamedTuple):
    """What Redis does when it reaches its `maxmemory`."""

    policy: str
    has_evicted: bool  # whether this policy has dropped keys like ours, which have no expiry


class Link(Connection):
    """The connection of a stream's writer."""

    def __init__(self, address: RedisAddress) -> None:
        super().__init__(address, "write", _STEP, _REPLY_SECONDS)
        self._key = as_bytes(address.key)

    async def step(self, seen: View, entry: Entry | None, writer: int, replace: bool) -> View:
        """Add the entry if the stream ends as it was last seen to, and look at the stream.

        With no entry it only looks. With `replace` it empties the stream, and keeps its groups.
        """
        arguments: list[object] = [f"{seen.end}-{seen.writer}", int(replace)]
        if entry:
            arguments += [f"{entry.end}-{writer}", entry.offset, entry.end - entry.offset]
            arguments.append(entry.data)
        reply = await self.ask(b"EVAL", _STEP, 1, self._key, *arguments)
        added, last, length, first, delivered = reply
        end, last_writer = map(int, last.split(b"-"))
        slowest = min((int(each.split(b"-")[0]) for each in delivered), default=0)
        read = max(int(first) if first.isdigit() else end, min(slowest, end))
        return View(bool(added), end, last_writer, length, read)

    async def entries_back_from(self, end: int, most: int) -> list[Entry]:
        """Read at most so many entries, newest first, from the one that ends at `end`."""
        reply = await self.ask(b"XREVRANGE", self._key, end, "-", "COUNT", most)
        return [Entry(int(f[1]), int(f[1]) + int(f[3]), f[5]) for _, f in reply]

    async def eviction(self) -> Eviction | None:
        """Ask whether Redis has been dropping keys to free memory. None if it will not say."""
        try:
            reply = await self.ask(b"INFO")
        except RunError:  # the user may lack the permission, or the server the command
            return None
        lines = reply.decode(errors="replace").splitlines()
        facts = dict(line.split(":", 1) for line in lines if ":" in line)
        if (policy := facts.get("maxmemory_policy")) is None:
            return None
        return Eviction(policy, policy.startswith("allkeys") and facts.get("evicted_keys") != "0")
