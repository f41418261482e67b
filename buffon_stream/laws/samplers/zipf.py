"""Declares Zipf's law on the positive integers of int64.

Other counts fail when a sample does not fit. This law's tail is so heavy that at a = 1.1 one sample
in 80 would not, so the law itself ends at 2**63 - 1, as NumPy's does. The functions on `arb` are
its textbook formulas, and the sampler may not call them.
"""

from __future__ import annotations

from functools import lru_cache

from flint import arb, ctx

from buffon_stream.algebra.domains import Domain
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    exp,
    expm1,
    floor,
    less,
    log1p,
    log_of_power_of_two,
    real,
    rough,
    rough_uniform,
    uniform,
)
from buffon_stream.laws.families import declare_law
from buffon_stream.laws.samplers.ziggurats import standard_exponential
from buffon_stream.laws.textbook import IntegerFormulas
from buffon_stream.stored_names import stored_as

_BITS = 63
_SPAN = 43.75  # just above log(2**63)
_NEARLY_FLAT = 0.0229001  # a rate near 1/_SPAN, where the two ways to a logarithm waste as much
# The floats' floor stops at 2**62. A number whose logarithm is above _HIGH is first moved down.
_HIGH, _MOVE = 42.5, 3 << 61


def _power_sum(s: arb) -> arb:
    """Sum k**-s over the law's range."""
    if s.contains(1):
        return (arb(2) ** _BITS).digamma() + arb.const_euler()
    return _difference_of_zetas(s.mid().man_exp(), ctx.prec)


@lru_cache(16)
def _difference_of_zetas(digits: tuple[int, int], _: int) -> arb:
    """Work out `_power_sum` once for all the masses of a law, at each precision."""
    s = arb(digits)
    return s.zeta() if s > 40 else s.zeta() - s.zeta(arb(2) ** _BITS)


def _mean(a: arb) -> arb:
    return _power_sum(a - 1) / _power_sum(a)


def _logarithm(flip: Flips, rate: Real) -> Real:
    """Draw an exponential of this rate, given that it is below log(2**63)."""
    while True:
        if less(rate, _NEARLY_FLAT):
            t = uniform(flip) * _SPAN
            is_kept = less(rough(t) * rate, standard_exponential(flip))
        else:
            t, is_kept = standard_exponential(flip) / rate, True
        if is_kept and less(t, log_of_power_of_two(_BITS)):
            return t


@declare_law(
    summary="P(k) ∝ k**-a, on 1 … 2**63 - 1",
    flips="95 to 490 flips, the more the nearer a is to 1",
    domains={"a": Domain("finite and above 1", 1, open_ends="(")},
    rounding=None,
    textbook=IntegerFormulas(
        mean=_mean,
        variance=lambda a: _power_sum(a - 2) / _power_sum(a) - _mean(a) ** 2,
        smooth_mass=lambda k, a: k**-a / _power_sum(a),
        ends=lambda a: (1, (1 << _BITS) - 1),
    ),
)
@stored_as("zipf")
def zipf(flip: Flips, a: Real) -> int:
    """Take the floor of a Pareto variate, and keep it with probability c(1)/c(k) (Devroye).

    With b = a - 1, that floor is k with a chance in proportion to k**-b - (k + 1)**-b, which is
    k**-a * c(k) for c(k) = k*(1 - (1 + 1/k)**-b). This c(k) is the slope of a concave function's
    chord from 0 to 1/k. So it rises with k, and c(1)/c(k) is at most 1.
    """
    b, log_two = a - 1.0, log_of_power_of_two(1)
    while True:
        t = _logarithm(flip, b)
        if less(t, log_two):
            return 1
        k = floor(exp(t)) if less(t, _HIGH) else floor(exp(t) - _MOVE * 1.0) + _MOVE
        slope = -rough(expm1(real(-log1p(1.0 / rough(k)) * b))) * k
        if less(rough_uniform(flip) * slope, -rough(expm1(real(-log_two * b)))):
            return k
