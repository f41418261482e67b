"""Estimates the moments of a law that is sampled under a staircase, and the share of trials kept.

Two of Gauss's rules run over each piece, and their difference is taken for the error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

from flint import arb

from buffon_stream.algebra.envelopes.formulas import enclose
from buffon_stream.algebra.envelopes.pieces import Cell, End
from buffon_stream.algebra.intervals.balls import ball, precision
from buffon_stream.algebra.intervals.certified import Undecided
from buffon_stream.graph.nodes import Node, bottom_up
from buffon_stream.laws.samplers.densities import PICK_BITS, Stairs
from buffon_stream.operations.densities import formula_of, stairs_in
from buffon_stream.operations.terms import Term

_BITS = 512
_RULES = 3, 6  # their numbers of nodes
_LARGEST_SUMMED = 4  # the exponent of a cell of integers that is added up term by term
_OCTAVES = 48  # of U in a tail or a pole, after which its terms are taken to fall as they have
Sums = list[arb]  # the integrals of f times 1, x and x**2, with x measured from some centre


class Estimate(NamedTuple):
    """A law's figures. One that is infinite or unknown is NaN."""

    kept: float  # the share of trials
    mean: float
    mean_error: float
    variance: float


@cache
def _gauss(count: int) -> list[tuple[arb, arb]]:
    pairs = [arb.legendre_p_root(count, k, weight=True) for k in range(count)]
    return [(((node + 1) / 2).mid(), weight / 2) for node, weight in pairs]


class _Quadrature:
    def __init__(self, stairs: Stairs, nodes: int, centre: arb) -> None:
        self._stairs, self._law = stairs, stairs.staircase
        self._rule, self._centre = _gauss(nodes), centre

    def _at(self, x: arb, weight: arb) -> Sums:
        mass, offset = enclose(self._law.formula, x) * weight, x - self._centre
        return [mass, mass * offset, mass * offset * offset]

    def _over(self, number: int, start: arb, stop: arb) -> Iterator[Sums]:
        """Yield the terms of a piece, for U from `start` to `stop`."""
        for node, share in self._rule:
            u = start + (stop - start) * node
            x, weight = self._stairs.point(number, u), self._stairs.slope(number, u)
            weight *= share * (stop - start)
            if not self._stairs.holds(number, u, x):
                continue
            if self._law.on_integers and abs(x) < 2.0**100:  # shared by the two nearest integers
                k = (x := x.mid() - 0.5).floor()
                yield self._at(k, weight * (k + 1 - x))
                x, weight = k + 1, weight * (x - k)
            yield self._at(x, weight)

    def _of_cell(self, number: int, cell: Cell) -> Iterator[Sums]:
        if self._law.on_integers and cell.exponent <= _LARGEST_SUMMED:
            first, unit = cell.position << cell.exponent, self._stairs.unit()
            return (self._at(arb(first + n), unit) for n in range(1 << cell.exponent))
        start, stop, width = arb(0), arb(1), arb((1, cell.exponent))
        if not self._law.on_integers and self._law.low is not None:
            start = start.max(ball(self._law.low) / width - cell.position)
        if not self._law.on_integers and self._law.high is not None:
            stop = stop.min(ball(self._law.high) / width - cell.position)
        return self._over(number, start, stop)

    def _of_end(self, number: int, end: End) -> Iterator[Sums]:
        count = max(min(_OCTAVES, _BITS // 2 // math.ceil(abs(end.power))), 2)  # or x is its anchor
        octaves = []
        for n in range(count):
            octaves.append(_added(self._over(number, arb((1, -n - 1)), arb((1, -n)))))
            yield octaves[-1]
            if 0 < octaves[-1][0].abs_upper() < 2.0**-_BITS:  # further on, Arb may give up
                return
        yield [_rest_of_series(*pair) for pair in zip(*octaves[-2:], strict=True)]

    def sums(self) -> Sums:
        return _added(
            _added(self._of_cell(n, piece) if isinstance(piece, Cell) else self._of_end(n, piece))
            for n, piece in enumerate(self._stairs.pieces)
        )


def _added(terms: Iterator[Sums]) -> Sums:
    return [sum(column, arb(0)) for column in zip([arb(0)] * 3, *terms, strict=True)]


def _rest_of_series(before: arb, last: arb) -> arb:
    """Add up the terms after these two of a geometric series, or give NaN if it may diverge."""
    if last.is_zero():
        return last
    ratio = last / before
    return last * ratio / (1 - ratio) if abs(ratio) < 0.99 else arb.nan()


@lru_cache(64)
def estimate(stairs: Stairs) -> Estimate:
    """Work out the figures of a staircase's law."""
    law = stairs.staircase
    try:
        with precision(_BITS):
            heaviest = max(range(len(stairs.pieces)), key=lambda n: stairs.pieces[n].weight)
            centre = stairs.point(heaviest, arb(0.5)).mid()
            runs = [_Quadrature(stairs, nodes, centre).sums() for nodes in _RULES]
            means = [first / area for area, first, _ in runs]
            rough, variance = (s[2] / s[0] - m * m for s, m in zip(runs, means, strict=True))
            error = 4 * abs(means[0] - means[1]) + arb((1, -_BITS // 4)) * abs(centre)
            if law.on_integers:  # both rules share the error of taking a sum for an integral
                wide = [cell for cell in law.cells if cell.exponent > _LARGEST_SUMMED]
                weights = [cell.weight for cell in wide] + [end.weight for end in law.ends]
                error += sum(weights) / law.total
            is_sharp = abs(rough - variance) <= variance * 1e-4
            return Estimate(
                float(runs[1][0] / (1 << PICK_BITS)),
                float(centre + means[1]),
                float(error),
                float(variance) if is_sharp else math.nan,
            )
    except Undecided:
        return Estimate(math.nan, math.nan, math.nan, math.nan)


def _stairs_under(term: Term) -> Iterator[Stairs]:
    if stairs := stairs_in(term):
        yield stairs
    for operand in term.operands:
        yield from _stairs_under(operand)


def share_kept(root: Node) -> float | None:
    """Give the least share of trials that any staircase in a graph keeps, if it has one."""
    terms = (plan.term for plan in map(formula_of, bottom_up(root)) if plan)
    shares = [estimate(stairs).kept for term in terms for stairs in _stairs_under(term)]
    return min((round(min(share, 1.0), 4) for share in shares if share >= 0), default=None)
