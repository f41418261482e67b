"""The task that takes one output's blocks to one sink.

The sink is confirmed only if the output ended well: at its count, or at the end of its source if it
has no count. It is closed however the delivery ends, even under a cancel.
"""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import trio

from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.session import output_health
from buffon_stream.session.handoffs import Ending, Inlet, Passage
from buffon_stream.session.output_meters import DestinationMeter, Meter
from buffon_stream.sinks.protocol import ReaderLeft, Sink

_LAST_PIECES = 1024  # rows at a time during a stop, so that a slow consumer is seen to move


class Threshold:
    """An offset that only grows, and that tasks can wait for."""

    def __init__(self, offset: int = sys.maxsize) -> None:
        self.offset = offset
        self._waiting = trio.lowlevel.ParkingLot()

    def raise_to(self, offset: int) -> None:
        self.offset = max(self.offset, offset)
        self._waiting.unpark_all()

    async def reaching(self, offset: int) -> None:
        """Wait until it is at least this offset."""
        while self.offset < offset:
            await self._waiting.park()


class Delivery:
    """Writes the blocks of an inlet to a sink, from the sink's own place on."""

    def __init__(self, inlet: Inlet, sink: Sink, meter: Meter, gauge: DestinationMeter) -> None:
        """`meter` measures the whole output, and `gauge` this one destination."""
        self.inlet, self.sink, self.meter, self._gauge = inlet, sink, meter, gauge
        self.name, gauge.delivery = gauge.title, self
        self.ending: Ending | None = None
        self.is_open, self.has_ended = trio.Event(), trio.Event()
        self.on_written: Callable[[Passage], None] | None = None
        self.is_winding_down = False
        # The recovery sets these three.
        self.origin = 0  # the offset at which the sink began to count
        self.allowed = Threshold()  # no row may leave before this has passed it
        self.before_write: Callable[[int], Awaitable[None]] | None = None  # is given their number

        self.written = Threshold(0)
        self._last = sys.maxsize  # the offset at which it must end
        self._wait = trio.CancelScope()
        self._blocked_since: float | None = None
        self._taken = output_health.Gauge(lambda: sink.samples, trio.current_time)

    @property
    def position(self) -> int:
        """The offset of the next row that the sink needs."""
        return self.origin + self.sink.samples

    @property
    def blocked_for(self) -> float:
        return 0.0 if self._blocked_since is None else trio.current_time() - self._blocked_since

    @property
    def is_blocked(self) -> bool:
        """Whether the sink has been busy for long without taking a sample."""
        return min(self.blocked_for, self._taken.still_for()) > output_health.STALL_SECONDS

    @property
    def obstacle(self) -> str:
        return f"{self.name}: {self.sink.obstacle}" if self.name else self.sink.obstacle

    def jump_to(self, offset: int) -> None:
        """Leave out the rows up to an offset. The sink is not told, and counts on."""
        self.origin += max(offset - self.position, 0)
        self.written.raise_to(offset)

    def end_at(self, offset: int) -> None:
        """Write no row from this offset on."""
        self._last = min(self._last, offset)
        if self.written.offset >= self._last:
            self._wait.cancel()

    async def run(self, is_placed: trio.Event, ending: Callable[[], Ending]) -> None:
        """Open the sink, write to it once the flow `is_placed`, and close it.

        `ending` says how the output has ended, after its last block has been written.
        """
        outcome = Ending.STOPPED
        try:
            with self._blocking():
                await self.sink.open()
            self.is_open.set()
            await is_placed.wait()
            self.written.raise_to(self.position)
            async with background_tasks() as nursery:
                nursery.start_soon(self.sink.run_beside)
                await self._write_all()
            if (reached := ending()) in (Ending.WHOLE, Ending.SOURCE_ENDED):
                await self.sink.confirm()
            outcome = reached
        except ReaderLeft:
            outcome = Ending.READER_LEFT
        finally:
            is_cut_off = outcome in (Ending.STOPPED, Ending.READER_LEFT)
            if outcome is Ending.READER_LEFT:
                self.inlet.leave(outcome)
            with trio.CancelScope(shield=is_cut_off), self._blocking():
                await self.sink.close(is_whole=not is_cut_off)
        self.ending = outcome
        self.inlet.leave(outcome)
        self.written.raise_to(sys.maxsize)
        self.has_ended.set()

    async def _write_all(self) -> None:
        passage: Passage | None = None  # the part of a block that is not yet written
        while self.written.offset < self._last:
            with trio.CancelScope() as self._wait:
                passage = passage or await self.inlet.take()
                start = self.written.offset
                if passage and passage.end > start:
                    await self.allowed.reaching(start + 1)
            if self._wait.cancelled_caught or not passage:
                return
            assert passage.start <= start, "a feeder must start at or before each of its readers"
            end = min(self.allowed.offset, self._last)
            if self.is_winding_down:
                end = min(end, start + _LAST_PIECES)
            # An empty table still has its columns' types to tell.
            if passage.end > start or not passage.end:
                await self._write(passage.between(start, end))
            if passage.end <= self.written.offset:
                passage = None

    async def _write(self, passage: Passage) -> None:
        if self.before_write:
            await self.before_write(len(passage.block))
        lost = self.sink.lost
        try:
            with self._blocking():
                await self.sink.write(passage.block)
        finally:
            taken = passage.between(passage.start, self.position)
            self._gauge.count(taken.block)
            if self.on_written:
                self.on_written(taken)
            self.meter.lost += self.sink.lost - lost
        self.written.raise_to(passage.end)

    @contextmanager
    def _blocking(self) -> Iterator[None]:
        """Count the time that this block takes as time spent waiting for the sink."""
        self._blocked_since = trio.current_time()
        try:
            yield
        finally:
            self.meter.blocked_before += self.blocked_for
            self._gauge.blocked_before += self.blocked_for
            self._blocked_since = None
