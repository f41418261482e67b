"""Splitting delimited text into cells, many rows at once.

NumPy finds every separator and line ending that is outside quotes, and a batch holds only their
offsets, so no cell is copied. The text always starts at the start of a row, so a byte is inside
quotes exactly when an odd number of opening and closing quotes has come before it. Every check
gives the rows that fail it. Either they become placeholders, or the rows before the first are given
and it is an error. Quotes that leave in doubt where the next row starts are always an error.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from buffon_stream import limits
from buffon_stream.blocks.rows import Fault, faults_in
from buffon_stream.errors import InputFormatError, log
from buffon_stream.formats.batches import QUOTE, Offsets, TextBatch, count_lines, lines_before
from buffon_stream.formats.table_options import option
from buffon_stream.formats.text.bad_rows import BAD_BYTE, unreadable_row
from buffon_stream.formats.text.cell_numbers import REAL, kind_of
from buffon_stream.formats.text.delimited import DELIMITERS, has_summary
from buffon_stream.formats.text.encodings import FENCE
from buffon_stream.formats.text.lines import TOO_LONG, TOO_LONG_IN_QUOTES, Lines, end_of_lines
from buffon_stream.formats.text.stray_quotes import NEVER_CLOSED, OPEN_QUOTE, SWALLOWED, StrayQuotes

Problems: TypeAlias = Iterator[tuple[Any, str]]  # rows in order, each with what is wrong with it

_FEED, _RETURN, _SPACE, _TAB = b"\n\r \t"
_MOST_CELLS = 1 << 21  # in a batch, which padding could otherwise make huge
_WIDE_SPACE = re.compile(r'(?<!\S)("(?:[^"]++|"")*+")|[^\S\r\n\t ]')  # or a quoted cell, to keep
_BREAK = re.compile(rb"[\r\n]")
_FENCE = re.compile(FENCE.encode())


def _byte_set(members: bytes) -> NDArray[np.bool_]:
    table = np.zeros(256, np.bool_)
    table[list(members)] = True
    return table


def _between(quotes: Offsets, size: int) -> NDArray[np.bool_]:
    """Say of each byte whether an odd number of quotes has come, by a running XOR on words."""
    is_quote = np.zeros(-(-size // 64) * 64, np.bool_)
    is_quote[quotes] = True
    words = np.packbits(is_quote, bitorder="little").view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)
    return np.unpackbits(words.view(np.uint8), count=size, bitorder="little").view(np.bool_)


class Splitter:
    """Cuts text into rows of `width` cells. A short row is filled up with empty ones.

    Without a separator, the text is a list: each line is one cell, and quotes mean nothing.
    `quoting` is the option of that name. Messages advise a table's options only if it `is_table`.
    If the text comes from `tolerant` lines, a bad row is a placeholder and not an error.
    """

    _short_row_problem = ""  # if a short row is refused

    def __init__(
        self,
        label: str,
        separator: str | None,
        width: int,
        quoting: str | None = None,
        is_table: bool = True,
        tolerant: Lines | None = None,
    ) -> None:
        self._tolerant = tolerant
        self._label, self._width, self._is_table = label, width, is_table
        self._never_closed = NEVER_CLOSED if is_table else OPEN_QUOTE
        self._has_quoting = bool(separator) and quoting != "none"
        self._strays = StrayQuotes(separator, width) if separator and not quoting else None
        self._data, self._line = b"", 1
        self.size = 0  # of the whole rows in what was last split
        self._separator = mark = (separator or "").encode()
        self._may_open = _byte_set(mark + b'\r\n"')
        self._may_close = _byte_set(mark + b'\r\n" ')
        self._spaces = mark + b" \t\x1a"
        self._may_be_blank = _byte_set(self._spaces + b"`" if mark else self._spaces)
        lead = b"" if mark == b" " else b" *+"
        self._quoted = re.compile(
            rb'(?<![^%s\r\n])%s(")(?:[^"]++|"")*+("|\Z)' % (re.escape(mark), lead)
        )

    def _error(self, at: int, problem: str) -> InputFormatError:
        line = self._line + count_lines(self._data, at)
        return InputFormatError(f"{self._label}, line {line}: {problem}")

    def _quotes(self, data: bytes, codes: NDArray[np.uint8]) -> Offsets:
        """Find the quotes that open and close cells. One in the middle of a cell does neither."""
        quotes = np.flatnonzero(codes == QUOTE)
        opening = quotes[::2]
        if (self._may_open[codes[opening - 1]] | (opening == 0)).all():
            return quotes
        found = (
            match.start(group)
            for match in self._quoted.finditer(data)
            for group in (1, 2)
            if match[group]
        )
        return np.fromiter(found, np.int64)

    def end_of_rows(self, data: bytes) -> int:
        """Say where the last whole row ends. A quoted cell may span lines."""
        end = end_of_lines(data)
        if end and self._has_quoting and b'"' in data:
            quotes = self._quotes(data, np.frombuffer(data, np.uint8))
            while (before := int(np.searchsorted(quotes, end))) % 2 and end:
                end = end_of_lines(data[: quotes[before - 1]])
        return end

    def split_whole(self, data: bytes, line: int) -> Iterator[TextBatch]:
        """Give the rows of a text whose last row is whole, with or without a line ending."""
        yield from self.split(data + b"\n", line)
        if self.size <= len(data):
            line += count_lines(data, self.size)
            raise InputFormatError(f"{self._label}, line {line}: {self._never_closed}")

    def split(self, data: bytes, line: int) -> Iterator[TextBatch]:
        """Give the whole rows of a text that starts on this line. A bad one raises in its turn."""
        self._data, self._line, self.size = data, line, 0
        codes = np.frombuffer(data, np.uint8)
        is_mark = codes == _FEED
        for other in self._separator + b"\r" if b"\r" in data else self._separator:
            is_mark |= codes == other
        errors = []
        quoted_marks = np.zeros(0, np.int64)
        if self._has_quoting and b'"' in data:
            quotes = self._quotes(data, codes)
            errors += self._stray_quote(data, codes, quotes)
            quoted_marks = np.flatnonzero(is_mark & _between(quotes, len(codes)))
            is_mark[quoted_marks] = False
        marks = np.flatnonzero(is_mark)
        kinds = codes[marks]
        lasts = np.flatnonzero((kinds == _FEED) | (kinds == _RETURN))  # each row's last cell
        if not len(lasts):
            return
        self.size = size = int(marks[lasts[-1]]) + 1
        after = np.concatenate([[0], marks + 1])  # where each cell starts
        firsts = np.concatenate([[0], lasts[:-1] + 1])
        starts, ends = after[firsts], marks[lasts]
        counts = lasts - firsts + 1
        is_kept = self._are_filled(data, codes, starts, ends, counts - 1)
        is_short = counts < self._width
        wide = np.flatnonzero(is_kept & (counts > self._width))
        checks = (
            self._rows_with_bad_bytes(ends),
            ((row, TOO_LONG) for row in np.flatnonzero(ends - starts > limits.ROW_BYTES)),
            self._wide_rows(wide, after[firsts[wide] + self._width], ends, counts),
            self._rows_split_otherwise(is_kept & is_short & (counts == 1), starts, ends),
            self._short_rows(is_kept & is_short),
            self._swallowing_rows(codes, quoted_marks, starts, ends, is_short),
        )
        problems: dict[int, str] = {}
        for check in checks:
            for row, problem in itertools.islice(check, None if self._tolerant else 1):
                has_lines = _BREAK.search(data[starts[row] : ends[row]])
                if not self._tolerant or (has_lines and problem in (TOO_LONG, SWALLOWED)):
                    errors.append((starts[row], self._error(starts[row], problem)))
                    break
                problems.setdefault(int(row), problem)
        errors = [error for error in errors if error[0] < size]
        at, error = min(errors, key=lambda error: error[0], default=(size, None))
        is_kept[list(problems)] = True
        is_kept &= ends < at
        faults = self._faults(problems, is_kept, starts, ends) if problems else []
        firsts, counts = firsts[is_kept], counts[is_kept]
        step = max(_MOST_CELLS // self._width, 1)
        for row in range(0, len(firsts), step):
            part = slice(row, row + step)
            batch = self._batch(data, marks, after, firsts[part], counts[part])
            own = faults_in(faults, part, len(firsts))
            yield batch.with_placeholders(own) if own else batch
        if error:
            raise error

    def _faults(
        self, problems: dict[int, str], is_kept: NDArray[np.bool_], starts: Offsets, ends: Offsets
    ) -> list[Fault]:
        """Make the faults of the rows with these problems, numbered among the kept rows."""
        rows = [row for row in sorted(problems) if is_kept[row]]
        numbers = (np.cumsum(is_kept) - 1)[rows].tolist()
        lines = (self._line + lines_before(self._data, starts[rows])).tolist()
        faults = []
        for row, number, line in zip(rows, numbers, lines, strict=True):
            place, text = f"{self._label}, line {line}", self._data[starts[row] : ends[row]]
            faults.append(unreadable_row(number, place, problems[row], text))
        return faults

    def lone_placeholder(self, line: int, problem: str, text: bytes) -> TextBatch:
        """Make a batch for a bad row that has no end, and so cannot be split."""
        nowhere = np.zeros((1, self._width), np.int64)
        fault = unreadable_row(0, f"{self._label}, line {line}", problem, text)
        return TextBatch(b"\n", nowhere, nowhere, self._label, line, faults=(fault,))

    def _rows_with_bad_bytes(self, ends: Offsets) -> Problems:
        if self._tolerant and not self._data.isascii() and BAD_BYTE in self._data:
            marks = [mark.start() for mark in re.finditer(BAD_BYTE, self._data[: ends[-1]])]
            for row in np.unique(np.searchsorted(ends, marks)):
                yield row, self._tolerant.bad_bytes_problem

    def _wide_rows(
        self, rows: Offsets, extras: Offsets, ends: Offsets, counts: Offsets
    ) -> Problems:
        """Yield those of these rows whose extra cells, which start at `extras`, hold anything."""
        for row, extra in zip(rows, extras, strict=True):
            if self._data[extra : ends[row]].strip(self._spaces + b'"'):
                yield row, self._too_wide(counts[row])

    def _rows_split_otherwise(
        self, is_lone_cell: NDArray[np.bool_], starts: Offsets, ends: Offsets
    ) -> Problems:
        for row in np.flatnonzero(is_lone_cell):
            if self._is_split_otherwise(self._data[starts[row] : ends[row]].decode()):
                yield row, "this row seems to have another separator than the header"

    def _short_rows(self, is_short: NDArray[np.bool_]) -> Problems:
        for row in np.flatnonzero(is_short) if self._short_row_problem else ():
            yield row, self._short_row_problem

    def _stray_quote(
        self, data: bytes, codes: NDArray[np.uint8], quotes: Offsets
    ) -> list[tuple[int, InputFormatError]]:
        """Find a quote that is never closed, and swallows rows up to a later cell's own quote."""
        closing = quotes[1::2]
        following = codes[np.minimum(closing + 1, len(codes) - 1)]
        for pair in np.flatnonzero(~self._may_close[following]):
            first = pair
            while first and closing[first - 1] + 1 == quotes[2 * first]:
                first -= 1
            start = int(quotes[2 * first])
            if _BREAK.search(data, start, closing[pair]):
                return [(start, self._error(start, self._never_closed))]
        return []

    def _swallowing_rows(
        self,
        codes: NDArray[np.uint8],
        quoted_marks: Offsets,
        starts: Offsets,
        ends: Offsets,
        is_short: NDArray[np.bool_],
    ) -> Problems:
        """Yield the rows whose quotes may be strays, from the marks that lie between quotes."""
        if not self._strays or not len(quoted_marks):
            return
        quoted_marks = quoted_marks[quoted_marks < ends[-1]]
        rows = np.searchsorted(ends, quoted_marks)
        is_separator = codes[quoted_marks] == self._separator[0]
        has_separator, has_break, has_unspaced = np.zeros((3, len(ends)), np.bool_)
        has_separator[rows[is_separator]] = True
        has_break[rows[~is_separator]] = True
        suspects = np.flatnonzero(has_separator & (has_break | is_short))
        if len(suspects) and self._separator != b"\t":
            # Most are prose, with a space after each separator, in a row that itself has none.
            has_unspaced[rows[is_separator & (codes[quoted_marks + 1] != _SPACE)]] = True
            separators = np.flatnonzero(codes == self._separator[0])
            firsts = separators[np.searchsorted(separators, starts[suspects])]
            suspects = suspects[has_unspaced[suspects] | (codes[firsts + 1] == _SPACE)]
        for row in suspects:
            if self._strays.has_swallowed(self._data[starts[row] : ends[row]].decode()):
                yield row, SWALLOWED

    def _is_split_otherwise(self, cell: str) -> bool:
        """Say whether a lone cell is a row with another separator, whose numbers get no noise."""
        splits = (cell.strip('"').split(other) for other in DELIMITERS)
        return any(len(row) == self._width and REAL in map(kind_of, row) for row in splits)

    def _too_wide(self, count: int) -> str:
        problem = (
            f"this row has {count:,} cells, but the header has {self._width:,}. Quote a "
            "cell that holds the separator"
        )
        if self._is_table:
            problem += (
                f", or give {option('separator', 'X')} or the header's line, "
                f"{option('header', 'N')}"
            )
        return problem

    def _are_filled(
        self, data: bytes, codes: Any, starts: Offsets, ends: Offsets, separators: Offsets
    ) -> NDArray[np.bool_]:
        """Say of each row whether it holds more than separators, spaces or a Markdown fence."""
        is_filled: NDArray[np.bool_] = ends - starts > separators
        may_be = is_filled & self._may_be_blank[codes[starts]] & self._may_be_blank[codes[ends - 1]]
        for row in np.flatnonzero(may_be):
            rest = data[starts[row] : ends[row]].strip(self._spaces)
            is_filled[row] = bool(rest) and not (self._separator and _FENCE.fullmatch(rest))
        return is_filled

    def _batch(
        self, data: bytes, marks: Offsets, after: Offsets, firsts: Offsets, counts: Offsets
    ) -> TextBatch:
        """Make a batch of the rows that start at the cells `firsts` and have `counts` cells."""
        columns = np.arange(self._width + 1)
        if (lacking := np.maximum(self._width - counts, 0)).any():
            padding = np.repeat(after[firsts + counts] - 1, lacking)
            data = np.insert(np.frombuffer(data, np.uint8), padding, self._separator[0]).tobytes()
            present = np.minimum(columns, counts[:, None])
            moved = (np.cumsum(lacking) - lacking)[:, None] + columns - present
            edges = after[firsts[:, None] + present] + moved
            starts, ends = edges[:, :-1], edges[:, 1:] - 1
        else:
            steps = np.diff(firsts)
            is_even = len(steps) and (steps == steps[0]).all()  # so that nothing is copied
            rows = slice(firsts[0], firsts[-1] + 1, steps[0]) if is_even else firsts
            starts = sliding_window_view(after, self._width)[rows]
            ends = sliding_window_view(marks, self._width)[rows]
        return TextBatch(data, starts, ends, self._label, self._line, self._has_quoting)


