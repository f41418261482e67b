"""The graph of a table's output: one task that takes rows in, and asks the others about them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from buffon_stream import advice
from buffon_stream.algebra.intervals.balls import sign
from buffon_stream.blocks.rows import BadRow, Batch, Cells, Changed, Fault, Wanted, column_of
from buffon_stream.errors import BuffonError, ExpressionError, RunError, may_show_raw_values
from buffon_stream.graph.nodes import Node, table_source
from buffon_stream.language.expressions import Expression, at
from buffon_stream.language.meaning.text_values import Coder, Sort
from buffon_stream.language.syntax.parser import as_expression
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.operations import building
from buffon_stream.operations.formula_sampler import Work
from buffon_stream.operations.operation_nodes import Described, Inlet, operation, task_of
from buffon_stream.operations.terms import Known, Term
from buffon_stream.planner import row_clocks
from buffon_stream.planner.coded_columns import Coding
from buffon_stream.planner.law_arithmetic import as_toss, with_text
from buffon_stream.planner.leak_warnings import RoundedNoises, WholeNoise, whole_noise
from buffon_stream.planner.scope import Scope, issue_warning
from buffon_stream.stored_names import stored_as

_MOST_LISTED = 8  # columns or formulas, in a message
TOO_LARGE = "the result is too large for float64"
_BEYOND_SKIP = (
    ". Skipping does not cover this, since it does not follow from the row's values alone, and "
    "leaving out a row for its draw would bend the law of the others. Keep the value in range "
    "with min and max"
)


class TableFormula(NamedTuple):
    """One formula of a table. `keep` and `where` set no column, so their name is None."""

    key: str  # "keep", "set", "where" or "pace"
    name: str | None
    root: Node
    coding: Coding = Coding()  # of the columns that it reads

    @property
    def needs(self) -> list[str]:
        return sorted(self.root.columns)

    @property
    def title(self) -> str:
        return self.key if self.name is None else f"the formula for {self.name!r}"

    def fault(self, error: BadRow, row: int, place: str, given: Mapping[str, Any]) -> Fault:
        """Word this formula's error in a row. Only the fault's `cause` always shows the values."""
        names = list(given)[:_MOST_LISTED]
        values = ", ".join(f"{column_of(n)!r} is {self.coding.shown(n, given[n])}" for n in names)
        names = list(map(column_of, names))
        if may_show_raw_values():
            text = f"{place}, where column {values}: {self.title} failed: {error}"
        else:
            listed = f"{'columns' if len(names) > 1 else 'column'} {', '.join(map(repr, names))}"
            text = f"{place}, {listed}: {self.title} failed: {error.cause}"
        title = "the condition of where" if self.key == "where" else self.title
        cause = f"{title} failed where column {values}: {error}"
        return Fault(row, RunError(text), place, cause)


class Screen(Protocol):
    """What finds a batch's bad rows with no fair bits, for an output that skips them."""

    def faults(self, work: Work, rows: Batch, read: Mapping[str, Cells]) -> list[Fault]: ...


@dataclass(frozen=True)
class Changes:
    """What a table's task does: `keep`, then each `set`, and then `where`."""

    formulas: list[TableFormula]
    text: str
    unwarned: dict[int, WholeNoise]  # by the formula's place. One is removed once it has warned
    screen: Screen | None  # it is no part of the digest, so a failed run can resume with one
    of_clock: frozenset[str] = frozenset()  # the columns that stand for row() and time()
    gap: Fraction | None = None  # of a pace that is a known rational. A pace is the last formula
    coding: Coding = field(default_factory=Coding)  # of the columns that it leaves

    @cached_property
    def columns_read(self) -> list[str]:
        read: dict[str, None] = {}
        made: set[str | None] = set()
        for formula in self.formulas:
            read |= dict.fromkeys(name for name in formula.needs if name not in made)
            made.add(formula.name)
        if self.formulas and self.formulas[-1].key == "pace":  # it sees no column that is set
            read |= dict.fromkeys(self.formulas[-1].needs)
        return list(read)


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


