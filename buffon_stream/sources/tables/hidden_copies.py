"""Refusing rows in which a column that is set or dropped would go out under another name.

A record of JSON may spell a key in its own way, and a nested value may hold what a name such as
`user/age` was meant for. Either would pass through raw, beside the result.
"""

from __future__ import annotations

import itertools
import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from buffon_stream.errors import InputFormatError
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.batches import JsonBatch
from buffon_stream.formats.nested.json_fields import OpenedRecords

_PATH_STEP = re.compile(r"""[^./\[\]'"]++""")
_ANY_KEYS = object()  # stands for an Arrow map, whose type does not list its keys


def bare_name(name: str) -> str:
    """Give a name without case, accents, spaces and the marks that stand in for spaces."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold()) or name


def _steps(name: object) -> list[str]:
    """Split a name such as user.age, user/age or users[0].age into the keys that it leads by."""
    return _PATH_STEP.findall(str(name).casefold())


def _holds(value: Any, path: list[str]) -> bool:
    """Say whether a nested value has anything at the end of a path. Any index fits any item."""
    waiting = [(value, path)]
    while waiting:
        value, path = waiting.pop()
        if not path or value is _ANY_KEYS:
            return True
        if isinstance(value, Mapping):
            for key, inner in value.items():
                if (steps := _steps(key)) and path[: len(steps)] == steps:
                    waiting.append((inner, path[len(steps) :]))
        elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            rest = path[1:] if path[0].isdigit() or path[0] == "*" else path
            waiting += [(item, rest) for item in value]
    return False


def _outline(kind: Any) -> Any:
    """Give a value with all the keys and lists of an Arrow type."""
    kind = getattr(kind, "storage_type", kind)
    if hasattr(kind, "key_type"):
        return _ANY_KEYS
    if hasattr(kind, "value_field"):
        return [_outline(kind.value_type)]
    fields = map(kind.field, range(kind.num_fields))
    return {field.name: _outline(field.type) for field in fields}


class HiddenCopies:
    """A search for raw copies of `changed`, the names of the columns that are set or dropped."""

    def __init__(self, changed: Collection[str]) -> None:
        self._changed = set(changed)
        flat = [name for name in changed if not isinstance(name, FieldPath)]
        self._by_bare_name = {bare_name(name): name for name in flat}
        self._paths = {name: steps for name in flat if len(steps := _steps(name)) > 1}

    def _paths_into(self, column: str) -> dict[str, list[str]]:
        """Give each changed name that leads into a column that passes through, with its path."""
        if not self._paths or column in self._changed or not (start := _steps(column)):
            return {}
        return {
            name: steps[len(start) :]
            for name, steps in self._paths.items()
            if len(steps) > len(start) and steps[: len(start)] == start
        }

    def may_be_in(self, column: str) -> bool:
        """Say whether a column's values need to be searched at all."""
        return bool(self._paths_into(column))

    def _nested_problem(self, column: str, values: Iterable[Any]) -> str | None:
        paths = self._paths_into(column)
        for value in values:
            for name, path in paths.items():
                if _holds(value, path):
                    return (
                        f"{name!r} is nested inside {column!r}, where it would go out unchanged. "
                        "Name a field by its keys with dots between them, and with no quotes or "
                        f"backticks around it, as in set.{column}.{'.'.join(path)}. If it is in "
                        f"a list or a map, drop {column!r}"
                    )
        return None

    def refuse_nested(self, label: str, column: str, values: Iterable[Any]) -> None:
        """Raise if one of a column's Python values holds what a changed name leads to."""
        if problem := self._nested_problem(column, values):
            raise InputFormatError(f"{label}: {problem}")

    def refuse_in_schema(self, label: str, schema: Any) -> None:
        """Raise if an Arrow schema has a nested field that a changed name leads to."""
        for field in schema:
            if self.may_be_in(field.name):
                self.refuse_nested(label, field.name, [_outline(field.type)])

    def in_records(self, batch: JsonBatch) -> Iterator[tuple[int, str]]:
        """Yield the row of each raw copy that the records hold, with what is wrong."""
        if not self._by_bare_name:
            return
        passing = set(itertools.chain.from_iterable(batch.records)) - self._changed
        likes = {key: name for key in passing if (name := self._by_bare_name.get(bare_name(key)))}
        parents = set(filter(self.may_be_in, passing))
        if not likes and not parents:
            return
        for row, record in enumerate(batch.records):
            for key, text in record.items():
                # Two keys of one record are two columns, however alike their names are.
                if key in likes and likes[key] not in record:
                    yield (
                        row,
                        (
                            f"this record has the key {key!r} in place of {likes[key]!r}, so its "
                            "value would go out unchanged. Spell the key in one way on every line"
                        ),
                    )
                if key in parents and (problem := self._nested_problem(key, _decoded(text))):
                    yield row, problem
        return None


def other_spellings(
    opened: OpenedRecords, path: FieldPath, changed: Collection[str]
) -> Iterator[tuple[int, str]]:
    """Yield each row in which a nested field that is set or dropped has a copy under other keys."""
    for depth, step in enumerate(path.steps):
        objects, rest = opened.objects(path.steps[:depth]), _steps(".".join(path.steps[depth:]))
        for key in set(itertools.chain.from_iterable(filter(None, objects))) - {step}:
            name, steps = ".".join([*path.steps[:depth], key]), _steps(key)
            is_shortcut = len(steps) > 1 and rest[: len(steps)] == steps
            if not is_shortcut and bare_name(key) != bare_name(step):
                continue
            if name != path and name in changed:
                continue
            for row, members in enumerate(objects):
                if not members or key not in members:
                    continue
                if key == path and not depth:  # this key is the one that is changed
                    parent = opened.objects(path.steps[:-1])[row]
                    is_copy = bool(parent) and path.steps[-1] in parent
                elif is_shortcut:
                    is_copy = _holds(_decoded(members[key])[0], rest[len(steps) :])
                else:  # two keys of one object are two fields, however alike their names are
                    inner = _steps(".".join(path.steps[depth + 1 :]))
                    is_copy = step not in members and _holds(_decoded(members[key])[0], inner)
                if is_copy:
                    problem = f"this record has {path!r} also under the key {key!r}, where it"
                    yield (
                        row,
                        f"{problem} would go out unchanged. Spell it in one way throughout",
                    )


def _decoded(text: Any) -> Sequence[Any]:
    """Give a JSON value as a list of one. A value too deep to search may hold anything."""
    try:
        return [json.loads(bytes(text), parse_int=str)]
    except RecursionError:
        return [_ANY_KEYS]
