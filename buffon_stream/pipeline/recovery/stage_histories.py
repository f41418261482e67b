"""Remembering where a stage has been, since its destinations and the cut lag behind it."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Changed
from buffon_stream.runtime.snapshots import Snapshot, Snapshots
from buffon_stream.session.due_times import DueTimes
from buffon_stream.session.handoffs import Passage
from buffon_stream.session.stages import Stage, StagePlace


class _Step(NamedTuple):
    """One block of a stage: its place after it, and which of the block's rows reached it."""

    start: int
    after: StagePlace
    given: NDArray[np.bool_] | None
    due: DueTimes | None  # of those rows, if its place holds a sum of gaps


class StageHistory:
    """A stage's recent places, and those from which its very stream can go on."""

    def __init__(
        self, stage: Stage, snapshot: Snapshot | None, place: StagePlace | None, repeats: bool
    ) -> None:
        """`snapshot` and its `place` are the checkpoint's, and serve only if it `repeats`."""
        self._stage = stage
        self._gives_rows = stage.producer.output.root.gives_rows
        self.snapshots = Snapshots(snapshot) if repeats else None
        # By the number of rows that the graph had taken at each snapshot.
        self._restarts = {place.taken: place} if repeats and snapshot and place else {}
        self._steps = deque[_Step]()
        self._first = StagePlace()

    def restart_for(self, offset: int) -> StagePlace:
        """Give the latest place at or before an offset from which the same stream goes on."""
        if not self._gives_rows:  # its producer finds the snapshot, and passes over the rest
            return StagePlace(offset, offset)
        earlier = (place for place in self._restarts.values() if place.offset <= offset)
        return max(earlier, key=lambda place: place.offset, default=StagePlace())

    def begin(self, place: StagePlace) -> None:
        """Note where the stage starts in this run, and drop any snapshot that lies ahead."""
        self._first = place
        self._restarts = {t: p for t, p in self._restarts.items() if p.offset <= place.offset}
        if self.snapshots:
            self.snapshots = Snapshots(self.snapshots.latest(place.taken))

    def add(self, passage: Passage) -> None:
        """Note a block that the stage has made."""
        place = self._stage.place
        given = passage.block.given if isinstance(passage.block, Changed) else None
        due = None if place.elapsed is None else self._stage.clock.latest
        self._steps.append(_Step(passage.start, place, given, due))
        snapshot = self.snapshots.latest(place.taken) if self.snapshots else None
        if self._gives_rows and snapshot and snapshot.samples == place.taken:
            self._restarts.setdefault(place.taken, place)

    def place_at(self, offset: int) -> StagePlace:
        """Give the stage's place at a recent offset, or the nearest that it has been at."""
        step = next((step for step in reversed(self._steps) if step.start < offset), None)
        if step is None:
            return self._first
        if offset >= step.after.offset:
            return step.after
        later = step.after.offset - offset
        taken = later if step.given is None else int(np.count_nonzero(step.given[-later:]))
        taken = step.after.taken - taken
        elapsed = str(step.due.elapsed_after(taken)) if step.due else None
        return StagePlace(offset, taken, step.after.columns, elapsed)

    def forget_before(self, offset: int) -> None:
        """Drop the places that lie wholly before an offset."""
        while self._steps and self._steps[0].after.offset < offset:
            self._first = self._steps.popleft().after

    def snapshot_for(self, marked: int, written: int) -> tuple[Snapshot | None, StagePlace]:
        """Give the snapshot for the offset `marked`, and drop those that no later mark can use.

        `written` is the offset that the stage's readers have reached, durably or not.
        """
        assert self.snapshots
        place = self.restart_for(marked)
        self.snapshots.forget(place.taken, self.restart_for(written).taken)
        kept = ((taken, self.snapshots.latest(taken)) for taken in self._restarts)
        self._restarts = {t: self._restarts[t] for t, s in kept if s and s.samples == t}
        return self.snapshots.latest(place.taken), place
