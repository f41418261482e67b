"""Builds the staircase of a formula, by splitting the region with the widest gap again and again.

The regions always cover the range, and each has proven bounds, so the staircase is valid wherever
the splitting stops. Those choices rest only on rounded areas and on counts of steps. They decide
seeded samples, and so does every constant in this folder.

No interval can prove that x**2 - 2*x + 1 is never negative. Where the sign stays open, a search of
limited effort looks for a negative value. If it finds none, the staircase is given, with nothing
`sure` in those cells. Its samples then follow max(f, 0) exactly, and a trial that meets a negative
value raises an error.
"""

from __future__ import annotations

import heapq
from collections import deque
from fractions import Fraction
from functools import lru_cache
from itertools import count

from buffon_stream.algebra.envelopes.cell_bounds import Step, steps_of
from buffon_stream.algebra.envelopes.formulas import Formula
from buffon_stream.algebra.envelopes.pieces import WEIGHT_BITS, Cell, End, Staircase
from buffon_stream.algebra.envelopes.regions import AREA_BITS, Area, Region, Regions
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.symbolic.form_text import show
from buffon_stream.algebra.symbolic.forms import ZERO, Form, as_form
from buffon_stream.errors import ExpressionError

_LEAST_PRECISION, _MOST_EXTRA_PRECISION, _SPARE_BITS = 192, 1024, 64
_GAP = Fraction(1, 40)  # the share of the upper area that may stay in doubt
_GAP_PER_REGION = Fraction(1, 100_000)  # or this much for each region, if that is more
_FAIRLY_KEPT, _LEAST_KEPT = Fraction(1, 4), Fraction(1, 256)  # shares of trials, if effort runs out
# A trial under a curve is slow. So its area counts 2**4 times over, and its share is kept small.
_CURVE_BITS, _CURVE_SHARE = 4, Fraction(1, 2**16)
_USUAL_EFFORT, _MOST_EFFORT, _SEARCH_EFFORT = 80_000, 300_000, 20_000
_MOST_SPLITS = 16_000
_EMPTY = 2, 0, 0  # the urgency of a region with no area
_ADVICE = "Give a finite range that holds the bulk of the law, and stays clear of that place"


@lru_cache(maxsize=64)
def staircase(
    formula: Formula,
    low: Form | None,
    high: Form | None,
    on_integers: bool = False,
    variable: str = "x",
) -> Staircase:
    """Prove an envelope of a formula from `low` to `high`, where None is an infinite end.

    Raises:
        ExpressionError: The range is empty, or the formula is negative, lacks a value, has no
            finite and positive area, or cannot be bounded. The message calls x `variable`.
    """
    low, high = _plain_ends(low, high, on_integers)
    steps = steps_of(formula)
    precision = _precision_for(steps, low, high, low and high and high - low)
    with balls.precision(precision):
        maker = Regions(steps, (low, high), on_integers, variable, precision - _SPARE_BITS)
        most_effort = _MOST_EFFORT * 1200 // (1000 + precision)  # long numbers are slower
        regions = _refined(maker, most_effort)
        is_never_negative = _search_for_faults(maker, regions)
    kept = [region for region in regions if region.upper]
    if not kept:
        raise ExpressionError(
            "the formula is 0 on the whole of its range. Give a range on which it is positive"
        )
    scale, cells, ends = _weighed(kept)
    return Staircase(formula, low, high, on_integers, scale, cells, ends, is_never_negative)


def _plain_ends(
    low: Form | None, high: Form | None, on_integers: bool
) -> tuple[Form | None, Form | None]:
    """Write each end as a rational if it is one, and refuse an empty range."""
    ends = [low, high]
    for place, end in enumerate(ends):
        if end and on_integers:
            ends[place] = as_form(balls.floor(end) if place else balls.ceiling(end))
        elif end and (number := balls.rational_value(end)) is not None:
            ends[place] = as_form(number)
    first, last = ends
    if low and high and first and last and balls.sign(last - first) < (0 if on_integers else 1):
        fault = "holds no integer" if on_integers else "is empty: low must be below high"
        raise ExpressionError(f"the range from {show(low)} to {show(high)} {fault}")
    return first, last


