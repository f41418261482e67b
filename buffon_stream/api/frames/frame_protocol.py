"""Users' data frames as batches of rows, and new frames of the same kind with the results."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Sized
from copy import copy
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.api.frames.frame_cells import cells_of, text_cells_of
from buffon_stream.blocks.rows import TIMESTAMP, Cells, Changed, Fault, column_of, faults_in
from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.sources.tables.hidden_copies import HiddenCopies

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class _Batch:
    rows: range  # counted through all the batches of a stream
    cells: Mapping[str, Cells]
    name_row: Callable[[int], str]
    faults: Sequence[Fault] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, span: slice) -> _Batch:
        cells = {name: column.at(span) for name, column in self.cells.items()}
        return _Batch(
            self.rows[span], cells, self.name_row, faults_in(self.faults, span, len(self))
        )

    def numbers(self, name: str) -> Cells:
        return self.cells[name]

    def place(self, row: int) -> str:
        return self.name_row(self.rows.start + row)


def _joined(parts: Sequence[Cells]) -> Cells:
    if parts[0].words:
        return Cells.of_texts(np.concatenate([part.texts() for part in parts]).tolist())
    values = np.concatenate([part.values for part in parts])
    if all(part.missing is None or not part.missing.any() for part in parts):
        return Cells(values)
    masks = [np.zeros(len(p.values), bool) if p.missing is None else p.missing for p in parts]
    missing = np.concatenate(masks)
    return Cells(np.where(missing, np.nan, values) if values.dtype.kind == "f" else values, missing)


class Frame:
    """A user's table. Each library has a subclass that reads its columns and rebuilds it."""

    def __init__(self, table: Any, labels: Sequence[Any], length: int) -> None:
        self._table, self._length = table, length
        self._first_row = 0  # counted through all the batches of a stream
        self.names = [label for label in labels if isinstance(label, str)]
        for name, count in Counter(self.names).items():
            if count > 1:
                raise UsageError(f"{count} columns are named {name!r}. Rename all but one")

    def require_like(self, first: Frame) -> None:
        """Refuse a batch with other columns than the first, as a new one would pass unchecked."""
        for name in sorted({*self.names} ^ {*first.names}):
            raise UsageError(f"each batch needs the same columns, and {name!r} is only in some")

    def refuse_nested(self, hidden_copies: HiddenCopies) -> None:
        """Refuse a table in which a name such as user.age leads into a nested column."""
        for name in filter(hidden_copies.may_be_in, self.names):
            hidden_copies.refuse_nested("the table", name, self._column(name)[0])

    def batch(self, wanted: Sequence[str], first_row: int) -> _Batch:
        """Return the rows as a batch that holds the numbers of the wanted columns."""
        self._first_row, rows = first_row, range(first_row, first_row + self._length)
        place = _Batch(rows, {}, self._place).place
        cells = {}
        for name in wanted:
            read = cells_of if (column := column_of(name)) == name else text_cells_of
            cells[name] = read(*self._column(column), column, place)
        return _Batch(rows, cells, self._place)

    def _place(self, row: int) -> str:
        return f"the row at position {row}"

    def changed(self, pieces: Sequence[Changed], drop: Sequence[str]) -> Any:
        """Make the new table from the results for its rows, which may have come in pieces."""
        assert sum(map(len, pieces)) == self._length
        masks = [np.ones(len(p), bool) if p.kept is None else p.kept for p in pieces]
        kept = None if all(piece.kept is None for piece in pieces) else np.concatenate(masks)
        results = {
            name: _joined([piece.columns[name] for piece in pieces])
            for name in pieces[0].columns
            if name not in drop
        }
        if kept is not None:
            results = {name: cells.at(kept) for name, cells in results.items()}
        return self._rebuilt(kept, results, [name for name in self.names if name in drop])

    def _column(self, name: str) -> tuple[Any, Mask | None]:
        """Return a column's values as an array or a list, and a mask of those known missing."""
        raise NotImplementedError

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        """Make the new table. `kept` is None if there is no `keep` or `where`."""
        raise NotImplementedError


