"""Tosses in JSON, where each line or each item of an array is a toss or an object with one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import InputFormatError, near_miss
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.json_lines import JsonText
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.formats.text.column_choice import chosen_column, columns_named
from buffon_stream.formats.text.lines import Lines
from buffon_stream.formats.text.toss_spellings import Tosses


def chosen_key(label: str, values: list[Any], column: str | int | None) -> str | None:
    """Give the key to read, to judge by the first values, or None if they are not objects."""
    records = [value for value in values if isinstance(value, dict)]
    if not records:
        return None if column is None else str(column)
    is_single = column is None and len(records[0]) == 1
    keys = (name for record in records[: 1 if is_single else None] for name in record)
    names: list[str] = list(dict.fromkeys(keys))
    is_plain = not isinstance(column, str) or columns_named(column, names)
    if not is_plain and (path := KnownFields(names, lambda: records).find(str(column))):
        return path
    columns = [[record.get(name) for record in records] for name in names[:1000]]
    return names[chosen_column(label, names, columns, column)]


def with_key(record: dict[str, Any], key: str | None) -> dict[str, Any]:
    """Give a record in which a nested key, if it leads to a value, is a key like any other."""
    if not isinstance(key, FieldPath) or key in record:
        return record
    value: Any = record
    for step in key.steps:
        if not isinstance(value, dict) or step not in value:
            return record
        value = value[step]
    return {key: value}


def json_reader(lines: Lines, column: str | int | None) -> Callable[[], Iterator[Bits]]:
    """Choose the key, and give a function that reads tosses from wherever the lines then stand."""
    text, tosses = JsonText(lines), Tosses(column is not None)
    key = chosen_key(lines.label, text.first_values(), column)
    is_nested = isinstance(key, FieldPath)

    def toss_or_problem(value: Any) -> int | str:
        if isinstance(value, dict):
            value = with_key(value, key) if is_nested else value
            if (name := next(iter(value)) if key is None and len(value) == 1 else key) not in value:
                return f"there is no key {name!r}.{near_miss(str(name), value)}"
            value = value[name]
        toss = None if isinstance(value, dict | list) else tosses[value]
        return tosses.problem(value) if toss is None else toss

    def read() -> Iterator[Bits]:
        for piece in text.pieces():
            found: list[Any] = list(map(toss_or_problem, piece.values))
            try:
                bits = Bits.from_bools(np.frombuffer(bytes(found), np.uint8))
            except TypeError:
                at = next(n for n, toss in enumerate(found) if isinstance(toss, str))
                raise InputFormatError(f"{text.place(piece, at)}: {found[at]}") from None
            yield bits

    return read
