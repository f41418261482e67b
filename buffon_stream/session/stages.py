"""The task of one output, which runs its graph and hands on what that makes when it is due."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import msgspec
import trio

from buffon_stream.errors import SourceEnded
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.planner.row_clocks import LARGEST_DENOMINATOR
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.producer import Producer
from buffon_stream.session import output_health
from buffon_stream.session.clocks import Clock
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.handoffs import Ending, Feeder, Inlet, Passage
from buffon_stream.session.output_meters import DestinationMeter, Meter
from buffon_stream.sinks.protocol import Sink

_PIECES_A_SECOND = 20  # under a rate limit
_MOST_MADE_UP = 0.5  # seconds of a rate's samples, after the loop was late
_LONG_PAUSE = 0.25  # seconds; a longer one is the consumer's or the source's, and is not made up
_LOOK_SECONDS = 0.5


def piece_size(rate: float) -> int:
    """Give the number of samples that are written at a time under a rate."""
    return max(int(rate / _PIECES_A_SECOND), 1)


class StagePlace(msgspec.Struct, frozen=True):
    """Where a stage stands between two rows. Checkpoints store these fields by name."""

    offset: int = 0  # in the rows of its flow's origin
    taken: int = 0  # how many of those reached it, which is what its count limits
    # What its cells have shown of the columns' types. None if the rows must be read again for that.
    columns: dict[str, Any] | None = {}
    elapsed: str | None = None  # the exact sum of its gaps as a fraction, if its pace has a start

    def moved_to(self, offset: int) -> StagePlace:
        """Give the place after rows that all reached it, but of which nothing more is known.

        Their gaps are taken to be the mean of those before, which is exact for a constant pace.
        """
        taken, elapsed = self.taken + offset - self.offset, None
        if self.elapsed is not None and self.taken:
            mean = Fraction(self.elapsed) / self.taken
            elapsed = str(taken * mean.limit_denominator(LARGEST_DENOMINATOR))
        return StagePlace(offset, taken, self.columns, elapsed)


class Stage(Feeder):
    """An output that makes samples or rows of its own. `RowStage` is one that reads rows."""

    def __init__(self, producer: Producer, meter: Meter, rate: float | None) -> None:
        super().__init__()
        self.producer, self.meter = producer, meter
        self.count = producer.count  # with the samples of earlier runs
        self.place = StagePlace()
        self.clock = Clock()
        self.taken_before = 0  # by earlier runs
        self.has_undue_rows = False  # whether it stopped with rows whose time had not come
        self.deliveries: list[Delivery] = []
        self.later_stages: list[Stage] = []  # those that read it
        self.rejects: Delivery | None = None
        self.flow_problem: Callable[[], str | None] = lambda: None  # what holds up all its flow
        self.watchers: list[Callable[[Passage], None]] = []  # see a block before any reader does
        self._rate = rate
        self._new_from = self._counted = 0
        self._due = self._released = -math.inf
        self._is_winding_down = self._must_stop = False
        self._pause = trio.CancelScope()  # of the wait that the pace or the rate imposes
        self._is_starved = False  # whether it waits for its graph
        self._fruitless = 0.0  # seconds that its machines have worked since the last block
        if rate and not producer.output.root.gives_rows:
            producer.pace.largest = min(producer.pace.largest, piece_size(rate))

    @property
    def name(self) -> str:
        return self.meter.name

    def deliver_to(
        self, sink: Sink, gauge: DestinationMeter | None = None, kind: type[Delivery] = Delivery
    ) -> Delivery:
        """Add a destination."""
        delivery = kind(self.inlet(), sink, self.meter, gauge or DestinationMeter())
        self.deliveries.append(delivery)
        delivery.on_written = self._count_in_meter
        return delivery

    def reject_to(self, sink: Sink) -> Delivery:
        """Add the file of rejects. It is no reason for the stage to go on."""
        self.rejects = Delivery(Inlet(self), sink, self.meter, DestinationMeter("its rejects"))
        return self.rejects

    def start_at(self, place: StagePlace, new_from: int) -> None:
        """Go on from an earlier run's place, with a producer whose `start` has been set.

        Rows before the offset `new_from` are made again only to reach the same bits. So they are
        neither counted nor held to the pace or the rate.
        """
        self.place = place
        self.clock.go_on_from(place.taken, place.elapsed)
        self.taken_before = max(place.taken + new_from - place.offset, 0)
        self._new_from = new_from
        # What the spool brings a destination is delivered by this run too.
        self._counted = min([new_from, *(delivery.position for delivery in self.deliveries)])
        if self.count is not None:
            self.producer.count = max(self.count - place.taken, 0)

    def problem(self, of_source: str | None) -> str | None:
        """Say what holds this stage up, if anything. `of_source` is its sources' problem."""
        # A slow client of the server holds up only itself.
        if not self.meter.is_served:
            for delivery in filter(None, [*self.deliveries, self.rejects]):
                if delivery.is_blocked:
                    return delivery.obstacle
            if not self.ending and (problem := self.flow_problem()):
                return problem
        if not self._is_starved:
            return None
        of_pool = self.producer.pool and self.producer.pool.problem
        is_stuck = self._fruitless > output_health.FRUITLESS_SECONDS
        return of_source or of_pool or ("its machine makes no progress" if is_stuck else None)

    def wind_down(self, finishes_its_rows: bool = True) -> None:
        """Make what is still to come with no regard for the rate, or else stop before that.

        Either way, no row leaves before it is due.
        """
        self._is_winding_down = True
        self._must_stop |= not finishes_its_rows
        self._pause.cancel()

    async def run(self) -> None:
        """Make the whole output. Its readers get what was made before a failure is raised."""
        ending = Ending.STOPPED
        try:
            async with background_tasks() as nursery:
                nursery.start_soon(self._watch)
                with self._wanted:
                    self._is_starved = True
                    await self.producer.run(self._send)
                    ending = Ending.WHOLE
        except SourceStopped:
            pass
        except Exception as error:
            if (ending := self._ending_by(error)) is Ending.FAILED:
                raise
        finally:
            self._is_starved = False
            self._end(ending)

    def _end(self, ending: Ending) -> None:
        super()._end(ending)
        if self.rejects:
            self.rejects.inlet.end()

    def _ending_by(self, error: Exception) -> Ending:
        is_good_end = isinstance(error, SourceEnded) and self.count is None
        return Ending.SOURCE_ENDED if is_good_end else Ending.FAILED

    def _samples_before(self, offset: int) -> int:
        """Count the samples that are still to be made before an offset, at least."""
        return max(offset - self.place.offset, 0)

    async def _send(self, block: Any) -> None:
        self._is_starved, self._fruitless = False, 0.0
        while True:
            size = self._samples_before(self._new_from) or await self._wait_for_piece(len(block))
            if self._must_stop:
                raise SourceStopped("the run was stopped")
            if not 0 < size < len(block):
                break
            await self._release(block[:size])
            block = block[size:]
        await self._release(block)
        if self.clock.rows_at_once and self.place.taken != self.count and not self._is_winding_down:
            with trio.CancelScope() as self._pause:  # the next rows read the time in their turn
                await trio.sleep_until(self._due)
        self._is_starved = True

    async def _wait_for_piece(self, count: int) -> int:
        """Wait until some of the next samples may leave, and say how many."""
        if self.clock.is_paced and count:
            count = await self._wait_until_due(count)
        if self._rate and not self._is_winding_down:
            count = min(piece_size(self._rate), count)
            await self._wait_for_turn(count / self._rate)
        return count

    async def _wait_until_due(self, count: int) -> int:
        while not self._is_winding_down:
            with trio.CancelScope() as self._pause:
                await self.clock.wait_for(self.place.taken, count)
            if due := self.clock.count_due(self.place.taken, count):
                return due
        if due := self.clock.count_due(self.place.taken, count):
            return due
        self.has_undue_rows = True
        raise SourceStopped("its next row is not due")

    def _with_due_times(self, block: Any) -> Any:
        """Note in the graph's next rows when they are due, for the stages that read them."""
        if not self.clock.is_paced:
            return block
        return replace(block, due=self.clock.times_of(self.place.taken, len(block)))

    async def _release(self, block: Any) -> None:
        """Hand on the next samples of the graph."""
        passage = Passage(self.place.offset, self._with_due_times(block))
        if self.rejects:
            await self.rejects.inlet.put(Passage(passage.start, replace(block, columns={})))
        await self._pass(passage, len(block), {})

    async def _pass(self, passage: Passage, taken: int, columns: dict[str, Any]) -> None:
        before, taken = self.place, self.place.taken + taken
        due = self.clock.latest if self.clock.has_start else None
        elapsed = str(due.elapsed_after(taken)) if due else None
        self.place = StagePlace(passage.end, taken, columns, elapsed)
        try:
            for watch in self.watchers:
                watch(passage)
        except Exception:
            self.place = before  # so that the flow ends before this block
            raise
        if self.later_stages:  # to those, it has now been delivered
            self._count_in_meter(passage)
        await self._hand_on(passage)

    def _count_in_meter(self, passage: Passage) -> None:
        """Count the rows of a block that no other reader has had yet."""
        if passage.end > self._counted:
            self.meter.count(passage.between(self._counted, passage.end).block)
            self._counted = passage.end

    async def _wait_for_turn(self, seconds: float) -> None:
        """Wait until a piece is due. The schedule is fixed, so lateness does not add up."""
        now = trio.current_time()
        has_paused = now - self._released > _LONG_PAUSE
        self._due = max(self._due, now - (1 / _PIECES_A_SECOND if has_paused else _MOST_MADE_UP))
        if self._due > now:
            with trio.CancelScope() as self._pause:
                await trio.sleep_until(self._due)
        self._released = trio.current_time()
        self._due += seconds

    async def _watch(self) -> None:
        """Twice a second, see whether the machines make progress."""
        pool, output, dealers = self.producer.pool, self.producer.output, self.producer.dealers
        while True:
            made_elsewhere = pool and pool.progress(output.name)
            await trio.sleep(_LOOK_SECONDS)
            if pool and pool.progress(output.name) != made_elsewhere:
                self._fruitless = 0.0
            elif self._is_starved and not output_health.is_waiting(output, dealers):
                self._fruitless += _LOOK_SECONDS
