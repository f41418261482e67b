"""Samples log-concave laws within a range, at a cost that does not depend on where the range lies.

Each law is written in an offset t from an *anchor*, which is about the highest point of its density
in the range. It gives h(t), the log of its density at t over that at the anchor. So h is concave,
h(0) = 0, and h is below `_MARGIN` throughout the range.

`_offset` covers each side of the anchor with steps of one width w, each half as high as the last.
If h(w) ≤ -log(2), concavity puts h under its chord from there on: h(t) ≤ -k*log(2) for t ≥ k*w. So
step k covers the density. A law only guesses w, and `_side` widens the guess until that inequality
is certified. A side that is short is covered by one step, of its own length.

The anchor is an end of the range if that end is past the mode, or within `_NEAR` of it. So an end
that equals the mode is no tie for balls to settle, and the margin covers what that leaves out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from flint import arb

from buffon_stream.algebra.intervals import float_balls
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    Undecided,
    exp,
    expm1,
    floor,
    insist,
    less,
    log,
    log1p,
    log_of_power_of_two,
    real,
    rough,
    rough_uniform,
    signed,
    sqrt,
    uniform,
    vanished,
)
from buffon_stream.algebra.intervals.exact import Number, allow, nearest, number, order, whole_below
from buffon_stream.algebra.intervals.float_balls import Ball
from buffon_stream.lanes import lowest, take
from buffon_stream.lanes.traced_floats import Answer, apart, bits_of, float_of, in_floats
from buffon_stream.laws.samplers.log_concave import bend
from buffon_stream.laws.samplers.ziggurats import standard_exponential
from buffon_stream.stored_names import stored_as

HAS_LOW, HAS_HIGH = 1, 2  # `ends` is a sum of these. An end that is absent may be any number
BOTH_ENDS = HAS_LOW + HAS_HIGH
NORMAL, LAPLACE, LOGNORMAL, EXPONENTIAL, GAMMA, POISSON = range(6)  # their order matters
_NONE, _FINITE, _ENDLESS = 0, 1, 2  # how far the range reaches on one side of the anchor
_MARGIN = 2.0**-10
# These choose among exact methods. They are not round, so that a parameter is seldom just one.
_NEAR, _ABOUT_ONE, _SHORT_SIDE, _UNROUND = 1.0123457e-4, 1.00000123, 1.9017354621, 1.0001234567
_DROP, _AIM = 0.6932, 0.7  # of h over one step: just above log(2), and what a guess aims at
_WIDTH_BITS, _RUN_FLIPS = 12, 8
_UNDERFLOW = -746.0  # exp of less is below half the least float
_ROOM = 2.0**63 - 2.0**20

LogRatio: TypeAlias = Callable[[Real, Real, int, Real], Real]  # h, of three parameters and t


def _shortened_in_floats(x: Ball) -> Answer:
    """Cut the digits of both ends of a ball. 2**-50 covers the rounding of those ends."""
    near, spare = float_balls.rough(x), 53 - _WIDTH_BITS
    reach = (near.radius + near.high * 2.0**-50) * 2.0
    low, high = bits_of(near.high - reach) >> spare, bits_of(near.high + reach) >> spare
    is_settled = (low == high) & (near.high > 2.0**-900) & (near.high < 2.0**900)
    return Answer(float_balls.fine(float_of(high + 1 << spare)), is_settled)


@in_floats(_shortened_in_floats)
def _shortened(x: Real) -> Real:
    """Give the least number of `_WIDTH_BITS` binary digits above a positive x, exactly."""

    def above(end: Real) -> Real:
        mantissa, exponent = map(int, end.man_exp())
        spare = mantissa.bit_length() - _WIDTH_BITS
        digits = mantissa >> spare if spare > 0 else mantissa << -spare
        return arb((digits + 1, exponent + spare))

    x = arb(x)
    if not (x > 0 and x.is_finite() and above(x.lower()) == above(x.upper())):
        raise Undecided
    return real(above(x.upper()))


def _side(
    h: LogRatio, p: Real, q: Real, n: int, is_left: int, reach: int, length: Real, guess: Real
) -> tuple[Real, bool]:
    """Give the width of one side's steps, and whether a single step covers it.

    For a law of integers, which has n > 0, the width of several steps is whole.
    """
    while True:
        width = real(floor(guess) + 1) if n else _shortened(guess * _UNROUND)
        if reach == _FINITE and less(length, rough(width) * _SHORT_SIDE):
            return _shortened(length * _UNROUND), True
        if less(h(p, q, n, signed(rough(width), is_left)), -_DROP):
            return width, False
        guess = rough(width) * 1.2512345


def _offset(
    flip: Flips, h: LogRatio, p: Real, q: Real, n: int,
    left: int, left_length: Real, left_guess: Real,
    right: int, right_length: Real, right_guess: Real,
) -> Real:  # fmt: skip
    """Draw t with a density in proportion to exp(h(p, q, n, t)), by rejection under the steps.

    Each side has a reach, a length if that reach is finite, and a guess at its width. Where n > 0,
    h is taken at the floor of t. That is further out on the left. On the right it is in the same
    step as t, since the steps are whole. So they cover it all the same.
    """
    left_width = right_width = real(0.0)
    is_left_flat = is_right_flat = True
    if left:
        left_width, is_left_flat = _side(h, p, q, n, 1, left, left_length, left_guess)
    if right:
        right_width, is_right_flat = _side(h, p, q, n, 0, right, right_length, right_guess)
    left_area = rough(left_width) * (1.0 if is_left_flat else 2.0)
    area = left_area + rough(right_width) * (1.0 if is_right_flat else 2.0)
    while True:
        is_left = 1 if left else 0
        if left and right:
            is_left = less(rough_uniform(flip) * area, left_area) * 1
        step = 0 if (is_left_flat if is_left else is_right_flat) else _tails_in_a_row(flip)
        size = (uniform(flip) + step * 1.0) * (left_width if is_left else right_width)
        is_bounded = (left if is_left else right) == _FINITE
        if is_bounded and less(left_length if is_left else right_length, rough(size)):
            continue
        t = signed(size, is_left)
        level = rough(standard_exponential(flip)) + (log_of_power_of_two(step) - _MARGIN)
        if less(-h(p, q, n, rough(floor(t)) if n else rough(t)), level):
            return t


def _tails_in_a_row(flip: Flips) -> int:
    run, count = take(flip, _RUN_FLIPS), 0
    while run == 0:
        run, count = take(flip, _RUN_FLIPS), count + _RUN_FLIPS
    return count + lowest(run)


def _reach(has_end: int) -> int:
    return _FINITE if has_end else _ENDLESS


def _parabola_width(slope: Real, curvature: Real) -> Real:
    """Solve slope*w + curvature*w**2/2 = `_AIM` for a positive w."""
    return (2.0 * _AIM) / (slope + sqrt(slope * slope + curvature * (2.0 * _AIM)))


def _normal_ratio(z: Real, unused: Real, n: int, t: Real) -> Real:
    return -t * (z + t * 0.5)


def _laplace_ratio(z: Real, unused: Real, n: int, t: Real) -> Real:
    return abs(z) - abs(z + t)


def _symmetric(
    flip: Flips, h: LogRatio, is_normal: bool, loc: Real, scale: Real, low: Real, high: Real,
    ends: int,
) -> Real:  # fmt: skip
    """Draw a normal or Laplace variate. An anchor at an end is z scales past the mode, with t
    running away from the mode. As z > -`_NEAR`, h is below `_NEAR`.
    """
    unit = 1.0 / rough(scale)
    below, above = rough(loc - low) * unit, rough(high - loc) * unit
    anchor, z, is_mirrored, left, right = (
        loc,
        rough(0.0),
        0,
        _reach(ends & HAS_LOW),
        ends & HAS_HIGH,
    )
    if ends & HAS_LOW and less(below, _NEAR):
        anchor, z, left, above = low, -below, _NONE, rough(high - low) * unit
    elif ends & HAS_HIGH and less(above, _NEAR):
        anchor, z, left, above = high, -above, _NONE, rough(high - low) * unit
        is_mirrored, right = 1, ends & HAS_LOW
    guess = _parabola_width(z, rough(1.0)) if is_normal else rough(_AIM)
    if not is_normal and less(_ABOUT_ONE, z):
        z = rough(1.0)  # past the mode, Laplace's h is -t for any z
    t = _offset(flip, h, z, z, 0, left, below, guess, _reach(right), above, guess)
    return anchor + scale * signed(t, is_mirrored)


def normal_within(flip: Flips, loc: Real, scale: Real, low: Real, high: Real, ends: int) -> Real:
    """Draw a normal variate in a range. The scale is positive, and low is below high."""
    return _symmetric(
        flip, _normal_ratio, True, real(loc), real(scale), real(low), real(high), ends
    )


def _is_zero(x: Number) -> bool:
    return order(x, number(0)) == 0


def _is_certain(law: int, p: Number, q: Number) -> bool:
    """Say whether a law has only one value at these parameters."""
    return (law != POISSON and _is_zero(q)) or (law >= GAMMA and _is_zero(p))


def _only_value(law: int, p: Number) -> Number:
    if law == LOGNORMAL:
        return number(1) if _is_zero(p) else exp(real(p))
    return p if law <= LAPLACE else number(0)


@apart
def has_values(law: int, p: Number, q: Number, low: Number, high: Number, ends: int) -> bool:
    """Say whether a law with the parameters p and q has any chance of lying in a range."""
    has_low, has_high = ends & HAS_LOW != 0, ends & HAS_HIGH != 0
    if _is_certain(law, p, q):
        x = _only_value(law, p)
        return (not has_low or order(low, x) <= 0) and (not has_high or order(x, high) <= 0)
    if not has_high:
        return True
    if law == POISSON:
        last = whole_below(high)
        return order(last, number(0)) >= 0 and (not has_low or order(low, last) <= 0)
    return (law <= LAPLACE or order(high, number(0)) > 0) and (not has_low or order(low, high) < 0)


@stored_as("checked_range")
def checked_range(
    law: int, p: Number, q: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    """Give 1, or refuse the row with `rule` if the law never lies in its range."""
    allow(has_values(law, p, q, low, high, ends), low if ends & HAS_LOW else high, rule)
    return number(1)


def _depth(law: int, p: Real, q: Real, x: Real, side: float) -> Real:
    """Give a d such that the chance of lying beyond x, on this side (1 or -1), is at most exp(-d).

    These are Chernoff's bounds. For a law that is never negative, x must be positive.
    """
    if law <= LOGNORMAL:
        z = rough((log(x) if law == LOGNORMAL else x) - p) / q * side
        return z if law == LAPLACE or less(z, _ABOUT_ONE) else z * z * 0.5
    a, b = (p, x / q) if law == GAMMA else (x, p) if law == POISSON else (real(1.0), x / q)
    gap = rough(b - a)
    is_beyond = less(_NEAR, gap * (-side if law == POISSON else side))
    return gap - log(rough(b) / a) * a if is_beyond else rough(0.0)


@apart
def is_out_of_reach(
    law: int, p: Number, q: Number, low: Number, high: Number, depth: float
) -> bool:
    """Say whether the chance of a range with both ends is proven to be below exp(-depth)."""
    if not has_values(law, p, q, low, high, BOTH_ENDS):
        return True
    if _is_certain(law, p, q):
        return False
    is_signed = law <= LAPLACE
    has_low = is_signed or order(low, number(0)) > 0
    if has_low and less(depth, _depth(law, real(p), real(q), real(low), 1.0)):
        return True
    if is_signed or order(high, number(0)) > 0:
        return less(depth, _depth(law, real(p), real(q), real(high), -1.0))
    return less(depth, real(p))  # the Poisson law at 0 alone


def _positive_ends(low: Number, ends: int) -> int:
    """Drop a lower end that cuts nothing off a law that is never negative."""
    return ends if ends & HAS_LOW and order(low, number(0)) > 0 else ends & HAS_HIGH


def _exp_to_round(x: Real) -> Real:
    return vanished(x) if less(x, _UNDERFLOW) else exp(x)


# The samplers for formulas take two parameters, the range, and the error for an empty one.


@stored_as("ranged_normal")
def normal(
    flip: Flips, loc: Number, scale: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    checked_range(NORMAL, loc, scale, low, high, ends, rule)
    return loc if _is_zero(scale) else normal_within(flip, loc, scale, low, high, ends)


@stored_as("ranged_lognormal")
def lognormal(
    flip: Flips, mean: Number, sigma: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    checked_range(LOGNORMAL, mean, sigma, low, high, ends, rule)
    if _is_zero(sigma):
        return _only_value(LOGNORMAL, mean)
    ends = _positive_ends(low, ends)
    first = log(real(low)) if ends & HAS_LOW else real(0.0)
    last = log(real(high)) if ends & HAS_HIGH else real(0.0)
    return _exp_to_round(normal_within(flip, mean, sigma, first, last, ends))


def _laplace_within(flip: Flips, loc: Real, scale: Real, low: Real, high: Real, ends: int) -> Real:
    return _symmetric(flip, _laplace_ratio, False, loc, scale, low, high, ends)


@stored_as("ranged_laplace")
def laplace(
    flip: Flips, loc: Number, scale: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    checked_range(LAPLACE, loc, scale, low, high, ends, rule)
    if _is_zero(scale):
        return loc
    return _laplace_within(flip, real(loc), real(scale), real(low), real(high), ends)


@stored_as("ranged_exponential")
def exponential(
    flip: Flips, zero: Number, scale: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    """Draw from the positive half of Laplace's law."""
    checked_range(EXPONENTIAL, zero, scale, low, high, ends, rule)
    if _is_zero(scale):
        return zero
    first = low if _positive_ends(low, ends) & HAS_LOW else zero
    return _laplace_within(flip, real(zero), real(scale), real(first), real(high), ends | HAS_LOW)


