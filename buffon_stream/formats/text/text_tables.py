"""The readers of tables that are text: delimited text, JSON and lists."""

from __future__ import annotations

from dataclasses import replace

from buffon_stream.formats import json_lines
from buffon_stream.formats.batches import Layout
from buffon_stream.formats.table_input import OpenedTable, TableInput
from buffon_stream.formats.text.cell_numbers import NumberColumn
from buffon_stream.formats.text.headers import read_header
from buffon_stream.formats.text.lines import Lines
from buffon_stream.formats.text.splitting import text_batches


def _with_encoding(layout: Layout, lines: Lines) -> Layout:
    return replace(layout, has_bom=lines.has_bom, encoding=lines.encoding or "utf-8")


def open_list(source: TableInput) -> OpenedTable:
    """Open text in which each line is one entry."""
    lines = source.lines
    layout = Layout("list", ("entry",), has_header=False)
    return OpenedTable(_with_encoding(layout, lines), text_batches(lines, None, 1), lines)


def is_json_array(source: TableInput) -> bool:
    return json_lines.starts_an_array(source.lines, source.suffix)


def open_json_array(source: TableInput) -> OpenedTable:
    """Open a JSON array of objects, whose columns are those listed, or the first ones' keys."""
    lines = source.lines
    layout, batches = json_lines.open_array(lines, source.spec.columns)
    return OpenedTable(_with_encoding(layout, lines), batches, lines)


def is_json_lines(source: TableInput) -> bool:
    lines, spec = source.lines, source.spec
    if json_lines.is_json(lines, source.suffix):
        return True
    is_delimited = spec.separator or spec.decimal or spec.quoting or spec.header is not None
    if is_delimited or not lines.tolerates_bad_rows:
        return False
    return json_lines.follows_a_bad_line(lines, source.suffix, spec.columns)


def open_json_lines(source: TableInput) -> OpenedTable:
    """Open JSON Lines, whose columns are those listed, or else the keys of the first records."""
    lines = source.lines
    listed = source.spec.columns
    layout = Layout("jsonl", listed) if listed else json_lines.first_layout(lines)
    return OpenedTable(_with_encoding(layout, lines), json_lines.json_batches(lines), lines)


def open_delimited(source: TableInput) -> OpenedTable:
    """Open CSV or TSV, and find its separator, its header and its decimal mark."""
    lines, spec = source.lines, source.spec
    header = read_header(lines, spec, source.skips_notes)
    separator, marks = header.separator, set().union(*header.marks)
    has_commas = separator != "," and "." not in marks and (marks or separator == ";")
    layout = Layout(
        format="tsv" if separator == "\t" else "csv",
        headings=tuple(header.headings),
        separator=separator,
        decimal=spec.decimal or ("," if has_commas else "."),
        newline=header.newline,
        has_header=header.is_present,
        has_quoting=spec.quoting != "none",
        header_cells=tuple(header.cells),
        blank_columns=tuple(header.blank_columns),
    )
    batches = text_batches(lines, separator, len(header.headings), spec.quoting, header.is_aligned)
    table = OpenedTable(_with_encoding(layout, lines), batches, lines)

    def number_column(name: str) -> NumberColumn:
        own = header.marks[table.names.index(name)]
        mark = spec.decimal or (min(own) if len(own) == 1 else None)
        is_unknown = separator == ";" and len(marks) != 1
        usual_mark = None if is_unknown else layout.decimal
        return NumberColumn(mark, usual_mark, False, not spec.lone_column)

    if header.marks:
        table.number_column = number_column
    return table
