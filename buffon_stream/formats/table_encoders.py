"""Turning blocks of rows into bytes for any sink, with the writer of the output's format."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from buffon_stream.blocks.rows import Changed
from buffon_stream.file_access.durability import draft_of
from buffon_stream.formats.compression import Compression, Packer
from buffon_stream.formats.file_formats import load
from buffon_stream.formats.sample_encoders import Encoder
from buffon_stream.formats.table_shapes import TableShape as TableShape
from buffon_stream.platforms.files import copy_permissions


class Compressed(Encoder):
    """Compresses another encoder's bytes. With `is_live`, each block can be unpacked at once."""

    def __init__(self, inner: Encoder, compression: Compression, is_live: bool = False) -> None:
        self._inner, self._packer = inner, Packer(compression, is_live)
        self._is_confirmed = False

    def packed(self, data: bytes) -> bytes:
        """Compress bytes that the inner encoder gave by some other way than `encode`."""
        return self._packer.packed(data)

    def end_member(self) -> bytes:
        """Give the last bytes of the open member. The file can be cut after them, and go on."""
        return self._packer.end_member()

    def header(self, count: int | None) -> bytes:
        self._packer.begin_member()
        return self.packed(self._inner.header(count))

    def encode(self, block: Any) -> bytes:
        return self.packed(self._inner.encode(block))

    def confirm(self) -> None:
        self._inner.confirm()
        self._is_confirmed = True

    def finish(self, is_whole: bool) -> bytes:
        last = self.packed(self._inner.finish(is_whole))
        return last + (self.end_member() if self._is_confirmed else b"")


def table_encoder(shape: TableShape, is_file: bool = False, is_live: bool = False) -> Encoder:
    """Make the encoder of a table. With `is_live`, it holds back as little as its format allows."""
    encoder: Encoder = load(shape.file_format.writer)(shape, is_file, is_live)
    return Compressed(encoder, shape.compression, is_live) if shape.compression else encoder


class Sealer(ABC):
    """Makes a file in a format that has an ending, and so cannot be cut at a mark and go on.

    Where a run may be resumed, rows wait in the sink's `draft`, by way of `append`, in a form that
    can be cut after any block. The file is made from them at the end, beside the draft.
    """

    def __init__(
        self, shape: TableShape, draft: Path, append: Callable[[bytes], None], is_resumable: bool
    ) -> None:
        self._shape, self._is_resumable = shape, is_resumable
        self._draft, self._append = draft, append
        self._path = draft_of(draft)
        self._path.unlink(missing_ok=True)
        self._file: Any = None
        self._compressed: Compressed | None = None

    def work_ahead(self) -> None:  # noqa: B027
        """Make the file as the rows come, if that saves time at its end. The draft is empty."""

    @abstractmethod
    def add(self, block: Changed) -> None:
        """Take a block of rows."""

    @abstractmethod
    def take_up(self, path: Path) -> None:
        """Copy the rows of a finished file into the draft, so that more can follow them."""

    @abstractmethod
    def seal(self) -> Path:
        """Finish the file and give its path. It is yet to be synced and named."""

    def discard(self) -> None:
        """Remove the file that was being made. The draft stays."""
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        self._path.unlink(missing_ok=True)

    def _begin_file(self, encoder: Encoder) -> None:
        if self._shape.compression:
            self._compressed = Compressed(encoder, self._shape.compression)
        self._file = self._path.open("xb")
        copy_permissions(self._draft, self._file.fileno())
        self._write(encoder.header(None))

    def _write(self, data: bytes) -> None:
        self._file.write(self._compressed.packed(data) if self._compressed else data)

    def _end_file(self, encoder: Encoder) -> Path:
        whole = self._compressed or encoder
        whole.confirm()
        self._file.write(whole.finish(is_whole=True))
        self._file.close()
        return self._path


def table_sealer(
    shape: TableShape, draft: Path, append: Callable[[bytes], None], is_resumable: bool
) -> Sealer | None:
    """Make the sealer of a table's file, or give None if the draft can be the file itself."""
    if not shape.file_format.sealer:
        return None
    sealer: Sealer = load(shape.file_format.sealer)(shape, draft, append, is_resumable)
    return sealer
