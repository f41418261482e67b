"""Room on the stack for the deepest expression that the limits allow."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from buffon_stream import limits
from buffon_stream.errors import ExpressionError
from buffon_stream.locks import ForkSafeLock

_lock = ForkSafeLock()  # the recursion limit is one setting for all threads


@contextmanager
def room_to_recurse() -> Iterator[None]:
    with _lock:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(max(before, 60 * limits.NESTING))
        try:
            yield
        except RecursionError:
            raise ExpressionError("the expression is nested too deeply") from None
        finally:
            sys.setrecursionlimit(before)
