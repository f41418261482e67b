"""Packing what a block of rows releases, so that it can be sent again after a crash.

A packed block is one MessagePack array, with the fields of `_Block` in their order:

- the number of rows, kept or not;
- the masks `kept` and `given`, at eight rows a byte, or nil where all rows are in them;
- for each set column that is not dropped, its NumPy type and the kept rows' values and mask;
- nil, or the kept rows' cells in the columns that pass through, as `_Text`, `_Json` or `_Arrow`;
- only if some set columns hold text, the words that their kept rows have.

Nothing else is in it: no dropped column, no value that was replaced, and no row that was not kept.
Unpacking puts blanks in their places, which no writer looks at. The spool's file holds the version
of this layout, so a change here needs a new one there, unless it leaves as they were all the blocks
that an earlier release could pack.
"""

from __future__ import annotations

import itertools
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Batch, Blank, Cells, Changed, Words
from buffon_stream.formats.batches import ArrowBatch, JsonBatch, TextBatch
from buffon_stream.formats.byte_spans import joined_spans
from buffon_stream.formats.cell_text import copied_spans, kept_rows, only_kept
from buffon_stream.formats.json_lines import Record, lenient_record
from buffon_stream.formats.nested.json_fields import OpenedRecords
from buffon_stream.formats.table_shapes import TableShape


class _Numbers(msgspec.Struct, array_like=True):
    type: str  # as NumPy writes it, with its byte order
    data: bytes

    @classmethod
    def of(cls, values: NDArray[Any]) -> _Numbers:
        assert not values.dtype.hasobject
        return cls(values.dtype.str, values.tobytes())

    def array(self) -> NDArray[Any]:
        return np.frombuffer(self.data, self.type)


class _Text(msgspec.Struct, array_like=True, tag="text"):
    label: str
    line: int
    has_quoting: bool
    width: int  # the number of the input's columns
    places: list[int]  # of those that pass through
    data: bytes  # their cells, row after row, each with one byte after it
    lengths: _Numbers  # of those cells


class _Json(msgspec.Struct, array_like=True, tag="json"):
    label: str
    unit: str
    lines: list[int]
    data: bytes  # JSON Lines. A replaced value is null, so that its key keeps its place


class _Arrow(msgspec.Struct, array_like=True, tag="arrow"):
    label: str
    first_row: int
    width: int
    places: list[int]
    data: bytes  # an Arrow stream of one record batch


class _Block(msgspec.Struct, array_like=True, omit_defaults=True):
    count: int
    kept: bytes | None
    given: bytes | None
    results: dict[str, tuple[_Numbers, bytes | None]]
    cells: _Text | _Json | _Arrow | None
    words: dict[str, tuple[list[str], list[str]]] = {}  # all of them, and those that were typed


class _SavedText(TextBatch):
    """Delimited text without the rows that were left out, and so without its lines' numbers."""

    def place(self, row: int) -> str:
        return f"{self.label}, line {self.line} or later"


def _bits(mask: NDArray[np.bool_] | None) -> bytes | None:
    return None if mask is None else np.packbits(mask).tobytes()


def _mask(bits: bytes | None, count: int) -> NDArray[np.bool_] | None:
    if bits is None:
        return None
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(np.bool_)


def _spread(values: NDArray[Any], kept: NDArray[np.bool_] | None) -> NDArray[Any]:
    """Put the kept rows' values back in their places, with zeros between them."""
    if kept is None:
        return values
    spread = np.zeros((len(kept), *values.shape[1:]), values.dtype)
    spread[kept] = values
    return spread


def _label(batch: TextBatch | JsonBatch | ArrowBatch) -> str:
    return batch.label.encode(errors="backslashreplace").decode()  # a path need not be UTF-8


def _packed_text(block: Changed, batch: TextBatch, places: list[int]) -> _Text:
    neighbours = itertools.groupby(enumerate(places), lambda pair: pair[1] - pair[0])
    runs = [[place for _, place in run] for _, run in neighbours]
    spans = [copied_spans(block, run[0], run[-1]) for run in runs]
    data = joined_spans(spans, ord("\n"), b"\n") if spans else b""
    longest = sum(int(cells.lengths.max(initial=0)) for cells in spans)
    lengths = np.empty(batch.starts.shape, np.min_scalar_type(longest))
    np.subtract(batch.ends, batch.starts, out=lengths, casting="unsafe")
    passing = _Numbers.of(lengths.take(places, axis=1)[kept_rows(block)])
    width = batch.starts.shape[1]
    return _Text(_label(batch), batch.line, batch.has_quoting, width, places, data, passing)


