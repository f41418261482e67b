"""Samples the multivariate hypergeometric law: the colors of items drawn without replacement."""

from __future__ import annotations

from buffon_stream.algebra.intervals.certified import (
    Flips,
    exp,
    leave_to_arb_unless,
    less,
    log1p,
    rough,
    rough_uniform,
)
from buffon_stream.lanes import Array
from buffon_stream.laws.samplers.count_laws import hypergeometric
from buffon_stream.laws.samplers.log_concave import TABULATED, bend
from buffon_stream.laws.samplers.selections import below

_COMPILED_ITEMS = 1 << 30  # from here on, `hypergeometric` needs Python's integers
# The means up to which a count is drawn by inversion: in general, and where Γ is in a table.
_SMALL_MEAN, _SMALL_TABULATED_MEAN = 24, 4


def _by_inversion(flip: Flips, fewer: int, more: int, total: int) -> int:
    """Count the items that two random sets of these sizes share. Neither is over half of all.

    They share none with chance Γ(free + fewer)/Γ(free) over Γ(free + more + fewer)/Γ(free + more).
    """
    free = total - more - fewer + 1
    slope = log1p(-rough(more) / (free + more))
    mass = exp(bend(free, fewer) - bend(free + more, fewer) + slope * fewer)
    rest, k = rough_uniform(flip) - mass, 0
    while less(0.0, rest):
        mass = mass * (rough((fewer - k) * (more - k)) / ((k + 1) * (free + k)))
        rest -= mass
        k += 1
    return k


def _good_among_drawn(flip: Flips, good: int, total: int, drawn: int) -> int:
    """Draw a hypergeometric count. The envelope of `hypergeometric` is slow for a narrow law."""
    marked, picked = min(good, total - good), min(drawn, total - drawn)
    if marked * picked > total * (_SMALL_TABULATED_MEAN if total < TABULATED else _SMALL_MEAN):
        return hypergeometric(flip, good, total - good, drawn)
    k = (
        _by_inversion(flip, min(marked, picked), max(marked, picked), total)
        if marked * picked
        else 0
    )
    k = k if picked == drawn else marked - k
    return k if marked == good else drawn - k


def color_by_color(
    flip: Flips, colors: Array, count: int, total: int, drawn: int, out: Array, row: int
) -> int:
    """Write one row of counts to `out`. Each color is drawn against all of those after it."""
    leave_to_arb_unless(total < _COMPILED_ITEMS)
    for k in range(count):
        good = colors[k]
        taken = _good_among_drawn(flip, good, total, drawn)
        out[row * count + k] = taken
        total -= good
        drawn -= taken
    return 0


def item_by_item(
    flip: Flips, colors: Array, count: int, total: int, drawn: int, leaves: int, tree: Array,
    out: Array, row: int,
) -> int:  # fmt: skip
    """Write one row of counts to `out`, by picking the items drawn, or those left if fewer.

    `leaves` is a power of two, at least `count`. `tree` has twice as many words, and comes with
    zeros. Node n counts the items that are left under nodes 2n and 2n + 1.
    """
    for k in range(count):
        tree[leaves + k] = colors[k]
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    picks = min(drawn, total - drawn)
    for picked in range(picks):
        place, node = below(flip, total - picked), 1
        while node < leaves:
            is_right = (place >= tree[2 * node]) * 1  # multiplied in, as no CPU could foresee it
            place -= is_right * tree[2 * node]
            node = 2 * node + is_right
            tree[node] -= 1
    for k in range(count):
        out[row * count + k] = colors[k] - tree[leaves + k] if picks == drawn else tree[leaves + k]
    return 0
