"""Laws with known parameters, by inversion.

[0, 1] is cut into one cell for each value. The digits of a uniform are drawn until it certainly
lies in one cell, which takes at most the law's entropy plus 3 flips on average. A table of
certified edges settles nearly every sample. Finer edges, computed on demand, settle the rest.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from flint import arb
from numpy.typing import NDArray

from buffon_stream.algebra.balls import ceiling_of, floor_of, precision, precisions
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.catalogue import kernel, node
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import Array, Coin, Flip, Oracle, ask, each, held, peek, skip, toss
from buffon_stream.lanes.parts import Helper, Words

EDGE_BITS = 62
_UNLISTED_BITS = 22  # a table of `scale` bits leaves 2**(22 - scale) of the mass to the next one
_UNDECIDED = 64  # as a number of flips in a guide entry
VALUE, BEGIN, END, CELL_WORDS = range(4)  # the words of a cell
_FLIPS_FIELD = 7  # a guide entry's low bits count the flips that settle it. The rest is its target
_WEIGHT_BITS = 256  # of extra precision, for parameters up to 2**63 inside log-gamma


@dataclass(frozen=True)
class Law:
    """A law on the integers from `lowest` to `highest`, where None is no limit.

    `weights()` gives a function proportional to the mass, and its sum, as balls at the working
    precision. If the law may be too wide to list, its mass must fall on both sides of `mode`.
    """

    key: str
    text: str
    mean: float
    weights: Callable[[], tuple[Callable[[int], arb], arb]]
    mode: int = 0
    lowest: int | None = 0
    highest: int | None = None

    def side(self, direction: int) -> Iterable[int]:
        """The mode and the values above it, or the values below it."""
        start, end = (self.mode, self.highest) if direction > 0 else (self.mode - 1, self.lowest)
        if end is None:
            return itertools.count(start, direction)
        return range(start, end + direction, direction)

    def outwards(self) -> Iterator[int]:
        for pair in itertools.zip_longest(self.side(1), self.side(-1)):
            yield from (value for value in pair if value is not None)

    def holds(self, value: int) -> bool:
        above = self.lowest is None or value >= self.lowest
        return above and (self.highest is None or value <= self.highest)

    def mass(self, value: int) -> float:
        with precision(_WEIGHT_BITS):
            weight, whole = self.weights()
            return float(weight(value) / whole) if self.holds(value) else 0.0

    def working_bits(self, scale: int) -> int:
        """A precision that gives the masses to `scale` bits."""
        for extra in precisions():
            with precision(bits := scale + _WEIGHT_BITS + extra):
                weight, whole = self.weights()
                if (weight(self.mode) / whole).rad() < arb(2) ** -(scale + 96):
                    return bits
        raise ExpressionError(f"the parameters of {self.text} are too extreme to work with")

    def cells(self, scale: int) -> tuple[list[int], list[int], list[int]]:
        """Values, begins and ends: [begin, end) / 2**scale certainly lies in the value's cell."""
        values, begins, ends = [], [0], []
        with precision(self.working_bits(scale)):
            weight, whole = self.weights()
            so_far = arb(0)
            for value in self.outwards():
                step = weight(value)
                if step.is_zero():
                    continue
                so_far += step
                values.append(value)
                edge = so_far / whole
                ends.append(floor_of(edge, scale))
                begins.append(ceiling_of(edge, scale))
                if (1 << scale) - ends[-1] < 1 << _UNLISTED_BITS:
                    break
        if self.is_exhausted(values[-1]):
            ends[-1] = 1 << scale
        return values, begins[:-1], ends

    def is_exhausted(self, last: int) -> bool:
        """Whether nothing comes after `last` in the outward order."""
        if self.lowest is None or self.highest is None:
            return False
        upper_is_longer = self.highest - self.mode >= self.mode - self.lowest
        return last == (self.highest if upper_is_longer else self.lowest)


def flips_of(entry: int) -> int:
    return entry & ((1 << _FLIPS_FIELD) - 1)


def target_of(entry: int) -> int:
    """Where its value lies in the cells. If it is undecided: its first cell, then its digits."""
    return entry >> _FLIPS_FIELD


