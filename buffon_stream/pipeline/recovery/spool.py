"""The spool, which holds a flow's released rows until each of its destinations has them safely.

A flow's spool is a series of files in the folder CHECKPOINT.spool. Each file is the line
"buffon-spool 1", and then frames. A frame is the length and the CRC-32 of its body, as 8 and 4
little-endian bytes, and the body: a `Frame` in MessagePack. It holds a cut, and each output's rows
between the cut before and that one. So a cut is whole or absent, and a frame that a crash has torn
is the end of its file. No row leaves before its frame is on the disk.

A file's name has the number of the run that began the checkpoint, so that no other takes it up.
"""

from __future__ import annotations

import hashlib
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from buffon_stream.errors import RunError, UsageError, reason
from buffon_stream.pipeline.recovery.checkpoints import Cut
from buffon_stream.platforms.files import open_file, sync, sync_folder, write_at

_FIRST_LINE = b"buffon-spool 1\n"
_PREFIX = struct.Struct("<QI")


class Record(msgspec.Struct, array_like=True):
    """Some of one output's rows or samples."""

    output: str
    start: int
    count: int
    columns: str  # a digest of what the output had set and dropped
    data: bytes


class Frame(msgspec.Struct, array_like=True):
    """A cut through a flow, and the records since the cut before."""

    cut: Cut
    records: list[Record]


def spool_folder(checkpoint: Path) -> Path:
    return checkpoint.with_name(checkpoint.name + ".spool")


def holds_rows(checkpoint: Path) -> bool:
    """Say whether any flow of a checkpoint has rows that some destination may still lack."""
    return any(spool_folder(checkpoint).glob("*-*-*.rows"))


def remove_other_spools(checkpoint: Path, run: str | None, is_over: bool = True) -> None:
    """Remove the spools of other runs. Once this one `is_over`, remove an empty folder too."""
    folder = spool_folder(checkpoint)
    with suppress(OSError):
        for path in folder.glob("*-*-*.rows"):
            if run is None or not path.name.startswith(f"{run}-"):
                path.unlink()
        if is_over:
            folder.rmdir()


def _frames_in(path: Path) -> Iterator[Frame]:
    with path.open("r+b") as file:
        sync(file.fileno())  # a killed run may not have, and these rows are about to leave
        size, first_line = os.fstat(file.fileno()).st_size, file.readline(len(_FIRST_LINE))
        if first_line != _FIRST_LINE and first_line[:13] == _FIRST_LINE[:13] and size > 15:
            raise UsageError(f"the spool {path} was written by a later release")
        while len(prefix := file.read(_PREFIX.size)) == _PREFIX.size:
            length, checksum = _PREFIX.unpack(prefix)
            if not 0 < length <= size or zlib.crc32(body := file.read(length)) != checksum:
                return
            yield msgspec.msgpack.decode(body, type=Frame)


class Spool:
    """The files of one flow's spool. Its methods wait for the disk, and one runs at a time."""

    def __init__(self, checkpoint: Path, run: str, flow: str) -> None:
        self.folder = spool_folder(checkpoint)
        self._stem = f"{run}-{hashlib.sha256(flow.encode()).hexdigest()[:16]}"
        self._ends: dict[Path, int] = {}  # the offset of each file's last cut, oldest first
        self._next_number = 0
        self._open: tuple[Path, int] | None = None  # the file that takes frames, and its descriptor
        self._size = 0

    def frames(self) -> Iterator[Frame]:
        """Yield what earlier runs left, in order."""
        try:
            for path in sorted(self.folder.glob(f"{self._stem}-*.rows")):
                self._next_number = max(self._next_number, int(path.stem.split("-")[-1]) + 1)
                self._ends.setdefault(path, 0)
                for frame in _frames_in(path):
                    self._ends[path] = frame.cut.offset
                    yield frame
        except (OSError, msgspec.MsgspecError) as error:
            raise UsageError(f"cannot read the spool {self.folder}: {reason(error)}") from None

    def append(self, frame: Frame) -> None:
        """Write a frame, and make it durable."""
        body = msgspec.msgpack.encode(frame)
        prefix = _PREFIX.pack(len(body), zlib.crc32(body))
        try:
            _, descriptor = self._open or self._begin_file()
            for data in (prefix if self._size else _FIRST_LINE + prefix), body:
                view = memoryview(data)
                while view:
                    written = write_at(descriptor, view, self._size)
                    view, self._size = view[written:], self._size + written
            sync(descriptor)
        except OSError as error:
            raise RunError(f"cannot write the spool {self.folder}: {reason(error)}") from None
        finally:
            if self._open:  # a frame that seemed to fail may be there all the same
                self._ends[self._open[0]] = frame.cut.offset

    def make_folder(self) -> None:
        """Make the folder, by which a later run knows that no spool was deleted."""
        if not self.folder.is_dir():
            self.folder.mkdir(0o700, exist_ok=True)
            sync_folder(self.folder)

    def _begin_file(self) -> tuple[Path, int]:
        self.make_folder()
        path = self.folder / f"{self._stem}-{self._next_number:012}.rows"
        self._open = path, open_file(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self._next_number, self._size = self._next_number + 1, 0
        sync_folder(path)
        return self._open

    def forget_before(self, offset: int) -> None:
        """Remove the files that hold no row from this offset on. The next frame starts a file."""
        if self._open:
            os.close(self._open[1])
            self._open = None
        for path, end in list(self._ends.items()):
            if end > offset:
                return
            with suppress(OSError):  # it is tried again next time
                path.unlink(missing_ok=True)
                del self._ends[path]
