"""What users say about a table, checked before anything is opened."""

from __future__ import annotations

import codecs
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from buffon_stream.errors import InputFormatError, UsageError, choose_from
from buffon_stream.formats.compression import split_suffix
from buffon_stream.formats.file_formats import BY_NAME, READ_FORMATS

SAMPLES_IN_ENTRIES = ("text", "packed", "npy")  # formats that only a Redis stream's table has
QUOTINGS = ("standard", "none")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_FORMAT_OPTIONS = ("separator", "decimal", "encoding", "header", "quoting", "sheet")
# The fields in a checkpoint's fingerprint, each with its stored name, which never changes.
_ALWAYS_STORED = {
    "command": "command",
    "format": "format",
    "separator": "separator",
    "decimal": "decimal",
    "encoding": "encoding",
    "header": "header",
}
# These are younger than the first checkpoints, so they are left out unless they are given.
_STORED_IF_GIVEN = {"quoting": "quoting", "sheet": "sheet"}


def option(key: str, value: str | int) -> str:
    """Word a reading option for a message, both as a flag and as a pipeline's key."""
    flag = "input-format" if key == "format" else key
    word = value if str(value).replace("-", "").isalnum() else f"'{value}'"
    setting = value if isinstance(value, int) or value == "N" else f'"{value}"'
    return f"--{flag} {word} (in a pipeline, {key} = {setting})"


def _checked_columns(columns: Sequence[str]) -> tuple[str, ...]:
    if isinstance(columns, str) or not columns or not all(type(name) is str for name in columns):
        raise UsageError('columns is a list of one or more names, such as ["user", "ms"]')
    name, count = Counter(columns).most_common(1)[0]
    if count > 1:
        raise UsageError(f"columns lists {name!r} more than once")
    return tuple(columns)


@dataclass(frozen=True)
class LoneColumn:
    """The one column of numbers that is read from a table, none of whose rows is passed on.

    So a first row that looks like data is data, and words such as yes are not numbers.
    """

    name: str | int | None


@dataclass(frozen=True)
class TableSpec:
    """Where a table comes from, and how to read it.

    It has a `path` ("-" is standard input), or a `command` that runs in `folder`. The rest is
    detected, and is needed only where a file is ambiguous. `header` is the number of the header's
    line, or 0 if there is none. With the `quoting` "none" a quote is a character like any other,
    and with "standard" a quoted cell is one cell even if it looks like rows.
    `sheet` says which sheet of a workbook holds the table. `columns` are names that the table is
    known to have. No fingerprint holds them.
    """

    path: str | Path | None = None
    command: Sequence[str] | None = None
    folder: Path | None = None
    format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    lone_column: LoneColumn | None = None
    quoting: str | None = None
    sheet: str | None = None
    columns: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if (self.path is None) == (self.command is None):
            raise UsageError("a table has either a path or a command")
        if self.path is None and (isinstance(self.command, str) or not self.command):
            raise UsageError('a command is a list of words, such as ["./export", "--csv"]')
        is_redis = str(self.path).lower().startswith(("redis://", "rediss://"))
        if self.format is not None and not (is_redis and self.format in SAMPLES_IN_ENTRIES):
            choose_from("the format of a table", self.format, READ_FORMATS)
            self.check_options(self.format)
        if self.separator is not None:
            mark = _SEPARATORS.get(self.separator, self.separator)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n.+-':
                raise UsageError(f"a separator is one ASCII sign, tab or space, not {mark!r}")
            object.__setattr__(self, "separator", mark)
        if self.quoting is not None:
            choose_from("the quoting of a table", self.quoting, QUOTINGS)
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"the decimal mark is '.' or ',', not {self.decimal!r}")
        if self.header is not None and (
            type(self.header) is not int or not 0 <= self.header < 2**60
        ):
            raise UsageError(f"header is a line's number, or 0 for none, not {self.header!r}")
        if self.columns is not None:
            object.__setattr__(self, "columns", _checked_columns(self.columns))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise UsageError(f"{self.encoding!r} is not a known encoding") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    @property
    def suffix(self) -> str:
        """The path's suffix in lower case, without that of a compression."""
        return split_suffix(os.fsdecode(self.path or ""))[0]

    def stored_fields(self, path: object) -> dict[str, object]:
        """Give what a fingerprint holds of this table. `path` stands for the table's own."""
        stored = {"path": path, "folder": None}
        stored |= {name: getattr(self, field) for field, name in _ALWAYS_STORED.items()}
        for field, name in _STORED_IF_GIVEN.items():
            if getattr(self, field) is not None:
                stored[name] = getattr(self, field)
        return stored

    def headings(self, label: str, widths: Sequence[int]) -> list[str]:
        """Give the headings of a table that has no header, and first rows of these widths."""
        if not self.columns:
            return [""] * widths[0]
        if len(self.columns) not in widths:
            raise InputFormatError(
                f"{label} has {widths[0]:,} columns, but columns lists {len(self.columns):,}. "
                "With header = 0, it must name them all, in order"
            )
        return list(self.columns)

    def as_list(self) -> TableSpec:
        """Give the spec of a list. A .txt file has one entry a line, unless an option says not."""
        is_table = self.format or self.separator or self.decimal or self.header or self.quoting
        if is_table or self.suffix != ".txt":
            return self
        return replace(self, format="list", header=None)

    def check_options(self, format: str) -> None:
        """Refuse an option that was given, but does not apply to this format."""
        for key in _FORMAT_OPTIONS:
            if getattr(self, key) is not None and key not in BY_NAME[format].options:
                raise UsageError(f"the option {key} does not apply to the format {format}")
