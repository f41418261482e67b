"""Finding a delimited table's header, its separator and its decimal marks.

A header is passed on as it stands, so a row that is taken for one would get no noise. Where the
first rows leave that in doubt, the file is refused with the option that settles it. Published
draws depend on these rules too: what they have once read must always be read the same.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from buffon_stream.errors import InputFormatError, log
from buffon_stream.formats.batches import unquoted
from buffon_stream.formats.table_options import TableSpec, option
from buffon_stream.formats.text import delimited
from buffon_stream.formats.text.bad_rows import BAD_BYTE
from buffon_stream.formats.text.cell_numbers import BOOL, MISSING, REAL, kind_of, mark_shown
from buffon_stream.formats.text.column_choice import column_number, columns_named
from buffon_stream.formats.text.delimited import LONGEST_PREAMBLE, SAMPLE, SPACES, Row
from buffon_stream.formats.text.first_records import FirstRecords
from buffon_stream.formats.text.lines import ENDING, Lines
from buffon_stream.formats.text.splitting import AlignedSplitter, Splitter
from buffon_stream.formats.text.stray_quotes import NEVER_CLOSED
from buffon_stream.formats.text.toss_spellings import shown_cell

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{2,4}")
_YEAR = re.compile(r"(?:19|20)\d\d")
_WORDY = re.compile(r"#|\S+\s+\S+\s+\S|\S+\s+\S*\d|\S+:\s")  # more of a title than a name
_BAD_VALUE = re.compile(r"[-+−]?(?:[.,]?\d[-+\d.,e%/ ]*|inf|infinity|∞)|#\w+[!?/].*", re.I)
_COMMA_DECIMAL = re.compile(r"0,(?![01]$)\d+(?:e-\d+)?", re.I)
_SAMPLED_CELLS = 20_000
_ROWS_UNDER_HEADER = 5  # in which a header below notes must show a column of values
_ANY_LINE = option("header", "N")


@dataclass(frozen=True)
class Header:
    """What the first rows of a delimited table show."""

    headings: list[str]
    separator: str
    newline: str
    marks: list[set[str]]  # the decimal marks that each column shows in its first rows
    is_present: bool
    cells: list[str]  # as they are written, with their quotes and spaces
    blank_columns: list[int]  # those with no heading, and no value in the first rows
    is_aligned: bool  # whether any run of spaces separates two cells


def _kind(cell: str) -> int | None:
    return REAL if _DATE.fullmatch(cell) else kind_of(cell.lower())


def _has_values(row: Row) -> bool:
    """Say whether a row holds a value. Single letters and "no" are as likely to be names."""
    return any(
        (kind := _kind(cell)) == REAL or (kind == BOOL and len(cell) > 2) for cell in row.cells
    )


def _width(row: Row) -> int:
    """Count the cells of a row up to its last that is not empty."""
    return max((n for n, cell in enumerate(row.cells, 1) if cell), default=0)


def _is_heading(cell: str) -> bool:
    """Say whether a cell could name a column, as a word or a year can."""
    kind = _kind(cell)
    return kind is None or (kind == BOOL and len(cell) <= 2) or bool(_YEAR.fullmatch(cell))


def _is_word(cell: str) -> bool:
    return _is_heading(cell) and not _YEAR.fullmatch(cell)


def _heads_values(heading: str, cell: str) -> bool:
    """Say whether a cell is a value, of another kind than the heading above it."""
    are_years = _YEAR.fullmatch(heading) and _YEAR.fullmatch(cell)
    return bool(heading) and _kind(cell) == REAL and not are_years


class _HeaderSearch(FirstRecords):
    """The questions that tell titles, notes, a header and rows apart among the first records."""

    def _declared(self, separator: str) -> str | None:
        return TableSpec("", separator=separator).separator

    def aligned_rows(self, number: int, spec: TableSpec) -> list[Row] | None:
        """Give the rows from this lone cell on, if they are really columns between spaces.

        One column of text, such as "Item 1" under "Item name", must stay one column. So the words
        must line up, and hold values beyond doubt, or be the only way to give the wanted column.
        """
        if self.separator or spec.quoting == "none" or len(self.own_row(number).cells) > 1:
            return None
        records = self.records[number:]
        rows = delimited.with_corner([delimited.row_of(r.line, r.text, SPACES) for r in records])
        top, *body = rows
        if not body or len(top.cells) < 2 or any(len(row.cells) != len(top.cells) for row in body):
            return None
        if any(_kind(row.text.strip()) is not None for row in body):  # such as 1 000
            return None
        if lone := spec.lone_column:
            return None if columns_named(str(lone.name), [top.text.strip()]) else rows
        is_headed = spec.header == 0 or all(_is_heading(cell) for cell in top.cells if cell)
        if spec.suffix in (".csv", ".tsv") or not is_headed or top.text.startswith("#"):
            return None
        columns = [set(cells) for cells in zip(*(row.cells for row in body), strict=True)]
        words = [cells for cells in columns if any(kind_of(c.lower()) is None for c in cells)]
        of_values = len(columns) - len(words)
        is_varied = len(body) > 2 and all(len(cells) > 1 for cells in words)
        return rows if of_values > 1 or (of_values and is_varied) else None

    def has_decimal_commas(self, number: int) -> bool:
        """Say whether a record starts a bare list such as 0,25, and not two columns."""
        texts = [text.strip() for _, _, text in self.records[number:]]
        return _kind(texts[0]) == REAL and any(map(_COMMA_DECIMAL.fullmatch, texts))

    def own_row(self, number: int) -> Row:
        """Split a record by the separator that suits it best."""
        return self.row(number, self.separator_at(number))

    def is_apart(self, number: int) -> bool:
        """Say whether a record is a comment, or a blank line follows it."""
        line, _, text = self.records[number]
        return text.startswith("#") or self.records[number + 1].line > line + text.count("\n") + 1

    def is_title(self, number: int) -> bool:
        """Say whether a record is a title or a comment, with the header somewhere below it."""
        if not self.has(number + 1, is_needed=True):
            return False
        separator = self.separator_at(number)
        top, below = self.row(number, separator), self.row(number + 1, separator)
        if len(top.cells) == 1 or (top.filled == 1 and top.cells[0]):
            return self._is_lone_title(number, separator)
        if top.text.startswith("#") and below.text.startswith("#"):
            return True
        is_other = len(below.cells) == 1 < len(self.own_row(number + 1).cells)
        if _has_values(below) or not (self.is_apart(number) or _width(below) != _width(top)):
            return False
        if _width(below) > len(top.cells) or (is_other and self.is_apart(number)):
            return True
        if not self.has(number + 2):
            return False
        second = self.own_row(number + 1)
        third = self.row(number + 2, self.separator_at(number + 1))
        is_header = 1 < second.filled == _width(second) >= _width(third) and _has_values(third)
        is_unlike = len(third.cells) != len(top.cells) or is_other or _width(second) > _width(top)
        return is_header and (
            is_unlike or (self.is_apart(number) and not self.is_apart(number + 1))
        )

    def _is_lone_title(self, number: int, separator: str) -> bool:
        """Say whether a lone cell is a title with a header soon after, or heads the only column."""
        top = self.row(number, separator)
        is_wordy = bool(_WORDY.match(top.cells[0]))
        for later in range(number + 1, LONGEST_PREAMBLE):
            if not self.has(later, is_needed=is_wordy and later < number + 4):
                break
            text, row = self.records[later].text.strip(), self.own_row(later)
            is_number = _kind(text) is not None or (_width(row) == 1 and _has_values(row))
            if is_number and not (is_wordy and _YEAR.fullmatch(text)):
                above = self.row(later - 1, separator).cells[0]
                is_name = later > number + 1 and _kind(above) is None
                has_gap = '""' in (top.text, self.records[number + 1].text)
                return is_name and (is_wordy or has_gap or self.is_apart(number))
            if _width(row) > 1:
                if not self.has(later + 1, is_needed=True):
                    return is_wordy or later == number + 1
                if is_wordy or len(self.row(later + 1, self.separator_at(later)).cells) > 1:
                    return True
        if not (self.is_apart(number) and self.has(number + 2)) or self.is_apart(number + 1):
            return False
        if not is_wordy and " " in top.cells[0]:
            problem = f"this may be a title or the header. Give the header's line: {_ANY_LINE}"
            raise self.lines.error(top.line, problem)
        return is_wordy

    def header_below_notes(self, number: int) -> int:
        """Give the record that is the header, where this one may start notes such as Source,Survey.

        A header below notes is wider than all of them, holds only names, and has values under it.
        """
        notes = [self.own_row(number)]
        notes_width = _width(notes[0])
        if len(notes[0].cells) == 1:
            return number
        for later in range(number + 1, LONGEST_PREAMBLE):
            if not self.has(later + 1):
                break
            row = self.own_row(later)
            if _width(row) > notes_width:
                if self._heads_wider_table(later, notes):
                    self._refuse_two_tables(notes, row)
                    return later
                notes_width = _width(row)
            notes.append(row)
        return number

    def _heads_wider_table(self, number: int, notes: list[Row]) -> bool:
        """Say whether a record that is wider than the notes above it is a header."""
        top, separator = self.own_row(number), self.separator_at(number)
        headings = top.cells[: _width(top)]
        if not all(map(_is_heading, headings if headings[0] else headings[1:])):
            return False
        self.has(number + _ROWS_UNDER_HEADER)
        last = min(number + _ROWS_UNDER_HEADER + 1, len(self.records))
        rows = [self.row(below, separator) for below in range(number + 1, last)]
        notes_width = max(map(_width, notes))
        # It cannot be a row under the first note, if it has more cells than that.
        cannot_be_row = len(headings) > len(notes[0].cells)
        if cannot_be_row and all(len(row.cells) == len(top.cells) for row in rows):
            return self.is_apart(number - 1) or len(rows) > 1 or any(map(_has_values, rows))
        # Otherwise it may be the first row with a remark, in a last column that has no heading.
        is_repeated = any(
            heading and row.cell(column) == heading
            for row in [*notes, *rows]
            for column, heading in enumerate(headings)
        )
        if is_repeated or self._data_in(top, rows[0]):
            return False
        return 2 * sum(_width(row) > notes_width for row in rows) >= len(rows) and any(
            2 * sum(_heads_values(heading, row.cell(column)) for row in rows) > len(rows)
            and not any(_kind(note.cell(column)) == REAL for note in notes)
            for column, heading in enumerate(headings)
        )

    def _refuse_two_tables(self, notes: list[Row], header: Row) -> None:
        """Refuse notes that look like a table of their own, whose rows would be left out."""
        if len(notes) > 2 and not _has_values(notes[0]) and all(map(_has_values, notes[1:])):
            raise self.lines.error(
                notes[0].line,
                f"this may be the header, and so may line {header.line}, which starts a wider "
                f"table. Give the header's line, as in {option('header', header.line)}",
            )

    def refuse_data(self, top: Row, below: Row | None) -> None:
        """Refuse a first row that looks like data. Passed on as a header, it would get no noise."""
        if cell := self._data_in(top, below):
            raise self.lines.error(
                top.line,
                f"this may be a row and not the header, as it holds "
                f"{shown_cell(cell, 'a value like the one below it')}. If there is no header, "
                f"give {option('header', 0)}. Otherwise give its line, as in --header {top.line}",
            )

    def is_data(self, top: Row, below: Row | None, wanted: str | int | None) -> bool:
        """Say whether a lone column has no header. A bad first value must not pass for one."""
        number = None if wanted is None else column_number(wanted)
        if wanted is not None and (number is None or number >= len(top.cells)):
            return False  # it is a name
        if len(top.cells) > 1:
            value = self._data_in(top, below)
            heads_numbers = below and any(map(_heads_values, top.cells, below.cells))
            return bool(value) and not (heads_numbers and all(map(_is_word, top.cells)))
        cell = top.cells[0]
        if cell == "0" and below and not top.is_quoted and mark_shown(below.cell(0)):
            log.warning(
                "%s: the 0 on line %d is read as a value. If it is the header that pandas "
                "writes, name the column 0",
                self.lines.label,
                top.line,
            )
        if _kind(cell) == REAL:
            return not (below and top.is_quoted and not below.is_quoted)
        is_word = cell.lower() in ("true", "false")
        return is_word or _kind(cell) == MISSING or bool(_BAD_VALUE.fullmatch(cell))

    def _data_in(self, top: Row, below: Row | None) -> str | None:
        """Give a cell of the top row that is a value of the same kind as the one below it."""
        if top.cells == ["", *map(str, range(len(top.cells) - 1))]:
            return None  # pandas's own names
        has_years = sum(bool(_YEAR.fullmatch(cell)) for cell in top.cells) > 1
        is_alone_quoted = bool(below and top.is_quoted and not below.is_quoted)
        for column, cell in enumerate(top.cells):
            under = below.cell(column) if below else ""
            if (kind := _kind(cell)) not in (BOOL, REAL):
                continue
            if kind == BOOL:
                is_data = _kind(under) == BOOL and (len(cell) > 1) == (len(under) > 1)
            elif _YEAR.fullmatch(cell) and has_years:
                is_data = not below or bool(_YEAR.fullmatch(under))
            else:
                is_data = _kind(under) in (REAL, MISSING) and not is_alone_quoted
            if is_data:
                return cell
        return None


def _written_cells(lines: Lines, top: Row, splitter: Splitter) -> list[str]:
    """Give the first row's cells with their quotes and spaces, split as later rows will be."""
    batches = list(splitter.split(top.text.encode() + b"\n", top.line))
    if not batches:  # the open quote would make rows part of a heading, and pass them on raw
        raise lines.error(top.line, NEVER_CLOSED)
    spans = zip(batches[0].starts[0].tolist(), batches[0].ends[0].tolist(), strict=True)
    return [batches[0].data[start:end].decode() for start, end in spans]


