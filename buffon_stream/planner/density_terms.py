"""Reading `density` and `pmf`: their formula of one variable, their range, and any columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, Protocol

from buffon_stream.algebra.envelopes import formulas
from buffon_stream.algebra.envelopes.formulas import Formula
from buffon_stream.algebra.envelopes.pieces import Staircase
from buffon_stream.algebra.envelopes.staircases import staircase
from buffon_stream.algebra.intervals.exact import Refused
from buffon_stream.algebra.symbolic.form_functions import ROUNDINGS
from buffon_stream.algebra.symbolic.forms import ZERO, Form
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.catalogue import CATALOGUE, require
from buffon_stream.language.expressions import BINDERS, Expression, at
from buffon_stream.language.meaning.arithmetic_forms import is_arithmetic
from buffon_stream.language.meaning.kinds import Kind, arguments_of
from buffon_stream.language.syntax.call_arguments import bind, require_arity
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.operations.densities import staircase_law, staircase_law_by_rows
from buffon_stream.operations.terms import Term
from buffon_stream.planner.meanings import Meanings
from buffon_stream.planner.namespace import require_free_name
from buffon_stream.planner.per_row_plans import masked

NAMES = "density", "pmf"


class RowMeanings(Meanings, Protocol):
    def columns_in(self, expression: Expression) -> frozenset[str]: ...
    def with_numbers(self, numbers: Mapping[str, Any]) -> RowMeanings: ...


def _fixed(scope: Meanings, part: Expression) -> Form | None:
    """Give a part that does not hold the variable, or None if it differs from row to row."""
    with at(part):
        require(
            scope.literal_reading.kind(part) <= Kind.COLUMN,
            f"{part.as_typed()} counts as random, but the formula and the range of a density or "
            "pmf may hold only known numbers and columns",
        )
    return value if isinstance(value := scope.value(part), Form) else None


class _Reader:
    """Reads one call. A part that differs from row to row is read as the variable."""

    def __init__(self, scope: Meanings, call: Expression) -> None:
        self._scope, self._name, entry = scope, call.value, CATALOGUE[call.value]
        self._given = bind(call, entry.usage, entry.signature)
        with at(variable := self._given[BINDERS[self._name][1]]):
            require(variable.kind in ("name", "text"), "the variable must be a name, such as x")
            require_free_name(variable.value)
        self._variable = variable.value
        self.is_fixed = True
        self._formula = self._read(body := self._given["f"])
        self._ends = self._end("low", -math.inf), self._end("high", math.inf)
        require(
            self._variable in body.names() or "high" in self._given,
            f"the formula does not hold {self._variable}, so it needs a finite range",
        )

    def staircase(self) -> Staircase:
        assert self.is_fixed
        return staircase(self._formula, *self._ends, self._name == "pmf", self._variable)

    def _end(self, name: str, infinity: float) -> Form | None:
        if name not in self._given:
            return ZERO if (self._name, name) == ("pmf", "low") else None
        with at(end := self._given[name]):
            if found := self._scope.infinity_at(end):
                require(found == infinity, f"the range is empty, since {name} is {found}")
                return None
        self.is_fixed &= (value := _fixed(self._scope, end)) is not None
        return value

    def _read(self, part: Expression) -> Formula:
        if self._variable not in part.names():
            self.is_fixed &= (value := _fixed(self._scope, part)) is not None
            return formulas.X if value is None else formulas.as_formula(value)
        if part.kind == "name":
            return formulas.X
        with at(part):
            if not self._scope.reading.is_formula(part) or part.value in ROUNDINGS:
                raise ExpressionError(
                    f"the formula of a {self._name} cannot apply this to {self._variable}. It may "
                    "use + - * / **, abs, min, max, clip and functions such as exp and lgamma"
                )
            return self._operated(part)

    def _operated(self, part: Expression) -> Formula:
        operands = part.operands
        match part.kind:
            case "sum" | "product":
                return reduce(self._joined(part.kind), operands[1:], self._read(operands[0]))
            case "minus":
                return -self._read(operands[0])
            case "over":
                return 1 / self._read(operands[0])
            case "power":
                return self._read(operands[0]) ** self._read(operands[1])
        if is_arithmetic(part):
            require_arity(part)
        elif (in_order := arguments_of(part)) and part.keywords:
            operands = tuple(in_order)
        return formulas.call(part.value, *map(self._read, operands))

    def _joined(self, kind: str) -> Any:
        """Give the function that takes one more term into a sum, or one more factor."""
        inverse, forwards, backwards = ("minus", *"+-") if kind == "sum" else ("over", *"*/")

        def join(so_far: Formula, part: Expression) -> Formula:
            if part.kind == inverse:
                return formulas.call(backwards, so_far, self._read(part.operands[0]))
            return formulas.call(forwards, so_far, self._read(part))

        return join


def term_of(scope: RowMeanings, call: Expression) -> Term:
    """Make the term of a call. With columns, each distinct row gets a staircase of its own."""
    if (reader := _Reader(scope, call)).is_fixed:
        return staircase_law(reader.staircase())

    def plan(numbers: Mapping[str, Any]) -> Staircase:
        try:
            with planning():
                in_row = _Reader(scope.with_numbers(numbers), call)
                require(in_row.is_fixed, "a name in it has no known number in this row")
                return in_row.staircase()
        except ExpressionError as error:
            refusal = Refused("{}", problem := str(error).partition("\n")[0].removesuffix("."))
            refusal.rule = masked(problem)
            raise refusal from None

    columns = sorted(scope.columns_in(call))
    return staircase_law_by_rows(plan, columns, str(call), call.value == "pmf")
