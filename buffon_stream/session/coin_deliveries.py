"""Taking a column of one flow to the outputs of others, which toss it as a coin.

To its flow the coin is one more destination, and like a pipe it can take nothing back. To its
readers it is a source that is new in every run. Between them the tosses wait as packed bits. A row
is reserved in the checkpoint when its toss is taken, and counts as written only then. So a crash
repeats no toss, and a stop loses none that waited.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import trio

from buffon_stream.blocks.bits import Bits, as_array
from buffon_stream.errors import RunError, SourceEnded, describe, log
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.flows import Flow
from buffon_stream.session.handoffs import Passage
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.pipeline_routes import Route
from buffon_stream.session.stage_planning import columns_left_by
from buffon_stream.session.stages import Stage
from buffon_stream.sinks.protocol import ReaderLeft, Sink
from buffon_stream.sources.coins.column_tosses import ColumnTosses, column_meant
from buffon_stream.sources.specs import ColumnOfRows

MOST_WAITING = 1 << 27  # rows, which take two bits each at most
_LEAST_WEIGHT = 1 << 10  # what a block counts for, as its objects take memory too
_PIECE = 1 << 16  # rows that are packed together
_WORTH_A_THREAD = 2048  # rows
_LOOK_SECONDS = 0.25  # between looks at whether the readers have ended


@dataclass
class _Piece:
    """The tosses of some consecutive rows."""

    start: int
    end: int
    tosses: Bits
    has_toss: Bits | None  # for each row, unless all have one
    taken: int = 0

    @property
    def weight(self) -> int:
        return max(self.end - self.start, _LEAST_WEIGHT)

    def offset_after(self, count: int) -> int:
        """Give the offset of the first row that is still needed once so many tosses are taken."""
        if self.has_toss is None:
            return self.start + count
        rows = np.flatnonzero(as_array(self.has_toss))
        return self.start + int(rows[count]) if count < len(rows) else self.end


class CoinDelivery(Delivery):
    """A delivery to a coin, which reserves its rows only as they are taken."""

    sink: ColumnCoin

    @property
    def is_blocked(self) -> bool:
        return self.sink.is_full and super().is_blocked

    async def _write(self, passage: Passage) -> None:
        await self.sink.put(passage)
        if self.on_written:
            self.on_written(passage)
        with self._blocking():
            await self.sink.wait_for_need()
        self.written.raise_to(passage.end)


class ColumnCoin(Sink):
    """The sink of one column in one run, which is also the `BitSource` of an input."""

    new_reader: Callable[[], ColumnTosses]
    _column: ColumnTosses
    _delivery: Delivery

    def __init__(self, input_name: str, source: ColumnOfRows) -> None:
        # A checkpoint knows it by its column, so that an input that is renamed repeats no toss.
        self.name = f"the coin in column {source.column}"
        self.label, self._source = f"input {input_name}", source
        self.readers: list[Meter] = []  # of the outputs that toss it
        self._flow = Flow()
        self._pieces: deque[_Piece] = deque()
        self._weight = 0
        self._end: Exception | None = None  # what comes after the tosses that wait
        self._is_asked = self._has_dropped = False
        self._news = trio.lowlevel.ParkingLot()

    @property
    def obstacle(self) -> str:
        return f"too many tosses wait for the readers of {self.label}"

    @property
    def is_wanted(self) -> bool:
        return any(meter.state == "running" for meter in self.readers)

    @property
    def is_full(self) -> bool:
        return self._weight > MOST_WAITING

    def find_column(self, route: Route) -> None:
        """Look for its column among those of the output that feeds it."""
        columns = columns_left_by(route)
        column = column_meant(self._source, columns.with_field(self._source.column))
        self.new_reader = partial(ColumnTosses, self.label, column, columns.names)
        self._column = self.new_reader()

    def join(self, flow: Flow, stage: Stage) -> Delivery:
        """Become a destination of a flow's stage."""
        self._flow, self._delivery = flow, stage.deliver_to(self, kind=CoinDelivery)
        flow.coin_readers += self.readers
        return self._delivery

    def wake(self) -> None:
        """Have whatever waits for this coin look again."""
        self._news.unpark_all()

    def end(self, failure: Exception | None = None, is_whole: bool = False) -> None:
        """Say that no more tosses will come. Only the first reason counts."""
        origin = f"{self.label} (from {self._source.name!r})"
        if failure:
            self._end = self._end or RunError(f"{origin} has failed: {describe(failure)}")
        elif is_whole:
            self._end = self._end or SourceEnded(f"{origin} ran out")
        self._end = self._end or SourceStopped(f"{origin} has stopped")
        self.wake()

    async def put(self, passage: Passage) -> None:
        """Add a block's tosses to those that wait. A bad cell fails only the coin's readers."""
        for start in range(passage.start, passage.end, _PIECE):
            part = passage.between(start, start + _PIECE)
            if len(part.block) > _WORTH_A_THREAD:
                tosses, rows, error = await in_thread(self._column.read, part.block)
            else:
                tosses, rows, error = self._column.read(part.block)
            if len(rows):
                has_toss = np.zeros(rows[-1] + 1, np.bool_)
                has_toss[rows] = True
                mask = None if has_toss.all() else Bits.from_bools(has_toss)
                piece = _Piece(start, start + len(has_toss), Bits.from_bools(tosses), mask)
                self._pieces.append(piece)
                self._weight += piece.weight
            self._end = self._end or error
            self.wake()
            if error:
                raise ReaderLeft
        if not self._pieces:  # so that rows without a toss are not kept for it
            self._pass_to(passage.end)

    def _other_coins(self) -> list[ColumnCoin]:
        sinks = (delivery.sink for delivery in self._flow.deliveries)
        return [sink for sink in sinks if isinstance(sink, ColumnCoin) and sink is not self]

    async def wait_for_need(self) -> None:
        """Wait until this coin, another one or a destination needs the flow's next block."""
        deliveries = [each for stage in self._flow.stages for each in stage.deliveries]
        while self._pieces and self.is_wanted:
            if any(c._is_asked and not (c._pieces or c._end) for c in self._other_coins()):
                return self._make_room()
            has_others = any(not (d.ending or isinstance(d, CoinDelivery)) for d in deliveries)
            if has_others and not self.is_full:
                return
            await self._wait()
        if not self.is_wanted:
            raise ReaderLeft

    def _make_room(self) -> None:
        """Drop the oldest tosses beyond the bound, as one formula may wait for both coins."""
        if self.is_full and not self._has_dropped:
            self._has_dropped = True
            log.warning(
                "%s is tossed more slowly than another column of the same rows, so some of its "
                "tosses are passed over. The samples stay exact, but a seed no longer fixes them",
                self.label,
            )
        while self.is_full:
            self._pass_to(self._pieces[0].end)
            self._weight -= self._pieces.popleft().weight

    def _pass_to(self, offset: int) -> None:
        self.samples = max(self.samples, offset - self._delivery.origin)

    async def _wait(self) -> None:
        with trio.move_on_after(_LOOK_SECONDS):
            await self._news.park()

    async def run_beside(self) -> None:
        """Leave once the readers have ended, even if a live table sends no further row."""
        while self.is_wanted or self._pieces:
            await self._wait()
        raise ReaderLeft

    async def confirm(self) -> None:
        """Wait until every toss is taken, or a resumed run would not bring the rest again."""
        self.end(is_whole=True)
        while self._pieces:
            if not self.is_wanted:
                raise ReaderLeft
            await self._wait()

    async def close(self, is_whole: bool) -> None:
        self.end(self._flow.failure)

    async def take(self, wish: int) -> Bits:
        """Give from 1 to `wish` tosses, once their rows are reserved."""
        while not self._pieces:
            if self._end:
                raise self._end
            self._is_asked = True
            for coin in self._other_coins():
                coin.wake()
            await self._news.park()
        self._is_asked, piece = False, self._pieces[0]
        tosses = piece.tosses[piece.taken : piece.taken + wish]
        piece.taken += tosses.count
        offset = piece.offset_after(piece.taken)
        if piece.taken == piece.tosses.count:
            self._weight -= self._pieces.popleft().weight
        if self._delivery.before_write:
            await self._delivery.before_write(offset - self._delivery.position)
        self._pass_to(offset)
        if not self._pieces or self._weight + piece.weight > MOST_WAITING:
            self.wake()
        return tosses


@dataclass(frozen=True)
class CoinSource:
    """A coin as its dealer reads it, with the watch of its input."""

    coin: ColumnCoin
    see: Callable[[Bits], Any]
    is_stalled = False

    async def read(self, wish: int) -> Bits:
        self.see(tosses := await self.coin.take(wish))
        return tosses

    def close(self) -> None:
        """Do nothing, since its flow owns the coin."""
