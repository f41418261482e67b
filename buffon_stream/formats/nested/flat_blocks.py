"""Taking the fields that are set or dropped out of their parents, before a block is written."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from buffon_stream.blocks.rows import Changed
from buffon_stream.field_paths import paths_among
from buffon_stream.formats.batches import ArrowBatch, JsonBatch
from buffon_stream.formats.nested.json_fields import flat_records
from buffon_stream.formats.table_shapes import TableShape


def steps_below(root: str, names: Collection[str]) -> list[tuple[str, ...]]:
    """Give the keys that lead from a column to each of the named fields in it."""
    return [path.steps[1:] for path in paths_among(names) if path.steps[0] == root]


def pruned(array: Any, root: str, shape: TableShape, keeps_places: bool) -> Any:
    """Give a struct column without the fields that are set or dropped, as `flattened` does."""
    from buffon_stream.formats.nested.arrow_fields import without_fields  # needs pyarrow

    removed, replaced = steps_below(root, shape.dropped), steps_below(root, shape.set_fields)
    if keeps_places:
        return without_fields(array, removed, replaced)
    return without_fields(array, removed + replaced)


def flattened(block: Changed, shape: TableShape, keeps_places: bool = False) -> Changed:
    """Give a block whose cells hold no raw value of a nested field that is set or dropped.

    With `keeps_places`, a field that is set stays in its parent as a null. A field that the
    table's `columns` list becomes a column.
    """
    batch, hidden = block.batch, [*shape.dropped, *shape.set_names]
    if not paths_among(hidden) and not shape.listed_fields:
        return block
    if isinstance(batch, JsonBatch):
        blanked = shape.set_fields if keeps_places else []
        removed = [name for name in hidden if name not in blanked]
        records = flat_records(batch.records, shape.names, removed, shape.listed_fields, blanked)
        return replace(block, batch=replace(batch, records=records))
    if not isinstance(batch, ArrowBatch):
        return block
    table = batch.table
    for root in shape.changed_parents:
        at = shape.places[root]
        column = pruned(table.column(at), root, shape, keeps_places)
        table = table.set_column(at, table.schema.field(at).with_type(column.type), column)
    return replace(block, batch=replace(batch, table=table))
