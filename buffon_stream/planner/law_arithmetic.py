"""Building terms for arithmetic and comparisons in which laws, columns or tosses take part."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.intervals.balls import floor, sign
from buffon_stream.algebra.symbolic.form_functions import EXTREMES
from buffon_stream.algebra.symbolic.forms import ONE, ZERO, Base, Form, as_form
from buffon_stream.algebra.symbolic.substitution import replaced
from buffon_stream.graph.catalogue import CATALOGUE, require
from buffon_stream.language.expressions import Expression, at
from buffon_stream.language.meaning import ambiguities, arithmetic_forms
from buffon_stream.language.meaning.arithmetic_forms import is_arithmetic
from buffon_stream.language.meaning.kinds import Kind, Value, arguments_of, is_coin
from buffon_stream.language.syntax.call_arguments import require_arity
from buffon_stream.operations import building, steps
from buffon_stream.operations.operation_nodes import as_steps
from buffon_stream.operations.terms import Known, Step, Task, Term
from buffon_stream.planner.meanings import Meanings

_LARGEST_LISTING = 400  # steps
ADVICE = ". To count a toss as 0 or 1 beside a column, write toss(coin)"


def with_text(term: Term, expression: Expression) -> Term:
    """Label a term, for messages, with the text that it came from, unless it has a label."""
    term.text = term.text or expression.as_typed()
    return term


def as_term(scope: Meanings, expression: Expression) -> Term:
    """Read an expression where a number is needed, so that a coin is 0 or 1."""
    reading = scope.reading
    if reading.is_formula_in_coins(expression):
        if reading.counts_tosses(expression):
            return _arithmetic_on_tosses(scope, expression)
        scope.warn(ambiguities.of_formula(reading, expression, counts_tosses=False))
        if scope.value(expression) not in (ZERO, ONE):
            return as_toss(scope, expression)
    elif warning := ambiguities.of_choice(reading, expression):
        scope.warn(warning)
    return plain_term(scope, expression)


def plain_term(scope: Meanings, expression: Expression) -> Term:
    """Give a part's own value as a term, so that a formula in coins is one toss of one coin."""
    if isinstance(value := scope.value(expression), Term):
        return value
    return scope.known_term(expression, value) if value.known else Task(scope.as_coin(expression))


def _arithmetic_on_tosses(scope: Meanings, formula: Expression) -> Term:
    reading = scope.reading
    if scope.literal_reading.kind(formula) is Kind.KNOWN:  # a column was given 0, as in k*flip
        return plain_term(scope, formula)

    def is_doubtful(part: Expression) -> bool:
        is_plain = reading.is_whole_arithmetic(part) or reading.cancels(part)
        return reading.is_formula_in_coins(part) and not is_plain

    if is_doubtful(formula) and not any(map(is_doubtful, formula.operands)):
        scope.warn(ambiguities.of_formula(reading, formula, counts_tosses=True))
    with at(formula):
        return combined(scope, formula)


def as_toss(scope: Meanings, expression: Expression) -> Term:
    """Read an expression where a coin is needed, so that a column's number is its bias."""
    value = scope.value(expression)
    if isinstance(value, Term) and value.columns and scope.reading.could_be_a_coin(expression):
        return scope.coin_by_rows(expression)
    if isinstance(value, Form) or value.is_law:
        return Task(scope.as_coin(expression))
    return value if value.is_coin else building.tossed(value)


def as_chance(scope: Meanings, expression: Expression) -> Term:
    """Read the inside of `bernoulli`, where a formula in coins is about their biases."""
    literal = scope.literal_reading
    is_arithmetic_on_coins = is_arithmetic(expression) and literal.kind(expression) is Kind.COIN
    if not (is_arithmetic_on_coins and literal.tosses_give_its_bias(expression)):
        return plain_term(scope, expression)
    # Tossing each coin gives the same law, and stored seeds depend on doing so wherever it serves.
    by_tosses = combined(scope, expression)
    with suppress(_UnknownBias):
        if by_tosses.columns and (outcomes := _outcomes(scope, expression, by_tosses)):
            return building.chance(by_tosses, outcomes, _bias(scope, expression))
    return by_tosses


def _outcomes(scope: Meanings, formula: Expression, by_tosses: Term) -> list[Term]:
    """List the formula's value for each way in which its coins can fall, if those are few."""

    def fallen(scope: Meanings, part: Expression, tosses: Iterator[int]) -> Term:
        if scope.reading.kind(part) is not Kind.COIN:
            return plain_term(scope, part)
        if is_arithmetic(part):
            return combined(scope, part, partial(fallen, tosses=tosses))
        return building.constant(next(tosses))

    fallen(scope, formula, counter := itertools.count())
    if by_tosses.size << (coins := next(counter)) > _LARGEST_LISTING:
        return []
    return [fallen(scope, formula, iter(way)) for way in itertools.product((0, 1), repeat=coins)]


