"""Tosses in text: a column of a table, or words or runs of letters on lines.

The layout is settled from the first lines. After that, anything that does not fit is an error with
its line number. Only blank rows are passed over.
"""

from __future__ import annotations

import csv
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from buffon_stream.errors import BuffonWarning, InputFormatError, near_miss
from buffon_stream.lanes.bits import Bits
from buffon_stream.sources.spellings import ACCEPTED, shown, toss_of_word
from buffon_stream.sources.texts import Text, whole_lines

_SAMPLE = 200  # lines that the layout is settled from
_LONGEST_PREAMBLE = 30
_DELIMITERS = "\t;|,"
_WORD = re.compile(r"""[^\s,;|"'\[\]]+""")
_RUN = re.compile(r"[01]+|[HThHt]+")
_NOT_A_TITLE = re.compile(r"[-+\d.,e%?]+|#?n/?a|nan|null|none|missing|error|#\w+[!?/].*", re.I)
_CELL = r'(?: *"(?:[^"]++|"")*+"|(?! *"))[^\t;|,\r\n]*+'
_RECORDS = re.compile(rf"(?:{_CELL}(?:[\t;|,]{_CELL})*+[\r\n])*")
_LETTERS = bytes.maketrans(b"01TtHh", b"\0\1\0\0\1\1")

_toss = lru_cache(1024)(toss_of_word)


def _is_blank(line: str) -> bool:
    return not line.strip().strip(_DELIMITERS + " \x1a")


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _looks_like_data(line: str) -> bool:
    """Also where it has a stray value, so that such a line is not taken for a title."""
    words = _WORD.findall(line[:1000])
    good = sum(_toss(word) is not None or bool(_RUN.fullmatch(word)) for word in words)
    letters = sum(map(line[:1000].count, "01HT"))
    return 2 * good > len(words) or (letters >= 3 and 4 * letters >= 3 * len("".join(words)))


@dataclass
class Reader:
    """Without a delimiter, every word on a line is a toss, or with `has_runs` every letter."""

    label: str
    first_line: int = 1  # the first that holds data
    delimiter: str = ""
    column: int = 0
    width: int = 1
    has_runs: bool = False

    def error(self, line: int, problem: str) -> InputFormatError:
        return InputFormatError(f"{self.label}, line {line}: {problem}")

    def stray(self, line: int, word: str) -> InputFormatError:
        problem = f"{shown(word.strip())} is not a toss" if word.strip() else "the cell is empty"
        hint = " Write T/F as true/false, because T also means tails." * (word.lower() == "f")
        return self.error(line, f"{problem}. A toss is {ACCEPTED}.{hint}")

    def read(self, text: str, number: int) -> Bits:
        """`text` starts on line `number`."""
        bare = text.encode("ascii", "replace").translate(None, b"\n")
        is_plain = self.has_runs or len(bare) == len(text.split()) * (not self.delimiter)
        if is_plain and number >= self.first_line and not bare.translate(None, b"01TtHh"):
            return Bits.from_bools(np.frombuffer(bare.translate(_LETTERS), np.uint8))
        tosses = bytearray()
        for line_number, line in numbered(text, number, bool(self.delimiter)):
            if line_number >= self.first_line and not _is_blank(line):
                for word in self._words(line, line_number):
                    if (toss := _toss(word)) is None:
                        raise self.stray(line_number, word)
                    tosses.append(toss)
        return Bits.from_bools(np.frombuffer(tosses, np.uint8))

    def _words(self, line: str, number: int) -> list[str]:
        if self.delimiter:
            cells = _cells(line, self.delimiter)
            if len(cells) > self.width and any(map(str.strip, cells[self.width :])):
                raise self.error(number, f"this row has {len(cells)} cells, not {self.width}")
            if len(cells) > 1 and not any(map(str.strip, cells)):
                return []
            return cells[self.column : self.column + 1] or [""]
        if re.search(r'[,;|]\s*[,;|]\s*[^\s,;|]|""', line):
            return [""]
        words = _WORD.findall(line) or [line]
        return (
            [c for w in words for c in (w if _RUN.fullmatch(w) else [w])]
            if self.has_runs
            else words
        )


