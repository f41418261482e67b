"""Declares the laws that come from squares of normals: F, the noncentral laws, and Wald's.

The functions on `arb` are the laws' textbook formulas, and no sampler may call them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from flint import acb, arb

from buffon_stream.algebra.domains import NOT_NEGATIVE, POSITIVE
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    exp,
    is_zero,
    less,
    log,
    real,
    rough,
    rough_uniform,
    sqrt,
)
from buffon_stream.algebra.intervals.exact import order
from buffon_stream.algebra.intervals.float_balls import Ball, is_far_from_zero
from buffon_stream.lanes.traced_floats import in_floats
from buffon_stream.laws.families import declare_law
from buffon_stream.laws.samplers.float_shortcuts import either
from buffon_stream.laws.samplers.real_laws import SMALL_SHAPE, _exp_to_round, gamma_parts
from buffon_stream.laws.samplers.ziggurats import standard_exponential, standard_normal
from buffon_stream.laws.textbook import (
    UNDEFINED,
    ZERO,
    RealFormulas,
    beta_cdf,
    gamma_cdf,
    normal_cdf,
)
from buffon_stream.stored_names import stored_as

_ABOUT_TWO = 2 * SMALL_SHAPE
_STEEP_DROP = 600.0  # exp(-drop) is far from underflow up to here


def _poisson_mean(rate: arb, term: Callable[[int], arb]) -> arb:
    """Average a term over a Poisson count, to about 15 digits.

    A wide law is summed in strides of half a standard deviation. The terms are smooth on that
    scale, so by Poisson's summation formula the strides lose about exp(-39).
    """
    if rate.is_zero():
        return term(0)
    middle = int(rate.mid().floor().fmpz())
    spread = math.isqrt(middle)
    stride = spread // 2 if middle > 100 else 1
    counts = range(max(middle - 9 * spread - 9, 0), middle + 9 * spread + 25, stride)
    masses = ((k * rate.log() - rate - arb(k + 1).lgamma()).exp() for k in counts)
    return stride * sum((mass * term(k) for k, mass in zip(counts, masses, strict=True)), ZERO)


def _noncentral_chisquare_cdf(x: arb, df: arb, nonc: arb) -> arb:
    """Mix gamma laws, or invert the characteristic function where Arb's gammas would be slow.

    The inversion is Gil-Pelaez's, by the midpoint rule. It misses the mass beyond 15 standard
    deviations, and the function's own tail. Each is under 1e-18.
    """
    if not df + nonc > 200:
        return _poisson_mean(nonc / 2, lambda k: gamma_cdf(x / 2, df / 2 + k))
    deviation = (2 * df + 4 * nonc).sqrt()
    if not abs(x - df - nonc) < 15 * deviation:
        return arb(int(x > df + nonc))
    total = ZERO
    for k in range(80):
        it = acb(0, (k + 0.5) * arb.pi() / (15 * deviation))
        exponent = nonc * it / (1 - 2 * it) - df / 2 * (-2 * it).log1p() - x * it
        total += exponent.exp().imag / (k + 0.5)
    return 0.5 - total / arb.pi()


def _f_mean(m: arb, n: arb, nonc: arb = ZERO) -> arb:
    return n * (m + nonc) / m / (n - 2) if n > 2 else UNDEFINED


def _f_variance(m: arb, n: arb, nonc: arb = ZERO) -> arb:
    if not n > 4:
        return UNDEFINED
    return 2 * (n / m / (n - 2)) ** 2 * ((m + nonc) ** 2 + (m + 2 * nonc) * (n - 2)) / (n - 4)


def _f_cdf(x: arb, m: arb, n: arb, nonc: arb = ZERO) -> arb:
    if not x > 0:
        return ZERO
    if m * x > n:  # the smaller share keeps its digits
        return 1 - _poisson_mean(nonc / 2, lambda k: beta_cdf(n / (m * x + n), n / 2, m / 2 + k))
    return _poisson_mean(nonc / 2, lambda k: beta_cdf(m * x / (m * x + n), m / 2 + k, n / 2))


@in_floats(lambda x, value: is_far_from_zero(Ball(x.high - value, x.low, x.radius)))
def _is_far_from(x: Real, value: float) -> bool:
    """Test quickly that x is not this value. The answer may always be False, and is so on Arb."""
    return False


def _is_exactly(x: Real, value: float) -> bool:
    return not _is_far_from(x, value) and order(real(x), real(value)) == 0


def _half_central_parts(flip: Flips, df: Real) -> tuple[Real, Real]:
    """Draw g and e, where 2*g*exp(-e) is a chi-square variate. At df = 2, g is an exponential."""
    if _is_exactly(df, 2.0):
        return standard_exponential(flip), real(0.0)
    return gamma_parts(flip, df * 0.5)


def _half_square(flip: Flips, nonc: Real) -> Real:
    """Draw normal(√nonc)**2 / 2."""
    shifted = standard_normal(flip) + sqrt(nonc)
    return shifted * shifted * 0.5


def _half_noncentral_parts(flip: Flips, df: Real, nonc: Real) -> tuple[Real, Real]:
    """Draw g and e, where 2*g*exp(-e) is a noncentral chi-square variate.

    From df = 1 up, that is chisquare(df - 1) + normal(√nonc)**2. This rule is used as it stands
    only where it is the quicker, as the next one keeps more rows on one path.

    For any df it is chisquare(df + 2N), where N counts the points of a Poisson process of rate 1/2
    up to the time nonc. If the first point comes later, N is 0. Otherwise N - 1 counts the points
    in the time t that is left. The variate is then noncentral with df + 2 and t, and the first rule
    applies. No count is ever drawn, so none can overflow.
    """
    if is_zero(nonc):
        return _half_central_parts(flip, df)
    if _is_exactly(df, 1.0):
        return _half_square(flip, nonc), real(0.0)
    if _is_exactly(df, 3.0):
        return _half_square(flip, nonc) + standard_exponential(flip), real(0.0)
    if less(df, _ABOUT_TWO) and less(1.0, df):
        is_shifted, central, left = True, real(df) - 1.0, real(nonc)
    else:
        left = nonc - standard_exponential(flip) * 2.0
        is_shifted = less(0.0, left)
        central, left = either(is_shifted, df + 1.0, real(df)), either(is_shifted, left, real(1.0))
    extra = either(is_shifted, _half_square(flip, left), real(0.0))
    g, drop = gamma_parts(flip, central * 0.5)
    if is_zero(drop):
        return g + extra, drop
    if less(drop, _STEEP_DROP) or is_shifted:
        return g * exp(-drop) + extra, real(0.0)
    return g, drop


@declare_law(
    summary="A sum of df squares of normals, the squares of whose means sum to nonc",
    flips="about 345 flips, or 95 to 440 for df up to 3 or a nonc of 0",
    domains={"df": POSITIVE, "nonc": NOT_NEGATIVE},
    textbook=RealFormulas(
        mean=lambda df, nonc: df + nonc,
        variance=lambda df, nonc: 2 * df + 4 * nonc,
        cdf=_noncentral_chisquare_cdf,
        is_mean_linear=True,
    ),
)
@stored_as("noncentral_chisquare")
def noncentral_chisquare(flip: Flips, df: Real, nonc: Real) -> Real:
    g, drop = _half_noncentral_parts(flip, df, nonc)
    return g * 2.0 if is_zero(drop) else _exp_to_round(log(g * 2.0) - drop)


def _over_a_chisquare(flip: Flips, x: Real, x_drop: Real, dfnum: Real, dfden: Real) -> Real:
    """Divide 2*x*exp(-x_drop)/dfnum by a new chisquare(dfden)/dfden."""
    y, y_drop = _half_central_parts(flip, dfden)
    ratio = x * dfden / (y * dfnum)
    if is_zero(x_drop) and is_zero(y_drop):
        return ratio
    drop = x_drop - y_drop
    return ratio * exp(-drop) if less(drop, _STEEP_DROP) else _exp_to_round(log(ratio) - drop)


@declare_law(
    summary="(chisquare(dfnum)/dfnum) / (chisquare(dfden)/dfden)",
    flips="about 300 flips, or 190 to 500 for degrees of freedom up to 2",
    domains={"dfnum": POSITIVE, "dfden": POSITIVE},
    textbook=RealFormulas(mean=_f_mean, variance=_f_variance, cdf=_f_cdf),
)
@stored_as("f")
def f(flip: Flips, dfnum: Real, dfden: Real) -> Real:
    x, drop = _half_central_parts(flip, dfnum)
    return _over_a_chisquare(flip, x, drop, dfnum, dfden)


@declare_law(
    summary="(noncentral_chisquare(dfnum, nonc)/dfnum) / (chisquare(dfden)/dfden)",
    flips="about 495 flips, or 190 to 690 for degrees of freedom up to 3 or a nonc of 0",
    domains={"dfnum": POSITIVE, "dfden": POSITIVE, "nonc": NOT_NEGATIVE},
    textbook=RealFormulas(mean=_f_mean, variance=_f_variance, cdf=_f_cdf),
)
@stored_as("noncentral_f")
def noncentral_f(flip: Flips, dfnum: Real, dfden: Real, nonc: Real) -> Real:
    x, drop = _half_noncentral_parts(flip, dfnum, nonc)
    return _over_a_chisquare(flip, x, drop, dfnum, dfden)


def _wald_cdf(x: arb, mean: arb, scale: arb) -> arb:
    if not x > 0:
        return ZERO
    root = (scale / x).sqrt()
    mirrored = (2 * scale / mean).exp() * normal_cdf(-root * (x / mean + 1))
    return normal_cdf(root * (x / mean - 1)) + mirrored


@declare_law(
    summary="The inverse Gaussian law, of variance mean**3/scale",
    flips="about 145 flips",
    domains={"mean": POSITIVE, "scale": POSITIVE},
    textbook=RealFormulas(
        mean=lambda m, s: m, variance=lambda m, s: m**3 / s, cdf=_wald_cdf, is_mean_linear=True
    ),
)
@stored_as("wald")
def wald(flip: Flips, mean: Real, scale: Real) -> Real:
    """Solve scale*(x - mean)**2 / (mean**2 * x) = z**2 for a normal z (Michael, Schucany and Haas).

    The roots are mean/r and mean*r, and the smaller is taken with probability r/(1 + r). Since r
    is a sum of positive terms, nothing cancels.
    """
    z = standard_normal(flip)
    w = z * z * (mean * 0.5 / scale)
    r = w + sqrt(w * (w + 2.0)) + 1.0
    is_larger = less(rough_uniform(flip) * (rough(r) + 1.0), 1.0)
    return mean * either(is_larger, r, 1.0 / r)
