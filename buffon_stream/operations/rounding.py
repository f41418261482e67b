"""Builds the terms of `floor`, `ceil` and `round`.

Data is full of ties, as in `round(cents/1000, 2)`. Floats settle a tie only if no step before it
has rounded. So the known divisors inside the argument are gathered into one last division.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from buffon_stream.algebra.domains import DIGITS
from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.intervals.float_balls import EXACT_INTEGERS
from buffon_stream.operations import building, steps
from buffon_stream.operations.building import arithmetic, constant
from buffon_stream.operations.terms import Step, Term, later

# A positive factor that all their operands share is a factor of their result.
_KEEP_A_FACTOR = exact.plus, steps.negated, steps.absolute, steps.least, steps.greatest


def _multiple(x: Term, factor: int) -> Term:
    return x if factor == 1 else arithmetic(exact.times, x, constant(factor))


def _as_ratio(x: Term) -> tuple[Term, int]:
    """Write x as a term over a positive whole number that a float can hold."""
    top, bottom = x, 1
    if x.rational is not None:
        top, bottom = constant(x.rational.numerator), x.rational.denominator
    elif isinstance(x, Step) and x.function is exact.over:
        if (divisor := _known_product(x.operands[1])) > 0:
            top, bottom = _as_ratio(x.operands[0])
            bottom *= divisor
    elif isinstance(x, Step) and x.function is exact.times:
        tops, bottoms = zip(*map(_as_ratio, x.operands), strict=True)
        top, bottom = _unlabelled(x, tops), math.prod(bottoms)
    elif isinstance(x, Step) and x.function in _KEEP_A_FACTOR:
        alike, bottom = _over_one_divisor(x.operands)
        top = _unlabelled(x, alike)
    elif isinstance(x, Step) and x.function is steps.chosen:
        coin, heads, tails, row = x.operands
        alike, bottom = _over_one_divisor([heads.operands[0], tails.operands[0]])
        top = _unlabelled(x, [coin, *map(later, alike), row])
    return (top, bottom) if 1 < bottom <= EXACT_INTEGERS else (x, 1)


def _over_one_divisor(terms: Sequence[Term]) -> tuple[list[Term], int]:
    ratios = list(map(_as_ratio, terms))
    common = math.lcm(*(bottom for _, bottom in ratios))
    return [_multiple(top, common // bottom) for top, bottom in ratios], common


def _unlabelled(step: Step, operands: Sequence[Term]) -> Term:
    """Remake a step with no text, so that it never becomes a task, which must fit in int64."""
    twin = step.on(operands)
    twin.text = ""
    return twin


def _known_product(x: Term) -> int:
    """Give the value of a product of known whole numbers, or 0 for any other term."""
    if isinstance(x, Step) and x.function is exact.times:
        return math.prod(map(_known_product, x.operands))
    return x.whole or 0


def _scaled(x: Term, scale: Fraction) -> Term:
    """Multiply x by a rational, with at most one division by a known number."""
    top, bottom = _as_ratio(x)
    scale /= bottom
    top = _multiple(top, scale.numerator)
    if scale.denominator == 1:
        return top
    return arithmetic(exact.over, top, constant(scale.denominator))


def floored(x: Term) -> Term:
    return Step(exact.whole_below, [_scaled(x, Fraction(1))])


def ceiled(x: Term) -> Term:
    return arithmetic(steps.negated, floored(arithmetic(steps.negated, x)))


def rounded(x: Term, digits: Term) -> Term:
    """Round x to so many decimal places. The result is whole if x is, or if no place is kept."""
    count = building.inside("digits", digits, DIGITS)
    if (places := digits.whole) is None:
        return Step(steps.to_digits, [x, count], np.int64, [0])
    if places >= 0 and x.is_always_whole:
        return floored(x)
    scaled = _scaled(x, Fraction(10) ** places)
    if places <= 0:
        return _multiple(Step(exact.whole_nearest, [scaled]), 10**-places)
    units = arithmetic(exact.whole_nearest, scaled)
    least = np.float64 if x.dtype(np.int64) is np.float64 else np.int64
    return Step(exact.over, [units, constant(10**places)], least, [0])
