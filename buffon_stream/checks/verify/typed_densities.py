"""Integrates the formula of a `density` or sums that of a `pmf`, as typed, for `verify`.

It knows nothing of staircases. The range is cut at *anchors*: its ends, zero, and the roots of the
formula's sums, where poles, kinks and narrow peaks lie. Between those, Gauss's rule runs on the
logarithm of the distance from the nearest one, and the panel with the largest error is halved.
All values are Arb's, so none underflows. The error is an estimate, and not a proof.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

from flint import arb

from buffon_stream.algebra.intervals.balls import as_ball
from buffon_stream.checks.verify.distributions import Distribution, by_weight
from buffon_stream.checks.verify.reference_arithmetic import (
    OPERATIONS,
    Exact,
    Number,
    Unknown,
    exact,
)
from buffon_stream.language.expressions import Expression

Curve: TypeAlias = Callable[[Number], Number]
_GAUSS_POINTS = 8
_SUMMED = 32  # the longest stretch of integers that is added up term by term
_LISTED = 4096  # the most integers of a law that is listed
_REACH, _NEAREST = 1100, 200  # in bits: beyond all floats, and the closest approach to an anchor
_MOST_ANCHORS, _MOST_SPLITS = 24, 1200
_TOLERANCE = 1e-9
_EXTREME = 256.0  # from here on, Arb may give up on a formula such as exp(-exp(x))


def curve(part: Expression, variable: str, known: Callable[[Expression], Number]) -> Curve:
    """Make a function of a formula. `known` works out the parts that do not hold the variable."""
    if variable not in part.names():
        value = known(part)
        return lambda _: value
    if part.kind == "name":
        return lambda x: x
    name, operands = part.value or part.kind, part.operands
    if part.keywords and name == "clip":
        raise Unknown("it calls clip with named arguments")
    operation, parts = OPERATIONS[name], [curve(o, variable, known) for o in operands]
    if name in ("sum", "product", "min", "max"):
        return lambda x: reduce(operation, [each(x) for each in parts])
    return lambda x: operation(*[each(x) for each in parts])


def roots(formula: Expression, variable: str, known: Callable[[Expression], Number]) -> set[Exact]:
    """Seek a root of each sum in a formula, by the secant rule. That finds any linear one's."""
    found = set()
    for (part, _), side in itertools.product(formula.parts(), (1, -1)):
        if part.kind != "sum" or variable not in part.names():
            continue
        function, a, b = curve(part, variable, known), arb(side), arb(2 * side)
        with suppress(Unknown):
            for _ in range(40):
                before, now = as_ball(function(a)), as_ball(function(b))
                if abs(now) < abs(before) * 1e-30 or now.contains(0):
                    found.add(exact(b))
                    break
                a, b = b, (b - now * (b - a) / (now - before)).mid()
    return found


@cache
def _gauss() -> list[tuple[arb, arb]]:
    pairs = [arb.legendre_p_root(_GAUSS_POINTS, k, weight=True) for k in range(_GAUSS_POINTS)]
    return [(((node + 1) / 2).mid(), weight / 2) for node, weight in pairs]


def _size(x: Exact) -> Fraction:
    return abs(Fraction(x))


def _bits(x: Exact) -> int:
    return x.numerator.bit_length() - x.denominator.bit_length()


class _Panel(NamedTuple):
    """The points at distances from `near` to `far` on one side of an anchor."""

    anchor: Exact
    side: int
    near: Exact
    far: Exact

    @property
    def start(self) -> Exact:
        return self.anchor + (self.near if self.side > 0 else -self.far)

    @property
    def is_long(self) -> bool:
        return self.near > 0 and self.far > 8 * self.near


