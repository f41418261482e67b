"""Uniform integers."""

from __future__ import annotations

import numpy as np

from buffon_stream.graph.catalogue import kernel, node
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import (
    LANES,
    Array,
    Coin,
    bit_length,
    deposit,
    each,
    low_bits,
    popcount,
    toss,
    wide_product,
)
from buffon_stream.lanes.parts import Words

_FRACTION_BITS = 63
FLIPS, THRESHOLD, HANDFUL_WORDS = range(3)  # of each size of handful
_SPARE_FLIPS = 4  # at most, which keep rejections under 1 in 16

# For a kernel whose first argument is its largest value.
dice_kernel = kernel(
    "uniform({0} + 1)",
    lambda top, *_: top / 2,
    mass=lambda k, top, *_: (0 <= k <= top) / (top + 1),
    dtype=np.int64,
)


@dice_kernel
def dice(flip: Coin, top: int, out: Array, lanes: int) -> None:
    """Uniform on 0 … top, by Lumbroso's fast dice roller: what a rejection leaves is kept."""
    for lane in each(lanes):
        value = largest = 0  # the value is uniform on 0 … largest
        while True:
            if top >> 62:  # keeping the remainder would overflow
                value = largest = 0
            bits = bit_length(top) - bit_length(largest)
            if bits == 0 or (largest << bits | low_bits(bits)) < top:
                bits += 1
            value = value << bits | toss(flip, low_bits(bits))
            largest = largest << bits | low_bits(bits)
            if value <= top:
                break
            value, largest = value - top - 1, largest - top - 1
        out[lane] = value


@dice_kernel
def handfuls(flip: Coin, top: int, most: int, sizes: Array, out: Array, lanes: int) -> None:
    """Roll m dice of n faces from one fraction u of b flips, by Lemire's rule for the range n**m.

    The first m digits of u in base n are the dice. Reject u if what remains is below
    (2**b mod n**m) / 2**b. Then each outcome comes from exactly floor(2**b / n**m) values of u.
    """
    while lanes:
        count = min(popcount(lanes), most)
        flips = sizes[HANDFUL_WORDS * count + FLIPS]
        rest, later = toss(flip, low_bits(flips)) << (_FRACTION_BITS - flips), lanes
        for lane in each(deposit(low_bits(count), lanes)):
            out[lane], rest = wide_product(rest, top + 1)
            later &= later - 1
        if rest >= sizes[HANDFUL_WORDS * count + THRESHOLD]:
            lanes = later


def _handful(outcomes: int) -> tuple[int, int]:
    """The number of flips that costs least in the mean, and its threshold."""
    least = (outcomes - 1).bit_length()
    choices = range(least, min(least + _SPARE_FLIPS, _FRACTION_BITS) + 1)
    flips = min(choices, key=lambda b: (b << b + 32) // ((1 << b) // outcomes))
    return flips, (1 << flips) % outcomes << (_FRACTION_BITS - flips)


def by_handfuls(top: int) -> Node:
    """For fewer than 2**63 faces."""
    sizes = [(0, 0), _handful(top + 1)]
    while len(sizes) <= LANES and (top + 1) ** len(sizes) <= 1 << (_FRACTION_BITS - _SPARE_FLIPS):
        sizes.append(_handful((top + 1) ** len(sizes)))
    return node(handfuls, top, len(sizes) - 1, Words(np.array(sizes, np.int64).ravel()))