def _unpacked_text(text: _Text, count: int, kept: NDArray[np.bool_] | None) -> TextBatch:
    rows = count if kept is None else int(kept.sum())
    lengths = text.lengths.array().reshape(rows, len(text.places)).astype(np.int64)
    steps = np.zeros((count, text.width), np.int64)
    steps[:, text.places] = _spread(lengths + 1, kept)
    # A cell that was left out is empty, and lies where the one before it ends.
    ends = np.cumsum(steps).reshape(steps.shape)
    starts = ends - np.maximum(steps - 1, 0)
    return _SavedText(b"\n" + text.data, starts, ends, text.label, text.line, text.has_quoting)


def _packed_json(block: Changed, batch: JsonBatch, shape: TableShape) -> _Json:
    records = [record.copy() for record in only_kept(batch.records, block)]
    opened = OpenedRecords(records)
    opened.remove(shape.dropped)
    for name in shape.set_names:
        if name not in shape.dropped:
            opened.blank(name)
    lines = list(map(int, only_kept(list(batch.lines), block)))
    return _Json(_label(batch), batch.unit, lines, msgspec.json.Encoder().encode_lines(records))


def _record(line: bytes) -> Record:
    try:
        return msgspec.json.decode(line, type=Record)
    except msgspec.DecodeError:  # such as for Python's NaN
        return lenient_record(line.decode())


def _unpacked_json(cells: _Json, kept: NDArray[np.bool_] | None) -> JsonBatch:
    records = list(map(_record, cells.data.split(b"\n")[:-1]))
    if kept is not None:
        remaining = iter(records)
        records = [next(remaining) if is_kept else {} for is_kept in kept.tolist()]
    lines = _spread(np.array(cells.lines, np.int64), kept).tolist()
    return JsonBatch(records, cells.label, lines, unit=cells.unit)


def _packed_cells(block: Changed, shape: TableShape) -> _Text | _Json | _Arrow | None:
    batch, hidden = block.batch, shape.dropped.union(shape.set_names)
    places = [place for place, name in enumerate(shape.names) if name not in hidden]
    if isinstance(batch, TextBatch):
        return _packed_text(block, batch, places)
    if isinstance(batch, JsonBatch):
        return _packed_json(block, batch, shape)
    if isinstance(batch, ArrowBatch):
        from buffon_stream.formats.columnar.released_columns import packed_columns

        data = packed_columns(block, shape, places)
        return _Arrow(_label(batch), batch.first_row, len(shape.names), places, data)
    assert not places
    return None


def _unpacked_cells(stored: _Block, kept: NDArray[np.bool_] | None) -> Batch:
    cells = stored.cells
    if isinstance(cells, _Text):
        return _unpacked_text(cells, stored.count, kept)
    if isinstance(cells, _Json):
        return _unpacked_json(cells, kept)
    if isinstance(cells, _Arrow):
        from buffon_stream.formats.columnar.released_columns import unpacked_columns

        table = unpacked_columns(cells.data, cells.places, cells.width, stored.count, kept)
        return ArrowBatch(table, cells.label, cells.first_row)
    return Blank(stored.count)


def packed(block: Changed, shape: TableShape, with_cells: bool) -> bytes:
    """Pack what a block releases. Leave the passing cells out if the table can be read again."""
    rows, results, words = kept_rows(block), {}, {}
    for name in shape.set_names:
        if name not in shape.dropped:
            column = block.columns[name].at(rows)
            values, missing, used = column.without_unused_words() if column.words else column
            if used:
                words[str(name)] = list(used.texts), sorted(used.typed)
            results[str(name)] = _Numbers.of(values), _bits(missing)
    cells = _packed_cells(block, shape) if with_cells else None
    stored = _Block(len(block), _bits(block.kept), _bits(block.given), results, cells, words)
    return msgspec.msgpack.encode(stored)


def unpacked(data: bytes, batch: Batch | None = None) -> Changed:
    """Make a block that every writer writes as it does the one that was packed.

    If that was packed without its cells, `batch` must hold the same rows again.
    """
    stored = msgspec.msgpack.decode(data, type=_Block)
    kept, columns = _mask(stored.kept, stored.count), {}
    for name, (numbers, bits) in stored.results.items():
        missing = _mask(bits, len(values := numbers.array()))
        texts, typed = stored.words.get(name, ([], []))
        columns[name] = Cells(
            _spread(values, kept),
            None if missing is None else _spread(missing, kept),
            Words(texts, frozenset(typed)) if texts else None,
        )
    if batch is None:
        batch = _unpacked_cells(stored, kept)
    if len(batch) != stored.count:
        raise ValueError(f"{stored.count} rows were packed, but {len(batch)} are given")
    return Changed(batch, kept, columns, given=_mask(stored.given, stored.count))
