"""Finds out whether a few rows would take long on Arb, so that they are compiled after all.

A row far in a tail may draw again 100,000 times. A dry run on made-up flips shows that without
taking any real ones. Both routes give the same samples, so the answer changes only the speed.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import Any

from buffon_stream.blocks.rows import BadRow

_MOST_TAKES = 6000  # of flips, which is about a twentieth of a second on Arb


class _TooLong(Exception):
    """The dry run has used up its flips."""


class _MadeUpFlips:
    held = 1 << 62  # so that no sample waits for more

    def __init__(self) -> None:
        self._bits, self._left = random.Random(0), _MOST_TAKES

    def __call__(self, lanes: int, /) -> int:
        self._left -= 1
        if self._left < 0:
            raise _TooLong
        return self._bits.getrandbits(64) & lanes


def is_long_on_arb(sample: Callable[[Any, int], int], count: int) -> bool:
    """Say whether so many rows take many flips. `sample` is given a fair coin and a row."""
    flips = _MadeUpFlips()
    try:
        for row in range(count):
            sample(flips, row)
    except _TooLong:
        return True
    except BadRow:
        pass  # the real run will stop there too
    return False
