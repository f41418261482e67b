"""A table's column as text, for the formulas that compare it with text or choose it."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells, Words
from buffon_stream.formats.batches import Offsets
from buffon_stream.formats.text.cell_numbers import BadCells

_ABSENT = b"", b"null", b"NaN"


def _text_of_json(cell: bytes) -> str | None:
    """Give a string's text, and any other value as it is spelt."""
    if cell in _ABSENT:
        return None
    text: str = json.loads(cell) if cell.startswith(b'"') else cell.decode()
    return text.encode(errors="backslashreplace").decode()


def of_json(
    data: bytes, starts: Offsets, ends: Offsets, chosen: NDArray[np.bool_] | None, bad: BadCells
) -> Cells:
    """Read the chosen rows' JSON values, and note each object or array as a bad cell."""
    ends = ends if chosen is None else np.where(chosen, ends, starts)
    cells = [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    texts = {cell: _text_of_json(cell) for cell in dict.fromkeys(cells)}
    if nested := {cell for cell in texts if cell.startswith((b"{", b"["))}:
        for row, cell in enumerate(cells):
            if cell in nested:
                bad.problems[row] = cell.decode(), "is not text"
    return Cells.of_texts(list(map(texts.__getitem__, cells)))


def of_arrow(array: Any) -> Cells | None:
    """Read an array as Arrow spells its values, or give None if its type has no spelling."""
    import pyarrow as pa

    from buffon_stream.formats.columnar.arrow_layouts import integers_in, missing_in

    try:
        coded = array.cast(pa.large_string()).dictionary_encode()
    except pa.ArrowException:
        return None
    words = Words(coded.dictionary.to_pylist() or [""])
    missing = missing_in(coded.indices)
    return Cells(integers_in(coded.indices), missing if missing.any() else None, words)
