"""Rows as files hold them, so that a writer can pass their cells on unchanged.

There are three kinds of batch: spans of delimited text, records of JSON values, and Arrow's record
batches. Every writer takes all three, so the reader of a new format only has to give one of them.
Each has a length, can be sliced, and words the `place` of a row for a message.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells, Fault, faults_in
from buffon_stream.formats.file_formats import BY_NAME

Offsets: TypeAlias = NDArray[np.int64]
QUOTE = ord('"')
_QUOTED = re.compile(r' *"((?:[^"]++|"")*+)"(\s*)')


@dataclass(frozen=True)
class Layout:
    """How a table was written."""

    format: str  # a name in the table of formats, or "none" where there is no input
    headings: tuple[str, ...] = ()  # as in the file, where some may be empty or alike
    separator: str = ","
    decimal: str = "."
    newline: str = "\n"
    has_bom: bool = False
    encoding: str = "utf-8"  # as far as the start shows. Batches are in UTF-8 whatever it is
    has_header: bool = True
    is_stream: bool = False  # Arrow's stream, as against its file
    schema: Any = None  # of Arrow and Parquet
    has_quoting: bool = True  # whether quotes may enclose a cell of delimited text
    header_cells: tuple[str, ...] = ()  # of delimited text, with their quotes and spaces
    blank_columns: tuple[int, ...] = ()  # the places with no heading and, at first, no values
    sheet: str | None = None  # the one that was read, of a workbook
    # Of JSON whose columns are not listed. They show which nested fields there are.
    first_records: Sequence[Mapping[str, msgspec.Raw]] = field(
        default=(), compare=False, repr=False
    )

    @property
    def is_delimited(self) -> bool:
        """Whether the table is CSV or TSV."""
        return self.format in BY_NAME and BY_NAME[self.format].separator is not None

    @property
    def is_keyed(self) -> bool:
        """Whether each row names its own columns, as in JSON."""
        return self.format in BY_NAME and BY_NAME[self.format].is_keyed


def unique_names(headings: Sequence[str]) -> list[str]:
    """Give each column a name of its own: its heading, or else one such as age.2 or column3.

    None of several alike keeps its heading, or noise on one would leave the others raw.
    """
    counts, taken, names = Counter(headings), set(headings), []
    seen = Counter[str]()
    for number, heading in enumerate(headings, 1):
        name = heading
        if not heading or counts[heading] > 1:
            seen[heading] += 1
            name = f"{heading}.{seen[heading]}" if heading else f"column{number}"
            while name in taken:
                name += "_"
            taken.add(name)
        names.append(name)
    return names


def unquoted(cell: str) -> str:
    """Give a cell's text. Quotes that do not enclose all of it, as in "Big" Jo, are part of it."""
    match = _QUOTED.fullmatch(cell) if '"' in cell else None
    return match[1].replace('""', '"') + match[2] if match else cell


def count_lines(data: bytes, end: int | None = None) -> int:
    """Count the line endings before `end`. A carriage return and a line feed are one."""
    codes = np.frombuffer(data, np.uint8)[:end]
    is_feed = codes == ord("\n")
    count = np.count_nonzero(is_feed)
    if b"\r" in data:
        is_return = codes == ord("\r")
        count += np.count_nonzero(is_return) - np.count_nonzero(is_return[:-1] & is_feed[1:])
    return int(count)


def lines_before(data: bytes, offsets: Offsets) -> Offsets:
    """Count the line endings before each of these offsets, as `count_lines` does for one."""
    codes = np.frombuffer(data, np.uint8)
    is_ending, is_return = codes == ord("\n"), codes == ord("\r")
    is_ending[1:] &= ~is_return[:-1]
    return np.searchsorted(np.flatnonzero(is_ending | is_return), offsets)


class _Rows(ABC):
    """A batch, some of whose columns have been parsed as numbers for the formulas."""

    wanted: Mapping[str, Cells]
    faults: Sequence[Fault]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def place(self, row: int) -> str: ...

    def places(self, rows: Sequence[int]) -> list[str]:
        """Word the places of many rows."""
        return list(map(self.place, rows))

    def numbers(self, name: str) -> Cells:
        return self.wanted[name]

    def _notes_in(self, span: slice) -> dict[str, Any]:
        """Give the numbers and the faults of a slice, under the names of their fields."""
        wanted = {name: cells.at(span) for name, cells in self.wanted.items()}
        return {"wanted": wanted, "faults": faults_in(self.faults, span, len(self))}


