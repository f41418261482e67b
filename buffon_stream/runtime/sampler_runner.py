"""Running samplers over rows of arguments, for the generator and for operations.

Each row's sample takes the next flips of one stream, in the order of the rows. A sampler runs on
Arb until enough samples have been asked for to repay loading or compiling its code. Both ways give
the same sample from the same flips, so that choice changes only the speed.

All samplers share one frame. The header of each argument has a *home*: a cell that holds a single
value for every row. `fill` points a header at an array where the argument is one, and the next call
first sends it home again.
"""

from __future__ import annotations

import ctypes
import operator
import struct
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import RunError
from buffon_stream.lanes import Array, Coin, Oracle, draw
from buffon_stream.lanes.compiled_frame import Entry, Frame
from buffon_stream.lanes.frame_layout import FIRST, SECOND, Shape, lay_out
from buffon_stream.lanes.row_frames import (
    CONTROL_WORDS,
    FIRST_ARGUMENT,
    FIRST_ROW,
    OUT,
    SCALAR_KERNEL,
)
from buffon_stream.lanes.task_parts import Call, Column, Feed, Helper, Part, Words
from buffon_stream.laws.samplers.arb_fallback import is_filter_off
from buffon_stream.laws.samplers.sampler import Reals, Sampler
from buffon_stream.runtime.kernel_runner import Supply
from buffon_stream.runtime.vector_choice import FEWEST_ROWS, Aside, candidates

_USUAL_ARGUMENTS = 8
NOT_WORTH_LOADING_SAMPLER = (
    20  # samples of one law, up to which Arb is quicker than loading its code
)
_NOT_WORTH_COMPILING = 400  # samples of one law in this process
_PLACE = struct.Struct("4q").pack_into  # a column's start and step, and those of its rests
_BUSY = "a generator was called from inside one of its own calls, such as by a signal handler"
_samples: Counter[Sampler] = Counter()


def draw_rows(
    out: Array, flip: Coin, exactly: Oracle, control: Array, sampler: object, stop: int
) -> None:
    """Draw a sample for each row up to `stop`. This is the kernel that gets compiled."""
    for row in range(control[FIRST_ROW], stop):
        out[row] = draw(sampler, flip, exactly, row)


def address_of(array: NDArray[Any]) -> int:
    """Return the address of an array's first item."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # the quick way needs it writable, contiguous and not empty
        return array.ctypes.data


def shape_of(sampler: Sampler) -> Shape:
    """Return the shape of the kernel that draws a sampler's rows."""
    words = Words(np.zeros(0, np.int64))
    parts = words, Feed(0), Helper(lambda *_: 0), words, sampler.wired(Feed(0))
    return lay_out(Call(draw_rows, parts))[0]


def _code_if_worthwhile(sampler: Sampler, count: int) -> Entry | None:
    """Count a sampler's samples, and load or compile its code once they make that worthwhile."""
    before, _samples[sampler] = _samples[sampler], _samples[sampler] + count
    if _samples[sampler] <= NOT_WORTH_LOADING_SAMPLER:
        return None
    if before > NOT_WORTH_LOADING_SAMPLER + 1 and _samples[sampler] <= _NOT_WORTH_COMPILING:
        return None
    from buffon_stream.lanes.jit import code_cache

    is_worth_compiling = _samples[sampler] > _NOT_WORTH_COMPILING
    return (code_cache.compiled_entry if is_worth_compiling else code_cache.cached_entry)(
        shape_of(sampler)
    )


class Host(Protocol):
    """The task that samplers run in, which must not be held up by a compiler or by long work."""

    def entry(self, sampler: Sampler, count: int) -> Entry | None:
        """Return a sampler's compiled code for `count` more samples, or None to use Arb."""

    @property
    def pause(self) -> Callable[[], object]:
        """The call that lets other tasks run, if it is their turn."""

    @property
    def aside(self) -> Aside:
        """The way to do slow work without holding up other tasks."""


class _Ready(NamedTuple):
    """A sampler's compiled code, with the quick ways to pass it one row and read its result."""

    entry: Entry
    address: int  # of the entry, for a vector kernel to call
    pack: Callable[..., None]  # writes one row of floats and ints into the cells
    result: memoryview


