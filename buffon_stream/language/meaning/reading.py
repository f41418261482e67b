"""Deciding what each part of an expression means, from its text and from which names are columns.

A coin can stand for its bias, as in `exp(-x)`, or for one toss that counts as 0 or 1, as in
`normal() + flip`. This module is the only place that chooses between the two. It never looks at a
column's values. So a caller that has those values in hand, and plans with them as known numbers,
gets the same law as a table that meets them row by row.

docs/language.md states the rule for users, under "Bias or toss".
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from buffon_stream.algebra.intervals.balls import is_probability
from buffon_stream.algebra.symbolic.form_functions import EXTREMES, ROUNDINGS
from buffon_stream.algebra.symbolic.forms import ONE, ZERO, Form
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning import toss_ranges
from buffon_stream.language.meaning.arithmetic_forms import is_arithmetic
from buffon_stream.language.meaning.cancelling import Sums
from buffon_stream.language.meaning.kinds import (
    WHOLE_OPERATIONS,
    Kind,
    Value,
    arguments_of,
    is_coin,
    kind_of_value,
)
from buffon_stream.operations.law_names import LAWS


class Names(Protocol):
    """What a reading needs of the scope in which the expression stands."""

    def value(self, expression: Expression) -> Value: ...
    def has_machine(self, expression: Expression) -> bool: ...
    def is_users_machine(self, name: object) -> bool: ...
    def inputs_in(self, expression: Expression) -> frozenset[str]: ...
    def has_promise(self, name: str) -> bool: ...
    def infinity_at(self, end: Expression) -> float | None: ...


class Reading:
    """The meaning of expressions in one scope, where `columns` are the names of the columns."""

    def __init__(self, names: Names, columns: Collection[str] = ()) -> None:
        self._names, self._columns = names, columns
        self._kinds: dict[Expression, Kind] = {}
        self._have_columns: dict[Expression, bool] = {}
        self._cancelling: dict[Expression, bool] = {}
        self._sums = Sums(self)

    def kind(self, part: Expression) -> Kind:
        if part not in self._kinds:
            self._kinds[part] = self._find_kind(part)
        return self._kinds[part]

    def calls(self, part: Expression, *names: str) -> bool:
        """Say whether the part calls one of these built-in names, which no user's machine hides."""
        is_named = part.kind == "call" and part.value in names
        return is_named and not self._names.is_users_machine(part.value)

    def is_formula(self, part: Expression) -> bool:
        """Say whether the part is arithmetic or a function, as against a machine or a name."""
        if is_arithmetic(part):
            return not self._names.is_users_machine(part.value)
        return self.calls(part, *EXTREMES)

    def rounds_tosses(self, part: Expression) -> bool:
        """Say whether the part rounds a formula in coins that gives numbers, as `//` would."""
        if not self.calls(part, *ROUNDINGS):
            return False
        coins = [operand for operand in part.operands if self.kind(operand) is Kind.COIN]
        return any(self.has_columns(coin) or self.cancels(coin) for coin in coins)

    def has_columns(self, part: Expression) -> bool:
        if part not in self._have_columns:
            self._have_columns[part] = any(name in self._columns for name in part.names())
        return self._have_columns[part]

    def known(self, part: Expression) -> Form | None:
        """Give the part's value if it is the same number in every row."""
        value = self._names.value(part) if self.kind(part) is Kind.KNOWN else None
        return value if isinstance(value, Form) else None

    def _find_kind(self, part: Expression) -> Kind:
        if part.kind == "name" and part.value in self._columns:
            return Kind.COLUMN
        if self.rounds_tosses(part):
            return Kind.LAW
        if self.is_formula(part):
            kind = max(map(self.kind, part.operands), default=Kind.KNOWN)
            return Kind.KNOWN if kind is Kind.COIN and self._ignores_its_coins(part) else kind
        if part.kind == "operator":
            kind = max(map(self.kind, part.operands))
            if kind < Kind.COIN:
                return kind
            return Kind.LAW if part.value[0] in ("//", "%") else Kind.COIN
        if self.calls(part, "cond"):
            return Kind.COIN if self._gives_yes_or_no(arguments_of(part)[1:]) else Kind.LAW
        if self.calls(part, "total", "truncated", "timestamp"):
            infinite = {end for end in part.ends() if self._names.infinity_at(end)}
            finite = [argument for argument in arguments_of(part) if argument not in infinite]
            is_random = max(map(self.kind, finite)) >= Kind.COIN
            return Kind.LAW if is_random else Kind.COLUMN
        if part.kind == "call" and part.value in CATALOGUE and self.calls(part, part.value):
            return Kind.LAW if part.value in LAWS else Kind.COIN
        return kind_of_value(self._names.value(part))

    def _ignores_its_coins(self, formula: Expression) -> bool:
        """Find `0*flip` and `flip**0`, which are the same number for a bias and for a toss."""
        if formula.kind not in ("product", "power") or self.has_columns(formula):
            return False
        deciding = formula.operands if formula.kind == "product" else formula.operands[1:]
        return any(self.known(operand) == ZERO for operand in deciding)

    def is_coin_between(self, branches: list[Expression]) -> bool:
        """Say whether `cond` takes these branches for chances. Otherwise it gives one of them."""
        kinds = list(map(self.kind, branches))
        known = [form for form in map(self.known, branches) if form is not None]
        if Kind.LAW in kinds or not all(map(is_probability, known)):
            return False
        if any(map(self.gives_a_count, branches)):
            return False
        columns = kinds.count(Kind.COLUMN)
        return not columns or columns + sum(form in (ZERO, ONE) for form in known) < len(branches)

    def _gives_yes_or_no(self, branches: list[Expression]) -> bool:
        def is_comparison(branch: Expression) -> bool:
            is_operator = branch.kind == "operator" and branch.value[0] not in ("//", "%")
            return is_operator and self.kind(branch) is not Kind.KNOWN

        return self.is_coin_between(branches) or all(map(is_comparison, branches))

    def could_be_a_coin(self, part: Expression) -> bool:
        """Say whether a law is one only because a `cond` in it gives the value of a column.

        Where a coin is needed, such columns are chances, as they are anywhere else.
        """
        if self.kind(part) is not Kind.LAW or not self.has_columns(part):
            return False
        if not (self.is_formula(part) or self.calls(part, "cond")):
            return False
        return all(self.kind(o) is not Kind.LAW or self.could_be_a_coin(o) for o in part.operands)

    def is_formula_in_coins(self, part: Expression) -> bool:
        """Say whether the part is one that could be about biases, or about tosses."""
        return self.kind(part) is Kind.COIN and self.is_formula(part)

    def counts_tosses(self, formula: Expression) -> bool:
        """Say whether a formula in coins is arithmetic on tosses, where a number is needed.

        That is beside a law, in a comparison, and in a law's parameter. Otherwise the formula is
        about biases, and the number is one toss of the coin that it describes.
        """
        if self.cancels(formula):
            return True
        if not is_arithmetic(formula):
            return False
        if self.is_whole_arithmetic(formula):
            return True
        return not self.has_columns(formula) and not self._names.has_machine(formula)

    def gives_a_count(self, part: Expression) -> bool:
        """Say whether a formula of columns and coins, with no law in it, gives a number.

        Most are coins, such as `p*flip`. Those that add noise to a column are not.
        """
        if not (self.is_formula_in_coins(part) and self.has_columns(part)):
            return False
        if self.cancels(part):
            return True
        if not self.is_whole_arithmetic(part):
            return False
        if inputs := self._names.inputs_in(part):
            # Sums and multiples of an input's bias are what its users come for.
            is_bounded = any(map(self._names.has_promise, inputs))
            return not is_bounded and toss_ranges.spreads_a_column(self, part, by=2)
        if not toss_ranges.adds_tosses(self, part):
            return False
        return toss_ranges.can_leave_zero_to_one(self, part, self._sums.spelling)

    def tosses_give_its_bias(self, formula: Expression) -> bool:
        """Say whether arithmetic on tosses is a way to toss the coin that a formula describes.

        Sums and products of independent tosses have the formula as their mean, so they serve as a
        chance of heads if they stay from 0 to 1. With columns, each row is checked as it comes.
        """
        if not self.is_whole_arithmetic(formula) or self.cancels(formula):
            return False
        if self.has_columns(formula):
            return not toss_ranges.spreads_a_column(self, formula, by=1)
        low, high = toss_ranges.span(self, formula)
        return low >= 0 and high <= 1

    def is_whole_arithmetic(self, part: Expression) -> bool:
        """Say whether it only adds and multiplies coins, columns and whole numbers."""
        if (known := self.known(part)) is not None:
            return known.rational is not None and known.rational.denominator == 1
        if not (self.is_formula_in_coins(part) and is_arithmetic(part)):
            return True
        is_whole = part.kind in WHOLE_OPERATIONS
        return is_whole and all(map(self.is_whole_arithmetic, part.operands))

    def cancels(self, part: Expression) -> bool:
        """Say whether coins would drop out of a formula if they stood for their biases.

        Nobody writes `flip - flip` or `2*flip - 1` in order to add zero.
        """
        if part not in self._cancelling:
            self._cancelling[part] = self.is_formula_in_coins(part) and (
                any(map(self.cancels, part.operands)) or self._cancels_here(part)
            )
        return self._cancelling[part]

    def _cancels_here(self, formula: Expression) -> bool:
        if not self.has_columns(formula) and not is_coin(self._names.value(formula)):
            return True
        return formula.kind == "sum" and self._sums.cancels(formula)
