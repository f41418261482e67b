"""Runs a formula on fair bits that are extracted from the draws of another task.

The task that keeps a law of integers to a range has no fair coin, and giving it one would move the
keys of other readers. So once it has given up, it takes bits from its law by von Neumann's method:
of two independent draws that differ, either is the larger with chance exactly 1/2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import BadRow, Wanted
from buffon_stream.lanes.interpreter import Port
from buffon_stream.laws.samplers.sampler import Sampler

_PAIRS = 1 << 9  # that are drawn at once
_MOST_TIED_BLOCKS = 1 << 15


class OnExtractedFlips:
    """What runs such a formula, on Arb. Each row starts on fresh draws, so it holds no state."""

    has_given_up = True

    def __init__(self, law: Callable[[Wanted], NDArray[Any]]) -> None:
        self._law = law

    def _more(self, _: int) -> tuple[int, int]:
        for _ in range(_MOST_TIED_BLOCKS):
            first, second = self._law(Wanted(2 * _PAIRS)).reshape(2, -1)
            if len(bits := (first < second)[first != second]):
                return int.from_bytes(np.packbits(bits, bitorder="little"), "little"), len(bits)
        raise BadRow("no draw fell in the range for so long that its chance must be nearly 0")

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        for row in range(len(out)):
            out[row] = sampler.exactly(values, Port(self._more), row)
