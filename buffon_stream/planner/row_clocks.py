"""What a table's graph knows of order and time: `row()`, `time()` and the gaps of a `pace`.

The two calls are planned as columns that no table has. Their values come with each batch, from the
clock of the output that reads it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import sign
from buffon_stream.blocks.rows import BadRow, Batch, Cells, Fault
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import Expression, at
from buffon_stream.language.meaning.text_values import Coder, Sort
from buffon_stream.language.syntax.parser import as_expression
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.operations.operation_nodes import task_of
from buffon_stream.planner.law_arithmetic import as_term, with_text
from buffon_stream.planner.scope import Scope

ROW, TIME = "row()", "time()"  # the names of the two columns
LONGEST_GAP = 10**12  # seconds, so that no sum of gaps can overflow
LARGEST_DENOMINATOR = 1 << 2048  # of a gap that is kept as a fraction, in checkpoints too
_BAD_GAP = "a gap must be from 0 to 1e12 seconds"


class Timekeeper(Protocol):
    """What adds up the gaps of one output."""

    def advance(self, first: int, count: int, gaps: NDArray[Any] | Fraction) -> NDArray[np.float64]:
        """Give the due times of the next rows, of which `first` is the first one's number."""


@dataclass(frozen=True)
class PlacedRows:
    """A batch on its way into a graph, with its place in its table and the time of each row."""

    batch: Batch
    first: int
    times: NDArray[np.float64]  # what `time()` gives, unless the output has a pace
    clock: Timekeeper

    @property
    def faults(self) -> Sequence[Fault]:
        return self.batch.faults

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, span: slice) -> PlacedRows:
        first = self.first + span.indices(len(self))[0]
        return PlacedRows(self.batch[span], first, self.times[span], self.clock)

    def numbers(self, name: str) -> Cells:
        """Give the column of `row()` or of `time()`."""
        if name == ROW:
            return Cells(np.arange(self.first, self.first + len(self), dtype=np.int64))
        return Cells(self.times.copy())

    def place(self, row: int) -> str:
        return self.batch.place(row)


def _is_clock_call(scope: Scope, part: Expression) -> bool:
    is_named = part.kind == "call" and part.value in ("row", "time") and not part.operands
    return is_named and not scope.is_users_machine(part.value)


def _written_out(scope: Scope, formula: Expression, columns: Collection[str] = ()) -> Expression:
    """Put in the text of each definition that needs a row, unless a column hides its name."""
    parts = {name: each for name, each in scope.row_formulas.items() if name not in columns}
    return formula.with_parts(parts) if parts else formula


def clock_calls(scope: Scope, formulas: Collection[Expression]) -> set[str]:
    """Find which of `ROW` and `TIME` some formulas call, also through definitions."""
    parts = (part for formula in formulas for part, _ in _written_out(scope, formula).parts())
    return {f"{part.value}()" for part in parts if _is_clock_call(scope, part)}


def with_clock_columns(scope: Scope, source: Any, columns: Collection[str] = ()) -> Expression:
    """Give a formula in which `row()` and `time()` are names of columns."""
    formula = _written_out(scope, as_expression(source), columns)
    if not clock_calls(scope, [formula]):
        return formula
    rebuilt: dict[Expression, Expression] = {}
    for part, _ in sorted(formula.parts(), key=lambda item: item[0].depth):
        if _is_clock_call(scope, part):
            rebuilt[part] = replace(part, kind="name", value=f"{part.value}()")
        else:
            operands = tuple(rebuilt.get(operand, operand) for operand in part.operands)
            rebuilt[part] = replace(part, operands=operands)
    return rebuilt[formula]


def needs_a_row(scope: Scope, formula: Expression) -> bool:
    """Say whether a definition reads the clock or gives no numbers, and so needs a table."""
    if clock_calls(scope, [formula]) or not scope.row_formulas.keys().isdisjoint(formula.names()):
        return True
    with planning():
        return Coder(scope.is_users_machine).sort(formula) is not Sort.NUMBER


def define_for_rows(scope: Scope, name: str, formula: Expression) -> None:
    """Give a name to a formula that needs a row. It is planned wherever it is used."""
    with planning():
        whole = Coder(scope.is_users_machine).column(name, with_clock_columns(scope, formula))
        scope.names[name] = scope.with_columns([ROW, TIME]).whole_value(whole)
    scope.row_formulas[name] = _written_out(scope, formula)


def plan_gap(scope: Scope, whole: Expression) -> tuple[Node, Fraction | None]:
    """Plan the formula of a pace, and give its value too if that is a known rational.

    A known number is so many seconds here, and never a coin.
    """
    with planning(), at(whole):
        if TIME in whole.names():
            raise ExpressionError(
                "pace cannot use time(), which is the sum of its gaps. For a rate that follows the "
                "time, give pace the highest rate, and thin the rows with keep"
            )
        known = scope.reading.known(whole)
        if known is not None and (sign(known) < 0 or sign(LONGEST_GAP - known) < 0):
            raise ExpressionError(f"pace is the time from one row to the next, and {_BAD_GAP}")
        root = task_of(with_text(as_term(scope, whole), whole))
    gap = None if known is None else known.rational
    return root, None if gap is None or gap.denominator > LARGEST_DENOMINATOR else Fraction(gap)


def bad_gaps(gaps: Cells) -> NDArray[np.intp]:
    """List the rows whose gap is missing, negative or too long."""
    is_bad = ~((gaps.values >= 0) & (gaps.values <= LONGEST_GAP))
    return np.flatnonzero(is_bad if gaps.missing is None else is_bad | gaps.missing)


def gap_error(gaps: Cells, row: int) -> BadRow:
    """Make the error for one of the rows that `bad_gaps` lists."""
    if gaps.missing is not None and gaps.missing[row]:
        return BadRow("a value is missing, so the row has no gap", row)
    advised = ". Keep it in range with min and max"
    return BadRow(f"{_BAD_GAP}, not {gaps.values[row]}{advised}", row, _BAD_GAP + advised)
