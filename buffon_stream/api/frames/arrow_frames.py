"""pyarrow's tables and record batches, and the metadata that pandas leaves in them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from buffon_stream.api.frames.frame_protocol import Mask, NarwhalsFrame
from buffon_stream.blocks.rows import Cells
from buffon_stream.formats.columnar.arrow_geometry import geoparquet_metadata
from buffon_stream.formats.columnar.arrow_layouts import (
    array_of,
    array_of_results,
    has_dictionary,
    shares_values,
    taken_from_chunks,
    without_unused_levels,
)
from buffon_stream.formats.columnar.pandas_indexes import (
    indexes_left_behind,
    json_metadata,
    named_range,
)
from buffon_stream.sources.tables.hidden_copies import HiddenCopies

_OF_ROWS = b"pandas", b"PANDAS_ATTRS", b"geo"  # keys of metadata that are known to tell of rows
_NULLABLE = {"bool": "boolean", "int64": "Int64", "float64": "Float64"}


def _described(name: str, cells: Cells, old: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a result to pandas, so that it gets the dtype that `apply` gives in a frame."""
    entry = {"name": old.get("name", name), "field_name": name, "metadata": None}
    if cells.words:
        return entry | {"pandas_type": "unicode", "numpy_type": "object"}
    kind = cells.values.dtype.name
    if not cells.holds_numbers:
        zone = {"timezone": "UTC"}
        return entry | {"pandas_type": "datetimetz", "numpy_type": kind, "metadata": zone}
    was_nullable = str(old.get("numpy_type")).startswith(("Int", "UInt", "Float", "boolean"))
    is_nullable = was_nullable or (cells.missing is not None and kind != "float64")
    return entry | {"pandas_type": kind, "numpy_type": _NULLABLE[kind] if is_nullable else kind}


def without_pandas_dtype(table: Any, name: str) -> Any:
    """Have pandas work out a column's dtype anew, since its Arrow type has changed."""
    described = json_metadata(table.schema, b"pandas")
    if "columns" not in described:
        return table
    described["columns"] = [c for c in described["columns"] if c.get("field_name") != name]
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})


class ArrowFrame(NarwhalsFrame):
    """A Table or RecordBatch of pyarrow.

    As in a file, a named RangeIndex of pandas is a column, and an unnamed index is left out.
    """

    def __init__(self, table: Any) -> None:
        self._is_batch = isinstance(table, pa.RecordBatch)
        table = pa.Table.from_batches([table]) if self._is_batch else table
        index, self._range_name = named_range(table.schema), None
        if index and len(index.values) == len(table):
            values = index.values.start + index.values.step * np.arange(len(table))
            table, self._range_name = table.append_column(index.name, array_of(values)), index.name
        super().__init__(table, table.column_names, len(table))

    def refuse_nested(self, hidden_copies: HiddenCopies) -> None:
        hidden_copies.refuse_in_schema("the table", self._table.schema)

    def _pandas_metadata(self, columns: Mapping[str, Any], results: Mapping[str, Cells]) -> bytes:
        """Describe the new table's dtypes and index, without the attributes of the old one."""
        old = json_metadata(self._table.schema, b"pandas")
        entries = {entry.get("field_name", entry["name"]): entry for entry in old["columns"]}
        indexes = [name for name in old["index_columns"] if isinstance(name, str)]
        if self._range_name:
            indexes = [self._range_name]
            entries[self._range_name] = _described(self._range_name, Cells(np.zeros(0, int)), {})
        for name, cells in results.items():
            entries[name] = _described(name, cells, entries.get(name, {}))
        for name, column in columns.items():
            if pa.types.is_dictionary(column.type) and name in entries:
                count = max((len(chunk.dictionary) for chunk in column.chunks), default=0)
                entries[name]["metadata"] = {
                    "num_categories": count,
                    "ordered": column.type.ordered,
                }
        new: dict[str, Any] = {
            key: old[key] for key in ("column_indexes", "creator", "pandas_version") if key in old
        }
        if not results.keys() <= set(self.names):  # pandas may not read a new name as an integer
            new["column_indexes"] = []
        new["columns"] = [entries[name] for name in columns if name in entries]
        new["index_columns"] = [name for name in indexes if name in columns]
        return json.dumps(new).encode()

    def _metadata(
        self, columns: Mapping[str, Any], results: Mapping[str, Cells], drop: list[str]
    ) -> dict[bytes, bytes] | None:
        """Make the schema's metadata. The user's own may describe a column that is now hidden."""
        schema, metadata = self._table.schema, {}
        if not drop and results.keys().isdisjoint(self.names):
            metadata = {k: v for k, v in (schema.metadata or {}).items() if k not in _OF_ROWS}
        metadata |= geoparquet_metadata(schema, columns.keys() - results.keys()) or {}
        if {"columns", "index_columns"} <= json_metadata(schema, b"pandas").keys():
            metadata[b"pandas"] = self._pandas_metadata(columns, results)
        return metadata or None

    def _rebuilt(self, kept: Mask | None, results: Mapping[str, Cells], drop: list[str]) -> Any:
        old = self._table
        hidden = {*results, *drop}
        left_out = {*drop, *indexes_left_behind(self.names, hidden)}
        rows = np.arange(len(old)) if kept is None else np.flatnonzero(kept)
        # A column that passes may share its levels with one that is set or dropped.
        hides_levels = any(
            field.name in hidden and has_dictionary(field.type) for field in old.schema
        )
        recode = without_unused_levels if kept is not None or hides_levels else None
        fields, columns = {}, {}
        for field, column in zip(old.schema, old.columns, strict=True):
            if field.name not in left_out:
                if field.name not in results and (kept is not None or shares_values(field.type)):
                    column = taken_from_chunks(column, rows, recode)
                fields[field.name], columns[field.name] = field, column
        for name, cells in results.items():
            columns[name] = pa.chunked_array([array_of_results(cells)])
            fields[name] = pa.field(name, columns[name].type)
        schema = pa.schema(fields.values(), self._metadata(columns, results, drop))
        if self._is_batch:
            arrays = [column.combine_chunks() for column in columns.values()]
            return pa.RecordBatch.from_arrays(arrays, schema=schema)
        return pa.Table.from_arrays(list(columns.values()), schema=schema)