def table_reader(
    source: Text, column: str | int | None, is_text: bool
) -> Callable[[], Iterator[Bits]]:
    def whole_words(text: str) -> int:
        if (end := whole_lines(text)) or not (len(text) > 1 << 16 or source.feed.failure):
            return end
        return max(map(text.rfind, " ,;\t")) + 1 or len(text) * (not text.strip("01HTht\ufeff"))

    for start in source.beginnings(whole_words):
        if reader := settle(start, source.feed.label, column, is_text):
            cut = whole_records if reader.delimiter else whole_words
            return lambda: (reader.read(text, line) for line, text in source.pieces(cut))
    if start := start.rstrip():
        raise no_tosses(start.count("\n") + 1, start.rpartition("\n")[2], source.feed.label)
    return lambda: iter(())


def whole_records(text: str) -> int:
    end = whole_lines(text)
    return match.end() if '"' in text and (match := _RECORDS.match(text, 0, end)) else end


def numbered(text: str, number: int, has_quotes: bool) -> Iterator[tuple[int, str]]:
    """Records with their line numbers. A quoted cell may span lines."""
    lines = enumerate(text.split("\n"), number)
    for number, line in lines:
        while has_quotes and is_open(line) and (more := next(lines, None)):
            line += "\n" + more[1]
        yield number, line


def is_open(line: str) -> bool:
    """Whether it ends inside a quoted cell. A quote in the middle of a cell opens nothing."""
    if '"' not in line:
        return False
    closed = re.sub(r'(^|[\t;|,]) *"(?:[^"]|"")*+"', r"\1x", line)
    return bool(re.search(r'(^|[\t;|,]) *"', closed))


def _delimiter(rows: list[str]) -> str:
    """The one that splits most of the rows."""
    bare = [re.sub(r'"[^"]*"', "", row) for row in rows]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in row for row in bare) > len(bare):
            return delimiter
    return ","


def settle(text: str, label: str, column: str | int | None, is_text: bool) -> Reader | None:
    """The reader for a file that starts so, or None if it has no data yet."""
    records = (record for record in numbered(text, 1, True) if not _is_blank(record[1]))
    lines = [(number, line[:100_000]) for number, line in itertools.islice(records, _SAMPLE)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines[-20:]])
    rows = [(number, [cell.strip() for cell in _cells(line, delimiter)]) for number, line in lines]
    if isinstance(column, str):
        return _named_column(rows, label, delimiter, column)
    is_wide = sum(any(cells[1:]) for _, cells in rows[-20:]) > max(len(rows[-20:]) / 2, 1)
    if column is not None or (is_wide and not is_text):
        return _unnamed_column(rows, label, delimiter, column)
    start = next((i for i, (_, line) in enumerate(lines) if _looks_like_data(line)), None)
    if start is None:
        return _no_data(rows, label)
    start += _is_header([[line.strip(' \t,;"')] for _, line in lines[start:]], 0)
    reader = Reader(label, lines[start][0])
    _check_preamble([(number, line.strip(" \t,;")) for number, line in lines[:start]], reader)
    words = [_WORD.findall(line[:1000]) for _, line in lines[start:]]
    runs = sum(any(len(w) > 1 and _RUN.match(w) and _toss(w) is None for w in row) for row in words)
    reader.has_runs = 2 * runs >= len(words) and runs > 0
    if not reader.has_runs and 2 * sum(len(row) > 1 for row in words) < len(words):
        reader.delimiter = delimiter  # one toss a line, so a second word is a stray value
    elif all(_toss(line) is not None for _, line in lines[start:]):
        reader.delimiter = "\t"  # a lone 1,0 is a decimal
    return reader


def _no_data(rows: list[tuple[int, list[str]]], label: str) -> Reader | None:
    if len(rows) > _LONGEST_PREAMBLE:
        raise no_tosses(rows[1][0], " ".join(rows[1][1]), label)
    return None


def no_tosses(number: int, line: str, label: str) -> InputFormatError:
    return InputFormatError(
        f"{label} holds no tosses: line {number} is {shown(line)}, and a toss is {ACCEPTED}"
    )


