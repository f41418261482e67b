"""Writing tables as CSV, TSV and JSON Lines, in UTF-8. The bytes do not depend on the blocks."""

from __future__ import annotations

import codecs
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from buffon_stream.blocks.rows import Cells, Changed
from buffon_stream.field_paths import steps_of
from buffon_stream.formats.batches import JsonBatch, unquoted
from buffon_stream.formats.byte_spans import Spans, joined_spans
from buffon_stream.formats.cell_text import (
    NULL,
    copied,
    copied_spans,
    delimited_results,
    json_cells,
    json_results,
    kept_rows,
    number_spans,
    number_texts,
    only_kept,
    refuse_new_keys,
)
from buffon_stream.formats.nested.flat_blocks import flattened
from buffon_stream.formats.nested.json_fields import OpenedRecords
from buffon_stream.formats.sample_encoders import Encoder
from buffon_stream.formats.table_shapes import TableShape, late_values

_NUMBER = re.compile(rb"[-+]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eE][-+]?\d++)?")
_FORMULA = re.compile(rb"[ \n]*[-=+@\t\r]")
_WORDS = {NULL: b"", b"true": b"1", b"false": b"0"}
_WORDS_OF_A_SHEET = {NULL: b"", b"true": b"TRUE", b"false": b"FALSE"}  # as its user sees them
_MANY_ROWS = 256  # from here on, NumPy joins a block's cells sooner than Python does


def _joined_rows(
    columns: Sequence[list[bytes]], after: Sequence[bytes], start: bytes = b""
) -> bytes:
    """Join columns into rows. A row is `start`, and then each cell with what comes after it."""
    if not columns:
        return b""
    row = [start] if start else []
    first_cell = len(row)
    row += [piece for ending in after for piece in (b"", ending)]
    pieces = row * len(columns[0])
    for number, cells in enumerate(columns):
        pieces[first_cell + 2 * number :: len(row)] = cells
    return b"".join(pieces)


def _in_quotes(text: bytes) -> bytes:
    return b'"' + text.replace(b'"', b'""') + b'"'


def _guarded(text: bytes) -> bytes:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return b"'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


