"""Working out the distribution of a function of independent laws."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np
from flint import arb

from buffon_stream.algebra.intervals.balls import as_ball
from buffon_stream.checks.verify.distributions import (
    QUANTILES,
    Budget,
    Distribution,
    by_quantiles,
    by_weight,
    certain,
    listed,
    mixture,
    of_floats,
)
from buffon_stream.checks.verify.reference_arithmetic import (
    OPERATIONS,
    Exact,
    Unknown,
    exact,
    over,
    power,
)

_HALF_PI = math.pi / 2
# Each rising function's inverse, and the ends of its range.
_RISING: dict[str, tuple[Callable[..., object], float, float]] = {
    "exp": (OPERATIONS["log"], 0, math.inf),
    "sqrt": (lambda y: y * y, 0, math.inf),
    "log": (OPERATIONS["exp"], -5000, 5000),
    "log2": (partial(power, 2), -5000, 5000),
    "log10": (partial(power, 10), -2000, 2000),
    "sinh": (OPERATIONS["asinh"], -math.inf, math.inf),
    "asinh": (OPERATIONS["sinh"], -5000, 5000),
    "tanh": (OPERATIONS["atanh"], -1, 1),
    "atanh": (OPERATIONS["tanh"], -5000, 5000),
    "atan": (OPERATIONS["tan"], -_HALF_PI, _HALF_PI),
    "asin": (OPERATIONS["sin"], -_HALF_PI, _HALF_PI),
}
_MEANS: dict[str, Callable[..., float]] = {
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * b,
    "minus": lambda a: -a,
}


def _through(law: Distribution, cdf: Callable[[Exact, bool], float], uses: int = 1) -> Distribution:
    """Make a law whose `cdf` calls this law's so many times, and so has that many of its errors."""
    return Distribution(cdf, error=uses * law.error)


def _scaled(law: Distribution, c: Exact) -> Distribution:
    if c > 0:
        return _through(law, lambda x, is_strict: law.cdf(Fraction(x, c), is_strict))
    if c < 0:
        return _through(law, lambda x, is_strict: 1 - law.cdf(Fraction(x, c), not is_strict))
    return certain(0)


def _shifted(law: Distribution, c: Exact) -> Distribution:
    return _through(law, lambda x, is_strict: law.cdf(x - c, is_strict))


def _absolute(law: Distribution) -> Distribution:
    return _through(law, lambda x, strict: max(law.cdf(x, strict) - law.cdf(-x, not strict), 0), 2)


def _reciprocal(law: Distribution) -> Distribution:
    def cdf(x: Exact, is_strict: bool) -> float:
        negative = law.cdf(0, True)
        return negative + (x > 0) - law.cdf(over(x), not is_strict) if x else negative

    return _through(law, cdf, 2)


def _rising(
    law: Distribution, inverse: Callable[..., object], low: float, high: float
) -> Distribution:
    """Give the law of a rising function, from its inverse and the ends of its range."""

    def cdf(y: Exact, is_strict: bool) -> float:
        if y == low == 0:
            return 0.0 if is_strict or inverse is OPERATIONS["log"] else law.cdf(0, False)
        return law.cdf(exact(inverse(y)), is_strict) if low < y < high else float(y >= high)

    return _through(law, cdf)


def _odd_root(n: Exact, y: Exact) -> object:
    return power(abs(y), over(n)) * (1 if y > 0 else -1)


def _raised(law: Distribution, n: Exact) -> Distribution:
    if n <= 0:
        return _reciprocal(_raised(law, -n)) if n else certain(1)
    if n % 2 == 1:
        return _rising(law, partial(_odd_root, n), -math.inf, math.inf)
    return _rising(_absolute(law), lambda y: power(y, over(n)), 0, math.inf)


def _floor(law: Distribution) -> Distribution:
    def cdf(x: Exact, is_strict: bool) -> float:
        return law.cdf(math.ceil(x) if is_strict else math.floor(x) + 1, True)

    return _through(law, cdf)


def _round(law: Distribution, digits: Exact = 0) -> Distribution:
    scale = Fraction(10) ** int(digits)

    def cdf(x: Exact, is_strict: bool) -> float:
        last = math.ceil(x * scale) - 1 if is_strict else math.floor(x * scale)
        return law.cdf((last + Fraction(1, 2)) / scale, last % 2 == 1)

    return _through(law, cdf)


_TURNS: dict[str, Callable[[Distribution], Distribution]] = {
    "minus": partial(_scaled, c=-1),
    "abs": _absolute,
    "over": _reciprocal,
    "floor": _floor,
    "ceil": lambda law: _scaled(_floor(_scaled(law, -1)), -1),
    "round": _round,
}