def _precision_for(steps: list[Step], *sizes: Form | None) -> int:
    """Choose enough bits to see a peak as narrow and as far out as the formula's numbers allow."""
    numbers = [Fraction(step.exponent) for step in steps]
    for form in (*sizes, *(step.number for step in steps)):
        numbers += [coefficient for coefficient, _ in form.terms] if form else []
    size = max(abs(n.numerator.bit_length() - n.denominator.bit_length()) for n in numbers)
    return _LEAST_PRECISION + min(size // 16 * 64, _MOST_EXTRA_PRECISION)


def _urgency(region: Region) -> tuple[int, int, int]:
    """Give a key that sorts first the regions with no bound, and then those with the widest gap."""
    if not region.is_bounded:
        return 0, region.is_tail, region.exponent
    if region.upper is None:
        return _EMPTY
    exponent, gap = region.upper
    if region.lower:
        gap = max(1, gap - region.lower.in_units(exponent))
    elif region.power:
        exponent += _CURVE_BITS
    shift = AREA_BITS - gap.bit_length()
    return 1, shift - exponent, -(gap << shift)


def _refined(maker: Regions, most_effort: int) -> list[Region]:
    """Split regions until the gap is small, or until more effort is not worth while."""
    numbers = count()
    queue = sorted((_urgency(region), next(numbers), region) for region in maker.first())
    finished: list[Region] = []
    next_check, usual_effort = 0, _USUAL_EFFORT
    for splits in count():
        if not queue or queue[0][0] == _EMPTY:
            break
        worst = queue[0][2]
        is_spent = maker.effort > most_effort or splits > _MOST_SPLITS
        if not worst.is_bounded:
            usual_effort = max(usual_effort, maker.effort + _USUAL_EFFORT // 4)
        if not worst.is_bounded and (is_spent or not maker.can_split(worst)):
            doubt = "Its total may be infinite" if worst.is_tail else "It may have a pole there"
            raise ExpressionError(
                f"cannot bound the formula {maker.place_of(worst)}. {doubt}. {_ADVICE}"
            )
        if worst.is_bounded and (splits >= next_check or is_spent):
            regions = finished + [region for _, _, region in queue]
            sure = _share(regions, [region.lower for region in regions])
            excess = (1 - sure) / max(_GAP, len(regions) * _GAP_PER_REGION)
            if excess <= 1 and not _has_large_curve(regions):
                return regions
            next_check = splits + 1 + splits // (2 if excess > 2 else 5 if excess > 1.25 else 16)
            if maker.effort > usual_effort or is_spent:
                if _keeps(maker, regions, _LEAST_KEPT if is_spent else _FAIRLY_KEPT):
                    return regions
                if is_spent:
                    raise _too_loose(maker, regions)
                usual_effort *= 2
        heapq.heappop(queue)
        if maker.can_split(worst):
            for part in maker.split(worst):
                heapq.heappush(queue, (_urgency(part), next(numbers), part))
        else:
            finished.append(worst)
    regions = finished + [region for _, _, region in queue]
    if finished and not _keeps(maker, regions, _LEAST_KEPT):
        raise _too_loose(maker, regions)
    return regions


def _has_large_curve(regions: list[Region]) -> bool:
    curves = [region.upper for region in regions if region.power and not region.lower]
    return _share(regions, curves) > _CURVE_SHARE


def _share(regions: list[Region], areas: list[Area | None]) -> Fraction:
    """Give the sum of some areas, as a share of the regions' upper area."""
    uppers = [region.upper for region in regions if region.upper]
    scale = max(uppers).exponent
    part = sum(area.in_units(scale) for area in areas if area)
    return Fraction(part, sum(area.in_units(scale) for area in uppers))


def _keeps(maker: Regions, regions: list[Region], share: Fraction) -> bool:
    """Say whether this share of the trials is sure to be kept, or else seems likely to be."""
    if _share(regions, [region.lower for region in regions]) >= share:
        return True
    guesses = [maker.guess(region) for region in regions if region.upper]
    return _share(regions, guesses) >= share


def _too_loose(maker: Regions, regions: list[Region]) -> ExpressionError:
    return ExpressionError(
        f"cannot bound the formula closely enough {maker.place_of(min(regions, key=_urgency))}, so "
        "nearly every trial would fail. If it is not 0 everywhere, write it so that less of it "
        "cancels, or give a narrower range that holds the bulk of the law"
    )


def _search_for_faults(maker: Regions, regions: list[Region]) -> bool:
    """Split the regions whose sign is open, which raises at a fault, and say if none stays open."""
    queue = deque(sorted((region for region in regions if not region.is_proven), key=_urgency))
    most_effort, is_proven = maker.effort + _SEARCH_EFFORT, True
    while queue and maker.effort < most_effort:
        region = queue.popleft()
        if maker.can_split(region):
            queue.extend(part for part in maker.split(region) if not part.is_proven)
        else:
            is_proven = False
    return is_proven and not queue


def _weighed(regions: list[Region]) -> tuple[int, tuple[Cell, ...], tuple[End, ...]]:
    """Round the areas outwards to whole numbers of one unit, and give that unit's exponent too."""
    uppers = [region.upper for region in regions if region.upper]
    fine = max(uppers).exponent - WEIGHT_BITS
    total = sum(area.in_units(fine) + 1 for area in uppers)
    scale = fine + total.bit_length() - WEIGHT_BITS
    if (total >> (scale - fine)) + len(uppers) >= 2**WEIGHT_BITS:
        scale += 1
    cells, ends = [], []
    for region, upper in zip(regions, uppers, strict=True):
        weight = upper.in_units(scale) + 1
        if region.approach and region.power:
            ends.append(_end(region, region.approach.anchor, region.approach.side, weight))
        else:
            sure = region.lower.in_units(scale) if region.lower else 0
            cells.append(Cell(region.position, region.exponent, weight, sure))
    finest = min((cell.exponent for cell in cells), default=0)
    cells.sort(key=lambda cell: cell.position << (cell.exponent - finest))
    ends.sort(key=lambda end: end.reach * end.power < 0)
    return scale, tuple(cells), tuple(ends)


def _end(region: Region, anchor: Form | None, side: int, weight: int) -> End:
    width, power = Fraction(2) ** region.exponent, region.power or Fraction(1)
    if anchor is None:
        return End(ZERO, side * width, -power, None, weight)
    limit = region.start + width if side > 0 else region.start
    is_reached = anchor.rational is not None and anchor.rational + side * width == limit
    return End(anchor, side * width, power, None if is_reached else limit, weight)
