"""Builds terms: arithmetic, comparisons, and laws whose parameters are themselves terms.

Each builder adds the checks that its operands need. A known operand is checked at once, and any
other in every row. The steps that a builder makes go into digests, so their shape must not change.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from buffon_stream.algebra.domains import (
    COUNT,
    LARGEST_FLOAT,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Domain,
)
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals import certified, exact
from buffon_stream.algebra.intervals.balls import rational_value, sign
from buffon_stream.algebra.symbolic.form_functions import ENDS_OF_CLIP, require_in_order
from buffon_stream.algebra.symbolic.form_text import show
from buffon_stream.algebra.symbolic.forms import as_form
from buffon_stream.graph.catalogue import require
from buffon_stream.laws.families import FAMILIES, law_name_of
from buffon_stream.operations import steps
from buffon_stream.operations.steps import ABOVE, BELOW, EQUAL
from buffon_stream.operations.terms import FLIPS, ROW, Known, Plain, Step, Term, later

RELATIONS = {
    "<": BELOW, "<=": BELOW + EQUAL, "==": EQUAL, "!=": BELOW + ABOVE, ">=": ABOVE + EQUAL,
    ">": ABOVE,
}  # fmt: skip
_LARGEST_WHOLE_POWER = 64
_INT64 = Domain("a whole number that fits in int64", -(1 << 63), (1 << 63) - 1, is_whole=True)


def constant(number: int | float | Fraction) -> Known:
    return Known(as_form(Fraction(number)))


def arithmetic(function: Callable[..., Any], *operands: Term) -> Term:
    """Make a step whose result is whole if its operands all are."""
    return Step(function, operands, np.int64, range(len(operands)))


def folded(function: Callable[..., Any], terms: Sequence[Term]) -> Term:
    """Combine terms by a function of two, by halves, so that a long sum is not a deep one."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return arithmetic(function, folded(function, terms[:half]), folded(function, terms[half:]))


def _fractional(function: Callable[..., Any], *operands: Term) -> Term:
    """Make a step whose result is a float, whatever its operands are."""
    return Step(function, operands, np.float64, range(len(operands)))


def _checked(x: Term, relation: int, bound: float, rule: str) -> Term:
    """Require a relation of x to a bound: now if x is known, and otherwise in each row."""
    if not isinstance(x, Known):
        return Step(
            steps.checked, [x, Plain(relation), constant(bound), Plain(rule)], np.bool_, [0]
        )
    is_good = relation >> sign(x.form - Fraction(bound)) + 1 & 1
    require(bool(is_good), rule.replace("{}", show(x.form)[:40]))
    return x


def inside(name: str, x: Term, domain: Domain) -> Term:
    """Require x to lie in a domain. For a whole domain, the term gives an int, as samplers need."""
    rule = f"{name} is {{}}, but it must be {domain.text}"
    ends = (domain.low, ABOVE, "("), (domain.high, BELOW, ")")
    for bound, relation, bracket in ends:
        if abs(bound) != LARGEST_FLOAT or isinstance(x, Known):
            is_open = bracket in domain.open_ends
            x = _checked(x, relation if is_open else relation + EQUAL, bound, rule)
    if not domain.is_whole:
        return x
    if isinstance(x, Known):
        value = rational_value(x.form)
        require(value is not None and value.denominator == 1, rule.replace("{}", show(x.form)[:40]))
        x = x if x.is_always_whole else constant(value or 0)
    return Step(steps.checked_whole, [x, Plain(rule)])


def as_number(x: Term) -> Term:
    """Give a term as an exact number, also one that `inside` has made an int."""
    is_int = isinstance(x, Step) and x.function is steps.checked_whole
    return Step(exact.number, [x]) if is_int else x


def _divisor(x: Term) -> Term:
    return _checked(x, BELOW + ABOVE, 0, "this divides by zero")


def product(tops: Sequence[Term], bottoms: Sequence[Term] = ()) -> Term:
    """Multiply the `tops`, and divide by the `bottoms`.

    A fraction's denominator divides, since x/10 is often exact where x*0.1 in floats is not.
    """
    above, below = [], list(map(_divisor, bottoms))
    for top in tops:
        if (value := top.rational) is None or (value.denominator == 1 and value != 1):
            above.append(top)
        else:
            if value.numerator != 1:
                above.append(constant(value.numerator))
            if value.denominator != 1:
                below.append(constant(value.denominator))
    result = folded(exact.times, above or [constant(1)])
    if below:
        return _fractional(exact.over, result, folded(exact.times, below))
    return result if len(above) > 1 else arithmetic(exact.times, result, constant(1))