@apart
def _gamma_ratio(shape: Real, x: Real, n: int, t: Real) -> Real:
    return shape * t - x * expm1(t)


@apart
def _log_of_ratio(low: Real, high: Real) -> Real:
    return log1p(rough(high - low) / low)


@stored_as("ranged_gamma")
def gamma(
    flip: Flips, shape: Number, scale: Number, low: Number, high: Number, ends: int, rule: str
) -> Number:
    """Draw the anchor times exp(t). For every shape a, the law of that t is log-concave.

    With the anchor at x scales, h is at most a*log(a/x) - (a - x) ≤ (a - x)**2/x. Where the mode a
    is in the range, |a - x| ≤ `_NEAR`*min(a, √a), so that is under 2*`_NEAR`**2.
    """
    checked_range(GAMMA, shape, scale, low, high, ends, rule)
    if _is_certain(GAMMA, shape, scale):
        return number(0)
    ends = _positive_ends(low, ends)
    a, first, last = rough(real(shape)), real(low), real(high)
    anchor = real(shape) * real(scale)
    near = rough(anchor) * _NEAR / sqrt(a + 1.0)
    left, right = _reach(ends & HAS_LOW), _reach(ends & HAS_HIGH)
    if ends & HAS_LOW and less(rough(anchor - first), near):
        anchor, left = first, _NONE
    elif ends & HAS_HIGH and less(rough(last - anchor), near):
        anchor, right = last, _NONE
    x = rough(anchor) / real(scale)
    below = above = left_guess = right_guess = x
    if left:
        below = _log_of_ratio(first, anchor) if left == _FINITE else x
        # As exp(-w) - 1 + w ≥ w**2/(2 + w), it is enough that a*w**2 + b*w = 2*_AIM.
        b = (a - x) * 2.0 - _AIM
        root = sqrt(b * b + a * (8.0 * _AIM))
        left_guess = (root - b) / (a * 2.0) if less(a, _ABOUT_ONE) else (4.0 * _AIM) / (root + b)
    if right:
        above = _log_of_ratio(anchor, last) if right == _FINITE else x
        right_guess = log1p(2.0 / x) if less(x, 0.2012345) else _parabola_width(x - a, x)
    t = _offset(flip, _gamma_ratio, a, x, 0, left, below, left_guess, right, above, right_guess)
    return _exp_to_round(log(anchor) + t) if less(t, -600.0) else anchor * exp(t)