class Delimited(Encoder):
    """Writes CSV or TSV. Cells from text with the same separator are copied as they stood."""

    def __init__(self, shape: TableShape, is_file: bool = False, is_live: bool = False) -> None:
        layout = shape.layout
        self._shape, self._columns = shape, shape.columns
        self._is_from_text = layout.is_delimited
        self._has_same_separator = self._is_from_text and layout.separator == shape.separator
        self._is_same_format = self._has_same_separator or (
            layout.format == "csv" and shape.separator != "\t"
        )
        self._separator = shape.separator.encode()
        self._newline = b"\r\n" if self._is_from_text and layout.newline == "\r\n" else b"\n"
        self._decimal = layout.decimal.encode() if self._is_from_text else b"."
        self._words = _WORDS if layout.sheet is None else _WORDS_OF_A_SHEET
        self._needs_quotes = re.compile(rb'["\r\n]|' + re.escape(self._separator)).search
        self._adds_no_quotes = (
            self._has_same_separator and self._decimal != self._separator and len(self._columns) > 1
        )

    def _cell(self, text: bytes) -> bytes:
        return _in_quotes(text) if self._needs_quotes(text) else text

    def _text_cell(self, text: bytes) -> bytes:
        """Write a string, in quotes if it would pass for a number or for a missing value."""
        if not text.strip() or _NUMBER.fullmatch(text):
            return _in_quotes(text)
        return self._cell(_guarded(text))

    def _results(self, cells: Cells) -> list[bytes]:
        """Write a formula's results. Text from the table is guarded as if it passed through."""
        if cells.holds_numbers:
            texts = number_texts(cells, b"", self._decimal)
            return list(map(self._cell, texts)) if self._decimal == self._separator else texts

        def encode(word: str) -> bytes:
            text = word.encode()
            is_trusted = self._is_same_format or (cells.words and word in cells.words.typed)
            return (
                _in_quotes(text) if is_trusted and _FORMULA.match(text) else self._text_cell(text)
            )

        return delimited_results(cells, encode)

    def _from_json(self, cell: bytes) -> bytes:
        if not cell.startswith(b'"'):
            return self._words[cell] if cell in self._words else self._cell(cell)
        is_plain = b"\\" not in cell
        return self._text_cell(
            cell[1:-1] if is_plain else json.loads(cell).encode(errors="backslashreplace")
        )

    def _from_other_separator(self, cell: bytes) -> bytes:
        is_quoted = b'"' in cell and self._shape.layout.has_quoting
        text = unquoted(cell.decode()).encode() if is_quoted else cell
        safe = text if self._is_same_format else _guarded(text)
        return self._cell(safe) if text == cell else _in_quotes(safe)

    def _heading(self, name: str) -> bytes:
        layout, place = self._shape.layout, self._shape.places.get(name)
        is_passed_on, heading = False, name
        if self._is_from_text and place is not None:
            is_passed_on, heading = True, layout.headings[place]
            written = layout.header_cells[place] if layout.header_cells else heading
            text_of_cell = unquoted(written) if layout.has_quoting else written
            if self._has_same_separator and '"' in written and text_of_cell == written:
                return written.encode()  # its quotes are plain text, in the output as in the input
            heading = text_of_cell
        text = heading.encode(errors="backslashreplace")
        text = text if is_passed_on and self._is_same_format else _guarded(text)
        # Readers tell the separator from the header, so no other may stand bare in it.
        return _in_quotes(text) if re.search(rb"[,;\t]", text) else self._cell(text)

    def header(self, count: int | None) -> bytes:
        layout = self._shape.layout
        mark = codecs.BOM_UTF8 if self._is_from_text and layout.has_bom else b""
        if self._is_from_text and not layout.has_header:
            return mark
        return mark + self._rows([[self._heading(name)] for name in self._columns])

    def _rows(self, columns: list[list[bytes]]) -> bytes:
        if len(self._columns) == 1:  # readers skip a blank line
            columns = [[cell if cell.strip() else _in_quotes(cell) for cell in columns[0]]]
        return _joined_rows(columns, [self._separator] * (len(columns) - 1) + [self._newline])

    def _runs(self) -> Iterator[list[str]]:
        """Yield the names of the columns. Neighbours that pass through unchanged come together."""
        results, places = self._shape.set_names, self._shape.places

        def run_of(numbered: tuple[int, str]) -> int | str:
            number, name = numbered
            return (
                places[name] - number if self._has_same_separator and name not in results else name
            )

        for _, run in itertools.groupby(enumerate(self._columns), run_of):
            yield [name for _, name in run]

    def _spans(self, block: Changed) -> Iterator[Spans]:
        """Yield the cells of each run of columns, where none of them needs new quotes."""
        places = self._shape.places
        for names in self._runs():
            if names[0] in self._shape.set_names:
                yield number_spans(block.columns[names[0]].at(kept_rows(block)), self._decimal)
            else:
                yield copied_spans(block, places[names[0]], places[names[-1]])

    def _cells(self, block: Changed) -> Iterator[list[bytes]]:
        """Yield the cells of each run of columns."""
        results, places = self._shape.set_names, self._shape.places
        absent: set[str] = set()
        if isinstance(block.batch, JsonBatch):
            absent = places.keys() - itertools.chain.from_iterable(block.batch.records)

        for names in self._runs():
            if (name := names[0]) in results:
                yield self._results(block.columns[name].at(kept_rows(block)))
            elif self._is_from_text:
                cells = copied(block, places[name], places[names[-1]])
                yield (
                    cells
                    if self._has_same_separator
                    else list(map(self._from_other_separator, cells))
                )
            elif name in absent:
                yield only_kept([b""] * len(block), block)
            else:
                yield list(map(self._from_json, json_cells(block, name, places[name])))

    def encode(self, block: Any) -> bytes:
        if not len(block):
            return b""
        block = flattened(block, self._shape)
        refuse_new_keys(block, self._shape)
        are_numbers = all(cells.holds_numbers for cells in block.columns.values())
        if self._adds_no_quotes and are_numbers and len(block) >= _MANY_ROWS:
            return joined_spans(list(self._spans(block)), ord(self._separator), self._newline)
        return self._rows(list(self._cells(block)))


