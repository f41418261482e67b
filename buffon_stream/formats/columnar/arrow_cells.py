"""An Arrow column as the cells that formulas read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells
from buffon_stream.errors import InputFormatError, import_extra, may_show_raw_values
from buffon_stream.formats.batches import Offsets
from buffon_stream.formats.text.cell_numbers import BadCells, NumberColumn
from buffon_stream.formats.text.toss_spellings import shown_cell

_FLOATS = "halffloat", "float", "double"


def bits_of(array: Any, buffer: int) -> NDArray[np.bool_]:
    """Unpack one of an array's bitmaps. Buffer 0 says which values are present."""
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[first:]
    bits = np.unpackbits(packed, count=skipped + len(array), bitorder="little")
    return bits[skipped:].view(np.bool_)


def items_of(array: Any, kind: str, count: int, buffer: int = 1) -> NDArray[Any]:
    """View a buffer's items directly, since `to_numpy` may import pandas, which is slow."""
    size = np.dtype(kind).itemsize
    return np.frombuffer(array.buffers()[buffer], kind, count, array.offset * size)


def plain_array(array: Any) -> Any:
    """Give an array in one chunk, and with a dictionary's values in place of its indices."""
    arrow = import_extra("pyarrow", "arrow")
    if isinstance(array, arrow.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if arrow.types.is_dictionary(array.type):
        values = array.dictionary
        values = values.cast("large_string") if values.type == "string_view" else values
        return values.take(array.indices)
    return array


def is_text(array: Any) -> bool:
    """Say whether an array's numbers are read from their digits, as those of text are."""
    return str(array.type).startswith(("string", "large_string", "decimal"))


def text_spans(array: Any) -> tuple[bytes, Offsets, Offsets]:
    """Give text or decimals as one text, with where each starts and ends. A null is empty."""
    array = array.cast("large_string")
    offsets = items_of(array, "i8", len(array) + 1)
    data = bytes(memoryview(array.buffers()[2] or b"")[offsets[0] : offsets[-1]])
    starts, ends = offsets[:-1] - offsets[0], offsets[1:] - offsets[0]
    ends = np.where(bits_of(array, 0), ends, starts) if array.null_count else ends
    return data, starts, ends


def type_problem(array: Any) -> str | None:
    """Say what is wrong with an array whose type can hold no numbers."""
    kind = str(array.type)
    if is_text(array) or kind.rstrip("0123456789") in ("null", "bool", "int", "uint", *_FLOATS):
        return None
    return f"its type, {kind}, is not a number"


def typed_cells(array: Any, chosen: NDArray[np.bool_] | None, bad: BadCells) -> Cells:
    """Give the chosen numbers of an array, and note the bad ones. Other rows are missing."""
    kind, count = str(array.type), len(array)
    if kind == "null" or not count:
        return Cells(np.zeros(count, np.bool_), np.ones(count, np.bool_))
    letter = "f" if kind in _FLOATS else kind[0]
    missing = ~bits_of(array, 0) if array.null_count else None
    if kind == "bool":
        values = bits_of(array, 1)
    else:
        values = items_of(array, f"{letter}{array.type.bit_width // 8}", count)
    if letter == "f" and (is_nan := np.isnan(values)).any():
        missing = is_nan if missing is None else missing | is_nan
    if chosen is not None:
        missing = ~chosen if missing is None else missing | ~chosen
    if missing is not None:
        values = np.where(missing, values.dtype.type(0), values)
    if letter == "f" or kind == "uint64":
        rows = np.flatnonzero(np.isinf(values) if letter == "f" else values >= 2**63)
        fault = "is not a finite number" if letter == "f" else "is too large for a 64-bit integer"
        bad.problems.update((row, (values[row], fault)) for row in rows.tolist())
    wide = {"f": np.float64, "b": np.bool_}.get(letter, np.int64)
    return Cells(values.astype(wide, copy=False), missing)


def arrow_detail(error: BaseException) -> str:
    """Give pyarrow's own words in brackets, where that is safe: they may quote a row's value."""
    if may_show_raw_values():
        return f" ({str(error).strip()})"
    return ""


def bad_cell(place: str, name: str, problem: str) -> InputFormatError:
    return InputFormatError(f"{place}, column {name!r}: {problem}")


def cells_of_arrow(array: Any, name: str, place: Callable[[int], str]) -> Cells:
    """Give all the numbers in an Array or ChunkedArray. `place` words a row's place for errors."""
    array = plain_array(array)
    if len(array) and (problem := type_problem(array)):
        raise bad_cell(place(0), name, problem)
    if len(array) and is_text(array):
        column = NumberColumn(is_plain=True)
        if (parsed := column.parse(*text_spans(array))).problem:
            raise bad_cell(place(len(parsed.kinds)), name, parsed.problem)
        return column.cells(parsed, len(parsed.kinds))
    cells = typed_cells(array, None, bad := BadCells())
    for row, (cell, problem) in bad.problems.items():
        raise bad_cell(place(row), name, f"{shown_cell(cell)} {problem}")
    return cells
