"""A wired machine that fills blocks, compiled or not.

The number of lanes depends only on how many samples the machine has made, so the samples do not
depend on how they are cut into blocks. It grows from 1 to 64, so that a short input loses only a
small last word. This schedule is part of the stream's version.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import NO_BITS, Bits, Block
from buffon_stream.lanes import LANES, Array, Coin, bit_length, low_bits, toss
from buffon_stream.lanes.frame import BufferedPort, Entry, Frame
from buffon_stream.lanes.interpreter import Port, assemble
from buffon_stream.lanes.parts import Call, Results, Words
from buffon_stream.lanes.shapes import Shape, lay_out

Supply: TypeAlias = Callable[[int], Bits]  # given how many bits are missing, gives at least one


def lane_count(made: int) -> int:
    if made >= 512:
        return LANES
    return 1 << max(0, bit_length(made) - 4)


def fill_with_tosses(block: Array, progress: Array, machine: Coin, stop: int) -> None:
    made = progress[0]
    first_word = made >> 6
    while made < stop:
        width = lane_count(made)
        heads = toss(machine, low_bits(width))
        block[(made >> 6) - first_word] |= heads << (made & 63)
        made += width
        progress[0] = made


def fill_with_numbers(block: Array, progress: Array, law: Coin, out: Array, stop: int) -> None:
    made = first = progress[0]
    while made < stop:
        width = lane_count(made)
        toss(law, low_bits(width))
        for lane in range(width):
            block[made - first + lane] = out[lane]
        made += width
        progress[0] = made


class Kernel:
    """Call `interpret` or `link`, then `fill` and `take` for each block.

    Slow Python steps call `pause` often, to let other work run. Between blocks, `progress` and the
    unread bits of its feeds are all that a kernel remembers.
    """

    def __init__(self, call: Call, dtype: type[np.generic]) -> None:
        self._call = call
        self._dtype = dtype
        self.progress = np.zeros(1, np.int64)
        self._block: NDArray[Any] = np.zeros(0, np.int64)
        self._start = 0
        self._frame: Frame | None = None
        self._feeds: Sequence[Port] = ()
        self._slicers: Sequence[_Slicer] = ()
        self._ports: Mapping[int, Port | BufferedPort] = {}

    @property
    def made(self) -> int:
        return int(self.progress[0])

    def used(self, feed: int) -> int:
        return self._ports[feed].used if feed in self._ports else 0

    def unread(self, feed: int) -> Bits:
        if isinstance(port := self._ports.get(feed), Port):
            window = Bits.from_bytes(port.window.to_bytes(port.held // 8 + 1, "little"))
            return Bits.join([window[: port.held], self._slicers[feed].rest])
        if port is None:
            return NO_BITS
        data, start = port.unread()
        return Bits(data, start + port.held)[start:]

    def _driver(self) -> Call:
        state = Words(self._block), Words(self.progress), self._call
        if self._dtype is np.bool_:
            return Call(fill_with_tosses, state)
        return Call(fill_with_numbers, (*state, Results()))

    def shape(self) -> Shape:
        return lay_out(self._driver())[0]

    def link(self, entry: Entry, supplies: Sequence[Supply], pause: Callable[[], object]) -> None:
        self._frame = Frame(entry, lay_out(self._driver())[1], supplies, pause)
        self._ports = self._frame.ports

    def interpret(self, supplies: Sequence[Supply], pause: Callable[[], object]) -> None:
        self._slicers = [_Slicer(supply, pause) for supply in supplies]
        self._feeds = list(map(Port, self._slicers))
        self._ports = dict(enumerate(self._feeds))

    def fill(self, count: int) -> None:
        """Make whole words until there are `count` more samples."""
        self._start = self.made
        if self._dtype is np.bool_:
            self._block = np.zeros(count // LANES + 3, np.uint64)
        else:
            self._block = np.empty(count + LANES, np.int64)
        if self._frame:
            self._frame.replace(0, self._block)
            self._frame.run(self._start + count)
        else:
            assemble(self._driver(), self._feeds)(self._start + count)

    def take(self) -> Block:
        """The words that `fill` finished, also when it failed in a later one."""
        count, block = self.made - self._start, self._block
        self._block = np.zeros(0, np.int64)
        if self._dtype is not np.bool_:
            return block[:count].view(self._dtype)
        offset = self._start % LANES
        return Bits(block.view(np.uint8), offset + count)[offset:]

    def close(self) -> None:
        if self._frame:
            self._frame.close()


class _Slicer:
    """Serves a block in pieces that are cheap to shift as Python integers."""

    PIECE = 1024

    def __init__(self, supply: Supply, pause: Callable[[], object]) -> None:
        self._supply = supply
        self._pause = pause
        self.rest = NO_BITS

    def __call__(self, need: int) -> tuple[int, int]:
        if self.rest.count:
            self._pause()
        else:
            self.rest = self._supply(need)
        piece, self.rest = self.rest[: self.PIECE], self.rest[self.PIECE :]
        return int(piece), piece.count
