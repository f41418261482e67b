"""The record of a draw: all that others need to repeat it, as docs/pick.md defines it.

Records are published, so the first three lines keep their wording, and the digest its definition.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict

from buffon_stream.api.lists.entry_lists import EntryList
from buffon_stream.api.lists.pick_procedure import VERSION as PROCEDURE_VERSION
from buffon_stream.sources.tables.table_reader import TableSpec

RECORD_VERSION = 2
_NOT_READING_OPTIONS = ("path", "command", "folder", "lone_column", "sheet", "columns")


def entries_digest(entries: EntryList, tickets: Sequence[int]) -> str:
    """Return the SHA-256 of each entry's tickets and cells, as they were read."""
    digest = hashlib.sha256()
    for span, columns in entries.text_columns():
        fields = [
            [b" %d:%b" % (len(cell), cell) if cell else b"" for cell in column]
            for column in columns
        ]
        counts = [b"%d" % count for count in tickets[span]]
        digest.update(b"\n".join(map(b"".join, zip(counts, *fields, strict=True))) + b"\n")
    return digest.hexdigest()


def _reading_options(spec: TableSpec) -> dict[str, object]:
    """Return every reading option under its flag's name, with None where it was not given.

    The sheet is there only if it was given, so that records of other lists stay as published.
    """
    options = {
        "input-format" if name == "format" else name.replace("_", "-"): value
        for name, value in asdict(spec).items()
        if name not in _NOT_READING_OPTIONS
    }
    return options if spec.sheet is None else options | {"sheet": spec.sheet}


def _read_as(entries: EntryList) -> dict[str, object]:
    """Return what was detected, so that others need not guess as the reader does."""
    found: dict[str, object] = {"format": entries.layout.format}
    if entries.layout.sheet is not None:
        found["sheet"] = entries.layout.sheet
        found["first_row"] = entries.first_line
    if entries.layout.is_delimited:
        found["separator"] = entries.layout.separator
        found["first_line"] = entries.first_line
        if entries.weight:
            found["weight_column"] = entries.names.index(entries.weight) + 1
    return found


def record_lines(
    entries: EntryList, tickets: Sequence[int], count: int, seed: str | None
) -> list[str]:
    """Return the record of a draw of `count` entries."""
    layout = entries.layout
    size = f"entries: {len(entries)}"
    if layout.sheet is not None:
        size += f", on the sheet {layout.sheet!r}"
    if entries.has_header_row:
        size += f", below the header {layout.separator.join(layout.headings)[:80]!r}"
    procedure = f"procedure: buffon-pick-{PROCEDURE_VERSION}"
    if entries.weight:
        procedure += f", weights from {entries.weight!r}"
    procedure += ", no seed, so it cannot be repeated" if seed is None else f", seed {seed!r}"
    details = {
        "version": RECORD_VERSION,
        "k": count,
        "seed": seed,
        "weight": entries.weight,
        "options": _reading_options(entries.spec),
        "read_as": _read_as(entries),
        "entries_sha256": entries_digest(entries, tickets),
    }
    return [
        f"list: {entries.label}, SHA-256 {entries.digest}",
        size,
        procedure,
        f"record: {json.dumps(details)}",
    ]
