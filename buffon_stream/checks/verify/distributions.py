"""Builds the distribution functions that `verify` expects, of textbook laws and of mixtures."""

from __future__ import annotations

import bisect
import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from flint import arb
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import as_ball
from buffon_stream.checks.verify.reference_arithmetic import Exact, Unknown, exact
from buffon_stream.laws.textbook import TEXTBOOK, IntegerFormulas
from buffon_stream.laws.textbook_ranges import NAMES as WITH_TAILS
from buffon_stream.laws.textbook_ranges import chance_between

Atoms: TypeAlias = dict[Exact, float]
_FAINT = 1e-18  # a mass that is left out of a list
_SUMMED = 256  # the longest stretch of an integer law that is added up term by term
_GAUSS_POINTS = 20
QUANTILES = 1024
_MOST_WORK = 2_500_000  # in microseconds, roughly
_PRICE = 5  # of a mass or a probability from the textbook


@dataclass(frozen=True, eq=False)
class Distribution:
    """A law as `verify` knows it. `cdf(x, True)` is P(X < x), and `cdf(x, False)` is P(X ≤ x).

    `atoms` lists a law with few values. Apart from rounding, `error` bounds how far off `cdf` is
    and, with atoms, the chance of any event. A mean that is not known is NaN. `mass` is that of a
    textbook's integer law, which is sharp even where it is too faint to list. `between`
    gives P(low < X ≤ high), for the textbook's laws whose far tails are known.
    """

    cdf: Callable[[Exact, bool], float]
    mean: float = math.nan
    atoms: Atoms | None = None
    error: float = 0.0
    mass: Callable[[int], arb] | None = None
    between: Callable[[arb, arb], arb] | None = None


class Budget:
    """A limit on work. Some formulas would take hours, and are better reported as unknown."""

    def __init__(self) -> None:
        self.left = _MOST_WORK

    def spend(self, work: int) -> None:
        self.left -= work
        if self.left < 0:
            raise Unknown("its distribution takes too long to work out")


def listed(atoms: Atoms, error: float = 0.0, mean: float = math.nan) -> Distribution:
    """Give the law that has these values and masses."""
    values = sorted(atoms)
    sums = [0.0, *itertools.accumulate(map(atoms.__getitem__, values))]

    def cdf(x: Exact, is_strict: bool) -> float:
        return sums[(bisect.bisect_left if is_strict else bisect.bisect_right)(values, x)]

    return Distribution(cdf, mean, atoms, error)


def certain(value: Exact) -> Distribution:
    """Give the law that always has this value."""
    return listed({value: 1.0}, mean=float(as_ball(value)))


def by_weight(weights: Mapping[Any, float], error: float = 0.0) -> Distribution:
    """Give the law whose masses are in proportion to these weights."""
    if not (whole := math.fsum(weights.values())) > 0:
        raise Unknown("its weights add up to nothing")
    atoms = {value: weight / whole for value, weight in weights.items() if weight}
    return listed(atoms, error, math.fsum(value * mass for value, mass in atoms.items()))


def mixture(
    parts: Iterable[tuple[float, Distribution]], budget: Budget, error: float = 0.0
) -> Distribution:
    """Mix laws by their weights. `error` bounds how far off those weights are."""
    kept = [(weight, law) for weight, law in parts if weight > _FAINT]
    if len(kept) == 1 and not error:
        return kept[0][1]
    error += sum(weight * law.error for weight, law in kept)
    mean = sum(weight * law.mean for weight, law in kept)
    if all(law.atoms for _, law in kept):
        atoms: defaultdict[Exact, float] = defaultdict(float)
        for weight, law in kept:
            budget.spend(len(law.atoms or ()))
            for value, mass in (law.atoms or {}).items():
                atoms[value] += weight * mass
        return listed({v: mass for v, mass in atoms.items() if mass > _FAINT}, error, mean)

    def cdf(x: Exact, is_strict: bool) -> float:
        budget.spend(len(kept))
        return sum(weight * law.cdf(x, is_strict) for weight, law in kept)

    return Distribution(cdf, mean, error=error)


def _nth_float(place: int) -> Fraction:
    """Give the float at this place, counting the floats in order from zero."""
    size = Fraction(struct.unpack("d", struct.pack("q", abs(place)))[0])
    return size if place >= 0 else -size


def by_quantiles(law: Distribution) -> tuple[Atoms, float]:
    """Approximate a law by values of equal mass, and say how far off their distribution is."""
    last = 0x7FEF_FFFF_FFFF_FFFF
    below = cache(lambda place: law.cdf(_nth_float(place), False))
    atoms: defaultdict[Exact, float] = defaultdict(float)
    distance = 0.0
    for step in range(QUANTILES):
        low, high, level = -last, last, (step + 0.5) / QUANTILES
        while high - low > 1 and below(high) - below(low) > 0.1 / QUANTILES:
            middle = (low + high) // 2
            low, high = (middle, high) if below(middle) < level else (low, middle)
        value = _nth_float(high)
        value = math.floor(value) if _is_whole(law, value) else value  # type: ignore[assignment]
        under, through = law.cdf(value, True), law.cdf(value, False)
        distance = max(distance, under - step / QUANTILES, (step + 1) / QUANTILES - through)
        atoms[value] += 1 / QUANTILES
    return atoms, distance + law.error


