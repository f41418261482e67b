"""Writing to a Redis stream, so that each sample is added once and in order.

The stream itself says how far it has come and which run wrote it (see `redis_links.py`). So a
resumed run goes on from the stream's end, and a second writer is noticed at the next step.

Redis may lose its newest entries, as when it restarts from an older file. What a consumer has had
is never sent again. The rest is sent again as the very same samples, from copies or from the seed.
If neither has them, the output fails, since new samples must not take their place.

The sink waits while `backlog` entries are unread, which bounds both Redis's memory and ours.
"""

from __future__ import annotations

import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import TypeVar

import trio

from buffon_stream import advice
from buffon_stream.blocks.bits import Block
from buffon_stream.connectors.redis.redis_addresses import RedisAddress
from buffon_stream.connectors.redis.redis_errors import Unavailable
from buffon_stream.connectors.redis.redis_links import Entry, Link, View
from buffon_stream.connectors.sockets import FIRST_DELAY, pieces
from buffon_stream.errors import RunError, UsageError, log
from buffon_stream.runtime.time_slicing import give_way_if_due
from buffon_stream.sinks.protocol import Column, Mark, Resumption, Sink

T = TypeVar("T")
DEFAULT_BACKLOG = 1000
KEPT_BYTES = 1 << 28  # of unread entries, to send again if Redis loses them
_LARGEST_ENTRY = 1 << 20  # bytes, unless one sample is larger
_LONGEST_DELAY = 2.0  # seconds between tries
_FIRST_LOOK, _LATEST_LOOK = 0.002, 0.1  # seconds between looks at a full stream
_CHECK_SECONDS = 2
_PAGE = 64  # entries that are read back at once
_MOST_VANISHINGS = 3  # of a stream, with nothing read between them, where Redis gives no reason


class Unread:
    """The newest entries that no consumer has had: where each ends, and copies while they fit."""

    def __init__(self, most: int) -> None:
        self.ends = deque[int](maxlen=most)
        self.copies = deque[Entry]()
        self._bytes = 0

    def keep(self, entry: Entry, is_older: bool = False) -> None:
        """Keep a copy of an entry, and drop the oldest copies that no longer fit."""
        (self.copies.appendleft if is_older else self.copies.append)(entry)
        self._bytes += len(entry.data)
        while self._bytes > KEPT_BYTES:
            self._bytes -= len(self.copies.popleft().data)

    def narrow_to(self, view: View) -> None:
        """Forget the entries that have been read, and the ends of those that Redis lost.

        Copies of what lies past the stream's end stay, so that they can be sent again.
        """
        while self.ends and self.ends[0] <= view.read:
            self.ends.popleft()
        while self.ends and self.ends[-1] > view.end:
            self.ends.pop()
        while self.copies and self.copies[0].end <= view.read:
            self._bytes -= len(self.copies.popleft().data)


