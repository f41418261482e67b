"""Arrow and Parquet files and Arrow streams as tables, and the tosses in one of their columns."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import InputFormatError, import_extra, log
from buffon_stream.field_paths import FieldPath
from buffon_stream.file_access.feeds import Feed, while_unwritten
from buffon_stream.formats.batches import ArrowBatch, Layout, unique_names
from buffon_stream.formats.columnar.arrow_cells import arrow_detail, plain_array
from buffon_stream.formats.columnar.pandas_indexes import NamedRange, named_range
from buffon_stream.formats.nested.known_fields import KnownFields, outline_of_structs
from buffon_stream.formats.table_input import OpenedTable, TableInput
from buffon_stream.formats.text.column_choice import chosen_column, columns_named
from buffon_stream.formats.text.delimited import SAMPLE
from buffon_stream.formats.text.toss_spellings import Tosses

_BATCH_ROWS = 1 << 16


def _parts_of(feed: Feed, format: str, is_table: bool) -> Any:
    import_extra("pyarrow", "arrow")
    import_extra("pyarrow.parquet", "arrow")
    from buffon_stream.formats.columnar.columnar_parts import ColumnarParts

    return ColumnarParts(feed, format, is_table)


class ColumnarFile:
    """An Arrow or Parquet file, or an Arrow stream, read as a table."""

    def __init__(self, feed: Feed, format: str) -> None:
        self._arrow = import_extra("pyarrow", "arrow")
        self._feed, self._parts = feed, _parts_of(feed, format, is_table=True)
        self.is_stream: bool = self._parts.is_stream
        self.schema = self._parts.schema
        with self._parts.reading():
            self._index = self._range_index()
        if self._index:
            self.schema = self.schema.append(self._arrow.field(self._index.name, "int64"))
        self.names: list[str] = self.schema.names

    def _range_index(self) -> NamedRange | None:
        """Find a named RangeIndex of pandas. As in pandas, one of another length is stale."""
        index = named_range(self.schema)
        if index and not self.is_stream and len(index.values) != sum(self._parts.lengths()):
            return None
        return index

    def _skip_parts(self, rows: int) -> int:
        """Move past the parts that lie within the first `rows` rows, and count their rows."""
        skipped = 0
        if rows and not self.is_stream:
            for length in self._parts.lengths():
                if skipped + length > rows:
                    break
                skipped += length
                self._feed.offset += 1
        return skipped

    def _completed(self, batch: Any, first_row: int) -> Any:
        """Give a batch the table's own types, and the column of its RangeIndex."""
        from buffon_stream.formats.columnar.arrow_layouts import array_of

        columns = []
        for column, field in zip(batch.columns, self.schema, strict=False):
            try:
                columns.append(column if column.type == field.type else column.cast(field.type))
            except self._arrow.ArrowInvalid as error:
                problem = f"the column {field.name!r} is not {field.type}{arrow_detail(error)}"
                raise InputFormatError(f"{self._feed.label}: {problem}") from None
        if self._index:
            values, rows = self._index.values, first_row + np.arange(len(batch))
            columns.append(array_of(values.start + values.step * rows, rows >= len(values)))
        if not columns:  # such a batch still has a length
            return batch
        return batch.from_arrays(columns, schema=self.schema)

    def all_batches(self, first_row: int = 0) -> Iterator[Any]:
        """Yield checked record batches of every column, to an end that the writer meant.

        They start at `first_row`, counted from 0. A file's earlier row groups or record batches
        are not decoded, but a stream has no index and must be read from its start.
        """
        feed = self._feed
        with self._parts.reading():
            count = self._skip_parts(first_row)
            for batch in itertools.chain.from_iterable(self._parts.parts(None)):
                start = max(count, first_row)
                if start < count + len(batch):
                    yield self._completed(batch.slice(start - count), start)
                count += len(batch)
        if self.is_stream and feed.is_ended and not feed.failure:
            raise InputFormatError(f"{feed.label} is cut short: its Arrow stream has no end")
        if self.is_stream and any(piece.strip(b"\0") for piece in feed.pieces()):
            raise InputFormatError(f"{feed.label} goes on after the end of its Arrow stream")
        if feed.failure:
            raise feed.failure
        if self._index and len(self._index.values) != count:
            log.warning(
                "%s has %s rows, but its pandas index %r was saved for %s, so that column may be "
                "wrong. To leave it out, drop it",
                feed.label,
                f"{count:,}",
                self._index.name,
                f"{len(self._index.values):,}",
            )


