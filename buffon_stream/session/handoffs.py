"""How blocks pass from task to task inside a flow.

A feeder is a table or a stage, and a reader is a stage or a delivery. Each reader has a short
channel of its own, and gets every block that its feeder makes. So a reader that does not read holds
back its feeder, and memory stays bounded. A feeder whose last reader has left stops.

A block travels with its offset, which counts the rows of the flow's origin. After a resume, readers
may stand at different offsets. Their feeder then starts at the least, and each reader passes over
what it has had.
"""

from __future__ import annotations

import enum
from contextlib import suppress
from typing import Any, NamedTuple

import trio

QUEUED_BLOCKS = 2


class Passage(NamedTuple):
    """A block of samples or rows, and the offset of its first one."""

    start: int
    block: Any

    @property
    def end(self) -> int:
        return self.start + len(self.block)

    def between(self, start: int, end: int) -> Passage:
        """Give the part that lies between two offsets."""
        if start <= self.start and self.end <= end:
            return self
        start = min(max(start, self.start), self.end)
        return Passage(start, self.block[start - self.start : max(end - self.start, 0)])


class Ending(enum.Enum):
    """Why a feeder makes no more blocks. Each value is what reports call that state."""

    WHOLE = "done"
    SOURCE_ENDED = "source ended"  # all is well, but a longer source would have given more
    READER_LEFT = "closed by its reader"
    STOPPED = "stopped"
    FAILED = "failed"


class Inlet:
    """One reader's channel from its feeder."""

    def __init__(self, feeder: Feeder, room: int = QUEUED_BLOCKS) -> None:
        self.feeder = feeder
        self._send, self._receive = trio.open_memory_channel[Passage](room)

    @property
    def queued(self) -> int:
        return self._send.statistics().current_buffer_used

    async def put(self, passage: Passage) -> None:
        """Queue a block, and wait if there is no room. A reader that has left gets nothing."""
        with suppress(trio.BrokenResourceError):
            await self._send.send(passage)

    def end(self) -> None:
        """Say that no more blocks will come."""
        self._send.close()

    async def take(self) -> Passage | None:
        """Wait for the next block. After the last, give None: the feeder's `ending` says why."""
        try:
            return await self._receive.receive()
        except trio.EndOfChannel:
            return None

    def leave(self, why: Ending) -> None:
        """Say that the reader wants no more blocks."""
        self._receive.close()
        self.feeder.forget(self, why)


class Feeder:
    """A task that makes blocks for its readers."""

    def __init__(self) -> None:
        self.ending: Ending | None = None
        self._inlets: list[Inlet] = []
        self._wanted = trio.CancelScope()  # cancelled once it has no reader

    def inlet(self, room: int = QUEUED_BLOCKS) -> Inlet:
        """Add a reader."""
        self._inlets.append(inlet := Inlet(self, room))
        return inlet

    def forget(self, inlet: Inlet, why: Ending) -> None:
        """Drop a reader that has left. If it was the last, end as it did."""
        if inlet in self._inlets:
            self._inlets.remove(inlet)
            if not self._inlets:
                self.ending = self.ending or why
                self._wanted.cancel()

    async def _hand_on(self, passage: Passage) -> None:
        for inlet in list(self._inlets):
            await inlet.put(passage)

    def _end(self, ending: Ending) -> None:
        self.ending = self.ending or ending
        for inlet in self._inlets:
            inlet.end()
