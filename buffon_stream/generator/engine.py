"""Holds a generator's bits, and draws whole arrays from them.

No bit is used twice. A seeded generator's state is only its position in the key's stream, so a copy
opens the stream there. An unseeded one takes a new key in each copy and after a fork. One on a file
or device refuses both, also if it is stretched. But the children of a stretched one take its
source's next keys.

Setting up a runner costs many times as much as one draw. So a keyed generator that has had little
use leaves its runner, without its key or its unread bits, to the next one that is made.
"""

from __future__ import annotations

import math
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import RunError, UsageError
from buffon_stream.graph.nodes import Node
from buffon_stream.laws.samplers.sampler import Reals, Sampler
from buffon_stream.platforms import on_fork
from buffon_stream.runtime.entropy.keys import LARGEST_DRAW, Keys, Reader
from buffon_stream.runtime.executors.inline import fill_from_graph
from buffon_stream.runtime.sampler_runner import Rows
from buffon_stream.sources.specs import Entropy

if TYPE_CHECKING:
    from buffon_stream.sources.key_reader import KeyReader

GENERATOR_VERSION = 1  # of all that decides a seeded generator's samples. Its pickles hold it
BATCH = 1 << 15  # rows whose arguments are broadcast or converted together
_FIRST_DRAW = 256  # bytes
_REAL, _WHOLE = np.dtype(np.float64), np.dtype(np.int64)
_LITTLE_USE, _MOST_SPARES = 1 << 14, 4  # bytes in a source's last draw, and runners
_ALIVE: weakref.WeakSet[Engine] = weakref.WeakSet()


class _Source:
    """Gives the next block of bits at each call, from a key or from a file or device.

    It holds no reference to its engine, so a generator that is dropped is freed at once.
    """

    def open(self, entropy: Entropy, keys: Keys, name: str, start: int) -> None:
        self.failure: Exception | None = None
        self.position = 8 * start  # of the next bit that a key gives
        self.size = _FIRST_DRAW
        self._pulled = None
        if entropy.is_keyed:
            self._generate = keys.generator(Reader(name, 0, 0), start)
        else:
            from buffon_stream.sources.source_chains import entropy_source

            self._pulled = entropy_source(entropy)

    def __call__(self, need: int) -> Bits:
        if self.failure:
            raise self.failure.with_traceback(None)
        if not self._pulled:
            self.size = min(2 * self.size, LARGEST_DRAW)
            self.position += 8 * self.size
            return Bits.from_bytes(self._generate(self.size))
        try:
            return self._pulled.read_now()
        except Exception as failure:
            self.failure = failure
            raise

    def close(self) -> None:
        if self._pulled:
            self._pulled.close()
        else:
            del self._generate


# Runners that are free, by the settings that chose their code.
_spares: dict[tuple[str | None, ...], list[tuple[_Source, Rows]]] = {}


