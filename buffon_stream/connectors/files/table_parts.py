"""Writing one part of a table that rotates. `rotation.py` gives it its name.

A part is full by the size of its rows before compression. That is a sum over the rows, so where a
part ends depends neither on the blocks nor on where a run was resumed.
"""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from buffon_stream.blocks.rows import Changed
from buffon_stream.connectors.files.table_files import TableFileSink
from buffon_stream.formats.batches import JsonBatch
from buffon_stream.formats.table_encoders import Compressed, table_encoder
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.platforms.files import sync_folder
from buffon_stream.sinks.protocol import Mark
from buffon_stream.sinks.table_columns import MEMBER_ROWS

_FIRST_STEP = 256  # rows
_BRACKETS = 3  # bytes of a JSON array, beyond its lines and a comma for each
_FOOTER, _FOOTER_OF_A_COLUMN = 1024, 512  # bytes, roughly, of Arrow and Parquet


class TablePartSink(TableFileSink):
    """Leaves a whole file at `draft`, or beside it if it is sealed, of at most `limit` bytes."""

    def __init__(self, draft: Path, shape: TableShape, limit: int | None) -> None:
        super().__init__(draft.with_suffix(""), shape, follows_link=False)
        text_format = "jsonl" if shape.file_format.sealer else shape.format
        self._text = table_encoder(dataclasses.replace(shape, format=text_format, compression=None))
        self._room = None if limit is None else limit - self._overhead(limit)
        self._filled = 0
        self._step = _FIRST_STEP
        self._is_complete = False

    def _overhead(self, limit: int) -> int:
        """Give the bytes that the file needs beside its rows."""
        if self.shape.is_typed:
            return min(_FOOTER + _FOOTER_OF_A_COLUMN * len(self.shape.columns), limit // 2)
        return _BRACKETS if self.shape.file_format.sealer else len(self._text.header(None))

    def start_at(self, mark: Mark) -> None:
        super().start_at(mark)
        self._filled = mark.filled

    def _has_rows(self, mark: Mark) -> bool:
        return bool(mark.part_samples)

    def _places_of(self, mark: Mark) -> list[Path]:
        return [self.open_path]

    def _here(self) -> Mark:
        return Mark(self.samples, 0, self.samples_in_part, self._size, filled=self._filled)

    def _begin(self, descriptor: int) -> None:
        super()._begin(descriptor)
        if self._sealer and not self.has_content:
            self._sealer.work_ahead()

    def _measured(self, block: Any) -> tuple[bytes, int]:
        """Give the size of a block's kept rows, and their text if it goes straight in the draft."""
        if self.shape.is_typed and not isinstance(block.batch, JsonBatch):
            from buffon_stream.formats.columnar.record_batches import decoded_bytes

            return b"", decoded_bytes(block, self.shape)
        text = self._text.encode(block)
        if not self._sealer:
            return text, len(text)
        # The types of JSON's values differ from block to block, but their text does not.
        more_in_a_row = 4 * len(self.shape.columns) if self.shape.is_typed else 1
        return b"", len(text) + more_in_a_row * text.count(b"\n")

    def _fill(self, block: Any) -> Any:
        """Write the rows that fit, but at least one, and give back the rest.

        The steps double while their rows fit, and halve when they do not.
        """
        if self._room is None or not len(block):
            return super()._fill(block)
        assert self._descriptor is not None
        if not self._has_begun:
            self._begin(self._descriptor)
        while len(block):
            piece = block[: min(self._step, MEMBER_ROWS - self.samples % MEMBER_ROWS)]
            text, size = self._measured(piece)
            is_first_row = len(piece) == 1 and not self._filled
            if not size or self._filled + size <= self._room or is_first_row:
                self._store_measured(piece, text, size)
                block, self._step = block[len(piece) :], max(self._step, 2 * len(piece))
            elif len(piece) == 1:
                break
            else:
                self._step = len(piece) // 2
        return block

    def _store_measured(self, block: Changed, text: bytes, size: int) -> None:
        compressed = self._encoder if isinstance(self._encoder, Compressed) else None
        if not self._sealer:
            self._append(compressed.packed(text) if compressed else text)
        elif size:
            self._sealer.add(block)
        self.samples, self._filled = self.samples + len(block), self._filled + size
        if not compressed or (self._is_resumable and not self.samples % MEMBER_ROWS):
            self._make_cut_point()

    def _name(self, descriptor: int) -> None:
        """Only make the whole file durable, since the checkpoint must be saved before its name."""
        sync_folder(self._whole_file(descriptor))
        self._is_complete = True

    def _end(self, descriptor: int, is_whole: bool) -> None:
        if not self._is_complete:
            super()._end(descriptor, is_whole)
