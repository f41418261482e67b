"""Interval arithmetic on the two ends of an interval, which follows the true values.

A *span* is a pair of exact numbers. An infinite end says that there is no bound, and never that a
value is infinite. Each function here cuts its span where it turns, asks Arb for its values at those
points alone, and rounds them outwards. So the result holds every value that the function has on the
span, and lies within the working precision of the least span that does. Arb's own balls would be
wider by an amount that changes with its version, and seeded samples must not.

Points at which a function has no value are left out. `DOMAINS` says which those are.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

from flint import arb, ctx, fmpq

Span: TypeAlias = tuple[arb, arb]
Exponent: TypeAlias = Fraction | int

INFINITY, MINUS_INFINITY = arb("inf"), arb("-inf")
NOUGHT, UNIT = arb(0), arb(1)
ZERO, ONE, MINUS_ONE = (NOUGHT, NOUGHT), (UNIT, UNIT), (arb(-1), arb(-1))
WHOLE, UP_TO_ONE, AROUND_ZERO = (MINUS_INFINITY, INFINITY), (NOUGHT, UNIT), (arb(-1), UNIT)
_LONGEST_ANGLE = arb(2) ** 4096


def between(low: arb, high: arb) -> Span:
    """Give the span from the bottom of one ball to the top of another."""
    return (
        low.lower() if low.is_finite() else MINUS_INFINITY,
        high.upper() if high.is_finite() else INFINITY,
    )


def around(ball: arb) -> Span:
    return between(ball, ball)


def of_rational(number: Exponent) -> Span:
    return around(arb(fmpq(number.numerator, number.denominator)))


def is_bounded(u: Span) -> bool:
    return u[0].is_finite() and u[1].is_finite()


def is_zero(u: Span) -> bool:
    return u[0].is_zero() and u[1].is_zero()


def avoids_zero(u: Span) -> bool:
    return u[0] > NOUGHT or u[1] < NOUGHT


def hull(u: Span, v: Span) -> Span:
    return min(u[0], v[0]), max(u[1], v[1])


def overlap(u: Span, v: Span) -> Span:
    return max(u[0], v[0]), min(u[1], v[1])


def least(u: Span, v: Span) -> Span:
    return min(u[0], v[0]), min(u[1], v[1])


def greatest(u: Span, v: Span) -> Span:
    return max(u[0], v[0]), max(u[1], v[1])


def negated(u: Span) -> Span:
    return -u[1], -u[0]


def absolute(u: Span) -> Span:
    if u[0] >= NOUGHT:
        return u
    return negated(u) if u[1] <= NOUGHT else (NOUGHT, max(-u[0], u[1]))


def add(u: Span, v: Span) -> Span:
    return between(u[0] + v[0], u[1] + v[1])


def _times(a: arb, b: arb) -> arb:
    return NOUGHT if a.is_zero() or b.is_zero() else a * b


def multiply(u: Span, v: Span) -> Span:
    (a, b), (c, d) = u, v
    if a >= NOUGHT:
        return between(_times(a if c >= NOUGHT else b, c), _times(b if d >= NOUGHT else a, d))
    if b <= NOUGHT:
        return between(_times(a if d >= NOUGHT else b, d), _times(b if c >= NOUGHT else a, c))
    if c >= NOUGHT or d <= NOUGHT:
        return multiply(v, u)
    return hull(between(a * d, a * c), between(b * c, b * d))


def inverse(u: Span) -> Span:
    low, high = u
    if low < NOUGHT:
        return negated(inverse(negated(u))) if high <= NOUGHT else WHOLE
    return between(UNIT / high if high.is_finite() else NOUGHT, UNIT / low)


def power(u: Span, exponent: Exponent) -> Span:
    """Raise a span to a rational power. Only a whole power has a value below 0."""
    top, bottom = exponent.numerator, exponent.denominator
    if top < 0:
        return inverse(power(u, -exponent))
    if top == 0:
        return ONE
    if bottom == 1:
        low, high = u if top % 2 else absolute(u)
        return u if top == 1 else between(low**top, high**top)
    low, high = greatest(u, ZERO)
    if bottom == 2:  # a square root is quicker, and exact where it can be
        return between(low.sqrt() ** top, high.sqrt() ** top)
    ball = arb(fmpq(top, bottom))
    return between(low**ball, high**ball)


def exp(u: Span) -> Span:
    low, high = u
    most = arb((1, ctx.prec))  # Arb gives up somewhere beyond this, so there 2**x stands in
    if low >= most:
        return arb((1, 2**ctx.prec)), INFINITY
    if high <= -most:
        return NOUGHT, arb((1, -(2**ctx.prec)))
    return between(
        low.exp() if low > -most else NOUGHT,
        high.exp() if high < most else INFINITY,
    )


def log(u: Span) -> Span:
    return between(u[0].log(), u[1].log())


def real_power(u: Span, v: Span) -> Span:
    """Raise one span to the power of another. Below 0 only the whole exponents count."""
    if is_zero(u) and v[0] > NOUGHT:
        return ZERO
    size = exp(multiply(v, log(absolute(u))))
    if u[0] >= NOUGHT:
        return size
    if v[0] == v[1] and v[0].is_integer() and u[1] < NOUGHT:
        return size if (v[0] / 2).is_integer() else negated(size)
    return -size[1], size[1]


def _wave(u: Span, function: Callable[[arb], arb], first_top: float) -> Span:
    """Bound a sine or a cosine, which is (-1)**n at (first_top + n)*pi and turns nowhere else."""
    low, high = u
    if not (high - low < 7 and abs(low) < _LONGEST_ANGLE):
        return AROUND_ZERO
    pi = arb.pi()
    first, last = between(low / pi - first_top, high / pi - first_top)
    first, last = first.ceil(), last.floor()
    if not (first > last or first == last):
        return AROUND_ZERO
    result = hull(around(function(low)), around(function(high)))
    if first == last:
        result = hull(result, ONE if (first / 2).is_integer() else MINUS_ONE)
    return overlap(result, AROUND_ZERO)


def sin(u: Span) -> Span:
    return _wave(u, arb.sin, 0.5)


def cos(u: Span) -> Span:
    return _wave(u, arb.cos, 0.0)


def lgamma(u: Span) -> Span:
    """Bound log gamma, which is convex, and has its least value of -0.12148… at 1.46163…."""
    low, high = u
    if low > 1.4617:
        return between(low.lgamma(), high.lgamma())
    if not high > NOUGHT:
        return WHOLE
    at_low = low.lgamma() if low > NOUGHT else INFINITY
    if high < 1.4616:
        return between(high.lgamma(), at_low)
    return arb(-0.1214863), max(around(at_low)[1], around(high.lgamma())[1])


def _digamma(u: Span) -> Span:
    return between(u[0].digamma(), u[1].digamma()) if u[0] > NOUGHT else WHOLE


def _rising(function: Callable[[arb], arb]) -> Callable[[Span], Span]:
    return lambda u: between(function(u[0]), function(u[1]))


def _atan(u: Span) -> Span:
    quarter_turn = (arb.pi() / 2).upper()
    return overlap(_rising(arb.atan)(u), (-quarter_turn, quarter_turn))


def _erf(u: Span) -> Span:
    return overlap(_rising(arb.erf)(u), AROUND_ZERO)


def _asin(u: Span) -> Span:
    return _rising(arb.asin)(overlap(u, AROUND_ZERO))


def _acos(u: Span) -> Span:
    low, high = overlap(u, AROUND_ZERO)
    return between(high.acos(), low.acos())


def _asin_slope(u: Span) -> Span:
    return power(add(ONE, negated(power(u, 2))), Fraction(-1, 2))


def _erf_slope(u: Span) -> Span:
    return multiply(around(2 / arb.pi().sqrt()), exp(negated(power(u, 2))))


def _sign(u: Span) -> Span:
    return ONE if u[0] >= NOUGHT else MINUS_ONE if u[1] <= NOUGHT else AROUND_ZERO


_floor, _erfinv = _rising(arb.floor), _rising(arb.erfinv)

# Each function of one argument, and a span that holds the slope of every one of its chords.
FUNCTIONS: dict[str, tuple[Callable[[Span], Span], Callable[[Span], Span]]] = {
    "exp": (exp, exp),
    "log": (log, inverse),
    "sin": (sin, cos),
    "cos": (cos, lambda u: negated(sin(u))),
    "abs": (absolute, _sign),
    "floor": (_floor, lambda u: ZERO if u[0].floor() == u[1].floor() else WHOLE),
    "lgamma": (lgamma, _digamma),
    "atan": (_atan, lambda u: inverse(add(ONE, power(u, 2)))),
    "asin": (_asin, _asin_slope),
    "acos": (_acos, lambda u: negated(_asin_slope(u))),
    "asinh": (_rising(arb.asinh), lambda u: power(add(ONE, power(u, 2)), Fraction(-1, 2))),
    "erf": (_erf, _erf_slope),
    "erfinv": (_erfinv, lambda u: inverse(_erf_slope(_erfinv(u)))),
}
# The ends of each domain that is not the whole line, and whether they belong to it.
DOMAINS: dict[str, tuple[arb, arb, bool]] = {
    "log": (NOUGHT, INFINITY, False),
    "lgamma": (NOUGHT, INFINITY, False),
    "asin": (*AROUND_ZERO, True),
    "acos": (*AROUND_ZERO, True),
    "erfinv": (*AROUND_ZERO, False),
}
