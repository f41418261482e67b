"""Locks and process-wide settings that stay usable in the child of a fork.

A fork copies every lock, but only the thread that forks. A lock that another thread held would stay
locked in the child for ever. So each lock here is either renewed in the child, or awaited before
the fork.
"""

from __future__ import annotations

import logging  # noqa: F401 (first, so that a fork waits for us before it takes the log's lock)
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

from buffon_stream.platforms import on_fork

_ALIVE: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()
_AWAITED: list[threading.RLock] = []
_forking = threading.local()
_IMPORTED_LATE = ("buffon_stream", "cryptography", "llvmlite", "numba", "numpy", "trio")
_IMPORT_SECONDS = 10  # the importer may itself be waiting for the thread that forks


class ForkSafeLock:
    """A re-entrant lock for `with`, on which other threads have no hold in a forked child.

    With `delays_fork`, a fork waits for the holder instead. That is for a module's lock around
    work that takes other libraries' locks, such as compiling, and that runs none of a user's code.
    A fork takes the newest first, so make an inner lock before an outer one.
    """

    def __init__(self, delays_fork: bool = False) -> None:
        self._lock = threading.RLock()
        _ALIVE.add(self)
        if delays_fork:
            _AWAITED.append(self._lock)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _after_fork(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._orphaned()

    def _orphaned(self) -> None:
        self._lock = threading.RLock()


class SharedSetting(ForkSafeLock):
    """A number that all threads share and take turns to change, such as the recursion limit."""

    def __init__(self, read: Callable[[], int], write: Callable[[int], None]) -> None:
        self._read, self._write = read, write
        self._earlier: list[int] = []
        super().__init__()

    @contextmanager
    def at(self, value: int) -> Iterator[None]:
        """Hold the setting at this value for the length of a block."""
        with self._lock:
            self._earlier.append(self._read())
            try:
                self._write(value)
                yield
            finally:
                self._write(self._earlier[-1])
                self._earlier.pop()

    def _orphaned(self) -> None:
        super()._orphaned()
        while self._earlier:
            self._write(self._earlier.pop())


def _another_thread_is_importing() -> bool:
    """Find an import in progress, whose module Python would leave locked in the child."""
    locks = getattr(sys.modules.get("_frozen_importlib"), "_module_locks", {})
    harmless = None, threading.get_ident()
    return any(
        name.partition(".")[0] in _IMPORTED_LATE and getattr(lock(), "owner", None) not in harmless
        for name, lock in locks.copy().items()
    )


def _before_fork() -> None:
    _forking.held, deadline = ExitStack(), time.monotonic() + _IMPORT_SECONDS
    while True:
        for lock in reversed(_AWAITED):
            _forking.held.enter_context(lock)
        # Last, since an import may begin while a lock is awaited.
        if not _another_thread_is_importing() or time.monotonic() > deadline:
            return
        _forking.held.close()
        time.sleep(0.005)


def _in_parent() -> None:
    _forking.held.close()


def _renew_locks_of_cached_properties() -> None:
    """Renew the lock that Python 3.11 holds while it works out any `cached_property`."""
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] == "buffon_stream":
            kinds = (each for each in vars(module).values() if isinstance(each, type))
            for member in (member for kind in kinds for member in vars(kind).values()):
                if isinstance(member, cached_property) and hasattr(member, "lock"):
                    member.lock = threading.RLock()


def _in_child() -> None:
    _forking.held.close()
    for lock in _ALIVE:
        lock._after_fork()
    _renew_locks_of_cached_properties()


on_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