def search(
    flip: Coin, cells: Array, count: int, finer: Oracle, cell: int, digits: int, bits: int
) -> int:
    """The value for a uniform that starts with `bits` such digits. `cell` begins no later."""
    size = 1 << (EDGE_BITS - bits)
    low = digits * size
    while True:
        step = 1
        while step:  # gallop to the last cell that begins at or before `low`
            if cell + step < count and cells[CELL_WORDS * (cell + step) + BEGIN] <= low:
                cell += step
                step *= 2
            else:
                step >>= 1
        if low + size <= cells[CELL_WORDS * cell + END]:
            return cells[CELL_WORDS * cell + VALUE]
        if size == 1:
            return ask(finer, flip, low, 0)
        size >>= 1
        low += size * toss(flip, 1)


def _refine(law: Law, flip: Coin, low: int, _: int) -> int:
    """`search`, with edges of twice as many bits each time that the last ones did not decide."""
    scale = EDGE_BITS
    while True:
        size = 1 << scale
        low, scale = low * size, 2 * scale
        values, begins, ends = law.cells(scale)
        while size > 1:
            cell = bisect.bisect_right(begins, low) - 1
            if low + size <= ends[cell]:
                return values[cell]
            size >>= 1
            low += size * toss(flip, 1)


# For a kernel whose last argument holds its `Law`.
law_kernel = kernel(
    lambda *arguments: arguments[-1].text,
    lambda *arguments: arguments[-1].mean,
    mass=lambda value, *arguments: arguments[-1].mass(value),
    dtype=np.int64,
)


@law_kernel
def invert(
    flip: Flip, guide: Array, cells: Array, sizes: Array, finer: Oracle, out: Array, lanes: int
) -> None:
    """`search` from the start, with its first `bits` steps looked up in the guide."""
    bits, count = sizes[0], sizes[1]
    while lanes:
        # The next flips stay in a register, for as many lanes as they settle.
        window = peek(flip)
        room = real = min(held(flip), _UNDECIDED - 1)
        for lane in each(lanes):
            entry = guide[window & ((1 << bits) - 1)]
            used = flips_of(entry)
            if used > room:
                break
            window, room = window >> used, room - used
            out[lane] = cells[target_of(entry)]
            lanes ^= 1 << lane
        skip(flip, real - room)
        # A new window would not help this lane: the guide cannot settle it, or the buffer is low.
        if lanes and (room >= bits or room == real):
            seen = bits if room >= bits else 0
            skip(flip, seen)
            target = target_of(entry) if seen else 0
            cell, digits = target >> seen, target & ((1 << seen) - 1)
            out[lane] = search(flip, cells, count, finer, cell, digits, seen)
            lanes ^= 1 << lane


def _guide(begins: NDArray[np.int64], ends: NDArray[np.int64], bits: int) -> NDArray[np.int64]:
    """An entry for each run of flips, first flip lowest."""
    runs = np.zeros(1, np.int64)
    guide = np.full(1, _UNDECIDED, np.int64)
    for used in range(bits + 1):
        if used:
            runs, guide = np.concatenate([2 * runs, 2 * runs + 1]), np.tile(guide, 2)
        unsettled = np.flatnonzero(guide == _UNDECIDED)
        low = runs[unsettled] << (EDGE_BITS - used)
        cell = np.searchsorted(begins, low, "right") - 1
        settled = low + (1 << (EDGE_BITS - used)) <= ends[cell]
        guide[unsettled[settled]] = (CELL_WORDS * cell[settled] + VALUE) << _FLIPS_FIELD | used
    rest = unsettled[~settled]
    guide[rest] |= (cell[~settled] << bits | runs[rest]) << _FLIPS_FIELD
    return guide


def listed(law: Law) -> Node:
    """For a law with few enough likely values to list them."""
    cells = np.array(law.cells(EDGE_BITS), np.int64)
    count = cells.shape[1]
    bits = min(max(count.bit_length() + 5, 11), 20)
    guide = Words(_guide(cells[1], cells[2], bits))
    finer = Helper(partial(_refine, law), law.key, law)
    # The sizes go in a table, so that tuning them leaves the node's digest alone.
    return node(invert, guide, Words(cells.T.ravel()), Words(np.array([bits, count])), finer)


def weighted(key: str, text: str, weights: Callable[[], list[arb]]) -> Law:
    """The law of an index, in proportion to its weight."""

    def law_weights() -> tuple[Callable[[int], arb], arb]:
        listed = weights()
        return listed.__getitem__, sum(listed, arb(0))

    with precision(64):
        rough = weights()
        mean = float(sum((i * w for i, w in enumerate(rough)), arb(0)) / sum(rough, arb(0)))
    last = max(index for index, weight in enumerate(rough) if not weight.is_zero())
    return Law(key, text, mean, law_weights, highest=last)