class AlignedSplitter(Splitter):
    """Cuts rows whose cells stand between runs of spaces, as R and pandas print them.

    An empty cell leaves no trace there, and the later cells slip to the left. So a table, which
    passes those cells on, refuses a short row.
    """

    def split(self, data: bytes, line: int) -> Iterator[TextBatch]:
        if self._is_table:
            self._short_row_problem = (
                "this row has fewer cells than the header. If each single space ends a cell, give "
                f"{option('separator', 'space')}"
            )
        size = self.end_of_rows(data)
        yield from super().split(self._single_spaced(data[:size]), line)
        self.size = size

    def _single_spaced(self, data: bytes) -> bytes:
        """Leave one space between cells, and none at the ends of a line."""
        if not data.isascii():
            data = _WIDE_SPACE.sub(lambda match: match[1] or " ", data.decode()).encode()
        codes = np.frombuffer(data, np.uint8)
        is_space = (codes == _SPACE) | (codes == _TAB)
        if b'"' in data:
            is_space &= ~_between(self._quotes(data, codes), len(codes))
        is_text = ~is_space & (codes != _FEED) & (codes != _RETURN)
        # Keep the last space of a run that leads to text, and then only if text leads to it.
        kept = ~is_space | np.append(is_text[1:], False)
        codes, is_space = np.where(is_space, np.uint8(_SPACE), codes)[kept], is_space[kept]
        is_after_text = np.roll(is_text[kept], 1)
        return bytes(codes[~is_space | is_after_text].tobytes())