def _is_header(rows: list[list[str]], column: int) -> bool:
    """A header can look like a toss: "heads" over 0s and 1s, or 0 beside pandas's blank corner."""
    first, *rest = (row[column] if column < len(row) else "" for row in rows)
    if not rest:
        return False
    is_word_over_digits = first.isalpha() and all(cell[:1].isdigit() for cell in rest)
    has_corner = column > 0 and not rows[0][0] and all(row[0] for row in rows[1:])
    return (is_word_over_digits and not re.fullmatch("[HT]{2,}", first)) or has_corner


def _check_preamble(lines: list[tuple[int, str]], reader: Reader) -> None:
    for number, line in lines:
        if _NOT_A_TITLE.fullmatch(line) or (line == '""' and number == lines[-1][0]):
            raise reader.stray(number, line.strip('"'))
    if len(lines) > 1 and lines[-1][0] == lines[-2][0] + 1 and lines[-2][1] != '""':
        warnings.warn(
            f"{reader.label}: lines {lines[0][0]} to {lines[-1][0]} were taken for a title and a "
            f"header. If {shown(lines[-1][1])} is not the header, name the column",
            BuffonWarning,
            stacklevel=1,
        )


def _named_column(
    rows: list[tuple[int, list[str]]], label: str, delimiter: str, name: str
) -> Reader | None:
    for number, cells in rows[:_LONGEST_PREAMBLE]:
        folded = [cell.casefold() for cell in cells]
        found = [i for i, cell in enumerate(cells) if cell == name] or [
            i for i, cell in enumerate(folded) if cell == name.strip().casefold()
        ]
        is_title = not any(cells[1:]) and sum(any(row[1:]) for _, row in rows) > len(rows) / 2
        if found and not is_title:
            reader = Reader(label, number + 1, delimiter, found[0], len(cells))
            if len(found) > 1:
                raise reader.error(number, f"{len(found)} columns are named {name!r}")
            return reader
    if name.isascii() and name.isdigit() and len(name) < 9 and int(name) > 0:
        return _unnamed_column(rows, label, delimiter, int(name))
    if not any(_toss(cell) is not None for _, cells in rows for cell in cells):
        return _no_data(rows, label)
    headings = [cell for _, cells in rows[:5] for cell in cells]
    widest = max((cells for _, cells in rows[:5]), key=lambda cells: sum(map(bool, cells)))
    hint = near_miss(name, headings) or f" Its first row is {shown(widest)}."
    raise InputFormatError(f"{label} has no column named {name!r}.{hint}")


def _unnamed_column(
    rows: list[tuple[int, list[str]]], label: str, delimiter: str, number: int | None
) -> Reader | None:
    """By its number from 1, or the only column that mostly holds tosses."""

    def holds_toss(cells: list[str], column: int) -> bool:
        return column < len(cells) and _toss(cells[column]) is not None

    width = max((len(cells) for _, cells in rows), default=0)
    counts = {c: sum(holds_toss(cells, c) for _, cells in rows) for c in range(min(width, 1000))}
    body = [(n, cells) for n, cells in rows if any(holds_toss(cells, c) for c in counts)]
    if not body:
        return _no_data(rows, label)
    likely = [column for column, count in counts.items() if 2 * count > len(body)]
    if number is None and (len(likely) != 1 or 3 * counts[likely[0]] < len(rows)):
        raise InputFormatError(
            f"{label}, line {body[0][0]}: it is not clear which of the {width} columns to read. "
            'Name the column, or give the format "text" to read every cell in turn'
        )
    column = likely[0] if number is None else number - 1
    start = rows.index(body[0])
    has_odd_header = _is_header([cells for _, cells in rows[start:]], column)
    first_line, first_cells = rows[start + has_odd_header]
    reader = Reader(label, first_line, delimiter, column, len(first_cells))
    # Above the data, shorter rows are titles. Only one row as full as the data can be the header.
    filled = max(sum(map(bool, first_cells)) - 1, 2)
    full = [
        (line, "".join(cells[column : column + 1]))
        for line, cells in rows[:start]
        if sum(map(bool, cells)) >= filled or cells[0].isdigit()
    ]
    for place, (line, cell) in enumerate(full):
        if place or not cell or _NOT_A_TITLE.fullmatch(cell):
            raise reader.stray(line, cell)
    return reader