def of_forms(formula: Expression, operands: list[Form]) -> Form:
    """Apply a formula's outermost operation to operands that hold no law and no column."""
    if formula.kind == "call" and formula.value in EXTREMES:
        forms = dict(zip(formula.operands, operands, strict=True))
        in_order = arguments_of(formula) if formula.keywords else formula.operands
        return EXTREMES[formula.value](*(forms[operand] for operand in in_order))
    return arithmetic_forms.combined(formula, operands)


def combined(scope: Meanings, whole: Expression, read: Callable[..., Term] = as_term) -> Term:
    """Apply a formula's outermost operation to its operands, each made a term by `read`."""
    term = partial(read, scope)
    match whole.kind:
        case "sum":
            return building.folded(exact.plus, list(map(term, whole.operands)))
        case "minus":
            return building.arithmetic(steps.negated, term(whole.operands[0]))
        case "power":
            return building.power(*map(term, whole.operands))
        case "call" if whole.value in EXTREMES:
            operands = arguments_of(whole) if whole.keywords else whole.operands
            extreme: Term = CATALOGUE[whole.value].build(*map(term, operands))
            return extreme
        case "call":
            require_arity(whole)
            return building.applied(whole.value, *map(term, whole.operands))
    tops, bottoms = [], []
    for factor in whole.operands if whole.kind == "product" else [whole]:
        if factor.kind == "over":
            bottoms.append(term(factor.operands[0]))
        else:
            tops.append(term(factor))
    return building.product(tops, bottoms)


class _UnknownBias(Exception):
    """A coin's bias cannot be worked out from the row, as that of an input cannot."""

    pass


def _bias(scope: Meanings, part: Expression) -> Term:
    """Give a part's value in each row as a term, with each coin standing for its bias."""
    value = scope.value(part)
    if not is_coin(value):
        return plain_term(scope, part)
    if is_arithmetic(part):
        return combined(scope, part, _bias)
    if bias := _bias_of_toss(value if isinstance(value, Term) else as_steps(scope.as_coin(part))):
        return bias
    raise _UnknownBias


def _bias_of_toss(toss: Term | None) -> Term | None:
    """Give the chance of a coin that is one toss of a number which is not itself random."""
    if isinstance(toss, Step) and toss.function is steps.tossed and not toss.operands[1].is_random:
        return toss.operands[1]
    return None


def of_known_biases(scope: Meanings, whole: Expression) -> Term | None:
    """Make a coin of a formula whose coins have known biases in each row, or give None."""
    try:
        return building.tossed(combined(scope, whole, _bias), ADVICE)
    except _UnknownBias:
        return None


def bias_in_a_row(scope: Meanings, formula: Expression) -> Form | None:
    """Work out a formula such as `k*coin(1/4)` for one row, if all its coins' biases are known.

    The planner takes each machine's bias for unknown, and so may refuse what `of_known_biases`
    lets a table do. This lets a single row do it too.
    """
    if not (is_arithmetic(formula) and scope.reading.has_columns(formula)):
        return None
    form = scope.as_formula(formula)
    biases: dict[Base, Form] = {}
    for symbol in form.coins:
        if not isinstance(bias := _bias_of_toss(as_steps(symbol.coin)), Known):
            return None
        biases[symbol] = bias.form
    return replaced(form, biases)


def operated(scope: Meanings, whole: Expression) -> Value:
    """Work out a comparison, `//` or `%`."""
    reading, operators = scope.reading, whole.value
    kinds = set(map(reading.kind, whole.operands))
    is_division = operators[0] in ("//", "%")
    if Kind.COIN in kinds and kinds.isdisjoint((Kind.COLUMN, Kind.LAW)):
        require(
            reading.has_columns(whole) or any(map(reading.cancels, whole.operands)),
            f"{operators[0]} needs a law or a column beside it, since a coin's bias is never seen. "
            "To count a toss as 0 or 1, write toss(coin)",
        )
    values = list(map(scope.value, whole.operands)) if max(kinds) < Kind.COIN else []
    forms = [value for value in values if isinstance(value, Form)]
    if len(forms) < len(whole.operands):
        terms = [as_term(scope, operand) for operand in whole.operands]
        return (
            building.divided(operators[0], *terms)
            if is_division
            else building.compared(operators, terms)
        )
    if is_division:
        quotient = as_form(floor(forms[0] / forms[1]))
        return quotient if operators[0] == "//" else forms[0] - forms[1] * quotient
    holds = (
        building.RELATIONS[operator] >> sign(a - b) + 1 & 1
        for operator, a, b in zip(operators, forms, forms[1:], strict=False)
    )
    return as_form(math.prod(holds))
