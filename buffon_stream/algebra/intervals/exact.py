"""Does certified arithmetic that keeps exact numbers exact, since data is full of ties.

As it stands it runs on rationals, and on Arb once a number is irrational. Compiled, each value is a
fine ball, whose radius stays 0 for as long as no step has rounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from flint import arb, fmpq

from buffon_stream import limits
from buffon_stream.algebra.intervals import certified, float_balls, float_series
from buffon_stream.algebra.intervals.certified import Undecided
from buffon_stream.algebra.intervals.float_balls import INFINITY, Ball, fine, rough, two_sum
from buffon_stream.algebra.intervals.tracked_balls import lifted
from buffon_stream.algebra.rationals import as_fmpq
from buffon_stream.lanes.traced_floats import Answer, in_floats, to_integer, where, whole_part
from buffon_stream.stored_names import stored_as

Number: TypeAlias = Any  # an fmpq or an arb
_LARGEST_EXACT_POWER = 1 << 16  # bits


class Refused(Exception):
    """A row's value breaks a rule. `rule` is the message with {} in the place of the value."""

    def __init__(self, rule: str, value: object) -> None:
        super().__init__(rule.replace("{}", str(value)))
        self.rule = rule


def _exact_where(is_exact: Any, ball: Ball) -> Ball:
    """Clear the radius where no step rounded. The NaN or infinity of an overflow stays."""
    return Ball(ball.high, ball.low, where(is_exact & (ball.radius < INFINITY), 0.0, ball.radius))


def _is_one_float(a: Ball) -> Any:
    """Say whether a ball is exactly one float."""
    return (a.low == 0.0) & (a.radius == 0.0)


def _plus(a: Ball, b: Ball) -> Ball:
    """Add two balls. The sum is exact if neither addition of the low parts rounded."""
    lows, first_loss = two_sum(a.low, b.low)
    second_loss = two_sum(two_sum(a.high, b.high)[1], lows)[1]
    is_exact = (first_loss == 0.0) & (second_loss == 0.0) & (a.radius + b.radius == 0.0)
    return _exact_where(is_exact, a + b)


def _times(a: Ball, b: Ball) -> Ball:
    """Multiply two balls. Two parts hold the product of two floats, unless it nears underflow."""
    product = a * b
    by_zero = (_is_one_float(a) & (a.high == 0.0)) | (_is_one_float(b) & (b.high == 0.0))
    of_floats = _is_one_float(a) & _is_one_float(b) & (abs(product.high) > 2.0**-900)
    return _exact_where(by_zero | of_floats, product)


def _over(a: Ball, b: Ball) -> Ball:
    """Divide two balls. A float is the exact quotient if multiplying back gives the dividend."""
    quotient = a.high / b.high
    rest = _plus(a, -_times(b, Ball(quotient, 0.0 * quotient, 0.0 * abs(quotient))))
    is_exact = (rest.high + rest.low == 0.0) & (rest.radius == 0.0)
    ball = fine(a / b)
    exact = quotient, 0.0, 0.0
    return Ball(*map(where, [is_exact] * 3, exact, (ball.high, ball.low, ball.radius)))


def _order(a: Ball, b: Ball) -> Answer:
    gap = _plus(a, -b)
    near = rough(gap)
    sign = where(near.high > 0.0, 1.0, where(near.high < 0.0, -1.0, 0.0))
    return Answer(to_integer(sign), (gap.radius == 0.0) | (abs(near.high) > near.radius))


def _nearest(x: Ball) -> Answer:
    """Round a ball to the nearest float.

    Adding the two parts of an exact ball rounds it, ties included. Adding 0.0 clears a -0.0.
    """
    value, is_settled = float_balls.nearest(x := fine(x))
    return Answer(value + 0.0, is_settled | ((x.radius == 0.0) & (abs(value) < INFINITY)))


def _floor(x: Ball) -> Answer:
    value, is_settled = float_balls.floor(x)
    is_float = _is_one_float(x) & (abs(x.high) < 2.0**62)
    return Answer(where(is_float, to_integer(whole_part(x.high)), value), is_settled | is_float)


def _whole_below(x: Ball) -> Answer:
    value, is_settled = _floor(x)
    return Answer(fine(value), is_settled)


