"""Parsing the numbers in a column of text, however people write them."""

from __future__ import annotations

import math
import re
import struct
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells
from buffon_stream.formats.batches import Offsets, unquoted
from buffon_stream.formats.table_options import option
from buffon_stream.formats.table_positions import ColumnState
from buffon_stream.formats.text.toss_spellings import shown_cell, toss_of_word

MISSING, BOOL, INTEGER, REAL = range(4)
_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"}
_SIGNS = str.maketrans("−\xa0\u202f\u2009’－＋．０１２３４５６７８９", "-   '-+.0123456789")
_NUMBER = re.compile(r"[-+]?(?:\d++|(?=[.,]\d))([.,]?)\d*+(e[-+]?\d+)?", re.A)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])(?:\d{2,3}\1)*\d{3}(?:(?!\1)([.,])\d+)?", re.A)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_OTHER = {".": ",", ",": "."}
_EXACT = 2**53  # a float64 holds every integer below this
_WIDEST = 40  # bytes of a cell that is read along with the others
_integers, _reals = (msgspec.json.Decoder(kind).decode_lines for kind in (int, float))


def mark_shown(word: str) -> str | None:
    """Give the decimal mark that a cell proves, if it is a number that can be read only one way."""
    word = word.strip().translate(_SIGNS).lower()
    if _AMBIGUOUS.fullmatch(word):
        return None
    if grouped := _GROUPED.fullmatch(word):
        return grouped[2] or _OTHER.get(grouped[1])
    return (number[1] or None) if (number := _NUMBER.fullmatch(word)) else None


def kind_of(word: str) -> int | None:
    """Say whether a cell is MISSING, a BOOL or a number (REAL), or give None for other text.

    The cell must be in lower case, with no space around it.
    """
    if word in _MISSING:
        return MISSING
    if word.isalpha():
        return None if toss_of_word(word) is None else BOOL
    word = word.translate(_SIGNS)
    return REAL if _NUMBER.fullmatch(word) or _GROUPED.fullmatch(word) else None


def _why_no_number(word: str) -> str:
    if word.lstrip("+-") in ("inf", "infinity", "∞"):
        return "is not a finite number"
    if word == "f":
        return "is not a number. Write T/F as true/false, because T also means tails"
    return "is not a number"


class Parsed(NamedTuple):
    """The cells up to the first bad one, whose `problem` follows them."""

    kinds: NDArray[np.uint8]
    integers: NDArray[np.int64]  # 0 for a real
    reals: NDArray[np.float64]
    problem: str | None = None

    def after(self, count: int) -> Parsed:
        return Parsed(self.kinds[count:], self.integers[count:], self.reals[count:], self.problem)


class BadCells:
    """The bad cells of a column, for a parser that is to go on past them."""

    def __init__(self) -> None:
        self.problems: dict[int, tuple[Any, str]] = {}  # each row's cell, and what is wrong with it
        self.mark_row: int | None = None  # which first showed the decimal mark, after a bad cell


def _padded_cells(data: bytes, starts: Offsets, lengths: Offsets) -> NDArray[np.uint8]:
    """Copy each cell into a row of bytes, padded with line feeds to a multiple of 8."""
    width = int(lengths.max()) // 8 * 8 + 8
    padded = data + bytes(width)
    windows = np.ndarray(len(data) + 1, f"V{width}", padded, strides=(1,))
    masks = (np.tri(width, k=-1, dtype=np.uint8) * np.uint8(255)).view(f"V{width}")[:, 0]
    lines, feed = windows[starts].view(np.uint8), np.uint8(ord("\n"))
    lines ^= feed
    lines &= masks[lengths].view(np.uint8)
    lines ^= feed
    return lines.reshape(-1, width)


def _distinct(data: bytes, starts: Offsets, lengths: Offsets) -> tuple[list[bytes], Offsets]:
    """Give the different cells in the order in which they come, and each cell's place there."""
    if lengths.max() < 8:  # often there are few, such as yes and no
        keys = _padded_cells(data, starts, lengths).view(np.uint64)[:, 0]
        words, picks, is_new = [], np.zeros(len(keys), np.uint8), np.ones(len(keys), np.bool_)
        for _ in range(8):
            words.append((key := keys[is_new.argmax()]).tobytes())
            is_new &= keys != key
            if not is_new.any():
                return words, picks.astype(np.int64)
            picks += is_new
    spans = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
    codes: dict[bytes, int] = {}
    found = [codes.setdefault(data[start:end], len(codes)) for start, end in spans]
    return list(codes), np.array(found)


