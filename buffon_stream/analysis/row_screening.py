"""Finding the rows whose own values cannot serve, before anything is drawn for any row.

A row may be skipped for its values, but never because a draw failed, which would bend the law of
the rows that stay. So this follows a table's formulas with no fair bits at all. A value is *fixed*
in a row if no draw can change it there. Each check is made in the rows that can reach it and in
which its operands are fixed, by the very steps that would make it later.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.domains import COUNT
from buffon_stream.algebra.intervals import certified, exact
from buffon_stream.algebra.symbolic.forms import ZERO
from buffon_stream.analysis.endless_loops import halting
from buffon_stream.blocks.rows import BadRow, Batch, Cells, Fault, Wanted
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node, bottom_up
from buffon_stream.laws.samplers.sampler import Sampler
from buffon_stream.machines.combinators import ALWAYS, NEVER
from buffon_stream.operations import building, operation_nodes, steps, truncation
from buffon_stream.operations.formula_sampler import Formula, Work
from buffon_stream.operations.terms import FLIPS, Field, Known, Plain, Step, Task, Term
from buffon_stream.planner.per_row_plans import by_rows
from buffon_stream.planner.row_clocks import TIME, bad_gaps, gap_error
from buffon_stream.planner.table_graphs import TOO_LARGE, TableFormula

Mask: TypeAlias = NDArray[np.bool_]
_Source: TypeAlias = str | Node | Term  # what a term reads: a column, a task, or FLIPS

# These steps take any number, so only their operands need to be checked.
_NEVER_REFUSE = (
    None,
    exact.plus,
    exact.times,
    exact.over,
    exact.number,
    certified.real,
    steps.negated,
)
_SPARE_ARGUMENTS = 16  # what a check may have beyond twice the leaves of its formula


class _Values(NamedTuple):
    """A value for each row of a batch. It is 0 wherever it is not fixed."""

    values: NDArray[Any]
    is_fixed: Mask

    @property
    def may_be_positive(self) -> Mask:
        return ~self.is_fixed | (self.values > 0)

    @property
    def may_be_zero(self) -> Mask:
        may_be: Mask = self.values == 0
        return may_be


class _EachRow(Sampler):
    """A sampler that only calls a function on each row, so that the task gives way in between."""

    is_compilable = False

    def exactly(self, values: Sequence[Any], flip: Any, row: int, _: int = 0) -> int:
        self.law(row)
        return 0


def _meaning(node: Node) -> Any:
    return node.arguments[0].meaning  # type: ignore[union-attr]


def _sources(term: Term) -> set[_Source]:
    tasks = {leaf.node for leaf in term.leaves() if isinstance(leaf, Task)}
    names = {leaf.name for leaf in term.leaves() if isinstance(leaf, Field)}
    return {*tasks, *names, *({FLIPS} & {*term.leaves()})}


def _without_flips(term: Term) -> Term:
    """Give a term that takes no flips, and equals this one in each row where that is fixed."""
    if not isinstance(term, Step):
        return term
    if term.function is steps.tossed:
        return building.compared([">"], [_without_flips(term.operands[1]), Known(ZERO)])
    is_wrapper = term.function in (exact.number, certified.unrounded)
    if is_wrapper and term.operands[0].operands[:1] == (FLIPS,):  # no such row reaches this law
        return Known(ZERO, is_float=term.function is certified.unrounded)
    return term.on(list(map(_without_flips, term.operands)))


def _only_checks(term: Step) -> Term:
    """Make a term that is 1 wherever this one has a value, however large that is."""
    return Step(steps.whole_power, [building.as_number(term), Plain(0)])


def _is_in_doubt(toss: Step) -> Term:
    return building.compared(["<", "<"], [Known(ZERO), toss.operands[1], building.constant(1)])


def _has_draws(total: Step) -> Term:
    return building.compared([">"], [building.as_number(total.operands[1]), Known(ZERO)])


def _addends(term: Term) -> list[Term]:
    if isinstance(term, Step) and term.function is exact.plus:
        return [addend for operand in term.operands for addend in _addends(operand)]
    return [term]


def _before_noise(term: Term) -> Term | None:
    """Give the part of a random sum that its noise is added to, if that part could overflow."""
    plain = [addend for addend in _addends(term) if not addend.is_random]
    part = building.folded(exact.plus, plain) if plain and term.is_random else None
    return part if isinstance(part, Step) else None


def _as_product(total: Node) -> Term:
    """Write a `total` as it is in a row where its law is fixed."""
    law, times = map(Task, total.children)
    count = building.as_number(building.inside("the count", times, COUNT))
    return building.arithmetic(exact.times, law, count)


class Screen:
    """Finds the bad rows of each batch, for the formulas of one table."""

    def __init__(self, formulas: Sequence[TableFormula]) -> None:
        self._formulas = sorted(formulas, key=lambda formula: formula.key != "pace")
        self._refusals: list[BadRow] = []
        # Each of these is made once, so that its compiled code is found again in the next batch.
        self.made: Callable[..., Any] = cache(lambda make, part: make(part))
        self._samplers = cache(lambda term: Formula(_without_flips(term), self._refusals))
        nodes = (node for formula in formulas for node in bottom_up(formula.root))
        plans = (_meaning(node) for node in nodes if node.is_operation)
        sizes = (plan.term.size for plan in plans if isinstance(plan, Formula))
        self._most_arguments = 2 * max(sizes, default=0) + _SPARE_ARGUMENTS

    def faults(self, work: Work, rows: Batch, read: Mapping[str, Cells]) -> list[Fault]:
        """List the rows that could not be read or cannot serve, in order, each with one fault."""
        # A task's first sampler settles how many arguments any later one can have.
        work.fill(_EachRow(id), [0] * self._most_arguments, np.empty(0, np.int64))
        faults, alive = list(rows.faults), np.ones(len(rows), bool)
        known: dict[_Source, _Values] = {
            n: _Values(c.values, alive.copy()) for n, c in read.items()
        }
        alive[[fault.row for fault in faults]] = False
        gaps = {name: cells.missing for name, cells in read.items() if cells.missing is not None}
        for formula in self._formulas:
            is_missing = np.zeros(len(rows), bool)
            for name in gaps.keys() & formula.needs:
                is_missing |= gaps[name]
            walk = _Walk(self, work, known, len(rows))
            result = walk.node(formula.root, alive & ~is_missing)
            if formula.key == "pace":
                walk.check_gaps(Cells(result.values, alive & is_missing))
                known[TIME] = _Values(np.zeros(len(rows)), np.zeros(len(rows), bool))
            needed = [(name, known[name]) for name in formula.needs]
            for row, error in walk.refused.items():
                given = {name: values[row] for name, (values, fixed) in needed if fixed[row]}
                faults.append(formula.fault(error, row, rows.place(row), given))
            alive &= walk.is_good
            if formula.name is not None:
                known[formula.name], gaps[formula.name] = result, is_missing
            elif formula.key != "pace":
                alive &= result.may_be_positive & ~is_missing
        return sorted(faults, key=lambda fault: fault.row)

    def work_out(
        self, work: Work, term: Term, known: Mapping[_Source, _Values], places: NDArray[np.intp]
    ) -> tuple[NDArray[Any], list[BadRow]]:
        """Give a term's values in rows where it is fixed, and an error for each that has none."""
        formula = self._samplers(term)
        columns = {name: known[name].values[places] for name in term.columns}
        samples = [known[task].values[places] for task in formula.tasks]
        self._refusals.clear()
        return formula.values(work, samples, Wanted(len(places), columns)), self._refusals


