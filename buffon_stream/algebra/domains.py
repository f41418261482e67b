"""The ranges of values that the parameters of laws and functions may take."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

LARGEST_FLOAT = sys.float_info.max


class Domain(NamedTuple):
    """The values that a parameter may take. Its `text` completes the words "it must be"."""

    text: str
    low: float = -LARGEST_FLOAT
    high: float = LARGEST_FLOAT
    open_ends: str = ""  # holds "(" if `low` itself is left out, and ")" if `high` is
    is_whole: bool = False

    def holds(self, value: Any) -> Any:
        """Say whether a number, a ball or each entry of an array lies between the ends."""
        above = value > self.low if "(" in self.open_ends else value >= self.low
        return above & (value < self.high if ")" in self.open_ends else value <= self.high)


FINITE = Domain("finite")
NOT_NEGATIVE = Domain("finite and not negative", 0)
POSITIVE = Domain("finite and positive", 0, open_ends="(")
PROBABILITY = Domain("from 0 to 1", 0, 1)
DIGITS = Domain("a whole number from -308 to 308", -308, 308, is_whole=True)
COUNT = Domain("a whole number from 0 to 2**63 - 1", 0, (1 << 63) - 1, is_whole=True)
