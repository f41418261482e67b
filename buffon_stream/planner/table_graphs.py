"""The graph of a table's output: one task that takes rows in, and asks the others about them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffon_stream import advice
from buffon_stream.algebra.intervals.balls import sign
from buffon_stream.blocks.rows import BadRow, Batch, Cells, Changed, Wanted
from buffon_stream.errors import ExpressionError, RunError, may_show_raw_values
from buffon_stream.graph.nodes import Node, table_source
from buffon_stream.language.expressions import Expression, at
from buffon_stream.language.syntax.parser import as_expression
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.operations import building
from buffon_stream.operations.operation_nodes import Described, Inlet, operation, task_of
from buffon_stream.operations.terms import Known, Term
from buffon_stream.planner.law_arithmetic import as_toss, with_text
from buffon_stream.planner.leak_warnings import RoundedNoises, WholeNoise, whole_noise
from buffon_stream.planner.scope import Scope, issue_warning
from buffon_stream.stored_names import stored_as

_MOST_LISTED = 8  # columns or formulas, in a message


class _Formula(NamedTuple):
    """One formula of a table. `keep` and `where` set no column, so their name is None."""

    key: str  # "keep", "set" or "where"
    name: str | None
    root: Node

    @property
    def needs(self) -> list[str]:
        return sorted(self.root.columns)

    @property
    def title(self) -> str:
        return self.key if self.name is None else f"the formula for {self.name!r}"


@dataclass(frozen=True)
class Changes:
    """What a table's task does: `keep`, then each `set`, and then `where`."""

    formulas: list[_Formula]
    text: str
    unwarned: dict[int, WholeNoise]  # by the formula's place. One is removed once it has warned


def _shown(value: Any) -> str:
    return str(int(value) if isinstance(value, np.bool_) else value)


def _drawn_cells(
    inlet: Inlet, columns: Mapping[str, Cells], kept: NDArray[np.bool_] | None, count: int
) -> Cells:
    """Draw a formula's cells. Nothing is drawn for a row that was not kept, or lacks a value."""
    gaps = [cells.missing for cells in columns.values() if cells.missing is not None]
    rows = Wanted(count, {name: cells.values for name, cells in columns.items()})
    if not gaps and kept is None:
        return Cells(inlet(rows))
    kept = np.ones(count, bool) if kept is None else kept
    missing = np.logical_or.reduce(gaps) & kept if gaps else None
    drawn = inlet(rows.at(places := np.flatnonzero(kept if missing is None else kept ^ missing)))
    values = np.zeros(count, drawn.dtype)
    values[places] = drawn
    return Cells(values, missing)


def _failure(error: BadRow, what: str, columns: Mapping[str, Cells], rows: Batch) -> RunError:
    """Word a row's error, with its values only where they may be shown."""
    if not columns:
        return RunError(f"{what} failed: {error}")
    problem = str(error) if may_show_raw_values() else error.cause
    if error.row is None:
        return RunError(f"{what} failed: {problem}")
    names = list(columns)[:_MOST_LISTED]
    if may_show_raw_values():
        given = (f"{n!r} is {_shown(columns[n].values[error.row])}" for n in names)
        where = f"where column {', '.join(given)}"
    else:
        where = f"{'columns' if len(names) > 1 else 'column'} {', '.join(map(repr, names))}"
    return RunError(f"{rows.place(error.row)}, {where}: {what} failed: {problem}")


@stored_as("table")
def table(changes: Changes, _: object, formulas: Sequence[Inlet], rows: Batch) -> Changed:
    """Work out each formula in turn for a batch of rows."""
    read: dict[str, Cells] = {}
    made: dict[str, Cells] = {}
    kept = unjudged = None
    for place, (formula, inlet) in enumerate(zip(changes.formulas, formulas, strict=True)):
        needs = formula.needs
        read |= {n: rows.numbers(n) for n in needs if n not in made and n not in read}
        columns = {n: made.get(n) or read[n] for n in needs}
        try:
            cells = _drawn_cells(inlet, columns, kept, len(rows))
            if cells.values.dtype.kind == "f" and not (is_good := np.isfinite(cells.values)).all():
                raise BadRow("the result is too large for float64", int(is_good.argmin()))
        except BadRow as error:
            raise _failure(error, formula.title, columns, rows) from None
        if noise := changes.unwarned.get(place):
            types = Wanted(0, {n: column.values for n, column in columns.items()}).types
            if warning := noise.warning(types, cells.values):
                del changes.unwarned[place]
                issue_warning(warning)
        if formula.name is not None:
            made[formula.name] = cells
            continue
        kept = cells.values
        if cells.missing is not None:
            unjudged = cells.missing if unjudged is None else unjudged | cells.missing
    return Changed(rows, kept, made, unjudged)


