"""A list to draw from: a file's entries, held in memory, and its digest."""

from __future__ import annotations

import bisect
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from buffon_stream.api.lists.list_reading import read_list
from buffon_stream.blocks.rows import Changed
from buffon_stream.formats.batches import (
    ArrowBatch,
    FileBatch,
    JsonBatch,
    TextBatch,
    count_lines,
)
from buffon_stream.formats.cell_text import copied, json_cells
from buffon_stream.formats.columnar.arrow_cells import plain_array
from buffon_stream.sources.tables.table_reader import TableSpec

_ARROW_TEXT_TYPES = ("string", "large_string", "string_view")
_LONGEST_LABEL = 200  # bytes


def _bare(cells: Iterable[bytes]) -> list[bytes]:
    """Return the cells without quotes or outer blanks, which depend on how a list was saved."""
    return [cell.replace(b'"', b"").strip(b" \t\x1a") for cell in cells]


def _cells(batch: FileBatch, name: str, place: int) -> list[bytes]:
    """Return one column of a batch as bare text, whatever its type."""
    block = Changed(batch, None, {})
    if isinstance(batch, TextBatch):
        return _bare(copied(block, place, place))
    return _bare(json_cells(block, name, place))


def _json_texts(batch: JsonBatch) -> Iterator[list[bytes]]:
    """Yield the first string of every record, then the second, and so on."""
    rows = [
        [
            json.loads(text).encode(errors="surrogatepass")
            for text in map(bytes, record.values())
            if text.startswith(b'"')
        ]
        for record in batch.records
    ]
    return map(_bare, itertools.zip_longest(*rows, fillvalue=b""))


def _arrow_texts(batch: ArrowBatch) -> Iterator[list[bytes]]:
    """Yield each column of text."""
    for column in batch.table.columns:
        is_dictionary = str(column.type).startswith("dictionary")
        if str(column.type.value_type if is_dictionary else column.type) in _ARROW_TEXT_TYPES:
            cells = plain_array(column).cast("large_binary").to_pylist()
            yield _bare(cell or b"" for cell in cells)


class EntryList:
    """A list's entries. `spec` holds the options as the user gave them."""

    def __init__(self, spec: TableSpec, weight: str | None) -> None:
        self.label = "standard input" if spec.path == "-" else str(spec.path)
        reading, self.digest = read_list(spec, weight, self.label)
        self.spec, self.weight = spec, reading.weight
        self.names, self.layout, self._batches = reading.names, reading.layout, reading.batches
        self._places = {name: place for place, name in enumerate(self.names)}
        self._starts = [0, *itertools.accumulate(map(len, self._batches))]

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def has_header_row(self) -> bool:
        """Whether the header is a row like the others, as in delimited text or a sheet."""
        layout = self.layout
        return layout.has_header and (layout.is_delimited or layout.sheet is not None)

    @property
    def first_line(self) -> int | None:
        """The line of text, or the row of a sheet, on which the first entry starts."""
        batch = self._batches[0] if self._batches else None
        if isinstance(batch, TextBatch):
            return batch.line + count_lines(batch.data, batch.starts[0, 0])
        return batch.lines[0] if isinstance(batch, JsonBatch) else None

    def cells(self, name: str, count: int | None = None) -> list[bytes]:
        """Return a column's cells as bare text: all of them, or the first `count`.

        They serve to find labels and numbers, so a long one is cut short rather than held twice.
        """
        place = self._places[name]
        cells: list[bytes] = []
        for batch in self._batches:
            if count is not None and len(cells) >= count:
                break
            part = batch if count is None else batch[: count - len(cells)]
            cells += [cell[:_LONGEST_LABEL] for cell in _cells(part, name, place)]
        return cells

    def first_rows(self, count: int) -> list[tuple[str, ...]]:
        """Return the cells of the first entries, as bare text."""
        columns = [
            [cell.decode(errors="ignore") for cell in self.cells(name, count)]
            for name in self.names
        ]
        return list(zip(*columns, strict=True))

    def text_columns(self) -> Iterator[tuple[slice, Iterable[list[bytes]]]]:
        """Yield runs of entries, each with the columns that the record's digest covers."""
        for start, batch in zip(self._starts, self._batches, strict=False):
            span = slice(start, start + len(batch))
            if isinstance(batch, JsonBatch):
                yield span, _json_texts(batch)
            elif isinstance(batch, ArrowBatch):
                yield span, _arrow_texts(batch)
            else:
                yield span, [_cells(batch, name, place) for name, place in self._places.items()]

    def place(self, entry: int) -> str:
        """Say where an entry stands in the file, for a message."""
        number = bisect.bisect_right(self._starts, entry) - 1
        return self._batches[number].place(entry - self._starts[number])

    def weights(self) -> list[float]:
        """Return each entry's weight, with NaN for a missing one."""
        assert self.weight
        weights: list[float] = []
        for values, missing, _ in (batch.numbers(self.weight) for batch in self._batches):
            weights += np.where(False if missing is None else missing, np.nan, values).tolist()
        return weights

    def _identities(self, batch: FileBatch) -> list[bytes]:
        """Return what tells each entry apart: its bare cells, other than the weight."""
        names = [name for name in self.names if name != self.weight] or self.names
        columns = [_cells(batch, name, self._places[name]) for name in names]
        return list(map(b"\0".join, zip(*columns, strict=True)))

    def repeats(self) -> list[tuple[int, int]]:
        """List each entry that is like an earlier one, paired with the first of those."""
        firsts: dict[bytes, int] = {}
        identities = enumerate(itertools.chain.from_iterable(map(self._identities, self._batches)))
        return [(n, first) for n, key in identities if (first := firsts.setdefault(key, n)) != n]

    def at(self, entries: Sequence[int]) -> FileBatch:
        """Return a batch of these entries, in this order. There must be at least one."""
        batches: list[Any] = self._batches
        if isinstance(first := self._batches[0], ArrowBatch):
            from buffon_stream.formats.columnar.record_batches import rows_at

            return ArrowBatch(rows_at([batch.table for batch in batches], entries), self.label)
        if isinstance(first, JsonBatch):
            records = [record for batch in batches for record in batch.records]
            lines = [line for batch in batches for line in batch.lines]
            return replace(
                first,
                records=[records[n] for n in entries],
                lines=[lines[n] for n in entries],
                wanted={},
            )
        last = len(self.names) - 1
        rows = [row for batch in batches for row in copied(Changed(batch, None, {}), 0, last)]
        # With one byte after each cell, as in a file, their lengths say where they are.
        lengths = np.concatenate([batch.ends - batch.starts for batch in batches])[list(entries)]
        ends = np.cumsum(lengths + 1).reshape(lengths.shape) - 1
        data = b"\n".join([rows[n] for n in entries]) + b"\n"
        return replace(first, data=data, starts=ends - lengths, ends=ends, wanted={})
