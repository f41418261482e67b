"""Converting a column, given as an array or a list, to the cells that formulas read."""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.blocks.rows import Cells
from buffon_stream.errors import InputFormatError
from buffon_stream.formats.columnar.arrow_cells import bad_cell
from buffon_stream.formats.text.cell_numbers import NumberColumn
from buffon_stream.formats.text.toss_spellings import shown_cell

_WIDE = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}


def _text(value: Any) -> bytes:
    if isinstance(value, np.floating | Fraction):
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    return str(value).encode(errors="replace")


def _cells_of_objects(values: list[Any], missing: NDArray[np.bool_]) -> tuple[Cells, str | None]:
    """Read Python objects as a file's cells are read, and say why if one is no number.

    Each goes through its text, which loses nothing of a float.
    """
    texts = [b"" if gap else _text(value) for value, gap in zip(values, missing, strict=True)]
    bounds = np.cumsum([0, *map(len, texts)])
    column = NumberColumn(is_plain=True)
    parsed = column.parse(b"".join(texts), bounds[:-1], bounds[1:])
    cells = column.cells(parsed, len(parsed.kinds))
    if parsed.problem or cells.values.dtype.kind != "f":
        return cells, parsed.problem
    return _with_exact_numbers(cells, values), None


def _with_exact_numbers(cells: Cells, values: list[Any]) -> Cells:
    """Put back each number that its float only comes near, such as `Fraction(1, 3)`."""
    exact = cells.values.astype(object)
    rows = range(len(values)) if cells.missing is None else np.flatnonzero(~cells.missing)
    is_changed = False
    for row in rows:
        if isinstance(value := plain(values[row]), int | Fraction | Decimal | np.longdouble):
            number = Fraction(*value.as_integer_ratio())
            if number != exact[row]:
                exact[row], is_changed = number, True
    return Cells(exact, cells.missing) if is_changed else cells


def cells_of(
    values: Any, missing: NDArray[np.bool_] | None, name: str, place: Callable[[int], str]
) -> Cells:
    """Return a column's numbers. `place` names a row, for the error if one holds no number."""
    if isinstance(values, list) and {*map(type, values)} in ({bool}, {int}, {float}):
        array = np.array(values)  # integers past int64 may come out as floats
        values = array if array.dtype == type(values[0]) else values
    is_plain = not isinstance(values, list) and values.dtype != np.longdouble
    kind = values.dtype.kind if is_plain else "O"
    if kind not in "biufOUT" or getattr(values, "ndim", 1) != 1:
        held = f"a {values.ndim}-dimensional array of {values.dtype}"
        raise InputFormatError(f"the column {name!r} needs a number in each row, and is {held}")
    missing = np.zeros(len(values), np.bool_) if missing is None else missing
    if kind not in _WIDE:
        cells, problem = _cells_of_objects(list(values), missing)
        if problem:
            raise bad_cell(place(len(cells.values)), name, problem)
        return cells
    missing = missing | np.isnan(values) if kind == "f" else missing
    if missing.any():
        values = np.where(missing, values.dtype.type(0), values)
    wide = values.astype(_WIDE[kind])
    if kind in "fu" and (is_bad := np.isinf(wide) if kind == "f" else wide < 0).any():
        fault = "not a finite float64" if kind == "f" else "too large for a 64-bit integer"
        row = int(is_bad.argmax())
        raise bad_cell(place(row), name, f"{shown_cell(values[row].item())} is {fault}")
    return Cells(wide, missing if missing.any() else None)


def text_cells_of(
    values: Any, missing: NDArray[np.bool_] | None, name: str, place: Callable[[int], str]
) -> Cells:
    """Return a column as text. A value that is no string is taken as Python writes it."""
    texts = list(values) if isinstance(values, list) else values.tolist()
    for row in () if missing is None else np.flatnonzero(missing).tolist():
        texts[row] = None
    if not {str, type(None)}.issuperset(map(type, texts)):
        for row, value in enumerate(texts):
            if isinstance(value, dict | list | tuple | np.ndarray):
                raise bad_cell(place(row), name, f"a {type(value).__name__} is not text")
            if value is None or (isinstance(value, float) and math.isnan(value)):
                texts[row] = None
            else:
                is_bytes = isinstance(value, bytes)
                texts[row] = value.decode(errors="backslashreplace") if is_bytes else str(value)
    return Cells.of_texts(texts)
