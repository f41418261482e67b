"""Sampling a machine of columns that has no spelling as a term, by planning it for each row."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.symbolic.form_functions import EXTREMES
from buffon_stream.blocks.rows import BadRow, Wanted
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node, input_coin
from buffon_stream.language.expressions import Expression
from buffon_stream.operations.operation_nodes import Described, Inlet, Work, operation
from buffon_stream.operations.terms import Dtype, Task
from buffon_stream.planner.law_arithmetic import ADVICE
from buffon_stream.stored_names import stored_as

_KEPT_PLANS = 1024
_NUMBER = re.compile(
    r"(?P<end>\[0, 1\]|\(0, 1\)|(?:from|between) 0 (?:to|and) 1\b)"
    r"|-?(?<!\w)\d++(?:[_,./]\d++)*+(?:e[-+]?\d++)?"
)


class _Plans:
    """The plans of one expression. `at(*numbers)` gives a row's, and keeps the latest ones."""

    def __init__(
        self,
        whole: Expression,
        columns: list[str],
        inputs: list[str],
        plan: Callable[[Mapping[str, Any]], Node],
        dtype: Dtype | None,
    ) -> None:
        self.text, self.columns, self.inputs = whole.as_typed(), columns, inputs
        self.at = lru_cache(_KEPT_PLANS)(lambda *row: plan(dict(zip(columns, row, strict=True))))
        is_formula = whole.kind in ("sum", "product") or whole.value in EXTREMES
        self.advice = ADVICE if is_formula else ""
        self.dtype = dtype or self._dtype()

    def for_row(self, numbers: Sequence[Any]) -> Node:
        """Plan the graph for one row's numbers, or raise ExpressionError."""
        root = self.at(*numbers)
        if root.machine.dtype is not self.dtype:
            raise ExpressionError("it gives another kind of sample than in other rows")
        return root

    def worded(self, error: ExpressionError | BadRow) -> tuple[str, str]:
        """Word a row's error, first with its numbers and then without them."""
        problem = str(error).partition("\n")[0].removesuffix(".")
        cause = masked(error.cause if isinstance(error, BadRow) else problem)
        return f"in {self.text}, {problem}{self.advice}", f"in {self.text}, {cause}{self.advice}"

    def _dtype(self) -> Dtype:
        """Find what a user's machine gives, by trying the numbers that most machines take."""
        for number in (Fraction(1, 4), 1, 2):
            with suppress(ExpressionError):
                return self.at(*[number] * len(self.columns)).machine.dtype
        return np.bool_


def masked(problem: str) -> str:
    """Take the numbers out of a planner's message, since any of them may come from the row.

    A lone 0 or 1 stays where it is the end of a range.
    """
    return _NUMBER.sub(lambda match: match["end"] or "…", problem)


@stored_as("by_rows")
def by_rows(flip: Work, plans: _Plans, inputs: Sequence[Inlet], rows: Wanted) -> NDArray[Any]:
    """Draw one sample for each row, from the graph that is planned with that row's numbers."""
    coins, samples = dict(zip(plans.inputs, inputs, strict=True)), []
    columns = [rows.columns[name].tolist() for name in plans.columns]
    for row, numbers in enumerate(zip(*columns, strict=True)):
        try:
            samples.append(flip.one(plans.for_row(numbers), coins))
        except (ExpressionError, BadRow) as error:
            raise rows.refusal(row, *plans.worded(error)) from None
    return np.array(samples, plans.dtype)


def planned_by_rows(
    whole: Expression,
    columns: frozenset[str],
    inputs: frozenset[str],
    plan: Callable[[Mapping[str, Any]], Node],
    dtype: Dtype | None,
) -> Task:
    """Make the task that calls `plan` for each row. With no `dtype`, trial plans find the type."""
    plans = _Plans(whole, sorted(columns), sorted(inputs), plan, dtype)
    what = Described(plans, str(whole), columns)
    return Task(operation(by_rows, plans.dtype, what, tuple(map(input_coin, plans.inputs))))
