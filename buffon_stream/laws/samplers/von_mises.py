"""Declares von Mises's law of angles.

The functions on `arb` are its textbook formulas, and the sampler may not call them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from flint import acb, arb

from buffon_stream.algebra.domains import FINITE, NOT_NEGATIVE
from buffon_stream.algebra.intervals import float_series, tracked_balls
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    less,
    log,
    real,
    rough,
    rough_uniform,
    uniform,
)
from buffon_stream.algebra.intervals.exact import whole_below
from buffon_stream.lanes import take
from buffon_stream.lanes.traced_floats import apart, in_floats
from buffon_stream.laws.families import declare_law
from buffon_stream.laws.samplers.float_shortcuts import third_of_inverse_root
from buffon_stream.laws.samplers.ziggurats import standard_exponential, standard_normal
from buffon_stream.laws.textbook import ZERO, RealFormulas
from buffon_stream.stored_names import stored_as

# The kappas at which the sampler changes its envelope. A parameter is seldom just this.
_NEARLY_FLAT, _PEAKED = 0.3927002, 16.000002
_THREE_QUARTER_TURNS = 4.7124  # just above 3π/2


def _integral(weight: Callable[[acb], acb], mu: arb, kappa: arb, end: arb) -> arb:
    """Integrate a weight against the law from -π to `end`.

    The variable is the offset from the mode, over its reach. Beyond that lies under exp(-80).
    """
    half_turn, mode = arb.pi(), arb.atan2(*mu.mid().sin_cos())
    reach = (20 / kappa.sqrt()).mid() if kappa > 41 else half_turn

    def piece(centre: arb) -> arb:
        def integrand(t: acb, _: bool) -> acb:
            return weight(centre + t * reach) * (-2 * kappa * (t * reach / 2).sin() ** 2).exp()

        low, high = (((x - centre) / reach).max(-1).min(1).mid() for x in (-half_turn, end))
        if not low < high:
            return ZERO
        return acb.integral(integrand, low, high, rel_tol=2.0**-60, abs_tol=2.0**-70).real

    total = sum((piece(mode + 2 * half_turn * turns) for turns in (-1, 0, 1)), ZERO)
    return total * reach / (2 * half_turn * kappa.bessel_i(0, scaled=True))


def _mean(mu: arb, kappa: arb) -> arb:
    if mu.is_zero() or kappa.is_zero():
        return ZERO
    return _integral(lambda x: x, mu, kappa, arb.pi())


def _variance(mu: arb, kappa: arb) -> arb:
    mean = _mean(mu, kappa).mid()
    return _integral(lambda x: (x - mean) ** 2 * (1 + kappa), mu, kappa, arb.pi()) / (1 + kappa)


def _cdf(x: arb, mu: arb, kappa: arb) -> arb:
    return _integral(lambda _: acb(1), mu, kappa, x.min(arb.pi()))


_PI = float_series.Table(lambda _: arb.pi(), 1)


@in_floats(lambda x: _PI.at(0) * x)
def _times_pi(x: Real | float) -> Real:
    return tracked_balls.pi() * x


@in_floats(float_series.sin)
def _sine(x: Real) -> Real:
    return tracked_balls.lifted(x).sin()


def _fall(angle: Real, kappa: Real) -> Real:
    """Give kappa*(1 - cos(angle)), in a form that keeps its digits at a tiny angle."""
    sine = rough(_sine(angle * 0.5))
    return sine * kappa * sine * 2.0


def _flat_offset(flip: Flips, kappa: Real) -> Real:
    """Draw an offset under a flat envelope."""
    while True:
        x = _times_pi(uniform(flip) * 2.0 - 1.0)
        if less(_fall(x, kappa), standard_exponential(flip)):
            return x


@apart
def _is_kept(x: Real, z: Real, kappa: Real, level: Real) -> bool:
    """Say whether x is in range, with a density above exp(-z**2/2 - level)."""
    return less(abs(x), _times_pi(1.0)) and less(_fall(x, kappa) - rough(z) * z * 0.5, level)


def _broad_offset(flip: Flips, kappa: Real) -> Real:
    """Draw an offset under one normal curve, which keeps over 63% of the trials.

    As sin is concave up to π/2, 1 - cos(x) = 2*sin(x/2)**2 ≥ 2*(x/π)**2. So any deviation from
    π/(2√kappa) up will do.
    """
    deviation = third_of_inverse_root(kappa) * _THREE_QUARTER_TURNS
    while True:
        z = standard_normal(flip)
        x = z * deviation
        if _is_kept(x, z, kappa, standard_exponential(flip)):
            return x


def _peaked_offset(flip: Flips, kappa: Real) -> Real:
    """Draw an offset under two normal curves, which keep nearly all trials at a large kappa.

    The inner curve serves where kappa*x**2 < 81, and its deviation is 1/√(kappa - 7). There
    kappa*(1 - cos(x)) ≥ kappa*(x**2/2 - x**4/24) ≥ (kappa - 7)*x**2/2, so it covers the density. It
    does so by a factor of at most exp(3.5*x**2), which keeps most trials without a sine.

    The outer curve serves elsewhere. It is twice as wide and is picked once in 256 trials, so it is
    1/510 as high. By the bound in `_broad_offset`, the density's ratio to it is at most
    510*exp(-81*(2/π**2 - 1/8)), which is below 0.95.
    """
    deviation = third_of_inverse_root(kappa - 7.0) * 3.0
    while True:
        is_outer, z, u = take(flip, 8) == 0, standard_normal(flip), rough_uniform(flip)
        x = z * deviation
        square = rough(x) * x
        if is_outer:
            if less(81.0, square * kappa * 4.0) and _is_kept(x * 2.0, z, kappa, -log(u / 510.0)):
                return x * 2.0
        elif less(square * kappa, 81.0) and (
            less(u, 1.0 - square * 3.5) or _is_kept(x, z, kappa, -log(u))
        ):
            return x


def _offset(flip: Flips, kappa: Real) -> Real:
    """Draw an angle x from -π to π, with a density in proportion to exp(-kappa*(1 - cos(x)))."""
    if less(_PEAKED, kappa):
        return _peaked_offset(flip, kappa)
    return _flat_offset(flip, kappa) if less(kappa, _NEARLY_FLAT) else _broad_offset(flip, kappa)


@declare_law(
    summary="Density ∝ exp(kappa*cos(x - mu)), on [-pi, pi]",
    flips="150 to 310 flips",
    domains={"mu": FINITE, "kappa": NOT_NEGATIVE},
    at_infinite_location=lambda mu: np.full_like(mu, math.nan),
    textbook=RealFormulas(mean=_mean, variance=_variance, cdf=_cdf),
)
@stored_as("vonmises")
def vonmises(flip: Flips, mu: Real, kappa: Real) -> Real:
    """Add an offset to mu, and take off whole turns of the true 2π."""
    angle = mu + _offset(flip, kappa)
    if less(abs(angle), 3.14):
        return angle
    turn = _times_pi(2.0)
    return angle - turn * real(whole_below(angle / turn + 0.5))
