"""What a format's reader is given and what it gives back, and the choice of that reader."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.file_access.feeds import Feed
from buffon_stream.formats import signatures
from buffon_stream.formats.batches import FileBatch, Layout, unique_names
from buffon_stream.formats.file_formats import BY_NAME, BY_SUFFIX, FORMATS, FileFormat, load
from buffon_stream.formats.table_options import TableSpec, option
from buffon_stream.formats.text.cell_numbers import NumberColumn
from buffon_stream.formats.text.encodings import HEAD
from buffon_stream.formats.text.lines import Lines, first_bytes

_JSON_START = re.compile(rb'(?:[^\n]*+\n)?[\s\[]*+\{\s*"')  # perhaps after a bad line
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")


@dataclass
class TableInput:
    """The unpacked bytes of a table, and what the user said about them.

    A reader takes the bytes from `feed`, or their text from `lines`. One that has to seek opens
    `feed.whole_file()`, which works for pipes and compressed files too.
    """

    spec: TableSpec
    feed: Feed
    suffix: str = ""  # in lower case, and without that of the compression
    is_live: bool = False  # whether the bytes may keep a reader waiting
    skips_notes: bool = True  # whether a wider header is sought below a row such as Source,Survey
    tolerates_bad_rows: bool = False  # whether one that cannot be read becomes a placeholder

    @property
    def label(self) -> str:
        return self.feed.label

    @cached_property
    def lines(self) -> Lines:
        tolerates = self.tolerates_bad_rows
        lines = Lines(self.feed, self.spec.encoding, self.is_live, tolerates_bad_rows=tolerates)
        if tolerates and not lines.encoding and self._seems_json():
            lines.encoding = "utf-8"  # or one damaged event would garble all that follow it
        return lines

    def _seems_json(self) -> bool:
        named = BY_NAME.get(self.spec.format or "") or BY_SUFFIX.get(self.suffix)
        return named.is_keyed if named else bool(_JSON_START.match(self.feed.data))

    def is_empty(self) -> bool:
        """Wait for more than white space, and say whether the bytes end well without it."""
        feed = self.feed
        while not feed.data.strip() and len(feed.data) < HEAD and feed.fill():
            pass
        return feed.is_ended and not feed.failure and not feed.data.strip()


@dataclass
class OpenedTable:
    """A table whose header has been read, and whose rows are still to come.

    A resumed run reads `batches` from the start, and passes over the rows that were done. A reader
    that can do better gives `lines` or `batches_from`.
    """

    layout: Layout
    batches: Iterable[FileBatch]  # it must not read until it is asked for a batch
    # The text of the batches, if each piece of it is taken only after its last batch, and if
    # `batches` can start at any such piece.
    lines: Lines | None = None
    batches_from: Callable[[int], Iterable[FileBatch]] | None = None  # a row, counted from 0
    # Makes the parser of a named column, where numbers may be written otherwise than in JSON.
    number_column: Callable[[str], NumberColumn] | None = None

    @cached_property
    def names(self) -> list[str]:
        """The columns' names, of which no two are alike."""
        headings = self.layout.headings
        return list(headings) if self.layout.is_keyed else unique_names(headings)


def listed_layout(spec: TableSpec) -> Layout | None:
    """Give the layout that a text's listed columns stand for, while none of it has come."""
    named = BY_NAME.get(spec.format or "") or BY_SUFFIX.get(spec.suffix)
    format = named or BY_NAME["csv" if spec.separator or spec.header is not None else "jsonl"]
    if not spec.columns or not (format.is_keyed or format.separator):
        return None
    separator = spec.separator or format.separator or ","
    return Layout(format.name, spec.columns, separator, has_header=spec.header != 0)


def open_content(source: TableInput) -> OpenedTable:
    """Find the format of a table's bytes, and read its header."""
    if source.is_live and (layout := listed_layout(source.spec)) and source.is_empty():
        return OpenedTable(layout, ())
    format = _format_of(source)
    source.spec.check_options(format.name)
    table: OpenedTable = load(format.reader)(source)
    return table


def open_folder(folder: str, spec: TableSpec) -> OpenedTable:
    """Read the header of a table whose parts are the files of a folder."""
    for format in FORMATS:
        if format.folder_reader and spec.format in (None, format.name):
            spec.check_options(format.name)
            table: OpenedTable = load(format.folder_reader)(folder, spec)
            return table
    raise UsageError(f"the table ({folder}) is a folder. Name a file in it")


def _format_of(source: TableInput) -> FileFormat:
    feed, given = source.feed, source.spec.format
    # An Arrow stream may have no line ending for a long time.
    head = feed.peek(12) if feed.peek(4) == b"\xff" * 4 else first_bytes(feed)
    if found := signatures.binary_format(feed, head):
        if given not in (None, found.name):
            raise InputFormatError(f"{source.label} is {found.name}, and not {given}")
        return found
    if given:
        return BY_NAME[given]
    _require_text(source, head)
    for format in FORMATS:
        if format.recogniser and load(format.recogniser)(source):
            return format
    return BY_NAME["csv"]


def _require_text(source: TableInput, head: bytes) -> None:
    """Refuse a file that is in no binary format of ours, and is not text either."""
    suffix, text = source.suffix, head.decode(source.lines.encoding or "latin-1", "ignore")
    if signatures.readable_format(head) == "npy":
        raise InputFormatError(f"{source.label} is a .npy file. Export the table as CSV")
    refusal = signatures.refusal_by_signature(head)
    if not refusal and _CONTROL.search(text.replace(source.spec.separator or ",", "")):
        refusal = signatures.refusal_by_signature(source.feed.peek(512))
        refusal = refusal or signatures.refusal_by_suffix(suffix) or "is not text"
    # Text under the suffix of a format that we only read, such as .xls, is a common export.
    if not refusal and (named := BY_SUFFIX.get(suffix)) and named.is_binary and named.writer:
        refusal = signatures.refusal_by_suffix(suffix)
    if refusal:
        raise InputFormatError(
            f"{source.label} {refusal.replace('tosses', 'table')}. "
            f"To read it as text, give {option('format', 'csv')}"
        )
