"""Positions in a table's file, from which a later reader can go on.

Text is read in pieces of about a megabyte. A position names the start of a piece, and how many of
its rows were done. So a reader that goes on splits at most one piece again, and reads none of its
numbers twice. Checkpoints store these fields by name.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import msgspec

from buffon_stream.errors import UsageError

POSITION_VERSION = 1
_REMEMBERED_BATCHES = 4096


class TextPlace(msgspec.Struct, frozen=True):
    """The start of a row of text.

    Decoding starts at the byte `offset` of the unpacked file, and the row starts after `skip`
    bytes of the UTF-8 that this gives.
    """

    offset: int
    encoding: str | None  # None while all the text has been ASCII
    decoder_state: int
    skip: int = 0
    line: int = 1


class ColumnState(msgspec.Struct, frozen=True):
    """What earlier cells have shown of a column of numbers."""

    kind: int
    decimal_mark: str | None


class Position(msgspec.Struct, frozen=True):
    """The boundary after the first `rows` rows of a table."""

    version: int
    rows: int
    columns: dict[str, Any]  # a `ColumnState` for each, as JSON
    place: TextPlace | None = None  # Arrow and Parquet need none
    rows_before_place: int = 0

    def to_json(self) -> dict[str, Any]:
        stored: dict[str, Any] = msgspec.to_builtins(self)
        return stored

    @classmethod
    def from_json(cls, stored: Any, label: str) -> Position:
        try:
            position = msgspec.convert(stored, cls)
        except msgspec.ValidationError as error:
            raise UsageError(f"the stored position in {label} is damaged: {error}") from None
        if position.version != POSITION_VERSION:
            raise UsageError(f"the position in {label} was stored by a later release")
        return position


class RecentPositions:
    """The positions at the ends of the latest batches. One thread may add while another asks."""

    def __init__(self) -> None:
        self._batches: deque[tuple[int, Position]] = deque(maxlen=_REMEMBERED_BATCHES)

    def add(self, first_row: int, end: Position) -> None:
        self._batches.append((first_row, end))

    def after(self, rows: int) -> Position | None:
        """Give the position after so many rows, if they end in one of these batches.

        All the rows of a batch have the same types, so the state at its end serves within it too.
        """
        for first_row, end in reversed(self._batches.copy()):
            if first_row < rows <= end.rows:
                return msgspec.structs.replace(end, rows=rows)
        return None
