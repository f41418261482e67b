"""Writing samples to regular files, each of which can be read after any stop or failure.

A mark promises that the file's first `size` bytes are on the disk. So the position is taken first,
then the file is synced, and only then does that position become the mark. After a sync has failed
the mark never moves again. The mark also holds digests of the file, by which a resumed run tells
that it is the same one. That run cuts off whatever lies behind the mark.

Opening only locks the file. What an earlier run left in it stays until the first write, so a run
that fails before it has a sample destroys nothing.

The disk is used from worker threads, so that a slow one holds back only its own output. The lock
`_writing` covers the position and the encoder. The lock `_syncing` keeps the descriptor open during
a sync, while writes go on. Whoever needs both takes `_syncing` first.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import trio
from msgspec.structs import replace

from buffon_stream import advice
from buffon_stream.blocks.bits import NO_BITS, Bits, Block
from buffon_stream.errors import RunError, UsageError, reason
from buffon_stream.file_access.durability import Checksum, make_folder_for, open_locked
from buffon_stream.formats.sample_encoders import Encoder, Packed
from buffon_stream.platforms.files import is_at, read_at, sync, sync_folder, write_at
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.sinks.output_files import OutputFiles, refuse_other_writers
from buffon_stream.sinks.protocol import Column, Mark, Resumption, Sink

CHECKED_BYTES = 1 << 26  # at a file's start. Reading more would make a long run slow to resume
_TAIL = 4096  # bytes before a mark that its `tail` covers


class FileSink(Sink):
    """Writes one file, or with `rotate` a series of files of at most so many bytes each."""

    resumption = Resumption.CUT_BACK
    files: OutputFiles
    _draft_suffixes: tuple[str, ...] = ()
    _mode = 0o666  # of a new file, before the umask

    def __init__(self, path: Path, column: Column, rotate: int | None = None) -> None:
        self.path = path
        self.rotate = rotate
        self.files = OutputFiles(path, bool(rotate), self._draft_suffixes)
        self._column = column
        self._descriptor: int | None = None
        self._encoder = Encoder()
        self._part = self._size = 0
        self._in_earlier_parts = 0  # samples
        self._is_new = False  # whether this run made the open file
        self._has_begun = False  # whether it has written to the open file
        self._has_written = False  # whether it has written to any part
        self._failure: RunError | None = None
        self._sync_has_failed = False
        self._last_mark = Mark()
        self._writing, self._syncing = trio.Lock(), trio.Lock()

    @property
    def obstacle(self) -> str:
        return "its disk does not take the write"

    @property
    def open_path(self) -> Path:
        """The path that the current part has while it is written."""
        return self.files.open_part(self._part)

    @property
    def samples_in_part(self) -> int:
        return self.samples - self._in_earlier_parts

    @property
    def has_content(self) -> bool:
        """Whether the current part holds a sample. Packed coins count once they fill a byte."""
        return self.samples_in_part >= (8 if self._column.packs_bits else 1)

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        """Turn an OSError into a RunError that says what is kept, and remember it."""
        try:
            yield
        except OSError as error:
            kept = ""
            if self._sync_has_failed:
                kept = f". Only the first {self._last_mark.samples:,} samples are safely on disk"
            elif self.samples:
                kept = f". The {self.samples:,} samples before are kept"
            path = self.files.part(self._part)
            self._failure = RunError(f"cannot write {path}: {reason(error)}{kept}")
            raise self._failure from None

    def _with_digests(self, descriptor: int, mark: Mark, known: Checksum) -> Mark:
        """Add the file's digests to a mark. `known` is a checksum of an earlier mark.

        A header that holds the count is left out, since its count may have run ahead of the mark.
        """
        header = len(self._column.encoder().header(0))
        unchecked = header if self._column.header_holds_count else 0
        end = min(mark.size, CHECKED_BYTES)
        head = (known if known.end else Checksum(unchecked)).extended(descriptor, end)
        start = max(mark.size - _TAIL, header)
        tail = hashlib.sha256(read_at(descriptor, max(mark.size - start, 0), start))
        return replace(mark, head=head, tail=tail.hexdigest()[:32])

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        """Refuse to go on with a file that is not as the mark left it."""
        path = self.files.part(mark.part)
        try:
            is_same = not mark.part_samples or self._matches(path, mark, is_finished)
        except OSError as error:
            raise UsageError(
                f"cannot resume {path}: {reason(error)}. "
                f"Put it back, or start again with {advice.force()}"
            ) from None
        if not is_same:
            raise UsageError(f"cannot resume {path}: it has changed since the checkpoint")

    def _matches(self, path: Path, mark: Mark, is_finished: bool) -> bool:
        """Say whether a file starts as a mark says, and also ends there if it is finished."""
        with path.open("rb") as file:
            extra = os.fstat(file.fileno()).st_size - mark.size
            found = self._with_digests(file.fileno(), mark, Checksum())
            if is_finished and mark.odd_bits:
                file.seek(mark.size)
                return found == mark and file.read(2) == _bits(mark.odd_bits).packed().tobytes()
        # A mark of checkpoint version 1 has no head, and leaves out a last byte of odd bits.
        padding = 1 if self._column.packs_bits and not mark.head.end else 0
        is_right_size = 0 <= extra <= padding if is_finished else extra >= 0
        return is_right_size and found.tail == mark.tail and mark.head in (found.head, Checksum())

    def start_at(self, mark: Mark) -> None:
        self.samples, self._part, self._size = mark.samples, mark.part, mark.size
        self._in_earlier_parts, self._last_mark = mark.samples - mark.part_samples, mark

    async def open(self) -> None:
        with self._reporting_failure():
            make_folder_for(self.path)
            self._claim()

    def _claim(self) -> None:
        """Open and lock the current part, unless another run is writing it or its draft."""
        self._is_new, self._has_begun = not os.path.lexists(path := self.open_path), False
        if (descriptor := open_locked(path, self._mode)) is None:
            raise UsageError(f"another run is writing {path}")
        try:  # only now, so that of two runs that start at once, at least one sees the other
            refuse_other_writers(self.files.part(self._part), own=path)
        except UsageError:
            if self._is_new:
                self._remove_open_file(descriptor)
            os.close(descriptor)
            raise
        self._descriptor = descriptor

    def _remove_open_file(self, descriptor: int) -> None:
        """Remove the open file, unless its name has passed to a file of another run."""
        if is_at(self.open_path, descriptor):
            self.open_path.unlink(missing_ok=True)

    def _require_own_draft(self, descriptor: int) -> None:
        """Fail if the draft's name has passed to another file, which may well be unfinished."""
        if not is_at(self.open_path, descriptor):
            raise FileNotFoundError(
                errno.ENOENT, f"its draft, {self.open_path}, was removed during the run"
            )

    def _begin(self, descriptor: int) -> None:
        """Make the open file ready for more: give it a header, or cut it back to the mark."""
        self._encoder = self._column.encoder(is_file=True)
        if self.samples == self._in_earlier_parts:
            self._size = 0
            os.ftruncate(descriptor, 0)
            self._append(self._encoder.header(0))
        elif self._last_mark.odd_bits:
            self._encoder.encode(_bits(self._last_mark.odd_bits))
        self._count_in_header()
        os.ftruncate(descriptor, self._size)
        sync_folder(self.path)

    def _drop_later_parts(self) -> None:
        """Remove the parts that an earlier run wrote after the current one."""
        if not self.rotate:
            return
        for path in self.path.parent.iterdir():
            if (self.files.part_number(path.name) or 0) > self._part:
                path.unlink()

    def _append(self, data: bytes) -> None:
        assert self._descriptor is not None
        written = 0
        while written < len(data):
            written += write_at(self._descriptor, memoryview(data)[written:], self._size + written)
        self._size += written

    def _count_in_header(self) -> None:
        """Bring the count in the header up to date, if the format has one.

        This comes after the data, so that a reader never finds fewer samples than the header says.
        """
        if self._column.header_holds_count and self._descriptor is not None:
            write_at(self._descriptor, self._encoder.header(self.samples_in_part), 0)

    async def write(self, block: Block) -> None:
        if not self._has_written and self.before_first_write:
            await self.before_first_write()
        while len(block := await self.write_what_fits(block)):
            await self._next_part()

    async def write_what_fits(self, block: Block) -> Block:
        """Write as much of a block as fits in the current part, and give back the rest."""
        async with self._writing:
            if self._failure:
                raise self._failure
            with self._reporting_failure():
                return await in_thread(self._fill, block)

    async def confirm(self) -> None:
        await self.write(NO_BITS)

    def _fill(self, block: Block) -> Block:
        assert self._descriptor is not None
        if not self._has_written:
            self._drop_later_parts()
        if not self._has_begun:
            self._begin(self._descriptor)
        self._has_begun = self._has_written = True
        while len(block):
            room = self._fitting(block) if self.rotate else len(block)
            if room <= 0 and self.samples > self._in_earlier_parts:
                break
            self._store(block[: max(room, 1)])
            block = block[max(room, 1) :]
        return block

    def _fitting(self, block: Block) -> int:
        """Count the samples of a block that fit in this part."""
        return self._encoder.fitting(block, max((self.rotate or 0) - self._size, 0))

    def _store(self, block: Block) -> None:
        """Append a block. If the disk takes only some of it, keep the whole samples."""
        assert self._descriptor is not None
        held, data = self._encoder.held, self._encoder.encode(block)
        try:
            self._append(data)
        except OSError:
            self._encoder, self.samples = self._column.encoder(True), self.samples - held
            room = os.fstat(self._descriptor).st_size - self._size
            fitting = min(self._encoder.fitting(block, max(room, 0)), held + len(block))
            self.samples += fitting
            self._size += room if held else len(self._encoder.encode(block[:fitting]))
            os.ftruncate(self._descriptor, self._size)
            self._count_in_header()
            raise
        self.samples += len(block)
        self._count_in_header()

    async def _next_part(self) -> None:
        """Close this part and open the next. A stop cannot come between the two."""
        with trio.CancelScope(shield=True):
            await self.close(is_whole=False)
            self._part, self._in_earlier_parts = self._part + 1, self.samples
            self._last_mark = Mark(self.samples, self._part)
            # A consumer may take a part away once the next one is there, so note that first.
            if self.save_mark:
                await self.save_mark()
            await self.open()

    def _position(self) -> Mark:
        """Say how far the writing has come, durable or not."""
        odd = self._encoder.odd.bools() if isinstance(self._encoder, Packed) else ()
        odd_bits = "".join("01"[int(bit)] for bit in odd)
        return Mark(self.samples, self._part, self.samples_in_part, self._size, odd_bits=odd_bits)

    def _sync(self, descriptor: int) -> None:
        """Sync the file, and remember if that fails.

        Linux reports a lost write only once, so no later success may move the mark.
        """
        try:
            sync(descriptor)
        except OSError:
            self._sync_has_failed = True
            raise

    def _secure(self, descriptor: int, mark: Mark) -> None:
        """Sync the file, and then make a position that was taken earlier the mark."""
        if not self._sync_has_failed:
            self._sync(descriptor)
            self._last_mark = self._with_digests(descriptor, mark, self._last_mark.head)

    async def mark(self) -> Mark:
        """Sync the file and give its mark. A failure is raised by `write` or `close` later."""
        async with self._syncing:
            async with self._writing:
                is_sound = self._has_begun and not self._failure
                mark = self._position()
            if is_sound and self._descriptor is not None:
                with contextlib.suppress(RunError), self._reporting_failure():
                    await in_thread(self._secure, self._descriptor, mark)
        return self._last_mark

    def _end(self, descriptor: int, is_whole: bool) -> None:
        """Write the part's last bytes and make it durable."""
        mark = self._position()
        self._append(last := self._encoder.finish(is_whole))
        if not last:  # the odd bits of a stopped run are only in the mark
            self.samples -= self._encoder.held
        self._secure(descriptor, mark)

    async def close(self, is_whole: bool) -> None:
        with trio.CancelScope(shield=True):
            async with self._syncing:
                if (descriptor := self._descriptor) is None:
                    return
                with self._reporting_failure():
                    try:
                        if self._has_begun:
                            await in_thread(self._end, descriptor, is_whole)
                        elif self._is_new:
                            self._remove_open_file(descriptor)
                    finally:
                        self._descriptor = None
                        os.close(descriptor)
        if self._failure:
            raise self._failure


def _bits(digits: str) -> Bits:
    return Bits.from_bools(np.array([digit == "1" for digit in digits]))
