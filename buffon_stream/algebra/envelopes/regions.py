"""Cuts a range into regions, and bounds the area under a formula on each.

A region is a dyadic cell or a tail. Once the formula is proven monotone on a cell, its values at
the ends bound that cell and all its parts, which is how most cells are made.

A cell on which spans give no bound may hold an *anchor*: an
end of the range, or the root of a linear part of the formula. Then expansions about that point
bound it, by a constant as for sin(x)/x, or at an end of the range by a pole's curve.

Every area is rounded outwards to 24 bits before it steers anything. It is first moved outwards by a
factor that is no short number, so that a true area such as 1 does not lie on the edge between two
roundings. Arb's radii, which are some 2**-150 of that grid, then make no difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from flint import arb

from buffon_stream.algebra.envelopes import spans
from buffon_stream.algebra.envelopes.cell_bounds import CellBounds, NoValueError, Step
from buffon_stream.algebra.envelopes.end_bounds import LEAST_DEPTH, Approach, EndBound
from buffon_stream.algebra.envelopes.spans import NOUGHT, Span
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.number_text import brief
from buffon_stream.algebra.symbolic.form_text import show
from buffon_stream.algebra.symbolic.forms import ONE, ZERO, Form, as_form
from buffon_stream.errors import ExpressionError

AREA_BITS = 24
DEEPEST = 1100  # no region is cut finer than 2**-1100, or begins beyond 2**1100
_NUDGE = 2.0**-30 * 0.7390851332151607
_OFF_CENTRE = 0.41421356237309515  # where a cell is probed, clear of any point that a user types
_FAR = 64  # from this depth on, a curve that fits well is left as it is
# Effort is counted in steps of the formula on spans, each of which takes some microseconds.
_COST_OF_A_CELL, _COST_OF_A_CURVE, _COST_OF_EXPANDING_A_STEP = 8, 40, 10


class Area(NamedTuple):
    """The number mantissa * 2**exponent. Its mantissa has 24 bits, so areas sort as tuples do."""

    exponent: int
    mantissa: int

    def in_units(self, scale: int) -> int:
        """Give the area over 2**scale, rounded down."""
        shift = scale - self.exponent
        return self.mantissa >> shift if shift >= 0 else self.mantissa << -shift


class Height(NamedTuple):
    """The formula's value at a point, rounded down and up. None stands for 0."""

    lower: Area | None
    upper: Area | None


def rounded_area(size: arb, exponent: int, upwards: bool) -> Area | None:
    """Round size * 2**exponent outwards, or give None if it is not positive."""
    if not size > NOUGHT:
        return None
    nudged = size + size * (_NUDGE if upwards else -_NUDGE)
    mantissa, shift = map(int, nudged.mid().man_exp())
    spare = mantissa.bit_length() - AREA_BITS
    mantissa = (mantissa >> spare if spare >= 0 else mantissa << -spare) + upwards
    carry = mantissa >> AREA_BITS
    return Area(exponent + shift + spare + carry, mantissa >> carry)


@dataclass(slots=True)
class Region:
    """The cell from position * 2**exponent to the next multiple, or the tail beyond that point.

    An area that is None is 0. With a `power`, the region lies under a curve about `approach`.
    Its `lower` is then no bound. It equals `upper` if the curve fits so well that it may stay.
    """

    position: int
    exponent: int
    is_tail: bool = False
    is_bounded: bool = False
    is_proven: bool = False  # to have a value that is not negative, at all but single points
    upper: Area | None = None
    lower: Area | None = None
    approach: Approach | None = None
    power: Fraction | None = None
    heights: tuple[Height, Height] | None = None  # at both ends, if the formula is monotone

    @property
    def start(self) -> Fraction:
        return self.position * Fraction(2) ** self.exponent


def _monotone_cell(position: int, exponent: int, first: Height, last: Height) -> Region:
    """Bound a cell by its ends, given that the formula is monotone and not negative on it."""
    region = Region(position, exponent, is_bounded=True, is_proven=True, heights=(first, last))
    if first.lower and last.lower:
        shift, mantissa = min(first.lower, last.lower)
        region.lower = Area(shift + exponent, mantissa)
    if uppers := [height.upper for height in (first, last) if height.upper]:
        shift, mantissa = max(uppers)
        region.upper = Area(shift + exponent, mantissa)
    return region


