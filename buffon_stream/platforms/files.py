"""Regular files: opening, locking, syncing and renaming them, and where caches are kept."""

from __future__ import annotations

import errno
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from buffon_stream.platforms import IS_MACOS, IS_WINDOWS, optional, windows

_fcntl = optional("fcntl")
_NO_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.EACCES, errno.EBADF  # not failures
_RENAME_SECONDS = 2
_positions: dict[int, threading.Lock] = {}


def open_file(path: str | Path, flags: int, mode: int = 0o666) -> int:
    """Open a binary descriptor, which does not keep its file from being renamed or removed."""
    return windows.open_shared(str(path), flags) if IS_WINDOWS else os.open(path, flags, mode)


@contextmanager
def _moved_to(descriptor: int, offset: int) -> Iterator[None]:
    """Move a descriptor to an offset and back, under a lock, for a system with no `pread`."""
    with _positions.setdefault(descriptor, threading.Lock()):
        before = os.lseek(descriptor, 0, os.SEEK_CUR)
        os.lseek(descriptor, offset, os.SEEK_SET)
        try:
            yield
        finally:
            os.lseek(descriptor, before, os.SEEK_SET)


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    """Read at an offset, without moving the descriptor. Threads may share it."""
    if hasattr(os, "pread"):
        return os.pread(descriptor, size, offset)
    with _moved_to(descriptor, offset):
        return os.read(descriptor, size)


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> int:
    """Write at an offset, without moving the descriptor, and return the bytes written."""
    if hasattr(os, "pwrite"):
        return os.pwrite(descriptor, data, offset)
    with _moved_to(descriptor, offset):
        return os.write(descriptor, data)


def reserve(descriptor: int, offset: int, size: int) -> None:
    """Claim room on the disk, where the system can."""
    if allocate := optional("posix_fallocate", os):
        allocate(descriptor, offset, size)


def sync(descriptor: int) -> None:
    """Make durable what was written to a descriptor, which must be open for writing.

    On macOS, `fsync` would leave the data in the drive's cache.
    """
    if (full_sync := _fcntl and optional("F_FULLFSYNC", _fcntl)) is not None:
        try:
            _fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _NO_SYNC:
                raise
    os.fsync(descriptor)


def sync_folder(path: Path) -> None:
    """Make a new or renamed file's name durable, where the file system can."""
    try:
        descriptor = open_file(path.parent, os.O_RDWR if IS_WINDOWS else os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def try_lock(descriptor: int) -> bool:
    """Lock an open file without waiting, and return False if another run holds the lock.

    Some network file systems have no locks. There it always returns True.
    """
    if IS_WINDOWS:
        return windows.try_lock(descriptor)
    try:
        if _fcntl:
            _fcntl.flock(descriptor, _fcntl.LOCK_EX | _fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def is_locked(path: str | Path) -> bool:
    """Say whether another run, or another part of this one, holds the lock of a file."""
    with suppress(OSError), open(open_file(path, os.O_RDONLY), "rb") as file:
        return not try_lock(file.fileno())
    return False


def is_at(path: str | Path, descriptor: int) -> bool:
    """Say whether a path still leads to an open file, which may have been removed or replaced."""
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False


def rename_over(draft: str | Path, path: str | Path) -> None:
    """Replace a file with its draft in one step.

    Windows refuses while another program has either open, as a virus scanner briefly does, so there
    it keeps trying for a while.
    """
    deadline = time.monotonic() + _RENAME_SECONDS
    while True:
        try:
            return os.replace(draft, path)
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if time.monotonic() > deadline:
                problem = "it is read-only, or another program has it open"
                raise PermissionError(error.errno, problem) from None
        time.sleep(0.02)


def copy_permissions(older: Path, descriptor: int) -> None:
    """Give a new file the permissions of the one it replaces, so that it stays private.

    On Windows, its folder decides.
    """
    if change := optional("fchmod", os):
        with suppress(OSError):
            change(descriptor, older.stat().st_mode & 0o777 | 0o600)


def is_private(descriptor: int) -> bool:
    """Say whether only this user may open a file. On Windows its folder decides, so all pass."""
    status = os.fstat(descriptor)
    return IS_WINDOWS or (not status.st_mode & 0o077 and is_ours_or_roots(status))


def make_private(descriptor: int) -> None:
    """Take a file's permissions away from all but its owner, where the file system can."""
    if change := optional("fchmod", os):
        with suppress(OSError):
            change(descriptor, 0o600)


def is_ours_or_roots(status: os.stat_result) -> bool:
    """Say whether a file belongs to this user or to root.

    Python shows no owners on Windows, where the user's own folders are private, so all pass.
    """
    user = optional("geteuid", os)
    return not user or status.st_uid in (0, user())


def changed_at(status: os.stat_result) -> int | None:
    """Return when a file last changed, in nanoseconds, by a clock that no program can set.

    On Windows that field is the time of creation, so the answer is None.
    """
    return None if IS_WINDOWS else status.st_ctime_ns


def user_state() -> str:
    """Return the folder in which programs keep what must outlast a run, and is no cache."""
    if chosen := os.environ.get("XDG_STATE_HOME"):
        return chosen
    if IS_WINDOWS:
        return os.environ.get("LOCALAPPDATA") or os.path.expanduser(r"~\AppData\Local")
    return os.path.expanduser("~/Library/Application Support" if IS_MACOS else "~/.local/state")


def user_caches() -> str:
    """Return the folder in which this system keeps the user's caches."""
    if chosen := os.environ.get("XDG_CACHE_HOME"):
        return chosen
    if IS_WINDOWS:
        return os.environ.get("LOCALAPPDATA") or os.path.expanduser(r"~\AppData\Local")
    return os.path.expanduser("~/Library/Caches" if IS_MACOS else "~/.cache")