class Transforms:
    """Operations on distributions, which share one limit on their work."""

    def __init__(self) -> None:
        self.budget = Budget()
        self._quantiles = cache(by_quantiles)

    def mixed(
        self, make: Callable[..., Distribution], laws: Sequence[Distribution]
    ) -> Distribution:
        """Give the law of `make(…)`, where each argument is a draw from one of `laws`.

        A law with no list of values is stood in for by its quantiles. Then make(…).cdf must have at
        most two monotone pieces in that argument, so that by Koksma's inequality the error is at
        most twice the quantiles' own.
        """
        lists = [(law.atoms, law.error) if law.atoms else self._quantiles(law) for law in laws]
        self.budget.spend(5 * math.prod(len(atoms) for atoms, _ in lists))
        parts = [
            (math.prod(mass for _, mass in setting), setting)
            for setting in itertools.product(*(atoms.items() for atoms, _ in lists))
        ]
        made = [(w, make(*(value for value, _ in at))) for w, at in parts if w > 1e-18]
        result = mixture(made, self.budget, 2 * sum(error for _, error in lists))
        is_listed = all(law.atoms for law in laws)
        return result if is_listed else replace(result, atoms=None, mean=math.nan)

    def applied(self, name: str, *laws: Distribution) -> Distribution:
        """Give the law of one of `reference_arithmetic.OPERATIONS`, applied to these laws."""
        if name == "clip":
            return self.applied("min", self.applied("max", *laws[:2]), laws[2])
        if all(law.atoms for law in laws):
            result = self.tabulated(OPERATIONS[name], laws)
        else:
            result = self._of_wide(name, *laws)
        means = [law.mean for law in laws]
        return replace(result, mean=_MEANS[name](*means) if name in _MEANS else math.nan)

    def tabulated(
        self, function: Callable[..., object], laws: Sequence[Distribution]
    ) -> Distribution:
        """Apply a function to every combination of the values of laws that list them."""
        lists = [(law.atoms or {}).items() for law in laws]
        self.budget.spend(2 * math.prod(map(len, lists)))
        atoms: defaultdict[Exact, float] = defaultdict(float)
        for setting in itertools.product(*lists):
            values, masses = zip(*setting, strict=True)
            if (mass := math.prod(masses)) > 1e-20:
                atoms[exact(function(*values))] += mass
        return listed(atoms, sum(law.error for law in laws))

    def _of_wide(self, name: str, a: Distribution, b: Distribution | None = None) -> Distribution:
        """Apply an operation where some law has too many values to list."""
        if b is None:
            if name in _RISING:
                return _rising(a, *_RISING[name])
            if name in _TURNS:
                return _TURNS[name](a)
        elif name in ("sum", "product"):
            if not (a.atoms or b.atoms):
                return self._paired(name, a, b)
            wide, other = (b, a) if a.atoms else (a, b)
            return self.mixed(partial(_shifted if name == "sum" else _scaled, wide), [other])
        elif name == "max":
            return Distribution(lambda *at: a.cdf(*at) * b.cdf(*at), error=a.error + b.error)
        elif name == "min":
            return _scaled(self._of_wide("max", _scaled(a, -1), _scaled(b, -1)), -1)
        elif name == "power" and b.atoms:
            return self.mixed(partial(_raised, a), [b])
        elif name == "power" and a.cdf(0, False) == 0:
            return self.applied("exp", self.applied("product", self.applied("log", a), b))
        elif name == "round" and b.atoms:
            return self.mixed(partial(_round, a), [b])
        elif name == "//" and b.atoms:
            return _floor(self.applied("product", a, self.applied("over", b)))
        raise Unknown(f"no distribution is known for {name} of a law with so many values")

    def _paired(self, name: str, *laws: Distribution) -> Distribution:
        """Add or multiply each quantile of one law with each quantile of the other."""
        self.budget.spend(QUANTILES**2 // 12)
        lists, errors = zip(*map(self._quantiles, laws), strict=True)
        a, b = (
            np.repeat(list(map(float, atoms)), [round(w * QUANTILES) for w in atoms.values()])
            for atoms in lists
        )
        if name == "sum":
            return of_floats(np.add.outer(a, b), sum(errors))
        return of_floats(np.multiply.outer(a, b), 2 * sum(errors))

    def chance(self, relations: Sequence[str], laws: Sequence[Distribution]) -> tuple[float, float]:
        """Give the chance that a chain of one or two comparisons holds, and its error."""
        if not laws[2:]:
            gap = self.applied("sum", laws[0], self.applied("minus", laws[1]))
            return _share(gap, [(relations[0], 0)]), 2 * gap.error
        first, middle, last = laws
        if not (first.atoms and last.atoms):
            raise Unknown("no distribution is known for a chain with a real law at its end")
        self.budget.spend(10 * len(first.atoms) * len(last.atoms))
        turned = relations[0].translate(str.maketrans("<>", "><"))
        chance = math.fsum(
            p * q * _share(middle, [(turned, a), (relations[1], b)])
            for a, p in first.atoms.items()
            for b, q in last.atoms.items()
        )
        return chance, 4 * sum(law.error for law in laws)

    def total(self, law: Distribution, times: Distribution) -> Distribution:
        if not times.atoms:
            raise Unknown("no distribution is known for a total of so many draws")
        sums = {0: certain(0), 1: law}

        def of(count: int) -> Distribution:
            if count not in sums:
                half = count - 1 if count - 1 in sums else count // 2
                sums[count] = self.applied("sum", of(half), of(count - half))
            return sums[count]

        return self.mixed(of, [listed(dict(sorted(times.atoms.items())), times.error)])

    def truncated(
        self, law: Distribution, low: Distribution | float, high: Distribution | float
    ) -> Distribution:
        """Give the law within a range. An end that is a float is infinite."""
        ends = [end for end in (low, high) if isinstance(end, Distribution)]
        if not all(end.atoms for end in ends):
            raise Unknown("no distribution is known for a range with a real law at its end")

        def within(*values: Exact) -> Distribution:
            first = values[0] if isinstance(low, Distribution) else low
            return _within(law, first, values[-1] if isinstance(high, Distribution) else high)

        return self.mixed(within, ends)


def _share(law: Distribution, conditions: Sequence[tuple[str, Exact]]) -> float:
    """Give the chance that a law meets all these conditions.

    Their bounds cut the line into points and gaps, on each of which every condition is settled.
    """
    bounds = sorted({bound for _, bound in conditions})
    sums = [0.0, *(law.cdf(bound, is_strict) for bound in bounds for is_strict in (True, False)), 1]
    inside = [bounds[0] - 1]
    for bound, after in itertools.pairwise([*bounds, bounds[-1] + 1]):
        inside += bound, Fraction(bound + after) / 2
    return math.fsum(
        through - under
        for x, (under, through) in zip(inside, itertools.pairwise(sums), strict=True)
        if all(OPERATIONS[relation](x, bound) for relation, bound in conditions)
    )


def _far_within(law: Distribution, low: Any, high: Any) -> Distribution:
    """Give a textbook's law in a range, from its tails, which are sharp however faint they are."""
    between = law.between
    assert between

    def up_to(x: Any, is_strict: bool) -> arb:
        """Give the number up to which the values below x, or those up to x, reach."""
        if isinstance(x, float):
            return arb(x)
        return arb(math.ceil(x) - 1 if is_strict else math.floor(x)) if law.mass else as_ball(x)

    start = up_to(low, True)
    share = between(start, up_to(high, False))

    def cdf(x: Exact, is_strict: bool) -> float:
        if not low <= x <= high:
            return float(x > high)
        part = between(start, up_to(x, is_strict)) / share
        if not (part.is_finite() and part.rad() < 1e-10):
            raise Unknown("Arb cannot work out its distribution in this range")
        return float(part)

    return Distribution(cdf, error=1e-10)


def _within(law: Distribution, low: Any, high: Any) -> Distribution:
    """Give the law on the condition that it lies from low to high. A float end is infinite."""
    if law.mass and high - low < 5000:
        masses = {k: law.mass(k) for k in range(math.ceil(low), math.floor(high) + 1)}
        whole = sum(masses.values(), arb(0))
        return by_weight({k: float(mass / whole) for k, mass in masses.items()})
    before = 0.0 if low == -math.inf else law.cdf(low, True)
    share = (1.0 if high == math.inf else law.cdf(high, False)) - before
    if law.between and share < 1e-3:
        return _far_within(law, low, high)
    if not share > 1e-7 + 10 * law.error:
        raise Unknown("its range is too unlikely for its distribution to be worked out")
    # Dividing by the share magnifies the rounding too.
    error = (4 * law.error + (1e-13 if law.atoms else 1e-10)) / share
    if law.atoms:
        return listed({x: mass / share for x, mass in law.atoms.items() if low <= x <= high}, error)
    return Distribution(lambda *at: min(max((law.cdf(*at) - before) / share, 0), 1), error=error)
