"""A generator's bits, and drawing whole arrays from them."""

from __future__ import annotations

import math
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import RunError, UsageError
from buffon_stream.graph.nodes import Node
from buffon_stream.laws.samplers import Reals, Sampler
from buffon_stream.locks import ForkSafeLock
from buffon_stream.runtime.at_once import fill_from_graph
from buffon_stream.runtime.keys import LARGEST_DRAW, Reader
from buffon_stream.runtime.rows import Rows
from buffon_stream.sources.specs import Entropy

GENERATOR_VERSION = 1  # of all that decides a seeded generator's samples. Its pickles hold it
BATCH = 1 << 15  # rows whose arguments are broadcast or converted together
_FIRST_DRAW = 256  # bytes
_ALIVE: weakref.WeakSet[Engine] = weakref.WeakSet()


class _Source:
    """It holds no reference to its engine, so a generator that is dropped is freed at once."""

    def __init__(self, entropy: Entropy, name: str, start: int) -> None:
        self.failure: Exception | None = None
        self._size = _FIRST_DRAW
        self._pulled = None
        if entropy.is_keyed:
            self._generate = entropy.keys.generator(Reader(name, 0, 0), start)
        else:
            from buffon_stream.sources.chains import entropy_source

            self._pulled = entropy_source(entropy)

    def __call__(self, need: int) -> Bits:
        if self.failure:
            raise self.failure.with_traceback(None)
        if not self._pulled:
            self._size = min(2 * self._size, LARGEST_DRAW)
            return Bits.from_bytes(self._generate(self._size))
        try:
            return self._pulled.read_now()
        except Exception as failure:
            self.failure = failure
            raise

    def close(self) -> None:
        if self._pulled:
            self._pulled.close()


class Engine:
    """Hold `lock` for a whole call, so that threads take whole runs of the stream."""

    def __init__(self, entropy: Entropy, family: tuple[int, ...] = (), position: int = 0) -> None:
        self.entropy = entropy
        self.family = family  # its place among the spawned children of one seed
        self.lock = ForkSafeLock()
        self._open(position)
        _ALIVE.add(self)

    def _open(self, position: int) -> None:
        name = f"generator {GENERATOR_VERSION} {list(self.family)}"
        self._source = _Source(self.entropy, name, position // 8)
        self.rows = Rows(self._source)
        self._start = position // 8 * 8
        self.rows.port((1 << position % 8) - 1)
        self._closer = weakref.finalize(self, _close, self._source, self.rows, os.getpid())

    @property
    def position(self) -> int:
        """In a seed's bits. Any other generator has nothing that a copy may share."""
        if not self.entropy.is_keyed:
            raise UsageError("a generator on a file or device cannot be copied: a bit is used once")
        return 0 if self.entropy.seed is None else self._start + self.rows.port.used

    def _after_fork(self) -> None:
        if not self.entropy.is_keyed:
            self.rows.port.skip(self.rows.port.held)
            self._source.failure = RunError("a generator on a file or device cannot cross a fork")
        elif self.entropy.seed is None:
            self._open(0)

    def take_bytes(self, count: int) -> NDArray[np.uint8]:
        """From the next whole byte of the stream on."""
        port, result, filled = self.rows.port, np.empty(count, np.uint8), 0
        port((1 << -port.used % 8) - 1)
        while filled < count:
            port.buffer(8)
            data, start = port.unread()
            size = min(count - filled, port.held // 8)
            result[filled : filled + size] = Bits(data, start + 8 * size)[start:].data[:size]
            port.skip(8 * size)
            filled += size
        return result

    def fill_from_graph(self, root: Node, out: NDArray[Any]) -> None:
        def flips(count: int) -> Bits:
            return Bits(data := self.take_bytes((count + 7) // 8), 8 * len(data))

        with self.lock:
            fill_from_graph(root, flips, out.reshape(-1))

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        """`out` is C-contiguous. Each array among the values broadcasts to it, and is read as
        float64 or int64. `Reals` hold one number, or one for each item of `out`."""
        flat, word = out.reshape(-1), np.float64 if sampler.rounding else np.int64
        with self.lock:
            for start, count, batch in _batches(sampler, values, out.shape, flat.dtype != word):
                if flat.dtype == word:
                    self.rows.fill(sampler, batch, flat[start : start + count])
                else:
                    self.rows.fill(sampler, batch, words := np.empty(count, word))
                    flat[start : start + count] = words


def _close(source: _Source, rows: Rows, process: int) -> None:
    if os.getpid() == process:  # a child must not reset a terminal that its parent still reads
        source.close()
    rows.close()


def _batches(
    sampler: Sampler, values: Sequence[Any], shape: tuple[int, ...], is_cast: bool
) -> Iterator[tuple[int, int, list[Any]]]:
    """A first row, a count of rows, and their values."""
    size, batch = math.prod(shape), list(values)
    kinds = zip(values, sampler.kinds, strict=False)
    types = {
        n: np.float64 if kind == "real" else np.int64
        for n, (value, kind) in enumerate(kinds)
        if isinstance(value, np.ndarray) and kind != "array"
    }
    is_plain = all(values[n].shape == (size,) and values[n].dtype == t for n, t in types.items())
    if is_plain and (not is_cast or size <= BATCH):
        yield from [(0, size, batch)] * bool(size)
        return
    pieces: Any = ((min(BATCH, size - start), ()) for start in range(0, size, BATCH))
    if types:
        arrays = [np.broadcast_to(values[n], shape) for n in types]
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        walk = np.nditer(arrays, flags, None, list(types.values()), "C", "unsafe", buffersize=BATCH)
        pieces = ((len(p[0]), p) for p in (p if len(types) > 1 else (p,) for p in walk))
    start = 0
    for count, piece in pieces:
        for n, value in enumerate(values):
            if isinstance(value, Reals) and sampler.kinds[n] == "real" and len(value.balls) > 1:
                batch[n] = value.part(start, count)
        for n, array in zip(types, piece, strict=False):
            batch[n] = array
        yield start, count, batch
        start += count


def _after_fork() -> None:
    for engine in _ALIVE:
        engine._after_fork()


os.register_at_fork(after_in_child=_after_fork)