class Rows:
    """The runner of samplers on one stream of flips. Only one thread may use it at a time."""

    def __init__(
        self, supply: Supply, arguments: int = _USUAL_ARGUMENTS, host: Host | None = None
    ) -> None:
        self._host = host
        self.pause = host.pause if host else lambda: None
        self.exact_samples = 0  # those that Arb made
        self.is_filter_off = is_filter_off()
        self._ready: dict[Sampler, _Ready] = {}
        self.job: tuple[Sampler, Sequence[Any]] | None = None
        self._one = np.zeros(1, np.int64)
        self._cells = np.zeros(arguments + 2, np.int64)  # and two zeros, for a rest
        self._control = (control := np.zeros(CONTROL_WORDS, np.int64)).data
        columns = [Column("whole")] * arguments
        parts: list[Part] = [Words(self._one), Feed(0), Helper(self._exactly), Words(control)]
        parts += columns
        self._frame = Frame(None, parts, [supply], self.pause)
        self.port = self._frame.ports[0]
        self._out = self._frame.header(OUT)
        self._start = address_of(self._cells)
        self._no_rest = self._start + 8 * arguments
        self._wholes, self._reals = self._cells.data, self._cells.view(np.float64).data
        self._headers = [self._frame.header(FIRST_ARGUMENT + n) for n in range(arguments)]
        for number, header in enumerate(self._headers):
            _PLACE(header, 0, self._start + 8 * number, 0, self._no_rest, 0)
        self._homes = [(h, np.array(h).data) for h in (*self._headers, self._out)]
        self._moved: list[tuple[memoryview, memoryview]] = []  # headers that point at arrays
        self._pointed_at: tuple[Any, ...] | None = None  # the values of the last `fill_again`

    @property
    def may_use_floats(self) -> bool:
        """Whether a caller may settle samples in floats from the port, as no sampler is running."""
        return not (self.is_filter_off or self.job)

    def _exactly(self, flip: Coin, row: int, _: int) -> int:
        assert self.job
        self.exact_samples += 1
        return self.job[0].exactly(self.job[1], flip, row)

    def _prepared(self, sampler: Sampler, values: Sequence[Any], count: int) -> _Ready | None:
        """Get a sampler ready to run compiled, or return None if it is to run on Arb for now."""
        if self.is_filter_off or not sampler.is_compilable:
            return None
        count = sampler.effort(values, count)
        if not (entry := (self._host.entry if self._host else _code_if_worthwhile)(sampler, count)):
            return None
        layout = "".join("d" if kind == "real" else "q" for kind in sampler.kinds)
        pack = partial(struct.Struct(layout).pack_into, self._cells.data, 0)
        result = self._one.view(np.float64 if sampler.rounding else np.int64).data
        address = ctypes.c_void_p.from_buffer(entry).value or 0  # type: ignore[arg-type]
        self._ready[sampler] = _Ready(entry, address, pack, result)
        return self._ready[sampler]

    def expect(self, sampler: Sampler, count: int) -> None:
        """Count the work of so many more samples, for a sampler whose rows are each much work."""
        if sampler not in self._ready:
            self._prepared(sampler, (), count)

    def _send_headers_home(self) -> None:
        self._pointed_at = None
        for header, home in self._moved:
            header[:] = home
        self._moved = []

    def _point_headers(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        """Point the frame at `out` and at the arrays among the values, and store the others."""
        self._send_headers_home()
        self._moved.append(self._homes[-1])
        self._out[FIRST], self._out[SECOND] = address_of(out), len(out)
        for number, value in enumerate(values):
            if isinstance(value, np.ndarray):
                self._moved.append(self._homes[number])
                start, step = address_of(value), value.strides[0]
                _PLACE(self._headers[number], 0, start, step, self._no_rest, 0)
            elif isinstance(value, Reals):
                self._moved.append(self._homes[number])
                balls = value.balls
                start, step = address_of(balls), balls.strides[0] if len(balls) > 1 else 0
                _PLACE(self._headers[number], 0, start, step, start + 8, step)
            elif sampler.kinds[number] == "real":
                self._reals[number] = value
            else:
                self._wholes[number] = int(value)

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        """Draw a sample into each item of `out`, which is a contiguous row of words.

        A value is a float, an int, an array of either with an item for each row, or `Reals`.
        """
        if self.job:
            raise RunError(_BUSY)
        try:
            self.job = sampler, values
            if not (ready := self._ready.get(sampler) or self._prepared(sampler, values, len(out))):
                words = out.view(np.int64)
                for row in range(len(out)):
                    self.pause()
                    words[row] = self._exactly(self.port, row, 0)
                return
            self._point_headers(sampler, values, out)
            if len(out) < FEWEST_ROWS or not self._run_on_vectors(ready, len(out)):
                self._frame.entry = ready.entry
                self._frame.run(len(out))
        finally:
            self.job, self._control[FIRST_ROW] = None, 0

    def _run_on_vectors(self, ready: _Ready, count: int) -> bool:
        """Make as many rows as vector kernels will, and say whether that was all of them."""
        assert self.job
        sampler, values = self.job
        self._control[SCALAR_KERNEL] = ready.address
        aside = self._host.aside if self._host else operator.call
        for entry in candidates(sampler, shape_of, values, count, aside):
            self._frame.entry = entry
            self._frame.run(count)
            if self._control[FIRST_ROW] == count:
                return True
        return False

    def one(self, sampler: Sampler, values: Sequence[Any]) -> Any:
        """Draw and return one sample from floats and ints, more quickly than `fill`."""
        if self.job or not (ready := self._ready.get(sampler)):
            out = np.empty(1, np.float64 if sampler.rounding else np.int64)
            self.fill(sampler, values, out)
            return out.item()
        try:
            self.job, frame = (sampler, values), self._frame
            if self._moved:
                self._send_headers_home()
            frame.entry, _, pack, result = ready
            pack(*values)
            frame.run(1)
            return result[0]
        finally:
            self.job = None

    def fill_again(self, sampler: Sampler, values: tuple[Any, ...], out: NDArray[Any]) -> None:
        """Do as `fill` does, for a caller that keeps its arrays and changes only what they hold.

        One tuple of values must always come with the same sampler and `out`.
        """
        if self.job or values is not self._pointed_at:
            self.fill(sampler, values, out)
            self._pointed_at = values if sampler in self._ready else None
            return
        try:
            self.job = sampler, values
            self._frame.entry = self._ready[sampler].entry
            self._frame.run(len(out))
        finally:
            self.job = None

    def forget_job(self) -> None:
        """Give up a call that will never return, as one in another thread at a fork."""
        self.job, self._control[FIRST_ROW] = None, 0

    def close(self) -> None:
        self._frame.close()