def _coin_for_keep(scope: Scope, whole: Expression) -> Node:
    with planning(), at(whole):
        return task_of(with_text(as_toss(scope, whole), whole))


def _coin_for_where(scope: Scope, whole: Expression) -> Node:
    """Plan a condition. Unlike `keep`, it may not be a bare number, which is likely a mistake."""
    with planning(), at(whole):
        is_comparison = whole.kind == "operator" and whole.value[0] in building.RELATIONS
        if not is_comparison and scope.reading.known(whole) is not None:
            raise ExpressionError(
                f"where needs a condition, such as age >= 18, and {whole.as_typed()} is a plain "
                "number. To keep each row with some chance, use keep"
            )
        value = scope.value(whole)
        if isinstance(value, Term) and not value.is_random:
            hint = f". To compare, write a condition such as {whole.as_typed()} > 0"
            coin = value if is_comparison else building.tossed(value, hint)
            return task_of(with_text(coin, whole))
    return _coin_for_keep(scope, whole)


def _new_column(scope: Scope, whole: Expression) -> Node:
    """Plan a column's formula, in which a known number is a coin only strictly inside (0, 1)."""
    with planning(), at(whole):
        value = scope.reading.known(whole)
        if value is not None and sign(value) * sign(1 - value) <= 0:
            return task_of(with_text(Known(value), whole))
    return scope.machine(whole)


def table_machine(
    scope: Scope,
    table_name: str,
    columns: Collection[str],
    sets: Sequence[tuple[str, Any]],
    keep: Any = None,
    where: Any = None,
) -> Node:
    """Plan a table's graph. Each of `sets` sees those before it, and `where` sees them all."""
    formulas: list[_Formula] = []
    if keep is not None:
        with advice.about_key("keep"):
            root = _coin_for_keep(scope.with_columns(columns), as_expression(keep))
        formulas.append(_Formula("keep", None, root))
    names, noises = list(columns), RoundedNoises(columns)
    unwarned: dict[int, WholeNoise] = {}
    for name, source in sets:
        with advice.about_key("set", name):
            whole, inner = as_expression(source), scope.with_columns(names)
            root = _new_column(inner, whole)
        with planning():
            value = inner.whole_value(whole)
            if noise := whole_noise(inner, whole, value):
                unwarned[len(formulas)] = noise
            if warning := noises.follow(name, whole, value):
                scope.warn(warning)
        formulas.append(_Formula("set", name, root))
        names.append(name)
    key = repr([(formula.name, formula.needs) for formula in formulas])
    if where is not None:
        with advice.about_key("where"):
            root = _coin_for_where(scope.with_columns(names), as_expression(where))
        formulas.append(_Formula("where", None, root))
        key += " where"
    changes = Changes(formulas, _summary(formulas), unwarned)
    what = Described(changes, key, late_feeds=int(where is not None))
    roots = tuple(formula.root for formula in formulas)
    return operation(table, np.void, what, table_source(table_name), roots)


def _summary(formulas: Sequence[_Formula]) -> str:
    texts = [key if name is None else f"{key} {name}" for key, name, _ in formulas]
    if len(texts) > _MOST_LISTED:
        texts[_MOST_LISTED - 1 :] = [f"and {len(texts) - _MOST_LISTED + 1:,} more"]
    return ", ".join(texts) or "every row"


def columns_read(root: Node) -> list[str]:
    """List the table's own columns that some formula needs as numbers."""
    read: dict[str, None] = {}
    made: set[str | None] = set()
    for formula in root.arguments[0].meaning.formulas:  # type: ignore[union-attr]
        read |= dict.fromkeys(n for n in formula.needs if n not in made)
        made.add(formula.name)
    return list(read)