@apart
def _poisson_ratio(tilt: Real, unused: Real, n: int, t: Real) -> Real:
    """Give h at a whole t, where the anchor is n - 1 and the tilt is log(rate/n)."""
    return tilt * t - bend(n, floor(t + 0.5))


@stored_as("ranged_poisson")
def poisson(
    flip: Flips, rate: Number, zero: Number, low: Number, high: Number, ends: int, rule: str
) -> int:
    """Draw the anchor plus the floor of t.

    The mode is taken from the rate as a float, which is off by under 2**-53 of it. So no more than
    2**10 + 1 steps raise the mass, each by a factor under 1 + 2**-52.
    """
    checked_range(POISSON, rate, zero, low, high, ends, rule)
    if _is_zero(rate):
        return 0
    first = -whole_below(-low) if _positive_ends(low, ends) & HAS_LOW else zero
    last = whole_below(high) if ends & HAS_HIGH else first
    anchor = number(int(nearest(rate)))
    left, right = _FINITE, _reach(ends & HAS_HIGH)
    if right == _FINITE and order(last, anchor) < 0:
        anchor = last
    if order(anchor, first) <= 0:
        anchor, left = first, _NONE
    insist(order(anchor, number(_ROOM)) < 0)
    n = floor(real(anchor) + 1.5)
    tilt, curvature = log(rough(real(rate)) / n), 1.0 / rough(n)
    slope = tilt + curvature * 0.5
    below, above = rough(real(anchor - first)), rough(real(last - anchor)) + 1.0
    left_guess = _parabola_width(slope, curvature) * 1.05 if left else curvature
    right_guess = _parabola_width(abs(slope), curvature) * 1.05
    t = _offset(
        flip, _poisson_ratio, tilt, tilt, n, left, below, left_guess, right, above, right_guess
    )
    return n - 1 + floor(t)


SAMPLERS: tuple[Callable[..., Number], ...] = (
    normal,
    laplace,
    lognormal,
    exponential,
    gamma,
    poisson,
)
