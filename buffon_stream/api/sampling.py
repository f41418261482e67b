"""Samples as one array, in memory or lazily on Dask."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from buffon_stream.api.requests import Formula, Request, Settings
from buffon_stream.blocks.bits import Bits, Block, as_array
from buffon_stream.errors import SourceEnded, UsageError, import_extra
from buffon_stream.runtime.nurseries import run_to_completion
from buffon_stream.runtime.producer import spans
from buffon_stream.runtime.segments import COIN_SEGMENT, Span
from buffon_stream.runtime.workers import Order


class _Collector:
    """Coins are kept packed, and unpacked once at the end."""

    def __init__(self, dtype: type[np.generic], count: int | None) -> None:
        self.count = 0
        self._is_coin = dtype is np.bool_
        size = count or 0
        try:
            self._data: NDArray[Any] = (
                np.empty(size // 8 + 1, np.uint8) if self._is_coin else np.empty(size, dtype)
            )
        except (MemoryError, ValueError):
            raise UsageError(f"{count:,} samples do not fit in memory. Use blocks()") from None

    async def add(self, block: Block) -> None:
        start, self.count = self.count, self.count + len(block)
        if isinstance(block, Bits):
            block = Bits.join([Bits(self._data[start // 8 :], start % 8), block])
            start, block = start // 8, block.data[: (block.count + 7) // 8]
        if start + len(block) > len(self._data):
            self._data = np.resize(self._data, 2 * (start + len(block)))
        self._data[start : start + len(block)] = block

    def result(self, packed: bool) -> NDArray[Any]:
        if not self._is_coin:
            return self._data[: self.count]
        bits = Bits(self._data, self.count)
        return bits.packed() if packed else bits.bools()


def sample(
    expr: Formula,
    n: int | float | None = None,
    *,
    packed: bool = False,
    **settings: Unpack[Settings],
) -> NDArray[Any]:
    """`n` exact samples: bool for a coin, int64 or float64 for a law.

    Without `n`, it samples until an input, an entropy file or a tape ends. If a source ends before
    `n`, it raises `SourceEnded`, whose `samples` holds those that were made. `packed=True` gives a
    coin as `numpy.packbits` would. It blocks, also where an event loop is running.
    """
    return collected(Request.of(expr, n, settings), packed)


def collected(request: Request, packed: bool = False) -> NDArray[Any]:
    root, n = request.output.root, request.count
    if packed and not root.is_coin:
        raise UsageError("packed holds only coins, and this gives numbers")
    if n is None and not (root.inputs or request.entropy.path or request.options.replay):
        raise UsageError("give n, the number of samples. For an endless stream, use blocks()")
    collector = _Collector(root.machine.dtype, request.count)

    async def collect() -> None:
        async with request.session(is_inline=True) as session:
            producer = request.producer(session)
            producer.pace.largest = request.block_size or COIN_SEGMENT  # no one waits for a block
            try:
                await producer.run(collector.add)
            finally:
                session.delivered[request.output.name] = collector.count

    try:
        run_to_completion(collect)
    except SourceEnded as error:
        if n is not None:
            ended = SourceEnded(f"{error}. Made {collector.count} of {n} samples")
            ended.samples = collector.result(packed)
            raise ended from None
    return collector.result(packed)


def _segment(order: Order, span: Span) -> NDArray[Any]:
    return np.concatenate([as_array(block) for block in order.compute(span).blocks])


def to_dask(
    expr: Formula, n: int | float, *, seed: int | str | None = None, stream: int | None = None
) -> Any:
    """A lazy Dask array of `n` samples, one chunk a segment. With a seed it equals `sample`.

    Without a seed, each computation of a chunk draws anew.
    """
    arrays = import_extra("dask.array", "dask")
    request = Request.of(expr, n, {"seed": seed, "stream": stream})
    if request.count is None:
        raise UsageError("give n, the number of samples")
    order, dtype = Order.of(request.output, request.entropy.keys), request.output.root.machine.dtype
    name, pieces = (
        f"buffon-{order.token}",
        list(spans(request.output.segment_length, 0, request.count)),
    )
    if not pieces:
        return arrays.empty(0, dtype=dtype)
    graph = {(name, span.segment): (partial(_segment, order, span),) for span in pieces}
    return arrays.Array(graph, name, (tuple(span.count for span in pieces),), dtype)
