"""Terminals, whose line editing would drop, double and rewrite a device's bytes."""

from __future__ import annotations

import os
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def is_users_own(terminal: int) -> bool:
    """Whether it controls this process, or shows its output."""
    with suppress(OSError):
        os.tcgetpgrp(terminal)
        return True
    return any(os.isatty(shown) and os.path.sameopenfile(terminal, shown) for shown in (1, 2))


@contextmanager
def raw_mode(terminal: int) -> Iterator[None]:
    """Every byte arrives as it was sent. `tty.setraw` leaves some of the flags that prevent it."""
    before = termios.tcgetattr(terminal)
    _, output, control, local, *speeds, keys = termios.tcgetattr(terminal)
    control = control & ~(termios.CSIZE | termios.PARENB) | termios.CS8 | termios.CREAD
    local &= ~(termios.ECHO | termios.ECHONL | termios.ICANON | termios.IEXTEN | termios.ISIG)
    keys[termios.VMIN], keys[termios.VTIME] = 1, 0
    # A break would read as a zero byte. What came earlier has been edited, and is flushed.
    raw = [termios.IGNBRK, output, control, local, *speeds, keys]
    try:
        termios.tcsetattr(terminal, termios.TCSAFLUSH, raw)
        yield
    finally:
        with suppress(termios.error):  # the device may be gone
            termios.tcsetattr(terminal, termios.TCSANOW, before)
