"""Replacing the checkpoint file with a run's present state, in the order that keeps it true.

The sinks have made their data durable and given their marks before a save. The positions of the
sources are noted after that, so they cover every bit that the marks used. Then the file is
replaced, and only then may anything that it reserves be used.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import msgspec
import trio

from buffon_stream.errors import RunError, log, reason
from buffon_stream.file_access.durability import write_atomically
from buffon_stream.pipeline.recovery import checkpoints
from buffon_stream.pipeline.recovery.checkpoints import Checkpoint
from buffon_stream.pipeline.recovery.leases import Lease
from buffon_stream.runtime.time_slicing import in_thread


class CheckpointWriter:
    """Saves one run's state. Each of its `noters` brings a part of that up to date first."""

    def __init__(self, path: Path, state: Checkpoint, must_save: bool, is_held_back: bool) -> None:
        self.path: Path | None = path  # None once the run goes on without a checkpoint
        self.state = state
        self.noters: list[Callable[[], None]] = []
        self.leases: list[Lease] = []
        self.is_reserving = True  # until the run has stopped cleanly
        # Until --force has a sample to write, the old run stays whole, and can still be resumed.
        self.is_held_back = is_held_back
        self.has_saved = False
        self._must_save = must_save
        self._saving = trio.Lock()

    @property
    def is_saving(self) -> bool:
        return self._saving.locked()

    def lease(self, limit: int) -> Lease:
        """Make a reservation that each save confirms."""
        self.leases.append(lease := Lease(limit))
        return lease

    async def reserve(self, lease: Lease, used: int) -> None:
        """Wait until a saved checkpoint reserves so many."""
        if self.path and not lease.covers(used):
            await self.save()

    async def save_if_held_back(self) -> None:
        """Save the checkpoint that a forced run has held back until now."""
        if self.is_held_back:
            await self.save()

    async def save(self) -> None:
        """Replace the file. If that fails and there is no older one, go on without any."""
        async with self._saving:
            if not (path := self.path):
                return
            for note in self.noters:
                note()
            limits = [(lease, lease.limit) for lease in self.leases]
            state = msgspec.to_builtins(self.state)
            try:
                await in_thread(lambda: write_atomically(path, checkpoints.encode(state), 0o600))
            except OSError as error:
                problem = f"cannot write the checkpoint {path}: {reason(error)}"
                if self._must_save or path.exists():  # an old one would not fit the new files
                    raise RunError(problem) from None
                log.warning(
                    "%s. This run cannot be resumed: set `checkpoint` to a writable path", problem
                )
                self.path = None
            self.is_held_back, self.has_saved = False, True
            for lease, limit in limits:
                lease.saved = limit