class Regions:
    """Makes the regions of one formula on one range. Use it at one working precision."""

    def __init__(
        self,
        steps: list[Step],
        ends: tuple[Form | None, Form | None],
        on_integers: bool,
        variable: str,
        finest_bits: int,
    ) -> None:
        self.effort = 0
        self._bounds, self._ends, self._on_integers = CellBounds(steps), ends, on_integers
        self._variable, self._finest_bits = variable, finest_bits
        low, high = ends
        self._low = spans.around(balls.ball(low)) if low else (spans.MINUS_INFINITY,) * 2
        self._high = spans.around(balls.ball(high)) if high else (spans.INFINITY,) * 2
        self._approaches: dict[tuple[Form | None, int], Approach] = {}

    def first(self) -> list[Region]:
        """Cover the range with a cell on each side of 0, and its tails."""
        sizes = [abs(end) for end in (*self._low, *self._high) if end.is_finite()]
        size = rounded_area(max(sizes, default=NOUGHT), 0, upwards=True)
        exponent = size.exponent + AREA_BITS if size else 0
        if exponent > DEEPEST:
            raise ExpressionError(
                f"an end of the range is beyond 2**{DEEPEST}. Write inf, or scale the variable"
            )
        exponent = max(exponent, LEAST_DEPTH if None in self._ends else -DEEPEST)
        regions = self._cells(-1, exponent) + self._cells(0, exponent)
        for side, end in zip((-1, 1), self._ends, strict=True):
            if end is None:
                regions.append(self._tail(side, exponent))
        return regions

    def can_split(self, region: Region) -> bool:
        if region.is_tail:
            return region.exponent < DEEPEST
        finest = 0 if self._on_integers else -DEEPEST
        return region.exponent > finest and region.position.bit_length() < self._finest_bits

    def split(self, region: Region) -> list[Region]:
        position, exponent = region.position, region.exponent
        if region.is_tail:
            cells = self._cells(1 if position > 0 else -2, exponent)
            return [*cells, self._tail(position, exponent + 1)]
        if region.heights and (halves := self._monotone_halves(region, *region.heights)):
            return halves
        return self._cells(2 * position, exponent - 1) + self._cells(2 * position + 1, exponent - 1)

    def guess(self, region: Region) -> Area | None:
        """Estimate a region's area from one point, to judge whether enough trials would be kept."""
        if region.power is not None or region.is_tail:
            return region.lower
        value = self._probe(self._inside(region, _OFF_CENTRE))
        return rounded_area(value[0], region.exponent, upwards=False)

    def place_of(self, region: Region) -> str:
        """Word where a region lies, for a message."""
        if region.is_tail:
            return f"as {self._variable} goes to {'inf' if region.position > 0 else '-inf'}"
        anchors = self._anchors_in(self._span_of(region))
        return f"near {self._variable} = {show(anchors[0]) if anchors else brief(region.start)}"

    def _monotone_halves(self, region: Region, first: Height, last: Height) -> list[Region]:
        position, exponent = 2 * region.position, region.exponent - 1
        middle = arb((position + 1, exponent))
        after = before = self._height_at(middle)
        if self._on_integers:
            before = self._height_at(arb(((position + 1) << exponent) - 1))
        if before is None or after is None:
            return []
        return [
            _monotone_cell(position, exponent, first, before),
            _monotone_cell(position + 1, exponent, after, last),
        ]

    def _height_at(self, x: arb) -> Height | None:
        self.effort += (_COST_OF_A_CELL + len(self._bounds.steps)) // 4
        low, high = self._bounds.at(x)
        if not high.is_finite():
            return None
        return Height(rounded_area(low, 0, upwards=False), rounded_area(high, 0, upwards=True))

    def _span_of(self, region: Region) -> Span:
        start, stop = (arb((region.position + i, region.exponent)) for i in (0, 1))
        if self._on_integers:
            return start, arb(((region.position + 1) << region.exponent) - 1)
        return start, stop

    def _cells(self, position: int, exponent: int) -> list[Region]:
        """Bound a cell, unless it is out of range. On the integers it must lie wholly inside."""
        region = Region(position, exponent)
        start, stop = self._span_of(region)
        low, high = self._low, self._high
        is_inside = start >= low[1] and stop <= high[0]
        if not is_inside:
            if self._on_integers:
                return [] if stop < low[0] or start > high[1] else [region]
            if stop <= low[0] or start >= high[1]:
                return []
        x = spans.overlap(spans.between(start, stop), (low[0], high[1]))
        self.effort += _COST_OF_A_CELL + len(self._bounds.steps)
        try:
            bound = self._bounds.on(x)
        except NoValueError as error:
            raise self._no_value(((x[0] + x[1]) / 2).mid(), error) from None
        least, most = bound.span
        region.is_proven = least >= NOUGHT and not bound.is_doubtful
        if not region.is_proven:
            self._probe(self._inside(region, 0.5), may_lack_value=not self._on_integers)
            self._probe(self._inside(region, _OFF_CENTRE))
        elif is_inside and most.is_finite():
            if bound.is_monotone:
                first, last = self._height_at(start), self._height_at(stop)
                if first and last:
                    return [_monotone_cell(position, exponent, first, last)]
            region.lower = rounded_area(least, exponent, upwards=False)
        if most.is_finite():
            region.is_bounded, region.upper = True, rounded_area(most, exponent, upwards=True)
        elif not self._on_integers and exponent <= -LEAST_DEPTH:
            self._bound_by_anchor(region, x)
        return [region]

    def _inside(self, region: Region, share: float) -> arb:
        point = ((arb(region.position) + share) * arb((1, region.exponent))).mid()
        return point.floor().mid() if self._on_integers else point

    def _probe(self, x: arb, may_lack_value: bool = False) -> Span:
        """Bound the formula at a point, and refuse it if it is negative there or has no value."""
        if not self._low[1] <= x <= self._high[0]:
            return spans.ZERO
        self.effort += (_COST_OF_A_CELL + len(self._bounds.steps)) // 2
        try:
            bound = self._bounds.on((x, x))
        except NoValueError as error:
            if may_lack_value:
                return spans.ZERO
            raise self._no_value(x, error) from None
        if bound.span[1] < NOUGHT and not bound.is_doubtful:
            raise ExpressionError(
                f"the formula is negative at {self._point(x)}, where it is about "
                f"{bound.span[1].str(3, radius=False)}. Give a range on which it is not negative, "
                "or write max(0, …) around it"
            )
        return bound.span

    def _point(self, x: arb) -> str:
        mantissa, exponent = map(int, x.man_exp())
        return f"{self._variable} = {brief(mantissa * Fraction(2) ** exponent)}"

    def _no_value(self, x: arb, cause: NoValueError) -> ExpressionError:
        point = self._point(x.floor().mid() if self._on_integers else x)
        return ExpressionError(
            f"the formula has no value at {point}: {cause}. Give a range on which it has one"
        )

    def _tail(self, side: int, exponent: int) -> Region:
        region = Region(side, exponent, is_tail=True)
        approach = self._approach(None, side)
        if bound := self._end_bound(approach, exponent):
            if bound.sign[1] < NOUGHT:
                self._probe(arb((side, exponent + 1)))
            region.is_proven = bound.is_proven
            self._fit_curve(region, approach, bound)
        return region

    def _bound_by_anchor(self, region: Region, x: Span) -> None:
        anchors = self._anchors_in(self._span_of(region))
        if len(anchors) != 1:
            return
        at = spans.around(self._anchors[anchors[0]])
        sides = []
        if anchors[0] != self._ends[0] and x[0] < at[1]:
            sides.append(-1)
        if anchors[0] != self._ends[1] and x[1] > at[0]:
            sides.append(1)
        approaches = [self._approach(anchors[0], side) for side in sides]
        found = [self._end_bound(approach, -region.exponent) for approach in approaches]
        bounds = [bound for bound in found if bound]
        if not bounds or len(bounds) < len(found):
            return
        region.is_proven = all(bound.is_proven for bound in bounds)
        most = max(bound.span[1] for bound in bounds)
        if most.is_finite():
            region.is_bounded = True
            region.upper = rounded_area(most, region.exponent, upwards=True)
        elif anchors[0] in self._ends:
            self._fit_curve(region, approaches[0], bounds[0])
        elif any(bound.is_proven and bound.has_pole for bound in bounds):
            raise ExpressionError(
                f"the formula has a pole at {self._variable} = {show(anchors[0])}, inside its "
                "range. A pole may lie only at an end, so take each side of it as a law of its own"
            )

    def _approach(self, anchor: Form | None, side: int) -> Approach:
        return self._approaches.setdefault((anchor, side), Approach(self._bounds, anchor, side))

    def _end_bound(self, approach: Approach, depth: int) -> EndBound | None:
        self.effort += _COST_OF_A_CURVE
        if not approach.has_recent_bound(depth):
            self.effort += _COST_OF_EXPANDING_A_STEP * len(self._bounds.steps)
        try:
            bound = approach.bound(depth)
        except NoValueError:
            return None  # a cell will show a point
        if bound.diverges:
            if approach.anchor is None:
                where = f"in the tail beyond {self._point(arb((approach.side, depth)))}"
                cause = "falls too slowly there, or not at all. Give a finite end on that side"
            else:
                where = f"at {self._variable} = {show(approach.anchor)}"
                cause = "rises too steeply there. Give a range that stays clear of that point"
            total = "sum" if self._on_integers else "integral"
            raise ExpressionError(f"the formula's {total} diverges {where}: the formula {cause}")
        return bound

    def _fit_curve(self, region: Region, approach: Approach, bound: EndBound) -> None:
        """Cover a tail or a pole with the curve of least area, if any is proven."""
        if bound.sign[1] <= NOUGHT:
            region.is_bounded = True
            return
        for power in bound.powers:
            area = bound.area_under(power)[1]
            if self._on_integers:  # x is at most 1 + 1/R times floor(x)
                stretch = spans.around(1 + arb((1, -region.exponent)))
                area = (area * spans.power(stretch, 1 + 1 / power)[1]).upper()
            upper = rounded_area(area, 0, upwards=True) if area.is_finite() else None
            if upper and (region.upper is None or upper < region.upper):
                region.is_bounded, region.upper = True, upper
                region.approach, region.power = approach, power
        if region.power and abs(region.exponent) >= _FAR:
            under = bound.area_under(region.power * Fraction(63, 64))[0]
            lower = rounded_area(2 * under, 0, upwards=False)
            if lower and region.upper and lower > region.upper:
                region.lower = region.upper

    def _anchors_in(self, x: Span) -> list[Form]:
        return [form for form, at in self._anchors.items() if x[0] <= at <= x[1]]

    @cached_property
    def _anchors(self) -> dict[Form, arb]:
        """Find the ends of the range, 0, and the roots of the formula's linear parts."""
        lines: list[tuple[Form, Form] | None] = []  # the slope of each step, and its value at 0
        points = [end for end in self._ends if end] + [ZERO]
        for step in self._bounds.steps:
            parts = [part for place in step.arguments if (part := lines[place])]
            line = None
            if not step.arguments:
                line = (ZERO, step.number) if step.number else (ONE, ZERO)
            elif step.operation == "+" and len(parts) == 2:
                line = parts[0][0] + parts[1][0], parts[0][1] + parts[1][1]
            elif step.operation == "*" and len(parts) == 2 and ZERO in (parts[0][0], parts[1][0]):
                (a, b), (c, d) = parts
                line = a * d + b * c, b * d
            else:
                points += [-b / a for a, b in parts if balls.ball(a) != 0]
            lines.append(line)
        anchors: dict[Form, arb] = {}
        for root in points:
            number = balls.rational_value(root)
            point = root if number is None else as_form(number)
            at = balls.ball(point)
            if at < self._low[0] or at > self._high[1]:
                continue
            if not any(at.overlaps(other) for other in anchors.values()):
                anchors[point] = at
        return anchors
