"""Does arithmetic on balls of floats: reals that are certainly within `radius` of `high + low`.

A *fine* ball has both parts, and carries about 100 bits. A *rough* one has no `low`, and whatever
it takes part in is rough. A bare float has no radius either.

Every bound rests on three facts of IEEE arithmetic, with U = 2**-53:

1. A result r of + - * / or a square root is off by at most U*|r|, or by 2**-1075 where it
   underflows.
2. `two_sum` is exact. `product_error` is exact, or off by a few times 2**-1074.
3. An overflow gives an infinity or a NaN. It reaches the radius, and then no question is settled.

A radius is itself worked out in floats, by at most 20 steps on positive terms. `_up` covers their
rounding, and every underflow.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from buffon_stream.lanes.traced_floats import (
    Answer,
    Float,
    Traced,
    bits_of,
    float_of,
    nearest_float32,
    product_error,
    square_root,
    times_plus,
    to_float,
    to_integer,
    where,
    whole_part,
)

U, TINY, INFINITY = 2.0**-53, 2.0**-1000, float("inf")
EXACT_INTEGERS = 1 << 53  # up to here, a float64 holds every one
BALL_BITS = 192  # of Arb's precision, for making a fine ball
BALL_BATCH = 1 << 13  # of balls in an array, whose many passes then stay in the cache
_GROWN = 1 + 2.0**-45


def _up(spread: Float | None, rounded: Float | None = None) -> Float:
    """Give a radius that covers `spread`, and the error of a rounding whose result is `rounded`."""
    error = TINY if rounded is None else times_plus(abs(rounded), U * _GROWN, TINY)
    return error if spread is None else times_plus(spread, _GROWN, error)


def two_sum(a: Float, b: Float) -> tuple[Float, Float]:
    """Give the rounded sum, and exactly what it lacks (Knuth)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def _sum(*terms: Float | None) -> Float:
    """Add the terms that are not None. Adding a zero in their place would cost an instruction."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _times(a: Float | None, b: Float | None) -> Float | None:
    return None if a is None or b is None else a * b


def _dot(a: Float | None, b: Float | None, c: Float | None, d: Float | None) -> Float:
    """Give a*b + c*d for a radius, leaving out a product that has a None in it."""
    if a is None or b is None or (second := _times(c, d)) is None:
        return _sum(_times(a, b), _times(c, d))
    return times_plus(a, b, second)


def _size(a: Float | None) -> Float | None:
    return None if a is None else abs(a)


class Ball:
    __slots__ = ("high", "low", "radius")
    __array_ufunc__ = None

    def __init__(self, high: Float, low: Float = None, radius: Float = None) -> None:
        self.high, self.low, self.radius = high, low, radius

    @property
    def is_rough(self) -> bool:
        return self.low is None and self.radius is not None

    def __neg__(self) -> Ball:
        return Ball(-self.high, None if self.low is None else -self.low, self.radius)

    def __abs__(self) -> Ball:
        """Give the absolute value as a rough ball, which is all that any law needs."""
        a = rough(self)
        return Ball(abs(a.high), None, a.radius)

    def __add__(self, other: Any) -> Ball:
        a, b = _alike(self, other)
        if a.is_rough or b.is_rough:
            total = a.high + b.high
            return Ball(total, None, _up(_sum(a.radius, b.radius), total))
        high, error = two_sum(a.high, b.high)
        # Two roundings: of the lows' sum, and of that with the error.
        lows = _sum(a.low, b.low)
        low = _sum(error, lows)
        return Ball(high, low, _up(_sum(a.radius, b.radius), _sum(_size(lows), abs(low))))

    def __mul__(self, other: Any) -> Ball:
        a, b = _alike(self, other)
        high = a.high * b.high
        # |xy - ab| ≤ |a|*rb + (|b| + rb)*ra.
        sizes = _sum(abs(a.high), _size(a.low)), _sum(abs(b.high), _size(b.low), b.radius)
        spread = _dot(sizes[1], a.radius, sizes[0], b.radius)
        if a.is_rough or b.is_rough:
            return Ball(high, None, _up(spread, high))
        # A cross term is rounded up to three times on its way into their sum, and then `low` once.
        crosses = _times(a.high, b.low), _times(a.low, _sum(b.high, b.low))
        low = _sum(product_error(a.high, b.high, high), _sum(*crosses))
        rounded = _dot(3.0, _sum(*map(_size, crosses)), 1.0, abs(low))
        return Ball(high, low, _up(spread, rounded))

    def __truediv__(self, other: Any) -> Ball:
        a, b = _alike(self, other)
        if a.is_rough or b.is_rough:
            # |x/y - a/b| ≤ (ra + |a/b|*rb) / (|b| - rb). The division would magnify an underflow.
            quotient = a.high / b.high
            least = abs(b.high) if b.radius is None else abs(b.high) - b.radius
            spread = _sum(a.radius, _times(abs(quotient), b.radius), TINY)
            return Ball(quotient, None, _up(spread / where(least > 0.0, least, 0.0), quotient))
        # x/y = q + (x - q*y)/y for any q, and the second term is so small that it may be rough.
        divisor = rough(b)
        quotient = _sum(a.high, a.low) / divisor.high
        rest = rough(a - b * quotient) / divisor
        return Ball(quotient, rest.high, rest.radius)

    def __sub__(self, other: Any) -> Ball:
        return self + -_alike(self, other)[1]

    def __rsub__(self, other: Any) -> Ball:
        return -self + ball(other)

    def __rtruediv__(self, other: Any) -> Ball:
        return ball(other) / self

    __radd__, __rmul__ = __add__, __mul__


def _is_integer(x: Any) -> bool:
    if isinstance(x, Ball | Traced):
        return isinstance(x, Traced) and x.is_integer
    return bool(np.asarray(x).dtype.kind == "i")


def ball(x: Any) -> Ball:
    """Make a ball of a number. An int64 takes two parts, since a float cannot hold every one."""
    if isinstance(x, Ball):
        return x
    if _is_integer(x):
        top = x >> 11 << 11
        return Ball(*two_sum(to_float(top), to_float(x - top)), None)
    return Ball(x if isinstance(x, Traced) else np.float64(x))


def rough(x: Any) -> Ball:
    """Make a rough ball of a number or a ball."""
    if _is_integer(x):
        return Ball(near := to_float(x), None, U * abs(near))
    a = ball(x)
    if a.low is None:
        return Ball(a.high, None, 0.0 if a.radius is None else a.radius)
    middle = a.high + a.low
    return Ball(middle, None, _up(a.radius, middle))


def fine(x: Any) -> Ball:
    """Give a ball all three parts. A rough one gets no narrower, but stops making others rough."""
    a = ball(x)
    return Ball(a.high, *(0.0 if part is None else part for part in (a.low, a.radius)))


def _alike(first: Any, second: Any) -> tuple[Ball, Ball]:
    """Make balls of two operands, and drop their low parts if either is rough."""
    a, b = ball(first), ball(second)
    if a.is_rough or b.is_rough:
        return a if a.low is None else rough(first), b if b.low is None else rough(second)
    return a, b


def only_if(condition: Any, a: Ball) -> Ball:
    """Keep a ball where the premise of its bound holds. Elsewhere make it hold every real."""
    return Ball(a.high, a.low, where(condition, a.radius, INFINITY))


def widened(a: Ball, reach: Float) -> Ball:
    """Give a ball that holds every real within `reach` of this one."""
    return Ball(a.high, a.low, _up(_sum(a.radius, reach)))


def either(condition: Any, a: Ball, b: Ball) -> Ball:
    """Choose the ball a where the condition holds, and b elsewhere."""
    a, b = (rough(a), rough(b)) if a.is_rough or b.is_rough else (fine(a), fine(b))
    low = None if a.is_rough else where(condition, a.low, b.low)
    return Ball(where(condition, a.high, b.high), low, where(condition, a.radius, b.radius))


def signed(a: Ball, is_negative: Any) -> Ball:
    """Negate a ball where `is_negative`, which is 0 or 1, by flipping its sign bits."""
    parts = (p if p is None else float_of(bits_of(p) ^ is_negative << 63) for p in (a.high, a.low))
    return Ball(next(parts), next(parts), a.radius)


def sqrt(x: Any) -> Ball:
    # |√x - √a| = |x - a| / (√x + √a) ≤ r/√a.
    near = rough(x)
    root = square_root(near.high)
    radius = _up(near.radius / root, root)
    estimate = only_if(near.high > near.radius, Ball(root, None, radius))
    if ball(x).is_rough:
        return estimate
    # √x = s + (x - s*s)/(s + √x) for any s.
    rest = rough(x - Ball(root) * root) / (estimate + root)
    return Ball(root, rest.high, rest.radius)


def less(a: Any, b: Any) -> Answer:
    gap = rough(ball(b) - a)
    return Answer(gap.high > 0.0, abs(gap.high) > gap.radius)


def is_far_from_zero(x: Ball) -> Any:
    a = fine(x)
    return abs(a.high) > 2.0 * (abs(a.low) + a.radius)


def is_zero(x: Ball) -> Answer:
    a, near = fine(x), rough(x)
    is_exactly = (a.high == 0.0) & (a.low == 0.0) & (a.radius == 0.0)
    return Answer(is_exactly, is_exactly | (abs(near.high) > near.radius))


def _centred(x: Ball) -> tuple[Float, Float, Float]:
    """Give the nearest float, the way from it to the middle, and a radius to add to that way."""
    a = fine(x)
    high, low = two_sum(a.high, a.low)
    return high, low, (a.radius + 2 * U * abs(low)) * _GROWN


def nearest(x: Ball) -> Answer:
    """Round to the nearest float. Where both ends round alike, so does all between them."""
    high, low, radius = _centred(x)
    return Answer(high, (high + (low - radius) == high) & (high + (low + radius) == high))


def not_above(x: Ball) -> Answer:
    """Round down to a float. |low| is at most half a gap, so a radius below it crosses no float."""
    high, low, radius = _centred(x)
    before = high - abs(high) * (U + 2 * U * U)  # over half a gap, and under one and a half
    is_clear = (abs(low) > radius) & (abs(high) > 2.0**-900) & (abs(high) < 2.0**1023)
    return Answer(where(low < 0.0, before, high), is_clear | ((low == 0.0) & (radius == 0.0)))


def nearest_single(x: Ball) -> Answer:
    """Round to the nearest float32."""
    near = rough(x)
    reach = _up(near.radius + 2 * U * abs(near.high))
    below, above = nearest_float32(near.high - reach), nearest_float32(near.high + reach)
    return Answer(above, (below == above) & (abs(near.high) > reach))


def single_not_above(x: Ball) -> Answer:
    """Round down to a float32."""
    near = rough(x)
    single = nearest_float32(near.high)
    before = nearest_float32(single - abs(single) * (2.0**-24 + 2.0**-47))
    is_normal = (abs(single) > 2.0**-100) & (abs(single) < 2.0**127)
    is_clear = is_normal & (abs(single - near.high) > near.radius)
    return Answer(where(single > near.high, before, single), is_clear)


def floor(x: Ball) -> Answer:
    a = fine(x)
    first = whole_part(a.high)
    rest = rough(a - first)
    second = whole_part(rest.high)
    fraction, reach = rest.high - second, _up(rest.radius + U)  # a fraction is off by U at most
    is_small = (abs(first) < 2.0**62) & (abs(second) < 2.0**61)
    is_settled = is_small & (fraction > reach) & (1.0 - fraction > reach)
    return Answer(to_integer(first) + to_integer(second), is_settled)
