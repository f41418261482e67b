"""Reserving samples or bits in the checkpoint, where nothing can be taken back after a crash."""

from __future__ import annotations

import trio

_AHEAD_SECONDS = 1.0


class Lease:
    """A reservation of samples or bits, which runs about a second ahead of their use.

    `limit` is what the next checkpoint will reserve, and `saved` is what the last one did.
    """

    def __init__(self, limit: int) -> None:
        self.limit = self.saved = limit
        self._used, self._when = limit, trio.current_time()

    def covers(self, used: int) -> bool:
        """Say whether a saved checkpoint reserves so many, and raise the limit if need be."""
        if used > self.limit:
            seconds = max(trio.current_time() - self._when, _AHEAD_SECONDS / 4)
            self.limit = used + int((used - self._used) * _AHEAD_SECONDS / seconds)
            self._used, self._when = used, trio.current_time()
        return used <= self.saved