class _Integral:
    """The area under a formula. On the integers it stands for its value at floor(x)."""

    def __init__(self, function: Curve, on_integers: bool) -> None:
        self._function, self._on_integers = function, on_integers
        self._mass = cache(self._height)
        self.areas: dict[_Panel, arb] = {}
        self.error = arb(0)

    def _height(self, x: Number, must_exist: bool = False) -> arb:
        """Work the formula out. Where Arb gives up on an extreme x, the value counts as 0."""
        if (value := as_ball(self._function(x))).is_finite():
            return value.mid()
        if 1 / _EXTREME < abs(as_ball(x)) < _EXTREME or must_exist:
            raise Unknown("its formula has no value at some point")
        return arb(0)

    def height(self, x: arb, must_exist: bool = False) -> arb:
        """Give the formula, or on the integers a broken line that has the same areas."""
        if not self._on_integers or not abs(x) < 2.0**100:
            return self._height(x, must_exist)
        k = math.floor(middle := Fraction(exact(x.mid())) - Fraction(1, 2))
        return self._mass(k) + (self._mass(k + 1) - self._mass(k)) * as_ball(middle - k)

    def _is_summed(self, panel: _Panel) -> bool:
        return self._on_integers and panel.far - panel.near <= _SUMMED

    def area(self, panel: _Panel) -> arb:
        anchor, near, far = map(as_ball, (panel.anchor, panel.near, panel.far))
        first, stop = int(panel.start), int(panel.start + panel.far - panel.near)
        if self._is_summed(panel):
            return sum(map(self._mass, range(first, stop)), arb(0))
        total, span = arb(0), (far / near).log() if panel.is_long else far - near
        for node, weight in _gauss():
            distance = near * (span * node).exp() if panel.is_long else near + span * node
            height = self.height(anchor + panel.side * distance)
            total += weight * span * height * (distance if panel.is_long else 1)
        if self._on_integers:  # the broken line lends an eighth of a step to each neighbour
            with suppress(Unknown):
                before, after = (self._mass(k) - self._mass(k - 1) for k in (first, stop))
                total -= (after - before) / 8
        return total.mid()

    def _halves(self, panel: _Panel) -> list[_Panel]:
        middle: Exact = Fraction(panel.near + panel.far, 2)
        if panel.is_long:
            middle = Fraction(2) ** ((_bits(panel.near) + _bits(panel.far)) // 2)
            middle = max(middle, 2 * panel.near)
        middle = math.floor(middle) if self._on_integers else middle
        return [panel._replace(far=middle), panel._replace(near=middle)]

    def _at_edges(self, panel: _Panel) -> arb:
        """Give the area that a panel would have if it were as high as its higher edge."""
        found = arb(0)
        for distance in (panel.near, panel.far):
            with suppress(Unknown):
                height = self.height(as_ball(panel.anchor + panel.side * distance))
                found = found.max(height * as_ball(min(panel.far - panel.near, distance)))
        return found.mid()

    def refine(self, panels: list[_Panel]) -> None:
        """Halve the panels whose halves disagree with them most, and keep all their areas."""
        queue: list[tuple[arb, int, list[_Panel]]] = []
        order = itertools.count()

        def enter(panel: _Panel, area: arb) -> None:
            if self._is_summed(panel):
                self.areas[panel] = area
                return
            halves = {half: self.area(half) for half in self._halves(panel)}
            self.areas |= halves
            error = abs(sum(halves.values(), -area)).mid()
            if (edge := self._at_edges(panel)) > 100 * abs(area):  # the flank of a peak next door
                error = error.max(edge)
            heapq.heappush(queue, ((-error).mid(), next(order), list(halves)))

        for panel in panels:
            enter(panel, self.area(panel))
        for split in range(_MOST_SPLITS):
            if split % 16 == 0:
                self.error = -sum((item[0] for item in queue), arb(0))
                if self.error <= sum(self.areas.values(), arb(0)) * _TOLERANCE:
                    return
            for half in heapq.heappop(queue)[2] if queue else ():
                enter(half, self.areas.pop(half))

    def beyond(self, panel: _Panel, distance: Exact, ratio: Fraction) -> arb:
        """Give the area past a distance, towards a pole or infinity, as a power's would be."""
        inner, outer = (
            self.height(as_ball(panel.anchor + panel.side * d)) * as_ball(d)
            for d in (distance / ratio, distance)
        )
        if not inner > outer > 0:
            return arb(0)
        return (outer * abs(as_ball(ratio).log()) / (inner / outer).log()).mid()


def _panels(anchor: Exact, side: int, near: Exact, far: Exact) -> Iterator[_Panel]:
    """Cut one side of an anchor at distances whose logarithms double."""
    cuts = {Fraction(2) ** (sign << n) for sign in (-1, 1) for n in range(1, 11)}
    edges = sorted({near, far, *(cut for cut in cuts if near < cut < far and (near or cut > 1))})
    return (_Panel(anchor, side, *pair) for pair in itertools.pairwise(edges))


def _sides(
    anchors: list[Exact], is_open: tuple[bool, bool], on_integers: bool
) -> Iterator[tuple[Exact, int, Exact]]:
    """Yield each anchor with a direction, and the distance that it serves in that direction."""
    for a, b in itertools.pairwise(anchors):
        half = (b - a) // 2 if b - a >= 2 or on_integers else Fraction(b - a, 2)
        yield from ((a, 1, half), (b, -1, b - a - half))
    for anchor, side, is_infinite in zip((anchors[0], anchors[-1]), (-1, 1), is_open, strict=True):
        if is_infinite:
            yield anchor, side, 1 << _REACH


def typed_law(
    function: Curve, marks: set[Exact], low: Exact | None, high: Exact | None, on_integers: bool
) -> Distribution:
    """Give the law in proportion to a function. An end that is None is infinite."""
    integral = _Integral(function, on_integers)
    if on_integers:
        low = None if low is None else math.ceil(low)
        high = None if high is None else math.floor(high) + 1
        marks = set(map(math.floor, marks))
    inside = [m for m in {0, *marks} if (low is None or m > low) and (high is None or m < high)]
    ends = [end for end in (low, high) if end is not None]
    anchors = sorted([*sorted(inside, key=_size)[:_MOST_ANCHORS], *ends])
    panels: list[_Panel] = []
    rests = {}
    for anchor, side, far in _sides(anchors, (low is None, high is None), on_integers):
        near = max(_size(anchor) / (1 << _NEAREST), Fraction(1, 1 << _REACH))
        near = Fraction(0) if on_integers else min(near, Fraction(far, 2))
        panels += _panels(anchor, side, near, far)
        if near:
            rest = _Panel(anchor, side, 0, near)
            rests[rest] = integral.beyond(rest, near, Fraction(1, 1 << 16))
        if far == 1 << _REACH:
            rest = _Panel(anchor, side, far, 2 * far)
            rests[rest] = integral.beyond(rest, far, Fraction(1 << 16))
    integral.refine(panels)
    return _distribution(integral, rests, on_integers)


def _distribution(integral: _Integral, rests: dict[_Panel, arb], on_integers: bool) -> Distribution:
    areas = integral.areas | rests
    if not (whole := sum(areas.values(), arb(0))) > 0:
        raise Unknown("no area was found under its formula")
    panels = sorted(areas, key=lambda panel: panel.start)
    starts, shares = [panel.start for panel in panels], [float(areas[p] / whole) for p in panels]
    error = 4 * float(integral.error / whole)
    heavy = [panel for panel, share in zip(panels, shares, strict=True) if share > 1e-15]
    if on_integers and sum(panel.far - panel.near for panel in heavy) <= _LISTED:
        values = (int(p.start) + n for p in heavy for n in range(int(p.far - p.near)))
        masses = {k: float(integral.area(_Panel(k, 1, 0, 1)) / whole) for k in values}
        return by_weight(masses, error + 1e-12)
    sums = [0.0, *itertools.accumulate(shares)]

    def cdf(x: Exact, is_strict: bool) -> float:
        if on_integers:
            x = math.ceil(x) if is_strict else math.floor(x) + 1
        place = bisect.bisect_right(starts, x) - 1
        if place < 0 or x == starts[place]:
            return sums[max(place, 0)]
        panel, distance = panels[place], _size(x - panels[place].anchor)
        if panel in rests or x >= panel.start + panel.far - panel.near:
            return sums[place + 1]
        before = panel._replace(far=distance) if panel.side > 0 else panel._replace(near=distance)
        # A peak that no node of the panel met would make a true sampler look wrong.
        width = as_ball(min(panel.far - panel.near, distance))
        if (
            integral.height(as_ball(x), must_exist=True) * width / whole
            > 1000 * shares[place] + 1e-4
        ):
            raise Unknown("it has a peak that the integration missed")
        return sums[place] + min(max(float(integral.area(before) / whole), 0.0), shares[place])

    return Distribution(cdf, error=error)