def _is_whole(law: Distribution, value: Fraction) -> bool:
    """Say whether the law has nothing between this value and the whole number below it."""
    return law.cdf(math.floor(value), False) == law.cdf(value, False)


def of_floats(values: NDArray[np.float64], error: float) -> Distribution:
    """Give the law of equally likely values, each of which was rounded once.

    Those within a rounding of x are in doubt, and count towards the error.
    """
    values = np.sort(values, axis=None)
    reach = np.nextafter(np.nextafter(values, np.inf), np.inf)
    crowd = np.max(np.searchsorted(values, reach, "right") - np.arange(len(values)))
    kept = values[QUANTILES // 8 :: QUANTILES // 4].tolist()

    def cdf(x: Exact, is_strict: bool) -> float:
        return (bisect.bisect_left if is_strict else bisect.bisect_right)(kept, x) / len(kept)

    return Distribution(cdf, error=error + float(crowd) / len(values) + 1 / len(kept))


def _probability(number: Any, budget: Budget) -> float:
    budget.spend(_PRICE)
    if not (number := arb(number)).rad() < 1e-13 or not number.is_finite():
        raise Unknown("Arb cannot work out its distribution at these parameters")
    return float(number)


@cache
def _gauss() -> list[tuple[arb, float]]:
    """Give Gauss's nodes and weights on [0, 1]. The nodes are exact, so masses there are sharp."""
    roots = [arb.legendre_p_root(_GAUSS_POINTS, k, weight=True) for k in range(_GAUSS_POINTS)]
    return [(((node + 1) / 2).mid(), float(weight) / 2) for node, weight in roots]


def _wide_integer_law(
    smooth: Callable[[arb], float], mean: arb, ends: Sequence[int | None]
) -> Distribution:
    """Sum the masses of an integer law that has too many values to list.

    Stretches double in length away from the mean and the ends, so the mass is smooth on each. A
    long one is summed by the Euler–Maclaurin formula. That all add up to 1 is the check on it.
    """
    mass = cache(lambda k: smooth(arb(k)))

    def between(first: int, stop: int) -> float:
        if stop - first <= _SUMMED:
            return math.fsum(map(mass, range(first, stop)))
        start, length = arb(first) - 0.5, stop - first
        area = length * math.fsum(w * smooth(start + length * node) for node, w in _gauss())
        return area - (mass(stop) - mass(stop - 1) - mass(first) + mass(first - 1)) / 24

    anchors = [round(exact(mean)), *(end for end in ends if end is not None)]
    low, high = (
        side << 66 if end is None else end for side, end in zip((-1, 1), ends, strict=True)
    )
    reach = [side << bits for side in (-1, 1) for bits in range(8, 67)]
    near = {anchor + step for anchor in anchors for step in (0, *reach)}
    edges = sorted({low, high + 1, *(edge for edge in near if low < edge <= high)})
    sums = [0.0, *itertools.accumulate(itertools.starmap(between, itertools.pairwise(edges)))]
    if not abs(sums[-1] - 1) < 1e-10:
        raise Unknown("its masses could not be added up")

    def cdf(x: Exact, is_strict: bool) -> float:
        stop = math.ceil(x) if is_strict else math.floor(x) + 1
        if not edges[0] < stop < edges[-1]:
            return float(stop > edges[0])
        stretch = bisect.bisect_right(edges, stop) - 1
        return sums[stretch] + between(edges[stretch], stop)

    return Distribution(cdf, float(mean))


def _integer_law(facts: IntegerFormulas, parameters: Sequence[arb], budget: Budget) -> Distribution:
    mean = arb(facts.mean(*parameters))
    ends = [None if end is None else int(exact(arb(end))) for end in facts.ends(*parameters)]
    atoms: Atoms = {}
    middle = round(exact(mean))
    if _probability(facts.mass(middle, *parameters), budget) > 1e-4:
        for side, start in (1, middle), (-1, middle - 1):
            for k in range(start, start + side * 5000, side):
                if (mass := _probability(facts.mass(k, *parameters), budget)) < _FAINT:
                    break
                atoms[k] = mass
    if abs(math.fsum(atoms.values()) - 1) < 1e-13:
        return listed(atoms, mean=float(mean))
    return _wide_integer_law(
        lambda k: _probability(facts.smooth_mass(k, *parameters), budget), mean, ends
    )


def of_family(name: str, given: Sequence[Exact], budget: Budget) -> Distribution:
    """Give the named law at these parameters, from its textbook formulas."""
    facts, parameters = TEXTBOOK[name], list(map(as_ball, given))
    between = partial(chance_between, name, parameters) if name in WITH_TAILS else None
    if isinstance(facts, IntegerFormulas):
        law = _integer_law(facts, parameters, budget)
        return replace(law, mass=lambda k: facts.mass(k, *parameters), between=between)
    mean = arb(facts.mean(*parameters))
    if arb(facts.variance(*parameters)).is_zero():
        # The law is one number. If that is its location, take it as given, with no rounding.
        return certain(given[0] if given[1:] and mean.contains(parameters[0]) else exact(mean))
    return Distribution(
        lambda x, _: _probability(facts.cdf(as_ball(x), *parameters), budget),
        float(mean),
        between=between,
    )
