"""Reading, setting and removing fields inside Arrow's structs. Other fields keep their types."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import pyarrow as pa

from buffon_stream.field_paths import FieldPath

Steps = tuple[str, ...]


def misfit_in(schema: Any, path: FieldPath) -> str | None:
    """Say what is wrong, if a schema has something other than one struct for a field's parent."""
    fields = list(schema)
    for depth, step in enumerate(path.steps, 1):
        name, found = ".".join(path.steps[:depth]), [f for f in fields if f.name == step]
        if found[1:]:
            return f"{len(found)} fields are named {name!r}"
        if not found or depth == len(path.steps) or pa.types.is_null(kind := found[0].type):
            break
        if not pa.types.is_struct(kind):
            return f"{name!r} is of the type {kind}, not a struct, so it has no field {path!r}"
        fields = list(kind)
    return None


def field_of(array: Any, steps: Steps) -> Any:
    """Give a field of a struct array. It is null where a parent is."""
    for step in steps:
        if not pa.types.is_struct(array.type) or (at := array.type.get_field_index(step)) < 0:
            return pa.nulls(len(array))
        array = array.flatten()[at]
    return array


def struct_of(fields: Sequence[Any], arrays: Sequence[Any], count: int, like: Any = None) -> Any:
    """Make a struct array whose fields take the types of the arrays. It is null where `like` is."""
    kind = pa.struct([f.with_type(array.type) for f, array in zip(fields, arrays, strict=True)])
    validity = like.is_valid().buffers()[1] if like is not None and like.null_count else None
    if validity is not None and like.offset:  # the bitmap must start at the first row
        validity = pa.concat_arrays([like.is_valid()]).buffers()[1]
    return pa.Array.from_buffers(kind, count, [validity], children=list(arrays))


def without_fields(array: Any, removed: Collection[Steps], blanked: Collection[Steps] = ()) -> Any:
    """Give a struct array without some fields. The `blanked` keep their places, but no values."""
    if not (removed or blanked) or not pa.types.is_struct(array.type):
        return array
    fields, arrays = [], []
    for at, field in enumerate(array.type):
        inner = [[s[1:] for s in group if s[0] == field.name] for group in (removed, blanked)]
        if () in inner[0]:
            continue
        if () in inner[1]:
            fields.append(pa.field(field.name, pa.null()))
            arrays.append(pa.nulls(len(array)))
        else:
            fields.append(field)
            arrays.append(without_fields(array.field(at), *inner))
    return struct_of(fields, arrays, len(array), array)


def with_field(parent: Any, steps: Steps, values: Any, may_be_null: bool = True) -> Any:
    """Set a field in a struct array, which may be None. A parent that is null or absent is made."""
    if not steps:
        return values
    fields, arrays = [], []
    if parent is not None and pa.types.is_struct(parent.type):
        fields, arrays = list(parent.type), parent.flatten()
    if may_be_null:  # its other fields are then null in the rows in which it is made
        fields = [field.with_nullable(True) for field in fields]
    names = [field.name for field in fields]
    if steps[0] not in names:
        fields, arrays = [*fields, pa.field(steps[0], pa.null())], [*arrays, None]
    at = [*names, steps[0]].index(steps[0])
    arrays[at] = with_field(arrays[at], steps[1:], values, fields[at].nullable)
    if not steps[1:]:
        fields[at] = pa.field(steps[0], values.type)
    return struct_of(fields, arrays, len(values))


def without_empty_structs(array: Any) -> Any:
    """Put nulls for each struct that has no fields left, which Parquet cannot hold."""
    if not pa.types.is_struct(array.type):
        return array
    if not array.type.num_fields:
        return pa.nulls(len(array))
    arrays = [without_empty_structs(array.field(n)) for n in range(array.type.num_fields)]
    pairs = zip(array.type, arrays, strict=True)
    fields = [f.with_nullable(True) if pa.types.is_null(a.type) else f for f, a in pairs]
    return struct_of(fields, arrays, len(array), array)