def _failure(
    error: BadRow, formula: TableFormula, columns: Mapping[str, Cells], rows: Batch
) -> BuffonError:
    """Word the error of a draw, with the row's values only where they may be shown."""
    if not columns or error.row is None:
        problem = str(error) if not columns or may_show_raw_values() else error.cause
        return RunError(f"{formula.title} failed: {problem}")
    given = {name: cells.values[error.row] for name, cells in columns.items()}
    return formula.fault(error, error.row, rows.place(error.row), given).error


def _skipped(
    screen: Screen | None, work: Work, rows: Batch, read: Mapping[str, Cells]
) -> tuple[Sequence[Fault], NDArray[np.bool_] | None]:
    """Give the rows that are skipped, and a mask of the others if there are any such."""
    if screen is None and rows.faults:
        raise rows.faults[0].error
    if screen is None or not (faults := screen.faults(work, rows, read)):
        return (), None
    kept = np.ones(len(rows), bool)
    kept[[fault.row for fault in faults]] = False
    return faults, kept


def _gaps(
    pace: TableFormula,
    inlet: Inlet,
    read: Mapping[str, Cells],
    kept: NDArray[np.bool_] | None,
    rows: Batch,
) -> NDArray[Any]:
    """Draw each row's gap. A row that is skipped has none if its gap would need its cells."""
    columns = {name: read[name] for name in pace.needs}
    try:
        needs_cells = bool(columns.keys() - {row_clocks.ROW})
        gaps = _drawn_cells(inlet, columns, kept if needs_cells else None, len(rows))
        if len(bad := row_clocks.bad_gaps(gaps)):
            raise row_clocks.gap_error(gaps, int(bad[0]))
    except BadRow as error:
        raise _failure(error, pace, columns, rows) from None
    return gaps.values


@stored_as("table")
def table(
    work: Work, changes: Changes, _: object, formulas: Sequence[Inlet], rows: row_clocks.PlacedRows
) -> Changed:
    """Work out each formula in turn for a batch of rows."""
    batch = rows.batch
    read = {n: (rows if n in changes.of_clock else batch).numbers(n) for n in changes.columns_read}
    read, words = changes.coding.as_numbers(read)
    rejected, kept = _skipped(changes.screen, work, rows, read)
    made: dict[str, Cells] = {}
    unjudged = None
    steps = list(zip(changes.formulas, formulas, strict=True))
    if steps and steps[-1][0].key == "pace":
        pace = steps.pop()
        gaps = _gaps(*pace, read, kept, rows) if changes.gap is None else changes.gap
        times = rows.clock.advance(rows.first, len(rows), gaps)
        if row_clocks.TIME in changes.of_clock:
            read[row_clocks.TIME] = Cells(times)
    for place, (formula, inlet) in enumerate(steps):
        columns = {n: made.get(n) or read[n] for n in formula.needs}
        try:
            cells = _drawn_cells(inlet, columns, kept, len(rows))
            if cells.values.dtype.kind == "f" and not (is_good := np.isfinite(cells.values)).all():
                raise BadRow(TOO_LARGE, int(is_good.argmin()))
        except BadRow as error:
            failure = _failure(error, formula, columns, rows)
            raise RunError(f"{failure}{_BEYOND_SKIP}") if changes.screen else failure from None
        if noise := changes.unwarned.get(place):
            types = Wanted(0, {n: column.values for n, column in columns.items()}).types
            warning = noise.warning(types, cells.values)
            if warning and changes.unwarned.pop(place, None):  # threads may share the graph
                issue_warning(warning)
        if formula.name is not None:
            made[formula.name] = cells
            continue
        kept = cells.values
        if cells.missing is not None:
            unjudged = cells.missing if unjudged is None else unjudged | cells.missing
    made = {name: changes.coding.as_result(name, cells, words) for name, cells in made.items()}
    return Changed(batch, kept, made, unjudged, rejected)


