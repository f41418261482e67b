"""Writing samples in a format that can be read only once its footer is written, such as Parquet.

To seal a file is to write its footer, sync it, and rename it from its draft's name to its own. So a
crash never leaves an unreadable file under that name. A draft cannot be read, so the mark moves
only when a file is sealed, and a resumed run copies the sealed samples into a new draft.

Room for the footer is claimed ahead of each write, so that a full disk still leaves a readable
file.
"""

from __future__ import annotations

import dataclasses
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import Block, as_array
from buffon_stream.connectors.files.sample_files import CHECKED_BYTES, FileSink
from buffon_stream.errors import log
from buffon_stream.file_access.durability import Checksum
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS, Columnar
from buffon_stream.platforms.files import rename_over, reserve, sync_folder
from buffon_stream.sinks.output_files import DRAFT_SUFFIX, SECOND_DRAFT_SUFFIX
from buffon_stream.sinks.protocol import Column, Mark


class SealedFileSink(FileSink):
    """Writes each part as a draft, and seals it when it is full or the run stops."""

    _draft_suffixes = (DRAFT_SUFFIX,)
    _encoder: Columnar

    def __init__(self, path: Path, column: Column, rotate: int | None = None) -> None:
        # How well a batch packs is known only afterwards, so even unpacked it is a small share.
        bits = 1 if column.dtype is np.bool_ else 64
        batch = max(8 * rotate // (4 * bits), 1) if rotate else None
        super().__init__(path, dataclasses.replace(column, batch=batch), rotate)
        self._format = SAMPLE_FORMATS[column.format]
        self._head = Checksum()  # of the samples, as the same ones may be sealed again with more
        self._torn_by: OSError | None = None

    def _rows(self, path: Path, count: int) -> Iterator[NDArray[Any]]:
        """Read the first `count` samples of a sealed file. Raise ValueError if it has fewer."""
        assert self._format.read_back
        for batch in self._format.read_back(path):
            yield batch.column(0).to_numpy(zero_copy_only=False)[:count]
            if (count := count - len(batch)) <= 0:
                return
        raise ValueError("it has too few rows")

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        super().check_mark(mark, is_finished)
        if not self.rotate and self.open_path.exists():
            log.warning(
                "%s was not sealed, so its samples from number %s on are made again. With "
                "`rotate`, a crash loses only the open part",
                self.open_path,
                f"{mark.samples + 1:,}",
            )

    def _matches(self, path: Path, mark: Mark, is_finished: bool) -> bool:
        head, size = Checksum(), path.stat().st_size
        try:
            for rows in self._rows(path, mark.part_samples):
                head = _with_rows(head, rows)
                if is_finished and head.end == CHECKED_BYTES:
                    break
        except (ValueError, IndexError):
            return False
        return mark.head in (head, Checksum()) and (not is_finished or mark.size in (size, 0))

    def _begin(self, descriptor: int) -> None:
        """Start a draft, with the samples that an earlier run sealed in this part."""
        samples, self.samples = self.samples, self._in_earlier_parts
        self._is_new, self._head = True, Checksum()  # if this fails, the sealed file stays as it is
        try:
            super()._begin(descriptor)
            if samples > self._in_earlier_parts:
                for rows in self._rows(
                    self.files.part(self._part), samples - self._in_earlier_parts
                ):
                    self._store(rows)
        finally:
            self.samples = samples

    def _fitting(self, block: Block) -> int:
        """Count the samples that complete a batch, or 0 if no more batches fit."""
        encoder = self._encoder
        if encoder.held or not encoder.batches:
            return encoder.batch - encoder.held
        size = self._size + encoder.batches * self._format.footer_bytes
        has_room = size + size // encoder.batches <= (self.rotate or 0)
        return encoder.batch if has_room else 0

    def _store(self, block: Block) -> None:
        assert self._descriptor is not None
        for start in range(0, len(block), 1 << 16):
            piece, encoder = block[start : start + (1 << 16)], self._encoder
            waiting = encoder.held + len(piece)
            batches = encoder.batches + waiting // encoder.batch + 2
            footer = 4096 + 8 * len(self._column.name) + 1024 * batches
            ahead = int((0.25 if self._column.dtype is np.bool_ else 11) * waiting) + footer
            reserve(self._descriptor, self._size, ahead)
            try:
                self._append(encoder.encode(piece))
            except OSError as error:  # the encoder cannot take the batch back
                self._torn_by = error
                raise
            self._head = _with_rows(self._head, piece)
            self.samples += len(piece)

    async def mark(self) -> Mark:
        return self._last_mark

    def _end(self, descriptor: int, is_whole: bool) -> None:
        """Seal the part. If that fails, remove the draft and stay at the last mark."""
        count = self.samples_in_part
        mark, self.samples = self._last_mark, self._last_mark.samples  # until it is sealed
        try:
            if self._torn_by:
                raise self._torn_by
            if self._failure and self._in_earlier_parts + count == mark.samples:
                return
            self._append(self._encoder.finish(is_whole))
            os.ftruncate(descriptor, self._size)
            self._sync(descriptor)
            self._require_own_draft(descriptor)
            rename_over(self.open_path, self.files.part(self._part))
        finally:
            self._remove_open_file(descriptor)
        self.samples = self._in_earlier_parts + count
        sync_folder(self.path)
        self._last_mark = Mark(self.samples, self._part, count, self._size, head=self._head)


class SealedDraftSink(SealedFileSink):
    """Seals a file whose own name is that of a draft, for `rotation.py` to name."""

    _draft_suffixes = (SECOND_DRAFT_SUFFIX,)


def _with_rows(head: Checksum, block: Block) -> Checksum:
    """Extend the checksum of a file's first samples by a block."""
    if head.end == CHECKED_BYTES:
        return head
    data = as_array(block).tobytes()[: CHECKED_BYTES - head.end]
    return Checksum(head.end + len(data), zlib.crc32(data, head.crc))
