"""Writing a table to a regular file, which gets its name only when its output has ended well.

A table that is cut short looks like a whole one, so its rows go to a draft first. The draft can be
cut at any mark and go on. For most text formats it is the file itself under another name. For a
format with an ending, a sealer keeps the rows in the draft and makes the file from them at the end.
Compressed text can be cut only between members, which are streams that unpack on their own.

The end comes in this order: sync the draft, save the checkpoint, sync the finished file, rename it,
save the checkpoint again. A crash may come between any two steps, so a resumed run looks for its
mark in the draft and then in the named file. A run that stops keeps its draft only if it has a
checkpoint.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import trio

from buffon_stream import advice
from buffon_stream.connectors.files.sample_files import FileSink
from buffon_stream.errors import RunError, UsageError, reason
from buffon_stream.file_access.durability import Checksum
from buffon_stream.formats.table_encoders import Compressed, Sealer, table_encoder, table_sealer
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.platforms.files import copy_permissions, is_at, rename_over, sync_folder
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.sinks.output_files import DRAFT_SUFFIXES
from buffon_stream.sinks.protocol import Column, Mark
from buffon_stream.sinks.table_columns import MEMBER_ROWS

_DRAFT, _NAMED = 0, 1  # a mark's `part`, which says what file it describes
_COPIED = 1 << 20  # bytes at a time


class TableFileSink(FileSink):
    """Writes a table by way of a draft. Its `samples` counts the rows of the input."""

    _draft_suffixes = DRAFT_SUFFIXES

    def __init__(self, path: Path, shape: TableShape, follows_link: bool = True) -> None:
        target = Path(os.path.realpath(path)) if follows_link and path.is_symlink() else path
        super().__init__(target, Column(path.name, np.uint8, "text"))
        self.shape = shape
        self._sealer: Sealer | None = None
        self._cut_point = Mark()  # the last place at which the draft can be cut
        self._is_named = False

    @property
    def _is_resumable(self) -> bool:
        return self.before_first_write is not None

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kept = "" if self._is_named else ". Nothing was put under that name"
            self._failure = RunError(f"cannot write {self.path}: {reason(error)}{kept}")
            raise self._failure from None

    def _has_rows(self, mark: Mark) -> bool:
        """Say whether a mark describes a file that a resumed run must go on with."""
        return bool(mark.samples)

    def _places_of(self, mark: Mark) -> list[Path]:
        """List where the file of a mark may be. A draft may have been named since."""
        return [self.path] if mark.part == _NAMED else [self.open_path, self.path]

    def _here(self) -> Mark:
        return Mark(self.samples, size=self._size)

    def _file_with(self, mark: Mark) -> Path:
        """Find the file that starts as a mark says."""
        for path in (places := self._places_of(mark)):
            with contextlib.suppress(OSError):
                if self._matches(path, mark, is_finished=mark.part == _NAMED):
                    return path
        raise UsageError(
            f"cannot resume {places[0]}: it is gone, or has changed since the checkpoint. "
            f"Put it back, or start again with {advice.force()}"
        )

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        if self._has_rows(mark):
            self._file_with(mark)

    def _begin(self, descriptor: int) -> None:
        """Make the draft ready for more: start it, cut it back, or copy the named file in."""
        mark = self._last_mark
        holder = self._file_with(mark) if self._has_rows(mark) else None
        self._size = mark.size if holder == self.open_path else 0
        os.ftruncate(descriptor, self._size)
        copy_permissions(self.path, descriptor)
        sync_folder(self.path)
        self._sealer = table_sealer(self.shape, self.open_path, self._append, self._is_resumable)
        if self._sealer:
            if holder == self.path:
                self._sealer.take_up(self.path)
        else:
            self._encoder = table_encoder(self.shape, is_file=True)
            if not holder:
                self._append(self._encoder.header(None))
            elif holder == self.path:
                with holder.open("rb") as file:
                    while data := file.read(min(_COPIED, mark.size - self._size)):
                        self._append(data)
        self._cut_point = self._here()
        self._has_begun = self._has_written = True

    def _fill(self, block: Any) -> Any:
        """Write a whole block, since the file has no limit."""
        assert self._descriptor is not None
        if not self._has_begun:
            self._begin(self._descriptor)
        is_compressed = isinstance(self._encoder, Compressed)
        while is_compressed and self._is_resumable:
            if (room := MEMBER_ROWS - self.samples % MEMBER_ROWS) > len(block):
                break
            self._store(block[:room])
            self._make_cut_point()
            block = block[room:]
        self._store(block)
        if not is_compressed:
            self._make_cut_point()
        return ()

    def _store(self, block: Any) -> None:
        if self._sealer:
            self._sealer.add(block)
        else:
            self._append(self._encoder.encode(block))
        self.samples += len(block)

    def _make_cut_point(self) -> None:
        """End the open member, if any, and note that the draft can be cut here."""
        if isinstance(self._encoder, Compressed):
            self._append(self._encoder.end_member())
        self._cut_point = self._here()

    async def mark(self) -> Mark:
        """Sync the draft, and give the last place at which it can be cut.

        Rows that cannot be made again end the open member now. Rows that can are left in it, so
        that the file's bytes do not depend on the time.
        """
        async with self._syncing, self._writing:
            is_open = self._has_begun and self._descriptor is not None and not self._failure
            if is_open and self.samples > self._cut_point.samples and not self.is_recomputable:
                # A failure here is raised by `write` or `close`.
                with contextlib.suppress(RunError), self._reporting_failure():
                    await in_thread(self._make_cut_point)
        return await super().mark()

    def _position(self) -> Mark:
        return self._cut_point

    def _secure(self, descriptor: int, mark: Mark) -> None:
        if self._is_resumable and not self._is_named and not self._sync_has_failed:
            self._sync(descriptor)
            last = self._last_mark
            known = last.head if last.part == _DRAFT and self._has_rows(last) else Checksum()
            self._last_mark = self._with_digests(descriptor, mark, known)

    async def confirm(self) -> None:
        """Finish the file and name it. The checkpoint is saved before and after that."""
        if self.before_first_write and not self._has_written:
            await self.before_first_write()
        for step in (self._complete, self._name):
            async with self._syncing, self._writing:
                if self._failure:
                    raise self._failure
                with self._reporting_failure():
                    await in_thread(step, self._descriptor)
            if self.save_mark:
                with trio.CancelScope(shield=True):
                    await self.save_mark()

    def _complete(self, descriptor: int) -> None:
        """Put the last bytes in the draft, which may have had no row yet."""
        if not self._has_begun:
            self._begin(descriptor)
        self._make_cut_point()

    def _whole_file(self, descriptor: int) -> Path:
        """Seal the file if its format needs that, sync it, and give its path."""
        self._require_own_draft(descriptor)
        whole = self._sealer.seal() if self._sealer else self.open_path
        with whole.open("r+b") as file:
            self._sync(file.fileno())
        self._require_own_draft(descriptor)  # again, since sealing and syncing take long
        return whole

    def _name(self, descriptor: int) -> None:
        """Give the whole file its name."""
        whole = self._whole_file(descriptor)
        mark = Mark(self.samples, _NAMED, size=whole.stat().st_size)
        if self._is_resumable:
            with whole.open("rb") as file:
                mark = self._with_digests(file.fileno(), mark, Checksum())
            self._require_own_draft(descriptor)
        rename_over(whole, self.path)
        self._is_named, self._last_mark = True, mark
        sync_folder(self.path)

    def _end(self, descriptor: int, is_whole: bool) -> None:
        """Make an unfinished draft durable if a run can resume it, and else remove it."""
        is_replaced = self.open_path.exists() and not is_at(self.open_path, descriptor)
        if self._sealer and not is_replaced:  # its file belongs to whoever has the draft
            self._sealer.discard()
        if self._is_resumable and not self._is_named:
            place = self._cut_point
            if not self._failure:
                self._make_cut_point()
            # An unbroken run would not have ended a member here, so a resume cuts that off.
            self._cut_point = place if self.is_recomputable else self._cut_point
            self._secure(descriptor, self._cut_point)
        elif self._sealer or not self._is_named:
            self._remove_open_file(descriptor)
