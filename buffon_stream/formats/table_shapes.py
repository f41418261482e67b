"""What a table output holds, and in what format."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from buffon_stream.blocks.rows import Changed
from buffon_stream.errors import InputFormatError, UsageError, choose_from, import_extra
from buffon_stream.field_paths import FieldPath, paths_among
from buffon_stream.formats.batches import Layout, TextBatch
from buffon_stream.formats.columnar.pandas_indexes import indexes_left_behind
from buffon_stream.formats.compression import Compression, split_suffix
from buffon_stream.formats.file_formats import BY_NAME, BY_SUFFIX, WRITTEN_FORMATS, FileFormat
from buffon_stream.formats.nested.known_fields import KnownFields

_MISLEADING = (".npy", ".npz", ".xls", ".xlsx", ".ods")  # a file of text must not be called so


def format_by_suffix(path: str | PurePath | None) -> str | None:
    """Name the format that an output's suffix asks for. Refuse one that cannot be written."""
    suffix, compression = split_suffix(path)
    format = BY_SUFFIX.get(suffix)
    if compression and not compression.codec:
        suffix = compression.suffixes[0]
    elif format and format.writer:
        return format.name
    elif not format and suffix not in _MISLEADING:
        return None
    raise UsageError(
        f"a table cannot be written as {suffix}. The formats are {', '.join(WRITTEN_FORMATS)}"
    )


def compression_by_suffix(path: str | PurePath | None) -> Compression | None:
    """Give the compression that an output's suffix asks for, if it can be written."""
    compression = split_suffix(path)[1]
    return compression if compression and compression.codec else None


def _separator(given: str | None, format: str, layout: Layout) -> str:
    usual = BY_NAME[format].separator
    if given is None:
        return layout.separator if format == layout.format else usual or ","
    if not usual:
        raise UsageError(f"{format} has no separator")
    separator = "\t" if given in ("tab", "\\t") else given
    if len(separator) != 1 or separator.isalnum() or separator in "\"'.+-\r\n\0":
        raise UsageError(f"{given!r} cannot be a separator. Write such as , ; | or tab")
    return separator


def late_values(block: Changed, column: int) -> dict[int, str]:
    """Give the values in a column that seemed blank, each under its place among the kept rows."""
    batch = block.batch
    assert isinstance(batch, TextBatch)
    starts, ends = batch.spans(column)
    if not (ends > starts).any():
        return {}
    texts = batch.texts(column)
    kept = texts if block.kept is None else itertools.compress(texts, block.kept.tolist())
    return {row: text for row, text in enumerate(kept) if text.strip()}


@dataclass(frozen=True)
class TableShape:
    """All that a writer needs to know of a table output before its first row."""

    names: tuple[str, ...]  # of the input
    layout: Layout  # of the input
    set_names: tuple[str, ...]
    dropped: frozenset[str]
    format: str  # TSV is "csv" with a tab
    separator: str
    compression: Compression | None
    text_names: frozenset[str] = frozenset()  # the set columns that hold text
    timestamp_names: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        layout: Layout | None,
        set_names: Iterable[str] = (),
        dropped: Iterable[str] = (),
        to: str | PurePath | None = None,
        format: str | None = None,
        separator: str | None = None,
        is_separator_optional: bool = False,
    ) -> TableShape:
        """Work out and check an output's shape.

        The format follows the suffix of `to`, then the input if that can be written, and is CSV
        otherwise.
        """
        layout = layout or Layout("none")
        set_names, dropped = tuple(set_names), list(dropped)
        if layout.schema is not None:
            dropped += indexes_left_behind(names, [*set_names, *dropped])
        if format is None:
            usual = layout.format if layout.format in WRITTEN_FORMATS else "csv"
            format = format_by_suffix(to) or usual
        choose_from("a table's format", format, WRITTEN_FORMATS)
        if is_separator_optional and not BY_NAME[format].separator:
            separator = None
        shape = cls(
            tuple(names),
            layout,
            set_names,
            frozenset(dropped),
            "csv" if BY_NAME[format].separator else format,
            _separator(separator, format, layout),
            compression_by_suffix(to),
        )
        if shape.dropped and not shape.columns:
            raise UsageError("every column is dropped, so there is nothing to write")
        if extra := shape.file_format.extra:
            import_extra(*extra.split(":"))
        return shape

    @property
    def columns(self) -> list[str]:
        """The output's columns. A replaced column keeps its place, and new ones go last."""
        names = dict.fromkeys(self.names + self.set_names)
        left_out = self.dropped.union(self.blank_names)
        return [name for name in names if name not in left_out]

    @cached_property
    def set_fields(self) -> list[FieldPath]:
        """The nested fields that are set and go out."""
        return [path for path in paths_among(self.set_names) if path not in self.dropped]

    @cached_property
    def listed_fields(self) -> list[FieldPath]:
        """The dotted names in a JSON table's `columns` whose values pass through."""
        listed = KnownFields.of(self.names, self.layout).listed.values()
        return [path for path in listed if path not in self.dropped.union(self.set_names)]

    @cached_property
    def changed_parents(self) -> set[str]:
        """The columns of the input that go out, and in which a field is set or dropped."""
        roots = {path.steps[0] for path in paths_among([*self.set_names, *self.dropped])}
        return roots.intersection(self.names).difference(self.dropped, self.set_names)

    @cached_property
    def blank_names(self) -> list[str]:
        """The input's columns that are left out because they have neither a heading nor values.

        Delimited text keeps them: it needs no name for one, and a value may yet come.
        """
        changed = self.dropped.union(self.set_names)
        blank = [self.names[place] for place in self.layout.blank_columns]
        blank = [name for name in blank if name not in changed]
        has_others = not self.dropped.union(blank).issuperset(self.names + self.set_names)
        return blank if has_others and not self.file_format.separator else []

    def refuse_late_values(self, block: Changed) -> None:
        """Refuse a value in a column that was left out as blank, or it would vanish in silence."""
        for name in self.blank_names:
            for row in late_values(block, self.places[name]):
                place = row if block.kept is None else int(np.flatnonzero(block.kept)[row])
                raise InputFormatError(
                    f"{block.batch.place(place)}: {name!r} has a value here, but no heading and no "
                    f"value in the first rows, so the {self.format} output has no column for it. "
                    "Give it a heading, drop it, or write csv or jsonl"
                )

    @cached_property
    def places(self) -> dict[str, int]:
        """The place of each of the input's columns, under its name."""
        return {name: place for place, name in enumerate(self.names)}

    @property
    def file_format(self) -> FileFormat:
        return BY_NAME[self.format]

    @property
    def outer_format(self) -> str:
        """What the bytes are to a sink: the format, or the compression that hides a text format."""
        if self.compression and not self.file_format.is_binary:
            return self.compression.name
        return self.format

    @property
    def is_typed(self) -> bool:
        """Whether the output is binary, and each of its columns has one type."""
        return self.file_format.is_binary
