"""Holds the chance that a law lies in a range, and its mean there, however far out the range is.

These are textbook formulas on Arb, for `explain` and `verify`, and no sampler calls them. A range
leaves out its lower end and includes its upper one. Either may be an infinity. Each chance is taken
from the nearer tail, since `1 - cdf` would need a million bits at 1,000 standard deviations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from flint import arb

from buffon_stream.laws.textbook import ONE, ZERO, normal_cdf

Tails: TypeAlias = tuple[arb, arb]  # P(X ≤ x) and P(X > x)


def _normal(x: arb, loc: arb, scale: arb) -> Tails:
    return normal_cdf((x - loc) / scale), normal_cdf((loc - x) / scale)


def _laplace(x: arb, loc: arb, scale: arb) -> Tails:
    tail = (-abs(x - loc) / scale).exp() / 2
    return (tail, 1 - tail) if x < loc else (1 - tail, tail)


def _gamma(x: arb, shape: arb, scale: arb) -> Tails:
    if not x > 0:
        return ZERO, ONE
    if x / scale < shape:
        return (lower := (x / scale).gamma_lower(shape, regularized=1)), 1 - lower
    return 1 - (upper := (x / scale).gamma_upper(shape, regularized=1)), upper


_TAILS: dict[str, Callable[..., Tails]] = {
    "normal": _normal,
    "laplace": _laplace,
    "lognormal": lambda x, mean, sigma: _normal(x.log(), mean, sigma) if x > 0 else (ZERO, ONE),
    "gamma": _gamma,
    "poisson": lambda k, rate: _gamma(rate, k.floor() + 1, ONE)[::-1] if k >= 0 else (ZERO, ONE),
}
# Other names for those laws, each with the law and the parameters that it stands for.
_SPECIAL_CASES: dict[str, Callable[..., tuple[str, Sequence[arb]]]] = {
    "standard_normal": lambda: ("normal", (ZERO, ONE)),
    "standard_exponential": lambda: ("gamma", (ONE, ONE)),
    "exponential": lambda scale: ("gamma", (ONE, scale)),
    "standard_gamma": lambda shape: ("gamma", (shape, ONE)),
    "chisquare": lambda df: ("gamma", (df / 2, 2 * ONE)),
}
NAMES = frozenset({*_TAILS, *_SPECIAL_CASES})


def _general(name: str, at: Sequence[arb]) -> tuple[str, Sequence[arb]]:
    return _SPECIAL_CASES[name](*at) if name in _SPECIAL_CASES else (name, at)


def chance_between(name: str, at: Sequence[arb], low: arb, high: arb) -> arb:
    """Give P(low < X ≤ high) for the named law at these parameters."""
    name, at = _general(name, at)
    first = _TAILS[name](low, *at) if low.is_finite() else (ZERO, ONE)
    last = _TAILS[name](high, *at) if high.is_finite() else (ONE, ZERO)
    return first[1] - last[1] if first[1] < 0.5 else last[0] - first[0]


def mean_between(name: str, at: Sequence[arb], low: arb, high: arb) -> arb:
    """Give the mean of X, given that low < X ≤ high."""
    name, at = _general(name, at)
    share = chance_between(name, at, low, high)
    if name == "poisson":
        return at[0] * chance_between(name, at, low - 1, high - 1) / share
    p, q = at
    if name == "gamma":
        return p * q * chance_between(name, (p + 1, q), low, high) / share
    if name == "lognormal":
        return (p + q * q / 2).exp() * chance_between(name, (p + q * q, q), low, high) / share

    def moment_beyond(x: arb) -> arb:
        """Integrate z times the standard density, from the z of x upwards."""
        if not x.is_finite():
            return ZERO
        z = abs(x - p) / q
        if name == "laplace":
            return (z + 1) * (-z).exp() / 2
        return (-z * z / 2).exp() / (2 * arb.pi()).sqrt()

    return p + q * (moment_beyond(low) - moment_beyond(high)) / share
