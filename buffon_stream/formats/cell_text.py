"""The cells of a column as text. JSON is the form in which they pass between formats."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from buffon_stream.blocks.rows import Cells, Changed
from buffon_stream.errors import InputFormatError, import_extra
from buffon_stream.formats.batches import ArrowBatch, JsonBatch, TextBatch
from buffon_stream.formats.byte_spans import Spans
from buffon_stream.formats.columnar.arrow_cells import arrow_detail
from buffon_stream.formats.table_shapes import TableShape

NULL = b"null"
_TIME_WIDTH = len("2026-01-01T00:00:00.000000")
_JSON = msgspec.json.Encoder(enc_hook=str)


def kept_rows(block: Changed) -> Any:
    """Give the index, for NumPy, of the rows that a block keeps."""
    return slice(None) if block.kept is None else np.flatnonzero(block.kept)


def only_kept(items: list[Any], block: Changed) -> list[Any]:
    return items if block.kept is None else list(itertools.compress(items, block.kept.tolist()))


def _number_lines(cells: Cells, decimal: bytes) -> bytes:
    """Write a number a line, with the fewest digits that read back the same. 3.0 becomes 3."""
    values = cells.values.astype(np.uint8) if cells.values.dtype == bool else cells.values
    numbers = values.tolist()
    if values.dtype.kind == "f":
        whole = np.flatnonzero((values == np.floor(values)) & (np.abs(values) <= 2.0**63))
        for row in whole.tolist():
            numbers[row] = int(numbers[row])
    joined = _JSON.encode_lines(numbers)
    return joined if decimal == b"." else joined.replace(b".", decimal)


def _timestamp_texts(cells: Cells, quote: bytes) -> list[bytes]:
    """Write each time as 2026-01-01T00:00:00.000000Z does, between two of these quotes."""
    template = np.frombuffer(quote + bytes(_TIME_WIDTH) + b"Z" + quote, np.uint8)
    rows = np.tile(template, (len(cells.values), 1))
    digits = cells.values.astype(f"S{_TIME_WIDTH}").view(np.uint8).reshape(-1, _TIME_WIDTH)
    rows[:, len(quote) : len(quote) + _TIME_WIDTH] = digits
    texts: list[bytes] = rows.view(f"S{len(template)}").ravel().tolist()
    return texts


def _word_texts(cells: Cells, encode: Callable[[str], bytes]) -> list[bytes]:
    """Write a column of text, and encode each of its words only once."""
    values, _, words = cells.without_unused_words()
    assert words
    texts: list[bytes] = np.array(list(map(encode, words.texts)), object)[values].tolist()
    return texts


def _with_gaps(texts: list[bytes], cells: Cells, missing: bytes) -> list[bytes]:
    for row in () if cells.missing is None else np.flatnonzero(cells.missing).tolist():
        texts[row] = missing
    return texts


def delimited_results(cells: Cells, encode: Callable[[str], bytes]) -> list[bytes]:
    """Write results that are text or timestamps as cells of CSV. `encode` quotes one word."""
    texts = _word_texts(cells, encode) if cells.words else _timestamp_texts(cells, b"")
    return _with_gaps(texts, cells, b"")


def number_spans(cells: Cells, decimal: bytes) -> Spans:
    """Write numbers as spans of one text. A missing one is empty."""
    lines = _number_lines(cells, decimal)
    ends = np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n"))
    lengths = np.diff(ends, prepend=-1) - 1
    if cells.missing is not None:
        lengths[cells.missing] = 0
    return Spans(lines, ends - lengths, lengths)


def number_texts(cells: Cells, missing: bytes, decimal: bytes = b".") -> list[bytes]:
    """Write each number as a text of its own."""
    return _with_gaps(_number_lines(cells, decimal).splitlines(), cells, missing)


def json_results(cells: Cells) -> list[bytes]:
    """Write a formula's results as JSON values."""
    if not cells.holds_numbers:
        texts = _word_texts(cells, _JSON.encode) if cells.words else _timestamp_texts(cells, b'"')
        return _with_gaps(texts, cells, NULL)
    texts = number_texts(cells, NULL)
    if cells.values.dtype == bool:
        return list(map({b"0": b"false", b"1": b"true", NULL: NULL}.__getitem__, texts))
    return texts


def copied_spans(block: Changed, first: int, last: int) -> Spans:
    """Find a run of columns in each kept row of delimited text."""
    batch, rows = block.batch, kept_rows(block)
    assert isinstance(batch, TextBatch)
    starts = np.ascontiguousarray(batch.starts[rows, first])
    return Spans(batch.data, starts, batch.ends[rows, last] - starts)


def copied(block: Changed, first: int, last: int) -> list[bytes]:
    """Give a run of columns from each kept row of delimited text, as it stands in the file."""
    data, starts, lengths = copied_spans(block, first, last)
    spans = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
    return [data[start:end] for start, end in spans]


def strings(batch: TextBatch, column: int) -> list[str | None]:
    """Give a column of delimited text as strings. An empty cell is None, unless it is quoted."""
    is_filled = (batch.ends[:, column] > batch.starts[:, column]).tolist()
    pairs = zip(batch.texts(column), is_filled, strict=True)
    return [text if filled else None for text, filled in pairs]


def _arrow_values(batch: ArrowBatch, column: int) -> list[Any]:
    arrow = import_extra("pyarrow", "arrow")
    from buffon_stream.formats.columnar.arrow_text import json_values

    field = batch.table.schema.field(column)
    try:
        return json_values(batch.table.column(column), field)
    except (arrow.ArrowException, ValueError, OverflowError, KeyError, TypeError) as error:
        raise InputFormatError(
            f"{batch.label}: the column {field.name!r}, of the type {field.type}, cannot be "
            f"written as text{arrow_detail(error)}. Drop it, or write parquet or arrow"
        ) from None


def json_cells(block: Changed, name: str, column: int) -> list[bytes]:
    """Give the kept cells of a column that passes through, each as a JSON value."""
    batch = block.batch
    if isinstance(batch, JsonBatch):
        return [bytes(record.get(name, NULL)) for record in only_kept(batch.records, block)]
    if isinstance(batch, ArrowBatch):
        values = _arrow_values(batch, column)
    else:
        assert isinstance(batch, TextBatch)
        values = strings(batch, column)
    return _JSON.encode_lines(only_kept(values, block)).splitlines()


def refuse_new_keys(block: Changed, shape: TableShape) -> None:
    """Refuse a kept record with a key that the first rows lack.

    A format with a header has no place for it, and its value must not vanish in silence.
    """
    if isinstance(batch := block.batch, JsonBatch):
        known = {*shape.names, *shape.set_names, *shape.dropped}
        if not known.issuperset(itertools.chain.from_iterable(only_kept(batch.records, block))):
            rows = only_kept(list(enumerate(batch.records)), block)
            row, key = next((row, key) for row, keys in rows for key in keys if key not in known)
            raise InputFormatError(
                f"{batch.place(row)}: the key {key!r} is not in the first rows, or not in the "
                f"table's listed columns, so the {shape.format} output has no column for it. Write "
                "jsonl, or give the first row that key. If a pipeline lists the columns, add it "
                "there"
            )
