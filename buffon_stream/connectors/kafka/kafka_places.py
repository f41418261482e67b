"""Positions in a topic: for a count of rows, the offset that each partition had reached."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import UsageError

_VERSION = 1
# Of rows that are done with, so many are remembered, for a checkpoint that is a little behind.
_SPARE_BATCHES, _SPARE_ROWS = 4096, 1 << 18


class Place(msgspec.Struct, frozen=True):
    """The boundary after the first `rows` rows. Checkpoints store these fields by name."""

    version: int = _VERSION
    rows: int = 0
    offsets: dict[int, int] = {}  # of the next message, in each partition that the run held
    began: dict[int, int] = {}  # the group's offset in each, when the run was given it
    names: list[str] | None = None
    columns: dict[str, Any] = {}  # the state of the source's own parser

    def to_json(self) -> dict[str, Any]:
        stored: dict[str, Any] = msgspec.to_builtins(self, str_keys=True)
        return stored

    @classmethod
    def from_json(cls, stored: Any, label: str) -> Place:
        try:
            place = msgspec.convert(stored, cls, str_keys=True)
        except msgspec.ValidationError as error:
            raise UsageError(f"the stored position in {label} is damaged: {error}") from None
        if place.version != _VERSION:
            raise UsageError(f"the position in {label} was stored by a later release")
        return place


class _Span(NamedTuple):
    start: Place
    end: Place
    partitions: NDArray[np.int32]
    offsets: NDArray[np.int64]


def _moved(start: Place, partitions: list[int], offsets: list[int]) -> Place:
    last = dict(zip(partitions, offsets, strict=True))
    reached = start.offsets | {partition: offset + 1 for partition, offset in last.items()}
    return Place(rows=start.rows + len(offsets), offsets=reached, began=start.began)


class RecentPlaces:
    """The place after each row that may still be asked about. It needs its owner's lock."""

    def __init__(self) -> None:
        self._spans = deque[_Span]()

    def add(self, start: Place, partitions: list[int], offsets: list[int]) -> Place:
        """Note the messages that follow a place, and give the place after them."""
        end = _moved(start, partitions, offsets)
        self._spans.append(
            _Span(start, end, np.array(partitions, np.int32), np.array(offsets, np.int64))
        )
        return end

    def after(self, rows: int) -> Place | None:
        for start, end, partitions, offsets in reversed(self._spans):
            if rows == end.rows:
                return end
            if start.rows < rows < end.rows:
                count = rows - start.rows
                return _moved(start, partitions[:count].tolist(), offsets[:count].tolist())
        return None

    def forget_before(self, rows: int) -> None:
        while self._spans and (behind := rows - self._spans[0].end.rows) > 0:
            if behind < _SPARE_ROWS and len(self._spans) < _SPARE_BATCHES:
                return
            self._spans.popleft()
