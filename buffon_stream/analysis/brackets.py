"""Exact bounds on a machine's probability, from running its own code on every likely path.

Each task is enumerated alone. A toss of a coin with bracket [low, high] is heads with weight `low`
and tails with weight `1 - high`, which only undercounts. Paths that were not reached count for
neither side, so the true probability always lies in the bracket.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import partial

from buffon_stream.algebra.ranges import Range
from buffon_stream.graph.nodes import FLIP, Node, Source, bottom_up, wire
from buffon_stream.lanes import LANES
from buffon_stream.lanes.interpreter import Port, assemble

_GRID = 1 << 64  # brackets are rounded outward to this, to keep the fractions short
_LONGEST_PATH = 2000


class _Abandoned(BaseException):
    """Not an Exception, so that a user's machine does not catch it."""


def enumerate_paths(
    run: Callable[[Sequence[Port]], Hashable], coins: Sequence[Range], tosses: int
) -> dict[Hashable, Fraction]:
    """Lower bounds on the probability of each result of `run`, from about so many tosses.

    The heaviest unexplored prefix is replayed first, and then follows its likelier side.
    """
    sides = [(1 - high, low) for low, high in coins]
    rough = [(float(tails), float(heads)) for tails, heads in sides]
    serial = itertools.count()
    frontier: list[tuple[float, int, tuple[int, ...]]] = [(-1.0, next(serial), ())]
    paths: defaultdict[tuple[Hashable, tuple[int, ...]], int] = defaultdict(int)
    weight, step = 1.0, 0

    def more(coin: int, _: int) -> tuple[int, int]:
        nonlocal weight, step
        if step == len(path):
            likelier = int(rough[coin][1] > rough[coin][0])
            if step > _LONGEST_PATH or weight < 1e-18:
                raise _Abandoned
            if other := weight * rough[coin][1 - likelier]:
                heapq.heappush(frontier, (-other, next(serial), (*path, 1 - likelier)))
            weight *= rough[coin][likelier]
            path.append(likelier)
        side = path[step]
        counts[2 * coin + side] += 1
        step += 1
        return side, 1

    while frontier and tosses > 0:
        negated, _, prefix = heapq.heappop(frontier)
        weight, path, step, counts = -negated, list(prefix), 0, [0] * 2 * len(coins)
        try:
            result = run([Port(partial(more, coin)) for coin in range(len(coins))])
            paths[result, tuple(counts)] += 1
        except _Abandoned:
            pass
        tosses -= step + 10
    chances = [chance for pair in sides for chance in pair]
    masses: defaultdict[Hashable, Fraction] = defaultdict(Fraction)
    for (result, used), number in paths.items():
        exact = math.prod(map(pow, chances, used), start=Fraction(number))
        masses[result] += Fraction(math.floor(exact * _GRID**2), _GRID**2)
    return masses


def _outcome(node: Node, lanes: int) -> Callable[[Sequence[Port]], Hashable]:
    call = wire(node)

    def run(ports: Sequence[Port]) -> Hashable:
        results = [0] * LANES
        heads = assemble(call, ports, results)((1 << lanes) - 1)
        return tuple(heads >> n & 1 if node.is_coin else results[n] for n in range(lanes))

    return run


def bracket(
    root: Node,
    biases: Mapping[str, Fraction],
    outcome: tuple[int, ...] = (1,),
    tosses: int = 600_000,
) -> Range:
    """Bounds on the probability that the lanes, one for each item, show this outcome."""
    tasks = [node for node in bottom_up(root)[:-1] if not node.is_inlined]
    share = max(tosses // (1 + sum(not isinstance(task, Source) for task in tasks)), 2000)
    known: dict[Node, Range] = {FLIP: (Fraction(1, 2), Fraction(1, 2))}

    def of(node: Node, outcome: tuple[int, ...]) -> Range:
        if isinstance(node, Source) and node != FLIP:
            known[node] = biases[node.name], biases[node.name]
            if outcome == (1,):
                return known[node]
        coins = [known[feed] for feed in node.feeds]
        masses = enumerate_paths(_outcome(node, len(outcome)), coins, share)
        low = masses.pop(outcome, Fraction(0))
        high = 1 - sum(masses.values())
        return Fraction(math.floor(low * _GRID), _GRID), Fraction(math.ceil(high * _GRID), _GRID)

    for task in tasks:
        known[task] = of(task, (1,))
    return of(root, outcome)
