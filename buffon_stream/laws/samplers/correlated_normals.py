"""Samples a mean plus a factor times standard normals, and rounds each coordinate once.

Compiled code sums each row of the factor in two floats, under one bound for the whole row. Where
that settles no rounding, Arb makes the whole sample from the same flips. Every coordinate is then
made of the same normals, whatever further digits they get.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.algebra.intervals.certified import Flips, Real, Undecided, nearest, word_of
from buffon_stream.algebra.intervals.float_balls import BALL_BITS, TINY, Ball, two_sum, widened
from buffon_stream.lanes import Array
from buffon_stream.lanes.traced_floats import (
    Answer,
    bits_of,
    float_of,
    in_floats,
    product_error,
    times_plus,
)
from buffon_stream.laws.samplers.arb_fallback import exactly
from buffon_stream.laws.samplers.covariance_factors import FIRST_ACCURACY, Factor
from buffon_stream.laws.samplers.sampler import Sampler
from buffon_stream.laws.samplers.ziggurats import standard_normal

_LARGEST_NORMAL = 16.0  # in size, that floats take
_OFFSET = 4 * _LARGEST_NORMAL
_HEAD = 3  # words for each coordinate: its row's start and length, and the sum of its sizes


def _compiled_only(twin: Any) -> Any:
    """Make a step of the kernel that has no counterpart on Arb."""

    def step(*_: Any) -> Any:
        raise NotImplementedError

    step.__qualname__ = twin.__qualname__  # cached code is told apart by this name
    return in_floats(twin)(step)


@_compiled_only
def _tidied(z: Ball) -> Answer:
    high, low = two_sum(z.high, z.low)
    return Answer(Ball(high, low, z.radius), abs(high) <= _LARGEST_NORMAL)


@_compiled_only
def _high_word(z: Ball) -> Any:
    return bits_of(z.high)


@_compiled_only
def _low_word(z: Ball) -> Any:
    return bits_of(z.low)


@_compiled_only
def _radius(z: Ball) -> Any:
    return z.radius


@_compiled_only
def _empty_sum(size: Any) -> Ball:
    return Ball(float_of(size) * _OFFSET, 0.0)


@_compiled_only
def _from_words(high: Any, low: Any) -> Ball:
    return Ball(float_of(high), float_of(low))


@_compiled_only
def _plus_product(total: Ball, entry: Ball, z: Ball) -> Ball:
    """Add an entry times a normal. `_finished_sum` bounds the error."""
    high = times_plus(entry.high, z.high, total.high)
    lost = product_error(entry.high, z.high, high - total.high)
    small = times_plus(entry.high, z.low, times_plus(entry.low, z.high, lost))
    return Ball(high, total.low + small)


@_compiled_only
def _finished_sum(total: Ball, size: Any, terms: Any, normal_radius: Any) -> Ball:
    """Take the offset out of a sum of n terms, and give it a radius.

    Let the sizes of the row's entries sum to at most M. The high part starts at 64*M and stays
    within 17*M of that, so each difference of high parts is exact (Sterbenz). What a step loses is
    under 2**-46 * M. With the two cross terms it is under 2**-45 * M, and their at most five
    roundings are each under E = 2**-98 * M. Adding term k to the low part errs by under k*E.

    One more E covers the products of two low parts, and what the entries' two parts lack of them,
    which is 2**-104 of each and a radius of 2**-128 * M in all. That makes under n*(n + 13)/2
    times E. `widened` covers underflow. The normals' own radii add M times the largest.
    """
    size = float_of(size)
    reach = size * (normal_radius + terms * (terms + 13.0) * 2.0**-99)
    return widened(Ball(total.high - size * _OFFSET, total.low), reach)


def _correlated_normals(
    flip: Flips, means: Sequence[Real], table: Array, count: int, rank: int, normals: Array,
    out: Array, row: int,
) -> int:  # fmt: skip
    """Write one row of `count` coordinates to `out`. `normals` has room for two words of each."""
    radius = 0.0
    for k in range(rank):
        z = _tidied(standard_normal(flip))
        normals[2 * k], normals[2 * k + 1] = _high_word(z), _low_word(z)
        radius = max(radius, _radius(z))
    for i in range(count):
        start, terms, size = table[_HEAD * i], table[_HEAD * i + 1], table[_HEAD * i + 2]
        total = _empty_sum(size)
        for k in range(terms):
            entry = _from_words(table[start + 2 * k], table[start + 2 * k + 1])
            total = _plus_product(total, entry, _from_words(normals[2 * k], normals[2 * k + 1]))
        value = means[i] + _finished_sum(total, size, terms * 1.0, radius)
        out[row * count + i] = word_of(nearest(value))
    return 0


class Table(np.ndarray[Any, np.dtype[np.int64]]):
    """A factor as the words that compiled code reads. It holds the factor itself too, for Arb."""

    factor: Factor

    @staticmethod
    def of(factor: Factor) -> Table:
        """Lay out a head for each varying coordinate, and then two floats for each entry."""
        parts: list[float] = []
        heads, first = [], _HEAD * len(factor.varying)
        with precision(BALL_BITS):
            for row in factor.rows():
                start, size = len(parts), TINY
                for entry in row:
                    parts += (high := float(entry)), float(entry - high)
                    size += abs(high)
                heads.append((first + start, len(row), word_of(size * (1 + 2.0**-20))))
        words = np.array([0.0] * first + parts).view(np.int64)
        words[:first] = [word for number in factor.row_numbers for word in heads[number]]
        table = words.view(Table)
        table.factor = factor
        return table

    @cached_property
    def _matrices(self) -> dict[int, arb_mat]:
        return {}

    def on_arb(self, accuracy: int) -> arb_mat:
        """Give the factor as a matrix, with a row for each varying coordinate."""
        if accuracy not in self._matrices:
            factor, zero = self.factor, arb(0)
            rows = [row + [zero] * (factor.rank - len(row)) for row in factor.rows(accuracy)]
            self._matrices[accuracy] = arb_mat([rows[number] for number in factor.row_numbers])
        return self._matrices[accuracy]


def _rounded(means: list[arb], factor: arb_mat, normals: list[arb]) -> list[int]:
    sums = (factor * arb_mat(len(normals), 1, normals)).entries()
    return [word_of(nearest(mean + total)) for mean, total in zip(means, sums, strict=True)]


def _accuracy_for(means: list[arb], table: Table, normals: list[arb]) -> int:
    """Find an accuracy of the factor that would do if the normals had no further digits.

    A large factor is slow to refine, and it is nearly always the normals that are in doubt.
    """
    accuracy, middles = FIRST_ACCURACY, [z.mid() for z in normals]
    while accuracy < ctx.prec:
        with suppress(Undecided):
            _rounded(means, table.on_arb(accuracy), middles)
            break
        accuracy *= 2
    return accuracy


class _CorrelatedNormals(Sampler):
    def exactly(self, values: Sequence[Any], flip: Any, row: int, _: int = 0) -> int:
        exact_means, table, count, rank = values[:4]
        out: NDArray[np.int64] = values[-1]

        def sample(flips: Flips) -> int:
            normals = [standard_normal(flips) for _ in range(rank)]
            means = list(map(exact_means.exact, range(count)))
            try:
                words = _rounded(means, table.on_arb(FIRST_ACCURACY), normals)
            except Undecided:
                words = _rounded(means, table.on_arb(_accuracy_for(means, table, normals)), normals)
            out[row * count : (row + 1) * count] = words
            return 0

        return exactly(sample, flip)


CORRELATED_NORMALS = _CorrelatedNormals(_correlated_normals)