def divided(operator: str, a: Term, b: Term) -> Term:
    """Make the term for a // b or a % b."""
    if operator == "%":
        return arithmetic(steps.remainder, a, _divisor(b))
    return Step(steps.quotient, [a, _divisor(b)])


def power(base: Term, exponent: Term) -> Term:
    """Raise a term to a power. A small whole power is multiplied out, so that it stays exact."""
    n = exponent.rational
    if n is None or n.denominator != 1 or abs(n) > _LARGEST_WHOLE_POWER:
        return _fractional(exact.power, base, exponent)
    whole = Step(steps.whole_power, [base, Plain(abs(int(n)))], np.int64, [0])
    return whole if n >= 0 else product([], [whole])


def applied(name: str, *arguments: Term) -> Term:
    """Call one of the language's functions, with a check that each argument is in its domain."""
    function = FUNCTIONS[name]
    operands: list[Term] = [] if function.is_stored_by_name else [Plain(name, name)]
    places = range(len(operands), len(operands) + len(arguments))
    for parameter, x in zip(function.parameters, arguments, strict=True):
        if parameter.domain:
            x = inside(f"the {parameter.role} of {name}", x, parameter.domain)
        if parameter.pole is not None:
            rule = f"{name} has no value at {parameter.pole}"
            x = _checked(x, BELOW + ABOVE, parameter.pole, rule)
        operands.append(x)
    return Step(function.step, operands, np.float64, places)


def clipped(x: Term, low: Term, high: Term) -> Term:
    """Make the term for the number from `low` to `high` that is nearest to x."""
    if isinstance(low, Known) and isinstance(high, Known):
        require_in_order(low.form, high.form)
        return arithmetic(steps.least, arithmetic(steps.greatest, x, low), high)
    return Step(steps.clipped, [x, low, high, Plain(ENDS_OF_CLIP)], np.int64, range(3))


def compared(operators: Sequence[str], operands: Sequence[Term]) -> Term:
    """Make the coin for a comparison, or for a chain of two."""
    require(len(operators) <= 2, "a chain may have two comparisons, as in 1 < a < 2")
    parts = [operands[0]]
    for operator, operand in zip(operators, operands[1:], strict=True):
        parts += Plain(RELATIONS[operator]), operand
    return Step(steps.compared if len(operators) == 1 else steps.compared_twice, parts, np.bool_)


def as_parameter(name: str, x: Term, domain: Domain) -> Term:
    """Check a law's parameter. If it holds a real law, it is first rounded to float64."""
    return inside(name, Step(steps.rounded, [x], np.float64) if x.is_real else x, domain)


def tossed(p: Term, advice: str = "") -> Term:
    """Make a coin whose chance of heads is p. `advice` ends the error for a p outside [0, 1]."""
    domain = PROBABILITY._replace(text=PROBABILITY.text + advice)
    return Step(steps.tossed, [FLIPS, as_parameter("a probability", p, domain)], np.bool_)


def chance(by_tosses: Term, outcomes: Sequence[Term], mean: Term) -> Term:
    """Give a random chance of heads, or its mean in each row where some outcome is no probability.

    It keeps the key of `by_tosses`, since it differs only where that would have been an error.
    """
    ends = folded(steps.least, outcomes), folded(steps.greatest, outcomes)
    return Step(steps.chance, [by_tosses, *ends, mean], np.float64, has_first_key=True)


def law(name: str, given: Sequence[Term], names: Sequence[str]) -> Term:
    """Make a draw from one of `FAMILIES`. `names` are those of its parameters in the language."""
    family = FAMILIES[name]
    domains = list(family.domains.values())
    parameters = list(map(as_parameter, names, given, domains))
    if None not in (values := [term.rational for term in given]):
        for relation in family.relations:
            is_good = relation.holds(*values)
            require(is_good, f"{relation.name} must be {relation.text}")
    if family.row_check:
        function, rule = family.row_check
        parameters.append(Plain(rule))
    else:
        function = family.law
        parameters = [
            x if domain.is_whole else Step(certified.real, [x])
            for x, domain in zip(parameters, domains, strict=True)
        ]
    if family.rounding is None:
        return Step(exact.number, [Step(function, [FLIPS, *parameters])])
    return _fractional(certified.unrounded, Step(function, [FLIPS, *parameters], np.float64))


