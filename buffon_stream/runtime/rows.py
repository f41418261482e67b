"""Running samplers over rows of arguments with no event loop."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import Bits
from buffon_stream.lanes import Array, Coin, Oracle, draw
from buffon_stream.lanes.frame import Entry, Frame
from buffon_stream.lanes.parts import Call, Column, Feed, Helper, Part, Words
from buffon_stream.lanes.shapes import lay_out
from buffon_stream.laws.exactly import is_filter_off
from buffon_stream.laws.samplers import Reals, Sampler

_OUT, _FLIP, _EXACTLY, _FIRST_ARGUMENT = range(4)  # the parts of the frame
_MOST_ARGUMENTS = 8
_NOT_WORTH_LOADING, _NOT_WORTH_COMPILING = 20, 400  # samples of one law in this process
_samples: Counter[Sampler] = Counter()
Supply: TypeAlias = Callable[[int], Bits]


def draw_rows(out: Array, flip: Coin, exactly: Oracle, sampler: object, stop: int) -> None:
    for row in range(stop):
        out[row] = draw(sampler, flip, exactly, row)


def address_of(array: NDArray[Any]) -> int:
    address: int = array.__array_interface__["data"][0]
    return address


def _entry(sampler: Sampler, count: int) -> Entry | None:
    before, _samples[sampler] = _samples[sampler], _samples[sampler] + count
    if _samples[sampler] <= _NOT_WORTH_LOADING:
        return None
    if before > _NOT_WORTH_LOADING + 1 and _samples[sampler] <= _NOT_WORTH_COMPILING:
        return None
    from buffon_stream.lanes import cache

    parts = Words(np.zeros(0, np.int64)), Feed(0), Helper(lambda *_: 0), sampler.wired(Feed(0))
    shape = lay_out(Call(draw_rows, parts))[0]
    is_worth_compiling = _samples[sampler] > _NOT_WORTH_COMPILING
    return cache.compiled_entry(shape) if is_worth_compiling else cache.cached_entry(shape)


class _Ready(NamedTuple):
    entry: Entry
    pack: Callable[..., None]  # writes one row of floats and ints into the cells
    result: memoryview


class Rows:
    """All samplers share one frame, and so one place in the bits. One thread may use it at a
    time."""

    def __init__(self, supply: Supply) -> None:
        self.exact_samples = 0  # those that Arb made
        self.is_filter_off = is_filter_off()
        self._ready: dict[Sampler, _Ready] = {}
        self._job: tuple[Sampler, Sequence[Any]] | None = None
        self._one = np.zeros(1, np.int64)
        self._cells = np.zeros(_MOST_ARGUMENTS + 2, np.int64)  # and two zeros, for a rest
        columns = [Column("whole")] * _MOST_ARGUMENTS
        parts: list[Part] = [Words(self._one), Feed(0), Helper(self._exactly), *columns]
        self._frame = Frame(None, parts, [supply])
        self.port = self._frame.ports[0]
        self._headers = [self._frame.header(_FIRST_ARGUMENT + n) for n in range(_MOST_ARGUMENTS)]
        self._start = address_of(self._cells)
        self._pointed_elsewhere = _MOST_ARGUMENTS  # so many headers are not at their cells

    def _exactly(self, flip: Coin, row: int, _: int) -> int:
        assert self._job
        self.exact_samples += 1
        return self._job[0].exactly(self._job[1], flip, row)

    def _prepared(self, sampler: Sampler, count: int) -> _Ready | None:
        if self.is_filter_off or not (entry := _entry(sampler, count)):
            return None
        layout = "".join("d" if kind == "real" else "q" for kind in sampler.kinds)
        pack = partial(struct.Struct(layout).pack_into, self._cells.data, 0)
        result = self._one.view(np.float64 if sampler.rounding else np.int64).data
        self._ready[sampler] = _Ready(entry, pack, result)
        return self._ready[sampler]

    def _point(self, number: int, *place: int) -> None:
        header = self._headers[number]
        header[0], header[1], header[2], header[3] = place

    def _place(self, number: int, kind: str, value: Any) -> tuple[int, int, int, int]:
        no_rest = self._start + 8 * _MOST_ARGUMENTS
        if isinstance(value, Reals):
            start, step = address_of(value.balls), value.balls.strides[0] * (len(value.balls) > 1)
            return start, step, start + 8, step
        if isinstance(value, np.ndarray):
            return address_of(value), value.strides[0], no_rest, 0
        self._cells.view(np.float64 if kind == "real" else np.int64)[number] = value
        return self._start + 8 * number, 0, no_rest, 0

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        """`out` is a contiguous row of words. A value is a float, an int, an array of either with
        an item for each row, or `Reals`."""
        self._job, words = (sampler, values), out.view(np.int64)
        try:
            if ready := self._ready.get(sampler) or self._prepared(sampler, len(out)):
                self._pointed_elsewhere = max(self._pointed_elsewhere, len(values))
                for number, (kind, value) in enumerate(zip(sampler.kinds, values, strict=False)):
                    self._point(number, *self._place(number, kind, value))
                self._frame.entry = ready.entry
                self._frame.replace(_OUT, words)
                self._frame.run(len(out))
            else:
                for row in range(len(out)):
                    words[row] = self._exactly(self.port, row, 0)
        finally:
            self._job = None
            self._frame.replace(_OUT, self._one)

    def one(self, sampler: Sampler, values: Sequence[Any]) -> Any:
        """As `fill`, for one row of floats and ints, and quicker."""
        if not (ready := self._ready.get(sampler)):
            self.fill(
                sampler, values, out := np.empty(1, np.float64 if sampler.rounding else np.int64)
            )
            return out.item()
        while self._pointed_elsewhere:
            self._pointed_elsewhere = number = self._pointed_elsewhere - 1
            self._point(number, *self._place(number, "whole", 0))
        self._job, frame = (sampler, values), self._frame
        frame.entry, pack, result = ready
        pack(*values)
        frame.run(1)
        return result[0]

    def close(self) -> None:
        self._frame.close()
