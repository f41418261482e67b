"""Running a flow, which is all the outputs whose rows come from one origin.

Its table, each of its stages and each of its deliveries is a task, and `handoffs.py` joins them.
It starts in a fixed order: the sinks open, its keeper places every task, and only then do rows
move. It ends when its last delivery has.

A failure anywhere stops the whole flow. Were the others to go on, the rows that the failed part
missed could never be brought to it with the same noise. After a stage's failure, every destination
first gets the rows before it.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING

import trio

from buffon_stream.errors import current_output
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.producer import Producer
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.handoffs import Ending
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.stages import Stage
from buffon_stream.sinks.protocol import Sink

if TYPE_CHECKING:  # most runs have no table, and start sooner without it
    from buffon_stream.session.table_feeds import TableFeed


class Keeper:
    """What keeps a flow's place for a later run. This one keeps nothing."""

    @property
    def safe_offset(self) -> int:
        """The rows before it survive a crash, even if no destination has them."""
        return 0

    async def place(self) -> None:
        """Tell every task where to start. The sinks are open, and no row has moved."""

    async def catch_up(self) -> None:
        """Bring the destinations up to the place from which the stages go on."""

    async def run(self) -> None:
        """Keep up with the flow, until cancelled."""

    async def finish(self) -> None:
        """Do what is left once every delivery has ended, unless the flow was cancelled."""

    def stage_has_ended(self) -> None:
        """Note that a stage will make no more blocks."""


class Flow:
    """The tasks of one flow. It has no stage until its table's header has come."""

    def __init__(self, feed: TableFeed | None = None) -> None:
        self.feed = feed
        self.stages: list[Stage] = []  # each after its feeder
        self.coin_readers: list[Meter] = []  # of the outputs that toss a column of it
        self.keeper = Keeper()
        self.failure: Exception | None = None
        self.on_failure: Callable[[Meter, Exception], None] | None = None
        self._is_winding_down = False
        self._scope = trio.CancelScope()

    @classmethod
    def lone(cls, producer: Producer, sink: Sink, meter: Meter, rate: float | None) -> Flow:
        """Make the flow from one producer to one sink."""
        flow = cls()
        flow.stages.append(stage := Stage(producer, meter, rate))
        stage.deliver_to(sink)
        return flow

    @property
    def deliveries(self) -> list[Delivery]:
        """Its deliveries, with those of rejects."""
        return [d for stage in self.stages for d in [*stage.deliveries, stage.rejects] if d]

    def wind_down(self) -> None:
        """Write what is still to come with no regard for a rate, and then end as stopped.

        A broker keeps the rows that no stage has done yet, so those are left to it.
        """
        self._is_winding_down = True
        for stage in self.stages:
            stage.wind_down(finishes_its_rows=not (self.feed and self.feed.broker))
        for delivery in self.deliveries:
            delivery.is_winding_down = True

    def _problem(self) -> str | None:
        """Name a stalled output, or a broker that is away, for whose answer all rows wait."""
        for delivery in self.deliveries:
            if delivery.is_blocked:
                return f"it is held back by output {delivery.meter.name!r}"
        return self.feed.broker.problem if self.feed and self.feed.broker else None

    async def run(self) -> None:
        """Run until every delivery has ended. A failure is raised, unless `on_failure` takes it."""
        if self._is_winding_down:
            self.wind_down()
        for stage in self.stages:
            stage.flow_problem = self._problem
            stage.meter.stages.add(stage)
        is_placed = trio.Event()
        try:
            with self._scope:
                async with background_tasks() as makers, trio.open_nursery() as writers:
                    for stage in self.stages:
                        for delivery in filter(None, [*stage.deliveries, stage.rejects]):
                            ending = partial(self._ending, stage, delivery)
                            write = partial(delivery.run, is_placed, ending)
                            writers.start_soon(self._vital, stage, write, name="destination")
                    start = partial(self._start, makers, is_placed)
                    makers.start_soon(self._vital, self.stages[0], start)
                await self._vital(self.stages[0], self.keeper.finish)
        finally:
            for stage in self.stages:
                stage.meter.stages.discard(stage)
                self._note_state(stage)
        if self.failure and not self.on_failure:
            raise self.failure

    async def _start(self, nursery: trio.Nursery, is_placed: trio.Event) -> None:
        for delivery in self.deliveries:
            await delivery.is_open.wait()
        await self.keeper.place()
        is_placed.set()
        await self.keeper.catch_up()
        if self.feed:
            nursery.start_soon(self.feed.run, name="table")
        for stage in self.stages:
            nursery.start_soon(self._run_stage, stage, name="stage")
        await self.keeper.run()

    async def _vital(self, stage: Stage, run: Callable[[], Awaitable[None]]) -> None:
        """Run a task whose failure stops the flow at once."""
        current_output.set(stage.name)
        try:
            await run()
        except Exception as error:
            self._fail(stage, error)
            self._scope.cancel()
        self._note_state(stage, is_over=False)

    async def _run_stage(self, stage: Stage) -> None:
        current_output.set(stage.name)
        try:
            await stage.run()
        except Exception as error:
            # Its error comes after the rows before it, so that it is told with their number.
            self.failure = self.failure or error
            for other in self.stages:
                other.wind_down()
            for delivery in self.deliveries:
                delivery.end_at(stage.place.offset)
            self.keeper.stage_has_ended()
            try:
                for delivery in stage.deliveries:
                    await delivery.has_ended.wait()
            finally:
                self._fail(stage, error)
        else:
            if stage.has_undue_rows:  # the cut will not pass them, so nothing may wait for that
                for delivery in self.deliveries:
                    delivery.end_at(stage.place.offset)
            self.keeper.stage_has_ended()
            self._note_state(stage, is_over=False)

    def _fail(self, stage: Stage, error: Exception) -> None:
        self.failure = self.failure or error
        if self.on_failure and stage.meter.state != "failed":
            self.on_failure(stage.meter, error)

    def _ending(self, stage: Stage, delivery: Delivery) -> Ending:
        """Say how a stage's delivery ends, once it has written all that it may."""
        if self.failure:
            return Ending.FAILED
        if not self._is_winding_down:
            has_all = delivery.written.offset >= stage.place.offset
            return stage.ending if stage.ending and has_all else Ending.STOPPED
        # A broker's table has no other end, so without a count its file would never get its name.
        is_the_end = self.feed and self.feed.broker and stage.count is None
        rotates = delivery.sink.files and delivery.sink.files.rotates
        return Ending.SOURCE_ENDED if is_the_end and not rotates else Ending.STOPPED

    def _note_state(self, stage: Stage, is_over: bool = True) -> None:
        """Put in a stage's meter how it has ended, if it and its deliveries have."""
        endings = {stage.ending, *(delivery.ending for delivery in stage.deliveries)}
        if len(endings) > 1:
            endings.discard(Ending.READER_LEFT)
        if stage.meter.state != "running" or (None in endings and not is_over):
            return
        ending = endings.pop() if len(endings) == 1 else None
        if ending not in (None, Ending.STOPPED, Ending.FAILED):
            stage.meter.state = ending.value
        elif is_over and not stage.meter.is_served:
            stage.meter.state = "stopped"