class Engine:
    """One generator's stream of bits, and the ways to draw from it.

    Hold `lock` for a whole call, so that threads take whole runs of the stream.
    """

    has_given_up = False  # for `Formula`. None that the engine runs itself has a `truncated`

    def __init__(
        self,
        entropy: Entropy,
        family: tuple[int, ...] = (),
        position: int = 0,
        key_reader: KeyReader | None = None,
    ) -> None:
        self.entropy = entropy
        self.family = family  # its place among the spawned children of one seed
        self.lock = threading.RLock()
        self.workspaces: dict[Any, Any] = {}  # arrays that small calls use again
        if entropy.stretch and not key_reader:
            from buffon_stream.sources.key_reader import KeyReader

            key_reader = KeyReader(entropy)
        self.key_reader = key_reader
        self._open(position)
        _ALIVE.add(self)

    def _open(self, position: int) -> None:
        keys = self.key_reader.next_keys() if self.key_reader else self.entropy.keys
        name = f"generator {GENERATOR_VERSION} {list(self.family)}"
        settings = os.environ.get("BUFFON_FILTER"), os.environ.get("BUFFON_PDEP")
        self._spares = _spares.setdefault(settings, [])
        try:
            source, rows = self._spares.pop()
        except IndexError:
            rows = Rows(source := _Source())
        source.open(self.entropy, keys, name, position // 8)
        self._source, self.rows, rows.exact_samples = source, rows, 0
        if position % 8:
            rows.port((1 << position % 8) - 1)
        if not self.entropy.is_keyed:  # unlike `__del__`, this is sure to run at exit
            weakref.finalize(self, _close, source, rows, os.getpid())

    def __del__(self) -> None:
        if not (self.entropy.is_keyed and hasattr(self, "rows")):
            return
        source, rows = self._source, self.rows
        del self.rows, self._source  # so that no later finalizer can draw another's bits
        source.close()
        if source.size <= _LITTLE_USE and len(self._spares) < _MOST_SPARES:
            rows.port.skip(rows.port.held)
            self._spares.append((source, rows))
        else:
            rows.close()

    @property
    def position(self) -> int:
        """Give the place in a seed's bits at which a copy goes on, or 0 if there is no seed."""
        if self.entropy.stretch:
            raise UsageError("a stretched generator has no copy: a key is used once. Use spawn")
        if not self.entropy.is_keyed:
            raise UsageError(
                "a generator on a file or device has no copy or child: a bit is used once"
            )
        return 0 if self.entropy.seed is None else self._source.position - self.rows.port.held

    def _after_fork(self) -> None:
        self.lock = threading.RLock()  # another thread may have had it
        self.rows.forget_job()
        if self.entropy.stretch or not self.entropy.is_keyed:
            self.rows.port.skip(self.rows.port.held)
            self._source.failure = RunError("a generator on a file or device cannot cross a fork")
        elif self.entropy.seed is None:
            self._open(0)

    def take_bytes(self, count: int) -> NDArray[np.uint8]:
        """Take so many bytes, from the next whole byte of the stream on."""
        port, result, filled = self.rows.port, np.empty(count, np.uint8), 0
        if spare := -port.used % 8:
            port((1 << spare) - 1)
        while filled < count:
            port.buffer(8)
            data, start = port.unread()
            size = min(count - filled, port.held // 8)
            data = Bits(data, start + 8 * size)[start:].data if start % 8 else data[start // 8 :]
            result[filled : filled + size] = data[:size]
            port.skip(8 * size)
            filled += size
        return result

    def flips(self, count: int) -> Bits:
        """Take at least so many flips, in whole bytes."""
        return Bits(data := self.take_bytes((count + 7) // 8), 8 * len(data))

    def fill_from_graph(self, root: Node, out: NDArray[Any]) -> None:
        with self.lock:
            fill_from_graph(root, self.flips, out.reshape(-1))

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        """Fill `out`, which is C-contiguous, with one sample for each item.

        Each array among the values broadcasts to it, and is read as float64 or int64. `Reals` hold
        one number, or one for each item of `out`.
        """
        flat, word = out.ravel(), _REAL if sampler.rounding else _WHOLE
        types: dict[int, Any] = {}
        is_ready = flat.dtype == word or flat.size <= BATCH
        for n, value in enumerate(values):
            if isinstance(value, np.ndarray) and (kind := sampler.kinds[n]) != "array":
                types[n] = _REAL if kind == "real" else _WHOLE
                is_ready = is_ready and value.shape == flat.shape and value.dtype == types[n]
        batches = [(values, flat)] if is_ready else _batches(sampler, values, types, out)
        with self.lock:
            for batch, part in batches if flat.size else ():
                if flat.dtype == word:
                    self.rows.fill(sampler, batch, part)
                else:
                    self.rows.fill(sampler, batch, words := np.empty(len(part), word))
                    part[:] = words


def _close(source: _Source, rows: Rows, process: int) -> None:
    if os.getpid() == process:  # a child must not reset a terminal that its parent still reads
        source.close()
    rows.close()


def pieces(
    arrays: Sequence[NDArray[Any]], types: Sequence[Any], shape: tuple[int, ...], most: int = BATCH
) -> Iterator[tuple[slice, Sequence[NDArray[Any]]]]:
    """Yield runs of a shape's items in C order, with each array broadcast to the run and cast."""
    size, start = math.prod(shape), 0
    if all(array.shape == (size,) for array in arrays):
        for start in range(0, size, most):
            run = slice(start, start + most)
            yield run, [a[run].astype(t, copy=False) for a, t in zip(arrays, types, strict=True)]
        return
    flags: Any = ["external_loop", "buffered", "zerosize_ok", "refs_ok"]
    spread = [np.broadcast_to(array, shape) for array in arrays]
    for step in np.nditer(spread, flags, None, types, "C", "unsafe", buffersize=most):
        parts: Any = step if len(arrays) > 1 else [step]
        yield slice(start, start := start + len(parts[0])), parts


def _batches(
    sampler: Sampler, values: Sequence[Any], types: dict[int, Any], out: NDArray[Any]
) -> Iterator[tuple[Sequence[Any], NDArray[Any]]]:
    """Yield runs of `out`, each after its values. `types` says how to cast the arrays."""
    batch, flat = list(values), out.ravel()
    for run, parts in pieces([values[n] for n in types], list(types.values()), out.shape):
        for n, value in enumerate(values):
            if isinstance(value, Reals) and sampler.kinds[n] == "real" and len(value.balls) > 1:
                batch[n] = value.part(run.start, run.stop - run.start)
        for n, part in zip(types, parts, strict=True):
            batch[n] = part
        yield batch, flat[run]


def _after_fork() -> None:
    for engine in _ALIVE:
        if hasattr(engine, "rows"):  # or another thread was in the middle of dropping it
            engine._after_fork()


on_fork(after_in_child=_after_fork)
