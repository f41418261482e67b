"""Checking that a flow may go on from the checkpoint, and entering what is new in it.

Outputs and destinations may come and go between runs. The checkpoint keeps the entries of those
that have gone, so one that comes back goes on from its own place, and uses no bit again.
"""

from __future__ import annotations

import itertools
import sys
from dataclasses import dataclass, field

from buffon_stream import advice
from buffon_stream.errors import UsageError
from buffon_stream.pipeline.recovery import recipes
from buffon_stream.pipeline.recovery.checkpoints import (
    Checkpoint,
    DestinationState,
    FlowState,
    Recipe,
)
from buffon_stream.pipeline.recovery.flow_spooling import record_columns
from buffon_stream.pipeline.recovery.source_places import SourcePlaces
from buffon_stream.pipeline.recovery.spool import Spool
from buffon_stream.session.flow_building import FlowPlan, Outlet
from buffon_stream.session.sessions import Options
from buffon_stream.sinks.protocol import Mark, Resumption


@dataclass
class Spooled:
    """The latest unbroken run of one output's rows in the spool."""

    start: int = 0
    end: int = 0
    columns: set[str] = field(default_factory=set)


class Admission:
    """What the checkpoint and the spool say of one flow.

    Making one refuses whatever may not be resumed. It changes the state only if nothing is refused.
    """

    def __init__(
        self,
        plan: FlowPlan,
        state: Checkpoint,
        sources: SourcePlaces,
        spool: Spool,
        options: Options,
    ) -> None:
        self.plan, self.spool, self._state, self._options = plan, spool, state, options
        self.flow = state.flows.get(plan.outline.key) or FlowState()
        self.cut = self.flow.cut
        self.spooled: dict[str, Spooled] = {}
        self._spooled_from = sys.maxsize  # the first offset of any output in the spool
        self.positions = {self.cut.offset: self.cut.position}  # in a broker, at each cut
        self._read_spool()
        self._marks = state.outputs | self.cut.rejects
        self.recipes: dict[str, Recipe] = {}
        for name in plan.routes:
            self.recipes[name] = self._recipe(name, sources)
        known = {outlet: self._known_key(outlet) for outlet in plan.outlets}
        entries = {outlet: self._entry(outlet, key) for outlet, key in known.items()}
        self._refuse_replaced_destinations(known)
        for outlet, key in known.items():
            if key is not None:
                self._check_mark(outlet, key)
        self.keys = {
            outlet: self._enter(outlet, known[outlet], entries[outlet]) for outlet in known
        }
        if plan.outline.table and plan.outline.table.is_fresh:
            self._reopen_for_new_rows()
        self.flow.cut, state.flows[plan.outline.key] = self.cut, self.flow
        state.recipes |= self.recipes
        state.counts |= {name: route.count for name, route in plan.routes.items()}

    def _reopen_for_new_rows(self) -> None:
        """Reopen the finished destinations of a fresh table, if another will take new rows."""
        taken = {name: place.taken for name, place in self.cut.stages.items()}
        full = {
            name for name, route in self.plan.routes.items() if route.count == taken.get(name, 0)
        }
        outlets = [
            outlet
            for outlet in self.plan.outlets
            if not outlet.is_rejects and full.isdisjoint(self.plan.lineage(outlet.output))
        ]
        if not all(outlet.is_finished for outlet in outlets):
            for outlet in outlets:
                if outlet.is_finished:
                    self._state.done.remove(self.keys[outlet])
                    outlet.is_finished = False

    def _read_spool(self) -> None:
        for frame in self.spool.frames() if self.flow.is_spooled else ():
            self.cut = max(self.cut, frame.cut, key=lambda cut: cut.offset)
            self.positions[frame.cut.offset] = frame.cut.position
            for record in frame.records:
                self._spooled_from = min(self._spooled_from, record.start)
                held = self.spooled.get(record.output)
                if not held or held.end != record.start:
                    held = self.spooled[record.output] = Spooled(record.start)
                held.end = record.start + record.count
                held.columns.add(record.columns)

    def _recipe(self, name: str, sources: SourcePlaces) -> Recipe:
        """Give an output's recipe, and refuse a change that may not be made or was not accepted."""
        pipeline, table = self.plan.pipeline, self.plan.outline.table
        recipe = recipes.recipe_of(pipeline, self.plan.routes[name])
        stored = self._state.recipes.get(name)
        if stored and stored.origin not in (recipe.origin, ""):
            raise recipes.changed(pipeline, f"the table that output {name!r} reads")
        is_changed = bool(stored and stored.formulas != recipe.formulas)
        if is_changed and not self._options.accept_changes:
            raise recipes.changed(pipeline, f"a formula of output {name!r}", can_be_accepted=True)
        feeder = pipeline.feeder_of(name)
        recipe.repeats = (
            not is_changed
            and not self.plan.reads_the_wall_clock(name)
            and (stored is None or stored.repeats)
            and (self.recipes[feeder].repeats if feeder else not (table and table.is_fresh))
            and sources.repeat_for(self.plan.routes[name].output, is_new=stored is None)
        )
        return recipe

    def _known_key(self, outlet: Outlet) -> str | None:
        place = recipes.place_digest(self.plan.pipeline, outlet.destination, outlet.is_rejects)
        stored = self._state.destinations.items()
        return next((k for k, d in stored if (d.output, d.place) == (outlet.output, place)), None)

    def _entry(self, outlet: Outlet, key: str | None) -> DestinationState:
        """Give a destination's entry. Refuse other settings, and a new one's file that exists."""
        pipeline, table = self.plan.pipeline, self.plan.outline.table
        entry = recipes.destination_state(
            pipeline, outlet.output, outlet.destination, outlet.is_rejects
        )
        if key is None:
            files = outlet.sink.files
            for path in files.existing(drafts=False) if files and self._state.epoch else ():
                raise UsageError(
                    f"{path} exists, and the checkpoint does not know it. Move it away, or start "
                    f"again with {advice.force()}"
                )
            if self.flow.is_spooled and not self.recipes[outlet.output].repeats:
                entry.origin = self.cut.offset
        elif (stored := self._state.destinations[key]).settings not in (entry.settings, ""):
            raise recipes.changed(
                pipeline, f"the format or the rotation of output {outlet.output!r}"
            )
        else:
            entry.origin = stored.origin
        if outlet.route.rows and outlet.sink.files and not outlet.is_rejects:
            from buffon_stream.pipeline.recovery import stored_columns  # slow to import

            shape = outlet.route.rows.columns.shape(outlet.destination)
            entry.columns = stored_columns.columns_digest(
                shape, bool(table and not table.is_on_disk)
            )
            if key is not None and self._must_keep_columns(outlet, key):
                if (earlier := self._state.destinations[key].columns) is not None:
                    stored_columns.refuse_other_columns(outlet.output, earlier, entry.columns)
                else:
                    dropped = outlet.route.rows.columns.dropped
                    stored_columns.refuse_other_columns_than_version_2(
                        outlet.output, shape, dropped
                    )
        return entry

    def _must_keep_columns(self, outlet: Outlet, key: str) -> bool:
        """Say whether new rows will go under earlier ones in a file, and so need their columns."""
        assert outlet.route.rows and outlet.sink.files
        mark = self._marks.get(key, Mark())
        is_keyed = outlet.route.rows.columns.shape(outlet.destination).file_format.is_keyed
        if is_keyed and self._options.accept_changes:
            return False
        if not outlet.sink.files.rotates:
            return bool(mark.samples)
        table = self.plan.outline.table  # the rows of a fresh one start a new part
        return bool(mark.part_samples) and not (table and table.is_fresh)

    def _refuse_replaced_destinations(self, known: dict[Outlet, str | None]) -> None:
        """Refuse an output whose destinations are all new, since that may well be a slip."""
        earlier = {
            d.output for key, d in self._state.destinations.items() if key not in self.cut.rejects
        }
        for name in earlier.intersection(self.plan.routes):
            keys = [known[outlet] for outlet in self.plan.outlets_of(name) if not outlet.is_rejects]
            if keys and set(keys) == {None} and not self._options.accept_changes:
                what = f"where output {name!r} goes"
                raise recipes.changed(self.plan.pipeline, what, can_be_accepted=True)

    def _check_mark(self, outlet: Outlet, key: str) -> None:
        """Refuse a destination that is not as its mark says, or that cannot be brought up."""
        name, mark = outlet.output, self._marks.get(key, Mark())
        outlet.sink.check_mark(mark, is_finished=key in self._state.done)
        if outlet.is_rejects:
            return
        offset, place = (
            self._state.destinations[key].origin + mark.samples,
            self.cut.stages.get(name),
        )
        taken = mark.samples
        if place:
            taken = place.taken if self.flow.is_spooled else place.taken + offset - place.offset
        count = outlet.route.count
        if (
            outlet.sink.resumption is not Resumption.SKIP_AHEAD
            and count is not None
            and count < taken
        ):
            raise UsageError(
                f"output {name!r} already has {taken:,} samples, more than its count. "
                f"Raise the count, or start again with {advice.force()}"
            )
        if self.flow.is_spooled and offset > self.cut.offset and not self.spool.folder.is_dir():
            raise self.missing_rows(name)  # only the spool could tell how many of those have left
        is_behind = place and self.flow.kept_from <= offset < place.offset
        if not (self.flow.is_spooled and place and is_behind) or self.recipes[name].repeats:
            return
        if self._spooled_from > offset:
            raise self.missing_rows(name)
        held = self.spooled.get(name)  # it may lack the rows from a time when it was left out
        if held and held.columns != {record_columns(outlet.route)}:
            raise UsageError(
                f"cannot resume output {name!r} with other columns yet, as it has rows with the "
                "old ones still to write. Resume it once as it was, and then make the change"
            )

    def missing_rows(self, name: str) -> UsageError:
        """Make the error for an output whose rows the spool should have, and has not."""
        return UsageError(
            f"cannot resume output {name!r}: rows that may have been released are missing from "
            f"{self.spool.folder}, and may not be drawn again. Put that folder back, or start "
            f"again with {advice.force()}"
        )

    def _enter(self, outlet: Outlet, key: str | None, entry: DestinationState) -> str:
        """Put a destination in the state, start its sink at its mark, and give its key."""
        state, sink, name = self._state, outlet.sink, outlet.output
        if key is None:
            candidates = (
                f"{name} {number}" if number > 1 else name for number in itertools.count(1)
            )
            key = next(each for each in candidates if each not in state.destinations)
        state.destinations[key] = entry
        mark = state.outputs[key] = self._marks.get(key, Mark())
        if self.flow.is_spooled and sink.resumption is Resumption.SKIP_AHEAD:
            # Whatever was reserved beyond the cut has not left.
            mark = Mark(max(min(mark.samples, self.cut.offset - entry.origin), 0))
        sink.start_at(mark)
        counts = ((state.counts.get(n), self.plan.routes[n].count) for n in self.plan.lineage(name))
        # A broker may have lost what a finished output wrote, so it is asked again.
        is_reopened = sink.resumption is Resumption.ASK or any(old != new for old, new in counts)
        if key in state.done and is_reopened:
            state.done.remove(key)
        outlet.is_finished = key in state.done
        return key