class ArraysFrame(Frame):
    """A dict of arrays or lists."""

    def __init__(self, table: Mapping[Any, Any]) -> None:
        for name, values in table.items():
            is_scalar = getattr(values, "ndim", 1) == 0 or isinstance(values, str | bytes | Mapping)
            if is_scalar or not isinstance(values, Sized):
                raise UsageError(f"the column {name!r} must be an array or a list")
        lengths = {len(values): name for name, values in table.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
            raise UsageError(f"the columns must have the same number of rows, but {sizes}")
        super().__init__(table, list(table), max(lengths, default=0))

    def _column(self, name: str) -> tuple[Any, Mask | None]:
        values = self._table[name]
        if isinstance(values, np.ma.MaskedArray):
            return values.data, np.ma.getmaskarray(values)
        if isinstance(values, np.ndarray):
            return values, None
        return getattr(values, "to_pylist", lambda: list(values))(), None

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        def passed(values: Any) -> Any:
            if kept is None or kept.all():
                return copy(values)
            is_list = isinstance(values, Sequence)
            return list(compress(values, kept)) if is_list else np.asanyarray(values)[kept]

        table = {n: n in results or passed(v) for n, v in self._table.items() if n not in drop}
        for name, cells in results.items():
            values, missing = cells.texts() if cells.words else cells.values, cells.missing
            table[name] = values if missing is None else np.ma.MaskedArray(values, missing)
        return table


class NarwhalsFrame(Frame):
    """A table of Polars or pyarrow, whose columns are read through Narwhals."""

    def _column(self, name: str) -> tuple[Any, Mask | None]:
        import narwhals as nw

        series = nw.from_native(self._table[name], series_only=True)
        missing = series.is_null().to_numpy()
        if series.dtype == nw.Boolean:
            return series.fill_null(False).to_numpy(), missing
        if series.dtype.is_float() or (
            series.dtype.is_integer() and series.dtype not in (nw.Int128, nw.UInt128)
        ):
            return (series.fill_null(0) if missing.any() else series).to_numpy(), missing
        if (series.dtype.is_nested() or series.dtype.is_temporal()) and not missing.all():
            # Python cannot hold every such value, as with a date beyond the year 9999.
            raise InputFormatError(
                f"the column {name!r} needs a number in each row, and its type is {series.dtype}"
            )
        return series.to_list(), missing


class PolarsFrame(NarwhalsFrame):
    """A DataFrame of Polars."""

    def refuse_nested(self, hidden_copies: HiddenCopies) -> None:
        for name in filter(hidden_copies.may_be_in, self.names):
            hidden_copies.refuse_nested(
                "the table", name, self._table[name].to_physical().to_list()
            )

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        polars = sys.modules["polars"]
        table = self._table if kept is None else self._table.filter(polars.Series(kept))
        columns = {column.name: column for column in table.get_columns()}
        for name, (values, missing, words) in results.items():
            column = polars.Series(name, values)
            if missing is not None:
                column = column.scatter(np.flatnonzero(missing), None)
            if words:
                column = polars.Series(name, words.texts, polars.String).gather(column)
            elif values.dtype == TIMESTAMP:
                column = column.dt.replace_time_zone("UTC")
            columns[name] = column
        return polars.DataFrame(
            {name: _with_own_texts(column) for name, column in columns.items() if name not in drop}
        )


def _with_own_texts(column: Any) -> Any:
    """Copy the texts of a Polars column out of their buffers, which a filter leaves whole.

    Pickles and Arrow files hold those buffers. Arrow's oldest layout has no place for the rest.
    """
    polars = sys.modules["polars"]
    if not any(word in str(column.dtype) for word in ("String", "Binary")):
        return column
    file = column.to_frame().write_ipc(None, compat_level=polars.CompatLevel.oldest())
    return polars.read_ipc(file.getvalue()).to_series()
