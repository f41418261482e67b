"""Which entries a reader's rows came from, and so its position after any of them.

New entries come in the order of their IDs, so one ID says which of them are done. Entries that were
taken up from a dead run may come later than that, so a position lists those that are still pending.
"""

from __future__ import annotations

import threading
from bisect import bisect_right
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import UsageError

Id: TypeAlias = tuple[int, int]
_END = attrgetter("end")


def parsed_id(text: bytes) -> Id:
    first, _, second = text.partition(b"-")
    return int(first), int(second)


def id_text(id: Id) -> str:
    return f"{id[0]}-{id[1]}"


class Reached(msgspec.Struct, frozen=True, gc=False):
    """How far a reader has come in a stream."""

    last: Id = (0, 0)  # the greatest ID of an entry whose rows have all been given
    writer: int | None = None  # the run that wrote the latest of our own entries
    offset: int = 0  # of that writer's next sample
    format: str | None = None  # of that writer's data


class Position(msgspec.Struct, frozen=True):
    """A position as checkpoints and spools hold it."""

    version: Literal[1]
    rows: int
    names: list[str] | None = None
    reached: Reached = Reached()
    inside: tuple[Id, int] | None = None  # an entry, and how many of its rows are done
    taken_up: list[Id] = []

    @classmethod
    def of(cls, stored: dict[str, Any], label: str) -> Position:
        try:
            return msgspec.convert(stored, cls)
        except msgspec.ValidationError as error:
            raise UsageError(
                f"the stored position in {label} is damaged, or of a later release: {error}"
            ) from None

    def covers(self, id: Id) -> bool:
        """Say whether an entry that came in its turn is wholly before this position."""
        last, writer = self.reached.last, self.reached.writer
        is_replaced = writer == last[1] != id[1]  # a new writer's IDs start again
        return id <= last and not is_replaced


class Given(NamedTuple):
    """An entry, whose rows are those of the table from `start` up to `end`."""

    id: Id
    start: int
    end: int
    before: Reached
    is_taken_up: bool
    passed: int = 0  # its first rows, which had been given before
    offset: int | None = None  # of its first row, if it is our own and each offset is a row
    # If it stands for a whole page of ordinary entries, which saves memory: the ID of each row.
    page: NDArray[np.uint64] | None = None

    def ids(self, start: int, end: int) -> list[Id]:
        """Give the IDs of a page's entries that lie between these rows of the table."""
        assert self.page is not None
        return list(map(tuple, self.page[max(start - self.start, 0) : end - self.start].tolist()))


class Ledger:
    """The entries that are not yet both acknowledged and delivered. Any thread may use it."""

    def __init__(self, start: Position) -> None:
        self.rows, self.reached, self.start = start.rows, start.reached, start
        self._entries: list[Given] = []
        self._acknowledged = 0  # how many of them, from the first
        self._acknowledged_rows = start.rows
        self._floor = start.rows  # before which no position is known
        self._lock = threading.Lock()

    def add(self, entry: Given, reached: Reached) -> None:
        with self._lock:
            self._entries.append(entry)
            self.rows, self.reached = entry.end, reached

    def position(self, rows: int, names: list[str] | None) -> Position | None:
        if rows == self.start.rows:
            return msgspec.structs.replace(self.start, names=names)
        with self._lock:
            if not self._floor <= rows <= self.rows:
                return None
            done = bisect_right(self._entries, rows, key=_END)
            taken_up = [e.id for e in self._entries[self._acknowledged : done] if e.is_taken_up]
            if done == len(self._entries):
                return Position(1, rows, names, self.reached, None, taken_up)
            entry = self._entries[done]
        used, reached = entry.passed + rows - entry.start, entry.before
        if entry.page is not None and used:
            last = entry.ids(rows - 1, rows)[0]
            reached, used = msgspec.structs.replace(reached, last=last), 0
        elif entry.offset is not None and not entry.is_taken_up:
            reached = msgspec.structs.replace(reached, offset=entry.offset + used)
        return Position(1, rows, names, reached, (entry.id, used) if used else None, taken_up)

    def unacknowledged(self, rows: int) -> tuple[list[Id], int]:
        """Give the IDs within the first rows that are not acknowledged, and a count to note."""
        with self._lock:
            done = max(bisect_right(self._entries, rows, key=_END) - self._acknowledged, 0)
            entries = self._entries[self._acknowledged : self._acknowledged + done + 1]
            first = self._acknowledged_rows
        ids: list[Id] = []
        for entry in entries:
            if entry.page is not None:
                ids += entry.ids(first, rows)
            elif entry.end <= rows:
                ids.append(entry.id)
        return ids, done

    def note_acknowledged(self, rows: int, count: int) -> None:
        with self._lock:
            self._acknowledged, self._acknowledged_rows = self._acknowledged + count, rows

    def forget(self, rows: int) -> None:
        """Drop the acknowledged entries that are wholly within the first rows."""
        with self._lock:
            if count := min(bisect_right(self._entries, rows, key=_END), self._acknowledged):
                self._floor = self._entries[count - 1].end
                del self._entries[:count]
                self._acknowledged -= count
