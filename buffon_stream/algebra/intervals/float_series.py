"""Works out exp, log, sin, cos and log Γ on balls of floats. No C library takes part.

Each reduces its argument by a table that Arb has certified, and sums a short series. All steps are
ball operations, so only the series' own remainders need an argument here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from flint import arb, fmpq
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.algebra.intervals.float_balls import (
    BALL_BITS,
    TINY,
    Ball,
    U,
    ball,
    either,
    fine,
    only_if,
    rough,
    two_sum,
    widened,
)
from buffon_stream.lanes.traced_floats import (
    Float,
    bits_of,
    entry,
    float_of,
    times_plus,
    to_float,
    to_integer,
    where,
    whole_part,
)

_STEPS = 256  # in each table
_REACH = 2.0**-8  # the most that a reduced argument may be
_MANTISSA_BITS, _BIAS = 52, 1023


def parts_of(x: arb) -> tuple[float, float, float]:
    """Give the high part, the low part and the radius of a fine ball that holds x."""
    high = float(x)
    low = float(x - high) if math.isfinite(high) else 0.0
    rest = x - high - low
    return high, low, 0.0 if rest.is_zero() else math.nextafter(float(rest.abs_upper()), math.inf)


class Table:
    """A table of constants, each as a fine ball or on Arb. Its size is a power of two."""

    def __init__(self, exact: Callable[[int], arb], size: int) -> None:
        self.exact = exact
        self._size = size

    @cached_property
    def _columns(self) -> list[NDArray[np.float64]]:
        with precision(BALL_BITS):
            rows = [parts_of(self.exact(index)) for index in range(self._size)]
        return [np.array(column) for column in zip(*rows, strict=True)]

    def at(self, index: Any) -> Ball:
        return Ball(*(entry(column, index) for column in self._columns))


@cache
def log_two() -> Ball:
    with precision(BALL_BITS):
        return Ball(*map(np.float64, parts_of(arb(2).log())))


def _series(coefficients: Sequence[float], x: Ball) -> Ball:
    """Sum a power series at |x| ≤ 2**-8 from its first coefficients. None may exceed the first, c.

    Its slope is under 1.01*c. The callers keep the terms left out under 1.5*U*c. The first
    coefficient and the last addition are each off by 1.01*U*c at most, and all other roundings are
    multiplied by x, which leaves them under 0.02*U*c.
    """
    total: Float = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = times_plus(total, x.high, coefficient)
    radius = coefficients[0] * (1.01 * x.radius + 4 * U)
    return only_if(abs(x.high) + x.radius < _REACH, Ball(total, None, radius))


def _near_zero(x: Ball, half: float, tail: Sequence[float]) -> Ball:
    """Give x + half*x**2 + x**3 * (the series `tail`). A fine x gets its first terms finely."""
    if x.is_rough:
        return x * _series([1.0, half, *tail[:-1]], x)  # it leaves out under U/4
    near, square = rough(x), x * x
    return x + (square * half + fine(rough(square) * near * _series(tail, near)))


def _power_of_two(exponent: Any) -> Float:
    """Give 2**exponent, for an exponent from -1022 to 1023."""
    return float_of((exponent + _BIAS) << _MANTISSA_BITS)


def _scaled(a: Ball, power: Float) -> Ball:
    """Multiply by a power of two, which is exact but for underflow. Overflow reaches the radius."""
    high = a.high * power
    return Ball(
        high, None if a.low is None else a.low * power, a.radius * power + TINY + (high - high)
    )


_POWERS = Table(lambda step: arb(2) ** (arb(step) / _STEPS), _STEPS)
# Of (exp(x) - 1 - x - x**2/2) / x**3. The first term left out is x**5/8!, under 1.22*U/6.
_EXP_TAIL = [1 / math.factorial(k) for k in range(3, 8)]


def _exp_parts(x: Ball) -> tuple[Ball, Ball]:
    """Give t and p such that exp(x) = t*(1 + p). Near 0, t is exactly 1."""
    middle = rough(x).high
    steps = whole_part(middle * (_STEPS / 0.6931471805599453) + 0.5)  # any whole number would do
    is_in_range = abs(middle) < 705.0
    step = to_integer(where(is_in_range, steps, 0.0))
    r = x - log_two() * (steps / _STEPS)
    power = _POWERS.at(step)
    power = _scaled(rough(power) if x.is_rough else power, _power_of_two(step >> 8))
    return only_if(is_in_range, power), _near_zero(r, 0.5, _EXP_TAIL)


def _or_tiny(x: Ball, result: Ball, otherwise: float) -> Ball:
    """Give `result`, or a tiny ball around `otherwise` where x < -700, as exp(x) < TINY there."""
    near = rough(x)
    return either(near.high + near.radius < -700.0, Ball(otherwise, 0.0, TINY), result)


def exp(x: Any) -> Ball:
    power, p = _exp_parts(x := ball(x))
    return _or_tiny(x, power + power * p, 0.0)


def expm1(x: Any) -> Ball:
    power, p = _exp_parts(x := ball(x))
    return _or_tiny(x, (power - 1.0) + power * p, -1.0)


# Floats near 1/m, for m from 3/4 to 3/2. For m = 1 it is exactly 1.
_RECIPROCALS = 1 / (0.75 + np.arange(_STEPS) / _STEPS)
_LOGS = Table(lambda step: -arb(_RECIPROCALS[step]).log(), _STEPS)
# Of (log(1 + z) - z + z**2/2) / z**3. The first term left out is z**7/10.
_LOG_TAIL = [(-1) ** k / (k + 3) for k in range(7)]


def _log(y: Ball, above_one: Ball | None) -> Ball:
    """Give log(y), by writing y = 2**e * (1 + z)/c for a reciprocal c from the table.

    Near 1, z is `above_one` if that is given, since it has all the digits of y - 1.
    """
    middle = rough(y).high
    is_in_range = (middle > TINY) & (middle < 1 / TINY)
    exponent = (bits_of(where(is_in_range, middle, 1.0) * (4 / 3)) >> _MANTISSA_BITS) - _BIAS
    m = _scaled(fine(y) if y.radius is None else y, _power_of_two(-exponent))
    step = to_integer(whole_part((rough(m).high - 0.75) * _STEPS + 0.5))
    z = m * entry(_RECIPROCALS, step) - 1.0
    if above_one is not None:
        z = either((exponent == 0) & (step == _STEPS // 4), above_one, z)
    constant = log_two() * to_float(exponent) + _LOGS.at(step)
    return only_if(is_in_range, constant + _near_zero(z, -0.5, _LOG_TAIL))


def log(x: Any) -> Ball:
    return _log(ball(x), None)


def log1p(x: Any) -> Ball:
    return _log(ball(x) + 1.0, ball(x))


def log_to_base(base: int, x: Ball) -> Ball:
    with precision(BALL_BITS):
        inverse = parts_of(1 / arb(base).log())
    return log(x) * Ball(*inverse)


_SINES = Table(lambda step: (arb(2 * step) / _STEPS).sin_pi(), _STEPS)
# Of (r - sin(r))/r**3 and (cos(r) - 1 + r**2/2)/r**4, in powers of y = -r**2. The first terms left
# out are y**4/11! and y**4/12!, under U/3 of the first coefficient, and the rest fall fast.
_SINE_TAIL = [1 / math.factorial(k) for k in (3, 5, 7, 9)]
_COSINE_TAIL = [1 / math.factorial(k) for k in (4, 6, 8, 10)]
_LARGEST_ANGLE = 2.0**44


@cache
def _step_of_angle() -> Ball:
    with precision(BALL_BITS):
        return Ball(*map(np.float64, parts_of(2 * arb.pi() / _STEPS)))


def _sine(x: Ball, quarters: int) -> Ball:
    """Give sin(x + quarters*π/2), by writing that angle as a + r for an a from the table.

    The step has about 106 bits, so r is off by about |x| * 2**-103, which its ball records. Only
    the middle of x is reduced. Its radius is added last, as no slope exceeds 1. That keeps the ball
    wider than Arb's even at a peak, so Arb draws no digit where the floats have an answer.
    """
    is_in_range = abs(rough(x).high) < _LARGEST_ANGLE
    steps = whole_part(rough(x).high * (_STEPS / math.tau) + 0.5)  # any whole number would do
    step = to_integer(where(is_in_range, steps, 0.0)) + quarters * _STEPS // 4
    rest = Ball(x.high, x.low) - _step_of_angle() * steps
    r = Ball(*two_sum(rest.high, rest.low), rest.radius)  # the high parts have nearly cancelled
    square = r * r
    y = -rough(square)
    sine = r + fine(y * rough(r) * _series(_SINE_TAIL, y))
    cosine_less_one = square * -0.5 + fine(y * y * _series(_COSINE_TAIL, y))
    height, slope = _SINES.at(step), _SINES.at(step + _STEPS // 4)
    value = height + (slope * sine + height * cosine_less_one)
    return only_if(is_in_range, widened(value, x.radius))


def sin(x: Any) -> Ball:
    return _sine(fine(x), 0)


def cos(x: Any) -> Ball:
    return _sine(fine(x), 1)


def exact_stirling_rest(n: int) -> arb:
    """Give log Γ(n) - (n - 1/2)*log(n) + n - log(2π)/2 on Arb, for n ≥ 1."""
    x = arb(n)
    return x.lgamma() - (x - 0.5) * x.log() + x - (2 * arb.pi()).log() / 2


_FEW = 64
_RESTS = Table(lambda n: exact_stirling_rest(max(n, 1)), _FEW)


def stirling_rest(n: Any) -> Ball:
    """Give `exact_stirling_rest` as a rough ball.

    The series alternates, and is off by less than the first term left out (DLMF 5.11). From n = 64
    on, that is 1/(1680*n**7), under 2**-52. The roundings add under 2**-58.
    """
    r = 1.0 / to_float(n)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
    return either(n < _FEW, rough(_RESTS.at(n)), Ball(series, None, 2.0**-51))


_SHIFT, _STIRLING_TERMS = 12, 13


@cache
def _stirling_constants() -> list[Ball]:
    """List log(2π)/2, and then each B(2k)/(2k(2k - 1)), the coefficient of z**(1 - 2k)."""
    terms = [fmpq.bernoulli(2 * k) / (2 * k * (2 * k - 1)) for k in range(1, _STIRLING_TERMS + 1)]
    with precision(BALL_BITS):
        constants = [(2 * arb.pi()).log() / 2, *map(arb, terms)]
        return [Ball(*map(np.float64, parts_of(constant))) for constant in constants]


def _stirling(z: Ball) -> Ball:
    """Give log Γ(z) by Stirling's series, for z above 11.9.

    The series is off by less than the first term left out (DLMF 5.11). That is under
    36,109/z**27, and so under 2**-81.
    """
    constant, first, second, *others = _stirling_constants()
    inverse = 1.0 / z
    square = inverse * inverse
    near, tail = rough(square), rough(others[-1])
    for coefficient in others[-2::-1]:
        tail = tail * near + coefficient
    series = inverse * (first + square * (second + fine(tail * near)))
    value = (z - 0.5) * log(z) - z + (constant + series)
    return only_if(rough(z).high - rough(z).radius > 11.9, widened(value, 2.0**-81))


def lgamma(x: Any) -> Ball:
    """Give log Γ(x) for a positive x. A small one is first raised by 12, as Γ(x + 1) = x*Γ(x).

    The twelve factors are taken in pairs: (x + k)*(x + 11 - k) is x*(x + 11) + k*(11 - k).
    """
    near = rough(x := fine(x))
    is_small = near.high < float(_SHIFT)
    product = pair = x * (x + (_SHIFT - 1.0))
    for k in range(1, _SHIFT // 2):
        product = product * (pair + k * (_SHIFT - 1.0 - k))
    raised = _stirling(x + where(is_small, float(_SHIFT), 0.0))
    value = raised - log(either(is_small, product, Ball(1.0)))
    # Counts are often 1 or 2, and no ball around their zero would settle a rounding.
    is_root = ((x.high == 1.0) | (x.high == 2.0)) & (x.low == 0.0) & (x.radius == 0.0)
    return either(is_root, Ball(0.0), only_if(near.high > near.radius, value))
