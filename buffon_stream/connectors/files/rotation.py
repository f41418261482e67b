"""Writing an output as a series of parts, each of which is whole once it has its name.

Rows rotate in this way, and so do samples that rotate by time. The open part has a sink of its own,
which writes a draft. A mark is that sink's, with the part's number, so it says too that every
earlier part is complete.

A consumer may take a part as soon as it is named, and its rows must then never be drawn again. So a
part ends in this order: finish and sync its draft, save a checkpoint whose mark is at the start of
the next part, and rename the draft. After a crash before the save, a resumed run cuts the draft
back to the older mark. After a crash behind it, it only renames what is left. It never looks at a
part that has its name.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path

import numpy as np
import trio
from msgspec.structs import replace

from buffon_stream.blocks.bits import Block
from buffon_stream.blocks.rows import Changed
from buffon_stream.connectors.files.sample_files import FileSink
from buffon_stream.errors import RunError, reason
from buffon_stream.file_access.durability import draft_of
from buffon_stream.formats.compression import split_suffix
from buffon_stream.platforms.files import rename_over, sync_folder
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.sinks.output_files import DRAFT_SUFFIXES, OutputFiles
from buffon_stream.sinks.protocol import Mark, Resumption, Sink


class RotatingSink(Sink):
    """Writes parts of at most a size or a time. The sink of a part sees to the size."""

    resumption = Resumption.CUT_BACK
    files: OutputFiles

    def __init__(
        self, path: Path, rotate: int | timedelta, part_sink: Callable[[Path], FileSink]
    ) -> None:
        """`part_sink` makes a sink that leaves a whole file at a draft's path, or at its draft."""
        self.files = OutputFiles(path, True, DRAFT_SUFFIXES, bool(split_suffix(path)[1]))
        self._seconds = rotate.total_seconds() if isinstance(rotate, timedelta) else math.inf
        self._part_sink = part_sink
        self._due = math.inf  # when the open part must end
        self._is_open = self._has_written = self._has_failed = False
        self._turn = trio.Lock()  # of a write, or of the clock
        self._has_new_due = trio.Event()
        self.start_at(Mark())

    @property
    def obstacle(self) -> str:
        return self._part.obstacle

    @property
    def _is_repeatable(self) -> bool:
        """Whether the parts must be those of an unbroken run, so that none may end early."""
        return self.is_recomputable and self._seconds == math.inf

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._has_failed = True
            if not isinstance(error, OSError):
                raise
            path = error.filename2 or error.filename or self.files.path
            raise RunError(f"cannot write {path}: {reason(error)}") from None

    def _sink_at(self, mark: Mark) -> FileSink:
        sink = self._part_sink(self.files.open_part(mark.part))
        sink.start_at(replace(mark, part=0))
        return sink

    def start_at(self, mark: Mark) -> None:
        self.samples, self._number, self._part = mark.samples, mark.part, self._sink_at(mark)

    def check_mark(self, mark: Mark, is_finished: bool) -> None:
        if (sink := self._sink_at(mark)).has_content:
            sink.check_mark(replace(mark, part=0), is_finished=False)

    def _name(self, number: int) -> None:
        """Give a complete part its name, unless it has had it already."""
        draft = self.files.open_part(number)
        if draft_of(draft).exists():
            rename_over(draft_of(draft), draft)
        if draft.exists():
            rename_over(draft, self.files.part(number))
            sync_folder(draft)

    async def _open_part(self) -> None:
        self._part.is_recomputable = self.is_recomputable
        self._part.before_first_write = self.before_first_write
        await self._part.open()
        self._is_open = True

    async def open(self) -> None:
        with self._noting_failure():
            await self._open_part()
            if self._number:
                await in_thread(self._name, self._number - 1)
        if self._part.has_content and not self._is_repeatable:
            self._due = -math.inf  # its rows have waited, and the new ones may have other columns

    def _drop_older_parts(self) -> None:
        """Remove what another run left under the numbers that this one is going to use."""
        own = self.files.open_part(self._number), self._part.open_path
        for path in self.files.path.parent.iterdir():
            number = self.files.part_number(path.name)
            if number is not None and number >= self._number and path not in own:
                path.unlink(missing_ok=True)

    async def _prepare(self) -> None:
        if not self._has_written:
            if self.before_first_write:
                await self.before_first_write()
            await in_thread(self._drop_older_parts)
            self._has_written = True

    async def _end_part(self, is_whole: bool = False) -> None:
        """Finish the open part and name it. `is_whole` says that no sample will follow."""
        with trio.CancelScope(shield=True):
            await self._prepare()
            await self._part.confirm()
            self._is_open, self._due = False, math.inf
            await self._part.close(is_whole)
            # Coins that fill no byte move on to the next part.
            odd = "" if is_whole else (await self._part.mark()).odd_bits
            self.start_at(Mark(self.samples, self._number + 1, len(odd), odd_bits=odd))
            if self.save_mark:
                await self.save_mark()
            await in_thread(self._name, self._number - 1)

    async def _next_part(self) -> None:
        with trio.CancelScope(shield=True):
            await self._end_part()
            await self._open_part()

    def _from_first_kept_row(self, block: Block) -> Block:
        """Count the rows before the first that is kept as done, since they begin no part."""
        if not isinstance(block, Changed) or block.kept is None:
            return block
        skipped = int(np.argmax(block.kept)) if block.kept.any() else len(block)
        self.samples += skipped
        self._part.start_at(Mark(self.samples))
        return block[skipped:]

    async def write(self, block: Block) -> None:
        async with self._turn:
            with self._noting_failure():
                await self._prepare()
                while len(block):
                    if trio.current_time() >= self._due:
                        await self._next_part()
                    if not self._part.has_content:
                        block = self._from_first_kept_row(block)
                    if len(block):
                        block = await self._fill(block)

    async def _fill(self, block: Block) -> Block:
        """Write what fits in the open part, note when that must end, and give back the rest."""
        now = trio.current_time()
        try:
            rest = await self._part.write_what_fits(block)
        finally:
            self.samples = self._part.samples
        if len(rest):
            self._due = -math.inf
        elif self._part.has_content and now + self._seconds < self._due:
            self._due = now + self._seconds
            self._has_new_due.set()
        return rest

    async def run_beside(self) -> None:
        """End each part when it is due, even if no block comes."""
        while True:
            self._has_new_due = trio.Event()
            with trio.move_on_at(self._due):
                await self._has_new_due.wait()
            async with self._turn:
                if self._has_failed:
                    return
                if trio.current_time() >= self._due:
                    with self._noting_failure():
                        await self._next_part()

    async def mark(self) -> Mark:
        while True:
            part = self._part
            mark = await part.mark()
            if part is self._part:  # or else the mark would lead back into a complete part
                return replace(mark, part=self._number)

    async def confirm(self) -> None:
        """End the last part. It is empty only if the output has no other."""
        with self._noting_failure():
            await self._prepare()
            if self._part.samples_in_part or not self._number:
                await self._end_part(is_whole=True)

    async def close(self, is_whole: bool) -> None:
        """Name the open part after a stop, so that an endless output can be read."""
        is_stopped = self._is_open and not is_whole and not self._has_failed
        try:
            if is_stopped and self._part.has_content and not self._is_repeatable:
                with self._noting_failure():
                    await self._end_part()
        finally:
            await self._part.close(is_whole=False)
