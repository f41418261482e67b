"""Checking one TOML table against its type, key by key, so that each bad key gets its own error."""

from __future__ import annotations

import re
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as types

from buffon_stream.errors import UsageError, near_miss
from buffon_stream.pipeline.config.documents import Document
from buffon_stream.pipeline.config.schema import Section

T = TypeVar("T", bound=Section)
WHOLE_NUMBER = r"[-+]?[0-9]{1,18}"
TRUTHS = {"true": True, "false": False}


def _kinds(given: types.Type) -> set[type[types.Type]]:
    """Give the kinds of value that a type allows."""
    if isinstance(given, types.Metadata):
        return _kinds(given.type)
    if isinstance(given, types.UnionType):
        return {kind for member in given.types for kind in _kinds(member)}
    return {type(given)}


@cache
def _keys_of(section: type[Section]) -> dict[str, tuple[msgspec.structs.FieldInfo, set[Any]]]:
    fields = msgspec.structs.fields(section)
    return {field.encode_name: (field, _kinds(types.type_info(field.type))) for field in fields}


def _from_text(text: str, kinds: set[Any], came_from_outside: bool) -> Any:
    """Read text as the number or the truth that its key takes. Other text stays as it is.

    Where a key also takes text, as `column` does, quotes in the file say that text is meant. A
    variable or a flag has no quotes, so there the plain digits of an integer are that integer.
    """
    if types.IntType in kinds and re.fullmatch(WHOLE_NUMBER, text.strip()):
        is_plain = came_from_outside and str(int(text)) == text
        return int(text) if is_plain or types.StrType not in kinds else text
    return TRUTHS.get(text.strip(), text) if types.BoolType in kinds else text


def _check_type(value: Any, annotation: Any, kinds: set[Any]) -> None:
    is_nested = isinstance(value, dict) and kinds & {types.DictType, types.StructType}
    if is_nested or types.FloatType in kinds:  # whoever reads these checks them
        return
    try:
        msgspec.convert(float(value) if isinstance(value, Decimal) else value, annotation)
    except msgspec.ValidationError as error:
        problem = str(error).partition(" - at `$")[0]
        raise UsageError(problem.replace(" | null", "").replace("`object`", "a table")) from None


def read_section(document: Document, section: type[T], table: Any, *keys: str) -> T | None:
    """Give the TOML table at these keys as its type, with the tables inside it still unread.

    A bad key is noted in the document and left out. Give None if the rest makes no such section.
    """
    if not isinstance(table, dict):
        document.note(keys, f"this must be a table, such as [{'.'.join(keys)}]")
        return None
    known, good = _keys_of(section), {}
    for key, value in table.items():
        if key not in known:
            hint = near_miss(key, known) or f" The keys here are {', '.join(known)}."
            document.note((*keys, key), f"unknown key {key!r}.{hint}")
            continue
        field, kinds = known[key]
        if isinstance(value, dict) or document.is_sound(*keys, key):
            came_from_outside = document.came_from_outside(*keys, key)
            if isinstance(value, str) and (came_from_outside or document.version > 1):
                value = _from_text(value, kinds, came_from_outside)
            with document.noting(*keys, key):
                _check_type(value, field.type, kinds)
                good[field.name] = value
    for key, (field, _) in known.items():
        if field.required and field.name not in good:
            if document.is_sound(*keys):
                document.note(keys, f"it needs the key `{key}`")
            return None
    return section(**good)