def text_batches(
    lines: Lines,
    separator: str | None,
    width: int,
    quoting: str | None = None,
    is_aligned: bool = False,
) -> Iterator[TextBatch]:
    """Give the rest of a table's rows as they arrive, and warn of a last row of totals."""
    kind = AlignedSplitter if is_aligned else Splitter
    tolerant = lines if lines.tolerates_bad_rows else None
    splitter, batch = kind(lines.label, separator, width, quoting, tolerant=tolerant), None
    while True:
        data = lines.data + b"\n" if lines.is_complete else lines.data
        for batch in splitter.split(data, lines.line):
            yield batch
        lines.take_lines(splitter.size)
        line, rest = lines.unfinished_line()
        if len(rest) > limits.ROW_BYTES:
            if not tolerant or _BREAK.search(rest):
                raise lines.error(line, TOO_LONG_IN_QUOTES if b"\n" in rest else TOO_LONG)
            yield splitter.lone_placeholder(line, TOO_LONG, rest)
            if lines.discard_line() % 2 and separator and quoting != "none":
                raise lines.error(line, TOO_LONG_IN_QUOTES)
            continue
        if lines.is_ended:
            break
        held = len(lines.data)
        while lines.fill() and len(lines.data) == held:
            pass
    lines.check()
    if rest := rest.strip():
        if not tolerant or _BREAK.search(rest):
            raise lines.error(line, NEVER_CLOSED)
        yield splitter.lone_placeholder(line, NEVER_CLOSED, rest)  # a last line that was cut short
    elif separator and batch and has_summary(batch[-1:].texts(0)):
        log.warning("%s looks like a row of totals, but is read as any other", batch.place(-1))