def _refuse_unknown_names(scope: Scope, whole: Expression) -> None:
    for part, bound in whole.parts():
        if part.kind == "name" and part.value not in bound:
            scope.value(part)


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
    screen_for: Callable[[Sequence[TableFormula]], Screen] | None = None,
    pace: Any = None,
    sorts: Mapping[str, Sort] | None = None,
) -> Node:
    """Plan a table's graph. Each of `sets` sees those before it, and `where` sees them all.

    With `screen_for`, the graph skips the rows that its screen finds. `sorts` has the columns that
    earlier stages have set.
    """
    given = [keep, *(source for _, source in sets), where, pace]
    calls = row_clocks.clock_calls(scope, [as_expression(f) for f in given if f is not None])
    of_clock = frozenset(calls.difference(columns))
    coder = Coder(scope.is_users_machine, columns, sorts)
    columns = [*columns, *sorted(of_clock)]

    def prepared(
        source: Any, names: Sequence[str], name: str | None = None
    ) -> tuple[Scope, Expression, Coding]:
        """Give a formula in numbers alone, with its scope and the coding of what it reads."""
        whole = row_clocks.with_clock_columns(scope, source, names)
        read = {each: coder.sorts[each] for each in whole.names() if each in coder.sorts}
        with planning():
            try:
                whole = coder.number(whole) if name is None else coder.column(name, whole)
            except ExpressionError:
                _refuse_unknown_names(scope.with_columns(names), whole)  # the likelier mistake
                raise
        texts = sorted({each for each in whole.names() if column_of(each) != each})
        return scope.with_columns([*names, *texts]), whole, Coding(coder.codes, read)

    paced, gap = None, None
    if pace is not None:
        with advice.about_key("pace"):
            inner, whole, coding = prepared(pace, columns)
            root, gap = row_clocks.plan_gap(inner, whole)
        paced = TableFormula("pace", None, root, coding)
    formulas: list[TableFormula] = []
    if keep is not None:
        with advice.about_key("keep"):
            inner, whole, coding = prepared(keep, columns)
            root = _coin_for_keep(inner, whole)
        formulas.append(TableFormula("keep", None, root, coding))
    names, noises = list(columns), RoundedNoises(columns)
    unwarned: dict[int, WholeNoise] = {}
    for name, source in sets:
        with advice.about_key("set", name):
            inner, whole, coding = prepared(source, names, name)
            root = _new_column(inner, whole)
        with planning():
            value = inner.whole_value(whole)
            if noise := whole_noise(inner, whole, value):
                unwarned[len(formulas)] = noise
            if warning := noises.follow(name, whole, value):
                scope.warn(warning)
        formulas.append(TableFormula("set", name, root, coding))
        names.append(name)
    key = repr([(formula.name, formula.needs) for formula in formulas])
    if where is not None:
        with advice.about_key("where"):
            inner, whole, coding = prepared(where, names)
            root = _coin_for_where(inner, whole)
        formulas.append(TableFormula("where", None, root, coding))
        key += " where"
    if paced:
        formulas.append(paced)
        key += " pace"
    coded = [(name, sort.name) for name, _ in sets if (sort := coder.sorts[name]) != Sort.NUMBER]
    if coded or coder.codes:
        key += f" {coded} {list(coder.codes)}"
    screen = screen_for(formulas) if screen_for else None
    coding = Coding(coder.codes, coder.sorts)
    changes = Changes(formulas, _summary(formulas), unwarned, screen, of_clock, gap, coding)
    what = Described(changes, key, late_feeds=(where is not None) + (pace is not None))
    roots = tuple(formula.root for formula in formulas)
    return operation(table, np.void, what, table_source(table_name), roots)


def _summary(formulas: Sequence[TableFormula]) -> str:
    texts = [key if name is None else f"{key} {name}" for key, name, *_ in formulas]
    if len(texts) > _MOST_LISTED:
        texts[_MOST_LISTED - 1 :] = [f"and {len(texts) - _MOST_LISTED + 1:,} more"]
    return ", ".join(texts) or "every row"


def sorts_left(root: Node) -> Mapping[str, Sort]:
    """Give the sort of each column that a table's graph, or an earlier stage, has set."""
    changes: Changes = root.arguments[0].meaning  # type: ignore[union-attr]
    return changes.coding.sorts


def columns_read(root: Node) -> list[str]:
    """List the columns that formulas read. One that is read as text has the name of `as_text`."""
    changes: Changes = root.arguments[0].meaning  # type: ignore[union-attr]
    return [name for name in changes.columns_read if name not in changes.of_clock]
