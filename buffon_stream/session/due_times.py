"""Adding up the gaps between rows exactly, and rounding each sum once.

Each gap is cut into parts of so few bits that NumPy's running sums of them are exact. A due time is
then a rational number plus a few floats. It is rounded in floats where an error bound settles the
result, and otherwise as a fraction.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
_LEAST_EXPONENT = -1074  # of the last bit of any float


def _leading_part(values: Any, bits: int) -> Any:
    """Cut floats that are not negative down to multiples of one unit, each below 2**bits units."""
    unit = max(math.frexp(np.max(values, initial=0.0))[1] - bits, _LEAST_EXPONENT)
    with np.errstate(under="ignore"):
        return np.ldexp(np.floor(np.ldexp(values, -unit)), unit)


class DueTimes:
    """The due times of some rows, of which `first` is the first one's number in its table.

    The row before them was due `elapsed` seconds after `start`. `gaps` has a number for each row,
    or is the one gap of them all.
    """

    def __init__(
        self,
        start: Fraction,
        elapsed: Fraction,
        first: int,
        count: int,
        gaps: NDArray[Any] | Fraction,
    ) -> None:
        self.first, self._start, self._elapsed = first, start, elapsed
        self._gap = gaps if isinstance(gaps, Fraction) else None
        self._sums: list[Floats] = []  # the largest first. Together they are the running sum
        bits = 53 - count.bit_length()  # so that `count` parts add up to less than 2**53 units
        if isinstance(gaps, Fraction):
            steps = np.arange(1.0, count + 1)
            leading = float(_leading_part(float(gaps), bits))
            self._sums = [steps * leading, steps * float(gaps - Fraction(leading))]
        else:
            rest = gaps.astype(np.float64)
            while not self._sums or rest.any():
                part = _leading_part(rest, bits)
                self._sums.append(np.cumsum(part))
                rest -= part
        self.times = self._rounded()

    def elapsed_after(self, rows: int) -> Fraction:
        """Give the exact sum of the gaps of the table's first rows. Those must end among these."""
        if not (count := rows - self.first):
            return self._elapsed
        if self._gap is not None:
            return self._elapsed + count * self._gap
        return self._elapsed + sum(Fraction(sums[count - 1]) for sums in self._sums)

    def _rounded(self) -> Floats:
        before = self._start + self._elapsed
        high, largest = float(before), self._sums[0]
        head = high + largest
        taken = head - high
        lost = (high - (head - taken)) + (largest - taken)  # Knuth's two-sum, which is exact
        small: list[Any] = [lost, float(before - Fraction(high)), *self._sums[1:]]
        # The due time is `head` plus the n small terms. Each of those is within two roundings of
        # its true value, adding them takes n - 1 more, and adding the bound takes one. A rounding
        # errs by at most 2**-53 of the terms' total size, so this bound has a factor of 2 to spare.
        # Its last term covers underflow, where a step count multiplies an error of 2**-1075.
        tail, size = sum(small), sum(map(np.abs, small))
        bound = size * ((len(small) + 2) * 2.0**-52) + 2.0**-1000
        times: Floats = head + (tail - bound)
        for row in np.flatnonzero(times != head + (tail + bound)).tolist():  # all but a tie
            times[row] = float(self._start + self.elapsed_after(self.first + row + 1))
        return times
