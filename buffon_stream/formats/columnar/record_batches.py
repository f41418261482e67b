"""Blocks of rows as record batches, which hold nothing of what was replaced or left out."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from buffon_stream.blocks.rows import Changed
from buffon_stream.field_paths import FieldPath, is_inside, steps_of
from buffon_stream.formats.batches import ArrowBatch, JsonBatch, TextBatch
from buffon_stream.formats.cell_text import (
    json_cells,
    kept_rows,
    only_kept,
    refuse_new_keys,
    strings,
)
from buffon_stream.formats.columnar.arrow_geometry import geoparquet_metadata
from buffon_stream.formats.columnar.arrow_layouts import (
    array_of,
    array_of_results,
    has_dictionary,
    row_bytes,
    shares_values,
    taken,
    taken_from_chunks,
    without_unused_levels,
    without_view,
)
from buffon_stream.formats.nested.arrow_fields import with_field, without_empty_structs
from buffon_stream.formats.nested.flat_blocks import flattened, pruned
from buffon_stream.formats.nested.json_fields import OpenedRecords
from buffon_stream.formats.nested.struct_columns import struct_of_objects
from buffon_stream.formats.table_shapes import TableShape

_MOST_CELLS = 1 << 20  # in one record batch. A short line of JSON may stand for thousands of nulls


def _text_of(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        value = int(value)  # as it would be had its block held only integers
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return text.encode(errors="backslashreplace").decode()


def as_texts(values: list[Any]) -> Any:
    return pa.array(map(_text_of, values), pa.string())


def _integer_or_digits(digits: str) -> int | str:
    """Read an integer, or leave it as text if it has more digits than Python reads."""
    try:
        return int(digits)
    except ValueError:
        return digits


def _of_json(cells: list[bytes]) -> Any:
    """Make an array of JSON values. It is of text if they are nested or of mixed kinds."""
    array = b"[" + b",".join(cells) + b"]"
    try:
        values = json.loads(array)
    except ValueError:
        values = json.loads(array, parse_int=_integer_or_digits)
    kinds = set(map(type, values)) - {type(None)}
    if bool in kinds and kinds & {int, float} and kinds <= {bool, int, float}:
        values = [int(value) if isinstance(value, bool) else value for value in values]
    if kinds <= {bool, int, float} or kinds == {str}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return as_texts(values)


def _of_text(batch: TextBatch, column: int) -> Any:
    # The cells and the gaps between them are an array as they lie in the file.
    edges = np.column_stack(batch.spans(column)).ravel()
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(batch.data)]
    spans = pa.Array.from_buffers(pa.large_string(), len(edges) - 1, buffers)
    is_empty = batch.starts[:, column] == batch.ends[:, column]
    cells = spans.take(array_of(np.arange(0, len(edges), 2), is_empty)).cast(pa.string())
    if b'"' in batch.data and pc.any(pc.match_substring(cells, '"')).as_py():
        return pa.array(strings(batch, column), pa.string())
    return cells


def rows_at(batches: list[Any], rows: Sequence[int]) -> Any:
    """Make one record batch of these rows of them all, in this order."""
    table = pa.Table.from_batches(batches)
    ascending, order = np.unique(np.array(rows, np.int64), return_inverse=True)
    chosen = (taken_from_chunks(column, ascending, None) for column in table.columns)
    columns = [taken(pa.concat_arrays(column.chunks), order) for column in chosen]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)


def _writable(kind: Any) -> Any:
    """Replace a dictionary's views, as Polars makes them, which pyarrow cannot join or write."""
    if not has_dictionary(kind):
        return kind
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, without_view(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_writable(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(*_writable(kind.field(0).type), keys_sorted=kind.keys_sorted)
    if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return kind
    item = kind.value_field.with_type(_writable(kind.value_type))
    if pa.types.is_large_list(kind):
        return pa.large_list(item)
    return pa.list_(item, kind.list_size) if pa.types.is_fixed_size_list(kind) else pa.list_(item)


class ArrowRows:
    """Turns the blocks of one output into record batches.

    The schema's own metadata is left behind: pandas keeps ranges and attributes there.
    """

    def __init__(self, shape: TableShape) -> None:
        self._shape, self._columns = shape, shape.columns
        self._fields: dict[str, Any] = {}  # of the columns that pass through from Arrow or Parquet
        self._metadata = None
        self._hides_levels = False
        roots = {path.steps[0] for path in shape.set_fields}
        listed = [path for path in shape.listed_fields if path.steps[0] in roots]
        self._nested: dict[str, FieldPath] = {path: path for path in (*listed, *shape.set_fields)}
        if (known := shape.layout.schema) is not None:
            hidden = {*shape.set_names, *shape.dropped}
            for name, field in zip(shape.names, known, strict=True):
                if name in shape.changed_parents:
                    self._hides_levels |= has_dictionary(field.type)
                    field = field.with_type(pruned(pa.nulls(0, field.type), name, shape, True).type)
                if name not in hidden:
                    self._fields[name] = field.with_name(name).with_type(_writable(field.type))
                elif has_dictionary(field.type):  # a column that passes may share its levels
                    self._hides_levels = True
            self._metadata = geoparquet_metadata(known, self._fields)

    def _field_of_no_rows(self, name: str) -> Any:
        if name in self._fields:
            return self._fields[name]
        if name in self._shape.timestamp_names:
            return pa.field(name, pa.timestamp("us", "UTC"))
        is_number = name in self._shape.set_names and name not in self._shape.text_names
        return pa.field(name, pa.float64() if is_number else pa.string())

    def schema_of_no_rows(self) -> Any:
        """Give the schema of an output that ended before any row could show its types."""
        fields = list(map(self._field_of_no_rows, self._columns))
        if not self._nested and not self._shape.changed_parents:
            return pa.schema(fields, self._metadata)
        return self._batch([(field, pa.nulls(0, field.type)) for field in fields]).schema

    def _batch(self, pairs: list[tuple[Any, Any]]) -> Any:
        """Make a record batch of fields and their columns, with the nested ones in structs."""
        outer: dict[str, tuple[Any, Any]] = {}
        for field, column in pairs:
            if path := self._nested.get(field.name):
                outer.setdefault(path.steps[0], (pa.field(path.steps[0], pa.null()), None))
            else:
                outer[field.name] = field, column
        for field, column in pairs:
            if path := self._nested.get(field.name):
                root, parent = outer[path.steps[0]]
                parent = with_field(parent, path.steps[1:], column, root.nullable)
                outer[root.name] = root.with_type(parent.type), parent
        for name in self._shape.changed_parents if self._shape.format == "parquet" else ():
            column = without_empty_structs(outer[name][1])
            if column.type != outer[name][0].type:
                outer[name] = pa.field(name, column.type), column
        schema = pa.schema([field for field, _ in outer.values()], self._metadata)
        return pa.RecordBatch.from_arrays([column for _, column in outer.values()], schema=schema)

    def passed(self, block: Changed, name: str, rows: Any) -> Any:
        """Give the kept rows of an Arrow column, and none of the values that others share."""
        assert isinstance(block.batch, ArrowBatch)
        column, kind = block.batch.table.column(self._shape.places[name]), self._fields[name].type
        if block.kept is not None:
            column = taken(column, rows)
        elif shares_values(kind):
            recode = without_unused_levels if self._hides_levels else None
            column = taken(column, np.arange(len(column)), recode)
        return column if column.type == kind else column.cast(kind)

    def _column(self, block: Changed, name: str, rows: Any) -> tuple[Any, Any]:
        batch = block.batch
        if name in self._shape.set_names:
            column = array_of_results(block.columns[name].at(rows))
        elif isinstance(batch, ArrowBatch):
            return self._fields[name], self.passed(block, name, rows)
        elif not len(batch) and not isinstance(batch, JsonBatch):
            field = self._field_of_no_rows(name)
            return field, pa.nulls(0, field.type)
        elif isinstance(batch, TextBatch):
            column = _of_text(batch, self._shape.places[name])
            column = column if block.kept is None else taken(column, rows)
        elif isinstance(batch, JsonBatch) and (opens := self._objects_to_open(name)):
            opened = OpenedRecords(only_kept(batch.records, block))
            column = struct_of_objects(opened, (name,), opens, _of_json)
        else:
            column = _of_json(json_cells(block, name, self._shape.places[name]))
        return pa.field(name, column.type), column

    def _objects_to_open(self, name: str) -> set[tuple[str, ...]]:
        """Give the keys of each object in a column that is to hold a nested field."""
        parent = self._nested.get(name, name)
        start = len(steps_of(parent))
        inner = [path.steps[start:] for path in self._nested.values() if is_inside(path, parent)]
        return {(name, *steps[:depth]) for steps in inner for depth in range(len(steps))}

    def _absent_keys(self, block: Changed) -> set[str]:
        """Find the columns that no JSON record of a block has. Looking up each cell is slow."""
        if not isinstance(block.batch, JsonBatch):
            return set()
        return set(self._columns).difference(self._shape.set_names, *block.batch.records)

    def batches(self, block: Changed) -> Iterator[Any]:
        """Yield a block's kept rows as record batches. Even with no rows there is one."""
        block = flattened(block, self._shape, keeps_places=True)
        refuse_new_keys(block, self._shape)
        self._shape.refuse_late_values(block)
        step = _MOST_CELLS // max(len(self._columns), 1) + 1
        for start in range(0, max(len(block), 1), step):
            piece = block if len(block) <= step else block[start : start + step]
            rows = kept_rows(piece)
            absent = self._absent_keys(piece)
            nulls = pa.nulls(len(np.arange(len(piece))[rows]))
            pairs = [
                (pa.field(name, nulls.type), nulls)
                if name in absent
                else self._column(piece, name, rows)
                for name in self._columns
            ]
            yield self._batch(pairs)


def decoded_bytes(block: Changed, shape: TableShape) -> int:
    """Estimate the bytes of a block's kept rows in Arrow, with no value shared."""
    return sum(int(row_bytes(batch).sum()) for batch in ArrowRows(shape).batches(block))