class RedisSink(Sink):
    """Writes blocks as entries, and waits as long as Redis is away or its backlog is full."""

    resumption = Resumption.ASK
    service = "Redis"

    def __init__(self, url: str, column: Column, backlog: int | None = None) -> None:
        self.address = RedisAddress.of(url)
        if self.address.group:
            raise UsageError("group is for reading a Redis stream. Leave it out of an output")
        given = {backlog, self.address.backlog} - {None}
        if len(given) > 1:
            raise UsageError("the backlog in the Redis address differs from the one beside it")
        backlog = given.pop() if given else DEFAULT_BACKLOG
        if type(backlog) is not int or not 0 < backlog < 1 << 60:
            raise UsageError(f"the backlog must be a whole number from 1, not {backlog!r}")
        self.exclusive_place = str(self.address)
        self._backlog, self._column = backlog, column
        self._link = Link(self.address)
        self._writer = 10**8 + secrets.randbelow(9 * 10**8)
        self._seen = View()
        self._read = 0  # the furthest that consumers were seen to have come
        self._unread = Unread(backlog)
        self._vanishings = 0
        self._trouble = ""
        self._has_begun = False

    @property
    def obstacle(self) -> str:
        if self._trouble or not self._is_full:
            return self._trouble or "Redis does not answer"
        return f"its consumer is not reading: the Redis backlog of {self._backlog:,} is full"

    @property
    def _is_full(self) -> bool:
        return min(self._seen.length, len(self._unread.ends)) >= self._backlog

    @property
    def _next(self) -> int:
        """The offset that the stream needs next. What was read and then lost is not sent twice."""
        return max(self._seen.end, self._read)

    def start_at(self, mark: Mark) -> None:
        self.samples, self._read = mark.samples, mark.read
        self._writer = mark.writer or self._writer

    async def mark(self) -> Mark:
        return Mark(self.samples, writer=self._writer, read=self._read)

    async def check_destination(self) -> bool:
        """Refuse a stream that is not this run's to write. False if Redis would not say."""
        try:
            with trio.fail_after(_CHECK_SECONDS):
                self._refuse_others(await self._link.step(View(), None, 0, replace=False))
        except (Unavailable, RunError, trio.TooSlowError):  # `open` will wait, or say why not
            return False
        finally:
            self._link.close()
        return True

    def _refuse_others(self, view: View) -> None:
        """Refuse a stream that another run wrote, or that is already past the count."""
        count = self._column.count
        if view.writer == self._writer and count is not None and count < view.end:
            raise UsageError(
                f"{self.address} already has {view.end:,} samples, more than the count. "
                f"Raise the count, or start again with {advice.force()}"
            )
        if (view.end or view.writer) and view.writer != self._writer and not self.may_replace:
            held = "holds entries" if view.length else "has held entries"
            how = f"only {advice.resume()}, with that run's checkpoint, may go on with it"
            raise UsageError(
                f"{self.address} {held} of another run, and {how}. "
                f"To replace it, pass {advice.force()}"
            )

    async def _patiently(self, ask: Callable[[], Awaitable[T]]) -> T:
        """Ask until Redis answers, with growing delays, and log each new trouble once."""
        delay = FIRST_DELAY
        while True:
            try:
                answer, self._trouble = await ask(), ""
                return answer
            except Unavailable as trouble:
                if self._trouble != str(trouble):
                    self._warn(f"{trouble}. Trying again")
                self._trouble = str(trouble)
            await trio.sleep(delay)
            delay = min(2 * delay, _LONGEST_DELAY)

    def _warn(self, news: str) -> None:
        log.warning("output %r: %s: %s", self._column.name, self.address, news)

    async def open(self) -> None:
        """Wait for Redis, and move `samples` to the place that its stream has reached."""
        view = await self._patiently(partial(self._link.step, View(), None, 0, replace=False))
        self._refuse_others(view)
        if self.may_replace:
            return
        self._seen, self._read = view, max(self._read, view.read)
        if self._next < self.samples:
            if not self.is_recomputable:
                raise self._loss(self.samples)
            self._warn(f"Redis has lost the samples from {self._next:,} on. Making them again")
        self.samples = self._next
        await self._read_back(view)

    async def _read_back(self, view: View) -> None:
        """Copy an earlier run's unread entries, which count as backlog and may be lost."""
        end = view.end
        while end > view.read and (room := self._backlog - len(self._unread.ends)):
            ask = partial(self._link.entries_back_from, end, min(room, _PAGE))
            page = await self._patiently(ask)
            for entry in page:
                self._unread.ends.appendleft(entry.end)
                self._unread.keep(entry, is_older=True)
            end = page[-1].offset if page else 0
        self._unread.narrow_to(view)

    def _loss(self, end: int) -> RunError:
        """Make the error for lost samples, up to `end`, that this run cannot send again."""
        lost = f"Redis has lost samples {self._next:,} to {end - 1:,} of {self.address}"
        if self.is_recomputable:
            return RunError(f"{lost}. To make them again, run with {advice.resume()}")
        return RunError(
            f"{lost}, and they cannot be made again. Restore Redis's data and run with "
            f"{advice.resume()}, or start again with {advice.force()}"
        )

    async def _step(self, entry: Entry | None = None) -> None:
        """Take one step, perhaps with an entry, and learn from what it saw of the stream."""
        tries = 0

        async def ask() -> View:
            nonlocal tries
            tries += 1
            return await self._link.step(self._seen, entry, self._writer, self.may_replace)

        view = await self._patiently(ask)
        is_there = entry is not None and (view.end, view.writer) == (entry.end, self._writer)
        if entry and is_there and (view.was_added or tries > 1):  # a reply may have been lost
            self._unread.ends.append(entry.end)
            if entry.end > self.samples:
                self.samples = entry.end
                self._unread.keep(entry)
        elif view.end > self.samples or view.writer != (self._writer if view.end else 0):
            raise RunError(f"another writer has added to {self.address}, so this one stops")
        elif view.end < self._seen.end:
            if view.end == 0 and self._read < self.samples:
                await self._refuse_if_evicted()
            self._warn(f"Redis has lost the entries from sample {view.end:,} on")
        if view.read > self._read:
            self._vanishings = 0
        self._seen, self._read = view, max(self._read, view.read)
        self._unread.narrow_to(view)

    async def _refuse_if_evicted(self) -> None:
        """Stop if the stream vanished for lack of memory, since it would do so again and again."""
        self._vanishings += 1
        eviction = await self._patiently(self._link.eviction)
        if eviction and eviction.has_evicted:
            cause = f"Redis has evicted {self.address}: its maxmemory-policy is {eviction.policy}"
        elif eviction is None and self._vanishings >= _MOST_VANISHINGS:
            cause = (
                f"{self.address} has vanished {self._vanishings} times, "
                "so its maxmemory-policy probably evicts keys"
            )
        else:
            return
        remedy = f" with {advice.resume()}" if self.is_recomputable else ""
        raise RunError(
            f"{cause}. Samples {self._read:,} to {self.samples - 1:,} are lost. "
            f"Set the policy to noeviction, and run again{remedy}"
        )

    async def _try_to_add(self, entry: Entry) -> bool:
        """Add an entry once there is room. Give False if earlier ones are missing."""
        delay = _FIRST_LOOK
        while self._next == entry.offset:
            if self._is_full:
                await trio.sleep(delay)
                delay = min(2 * delay, _LATEST_LOOK)
            await self._step(None if self._is_full else entry)
        return self._next == entry.end

    async def _restore(self) -> None:
        """Send what Redis has lost: our copies, and before them what can be made again."""
        while (start := self._next) < self.samples:
            copy = next((entry for entry in self._unread.copies if entry.offset >= start), None)
            end = copy.offset if copy else self.samples
            if copy and end == start:
                await self._try_to_add(copy)
            elif self.remake:
                with trio.CancelScope() as scope:
                    await self.remake(start, end - start, partial(self._add_again, scope))
            else:
                raise self._loss(end)

    async def _add_again(self, remaking: trio.CancelScope, block: Block) -> None:
        """Add samples that were made again, and give up if Redis loses more meanwhile."""
        for entry in self._entries(block, self._next):
            if not await self._try_to_add(entry):
                remaking.cancel()
                await trio.lowlevel.checkpoint()

    def _entries(self, block: Block, offset: int) -> Iterator[Entry]:
        """Cut a block into entries. The data of each is a whole file of the format."""
        waiting = list(pieces(block, self._column))[::-1]
        while waiting:
            piece, encoder = waiting.pop(), self._column.encoder()
            data = encoder.header(len(piece)) + encoder.encode(piece)
            encoder.confirm()
            data += encoder.finish(True)
            if len(data) > _LARGEST_ENTRY and (half := len(piece) // 2):
                waiting += [piece[half:], piece[:half]]
            else:
                yield Entry(offset, offset := offset + len(piece), data)

    async def _begin(self) -> None:
        """Let the checkpoint be saved, and then empty a stream that is to be replaced."""
        if not self._has_begun and self.before_first_write:
            await self.before_first_write()
        self._has_begun = True
        if self.may_replace:
            await self._step()
            self.may_replace = False

    async def write(self, block: Block) -> None:
        await self._begin()
        for entry in self._entries(block, self.samples):
            await give_way_if_due()
            while not await self._try_to_add(entry):
                await self._restore()

    async def confirm(self) -> None:
        """Look at the stream once more, and send again whatever Redis has lost."""
        await self._begin()
        await self._step()
        await self._restore()

    async def close(self, is_whole: bool) -> None:
        self._link.close()
