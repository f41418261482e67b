"""Blocks of rows: the cells that formulas read and write, and the batches that tables come in."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import BuffonError, RunError

TIMESTAMP = np.dtype("datetime64[us]")  # in UTC


def as_text(column: str) -> str:
    """Give the name under which a batch holds one of its table's columns, read as text."""
    return "\0" + column


def column_of(name: str) -> str:
    """Give the column that a name stands for, which may be one that `as_text` made."""
    return name.removeprefix("\0") if name.startswith("\0") else name


class Words(NamedTuple):
    """The texts that a column's values stand for, by their places. There is at least one.

    Some may be in no kept row, and those must not be released.
    """

    texts: Sequence[str]
    typed: frozenset[str] = frozenset()  # those that a formula spells out, as against a table's


class Cells(NamedTuple):
    """One column of a block, as bool, int64 or finite float64. A missing cell's value is 0.

    Exact numbers that float64 cannot hold, such as a `Fraction`, come as an array of objects.
    Text comes as places in `words`, and a timestamp as `TIMESTAMP`.
    """

    values: NDArray[Any]
    missing: NDArray[np.bool_] | None = None
    words: Words | None = None

    @classmethod
    def of_texts(cls, texts: Sequence[str | None]) -> Cells:
        """Make a column of text, in which None is missing."""
        places = {text: place for place, text in enumerate(dict.fromkeys([None, *texts]), -1)}
        values = np.fromiter(map(places.__getitem__, texts), np.int64, len(texts))
        words = Words([text for text in places if text is not None] or [""])
        missing = values < 0
        return cls(np.maximum(values, 0), missing if missing.any() else None, words)

    @property
    def holds_numbers(self) -> bool:
        return self.words is None and self.values.dtype != TIMESTAMP

    def at(self, rows: Any) -> Cells:
        """Pick out some rows, by a slice or an array of indices."""
        missing = None if self.missing is None else self.missing[rows]
        return Cells(self.values[rows], missing, self.words)

    def without_unused_words(self) -> Cells:
        """Give the same column of text, with only the words that its rows have."""
        assert self.words
        is_used = np.zeros(len(self.words.texts), np.bool_)
        is_used[self.values if self.missing is None else self.values[~self.missing]] = True
        texts = [self.words.texts[place] for place in np.flatnonzero(is_used).tolist()]
        values = np.maximum(np.cumsum(is_used) - 1, 0)[self.values]
        words = Words(texts or [""], self.words.typed.intersection(texts))
        return Cells(values, self.missing, words)

    def texts(self) -> NDArray[np.object_]:
        """Give a column of text as strings, with None for each that is missing."""
        assert self.words
        texts: NDArray[np.object_] = np.array(self.words.texts, object)[self.values]
        if self.missing is not None:
            texts[self.missing] = None
        return texts


class Fault(NamedTuple):
    """A row that cannot be read, or whose values cannot serve. It keeps its place in its batch."""

    row: int
    error: BuffonError  # what an output fails with, unless it skips such rows
    place: str  # as `Batch.place` words it
    cause: str  # for a file of rejects, so it may quote a value
    text: str | None = None  # the row as it came, if it could not be split into cells


def faults_in(faults: Sequence[Fault], span: slice, count: int) -> tuple[Fault, ...]:
    """Give the faults in a slice of `count` rows, numbered from its start. They are in order."""
    if not faults:
        return ()
    start, stop, _ = span.indices(count)
    first, end = (bisect_left(faults, row, key=lambda fault: fault.row) for row in (start, stop))
    return tuple(fault._replace(row=fault.row - start) for fault in faults[first:end])


class Batch(Protocol):
    """Some rows of a table, as its reader or a user's data frame holds them."""

    @property
    def faults(self) -> Sequence[Fault]:
        """The rows that could not be read, in order. Their cells are missing."""

    def __len__(self) -> int: ...
    def __getitem__(self, span: slice) -> Batch: ...

    def numbers(self, name: str) -> Cells:
        """Return a column as numbers. The reader must have been told that it is wanted."""

    def place(self, row: int) -> str:
        """Say where a row came from, for an error: "people.csv, line 12", for example."""


@dataclass(frozen=True)
class Changed:
    """A batch, and what formulas made of it. Its length counts the rows that were not kept too."""

    batch: Batch
    kept: NDArray[np.bool_] | None
    columns: Mapping[str, Cells]  # each as long as the batch
    unjudged: NDArray[np.bool_] | None = None  # not kept, as their `keep` had a missing value
    rejected: Sequence[Fault] = ()  # not kept, as they are bad rows and were skipped
    given: NDArray[np.bool_] | None = None  # those that an earlier stage kept, if not all
    due: NDArray[np.float64] | None = None  # when each row was due, if some stage has a pace

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, span: slice) -> Changed:
        masks = self.kept, self.unjudged, self.given
        kept, unjudged, given = (mask if mask is None else mask[span] for mask in masks)
        columns = {name: cells.at(span) for name, cells in self.columns.items()}
        rejected = faults_in(self.rejected, span, len(self))
        due = None if self.due is None else self.due[span]
        return Changed(self.batch[span], kept, columns, unjudged, rejected, given, due)


@dataclass(frozen=True)
class Blank:
    """A batch with no columns, for an output that makes rows of its own."""

    count: int
    faults: Sequence[Fault] = ()

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, span: slice) -> Blank:
        return Blank(len(range(self.count)[span]))

    def numbers(self, name: str) -> Cells:
        raise KeyError(name)

    def place(self, row: int) -> str:
        return "a new row"


class BadRow(RunError):
    """The error for a row's value that a formula cannot use.

    `row` is its place among the rows that were first asked for.

    Where the problem's text quotes a value, `cause` must say the same without it.
    """

    def __init__(self, problem: str, row: int | None = None, cause: str | None = None) -> None:
        super().__init__(problem)
        self.row, self.cause = row, cause or problem

    def inside(self, text: str) -> BadRow:
        """Give the same error, beginning with the text of the formula in which it arose."""
        part = f"in {text[:200]}, " if text else ""
        return BadRow(f"{part}{self}", self.row, part + self.cause)


@dataclass(frozen=True)
class Wanted:
    """A request to an operation for `count` samples, each for its own row of these columns."""

    count: int
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    places: NDArray[np.intp] | None = None  # in the first request, if this is a part of it

    @property
    def types(self) -> dict[str, type[np.generic]]:
        """Give each column's type, where exact numbers count as floats."""
        return {
            name: np.float64 if column.dtype == object else column.dtype.type
            for name, column in self.columns.items()
        }

    def at(self, rows: NDArray[np.intp]) -> Wanted:
        """Make the request for only some of these rows, which remembers their places."""
        if not self.columns:
            return Wanted(len(rows))
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Wanted(len(rows), columns, rows if self.places is None else self.places[rows])

    def refusal(self, row: int, problem: str, cause: str | None = None) -> BadRow:
        """Make the error for one of these rows, naming its place in the first request."""
        if not self.columns:
            return BadRow(problem, None, cause)
        return BadRow(problem, int(row if self.places is None else self.places[row]), cause)
