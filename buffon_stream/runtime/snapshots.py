"""The state of a graph between two blocks, from which a resumed run goes on.

Between blocks no kernel is inside a word. So the state is only how far each task has come, the bits
that it holds unread, and how far each source has been dealt.
"""

from __future__ import annotations

from collections.abc import Callable

import msgspec

SPACING = 0.25  # seconds of work between snapshots, which is the most that a resume does again


class Place(msgspec.Struct, frozen=True):
    """In a source, after so many bits. From the `bookmark` before it, a file need not be read."""

    position: int = 0
    bookmark: tuple[int, ...] = ()


class FeedState(msgspec.Struct, array_like=True):
    received: int
    unread: int  # the last so many of those received
    bits: bytes  # those, lowest first


class TaskState(msgspec.Struct, array_like=True):
    progress: list[int]
    feeds: list[FeedState]


class Snapshot(msgspec.Struct):
    samples: int  # of the output, in all its segments
    tasks: list[TaskState]  # readers first
    sources: dict[str, Place]


class Snapshots:
    """One output's. Its producer runs ahead of its sink, so the newest is often too new."""

    def __init__(self, first: Snapshot | None) -> None:
        self._kept = [first] if first else []
        self._seconds = 0.0

    def offer(self, seconds: float, take: Callable[[], Snapshot | None]) -> None:
        self._seconds += seconds
        if self._seconds >= SPACING and (snapshot := take()):
            self._kept.append(snapshot)
            self._seconds = 0.0

    def latest(self, samples: int) -> Snapshot | None:
        return next((kept for kept in reversed(self._kept) if kept.samples <= samples), None)

    def forget(self, marked: int, written: int) -> None:
        """All but those for the present mark, and for any that the sink may yet make."""
        useful = self.latest(marked), self.latest(written)
        self._kept = [s for s in self._kept if s.samples > written or any(s is u for u in useful)]
