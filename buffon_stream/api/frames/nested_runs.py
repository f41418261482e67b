"""Planning changes to the nested fields of a user's table, and making them around a flat run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from buffon_stream.api.frames.nested_columns import nested_columns_for
from buffon_stream.field_paths import FieldPath, is_inside, paths_among
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.planner.scope import Scope
from buffon_stream.session.nested_changes import matched_changes
from buffon_stream.session.table_changes import Changes


def flat_pairs(name: str, formula: Any) -> Iterator[tuple[str, Any]]:
    """Yield a name with its formula, or each field of a dict such as {"age": "user.age + 1"}."""
    if not isinstance(formula, Mapping) or not formula:
        yield name, formula
        return
    steps = name.steps if isinstance(name, FieldPath) else (name,)
    for key, inner in formula.items():
        yield from flat_pairs(FieldPath.of([*steps, key]), inner)


def _dotted_names(changes: Changes) -> set[str]:
    read = (name for formula in changes.formulas for name in formula.names())
    return {name for name in (*read, *changes.changed_names) if "." in name}


def may_be_nested(changes: Changes, names: Sequence[str]) -> bool:
    """Say whether the changes have a dotted name that is none of these columns."""
    return bool(_dotted_names(changes).difference(names))


class NestedRun:
    """Gives each table a column for each field that is used, and puts the results back."""

    def __init__(self, changes: Changes, scope: Scope, table: Any, names: Sequence[str]) -> None:
        columns, dotted = nested_columns_for(table), _dotted_names(changes)

        def examples() -> Iterator[Mapping[str, Any]]:
            for name in set(names).intersection(columns.names(table)):
                if any(used.casefold().startswith(f"{name.casefold()}.") for used in dotted):
                    yield from ({name: value} for value in columns.examples(table, name))

        fields = KnownFields(names, examples)
        sets: list[tuple[str, Any]] = []
        read = set() if changes.keep is None else set(changes.keep.names())
        for name, formula in changes.sets:
            # Python has no other way to quote a name, so it is nested if there is such a field.
            read.update(formula.names())
            path = fields.find(name) if name in read else fields.seen.get(name)
            is_new = all(name != earlier for earlier, _ in sets)
            sets.append(((path or name) if is_new else name, formula))
        self.changes, self.readable = matched_changes(
            replace(changes, sets=sets), scope, fields, names
        )
        self._fields, self._read = fields, dict[str, FieldPath]()

    def lifted(self, table: Any, wanted: Sequence[str]) -> Any:
        """Give a table with a column for each nested field that is `wanted` or changed."""
        columns, changed = nested_columns_for(table), self.changes.changed_names
        hidden = [p for p in paths_among(changed) if not any(is_inside(p, n) for n in changed)]
        paths = dict.fromkeys([*filter(None, map(self._fields.find, wanted)), *hidden])
        self._read = {p: p for p in paths if p.steps[0] in columns.names(table)}
        for path in self._read.values():
            table = columns.with_column(table, str(path), columns.field(table, path))
        return table

    def folded(self, table: Any) -> Any:
        """Give a changed table with its fields back in their parents, or dropped from them."""
        columns, drop = nested_columns_for(table), self.changes.drop
        results = [path for path in paths_among(self.changes.set_names) if path not in drop]
        for path in paths_among(drop):
            if (root := path.steps[0]) in columns.names(table):
                table = columns.with_column(table, root, columns.edited(table, path, None))
        for path in results:
            parent = columns.edited(table, path, table[str(path)])
            table = columns.with_column(table, path.steps[0], parent)
        for name in {*self._read, *results}.intersection(columns.names(table)):
            table = columns.with_column(table, str(name), None)
        return table