class NumberColumn:
    """The parser of one column, which remembers its widest kind of cell and its decimal mark.

    1.234 and 1,234 are read by that `mark`. Until a cell shows it, only the table's `usual` mark
    is taken for a decimal one. A column that `is_plain` has points and nothing between digits.
    Unless it `has_tosses`, true and false are its only words.
    """

    def __init__(
        self,
        mark: str | None = None,
        usual: str | None = None,
        is_plain: bool = False,
        has_tosses: bool = True,
    ) -> None:
        self._has_tosses = has_tosses
        self._mark, self._usual, self._is_plain = "." if is_plain else mark, usual, is_plain
        self._kind = MISSING

    def state(self) -> ColumnState:
        return ColumnState(self._kind, self._mark)

    def restore(self, state: ColumnState) -> None:
        self._kind, self._mark = state.kind, state.decimal_mark

    def parse(
        self, data: bytes, starts: Offsets, ends: Offsets, bad: BadCells | None = None
    ) -> Parsed:
        """Parse the cells that lie between these offsets, up to the first bad one.

        If `bad` is given, all are parsed, and a bad one is noted there and counts as missing.
        Plain numbers are read together. That only saves time: `_value` would say the same.
        """
        lengths, count = ends - starts, len(starts)
        parsed = Parsed(np.zeros(count, np.uint8), np.zeros(count, np.int64), np.zeros(count))
        is_left = lengths > 0
        if not is_left.any():
            return parsed
        last = np.frombuffer(data, np.uint8)[ends - 1]
        is_plain = is_left & (lengths <= _WIDEST) & (last - np.uint8(ord("0")) < 10)
        plain = slice(None) if is_plain.all() else np.flatnonzero(is_plain)
        if is_plain.any() and self._parse_plain(parsed, plain, data, starts, lengths):
            rest = self._parse_each(parsed, is_left & ~is_plain, data, starts, lengths, bad)
            if not (parsed.kinds == REAL).any() or np.abs(parsed.reals).max() < _EXACT:
                return rest
        return self._parse_each(parsed, is_left, data, starts, lengths, bad)

    def _parse_plain(
        self, parsed: Parsed, rows: Any, data: bytes, starts: Offsets, lengths: Offsets
    ) -> bool:
        """Parse these rows at once, and say whether all were numbers as JSON writes them.

        Beside a real, integers count as reals.
        """
        lines = _padded_cells(data, starts[rows], lengths[rows])
        text = lines.tobytes()
        if any(mark.encode() in text for mark in _OTHER if mark != self._mark):
            return False
        text = text.replace(b",", b".")
        is_real = b"." in text or b"e" in text or b"E" in text
        try:
            found = (_reals if is_real else _integers)(text)
            packed = struct.pack(f"{len(found)}{'d' if is_real else 'q'}", *found)
            values = np.frombuffer(packed, np.float64 if is_real else np.int64)
        except (msgspec.DecodeError, struct.error):
            return False
        if len(values) != len(lines):
            return False
        parsed.kinds[rows], parsed.reals[rows] = REAL if is_real else INTEGER, values
        if not is_real:
            parsed.integers[rows] = values
        return True

    def _parse_each(
        self,
        parsed: Parsed,
        chosen: Any,
        data: bytes,
        starts: Offsets,
        lengths: Offsets,
        bad: BadCells | None,
    ) -> Parsed:
        """Parse the chosen rows by reading each different cell once, in the order they come."""
        if not len(rows := np.flatnonzero(chosen)):
            return parsed
        words, picks = _distinct(data, starts[rows], lengths[rows])
        kinds, values, end, problem = [], [], len(starts), None
        problems: dict[int, tuple[str, str]] = {}
        for code, word in enumerate(words):
            cell, mark = unquoted(word.decode(errors="replace")).strip(), self._mark
            follows_bad_cell = bool(problems)
            try:
                kind, value = self._value(cell)
            except ValueError as error:
                if bad is None:
                    first, problem = np.argmax(picks == code), f"{shown_cell(cell)} {error}"
                    end, rows, picks = rows[first], rows[:first], picks[:first]
                    break
                kind, value, problems[code] = MISSING, 0, (cell, str(error))
            if bad and follows_bad_cell and mark != self._mark:
                bad.mark_row = int(rows[np.argmax(picks == code)])
            kinds.append(kind)
            values.append(value)
        if bad and problems:
            is_bad = np.isin(picks, list(problems))
            found = map(problems.__getitem__, picks[is_bad].tolist())
            bad.problems.update(zip(rows[is_bad].tolist(), found, strict=True))
        integers = [0 if isinstance(value, float) else value for value in values]
        parsed.kinds[rows] = np.array(kinds, np.uint8)[picks]
        parsed.integers[rows] = np.array(integers, np.int64)[picks]
        parsed.reals[rows] = np.array(values, np.float64)[picks]
        return Parsed(parsed.kinds[:end], parsed.integers[:end], parsed.reals[:end], problem)

    def _value(self, cell: str) -> tuple[int, int | float]:
        """Give a cell's kind and its value. A ValueError says what is wrong, after "the cell"."""
        word = cell.lower() if cell.isascii() else cell.lower().translate(_SIGNS)
        kind = kind_of(word)
        if kind == BOOL and not self._has_tosses and word not in ("true", "false"):
            kind = None
        if kind in (MISSING, BOOL):
            return kind, toss_of_word(word) or 0
        if kind is None or (self._is_plain and "," in word):
            raise ValueError(_why_no_number(word))
        if not word.lstrip("-").isdigit():
            mark = self._mark_for(word)
            word = re.sub(f"[ '{_OTHER[mark]}]", "", word).replace(mark, ".")
        if not word.lstrip("+-").isdigit():
            if math.isinf(real := float(word)):
                raise ValueError("is too large for a float64")
            return REAL, real
        digits = word.lstrip("+-0")[:20] or "0"
        integer = -int(digits) if word[0] == "-" else int(digits)
        if not -(2**63) <= integer < 2**63:
            raise ValueError("is too large for a 64-bit integer")
        return INTEGER, integer

    def _mark_for(self, cell: str) -> str:
        """Give the decimal mark by which a cell is read, and remember one that it shows."""
        mark = mark_shown(cell)
        if mark and self._mark not in (None, mark):
            raise ValueError(f"does not fit this column's decimal mark, {self._mark!r}")
        if not (mark or self._mark):
            mark = next((sign for sign in _OTHER if sign in cell), None)
            if mark and mark != self._usual:
                raise ValueError(
                    "may be a decimal, or have a separator of thousands. For a "
                    f"decimal, give {option('decimal', mark)}, and otherwise '{_OTHER[mark]}'"
                )
        self._mark = self._mark or mark
        return self._mark or "."

    def reach(self, parsed: Parsed) -> int:
        """Count the first cells that can share a type, with none shown as what it was not."""
        kinds = parsed.kinds
        widest = kinds.max(initial=MISSING)
        if self._kind < INTEGER <= widest:
            first = int(np.argmax(kinds >= INTEGER))
            if first and max(self._kind, kinds[:first].max()) == BOOL:
                return first
        if self._kind < REAL == widest:
            first = int(np.argmax(kinds == REAL))
            if np.abs(parsed.reals[:first]).max(initial=0) >= _EXACT:
                return first
        return len(kinds)

    def cells(self, parsed: Parsed, count: int) -> Cells:
        """Give the first `count` cells in the column's type, which they may widen."""
        kinds = parsed.kinds[:count]
        self._kind = max(self._kind, int(kinds.max(initial=MISSING)))
        values = (parsed.reals if self._kind == REAL else parsed.integers)[:count]
        missing = None if kinds.all() else kinds == MISSING
        return Cells(values.astype(np.bool_) if self._kind <= BOOL else values, missing)