@dataclass(frozen=True, eq=False)
class TextBatch(_Rows):
    """Rows of delimited text, as the places of their cells in the text.

    A cell is `data[starts[row, column] : ends[row, column]]`, with its quotes. One separator stands
    between neighbouring cells, so a run of them can be copied at once. What lies between rows is
    no part of the batch.
    """

    data: bytes = field(repr=False)  # UTF-8
    starts: Offsets
    ends: Offsets
    label: str
    line: int  # on which `data` starts
    has_quoting: bool = True  # in a list, a quote is a character like any other
    wanted: Mapping[str, Cells] = field(default_factory=dict)
    faults: Sequence[Fault] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, span: slice) -> Self:
        return replace(self, starts=self.starts[span], ends=self.ends[span], **self._notes_in(span))

    def place(self, row: int) -> str:
        return f"{self.label}, line {self.line + count_lines(self.data, self.starts[row, 0])}"

    def places(self, rows: Sequence[int]) -> list[str]:
        lines = self.line + lines_before(self.data, self.starts[list(rows), 0])
        return [f"{self.label}, line {line}" for line in lines.tolist()]

    def with_placeholders(self, faults: Sequence[Fault]) -> Self:
        """Give the batch with these rows emptied, so that no cell holds any of their text."""
        starts, ends, rows = self.starts.copy(), self.ends.copy(), [fault.row for fault in faults]
        starts[rows] = ends[rows] = self.starts[rows, :1]
        return replace(self, starts=starts, ends=ends, faults=tuple(faults))

    def texts(self, column: int) -> list[str]:
        """Give a column's cells, without their quotes."""
        spans = zip(self.starts[:, column].tolist(), self.ends[:, column].tolist(), strict=True)
        cells = [self.data[start:end].decode() for start, end in spans]
        return list(map(unquoted, cells)) if self.has_quoting and b'"' in self.data else cells

    def spans(self, column: int) -> tuple[Offsets, Offsets]:
        """Give where a column's cells start and end, inside any quotes that enclose them."""
        starts, ends = self.starts[:, column], self.ends[:, column]
        if not self.has_quoting or b'"' not in self.data:
            return starts, ends
        codes = np.frombuffer(self.data, np.uint8)
        is_quoted = (codes[starts] == QUOTE) & (codes[ends - 1] == QUOTE) & (ends > starts)
        return starts + is_quoted, ends - is_quoted


@dataclass(frozen=True, eq=False)
class JsonBatch(_Rows):
    """Records under the columns' names, from JSON or from any format whose cells have types.

    Each value is its own JSON text, on one line. It may be Python's NaN or Infinity.
    """

    records: list[dict[str, msgspec.Raw]] = field(repr=False)
    label: str
    lines: Sequence[int] = field(repr=False)  # the number by which messages name each record
    wanted: Mapping[str, Cells] = field(default_factory=dict)
    unit: str = "line"  # what those numbers count
    faults: Sequence[Fault] = field(default=(), repr=False)

    @classmethod
    def of_rows(
        cls, names: Sequence[str], rows: Iterable[Sequence[Any]], label: str, numbers: Sequence[int]
    ) -> JsonBatch:
        """Make a batch from rows of Python values. None is missing, and dates become ISO text."""
        text = msgspec.json.encode([dict(zip(names, row, strict=True)) for row in rows])
        records = msgspec.json.decode(text, type=list[dict[str, msgspec.Raw]])
        return cls(records, label, numbers, unit="row")

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, span: slice) -> Self:
        notes = self._notes_in(span)
        return replace(self, records=self.records[span], lines=self.lines[span], **notes)

    def place(self, row: int) -> str:
        return f"{self.label}, {self.unit} {self.lines[row]}"


@dataclass(frozen=True, eq=False)
class ArrowBatch(_Rows):
    """Rows of Arrow or Parquet, with their own types."""

    table: Any  # a pyarrow.RecordBatch
    label: str
    first_row: int = 0  # how many came before
    wanted: Mapping[str, Cells] = field(default_factory=dict)
    faults: Sequence[Fault] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, span: slice) -> Self:
        first_row = self.first_row + span.indices(len(self))[0]
        return replace(self, table=self.table[span], first_row=first_row, **self._notes_in(span))

    def place(self, row: int) -> str:
        return f"{self.label}, row {self.first_row + row + 1}"


FileBatch: TypeAlias = TextBatch | JsonBatch | ArrowBatch
