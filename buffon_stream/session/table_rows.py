"""Feeding a table's rows into a graph, and counting those that come out.

To the graph a table is one more source, whose end is the only one that completes its output.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from buffon_stream.blocks.rows import Batch, Blank, Changed
from buffon_stream.errors import RunError, SourceEnded, log
from buffon_stream.planner.row_clocks import PlacedRows
from buffon_stream.session import clocks

_BLANK_ROWS = 1 << 16
_MOST_NAMED = 5  # columns with missing values that the log names


class TableEnded(SourceEnded):
    """The table has no more rows. That completes its output, as a coin's end would not."""


def table_source(output: str) -> str:
    """Give the name of the source as which an output reads its table for itself."""
    return f"table of {output}"


@dataclass
class Rows:
    """The rows that one output reads. With no `next_batch` they are blank, and never end."""

    next_batch: Callable[[], Awaitable[Batch | None]] | None = None
    taped: int | None = None  # how many rows the tape of a replay covers
    first: Callable[[], int] = lambda: 0  # how many rows an earlier run gave the same graph
    most: Callable[[], int | None] = lambda: None  # the most that it needs in this run
    clock: clocks.Clock = field(default_factory=clocks.Clock)
    _given: int = 0
    _rest: Batch | None = None  # of a batch that the clock takes a little at a time
    _is_past_tape: bool = False  # whether the table has shown more rows than the tape covers

    async def read(self) -> Batch:
        """Give the next rows with their numbers and times, or raise TableEnded."""
        batch, size = self._rest or await self._next(), self.clock.rows_to_draw()
        first, self._rest = self.clock.first_row + self._given - len(batch), None
        if size is not None and size < len(batch):
            batch, self._rest = batch[:size], batch[size:]
        if (times := getattr(batch, "due", None)) is None:  # only a paced feeder's rows have it
            times = np.broadcast_to(clocks.wall_time(), len(batch))
        return PlacedRows(batch, first, times, self.clock)

    async def _next(self) -> Batch:
        """Read more rows.

        It gives no row past the count, since such a row could fail, or use up an input's tosses.
        """
        batch: Batch
        if self.next_batch:
            batch = await self._next_of_table(self.next_batch)
        else:  # an input's end costs the batch in hand, so they start small
            batch = Blank(min((self.first() + self._given) // 8 + 1, _BLANK_ROWS))
        if (most := self.most()) is not None:
            batch = batch[: most - self._given]
        self._given += len(batch)
        return batch

    async def _next_of_table(self, next_batch: Callable[[], Awaitable[Batch | None]]) -> Batch:
        """Read the next rows, and in a replay check the table's length against the tape."""
        if self._is_past_tape or (batch := await next_batch()) is None:
            seen = self.first() + self._given
            if self._is_past_tape or self.taped not in (None, seen):
                more = "more" if self._is_past_tape else f"only {seen:,}"
                raise RunError(f"the tape covers {self.taped:,} rows, and the table has {more}")
            raise TableEnded(f"the table ended after {seen:,} rows")
        if self.taped is not None and self._given + len(batch) > self.taped:
            self._is_past_tape = True
            if self._given == self.taped:
                return await self._next_of_table(next_batch)
            return batch[: self.taped - self._given]
        return batch


@dataclass
class Tally:
    """Counts the rows that were delivered. Results that are dropped or not kept do not count."""

    dropped: Collection[str] = ()
    rows_in: int = 0
    rows_kept: int = 0
    unjudged: int = 0  # rows that were not kept because `keep` or `where` needed a missing value
    rejected: int = 0  # bad rows that were skipped
    missing: Counter[str] = field(default_factory=Counter)

    def count(self, block: Changed) -> None:
        kept = slice(None) if block.kept is None else block.kept
        self.rows_in += len(block) if block.given is None else int(np.count_nonzero(block.given))
        self.rejected += len(block.rejected)
        self.rows_kept += len(block) if block.kept is None else int(np.count_nonzero(block.kept))
        if block.unjudged is not None:
            self.unjudged += int(np.count_nonzero(block.unjudged))
        for name, cells in block.columns.items():
            if cells.missing is not None and name not in self.dropped:
                self.missing += {name: int(np.count_nonzero(cells.missing[kept]))}

    @property
    def filtered(self) -> int:
        """The rows that `keep` or `where` left out."""
        return self.rows_in - self.rows_kept - self.rejected

    def figures(self) -> dict[str, Any]:
        """Give the counts under the names that they have in a run's statistics."""
        return {
            "rows_in": self.rows_in,
            "rows_kept": self.rows_kept,
            "rows_filtered": self.filtered,
            "rows_rejected": self.rejected,
            "rows_unjudged": self.unjudged,
            "missing": self.missing.total(),
            "missing_by_column": dict(self.missing),
        }

    def report(self, prefix: str = "") -> None:
        """Log how many results are missing, and how many rows could not be judged."""
        for name, count in list(self.missing.items())[:_MOST_NAMED]:
            share = f"{count:,} of {self.rows_kept:,}"
            log.warning("%s%r is missing in %s rows, for want of a value", prefix, name, share)
        if (others := len(self.missing) - _MOST_NAMED) > 0:
            log.warning("%sresults are missing in %s more of the columns too", prefix, others)
        if self.unjudged:
            share = f"{self.unjudged:,} of {self.rows_in:,}"
            log.warning(
                "%s%s rows were not kept, as keep or where needs a missing value", prefix, share
            )
        if self.rejected:
            share = f"{self.rejected:,} of {self.rows_in:,}"
            log.warning("%s%s rows were bad, and were skipped", prefix, share)
