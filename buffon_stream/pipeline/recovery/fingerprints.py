"""Telling whether a run's source files are still those of its checkpoint.

A source file is known by its size, a digest of its two ends and a checksum. Reading a huge file
takes long, so the checksum catches up while the run goes on. A file's stamp is its inode and its
times. While the stamp is unchanged, a resumed run need not read the file again to check it.
"""

from __future__ import annotations

import hashlib
import os
import time

import trio

from buffon_stream.errors import UsageError
from buffon_stream.file_access.durability import Checksum
from buffon_stream.pipeline.recovery.checkpoints import SourceState
from buffon_stream.platforms.files import changed_at, read_at
from buffon_stream.runtime.time_slicing import in_thread

_SAMPLED = 1 << 20  # bytes at each end of a source file that its digest covers
_STEP = 1 << 27  # bytes that a checksum grows by at a time
_SETTLED = 2 * 10**9  # ns. A file that changed more lately could change again with the same times


def _digest_of_ends(descriptor: int, size: int) -> str:
    """Give a digest of the start and the end of a file's first `size` bytes."""
    start = max(size - _SAMPLED, 0)
    head = read_at(descriptor, min(size, _SAMPLED), 0)
    return hashlib.sha256(head + read_at(descriptor, size - start, start)).hexdigest()


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_mtime_ns, changed_at(status) or 0


def _is_settled(status: os.stat_result) -> bool:
    """Say whether any later change to a file is sure to change its stamp."""
    changed = changed_at(status)
    return bool(changed and time.time_ns() - changed > _SETTLED)


def check_source(path: str, state: SourceState, may_grow: bool) -> None:
    """Refuse a file that is not the state's, and bring the state up to date."""
    with open(path, "rb") as file:
        descriptor, status = file.fileno(), os.fstat(file.fileno())
        size, stamp = status.st_size, _stamp(status)
        if state.size is not None and (size, stamp) != (state.size, state.stamp):
            if (
                not (size == state.size or (may_grow and size > state.size))
                or _digest_of_ends(descriptor, state.size) != state.digest
                or Checksum().extended(descriptor, state.checksum.end) != state.checksum
            ):
                raise UsageError(f"cannot resume: {path} has changed since the checkpoint")
            state.has_grown |= size != state.size
        state.size, state.digest = size, _digest_of_ends(descriptor, size)
        state.stamp = stamp if _is_settled(status) else ()
    read_further(path, state)


def read_further(path: str, state: SourceState) -> bool:
    """Extend a source file's checksum by one step, and say whether there was more to read."""
    with open(path, "rb") as file:
        before = state.checksum
        state.checksum = before.extended(file.fileno(), min(before.end + _STEP, state.size or 0))
    return state.checksum != before


async def stamp_once_settled(path: str, state: SourceState) -> None:
    """Stamp a file that was too new at the start, so that a resume need not read all of it.

    The file may have changed in the meantime without a trace, so it is read once more first.
    """
    if state.stamp or changed_at(status := os.stat(path)) is None:
        return
    if not _is_settled(status):
        await trio.sleep(_SETTLED / 1e9)
    with open(path, "rb") as file:
        status, checksum = os.fstat(file.fileno()), Checksum()
        if not _is_settled(status) or not status.st_size == state.size == state.checksum.end:
            return
        for start in range(0, status.st_size, _STEP):
            end = min(start + _STEP, status.st_size)
            checksum = await in_thread(checksum.extended, file.fileno(), end)
    if checksum == state.checksum:
        state.stamp = _stamp(status)