def open_parquet(source: TableInput) -> OpenedTable:
    return open_columnar(source.feed, "parquet")


def open_arrow(source: TableInput) -> OpenedTable:
    return open_columnar(source.feed, "arrow")


def open_columnar(feed: Feed, format: str) -> OpenedTable:
    """Open a Parquet file, or an Arrow file or stream, with a name of its own for each column."""
    file = ColumnarFile(feed, format)
    if feed.failure:
        raise feed.failure
    names, schema = unique_names(file.names), file.schema
    for place, name in enumerate(names):
        if name != file.names[place]:
            schema = schema.set(place, schema.field(place).with_name(name))

    def batches_from(row: int) -> Iterator[ArrowBatch]:
        found = file.all_batches(row)
        for batch in found if file.is_stream else while_unwritten(feed, found):
            if names != file.names:
                batch = batch.from_arrays(batch.columns, schema=schema)
            for start in range(0, len(batch), _BATCH_ROWS):
                yield ArrowBatch(batch.slice(start, _BATCH_ROWS), feed.label, row + start)
            row += len(batch)

    layout = Layout(format, tuple(file.names), is_stream=file.is_stream, schema=schema)
    return OpenedTable(layout, batches_from(0), batches_from=batches_from)


def tosses_in_array(array: Any, tosses: Tosses, label: str, before: int) -> Bits:
    """Give the tosses in an array, which comes after `before` rows of its column."""
    if array.type == "bool" and not array.null_count and len(array):
        return Bits.from_bytes(array.buffers()[1].to_pybytes())[array.offset :][: len(array)]
    array = plain_array(array)
    coded = array.dictionary_encode(null_encoding="encode")
    values, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    meanings = [tosses[value] for value in values]
    if None in meanings:
        code = meanings.index(None)
        row = before + int(np.argmax(codes == code)) + 1
        raise InputFormatError(f"{label}, row {row}: {tosses.problem(values[code])}")
    return Bits.from_bools(np.array(meanings, np.bool_)[codes])


def _field(column: Any, path: FieldPath) -> Any:
    from buffon_stream.formats.nested.arrow_fields import field_of  # needs pyarrow

    return field_of(column, path.steps[1:])


def columnar_reader(
    feed: Feed, format: str, column: str | int | None
) -> Callable[[], Iterator[Bits]]:
    """Choose a file's column of tosses. The result reads them on from wherever the feed is."""
    table, tosses = _parts_of(feed, format, is_table=False), Tosses(column is not None)
    start, seen, columns = feed.offset, [], []
    if column is None and len(table.names) > 1:
        with table.reading():
            for part in table.parts(None):
                if batch := next(part, None):
                    seen, columns = [batch], [c[:SAMPLE].to_pylist() for c in batch.columns]
                    break
    path = None
    if isinstance(column, str) and not columns_named(column, table.names):
        path = KnownFields(table.names, lambda: [outline_of_structs(table.schema)]).seen.get(column)
    if path:
        name = path.steps[0]
    else:
        name = table.names[chosen_column(feed.label, table.names, columns, column)]
    if table.names.count(name) > 1:
        raise InputFormatError(f"{feed.label}: several columns are named {name!r}")
    if not table.is_stream:
        feed.offset, seen = start, []

    def read() -> Iterator[Bits]:
        with table.reading():
            for part in itertools.chain([] if feed.count else [seen], table.parts(name)):
                blocks: list[Bits] = []
                for batch in part:
                    before = feed.count + sum(map(len, blocks))
                    array = _field(batch.column(name), path) if path else batch.column(name)
                    blocks.append(tosses_in_array(array, tosses, feed.label, before))
                yield Bits.join(blocks)

    return read
