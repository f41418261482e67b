"""A sheet as a table: finding its header and columns, and giving its cells as a user sees them.

The header is found by the rules for delimited text, from the first rows written out as text. So a
sheet has the same header and rows as the CSV file that is saved from it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

from buffon_stream.errors import InputFormatError, log
from buffon_stream.file_access.feeds import Feed
from buffon_stream.formats.batches import JsonBatch, Layout, unique_names
from buffon_stream.formats.table_input import OpenedTable, TableInput
from buffon_stream.formats.text.delimited import has_summary
from buffon_stream.formats.text.headers import read_header
from buffon_stream.formats.text.lines import Lines
from buffon_stream.formats.workbooks.sheets import Row, Sheet
from buffon_stream.formats.workbooks.surveys import cell_name

_TOP_ROWS = 100  # among which the header is sought
_TOP_CHARACTERS = 100  # of each of their cells
_BATCH_ROWS, _BATCH_BYTES = 1 << 12, 1 << 21
_CELL_BYTES = 32
_EXACT_INTEGERS = 2**53


def _clock_text(span: timedelta) -> str:
    """Write a span of time as a spreadsheet shows it, with hours that may pass 24."""
    seconds, microseconds = divmod(abs(span) // timedelta(microseconds=1), 10**6)
    sign = "-" if span < timedelta(0) else ""
    fraction = f".{microseconds:06}" if microseconds else ""
    return f"{sign}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"


def _plain(cell: Any, has_times: bool = False) -> str | float | None:
    """Return a cell as text, a number, a bool or None.

    A workbook holds every number as a float, and gives a moment at midnight as a date. In a column
    that `has_times`, such a date gets its time back.
    """
    kind = type(cell)
    if kind is float:
        return int(cell) if cell.is_integer() and abs(cell) <= _EXACT_INTEGERS else cell
    if kind is str or kind is int or kind is bool:
        return None if cell == "" else cell
    if kind is timedelta:
        return _clock_text(cell)
    return f"{cell} 00:00:00" if has_times and kind is date else str(cell)


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    return "" if cell == "" else str(_plain(cell))


def _is_all_text(cells: list[Any]) -> bool:
    return all(type(cell) is str for cell in cells)


def _merged_titles(sheet: Sheet, top: list[Row]) -> int:
    """Count the first rows that their merged cells show to stand above the header.

    Such a row is a lone title across several columns, or names groups of the headings below it.
    """
    across = [
        merge for merge in sheet.merges if merge.right > merge.left and merge.top <= top[-1][0]
    ]
    count = 0
    for at, ((number, cells), (_, below)) in enumerate(itertools.pairwise(top)):
        merges = [merge for merge in across if merge.top <= number <= merge.bottom]
        is_lone = len(cells) - cells.count("") == 1
        are_split = all(sum(cell != "" for cell in below[m.left : m.right + 1]) > 1 for m in merges)
        has_values = any(not _is_all_text(row) for _, row in top[at + 2 : at + 3])
        names_groups = bool(merges) and are_split and _is_all_text(below) and has_values
        if names_groups or (merges and is_lone and at == count):
            count = at + 1
        elif not is_lone:
            break
    return count


def _as_lines(top: list[Row], label: str) -> Lines:
    """Write rows as tab-separated text without quoting, each on the line of its own number."""
    columns = _filled_columns(iter(top))
    lines = [
        "\t".join(" ".join(_text(cells[column])[:_TOP_CHARACTERS].split()) for column in columns)
        for _, cells in top
    ]
    gaps = [later - earlier for earlier, later in itertools.pairwise(n for n, _ in top)]
    text = "".join(line + "\n" * gap for line, gap in zip(lines, [*gaps, 1], strict=True))
    found = Lines(Feed(iter([text.encode()]), label), "utf-8", is_live=False)
    found.line = top[0][0] + 1
    return found


def _first_row(sheet: Sheet, top: list[Row], source: TableInput) -> tuple[int, bool]:
    """Return the number of the table's first row among these, and whether it is a header."""
    spec = source.spec
    if spec.header is not None:
        return top[0][0], spec.header != 0
    top = top[_merged_titles(sheet, top) :]
    lines = _as_lines(top, source.label)
    as_text = replace(spec, format="tsv", sheet=None, quoting="none")
    header = read_header(lines, as_text)
    return lines.line - 1, header.is_present


def _filled_columns(rows: Iterator[Row]) -> dict[int, bool]:
    """Return the columns that hold anything, in order, each with whether it holds times of day."""
    columns: dict[int, bool] = {}
    while chunk := [cells for _, cells in itertools.islice(rows, 256)]:
        for column, cells in enumerate(zip(*chunk, strict=True)):
            if cells.count("") < len(cells):
                columns[column] = columns.get(column, False) or datetime in map(type, cells)
    return dict(sorted(columns.items()))


def _batches(
    rows: Iterator[Row], columns: dict[int, bool], names: list[str], label: str
) -> Iterator[JsonBatch]:
    size = min(_BATCH_ROWS, _BATCH_BYTES // sum(len(name) + _CELL_BYTES for name in names) + 1)
    values: list[list[Any]] = []
    while chunk := list(itertools.islice(rows, size)):
        values = [
            [_plain(cells[column], has_times) for column, has_times in columns.items()]
            for _, cells in chunk
        ]
        batch = JsonBatch.of_rows(names, values, label, [number + 1 for number, _ in chunk])
        yield batch
    if values and has_summary([str(values[-1][0])]):
        log.warning("%s looks like a row of totals, but is read as any other", batch.place(-1))


def _refuse_unsaved(sheet: Sheet, first_row: int, label: str) -> None:
    for row, column in sheet.unsaved:
        if row >= first_row:
            raise InputFormatError(
                f"{label}: the formula in cell {cell_name(row, column)} of the sheet "
                f"{sheet.name!r} has no saved value. Open the workbook in a spreadsheet program, "
                "have it recalculate, and save it again"
            )


def open_workbook(source: TableInput) -> OpenedTable:
    """Open the sheet of an .xlsx, .xls or .ods workbook as a table."""
    sheet = Sheet(source.feed, source.spec.sheet)
    start = max((source.spec.header or 0) - 1, 0)
    rest = itertools.dropwhile(lambda row: row[0] < start, sheet.rows())
    if not (top := list(itertools.islice(rest, _TOP_ROWS))):
        _refuse_unsaved(sheet, start, source.label)
        where = f" from row {start + 1} on" if start else ""
        raise InputFormatError(f"{source.label}: the sheet {sheet.name!r} is empty{where}")
    first, has_header = _first_row(sheet, top, source)
    _refuse_unsaved(sheet, first, source.label)
    columns = _filled_columns(row for row in itertools.chain(top, rest) if row[0] >= first)
    rows = (row for row in sheet.rows() if row[0] >= first)
    if has_header:
        _, cells = next(rows)
        headings = [_text(cells[column]).strip() for column in columns]
    else:
        headings = source.spec.headings(source.label, [len(columns)])
    layout = Layout(sheet.format, tuple(headings), has_header=has_header, sheet=sheet.name)
    return OpenedTable(layout, _batches(rows, columns, unique_names(headings), source.label))
