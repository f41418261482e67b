"""A lock that a forked child never finds held by a thread that it does not have."""

from __future__ import annotations

import os
import threading
import weakref

_ALIVE: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()


class ForkSafeLock:
    """Re-entrant, for use in `with`. In a forked child, other threads' holds on it are gone.

    With `delays_fork`, a fork waits for the holder instead. That is for a module's lock around
    work that takes other libraries' locks, such as compiling, and that runs none of a user's code.
    """

    def __init__(self, delays_fork: bool = False) -> None:
        self._lock = lock = threading.RLock()
        if delays_fork:
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )
        else:
            _ALIVE.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _free_if_orphaned(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()


def _after_fork() -> None:
    for lock in _ALIVE:
        lock._free_if_orphaned()


os.register_at_fork(after_in_child=_after_fork)