def _whole_nearest(x: Ball) -> Answer:
    """Take the floor of x + 1/2. That is settled at a tie only if the sum is exactly one float."""
    shifted = _plus(x, fine(0.5))
    value, is_settled = _floor(shifted)
    is_tie = _is_one_float(shifted) & (whole_part(shifted.high) == shifted.high)
    return Answer(fine(where(is_tie, value >> 1 << 1, value)), is_settled)


@in_floats(fine)
@stored_as("number")
def number(x: int | float) -> Number:
    """Make an exact number of an int or a finite float."""
    allow(math.isfinite(x), x, "{} is too large for float64")
    return as_fmpq(x)


@in_floats(_plus)
@stored_as("plus")
def plus(a: Number, b: Number) -> Number:
    return a + b


@in_floats(_times)
@stored_as("times")
def times(a: Number, b: Number) -> Number:
    return a * b


@in_floats(_over)
@stored_as("over")
def over(a: Number, b: Number) -> Number:
    """Divide a by b, which the caller has checked is not zero."""
    return a / b


@in_floats(_order)
def order(a: Number, b: Number) -> int:
    """Give the sign of a - b, or raise Undecided."""
    gap = a - b
    if gap > 0 or gap < 0 or gap == 0:
        return int(gap > 0) - int(gap < 0)
    raise Undecided


@in_floats(_nearest)
def nearest(x: Number) -> float:
    return certified.nearest(lifted(x))


@in_floats(_floor)
def floor(x: Number) -> int:
    return int(x.floor()) if isinstance(x, fmpq) else certified.floor(x)


@in_floats(_whole_below)
@stored_as("whole_below")
def whole_below(x: Number) -> Number:
    """Give the floor of x as an exact number, which may lie far beyond int64."""
    if isinstance(x, fmpq) or not abs(arb(x)) > 2**198:
        return fmpq(floor(x))
    if not abs(arb(x)) < 1 << limits.PRECISION:
        raise OverflowError if abs(arb(x)) > 1 << limits.PRECISION else Undecided
    if (whole := arb(x).floor().unique_fmpz()) is None:
        raise Undecided
    return fmpq(whole)


@in_floats(_whole_nearest)
@stored_as("whole_nearest")
def whole_nearest(x: Number) -> Number:
    """Give the whole number nearest to x, and the even one at a tie."""
    shifted = x + fmpq(1, 2)
    whole = whole_below(shifted)
    return whole - 1 if whole.p % 2 and order(shifted, whole) == 0 else whole


@in_floats(lambda condition, x, rule: Answer(condition, condition))
def allow(condition: bool, x: Number, rule: Any) -> bool:
    """Raise Refused unless the condition holds. `rule` is the error's text, with {} for x."""
    if not condition:
        value = int(x.p) if isinstance(x, fmpq) and x.q == 1 and abs(x) < 2**64 else float(arb(x))
        raise Refused(rule, value)
    return condition


def log_to_base(base: int, x: Number) -> Number:
    """Give the logarithm of x to a base. A whole result is exact, so that it can tie."""
    value = lifted(x).log() / lifted(base).log()
    whole = value.unique_fmpz() if isinstance(x, fmpq) else None
    return fmpq(whole) if whole is not None and fmpq(base) ** int(whole) == x else value


# Where the twin has no value, its ball holds every real, and so Arb is asked.
@in_floats(lambda a, b: fine(float_series.exp(b * float_series.log(a))))
@stored_as("power")
def power(a: Number, b: Number) -> Number:
    """Raise a to the power b. A rational result stays exact unless it is very long."""
    is_whole = isinstance(b, fmpq) and b.q == 1
    if (sign := order(a, 0)) == 0:
        allow(order(b, 0) >= 0, b, "0 has no power {}")
        return fmpq(order(b, 0) == 0)
    allow(sign > 0 or is_whole, a, "{} is negative, so it has only whole powers")
    if isinstance(a, fmpq) and isinstance(b, fmpq) and b.q < 64:
        root = a if is_whole else fmpq(a.p.root(int(b.q)), a.q.root(int(b.q)))
        if root ** int(b.q) == a and abs(b.p) * root.height_bits() < _LARGEST_EXACT_POWER:
            return root ** int(b.p)
    return lifted(a) ** lifted(b)


def twin_of(function: Callable[[Ball], Ball], takes_name: bool) -> Callable[..., Ball]:
    """Make the compiled twin of a function's step, which may be given the function's name first.

    It is made here so that the cache of compiled code is keyed on the files of this folder.
    """
    if takes_name:
        return lambda _, x: fine(function(x))
    return lambda x: fine(function(x))
