"""Samples any density or mass function, by rejection under a proven `Staircase`.

`algebra/envelopes/pieces.py` gives the rule for a trial, and proves it exact. Here each piece has
two boxes: the sure one under its lower bound, and the doubtful one above that. A trial picks a
box by its whole weight from an alias table, which has no rounding. In a sure box any point is kept.
In a doubtful one, a uniform height is compared with f: in floats where they can tell, and otherwise
on Arb. Tails, poles and cells that floats cannot hold are left to Arb.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np
from flint import arb, ctx, fmpq
from numpy.typing import NDArray

from buffon_stream.algebra.envelopes.formulas import enclose
from buffon_stream.algebra.envelopes.pieces import Cell, End, Staircase
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    Undecided,
    floor,
    leave_to_arb_unless,
    less,
    real,
    rough_uniform,
    uniform,
    word_of,
)
from buffon_stream.algebra.intervals.exact import Refused
from buffon_stream.algebra.intervals.float_balls import BALL_BITS, Ball
from buffon_stream.algebra.intervals.tracked_balls import lifted
from buffon_stream.lanes import take
from buffon_stream.lanes.traced_floats import Answer, apart, float_of, in_floats, to_float
from buffon_stream.laws.samplers.float_programs import (
    number_of,
    only_compiled,
    program,
    run,
    words_of,
)
from buffon_stream.laws.samplers.selections import HALF_WORD
from buffon_stream.stored_names import stored_as

PICK_BITS = 27  # the flips that pick a box
_SHARE = (1 << HALF_WORD) - 1  # of a slot's word. The rest of it is a box
# A table's words start with these. LOW and HIGH are balls, of three words each.
LENGTH, SHIFT, PIECES, PROGRAM, ON_INTEGERS, IS_NEVER_NEGATIVE, LOW, HIGH, SLOTS = *range(7), 9, 12
# A piece's words. The width is a float, and is 0 where the piece is left to Arb.
POSITION, WIDTH, SURE, DOUBTFUL, PIECE = range(5)
_FLOAT_EXPONENTS = range(-900, 900)
_SETTLED_BITS = 400  # of a point, at which a formula that has no ball is taken to have no value


def _alias_table(weights: list[int], shift: int) -> list[int]:
    """Deal whole weights into as many slots, each of which holds 2**shift, by Walker's method.

    A slot's word says how much of it is its own box's, and which box has the rest.
    """
    left, full = list(weights), 1 << shift
    words = [full] * len(left)
    light = [slot for slot, weight in enumerate(left) if weight < full]
    heavy = [slot for slot, weight in enumerate(left) if weight > full]
    while light:
        slot, giver = light.pop(), heavy[-1]
        words[slot] = giver << HALF_WORD | left[slot]
        left[giver] -= full - left[slot]
        if left[giver] <= full:
            heavy.pop()
        if left[giver] < full:
            light.append(giver)
    return words


def _place_of(piece: Cell | End) -> tuple[int, int]:
    """Give the words of a piece's position and width."""
    if (
        isinstance(piece, End)
        or piece.exponent not in _FLOAT_EXPONENTS
        or abs(piece.position) >> 62
    ):
        return 0, 0
    return piece.position, word_of(math.ldexp(1, piece.exponent))


def _power_of_two(exponent: int) -> arb:
    return lifted(arb((1, exponent)))


