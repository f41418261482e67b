"""Structs made from JSON's objects, and struct arrays whose types have to widen."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import pyarrow as pa

from buffon_stream import limits
from buffon_stream.errors import InputFormatError
from buffon_stream.formats.nested.arrow_fields import struct_of
from buffon_stream.formats.nested.json_fields import NULL, OpenedRecords, Steps


def struct_of_objects(
    opened: OpenedRecords,
    steps: Steps,
    opens: Collection[Steps],
    of_json: Callable[[list[Any]], Any],
) -> Any:
    """Make a struct of the objects at some keys. Those that it `opens` below are structs too."""
    objects = [each or {} for each in opened.objects(steps)]
    keys = list(dict.fromkeys(key for each in objects for key in each))
    if len(keys) > limits.COLUMNS:
        raise InputFormatError(f"{'.'.join(steps)!r} has too many keys for a struct. Write jsonl")
    arrays = [
        struct_of_objects(opened, (*steps, key), opens, of_json)
        if (*steps, key) in opens
        else of_json([each.get(key, NULL) for each in objects])
        for key in keys
    ]
    return struct_of([pa.field(key, pa.null()) for key in keys], arrays, len(objects))


def wider_struct(first: Any, second: Any, wider: Callable[[Any, Any], Any]) -> Any:
    """Give the struct with the fields of both, each of a type that holds the values of both."""
    fields = {field.name: field for field in first}
    for field in second:
        old = fields.get(field.name, field)
        fields[field.name] = old.with_type(wider(old.type, field.type))
    return pa.struct(fields.values())


def cast_struct(array: Any, kind: Any, cast: Callable[[Any, Any], Any]) -> Any:
    """Cast each field of a struct array to its field in a wider type. One that it lacks is null."""
    places = (array.type.get_field_index(field.name) for field in kind)
    arrays = [
        pa.nulls(len(array), field.type) if at < 0 else cast(array.field(at), field)
        for at, field in zip(places, kind, strict=True)
    ]
    return struct_of(list(kind), arrays, len(array), array)
