"""Settling which of the dotted names in a stage's changes are nested fields."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from buffon_stream import advice
from buffon_stream.errors import UsageError
from buffon_stream.field_paths import FieldPath, is_inside, paths_among
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.planner.scope import Scope
from buffon_stream.session.table_changes import Changes


def fields_left(
    fields: KnownFields, names: Collection[str], changed: Collection[str]
) -> list[FieldPath]:
    """List the table's fields that are seen or among `names`, unless a change hid them."""
    found = dict.fromkeys([*fields.seen.values(), *filter(None, map(fields.find, names))])
    return [
        path
        for path in found
        if path not in changed and not any(is_inside(path, name) for name in changed)
    ]


def _parents(path: FieldPath) -> list[str]:
    depths = range(2, len(path.steps))
    return [path.steps[0], *(FieldPath.of(path.steps[:depth]) for depth in depths)]


def matched_changes(
    changes: Changes,
    scope: Scope,
    fields: KnownFields,
    columns: Sequence[str],
    set_before: Collection[str] = (),
    dropped_before: Collection[str] = (),
) -> tuple[Changes, list[str]]:
    """Spell each name as its column or field is, and list the names that formulas can read.

    A name that is set is nested only if it was written so. One that is read or dropped is nested
    if no column has it. The `columns` are those that earlier stages have left.
    """
    earlier = {name: name for name in (*set_before, *dropped_before)}
    used = {*changes.drop, *(name for formula in changes.formulas for name in formula.names())}
    used = used.difference(changes.set_names).union(paths_among(changes.set_names))
    used.update(
        name for name, formula in dict(reversed(changes.sets)).items() if name in formula.names()
    )
    readable = list(columns)
    if unknown := {name for name in used if "." in name}.difference(columns):
        readable = list(dict.fromkeys([*columns, *fields_left(fields, unknown, earlier)]))
    matched = changes.matched_to(scope, readable)

    meant = earlier.copy()
    for (written, _), (name, _) in zip(changes.sets, matched.sets, strict=True):
        is_nested = isinstance(written, FieldPath)
        meant.setdefault(name, _set_field(name, fields, columns) if is_nested else str(name))
    sets = [(meant[name], formula) for name, formula in matched.sets]
    left = [name for name in set_before if name not in dropped_before]
    made = paths_among(dict.fromkeys([*left, *(name for name, _ in sets)]))
    parents = {parent: parent for path in made for parent in _parents(path)}
    drop = [meant.get(n) or fields.find(n) or parents.get(n, n) for n in matched.drop]
    drop += [path for path in made if path not in drop and any(is_inside(path, n) for n in drop)]
    readable += [name for name in drop if name in parents and name not in readable]
    matched = replace(matched, sets=sets, drop=drop)
    if paths := paths_among([*meant.values(), *drop]):
        _refuse_overlaps(matched, left)
        _refuse_reading_parents(matched, paths, set(readable).difference(left))
    return matched, readable


def _set_field(name: str, fields: KnownFields, columns: Sequence[str]) -> str:
    """Give what a name that was written as a nested one stands for."""
    if name in fields.listed:
        return fields.listed[name]
    if name in fields.names or not isinstance(name, FieldPath):
        return str(name)
    if not fields.can_nest and name.steps[0] in fields.names and name.steps[0] in columns:
        return str(name)  # a cell of CSV is no parent, so this is a column beside it
    return fields.seen.get(name, name)


def _refuse_overlaps(changes: Changes, set_before: Sequence[str]) -> None:
    names = {name: name for name in (*set_before, *changes.set_names)}
    for path in paths_among(names):
        for parent in filter(names.__contains__, _parents(path)):
            if is_inside(path, names[parent]):
                with advice.about_key("set", path if path in changes.set_names else parent):
                    raise UsageError(
                        f"both {parent!r} and its field {path!r} are set. A value has no fields, "
                        "so give one of them another name"
                    )


def _refuse_reading_parents(
    changes: Changes, paths: Sequence[FieldPath], readable: Collection[str]
) -> None:
    """Refuse a formula that reads a whole object, in which a changed field would be raw."""
    parents = {parent: path for path in paths for parent in _parents(path)}
    for formula in changes.formulas:
        for name in formula.names():
            if name in parents and name in readable and name not in changes.set_names:
                raise UsageError(
                    f"{name!r} holds fields, so a formula cannot read it whole. "
                    f"Name a field, such as {parents[name]}"
                )
