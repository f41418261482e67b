"""Placing one flow where the checkpoint left it, and keeping its place from then on.

The flow's *cut* is the offset up to which rows may have left. No row before it is drawn again.

- A stage *repeats* if a seed, or files that it alone reads, decide its rows. It goes on with the
  very stream of an unbroken run, from a snapshot at or before the least that any reader needs.
- Any other stage goes on at the cut with unused bits, in a new epoch. Its destinations get what
  they lack from the spool.

A flow with one stage and one destination needs no spool: its cut is that destination's mark. It
has one all the same if it reads a broker, or if its destination may be sent a row again.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from buffon_stream.errors import log
from buffon_stream.pipeline.recovery.checkpoint_writer import CheckpointWriter
from buffon_stream.pipeline.recovery.checkpoints import Cut
from buffon_stream.pipeline.recovery.flow_admission import Admission
from buffon_stream.pipeline.recovery.flow_spooling import Spooler
from buffon_stream.pipeline.recovery.outlet_marks import OutletMarks
from buffon_stream.pipeline.recovery.source_places import SourcePlaces
from buffon_stream.pipeline.recovery.stage_histories import StageHistory
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.flows import Flow, Keeper
from buffon_stream.session.handoffs import Passage
from buffon_stream.session.stages import Stage, StagePlace
from buffon_stream.sinks.protocol import Mark, Resumption

if TYPE_CHECKING:
    from buffon_stream.pipeline.recovery.acknowledging import Acknowledger
    from buffon_stream.pipeline.recovery.table_places import TablePlace


class FlowKeeper(Keeper):
    """Keeps the place of one flow in the checkpoint, and in its spool if it needs one."""

    def __init__(
        self, admission: Admission, flow: Flow, writer: CheckpointWriter, sources: SourcePlaces
    ) -> None:
        self._admission, self._flow, self._writer, self._sources = admission, flow, writer, sources
        self._state, plan = writer.state, admission.plan
        self._needs_spool = (
            admission.flow.is_spooled
            or len(plan.routes) + len(plan.outlets) > 2
            or bool(flow.feed and flow.feed.broker)
            or any(outlet.sink.resumption is Resumption.SEND_AGAIN for outlet in plan.outlets)
        )
        self._broker: Acknowledger | None = None
        self._spooler: Spooler | None = None
        self._table: TablePlace | None = None
        self._is_placed = self._has_caught_up = False
        self._is_late = writer.has_saved  # so that the file does not know this flow yet
        self._histories = {stage.name: self._history(stage) for stage in flow.stages}
        self._rejects: dict[str, Delivery] = {}
        self.outlets: list[OutletMarks] = []
        for outlet, key in admission.keys.items():
            if not (delivery := outlet.delivery):
                continue
            if outlet.is_rejects:  # its marks are taken with the cuts
                self._rejects[key], delivery.origin = delivery, self._state.destinations[key].origin
                outlet.sink.before_first_write = writer.save_if_held_back
            else:
                self.outlets.append(OutletMarks(key, delivery, writer))
            sink, repeats = outlet.sink, admission.recipes[outlet.output].repeats
            may_not_come_again = sink.files and flow.feed and flow.feed.table.is_read_once
            sink.is_recomputable = repeats and not may_not_come_again
            sink.remake = sink.remake if repeats else None
        can_take_back = all(o.sink.resumption is Resumption.CUT_BACK for o in plan.outlets)
        for stage in flow.stages if self._needs_spool or not can_take_back else ():
            sources.reserve_for(stage.producer.output)
        if flow.feed and (source := flow.feed.broker):
            from buffon_stream.pipeline.recovery.acknowledging import Acknowledger  # slow to import

            deliveries = [outlet.delivery for outlet in self.outlets]
            self._broker = Acknowledger(
                source, deliveries, admission.cut.offset, admission.positions
            )

    def _history(self, stage: Stage) -> StageHistory:
        state, name = self._state, stage.name
        snapshot, place = state.snapshots.get(name), state.snapshot_places.get(name)
        return StageHistory(stage, snapshot, place, self._admission.recipes[name].repeats)

    @property
    def _cut(self) -> Cut:
        return self._spooler.cut if self._spooler else self._admission.flow.cut

    @property
    def safe_offset(self) -> int:
        return self._spooler.cut.offset if self._spooler else 0

    def _cut_at_marks(self) -> Cut:
        """Give the cut of a flow that has had no spool, and so only one stage and destination."""
        cut, state = self._cut, self._state
        offsets = [cut.offset, *(delivery.position for delivery in self._flow.deliveries)]
        for key, entry in state.destinations.items():  # also those that are finished or gone
            if entry.output in cut.stages:
                offsets.append(entry.origin + state.outputs.get(key, Mark()).samples)
        offset = max(offsets)
        return Cut(offset, {name: place.moved_to(offset) for name, place in cut.stages.items()})

    async def place(self) -> None:
        stored, flow = self._admission.flow, self._flow
        if not stored.is_spooled:
            stored.cut = self._cut_at_marks()
            stored.kept_from = stored.cut.offset
        for stage in flow.stages:  # a broker has only now told how far it has come
            is_ahead = any(delivery.position > stored.cut.offset for delivery in stage.deliveries)
            if is_ahead and not self._histories[stage.name].snapshots:
                raise self._admission.missing_rows(stage.name)
        if self._needs_spool and self._writer.path:
            self._spooler = Spooler(
                self._admission.plan, self._admission.spool, stored.cut, self._broker
            )
            self._spooler.hold_back(flow.stages, self._rejects)
            stored.is_spooled = True
            with suppress(OSError):  # the first frame will fail too, and say why
                self._admission.spool.make_folder()
        for stage in flow.stages:
            if not self._histories[stage.name].snapshots:
                self._pass_what_is_gone(stage)
        needs = self._needs(lambda delivery: delivery.position)
        for stage in flow.stages:
            self._place_stage(stage, needs[stage.name])
        if flow.feed:
            from buffon_stream.pipeline.recovery.table_places import TablePlace  # slow to import

            self._table = TablePlace(flow, flow.feed, self._state, self._cut.offset)
        self._is_placed = True
        await self.take_marks()
        if (self._spooler or self._is_late) and not self._writer.is_held_back:
            await self._writer.save()

    def _needs(self, offset_of: Callable[[Delivery], int | None]) -> dict[str, int]:
        """Give the first row that each stage must make, if its deliveries are at these offsets."""
        needs: dict[str, int] = {}
        for stage in reversed(self._flow.stages):
            deliveries = filter(None, [*stage.deliveries, stage.rejects])
            offsets = [offset for each in deliveries if (offset := offset_of(each)) is not None]
            offsets += [self._start_of(each, needs[each.name]) for each in stage.later_stages]
            if self._spooler:
                offsets.append(self._cut.offset)
            needs[stage.name] = min(offsets, default=stage.place.offset)
        return needs

    def _start_of(self, stage: Stage, need: int) -> int:
        history = self._histories[stage.name]
        return history.restart_for(need).offset if history.snapshots else self._cut.offset

    def _place_stage(self, stage: Stage, need: int) -> None:
        history, producer, cut = self._histories[stage.name], stage.producer, self._cut
        if history.snapshots:
            history.begin(place := history.restart_for(need))
            producer.start, producer.snapshots = place.taken, history.snapshots
            self._sources.go_back(producer.output, history.snapshots.latest(place.taken))
            readers = [d for d in self._flow.deliveries if d is not stage.rejects]
            need = min(max(need, min(delivery.position for delivery in readers)), cut.offset)
        else:
            earlier = cut.stages.get(stage.name, StagePlace())
            place = StagePlace(need := cut.offset, earlier.taken, earlier.columns, earlier.elapsed)
            history.begin(place)
            producer.epoch = epoch = self._state.epoch
            if epoch and not producer.is_sequential:  # its segments would have the same keys again
                producer.output = replace(producer.output, name=f"{stage.name}\0resume {epoch}")
        stage.start_at(place, need)
        stage.watchers.append(partial(self._note_block, stage))

    def _pass_what_is_gone(self, stage: Stage) -> None:
        """Move to the cut each of a stage's destinations that the spool cannot bring up."""
        held = self._admission.spooled.get(stage.name)
        for delivery in filter(None, [*stage.deliveries, stage.rejects]):
            is_held = held and held.start <= delivery.position < held.end
            if delivery is stage.rejects or not is_held:
                self._move_to_cut(stage, delivery)

    def _move_to_cut(self, stage: Stage, delivery: Delivery) -> None:
        offset, feed = self._cut.offset, self._flow.feed
        is_at_count = stage.count == self._cut.stages.get(stage.name, StagePlace()).taken
        is_expected = is_at_count or delivery is stage.rejects or (feed and feed.table.is_fresh)
        has_gap = delivery.position < offset or (delivery.origin and not delivery.sink.samples)
        if has_gap and not is_expected:
            log.warning(
                "%soutput %r goes on after the first %s rows or samples of its source. Those that "
                "were drawn while it was not there cannot be drawn again",
                f"{delivery.name} of " if delivery.name else "",
                stage.name,
                f"{offset:,}",
            )
        delivery.jump_to(offset)

    async def catch_up(self) -> None:
        offset = self._cut.offset
        if self._broker:  # a crash may have come between the last frame and this
            await self._broker.acknowledge(self._cut.position)
        for stage in self._flow.stages:
            is_behind = any(delivery.position < offset for delivery in stage.deliveries)
            if self._histories[stage.name].snapshots or not is_behind or not self._spooler:
                continue
            await self._spooler.bring_up(stage, self._table.file_position if self._table else None)
            if (end := self._admission.spooled[stage.name].end) < offset:  # it had been left out
                for delivery in stage.deliveries:
                    await delivery.written.reaching(end)
                    self._move_to_cut(stage, delivery)
                await self.take_marks()
                await self._writer.save()
        self._has_caught_up = True

    def _note_block(self, stage: Stage, passage: Passage) -> None:
        self._histories[stage.name].add(passage)
        if self._spooler:
            self._spooler.note(stage, passage)

    def stage_has_ended(self) -> None:
        if self._spooler:
            self._spooler.note()

    async def run(self) -> None:
        if self._spooler:
            histories = self._histories
            async with background_tasks() as nursery:
                if self._broker:
                    nursery.start_soon(self._broker.report_deliveries)
                await self._spooler.run(self._flow.stages, lambda n, at: histories[n].place_at(at))

    async def take_marks(self) -> None:
        for outlet in self.outlets:
            await outlet.take_mark()

    def note(self) -> None:
        """Put the flow's cut, its snapshots and its table's position in the state."""
        for outlet in self.outlets:
            outlet.note()
        if not self._is_placed:
            return
        state, stored = self._state, self._admission.flow
        safe = {outlet.delivery: outlet.safe_offset for outlet in self.outlets}
        for key, delivery in self._rejects.items():
            state.destinations[key].origin = delivery.origin
            state.outputs[key] = self._cut.rejects.get(key, Mark())
            safe[delivery] = delivery.origin + state.outputs[key].samples
        unfinished = [o.safe_offset for o in self.outlets if o.safe_offset is not None]
        if self._broker and not unfinished:  # a later reader of the pipe gets the rest
            unfinished = [o.marked_offset for o in self.outlets if o.key not in state.done]
        if self._spooler:
            stored.cut = self._spooler.cut
        else:
            [first, *_] = self._flow.stages
            place = self._histories[first.name].place_at(
                min(unfinished, default=first.place.offset)
            )
            stored.cut = Cut(place.offset, {first.name: place})
        least = min([stored.cut.offset, *unfinished])
        # A destination that has just joined may be behind what the spool has let go.
        stored.kept_from = max(stored.kept_from, least) if self._spooler else least
        marked = self._needs(safe.__getitem__)
        written = self._needs(lambda each: None if safe[each] is None else each.position)
        for name, history in self._histories.items():
            history.forget_before(stored.cut.offset)
            state.snapshots.pop(name, None)
            state.snapshot_places.pop(name, None)
            if history.snapshots:
                snapshot, place = history.snapshot_for(marked[name], written[name])
                if snapshot:
                    state.snapshots[name], state.snapshot_places[name] = snapshot, place
        if self._table:
            first = self._flow.stages[0]
            self._table.note(least, self._start_of(first, marked[first.name]))

    @property
    def kept_from(self) -> int:
        """The offset of the first row that the state, as last noted, needs from the spool."""
        return self._admission.flow.kept_from

    async def trim_spool(self, offset: int) -> None:
        """Let go of the rows before an offset, unless the spool is still to be read."""
        if self._spooler and self._has_caught_up:
            await self._spooler.forget_before(offset)
