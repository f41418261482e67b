"""What is done to each row of a table, and the checks that keep a raw value from slipping by."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from buffon_stream import advice
from buffon_stream.analysis.row_screening import Screen
from buffon_stream.errors import UsageError, near_miss
from buffon_stream.field_paths import is_inside, steps_of
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning.text_values import Sort
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.table_graphs import table_machine
from buffon_stream.session.table_rows import table_source
from buffon_stream.sources.tables.hidden_copies import bare_name


class _Spellings:
    """The names of columns, looked up whatever their case."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_folded: dict[str, set[str]] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        self._by_folded.setdefault(name.casefold(), set()).add(name)

    def find(self, name: str) -> str:
        """Give the one name that differs from this only in case, and otherwise this one."""
        alike = self._by_folded.get(name.casefold(), set())
        return min(alike) if len(alike) == 1 else name


def _renamed(formula: Expression, new_names: Mapping[str, str]) -> Expression:
    """Give a formula with some names replaced. The variables of its integrals are left alone."""
    parts = list(formula.parts())
    bound = {name for _, variables in parts for name in variables}
    new_names = {
        old: new for old, new in new_names.items() if old != new and not {old, new} & bound
    }
    if not new_names:
        return formula
    rebuilt: dict[Expression, Expression] = {}
    for part, _ in sorted(parts, key=lambda item: item[0].depth):
        if part.kind == "name":
            rebuilt[part] = replace(part, value=new_names.get(part.value, part.value))
        else:
            operands = tuple(rebuilt.get(operand, operand) for operand in part.operands)
            rebuilt[part] = replace(part, operands=operands)
    return rebuilt[formula]


def _is_one_edit(first: str, second: str) -> bool:
    """Say whether two names differ by one letter that is added, lost, changed or swapped."""
    short, long = sorted((first, second), key=len)
    at = next((n for n, letter in enumerate(short) if letter != long[n]), len(short))
    swapped = long[:at] + long[at : at + 2][::-1] + long[at + 2 :]
    return long[at + 1 :] in (short[at:], short[at + 1 :]) or swapped == short


@dataclass(frozen=True)
class Changes:
    """The columns to set, in order, the coins that keep a row, and the columns to drop."""

    sets: Sequence[tuple[str, Expression]] = ()
    keep: Expression | None = None
    drop: Sequence[str] = ()
    where: Expression | None = None
    skips_bad_rows: bool = False  # or else the first of them fails the output
    pace: Expression | None = None  # the seconds from one row to the next
    start: Fraction | None = None  # of the pace, in seconds since 1970. None is now

    @property
    def set_names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.sets))

    @property
    def formulas(self) -> list[Expression]:
        """All the formulas, in the order in which a row meets them."""
        given = self.pace, self.keep, *(formula for _, formula in self.sets), self.where
        return [formula for formula in given if formula is not None]

    @property
    def changed_names(self) -> list[str]:
        """The columns that are set or dropped, whose raw values must not go out."""
        return [*self.set_names, *self.drop]

    def matched_to(self, scope: Scope, columns: Sequence[str]) -> Changes:
        """Give these changes with each name spelt as the one column that differs only in case.

        A name that has a meaning as it is written keeps it. So `e` is still the constant beside
        a column `E`, unless `e` is also set or dropped, which shows that the column is meant.
        """
        spellings = _Spellings(columns)
        replaced = self._replaced_columns(scope, spellings)
        known = _Spellings([*columns, *(replaced.get(name, name) for name in self.set_names)])
        dropped = {name: known.find(name) for name in self.drop}
        meant = {name for name, found in (replaced | dropped).items() if found != name}

        def matched(formula: Expression) -> Expression:
            new_names = {
                name: spellings.find(name)
                for name in formula.names()
                if name in meant or name not in scope.names
            }
            return _renamed(formula, new_names)

        pace = None if self.pace is None else matched(self.pace)
        keep = None if self.keep is None else matched(self.keep)
        sets = []
        for name, formula in self.sets:
            sets.append((replaced.get(name, name), matched(formula)))
            spellings.add(sets[-1][0])
        where = None if self.where is None else matched(self.where)
        drop = list(dropped.values())
        return replace(self, sets=sets, keep=keep, drop=drop, where=where, pace=pace)

    def _replaced_columns(self, scope: Scope, spellings: _Spellings) -> dict[str, str]:
        """Map each name that is set to the column of another case that it replaces.

        It stays a new column where that column is set or dropped under another spelling, or
        where it is only a step on the way: set before it is read, and then dropped.
        """
        set_names, replaced = self.set_names, {}
        dropped = {spellings.find(name) for name in self.drop if name not in set_names}
        read = set() if self.keep is None else set(self.keep.names())
        seen = set()
        for name, formula in self.sets:
            read.update(formula.names())
            if name in seen:
                continue
            seen.add(name)
            column = spellings.find(name)
            is_step = name in self.drop and (name not in read or name in scope.names)
            if not (column in set_names or column in dropped or is_step):
                replaced[name] = column
        return replaced

    def machine(
        self,
        scope: Scope,
        output: str,
        columns: Sequence[str],
        sorts: Mapping[str, Sort] | None = None,
    ) -> Node:
        """Plan the graph that makes these changes to a table with the given columns."""
        known = [*columns, *self.set_names]
        for name in self.set_names:
            if not name.strip():
                with advice.about_key("set", name):
                    raise UsageError("a column that is set needs a name")
        for name in self.drop:
            if name not in known:
                hint = " Name each column by itself." if "," in name else near_miss(name, known)
                with advice.about_key("drop"):
                    raise UsageError(f"there is no column {name!r} to drop.{hint}")
        source, screen = table_source(output), Screen if self.skips_bad_rows else None
        root = table_machine(
            scope, source, columns, self.sets, self.keep, self.where, screen, self.pace, sorts
        )
        self._refuse_near_misses(columns)
        return root

    def _refuse_near_misses(self, columns: Sequence[str]) -> None:
        """Refuse a new column whose name looks like that of a raw one, misspelt.

        It would put the noisy column beside the raw one, and not in its place.
        """
        settled, existing = set(self.changed_names), set(columns)
        raw = {
            column: bare_name(column)
            for column in columns
            if column not in settled
            and not (steps_of(column)[1:] and any(is_inside(column, name) for name in settled))
        }
        reads: dict[str, set[str]] = {}  # also through the columns that were set before
        for name, formula in self.sets:
            reads[name] = set().union(*(reads.get(read, {read}) for read in formula.names()))
            if name in existing or name in self.drop:
                continue
            new = bare_name(name)
            for column, old in raw.items():
                # Any two names of one letter are an edit apart, as in y = x + normal().
                is_read = column in reads[name] and bare_name(steps_of(column)[-1])[1:]
                if new == old or (is_read and _is_one_edit(new, old)):
                    with advice.about_key("set", name):
                        raise _beside_raw(name, column)


def _beside_raw(name: str, column: str) -> UsageError:
    return UsageError(
        f"{name!r} would be a new column, and {column!r} would go out unchanged beside it. "
        f"To replace {column!r}, set that very name. Otherwise drop it, or give the new column "
        "a name that is less like it"
    )
