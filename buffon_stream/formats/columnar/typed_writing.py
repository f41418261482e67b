"""Tables as Arrow or Parquet, in which a column has one type from its first row to its last."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from buffon_stream.errors import RunError, import_extra
from buffon_stream.formats.columnar.arrow_cells import arrow_detail
from buffon_stream.formats.columnar.arrow_geometry import with_parquet_geometry
from buffon_stream.formats.columnar.arrow_layouts import row_bytes
from buffon_stream.formats.columnar.arrow_levels import Levels
from buffon_stream.formats.columnar.record_batches import ArrowRows, as_texts
from buffon_stream.formats.nested.struct_columns import cast_struct, wider_struct
from buffon_stream.formats.sample_encoders import Encoder, Outbox
from buffon_stream.formats.table_shapes import TableShape

_GROUP_ROWS, _GROUP_BYTES = 1 << 18, 1 << 25  # of a row group or record batch, once decoded
_SAMPLE = 1 << 16  # rows
_MOST_PIECES, _MOST_ARRAYS = 1 << 8, 1 << 15  # held apart. A slow source may send a row at a time


class Widened(RunError):
    """A column needs a wider type, or more levels, than has been written."""


def _wider(first: Any, second: Any) -> Any:
    """Give a type that holds the values of both types. Text is the last resort."""
    if first == second or pa.types.is_null(second):
        return first
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (first, second)]
    try:
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except pa.ArrowException:
        if all(map(pa.types.is_struct, kinds)):
            return wider_struct(first, second, _wider)
        numbers = [kind for kind in kinds if kind in (pa.int64(), pa.float64())]
        return numbers[0] if numbers and pa.bool_() in kinds else pa.string()


def widest(first: Any, second: Any) -> Any:
    """Give the schema that holds the rows of both schemas. The first may be None."""
    if first is None or first == second:
        return first or second
    pairs = zip(first, second, strict=True)
    fields = [old.with_type(_wider(old.type, new.type)) for old, new in pairs]
    return pa.schema(fields, first.metadata)


def _repeats(column: Any) -> bool:
    """Say whether a column's values repeat often enough for a dictionary to pay."""
    try:
        return bool(2 * len(column.unique()) <= len(column))
    except pa.ArrowNotImplementedError:
        return False


class Typed(Encoder):
    """Writes Parquet or Arrow. Arrow has its file format in a file, and is a stream elsewhere."""

    def __init__(self, shape: TableShape, is_file: bool, is_live: bool = False) -> None:
        self._shape, self._rows, self._is_file = shape, ArrowRows(shape), is_file
        self._is_prompt = is_live and shape.format == "arrow"  # Parquet is read from its end
        self._schema: Any = None
        self._outbox = Outbox()
        self._writer: Any = None
        self._waiting: list[Any] = []
        self._count = self._bytes = 0
        self._levels = Levels() if is_file and shape.format == "arrow" else None
        self._is_confirmed = False

    def encode(self, block: Any) -> bytes:
        return b"".join(map(self.put, self._rows.batches(block)))

    def expect(self, batch: Any) -> None:
        """Make room for a batch's types and levels, or raise Widened if it is too late for that."""
        schema = widest(self._schema, batch.schema)
        if self._writer and schema != self._schema:
            pairs = zip(self._schema, schema, strict=True)
            old, new = next((old, new) for old, new in pairs if old.type != new.type)
            raise Widened(
                f"the column {old.name!r} began as {old.type} and now needs {new.type}, but a "
                f"stream of {self._shape.format} cannot change its types. Write to a file, "
                "or as csv or jsonl"
            )
        self._schema = schema
        if self._levels is not None:
            levels = self._levels.copy()
            levels.add(batch)
            if self._writer and len(levels) > len(self._levels):
                raise Widened("an Arrow file cannot add to a dictionary that it has written")
            self._levels = levels

    def put(self, batch: Any) -> bytes:
        """Take a record batch, and give the bytes that are ready. Widened leaves it untaken."""
        self.expect(batch)
        sizes = row_bytes(batch)
        while len(batch):
            # A group ends with the row that fills it, so that its end does not depend on blocks.
            totals = self._bytes + np.cumsum(sizes[: _GROUP_ROWS - self._count])
            count = min(int(np.searchsorted(totals, _GROUP_BYTES)) + 1, len(totals))
            self._waiting.append(batch[:count])
            self._count, self._bytes = self._count + count, int(totals[count - 1])
            most_pieces = min(_MOST_PIECES, _MOST_ARRAYS // batch.num_columns + 1)
            if self._is_prompt or self._count == _GROUP_ROWS or self._bytes >= _GROUP_BYTES:
                self._flush()
            elif len(self._waiting) > most_pieces:
                self._waiting = self._joined().to_batches()
            batch, sizes = batch[count:], sizes[count:]
        return self._outbox.drain()

    def _cast(self, column: Any, field: Any, parent: str = "") -> Any:
        if column.type == field.type:
            return column
        name = parent + field.name
        is_struct = pa.types.is_struct(column.type) and pa.types.is_struct(field.type)
        if is_struct and self._shape.set_fields:
            return cast_struct(column, field.type, partial(self._cast, parent=f"{name}."))
        if field.type == pa.string():
            return as_texts(column.to_pylist())
        try:  # a result is rounded as its formula would have been, and nothing else is
            return column.cast(field.type, safe=name not in self._shape.set_names)
        except pa.ArrowException as error:
            raise RunError(
                f"no one type of {self._shape.format} holds the column {name!r}"
                f"{arrow_detail(error)}. Drop it, or write csv or jsonl"
            ) from None

    @contextmanager
    def _encoding(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            # That a type is not supported says nothing of the rows. Other complaints may.
            is_of_types = isinstance(error, pa.ArrowNotImplementedError)
            detail = f" ({error})" if is_of_types else arrow_detail(error)
            raise RunError(
                f"{self._shape.format} cannot hold this table{detail}. Write another format"
            ) from None

    def _conformed(self, batch: Any) -> Any:
        if batch.schema != self._schema:
            columns = [*map(self._cast, batch.columns, self._schema)]
            batch = pa.RecordBatch.from_arrays(columns, schema=self._schema)
        return batch if self._levels is None else self._levels.recoded(batch)

    def _joined(self) -> Any:
        """Take the waiting rows, as one table."""
        waiting, self._waiting = self._waiting, []
        with self._encoding():
            return pa.Table.from_batches(
                map(self._conformed, waiting), self._schema
            ).combine_chunks()

    def _open(self, first: Any) -> Any:
        if self._shape.format == "arrow":
            begin = pa.ipc.new_file if self._is_file else pa.ipc.new_stream
            return begin(self._outbox, first.schema)
        # Trying a dictionary on values that do not repeat would take half of all the time.
        repeating = [name for name in first.column_names if _repeats(first[name][:_SAMPLE])]
        parquet = import_extra("pyarrow.parquet", "arrow")
        return parquet.ParquetWriter(self._outbox, first.schema, use_dictionary=repeating)

    def _flush(self) -> None:
        table = self._joined()
        with self._encoding():
            if self._shape.format == "parquet":
                table = with_parquet_geometry(table)
            self._writer = self._writer or self._open(table)
            if len(table):
                self._writer.write_table(table)
        self._count = self._bytes = 0

    def confirm(self) -> None:
        self._is_confirmed = True

    def finish(self, is_whole: bool) -> bytes:
        if not self._is_confirmed:
            return b""
        self._schema = self._schema or self._rows.schema_of_no_rows()
        self._flush()
        self._writer.close()
        return self._outbox.drain()