def _key(name: str) -> bytes:
    return json.dumps(name, ensure_ascii=False).encode(errors="backslashreplace") + b":"


def _frame(names: Sequence[str]) -> tuple[list[str], list[bytes]]:
    """Order names as nested objects hold them, and give the text before, between and after them."""
    tree: dict[str, Any] = {}
    for name in names:
        *above, key = steps_of(name)
        parent = tree
        for step in above:
            parent = parent.setdefault(step, {})
        parent[key] = name
    order, pieces = [], [b""]

    def write(members: dict[str, Any]) -> None:
        pieces[-1] += b"{"
        for number, (key, member) in enumerate(members.items()):
            pieces[-1] += b"," + _key(key) if number else _key(key)
            if isinstance(member, dict):
                write(member)
            else:
                order.append(member)
                pieces.append(b"")
        pieces[-1] += b"}"

    write(tree)
    pieces[-1] += b"\n"
    return order, pieces


class JsonLines(Encoder):
    """Writes each row as a JSON object on a line of its own."""

    def __init__(self, shape: TableShape, is_file: bool = False, is_live: bool = False) -> None:
        self._shape = shape
        self._results = [name for name in shape.set_names if name not in shape.dropped]
        # A field of a column that passes through is written as a part of that column.
        self._inner = [p for p in shape.set_fields if p.steps[0] in shape.changed_parents]
        nested: dict[str, str] = {path: path for path in shape.set_fields}
        outer = [nested.get(name, name) for name in shape.columns if name not in self._inner]
        self._columns, self._pieces = ([], []) if shape.layout.is_keyed else _frame(outer)

    def encode(self, block: Any) -> bytes:
        if not len(block):
            return b""
        rows = kept_rows(block)
        results = {name: json_results(block.columns[name].at(rows)) for name in self._results}
        if isinstance(block.batch, JsonBatch):
            return self._amended(only_kept(block.batch.records, block), results)
        block = flattened(block, self._shape, keeps_places=True)
        columns = [self._cells(block, name, results) for name in self._columns]
        first, *after = self._pieces
        if self._shape.blank_names:  # the row's last brace must come after such a key
            columns.append([b""] * len(columns[0]))
            after[-1:] = after[-1][:-2], b"}\n"
        for name in self._shape.blank_names:  # a later value in one gets a key in its own row
            if late := late_values(block, self._shape.places[name]):
                start = b"," + _key(name)
                for row, text in late.items():
                    columns[-1][row] += start + msgspec.json.encode(text)
        return _joined_rows(columns, after, first)

    def _cells(self, block: Changed, name: str, results: dict[str, list[bytes]]) -> list[bytes]:
        if name in results:
            return results[name]
        cells = json_cells(block, name, self._shape.places[name])
        if not (inner := [path for path in self._inner if path.steps[0] == name]):
            return cells
        opened = OpenedRecords([{name: msgspec.Raw(cell)} for cell in cells])
        for path in inner:
            opened.put(path, results[path])
        return msgspec.json.Encoder().encode_lines([r[name] for r in opened.records]).splitlines()

    def _amended(self, records: list[dict[str, Any]], results: dict[str, list[bytes]]) -> bytes:
        """Write records that came as JSON, each of which keeps its own keys, in their order."""
        records = [record.copy() for record in records]  # another output may share the batch
        opened = OpenedRecords(records)
        opened.remove(self._shape.dropped)
        for name, texts in results.items():
            opened.put(name, texts)
        return msgspec.json.Encoder().encode_lines(records)