def integers(low: Term, high: Term) -> Term:
    """Make a uniform draw from `low` to `high` - 1."""
    ends = as_parameter("low", low, _INT64), as_parameter("high", high, _INT64)
    rule = Plain("high is {}, but it must be above low, by less than 2**63")
    return Step(exact.number, [Step(steps.integers, [FLIPS, *ends, rule])])


def chosen(coin: Term, heads: Term, tails: Term) -> Term:
    """Make the term for `cond`, which works out only the branch that the coin picks."""
    return Step(steps.chosen, [coin, later(heads), later(tails), ROW], np.bool_, [1, 2])


def weighted_index(weights: Sequence[Term]) -> Term:
    """Make a random index, by taking each in turn with its share of the weight that is left."""
    weights = [inside("a weight", weight, NOT_NEGATIVE) for weight in weights]
    result: Term = constant(len(weights) - 1)
    for index in reversed(range(max(len(weights) - 1, 1))):
        left = folded(exact.plus, weights[index:])
        if index == 0:
            left = inside("the sum of the weights", left, POSITIVE)
        share = _fractional(exact.over, weights[index], left)
        result = chosen(tossed(share), constant(index), result)
    return result


def summed(term: Term, times: Term) -> Term:
    """Make the sum of so many independent draws of a term."""
    count = as_parameter("the count", times, COUNT)
    return Step(steps.summed, [later(term), count, ROW], np.int64, [0])


def require_room(low: Term, high: Term, is_real: bool) -> None:
    """Refuse a range whose ends are known, if it is empty for a real law or for one of integers."""
    if isinstance(low, Known) and isinstance(high, Known):
        width = sign(high.form - low.form)
        require(width > 0 if is_real else width >= 0, "the range is empty")


def first_inside(term: Term, low: Term, high: Term) -> Term:
    """Make the first of a term's repeated draws that lies from `low` to `high`."""
    require_room(low, high, term.is_real)
    rule = f"none of {steps.MOST_TRIALS:,} draws lay in the range from {{}}, or it is empty"
    return Step(steps.first_inside, [later(term), low, high, Plain(rule), ROW], np.int64, [0])


@dataclass(frozen=True)
class _Operand:
    """A term with the operators that the relations among a law's parameters are written in."""

    term: Term

    def __add__(self, other: _Operand) -> _Operand:
        return _Operand(arithmetic(exact.plus, self.term, other.term))

    def __and__(self, other: _Operand) -> _Operand:
        return _Operand(arithmetic(exact.times, self.term, other.term))

    def __lt__(self, other: _Operand) -> _Operand:
        return _Operand(compared(["<"], [self.term, other.term]))

    def __le__(self, other: _Operand) -> _Operand:
        return _Operand(compared(["<="], [self.term, other.term]))


def conditions(step: Step) -> list[Term]:
    """Give the checks that a random step makes among its operands, as terms that draw nothing."""

    def related(x: Term, relation: int, bound: Term, rule: Term) -> Term:
        return Step(steps.checked, [x, Plain(relation), bound, rule], np.bool_, [0])

    given = list(map(as_number, step.operands[1:]))
    if step.function is steps.integers:
        low, high, rule = given
        end = arithmetic(exact.plus, low, constant(1 << 63))
        return [related(related(high, ABOVE, low, rule), BELOW, end, rule)]
    if step.function is steps.clipped:
        low, high, rule = given
        return [related(low, BELOW + EQUAL, high, rule)]
    if step.function is steps.first_inside:
        law, low, high = step.operands[0].operands[0], *given[:2]
        is_continuous = isinstance(law, Step) and law.function is certified.unrounded
        last = divided("//", high, constant(1)) if law.is_always_whole else high
        rule = Plain("the range from {} is empty")
        return [related(low, BELOW if is_continuous else BELOW + EQUAL, last, rule)]
    family = FAMILIES.get(law_name_of(step.function))
    if family is None or not family.row_check:
        return []
    parameters = list(map(_Operand, given[:-1]))
    return [
        _checked(rule.holds(*parameters).term, ABOVE, 0, f"{rule.name} must be {rule.text}")
        for rule in family.relations
    ]
