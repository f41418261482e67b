"""Writing the rows that an output skipped, each with its place and cause, as JSON Lines.

The file holds raw values, so only its owner may read it. It is written in place, so that it can be
watched. Most blocks have no such row, and they cost neither a thread nor a sync.
"""

from __future__ import annotations

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from buffon_stream.blocks.rows import Changed, Fault
from buffon_stream.connectors.files.sample_files import FileSink
from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.formats.compression import split_suffix
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.formats.table_text_writing import JsonLines
from buffon_stream.platforms.files import is_private, make_private
from buffon_stream.sinks.protocol import Column, Mark

VERSION = 1
_STREAMS = Path("-"), Path("/dev/stdout"), Path("/dev/stderr")
_SPARSE = 100  # rows for each bad one, beyond which it pays to encode those one at a time


class RejectsSink(FileSink):
    """Writes the `rejected` rows of blocks of this shape. Its `samples` counts all their rows."""

    _mode = 0o600

    def __init__(self, path: Path, output: str, shape: TableShape) -> None:
        if path in _STREAMS or (path.exists() and not path.is_file()):
            raise UsageError(f"rejects hold raw values, so they need a regular file, not {path}")
        if split_suffix(path)[1]:
            raise UsageError(f"rejects are plain JSON Lines, so {path} would mislead. Use .jsonl")
        target = Path(os.path.realpath(path)) if path.is_symlink() else path
        super().__init__(target, Column(output, np.uint8, "text"))
        self._rows = JsonLines(dataclasses.replace(shape, format="jsonl", compression=None))

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        if mark.size:
            super().check_mark(mark, is_finished)

    def _begin(self, descriptor: int) -> None:
        """Make the file private. One that others may have open is replaced, if it starts afresh."""
        if not self._size and not is_private(descriptor):
            self._remove_open_file(descriptor)
            self._claim()
            os.close(descriptor)
        assert self._descriptor is not None
        make_private(self._descriptor)
        super()._begin(self._descriptor)

    @property
    def _is_at_rest(self) -> bool:
        return self._has_begun and not self._failure and not self._writing.locked()

    async def write(self, block: Any) -> None:
        if self._is_at_rest and not (len(block) and block.rejected):
            self.samples += len(block)
        else:
            await super().write(block)

    def _objects(self, block: Changed, rows: list[int]) -> list[bytes]:
        """Give some rows of a block as JSON objects."""
        if len(rows) * _SPARSE < len(block):
            return [self._objects(block[row : row + 1], [0])[0] for row in rows]
        chosen = np.zeros(len(block), np.bool_)
        chosen[rows] = True
        try:
            lines = self._rows.encode(Changed(block.batch, chosen, block.columns)).splitlines()
        except InputFormatError:  # a type with no text. The place still tells which row it was
            return [b"null"] * len(rows)
        return lines or [b"{}"] * len(rows)

    def _line(self, fault: Fault, row: bytes | None) -> bytes:
        fields = {"version": VERSION, "output": self._column.name}
        fields |= {"place": fault.place, "cause": fault.cause}
        if row is None:
            fields["text"] = fault.text
        text = json.dumps(fields, ensure_ascii=False, separators=(",", ":"))
        line = text.encode(errors="backslashreplace")
        return line + b"\n" if row is None else b'%s,"row":%s}\n' % (line[:-1], row)

    def _store(self, block: Any) -> None:
        assert self._descriptor is not None
        rows = sorted({fault.row for fault in block.rejected if fault.text is None})
        objects = dict(zip(rows, self._objects(block, rows), strict=True)) if rows else {}
        try:
            self._append(b"".join(self._line(f, objects.get(f.row)) for f in block.rejected))
        except OSError:
            os.ftruncate(self._descriptor, self._size)
            raise
        self.samples += len(block)

    async def mark(self) -> Mark:
        if self._is_at_rest and self._size == self._last_mark.size and self._last_mark.tail:
            return replace(self._last_mark, samples=self.samples, part_samples=self.samples)
        return await super().mark()