class Stairs:
    """A staircase that is ready to sample. A kernel is given its `words` in its place.

    Piece n has the boxes 2n and 2n + 1. The alias table needs their weights to add up to a power of
    two. So all are multiplied by `ratio`, with lower bounds rounded down and upper bounds up. What
    is still lacking raises the heaviest piece's upper bound. All bounds thus stay true.
    """

    def __init__(self, staircase: Staircase) -> None:
        self.staircase = staircase
        self.pieces: list[Cell | End] = [*staircase.cells, *staircase.ends]
        self.ratio = Fraction((1 << PICK_BITS) - len(self.pieces), staircase.total)

    def _boxes(self) -> list[int]:
        top, bottom = self.ratio.as_integer_ratio()
        weights: list[int] = []
        for piece in self.pieces:
            sure = piece.sure * top // bottom if isinstance(piece, Cell) else 0
            weights += sure, -(-piece.weight * top // bottom) - sure
        heaviest = max(range(len(self.pieces)), key=lambda n: self.pieces[n].weight)
        weights[2 * heaviest + 1] += (1 << PICK_BITS) - sum(weights)
        return weights

    @cached_property
    def words(self) -> NDArray[np.int64]:
        stairs, boxes = self.staircase, self._boxes()
        slot_bits = (len(boxes) - 1).bit_length()
        shift = PICK_BITS - slot_bits
        slots = _alias_table(boxes + [0] * ((1 << slot_bits) - len(boxes)), shift)
        rows: list[int] = []
        for number, piece in enumerate(self.pieces):
            rows += *_place_of(piece), *boxes[2 * number : 2 * number + 2]
        with balls.precision(BALL_BITS):
            low, high = (
                words_of(arb(side * 2.0**999) if end is None else balls.ball(end))
                for side, end in ((-1, stairs.low), (1, stairs.high))
            )
            steps = program(stairs.formula, self.unit())
        ends = itertools.accumulate(map(len, (slots, rows, steps)), initial=SLOTS)
        _, first_row, first_step, length = ends
        head = [length, shift, first_row, first_step, stairs.on_integers, stairs.is_never_negative]
        return np.array([*head, *low, *high, *slots, *rows, *steps], np.int64)

    def unit(self) -> arb:
        """Give the weight that a box has for each unit of its area."""
        return balls.exactly(self.ratio) * _power_of_two(-self.staircase.scale)

    def __getitem__(self, index: int) -> int:
        return int(self.words[index])

    def point(self, number: int, u: Real) -> Real:
        """Give the point of a piece that a uniform stands for."""
        if isinstance(piece := self.pieces[number], Cell):
            return (lifted(u) + piece.position) * _power_of_two(piece.exponent)
        return balls.ball(piece.anchor) + self._distance(piece, u)

    def _distance(self, end: End, u: Real) -> Real:
        return balls.exactly(end.reach) * lifted(u) ** balls.exactly(end.power)

    def slope(self, number: int, u: Real) -> Real:
        """Give |dx/dU| in a piece, in the units of a box's weight."""
        if isinstance(piece := self.pieces[number], Cell):
            return _power_of_two(piece.exponent) * self.unit()
        slope = self._distance(piece, u) * balls.exactly(piece.power * _sign(piece)) / u
        return slope * self.unit()

    def holds(self, number: int, u: Real, x: Real) -> bool:
        """Say whether a point lies in the range, and in its piece's own part of the line."""
        stairs, piece = self.staircase, self.pieces[number]
        anchor = None
        if isinstance(piece, End):
            anchor, outwards = (
                piece.anchor if piece.power > 0 else None,
                1 if piece.reach > 0 else -1,
            )
            if piece.limit is not None and less(0, (x - balls.exactly(piece.limit)) * outwards):
                return False
        # A pole's points lie on the range's side of its anchor, however near.
        ends = [(end, side) for end, side in ((stairs.low, 1), (stairs.high, -1)) if end != anchor]
        return not any(
            less((self._argument(x) - balls.ball(end)) * side, 0)
            for end, side in ends
            if end is not None
        )

    def _argument(self, x: Real) -> Real:
        if not self.staircase.on_integers:
            return x
        return lifted(floor(x)) if abs(arb(x)) < 2.0**64 else arb(x).floor()

    def height(self, number: int, x: Real) -> Real:
        """Enclose f at a point, and refuse one where it is negative or has no value."""
        value = enclose(self.staircase.formula, x := self._argument(x))
        if not value.is_finite():
            is_sharp = min(ctx.prec, arb(x).rel_accuracy_bits()) > _SETTLED_BITS
            if is_sharp and isinstance(self.pieces[number], Cell):
                raise Refused("the formula has no value at {}", float(arb(x)))
            raise Undecided
        if not self.staircase.is_never_negative and value < 0:
            raise Refused("the formula is negative at {}", float(arb(x)))
        return value


def _sign(end: End) -> int:
    return 1 if end.reach * end.power > 0 else -1


stairs_of = lru_cache(256)(Stairs)


@in_floats(lambda n: n == n)
def _is_compiled(_: int) -> bool:
    return False


# No kernel comes to these two. Their twins only give the types.
@in_floats(lambda table, number, u: u)
def _point_on_arb(table: Stairs, number: int, u: Real) -> Real:
    return table.point(number, u)


@in_floats(lambda table, number, u, y: number < 0)
def _is_under_on_arb(table: Stairs, number: int, u: Real, y: Real) -> bool:
    if not table.holds(number, u, x := table.point(number, u)):
        return False
    return less(y, table.height(number, x) * table.slope(number, u))


_width = only_compiled(lambda word: Answer(Ball(float_of(word)), word > 0), "width")


@in_floats(lambda n: Ball(to_float(n)))
def _weight(n: int) -> Real:
    return arb(n)


@apart
def _is_under(flip: Flips, table: Stairs, number: int, u: Real, x: Real) -> bool:
    """Draw a height in a piece's doubtful box, and say whether that point lies under f.

    Floats know x to some 30 bits fewer than Arb does, so Arb needs no digit where they answer.
    """
    at = table[PIECES] + PIECE * number
    y = rough_uniform(flip) * _weight(table[at + DOUBTFUL]) + _weight(table[at + SURE])
    if not _is_compiled(number):
        return _is_under_on_arb(table, number, u, y)
    if table[ON_INTEGERS]:
        x = real(floor(x))
    elif less(x, number_of(table[LOW], table[LOW + 1], table[LOW + 2])) or less(
        number_of(table[HIGH], table[HIGH + 1], table[HIGH + 2]), x
    ):
        return False
    height = run(table, table[PROGRAM], x) * _width(table[at + WIDTH])
    if less(y, height):
        return True
    leave_to_arb_unless(table[IS_NEVER_NEGATIVE] == 1 or less(0.0, height))
    return False


@stored_as("density_point")
def density_point(flip: Flips, table: Stairs) -> Real:
    """Draw from the density that a staircase covers."""
    while True:
        pick, shift = take(flip, PICK_BITS), table[SHIFT]
        slot = pick >> shift
        word = table[SLOTS + slot]
        # The sign of the difference picks the box with no branch, which would often be missed.
        is_own = (pick - (slot << shift) - (word & _SHARE)) >> 63
        box = word >> HALF_WORD ^ (word >> HALF_WORD ^ slot) & is_own
        at, u = table[PIECES] + PIECE * (box >> 1), uniform(flip)
        if _is_compiled(box):
            x: Real = (u + table[at + POSITION]) * _width(table[at + WIDTH])
        else:
            x = _point_on_arb(table, box >> 1, u)
        if not box & 1 or _is_under(flip, table, box >> 1, u, x):
            return x


@stored_as("mass_point")
def mass_point(flip: Flips, table: Stairs) -> int:
    """Draw from the mass function that a staircase on the integers covers."""
    return floor(density_point(flip, table))


RowPlan = Callable[..., Stairs]  # takes the numbers of a row's columns, and may raise Refused


@stored_as("has_staircase")
def has_staircase(plan: RowPlan, *numbers: fmpq) -> fmpq:
    """Refuse a row whose numbers give no density. The result is only there to be passed on."""
    plan(*numbers)
    return fmpq(0)


@stored_as("density_point_in_a_row")
def density_point_in_a_row(flip: Flips, plan: RowPlan, _: fmpq, *numbers: fmpq) -> Real:
    return density_point(flip, plan(*numbers))


@stored_as("mass_point_in_a_row")
def mass_point_in_a_row(flip: Flips, plan: RowPlan, _: fmpq, *numbers: fmpq) -> int:
    return mass_point(flip, plan(*numbers))
