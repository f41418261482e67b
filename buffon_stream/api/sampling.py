"""`sample` and `to_dask`, which give samples as one array, in memory or lazily on Dask."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import NDArray

from buffon_stream.api.keywords import Formula, Seed, Settings
from buffon_stream.api.requests import Request
from buffon_stream.api.shared_help import BAD_EXPRESSION, BAD_RUN, INTERRUPTED, documented
from buffon_stream.blocks.bits import Bits, Block, as_array
from buffon_stream.errors import SourceEnded, UsageError, import_extra
from buffon_stream.hints import Number, Whole
from buffon_stream.lanes import LANES
from buffon_stream.lanes.drivers import CHUNK
from buffon_stream.language.syntax.parser import as_expression
from buffon_stream.planner.coded_columns import as_codes
from buffon_stream.runtime.kernel_runner import fresh_room
from buffon_stream.runtime.nurseries import run_to_completion
from buffon_stream.runtime.parallel.segment_orders import Order
from buffon_stream.runtime.producer import spans
from buffon_stream.runtime.segments import Span

_SPARE_WORDS = CHUNK // LANES + 2 * LANES  # for the rest of a last word or chunk


class _Collector:
    """Gathers a run's blocks into one array.

    Kernels write straight into that array where their block fits. Coins are kept packed, and are
    unpacked once at the end.
    """

    def __init__(self, dtype: type[np.generic], count: int | None) -> None:
        self.count = 0
        self._dtype = dtype
        self._per_word = LANES if dtype is np.bool_ else 1
        try:
            self._words = fresh_room((count or 0) // self._per_word + _SPARE_WORDS)
        except (MemoryError, ValueError):
            raise UsageError(f"{count:,} samples do not fit in memory. Use blocks()") from None

    def room(self, words: int) -> NDArray[np.int64]:
        """Return space for the next block: the array's unused end, if it can go there."""
        start, odd = divmod(self.count, self._per_word)
        return fresh_room(words) if odd or start + words > len(self._words) else self._words[start:]

    async def add(self, block: Block) -> None:
        (start, odd), self.count = divmod(self.count, self._per_word), self.count + len(block)
        if odd:
            block = Bits.join([Bits(self._words[start:].view(np.uint8), odd), cast(Bits, block)])
        data = block.data[: (block.count + 7) // 8] if isinstance(block, Bits) else block
        if self.count // self._per_word >= len(self._words):
            self._words = np.resize(self._words, 2 * (self.count // self._per_word))
        self._words[start:].view(data.dtype)[: len(data)] = data  # NumPy skips a copy onto itself

    def result(self, packed: bool) -> NDArray[Any]:
        if self._dtype is not np.bool_:
            return self._words[: self.count].view(self._dtype)
        bits = Bits(self._words.view(np.uint8), self.count)
        return bits.packed(in_place=True) if packed else bits.bools()


@documented(Settings, Raises=BAD_RUN, Stopping=INTERRUPTED)
def sample(
    expr: Formula,
    n: Number | None = None,
    *,
    packed: bool = False,
    **settings: Unpack[Settings],
) -> NDArray[Any]:
    """Exact samples of an expression, as one array.

    It blocks, and also works where an event loop is running, as in a notebook.

    Args:
        n: How many samples: 1e6 will do. Without it, they go on until an input, a file of bits
            or a tape ends.
        packed: Whether to give a coin's samples eight to a byte, as `numpy.packbits` would.

    Returns:
        An array of bool for a coin, of int64 or float64 for a law, and of strings for text. If a
        source ends before `n`, the samples that were made are in the `samples` of the error, a
        SourceEnded.

    Example:
        >>> bs.sample("poisson(3)", 10, seed=1).dtype
        dtype('int64')
        >>> bs.sample("1 - x", inputs={"x": [1, 0, 0]}).tolist()
        [False, True, True]
    """
    may_be_text = not isinstance(expr, str) or "cond" in expr or "one_of" in expr
    if not (may_be_text and (coded := as_codes(as_expression(expr)))):
        return collected(Request.of(expr, n, settings), packed)
    codes, words = coded
    try:
        return words.take(collected(Request.of(codes, n, settings), packed))
    except SourceEnded as error:
        error.samples = None if error.samples is None else words.take(error.samples)
        raise


def collected(request: Request, packed: bool = False) -> NDArray[Any]:
    """Run a request to its end, and return all its samples as one array."""
    root, n = request.output.root, request.count
    if packed and not root.is_coin:
        raise UsageError("packed holds only coins, and this gives numbers")
    bits_may_end = request.entropy.path and not request.entropy.stretch
    if n is None and not (root.inputs or bits_may_end or request.options.replay):
        raise UsageError("give n, the number of samples. For an endless stream, use blocks()")
    collector = _Collector(root.machine.dtype, request.count)

    async def collect() -> None:
        async with request.session(is_inline=True) as session:
            producer = request.producer(session)
            producer.pace.room, producer.pace.is_awaited = collector.room, bool(request.block_size)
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


@documented(Raises=BAD_EXPRESSION)
def to_dask(expr: Formula, n: Number, *, seed: Seed = None, stream: Whole | None = None) -> Any:
    """Exact samples as a lazy Dask array, for more than fit in memory. It needs the extra "dask".

    Args:
        expr: A coin or a law with no unknown coin in it: text such as "pi/4", or an Expression.
        n: How many samples: 1e9 will do.

    Returns:
        A `dask.array.Array`, in chunks of 2**24 tosses or 2**21 numbers. With a seed it equals
        what `sample` gives. Without one, each computation of a chunk draws anew.

    Example:
        >>> bs.to_dask("pi/4", 10**9, seed=1).shape
        (1000000000,)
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
