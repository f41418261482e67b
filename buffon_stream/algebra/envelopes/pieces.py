"""Defines a staircase, and proves that rejection under it is exact.

A trial picks a piece in proportion to its `weight`, takes uniform U and V, and sets

    x = anchor + reach * U**power.

It is kept if x lies in the range and in the piece's own part of the line, and

    V * weight * 2**scale < f(x) * |dx/dU|.

Every weight is proven to make the left side at V = 1 at least the right side. So the chance that a
trial is kept and lands in dx is f(x) dx / (total * 2**scale), whichever piece holds x. The pieces'
parts do not overlap, and f is not positive on what they leave of the range. On the integers, the
sample is floor(x), and f(x) stands for f(floor(x)).

A cell with `sure` above 0 lies inside the range, and there f is proven to have a value, with
f(x) * reach at least sure * 2**scale. So V * weight < sure keeps a trial without f. Anywhere else
the sampler works f out, and must raise an error if it is negative or has no value.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from buffon_stream.algebra.envelopes.formulas import Formula
from buffon_stream.algebra.symbolic.forms import Form

WEIGHT_BITS = 32  # the weights of a staircase add up to at most 2**32, and to about 2**31 or more


class Cell(NamedTuple):
    """A flat step, on which x = (position + U) * 2**exponent.

    On the integers the exponent is not negative, and the cell lies inside the range. On the reals,
    the first and the last cell may reach past it.
    """

    position: int
    exponent: int
    weight: int
    sure: int


class End(NamedTuple):
    """A curve over a tail or a pole, on which x = anchor + reach * U**power.

    The reach is a power of two with a sign, and the power is a dyadic number of a few bits. A tail
    has the anchor 0 and a negative power. A pole has a positive power, and its anchor is an end of
    the range. Its part of the line stops at `limit`, and a trial that lands further from the anchor
    is rejected. The limit is None if no trial can.
    """

    anchor: Form
    reach: Fraction
    power: Fraction
    limit: Fraction | None
    weight: int


@dataclass(frozen=True)
class Staircase:
    """A proven envelope of a formula on a range. An end of the range that is None is infinite.

    The range holds its ends. The cells are in rising order, and there are at most two `ends`.
    `is_never_negative` says that the formula is also proven not to be negative anywhere.
    """

    formula: Formula
    low: Form | None
    high: Form | None
    on_integers: bool
    scale: int
    cells: tuple[Cell, ...]
    ends: tuple[End, ...]
    is_never_negative: bool

    @property
    def total(self) -> int:
        return sum(cell.weight for cell in self.cells) + sum(end.weight for end in self.ends)

    @property
    def sure_share(self) -> Fraction:
        """Give the share of trials that are kept without working the formula out."""
        return Fraction(sum(cell.sure for cell in self.cells), self.total)
