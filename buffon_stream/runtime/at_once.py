"""A whole graph in the caller's thread: each machine's kernel calls those that feed it."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numpy.typing import NDArray

from buffon_stream.blocks.bits import Bits, Block, as_array
from buffon_stream.graph.nodes import Node, Source
from buffon_stream.lanes import LANES
from buffon_stream.lanes.shapes import NotCompilable
from buffon_stream.language.recursion import room_to_recurse
from buffon_stream.runtime.kernel import Kernel, OneRoom, Room

_NOT_WORTH_COMPILING = 1000  # samples
_LARGEST_BLOCK = 1 << 20


@contextmanager
def interruptible() -> Iterator[None]:
    """A signal's handler runs just as compiled code calls back, before any `try`. Python would
    print what it raises and drop it, and the frame would report a bare KeyboardInterrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier, dropped = sys.unraisablehook, []

    def keep(event: sys.UnraisableHookArgs) -> None:
        if "ctypes callback" in (event.err_msg or "") and event.exc_value:
            dropped.append(event.exc_value)
        else:
            earlier(event)

    try:
        sys.unraisablehook = keep
        yield
    finally:
        sys.unraisablehook = earlier
        if dropped:
            raise dropped.pop() from None


class _Machine:
    def __init__(self, node: Node, flips: Callable[[int], Bits], is_compiled: bool) -> None:
        self._kernel, self._room = Kernel(node), OneRoom()
        self._feeds = [
            None if isinstance(feed, Source) else _Machine(feed, flips, is_compiled)
            for feed in node.feeds
        ]
        supplies = [_growing(feed.make if feed else flips) for feed in self._feeds]
        with suppress(NotCompilable):
            if is_compiled:
                from buffon_stream.lanes.cache import compiled_entry, loaded_entry

                entry = loaded_entry(shape := self._kernel.shape()) or compiled_entry(shape)
                return self._kernel.link(entry, supplies, lambda: None)
        self._kernel.interpret(supplies, lambda: None)

    def make(self, count: int, room: Room | None = None) -> Block:
        self._kernel.fill(count, room or self._room)
        return self._kernel.take()

    def close(self) -> None:
        for machine in filter(None, self._feeds):
            machine.close()
        self._kernel.close()


def _growing(make: Callable[[int], Any]) -> Callable[[int], Bits]:
    """What is asked for and not used is lost, so this schedule is part of a generator's stream."""
    received = 0

    def supply(need: int) -> Bits:
        nonlocal received
        bits: Bits = make(max(need, min(received // 2, _LARGEST_BLOCK)))
        received += bits.count
        return bits

    return supply


def fill_from_graph(root: Node, flips: Callable[[int], Bits], out: NDArray[Any]) -> None:
    """`out` is a contiguous row. `flips(count)` gives at least so many, and the graph has no
    input."""
    with room_to_recurse():
        machine = _Machine(root, flips, len(out) > _NOT_WORTH_COMPILING)
    try:
        made = 0
        if out.dtype == root.machine.dtype and not root.is_coin and len(out) > 4 * LANES:
            made = len(machine.make(len(out) - 2 * LANES, lambda _: out.view("i8")))
        while made < len(out):
            block = machine.make(
                min(len(out) - made, _LARGEST_BLOCK // (1 if root.is_coin else 16))
            )
            out[made : made + len(block)] = as_array(block[: len(out) - made])
            made += len(block)
    finally:
        machine.close()
