"""pandas' frames, whose index, categories and attributes can hold raw values too."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from buffon_stream.api.frames.frame_protocol import Frame, Mask
from buffon_stream.blocks.rows import Cells
from buffon_stream.errors import log


def _array(cells: Cells, old_dtype: Any, text_dtype: str | None) -> Any:
    """Make a result's array. Floats mark a missing value with NaN, unless they were nullable."""
    values, missing, words = cells
    pandas = sys.modules["pandas"]
    if words:
        return pandas.Series(cells.texts(), dtype=text_dtype).array
    if not cells.holds_numbers:
        times = values if missing is None else np.where(missing, np.datetime64("NaT", "us"), values)
        return pandas.DatetimeIndex(times, tz="UTC").array
    if hasattr(old_dtype, "numpy_dtype") or (missing is not None and values.dtype.kind != "f"):
        arrays = pandas.arrays
        nullable = {"b": arrays.BooleanArray, "i": arrays.IntegerArray, "f": arrays.FloatingArray}
        mask = np.zeros(len(values), bool) if missing is None else missing
        return nullable[values.dtype.kind](values, mask)
    return values


def _has_levels(dtype: Any) -> bool:
    if (arrow_type := getattr(dtype, "pyarrow_dtype", None)) is not None:
        from buffon_stream.formats.columnar.arrow_layouts import has_dictionary

        return has_dictionary(arrow_type)
    return isinstance(dtype, sys.modules["pandas"].CategoricalDtype)


def _without_unused_levels(values: Any) -> Any:
    """Remove the categories that no row has. Ordered ones are part of the type, and stay."""
    pandas = sys.modules["pandas"]
    if isinstance(values, pandas.Categorical):
        return values if values.ordered else values.remove_unused_categories()
    from buffon_stream.formats.columnar.arrow_layouts import taken_from_chunks

    chunks = taken_from_chunks(values.__arrow_array__(), np.arange(len(values)))
    return pandas.arrays.ArrowExtensionArray(chunks)


def _level(index: Any, number: int) -> Any:
    """Give a level by its position, which pandas would first try as a name."""
    return index.set_names([None] * index.nlevels).get_level_values(number)


def _are_alike(level: Any, column: Any) -> bool:
    """Say whether a level of an index holds the values of a column, whatever their dtypes."""
    if not np.array_equal(level.isna(), column.isna()):
        return False
    try:
        return bool(level.dropna().tolist() == column.dropna().tolist())
    except ValueError:  # the column holds arrays, which no index can
        return False


class PandasFrame(Frame):
    """A DataFrame of pandas.

    It is rebuilt by pandas' own methods, which keep subclasses and labels that are not text. A
    named level of the index serves as a column. Where a column has that name too, formulas read the
    column, and whatever is done to it is done to the level.
    """

    _text_dtype: str | None = None  # the type that this pandas gives to text

    def __init__(self, table: Any) -> None:
        self._level_names = list(table.index.names)
        labels = list(table.columns)
        labels += [name for name in dict.fromkeys(self._level_names) if name not in labels]
        super().__init__(table, labels, len(table))

    def _series(self, name: str) -> Any:
        if name in self._table.columns:
            return self._table[name]
        level = _level(self._table.index, self._level_names.index(name))
        return sys.modules["pandas"].Series(level.array, copy=False)

    def _column(self, name: str) -> tuple[Any, Mask | None]:
        series = self._series(name)
        plain = getattr(series.dtype, "numpy_dtype", series.dtype)
        if isinstance(plain, np.dtype) and plain.kind in "biuf":
            return series.to_numpy(plain, na_value=plain.type(0)), series.isna().to_numpy()
        return series.tolist(), series.isna().to_numpy()

    def repeated_column(self, number: int, hidden: Collection[str]) -> str | None:
        """Name the column, of those that are set or dropped, which an unnamed level repeats."""
        if isinstance(self._level_names[number], str) or not self._length:
            return None
        level = _level(self._table.index, number)
        if level.equals(sys.modules["pandas"].RangeIndex(self._length) + self._first_row):
            return None  # it holds only the rows' positions
        for name in hidden:
            column = self._series(name)
            if _are_alike(level[:1], column.iloc[:1]) and _are_alike(level, column):
                return name
        return None

    def _is_raw_copy(self, number: int, hidden: Collection[str]) -> bool:
        """Say whether an unnamed level repeats such a column, and warn if so."""
        if (name := self.repeated_column(number, hidden)) is not None:
            log.warning("the unnamed index repeats the column %r, so it is left behind", name)
        return name is not None

    def _index(
        self,
        index: Any,
        arrays: Mapping[str, Any],
        hidden: Collection[str],
        hides_levels: bool,
    ) -> Any:
        """Rebuild the kept rows' index, with its levels set or dropped."""
        pandas, levels, untouched = sys.modules["pandas"], [], 0
        for number, name in enumerate(self._level_names):
            level = _level(index, number)
            if name in arrays:
                levels.append(pandas.Index(arrays[name], name=name))
            elif name in hidden or self._is_raw_copy(number, hidden):
                continue
            elif hides_levels and _has_levels(level.dtype):
                levels.append(pandas.Index(_without_unused_levels(level.array), name=name))
            else:
                levels.append(level.rename(name))
                untouched += 1
        if untouched == index.nlevels:
            return index.remove_unused_levels() if isinstance(index, pandas.MultiIndex) else index
        if not levels:
            return pandas.RangeIndex(len(index))
        return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        old = self._table
        hidden = {name: self._series(name).dtypes for name in self.names if name in results}
        hidden |= {name: self._series(name).dtypes for name in drop}
        arrays = {
            name: _array(cells, hidden.get(name), self._text_dtype)
            for name, cells in results.items()
        }
        # A column that passes may share its categories with one that is set or dropped.
        hides_levels = kept is not None or any(map(_has_levels, hidden.values()))
        table = old if kept is None or kept.all() else old[kept]
        table = table.drop(columns=[name for name in drop if name in old.columns])
        for name, values in arrays.items():
            if name in old.columns or name not in self._level_names:
                table[name] = values
        for number, dtype in enumerate(table.dtypes):
            if hides_levels and _has_levels(dtype):
                table.isetitem(number, _without_unused_levels(table.iloc[:, number].array))
        table.index = self._index(table.index, arrays, hidden, hides_levels)
        table.attrs = {}
        return table
