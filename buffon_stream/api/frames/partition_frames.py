"""The pandas frames that a Dask frame is made of, whose results must all have the same dtypes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffon_stream.api.frames.frame_protocol import Mask
from buffon_stream.api.frames.pandas_frames import PandasFrame
from buffon_stream.blocks.rows import Cells
from buffon_stream.errors import RunError, UsageError

_TEXT = "string"  # as in Dask. Left to itself, pandas gives objects where a partition has no text


class ResultType(NamedTuple):
    """The type that a column which is set has in every partition."""

    dtype: np.dtype[Any]
    is_nullable: bool

    def imposed_on(self, cells: Cells) -> Cells | None:
        """Give the cells in this type, or None if that would change one."""
        values, missing = cells.values, cells.missing
        if values.dtype != self.dtype:
            with np.errstate(invalid="ignore"):
                converted = values.astype(self.dtype)
                is_same = converted.astype(values.dtype) == values
            if not (is_same if missing is None else is_same | missing).all():
                return None
            values = converted
            if missing is not None and values.dtype.kind == "f":
                values[missing] = np.nan
        if missing is None and self.is_nullable:
            missing = np.zeros(len(values), bool)
        return cells._replace(values=values, missing=missing)


class MetaFrame(PandasFrame):
    """The empty frame that describes a Dask frame. Rebuilding it settles the results' types."""

    _text_dtype = _TEXT

    def __init__(self, table: Any) -> None:
        super().__init__(table)
        self.nullable: Collection[str] = ()
        self.types: dict[str, ResultType] = {}

    def _column(self, name: str) -> tuple[Any, Mask | None]:
        values, missing = super()._column(name)
        # Text and objects may turn out to be any numbers, so they count as the widest.
        return np.zeros(0) if isinstance(values, list) else values, missing

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        typed = {}
        for name, cells in results.items():
            self.types[name] = ResultType(cells.values.dtype, name in self.nullable)
            typed[name] = cells._replace(
                missing=np.zeros(0, bool) if name in self.nullable else None
            )
        return super()._rebuilt(kept, typed, drop)


class PartitionFrame(PandasFrame):
    """One partition. Formulas meet its rows in the given order, and results go back in its own."""

    _text_dtype = _TEXT

    def __init__(
        self, table: Any, number: int, order: NDArray[np.intp], types: Mapping[str, ResultType]
    ) -> None:
        super().__init__(table)
        self._number, self._order, self._types = number, order, types

    def _series(self, name: str) -> Any:
        return super()._series(name).take(self._order)

    def _place(self, row: int) -> str:
        return f"partition {self._number}, {super()._place(self._order[row])}"

    def _is_raw_copy(self, number: int, hidden: Collection[str]) -> bool:
        """Refuse an index that pandas' rule would leave behind, as `meta` and divisions have it."""
        own, index = PandasFrame(self._table), self._table.index
        if self._number and self._length and index.dtype.kind == "i" and not index.hasnans:
            own._first_row = int(index[0])  # a count of the rows may go on from the last partition
        if (name := own.repeated_column(number, hidden)) is not None:
            raise UsageError(
                f"in partition {self._number}, the unnamed index repeats the column {name!r}, "
                "whose raw values would go out in it. Call reset_index(drop=True) first"
            )
        return False

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        back = np.empty_like(self._order)  # where each of the partition's rows was drawn
        back[self._order] = np.arange(self._length)
        if kept is not None:
            places, kept = np.cumsum(kept) - 1, kept[back]
            back = places[back][kept]
        typed = {}
        for name, cells in results.items():
            if (imposed := self._types[name].imposed_on(cells.at(back))) is None:
                raise RunError(
                    f"in partition {self._number}, the results for {name!r} do not fit "
                    f"{self._types[name].dtype}, which follows from the Dask frame's dtypes. "
                    "Give the columns that it reads their true types first, with astype"
                )
            typed[name] = imposed
        return super()._rebuilt(kept, typed, drop)
