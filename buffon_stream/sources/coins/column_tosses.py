"""The tosses in one column of the blocks that an output makes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import as_array
from buffon_stream.blocks.rows import Blank, Cells, Changed
from buffon_stream.errors import InputFormatError, UsageError, near_miss
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.cell_text import json_results
from buffon_stream.formats.text.toss_spellings import Tosses
from buffon_stream.sources.coins.table_tosses import cell_values, field_values
from buffon_stream.sources.specs import ColumnOfRows


def column_meant(source: ColumnOfRows, names: Sequence[str]) -> str:
    """Give the one of these names that an input's `column` stands for."""
    column = source.column
    if column is None and len(names) > 1:
        raise UsageError(f"{source.name!r} has several columns. Name one, with the key `column`")
    if not isinstance(column, str):
        if (column or 1) > len(names):
            raise UsageError(f"{source.name!r} has no column {column or 1}")
        return names[(column or 1) - 1]
    alike = [name for name in names if name.strip().casefold() == column.strip().casefold()]
    if column not in names and len(alike) != 1:
        raise UsageError(f"{source.name!r} has no column {column!r}.{near_miss(column, names)}")
    return names[names.index(column)] if column in names else alike[0]


class ColumnTosses:
    """Reads a column that was set, or one that passes through from a table with these `names`."""

    def __init__(self, label: str, column: str, names: Sequence[str]) -> None:
        self._label, self.column, self._names = label, column, list(names)
        self._spellings = Tosses(is_named=True)

    def _values(self, batch: Any) -> list[Any]:
        if isinstance(self.column, FieldPath):
            return field_values(batch, self.column)
        return cell_values(batch, self._names, self._names.index(self.column))

    def read(self, block: Any) -> tuple[NDArray[Any], NDArray[np.intp], Exception | None]:
        """Give the tosses of a block's kept rows, and the number of each one's row.

        They end before the first cell that is no toss, whose error comes third.
        """
        if not isinstance(block, Changed):
            block = Changed(Blank(len(block)), None, {self.column: Cells(as_array(block))})
        rows = np.arange(len(block)) if block.kept is None else np.flatnonzero(block.kept)
        if not len(rows):
            return np.zeros(0, np.bool_), rows, None
        if (cells := block.columns.get(self.column)) is None:
            values = self._values(block.batch)
        elif not cells.holds_numbers:
            values = list(map(msgspec.json.decode, json_results(cells)))
        elif cells.missing is not None:
            values = np.where(cells.missing, np.array(None), cells.values).tolist()
        elif cells.values.dtype == np.bool_:
            return cells.values[rows], rows, None
        else:
            values = cells.values.tolist()
        values = values if block.kept is None else [values[row] for row in rows.tolist()]
        found = [None if isinstance(v, dict | list) else self._spellings[v] for v in values]
        if None not in found:
            return np.array(found, np.bool_), rows, None
        good = found.index(None)
        place = f"{block.batch.place(int(rows[good]))}, column {self.column!r}"
        problem = self._spellings.problem("" if values[good] is None else values[good])
        error = InputFormatError(f"{self._label}: {place}: {problem}")
        return np.array(found[:good], np.bool_), rows[:good], error

    def cells(self, block: Changed) -> Cells:
        """Give a block's tosses as a column, which is missing from the first bad cell on."""
        tosses, rows, _ = self.read(block)
        values, missing = np.zeros(len(block), np.bool_), np.ones(len(block), np.bool_)
        values[rows], missing[rows] = tosses, False
        return Cells(values, missing)
