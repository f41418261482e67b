"""Turning an expression into the graph of machines that samples it. This is the planner's entry.

Each part gets a value. A known number or a formula in coins is a form, for which `coins/` finds a
machine. A part that holds a law or a column is a term, which `law_arithmetic` builds. Whether a
coin stands for its bias or for a toss is decided by the scope's `Reading`, and never here.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any

import numpy as np

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals.float_balls import EXACT_INTEGERS
from buffon_stream.algebra.intervals.formula_ranges import Range
from buffon_stream.algebra.symbolic.effort_limit import spend
from buffon_stream.algebra.symbolic.form_functions import EXTREMES
from buffon_stream.algebra.symbolic.forms import Form, as_form
from buffon_stream.errors import BuffonWarning, ExpressionError
from buffon_stream.graph.catalogue import CATALOGUE, Scaled, require
from buffon_stream.graph.nodes import FLIP, Node
from buffon_stream.language.expressions import Expression, at
from buffon_stream.language.meaning.kinds import Kind, Value, is_coin
from buffon_stream.language.meaning.reading import Reading
from buffon_stream.language.meaning.text_values import MICROSECONDS, Coder
from buffon_stream.language.syntax import likely_mistakes
from buffon_stream.language.syntax.call_arguments import WrongArguments, bind
from buffon_stream.language.syntax.parser import as_expression, parse
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.machines.integrals import Body
from buffon_stream.machines.known_coins import known
from buffon_stream.operations import timestamps
from buffon_stream.operations.law_names import SECTION
from buffon_stream.operations.operation_nodes import task_of
from buffon_stream.operations.terms import Dtype, Field, Known, Term
from buffon_stream.planner import calls, density_terms, law_arithmetic, machine_terms
from buffon_stream.planner.coins.formula_plans import Plans
from buffon_stream.planner.coins.rule_parts import unknown
from buffon_stream.planner.law_arithmetic import with_text
from buffon_stream.planner.namespace import (
    CONSTANTS,
    MISPLACED_INFINITY,
    Namespace,
    as_value,
    labelled_value,
    require_free_name,
)
from buffon_stream.planner.per_row_plans import planned_by_rows

__all__ = [
    "CONSTANTS",
    "Scope",
    "check_calls",
    "ignore_warning",
    "issue_warning",
    "require_free_name",
]


def issue_warning(text: str) -> None:
    warnings.warn(text, BuffonWarning, stacklevel=1)


def ignore_warning(text: str) -> None:
    """Drop a warning, for a scope that reads a formula whose warnings have been given."""


class Scope(Namespace):
    """A namespace that can also work out what expressions mean. `warn` gets each warning once."""

    def __init__(
        self,
        inputs: Collection[str] | None = (),
        promises: Mapping[str, Range] | None = None,
        warn: Callable[[str], None] = issue_warning,
    ) -> None:
        super().__init__(inputs, promises)
        self._plans = Plans(promises, self.as_formula)
        self._is_guessing = False  # whether it only tries out what a user may have meant
        self._integrals_around = 0
        self._values: dict[Expression, Value] = {}
        self._warn, self._warned = warn, set[str]()
        self._numbers: Mapping[str, int | float | Fraction] = {}  # that columns were given
        self._read_with(frozenset())

    def _read_with(self, columns: frozenset[str]) -> None:
        self._columns = columns
        self.reading = Reading(self, columns)
        self.literal_reading = Reading(self, columns.difference(self._numbers))

    def warn(self, text: str) -> None:
        if text not in self._warned and not self._is_guessing:
            self._warned.add(text)
            self._warn(text)

    def whole_value(self, expression: Expression) -> Value:
        """Read an expression that stands alone, and not as an argument or an operand."""
        with at(expression):
            if self.reading.gives_a_count(expression):
                return law_arithmetic.as_term(self, expression)
            calls.warn_if_cancelled(self, expression)
        return self.value(expression)

    def in_numbers(self, whole: Expression) -> Expression:
        """Give a whole expression with codes in the place of the words that it compares."""
        return Coder(self.is_users_machine).number(whole)

    def machine(self, source: str | Expression) -> Node:
        """Plan the graph of a whole expression."""
        with planning():
            expression = self.in_numbers(as_expression(source))
            if isinstance(value := self.whole_value(expression), Form):
                return self.as_coin(expression)
            with at(expression):
                return task_of(with_text(value, expression))

    def _inner_scope(self, names: Mapping[str, Value]) -> Scope:
        inner = Scope((), self._promises)
        inner._inherit(self, names)
        inner._warn, inner._warned, inner._is_guessing = self._warn, self._warned, self._is_guessing
        inner._read_with(self._columns.union(names))
        return inner

    def with_columns(self, columns: Collection[str]) -> Scope:
        """Make a scope for a table's rows. A column hides any other meaning of its name."""
        inner = self._inner_scope({name: Field(name) for name in columns})
        inner._reads_a_table = True
        return inner

    def with_numbers(self, numbers: Mapping[str, int | float | Fraction]) -> Scope:
        """Give each of these columns one row's number, with which the planner can then work.

        An expression means here what it means under `with_columns`.
        """
        forms = {name: as_form(Fraction(value)) for name, value in numbers.items()}
        inner = self._inner_scope(forms)
        inner._numbers = numbers
        inner._read_with(inner._columns)  # so that the literal reading knows of the numbers
        return inner

    def known_term(self, expression: Expression, number: Form) -> Term:
        """Make a term of a known number. A vast float is whole, but must not overflow int64."""
        is_vast = number.rational is not None and abs(number.rational) >= EXACT_INTEGERS
        given = (self._numbers.get(name, 0) for name in expression.names())
        return Known(number, is_vast and not all(isinstance(value, int) for value in given))

    def define(self, name: str, expression: Expression) -> None:
        """Give an expression a name. Unless it is a known number, it must have a machine."""
        with planning():
            value = self.whole_value(self.in_numbers(expression))
        if isinstance(value, Term) or not value.known:
            root = self.machine(expression)
        self.names[name] = as_value(root) if is_coin(value) else value

    def form(self, text: str) -> Form:
        with planning():
            return self.as_formula(parse(text))

    def number(self, source: Any) -> Form:
        with planning():
            return self.as_known(as_expression(source))

    def value(self, expression: Expression) -> Value:
        """Give a part's form or term. A formula in coins is about their biases here."""
        if expression not in self._values:
            with at(expression), self.hinting(expression):
                self._values[expression] = self._evaluate(expression)
        return self._values[expression]

    @contextmanager
    def hinting(self, call: Expression) -> Iterator[None]:
        """Add what was probably meant to an error about a call's arguments."""
        try:
            yield
        except WrongArguments as error:
            if self._is_guessing:
                raise ExpressionError(str(error)) from None
            hint = likely_mistakes.for_arguments(call, self._has_meaning)
            if call.value in self.names and not self.is_users_machine(call.value):
                hint += f" To multiply by your own {call.value}, write {call.value}*(…)"
            raise ExpressionError(f"{error}{hint}") from None

    def _has_meaning(self, guess: str) -> bool:
        trial = self._inner_scope({})
        trial._reads_a_table, trial._is_guessing = self._reads_a_table, True
        with suppress(ExpressionError), planning():
            trial.value(parse(guess))
            return True
        return False

    def as_formula(self, expression: Expression) -> Form:
        """Read a part as a formula in biases, and refuse one that gives numbers."""
        if self._numbers and self.reading.could_be_a_coin(expression):
            return self._with_columns_as_chances(expression)
        if isinstance(value := self.value(expression), Term):
            with at(expression):
                typed = expression.as_typed()
                raise ExpressionError(
                    f"{typed} gives numbers, but a coin is needed here. A comparison such as "
                    f"{typed} > 0 is a coin"
                )
        return value

    def _with_columns_as_chances(self, part: Expression) -> Form:
        with at(part):
            if self.reading.is_formula(part):
                return law_arithmetic.of_forms(part, list(map(self.as_formula, part.operands)))
            entry = CATALOGUE["cond"]
            return unknown(calls.built(self, entry, bind(part, entry.usage, entry.signature)))

    def _of_formula(self, formula: Expression) -> Value:
        """Work out arithmetic or a function. With coins and no law, it is about their biases."""
        if formula.kind == "call" and formula.value in EXTREMES:
            bind(formula, CATALOGUE[formula.value].usage, CATALOGUE[formula.value].signature)
        kind = max(map(self.reading.kind, formula.operands), default=Kind.KNOWN)
        if self.reading.rounds_tosses(formula):
            kind = Kind.LAW
        if kind is not Kind.LAW:
            values = list(map(self.value, formula.operands))
            forms = [value for value in values if isinstance(value, Form)]
            if len(forms) == len(values):
                return law_arithmetic.of_forms(formula, forms)
        if kind is not Kind.COIN:
            return labelled_value(law_arithmetic.combined(self, formula), formula)
        coin = None if formula.value in EXTREMES else law_arithmetic.of_known_biases(self, formula)
        if not (coin or self.columns_in(formula)):
            # There are no rows to plan for, so an operand such as total(1/2, 2) is refused here.
            return law_arithmetic.of_forms(formula, list(map(self.as_formula, formula.operands)))
        return with_text(coin or self.coin_by_rows(formula), formula)

    def _evaluate(self, expression: Expression) -> Value:
        if self.reading.is_formula(expression):
            return self._of_formula(expression)
        match expression.kind:
            case "number":
                spend(-2)  # a literal is free, so that a list may be long
                return as_form(expression.value)
            case "name":
                return self._lookup(expression.value)
            case "infinity":
                raise ExpressionError(MISPLACED_INFINITY)
            case "operator":
                return labelled_value(law_arithmetic.operated(self, expression), expression)
            case "call":
                return labelled_value(self._call(expression), expression)
        raise ExpressionError(f"a number or a coin is needed here, not {expression.as_typed()}")

    def coin_by_rows(self, expression: Expression) -> Term:
        """Make a coin of columns that is planned anew with each row's numbers."""

        def plan(numbers: Mapping[str, Any]) -> Node:
            with planning():
                return self.with_numbers(numbers).as_coin(expression)

        columns, inputs = self.columns_in(expression), self.inputs_in(expression)
        return planned_by_rows(expression, columns, inputs, plan, np.bool_)

    def _call_by_rows(self, call: Expression) -> Term:
        def plan(numbers: Mapping[str, Any]) -> Node:
            return self.with_numbers(numbers).machine(call)

        dtype: Dtype | None = None
        if call.value in CATALOGUE and not self.is_users_machine(call.value):
            dtype = np.int64 if self.reading.kind(call) is Kind.LAW else np.bool_
        return planned_by_rows(call, self.columns_in(call), self.inputs_in(call), plan, dtype)

    def as_coin(self, expression: Expression) -> Node:
        """Plan a coin whose bias is the formula, or say why there is none."""
        try:
            return self._plans.coin(expression)
        except ExpressionError:
            if not (self._numbers and (bias := law_arithmetic.bias_in_a_row(self, expression))):
                raise
        with at(expression):
            return known(bias)

    def has_machine(self, expression: Expression) -> bool:
        return self._plans.any_coin(expression) is not None

    def as_scaled(self, expression: Expression) -> Scaled:
        """Plan a formula as a known number times a coin."""
        return self._plans.scaled(expression)

    def _call(self, call: Expression) -> Value | Node:
        name = call.value
        if name == MICROSECONDS:
            return timestamps.microseconds_of(law_arithmetic.as_term(self, call.operands[0]))
        entry = None if name in self.machines else CATALOGUE.get(name)
        if entry:
            given = bind(call, entry.usage, entry.signature)
            if entry.section == SECTION and name in density_terms.NAMES:
                return density_terms.term_of(self, call)
            if entry.section == SECTION:
                calls.warn_of_arguments(self, call, list(given.values()))
                built: Term = calls.built(self, entry, given)
                return built
            is_choice_in_a_row = name == "cond" and self._numbers
            if is_choice_in_a_row and (term := machine_terms.only_branch(self, given)):
                return term
            calls.warn_of_arguments(self, call, list(given.values()))
            if term := machine_terms.beyond_its_kernel(self, entry, given):
                return term
        elif name == "flip" and not call.operands:
            return FLIP
        elif isinstance(name, str) and name not in self.machines:
            require(
                name not in self.names, f"{name} takes no brackets. To multiply, write {name}*(…)"
            )
            raise likely_mistakes.unknown_machine(name, self.machines)
        if self._reads_a_table and self.columns_in(call):
            return self._call_by_rows(call)
        if not entry:
            return calls.users_machine(self, call)
        return calls.kernel_machine(self, call, entry, given)

    def as_body(self, body: Expression, w: Expression) -> Body:
        """Read an integral's body, to be planned once the variable `w` has a node."""
        with at(w):
            require(w.kind in ("name", "text"), "the variable of an integral must be a name")
            require_free_name(w.value)

        def inside(variable: Node) -> Node:
            outside = self.names, self._values, self._plans, self._integrals_around
            outer_reading = self._columns, self.reading, self.literal_reading
            self._read_with(self._columns - {w.value})
            self.names = self.names.new_child({w.value: as_value(variable)})
            self._values, self._integrals_around = {}, 1 + max(variable.free)
            self._plans = self._plans.with_empty_caches()
            try:
                return self.as_coin(body)
            finally:
                self.names, self._values, self._plans, self._integrals_around = outside
                self._columns, self.reading, self.literal_reading = outer_reading

        return Body(inside, self._integrals_around)

    def as_known(self, expression: Expression) -> Form:
        if not (form := self.as_formula(expression)).known:
            with at(expression):
                typed = expression.as_typed()
                raise ExpressionError(f"this must be a known number, but {typed} has a coin")
        return form


def check_calls(whole: Expression) -> None:
    """Refuse unknown machines and wrong arguments, before the names have any meaning."""
    scope = Scope(None)
    for part, _ in whole.parts():
        if part.kind == "call" and isinstance(name := part.value, str):
            with at(part), scope.hinting(part):
                if name in CATALOGUE:
                    bind(part, CATALOGUE[name].usage, CATALOGUE[name].signature)
                elif name not in FUNCTIONS and name not in ("flip", MICROSECONDS):
                    raise likely_mistakes.unknown_machine(name)
