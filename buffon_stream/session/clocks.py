"""The clock of an output of rows, which numbers them and holds each back until it is due."""

from __future__ import annotations

import math
import time
from fractions import Fraction
from typing import Any

import numpy as np
import trio
from numpy.typing import NDArray

from buffon_stream.session.due_times import DueTimes

_TICK = 0.02  # seconds. Rows that are due closer together than this leave together
_LONGEST_SLEEP = 0.5  # seconds, so that it follows a wall clock that is set meanwhile
_AHEAD = 0.25  # seconds' worth of rows that are drawn before they are due


def wall_time() -> float:
    """Give the seconds since 1970."""
    return time.time()


class Clock:
    """Keeps the number of an output's first row, and with a pace the exact sum of its gaps."""

    def __init__(self, is_paced: bool = False, start: Fraction | None = None) -> None:
        """With no `start`, the first gap counts from the moment when it is drawn."""
        self.is_paced, self.first_row = is_paced, 0
        self.rows_at_once: int | None = None  # where a rate would leave `time()` behind
        self.may_cut_batches = True  # by the wall clock, to draw little ahead of a pace
        self.latest: DueTimes | None = None  # of the rows that the graph has made last
        self.has_start, self._start = start is not None, start
        self._elapsed: Fraction | None = None  # since the start. None before the first gap
        self._began = 0.0  # when this run's first gap did
        self._released = -math.inf

    def go_on_from(self, row: int, elapsed: str | None) -> None:
        """Take up an earlier run's place. With no `start`, the time since then is left out."""
        self.first_row = row
        if self.has_start and elapsed is not None:
            self._elapsed = Fraction(elapsed)

    def advance(self, first: int, count: int, gaps: NDArray[Any] | Fraction) -> NDArray[np.float64]:
        """Give the due times of the next rows, of which `first` is the first one's number."""
        if self._start is None:
            self._start = Fraction(round(wall_time() * 10**6), 10**6)
        if self._elapsed is None:
            self._elapsed = Fraction(0)
            if self.has_start and isinstance(gaps, Fraction):
                self._elapsed = first * gaps  # a crash may have cost rows before a sum was saved
        if not self.latest:
            self._began = float(self._start + self._elapsed)
        self.latest = DueTimes(self._start, self._elapsed, first, count, gaps)
        self._elapsed = self.latest.elapsed_after(first + count)
        return self.latest.times

    def rows_to_draw(self) -> int | None:
        """Guess how many more rows will soon be due. Give None if any number will do."""
        if not (self.is_paced and self.may_cut_batches):
            return self.rows_at_once
        if not self.latest or not len(times := self.latest.times):
            return 1
        rows, last = self.latest.first + len(times) - self.first_row, float(times[-1])
        most = 2 * rows  # so few rows tell little of many more
        if last > self._began:
            most = int(min((wall_time() + _AHEAD - last) * rows / (last - self._began), most))
        return max(most, 1)

    def times_of(self, first: int, count: int) -> NDArray[np.float64]:
        """Give the due times of some of the latest rows."""
        assert self.latest
        return self.latest.times[first - self.latest.first :][:count]

    def count_due(self, first: int, count: int) -> int:
        """Count those of some of the latest rows whose time has come."""
        return int(np.searchsorted(self.times_of(first, count), wall_time(), "right"))

    async def wait_for(self, first: int, count: int) -> None:
        """Wait until the first of these rows is due, and a little for any that follow closely."""
        times = self.times_of(first, count)
        tick = min(self._released, wall_time()) + _TICK
        until = min(max(float(times[0]), tick), float(times[-1]))
        while (seconds := until - wall_time()) > 0:
            await trio.sleep(min(seconds, _LONGEST_SLEEP))
        self._released = wall_time()
