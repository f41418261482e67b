"""The arithmetic of formulas as they are typed: exact while it can be, and then on Arb balls."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

from flint import acb, arb

from buffon_stream.algebra.intervals.balls import as_ball

Exact: TypeAlias = int | Fraction
Number: TypeAlias = Any  # exact, or a ball. NaN where it is undefined
NAN = arb.nan()
_LARGEST_EXACT_POWER = 20_000  # in bits


class Unknown(Exception):
    """What was typed cannot be worked out. The message says why."""


def exact(number: Number) -> Exact:
    """Give a ball's middle, or the whole number that the ball cannot be told from."""
    if not isinstance(number, arb):
        return int(number) if number.denominator == 1 else Fraction(number)
    if not number.is_finite() or not number.rad() <= 1e-10 * (1 + abs(number)):
        raise Unknown("a number in it is undefined, or cannot be pinned down")
    digits, exponent = map(int, number.mid().man_exp())
    if abs(exponent) > _LARGEST_EXACT_POWER:
        raise Unknown("a number in it is too extreme")
    middle = digits * Fraction(2) ** exponent
    return round(middle) if number.contains(round(middle)) else middle


def _mixed(function: Callable[..., Any], a: Number, b: Number) -> Number:
    if isinstance(a, arb) or isinstance(b, arb):
        return function(as_ball(a), as_ball(b))
    return function(a, b)


plus, times = partial(_mixed, operator.add), partial(_mixed, operator.mul)


def over(a: Number) -> Number:
    """Give 1/a, which is NaN at zero."""
    return 1 / a if isinstance(a, arb) else Fraction(1, a) if a else NAN


def power(base: Number, exponent: Number) -> Number:
    if not isinstance(exponent, arb) and exponent.denominator == 1:
        if not isinstance(base, arb):
            bits = base.numerator.bit_length() + base.denominator.bit_length()
            if bits * abs(exponent) < _LARGEST_EXACT_POWER and (base or exponent >= 0):
                return Fraction(base) ** int(exponent)
        return as_ball(base) ** int(exponent)
    base, exponent = as_ball(base), as_ball(exponent)
    if base.contains(0) and base.is_finite() and exponent > 0:
        return 0 if base.is_zero() else (base.abs_upper() ** exponent).union(0)
    return base**exponent


def _on_balls(name: str, a: Number) -> Number:
    return getattr(as_ball(a), name)()


def _extreme(name: str, a: Number, b: Number) -> Number:
    if isinstance(a, arb) or isinstance(b, arb):
        return getattr(as_ball(a), name)(as_ball(b))
    return min(a, b) if name == "min" else max(a, b)


def _quotient(a: Number, b: Number) -> int:
    return math.floor(exact(times(a, over(b))))


def _round(a: Number, digits: Number = 0) -> Exact:
    """Round as Python's fractions do. Doubling first shows a tie as a whole number."""
    scale = Fraction(10) ** int(exact(digits))
    return Fraction(round(Fraction(exact(times(a, 2 * scale)), 2)), scale)


def _compare(relation: Callable[..., bool], a: Number, b: Number) -> int:
    return int(relation(exact(plus(a, -b)), 0))


class _Operations(dict[str, Callable[..., Number]]):
    """Operations by name. A function that is not listed is Arb's method of the same name.

    So a new function needs no entry, and yet its value does not come from the planner's record.
    """

    def __missing__(self, name: str) -> Callable[..., Number]:
        if not hasattr(arb, name):
            raise Unknown(f"there is no second way to work out {name}")
        return self.setdefault(name, partial(_on_balls, name))


RELATIONS = {
    "<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne, ">=": operator.ge,
    ">": operator.gt,
}  # fmt: skip
OPERATIONS = _Operations({
    "sqrt": lambda a: power(a, Fraction(1, 2)),
    "log2": lambda a: as_ball(a).log() / arb(2).log(),
    "log10": lambda a: as_ball(a).log() / arb(10).log(),
    "polylog": lambda s, z: acb(as_ball(z)).polylog(acb(as_ball(s))).real,
    "floor": lambda a: math.floor(exact(a)),
    "ceil": lambda a: math.ceil(exact(a)),
    "round": _round,
    "clip": lambda a, low, high: _extreme("min", _extreme("max", a, low), high),
    **{name: partial(_extreme, name) for name in ("min", "max")},
    **{name: partial(_compare, relation) for name, relation in RELATIONS.items()},
    **{"sum": plus, "product": times, "minus": operator.neg, "over": over, "power": power},
    **{"abs": abs, "//": _quotient, "%": lambda a, b: plus(a, -times(b, _quotient(a, b)))},
})  # fmt: skip