class _Walk:
    """One pass over one formula's graph. `reached` masks the rows that can come to a part of it."""

    def __init__(
        self, screen: Screen, work: Work, columns: Mapping[_Source, _Values], count: int
    ) -> None:
        self._screen, self._work, self._count = screen, work, count
        self._known = {**columns, FLIPS: self._drawn(np.bool_)}
        self._text = ""  # of the task in hand, for errors
        self._checked: dict[Term, Mask] = {}  # parts of that task, with the rows that fix them
        self.refused: dict[int, BadRow] = {}
        self.is_good = np.ones(count, bool)

    def _drawn(self, dtype: type[np.generic]) -> _Values:
        return _Values(np.zeros(self._count, dtype), np.zeros(self._count, bool))

    def _refuse(self, row: int, error: BadRow) -> None:
        self.refused.setdefault(int(row), error)
        self.is_good[row] = False

    def check_gaps(self, gaps: Cells) -> None:
        """Refuse the rows whose own values give a pace no gap that can serve."""
        for row in bad_gaps(gaps).tolist():
            self._refuse(row, gap_error(gaps, row))

    def node(self, node: Node, reached: Mask) -> _Values:
        """Check a task and those that it reads, and give its samples where they are fixed."""
        function = node.machine.function
        if node in (ALWAYS, NEVER):
            return _Values(reached & (node == ALWAYS), reached)
        if function is operation_nodes.cond:
            return self._cond(node, reached)
        if function in (operation_nodes.formula, operation_nodes.variate):
            samples = {task: self.node(task, reached) for task in dict.fromkeys(node.children)}
            term = _meaning(node).term
        elif function is operation_nodes.total:
            law, times = node.children
            samples = {times: self.node(times, reached)}
            samples.setdefault(law, self.node(law, reached & samples[times].may_be_positive))
            term = self._screen.made(_as_product, node)
        else:
            if function is by_rows:
                self._plan_each_row(_meaning(node), reached)
            return self._drawn(node.machine.dtype)
        self._known.update(samples.items())
        self._text = _meaning(node).text
        self._checked = {}
        # Only a freak draw could undo an overflow of this part, so that too is a fault of the row.
        if part := self._screen.made(_before_noise, term):
            types = Wanted(0, {name: self._known[name].values for name in term.columns}).types
            if part.dtype(types) is term.dtype(types):
                self._checked[part] = self._values(part, reached).is_fixed
        return self._values(term, reached)

    def _cond(self, node: Node, reached: Mask) -> _Values:
        coin, heads, tails = node.children
        toss = self.node(coin, reached)
        sides = reached & toss.may_be_positive, reached & toss.may_be_zero
        first, second = self.node(heads, sides[0]), self.node(tails, sides[1])
        is_fixed = (first.is_fixed | ~sides[0]) & (second.is_fixed | ~sides[1])
        is_fixed &= reached & (toss.is_fixed | (first.values == second.values))
        values = np.where(sides[0], first.values, second.values)
        values[~is_fixed] = 0
        return _Values(values, is_fixed)

    def _plan_each_row(self, plans: Any, reached: Mask) -> None:
        given = [self._known[name] for name in plans.columns]
        is_fixed = np.logical_and.reduce([reached, self.is_good, *(g.is_fixed for g in given)])
        places = np.flatnonzero(is_fixed)
        rows = list(zip(*(column.values[places].tolist() for column in given), strict=True))

        @cache
        def error_at(*numbers: Any) -> BadRow | None:
            try:
                halting(plans.for_row(numbers))
            except ExpressionError as error:
                problem, cause = plans.worded(error)
                return BadRow(problem, None, cause)
            return None

        def check(row: int) -> None:
            if error := error_at(*rows[row]):
                self._refuse(places[row], error)

        self._work.fill(_EachRow(check), [], np.empty(len(rows), np.int64))

    def _is_fixed_throughout(self, term: Term, reached: Mask) -> bool:
        sources = self._screen.made(_sources, term)
        return not any((reached & ~self._known[source].is_fixed).any() for source in sources)

    def _values(self, term: Term, reached: Mask) -> _Values:
        """Check a term, and work it out in the rows where it is fixed."""
        reached = reached & self.is_good
        if not self._is_fixed_throughout(term, reached):
            reached = self._check(term, reached)
        return self._worked_out(term, reached)

    def _worked_out(self, term: Term, is_fixed: Mask) -> _Values:
        places = np.flatnonzero(is_fixed & self.is_good)
        asked = places if term.columns else places[:1]
        found, refusals = self._screen.work_out(self._work, term, self._known, asked)
        too_large = np.flatnonzero(~np.isfinite(found))
        if not term.columns and (refusals or len(too_large)):  # which is the fault of no row
            return self._drawn(found.dtype.type)
        for error in refusals:
            self._refuse(places[error.row or 0], error.inside(self._text))
        for row in places[too_large]:
            self._refuse(row, BadRow(TOO_LARGE))
        values = np.zeros(self._count, found.dtype)
        values[places] = found
        values[~self.is_good] = 0
        return _Values(values, is_fixed & self.is_good)

    def _check(self, term: Term, reached: Mask) -> Mask:
        """Make the checks in a term that need no draw, and mask the rows where it is fixed."""
        made, reached = self._screen.made, reached & self.is_good
        if not reached.any() or not (sources := made(_sources, term)):
            return reached
        if term in self._checked:
            return reached & self._checked[term]
        if not isinstance(term, Step):
            return reached & self._known[next(iter(sources))].is_fixed
        if term.function in _NEVER_REFUSE:
            return self._check_operands(term, reached)
        if term.function is steps.tossed:
            doubt = self._values(made(_is_in_doubt, term), reached)
            return doubt.is_fixed & doubt.may_be_zero
        if not self._is_fixed_throughout(term, reached):
            reached = self._check_operands(term, reached)
        if not (reached.any() and term.columns):
            return reached
        return self._worked_out(made(_only_checks, term), reached).is_fixed

    def _check_operands(self, step: Step, reached: Mask) -> Mask:
        """Check each operand in the rows that can use it, and mask those where all are fixed."""
        made, (first, *others) = self._screen.made, step.operands
        if step.function is steps.chosen:
            toss = self._values(first, reached)
            heads = self._check(others[0], reached & toss.may_be_positive)
            tails = self._check(others[1], reached & toss.may_be_zero)
            return toss.is_fixed & (heads | tails)
        if step.function is steps.summed:
            count = self._values(made(_has_draws, step), reached)
            is_fixed = self._check(first, reached & count.may_be_positive)
            return count.is_fixed & (is_fixed | count.may_be_zero)
        is_fixed = reached.copy()
        for operand in step.operands:
            is_fixed &= self._check(operand, reached)
        for condition in made(truncation.conditions, step):
            self._check(condition, reached)
        return is_fixed & self.is_good