def _has_row_names(rows: list[Row]) -> bool:
    """Say whether a first row that is wider than the header is the rule, and not a bad row.

    Most rows must be wider. If only one has come, the header must be in quotes, as R writes it.
    """
    top, *body = rows
    wider = sum(len(row.cells) > len(top.cells) for row in body)
    return 2 * wider > len(body) and (wider > 1 or top.is_quoted)


def read_header(lines: Lines, spec: TableSpec, skips_notes: bool = True) -> Header:
    """Find a table's header, and take all that comes before its first row.

    Without `skips_notes`, it is read as published draws need: no wider header is sought below
    notes, and spaces never separate columns unless the spec says so.
    """
    if not lines.skip_to_line(spec.header or 1):
        raise InputFormatError(f"{lines.label} has no line {spec.header} to be its header")
    has_quoting = spec.quoting != "none"
    given = spec.separator or ("\t" if spec.format == "tsv" else None)
    start = _HeaderSearch(lines, given, has_quoting)
    if not start.has(0, is_needed=True):
        raise InputFormatError(f"{lines.label} is empty: it has no header")
    at = 0
    is_list = spec.lone_column and _kind(start.records[0].text.strip()) == REAL
    while spec.header is None and not is_list and start.is_title(at):
        if (at := at + 1) >= LONGEST_PREAMBLE:
            raise InputFormatError(f"{lines.label} has no header near its top. Give {_ANY_LINE}")
    if spec.header is None and not is_list and skips_notes:
        at = start.header_below_notes(at)
    has_row = spec.header != 0 and start.has(at + 1, is_needed=True)
    if not lines.is_live:
        start.has(at + SAMPLE)
    last = at + has_row if lines.is_live else len(start.records) - 1
    aligned = start.aligned_rows(at, spec) if skips_notes else None
    del start.records[last + 1 :]
    separator, lone = start.separator_at(at), spec.lone_column
    if lone and lone.name is None and start.has_decimal_commas(at):
        separator = ";"
    if not start.separator and len(start.row(at, separator).cells) == 1:
        has_commas = any(mark_shown(text) == "," for _, _, text in start.records[at:])
        separator = "\t" if spec.suffix == ".tsv" else ";" if has_commas else ","
        separator = ";" if spec.decimal == "," else separator
    rows = [start.row(number, separator) for number in range(at, last + 1)]
    if aligned:
        separator, rows = SPACES, aligned[: len(rows)]
        if not lone:
            advice = f"If it has only one column, give {option('separator', ',')}"
            log.warning("%s is read as columns between spaces. %s", lines.label, advice)
    top, (_, end, text) = rows[0], start.records[at]
    written = start.row(at, separator)
    kind = AlignedSplitter if aligned else Splitter
    cells = _written_cells(
        lines, top, kind(lines.label, separator, len(written.cells), spec.quoting)
    )
    below, is_present = rows[1] if has_row else None, spec.header != 0
    if lone:
        is_present = not start.is_data(top, below, lone.name)
    elif spec.header is None:
        start.refuse_data(top, below)
    if at and is_present:
        advice = "What is above it is left out" if lone else f"If it is not, give {_ANY_LINE}"
        log.warning("%s: line %d is read as the header. %s", lines.label, top.line, advice)
    headings = delimited.with_corner(rows[:2])[0].cells
    if lines.tolerates_bad_rows:
        if is_present and BAD_BYTE in text.encode():
            raise lines.error(top.line, lines.bad_bytes_problem)
        if not _has_row_names(rows):
            headings = top.cells
    cells = [""] * (len(headings) - len(cells)) + cells
    if has_quoting:
        headings = [unquoted(cell).strip() for cell in cells]
    if not is_present:
        widths = [len(row.cells) for row in rows]
        if spec.columns and lines.is_live and lines.tolerates_bad_rows:
            widths = [len(spec.columns)]  # the only row that has come may be a bad one
        headings, cells, end = spec.headings(lines.label, widths), [], end - len(text.encode())
    sample = rows[is_present:][: 1 + _SAMPLED_CELLS // len(headings)]
    marks = [
        {mark for row in sample if (mark := mark_shown(row.cell(column)))}
        for column in range(len(headings))
    ]
    blank_columns = [
        column
        for column, heading in enumerate(headings)
        if is_present and not heading and not any(row.cell(column) for row in rows[1:])
    ]
    ending = ENDING.match(lines.data, start.records[at].end)
    newline = ending[0].decode() if ending else "\n"
    lines.take_lines(end)
    return Header(
        headings, separator, newline, marks, is_present, cells, blank_columns, bool(aligned)
    )
