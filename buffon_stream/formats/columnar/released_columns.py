"""The kept rows of the Arrow columns that pass through, as `released_rows.py` stores them.

A dictionary has just the levels that an Arrow output of the same rows has.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Changed
from buffon_stream.formats.batches import ArrowBatch
from buffon_stream.formats.cell_text import kept_rows
from buffon_stream.formats.columnar.arrow_layouts import shares_values, taken
from buffon_stream.formats.columnar.record_batches import ArrowRows
from buffon_stream.formats.nested.flat_blocks import flattened
from buffon_stream.formats.table_shapes import TableShape


def packed_columns(block: Changed, shape: TableShape, places: list[int]) -> bytes:
    """Write the kept rows of the columns at these places as an Arrow stream."""
    block = flattened(block, shape, keeps_places=True)
    assert isinstance(block.batch, ArrowBatch)
    arrow_rows, rows, columns, fields = ArrowRows(shape), kept_rows(block), [], []
    for place in places:
        column = arrow_rows.passed(block, shape.names[place], rows)
        if block.kept is None and not shares_values(column.type):
            column = taken(column, np.arange(len(column)))  # or its neighbours would pad a slice
        columns.append(column)
        fields.append(block.batch.table.schema.field(place).with_type(column.type))
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, schema := pa.schema(fields)) as writer:
        writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))
    return bytes(stream.getvalue())


def _spread(column: Any, kept: NDArray[np.bool_]) -> Any:
    """Put the kept rows back in their places. Each of the others repeats a neighbour."""
    if len(column):
        return taken(column, np.maximum(np.cumsum(kept) - 1, 0), None)
    try:  # this keeps the levels of an ordered dictionary
        return column.take(pa.nulls(len(kept), pa.int64()))
    except pa.ArrowNotImplementedError:
        return pa.nulls(len(kept), column.type)


def unpacked_columns(
    data: bytes, places: list[int], width: int, count: int, kept: NDArray[np.bool_] | None
) -> Any:
    """Make a record batch of the input's size from such a stream. Other columns are null."""
    stored = pa.ipc.open_stream(data).read_next_batch()
    columns, fields = [pa.nulls(count)] * width, [pa.field("", pa.null())] * width
    for place, field, column in zip(places, stored.schema, stored.columns, strict=True):
        columns[place], fields[place] = column if kept is None else _spread(column, kept), field
    return pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields))
