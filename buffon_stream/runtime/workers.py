"""Computing whole segments elsewhere: in threads, as kernels drop the GIL, or on Dask."""

from __future__ import annotations

import logging
import time
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import trio

from buffon_stream.blocks.bits import Block
from buffon_stream.errors import BuffonError, RunError, UsageError, import_extra, log, reason
from buffon_stream.graph.nodes import Node
from buffon_stream.runtime.dealers import KeyedDealer
from buffon_stream.runtime.keys import Keys
from buffon_stream.runtime.nurseries import (
    LoopThread,
    background_tasks,
    run_to_completion,
    wait_for,
)
from buffon_stream.runtime.segments import COIN_SEGMENT, Output, Pace, Span, Spending, run_span

_MOST_WORKERS = 1024
_DASK_SECONDS = 10  # that a scheduler may take to answer
_DASK_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core")
_plans: dict[str, Node] = {}  # in a Dask worker, the graph that it was last asked for


@dataclass
class Computed:
    blocks: list[Block]
    spending: dict[str, float]
    entropy_bits: int


async def _compute(
    output: Output, keys: Keys, span: Span, made: Counter[str] | None = None
) -> Computed:
    dealer, spent = KeyedDealer(keys), Spending()
    blocks: list[Block] = []

    async def keep(block: Block) -> None:
        blocks.append(block)
        if made is not None:
            made[output.name] += 1

    await run_span(output, span, {"flip": dealer}, Pace(COIN_SEGMENT, size=4096), spent, keep)
    return Computed(blocks, spent.per_sample(), dealer.drawn)


@dataclass(frozen=True)
class Order:
    """All that another process needs to compute an output's segments."""

    name: str
    recipe: Callable[[], Node]
    digest: str
    keys: Keys
    token: str

    @staticmethod
    def of(output: Output, keys: Keys) -> Order:
        assert output.recipe
        return Order(output.name, output.recipe, output.root.digest, keys, uuid.uuid4().hex)

    def compute(self, span: Span) -> Computed:
        if (root := _plans.get(self.token)) is None:
            root = self.recipe()
            _plans.clear()
            _plans[self.token] = root
        if root.digest != self.digest:
            raise RunError("a Dask worker planned another graph: install the same version on all")
        return run_to_completion(partial(_compute, Output(self.name, root), self.keys, span))


class Pool(Protocol):
    in_flight: int  # segments that one output may have started and not yet passed on
    problem: str | None  # why it can compute nothing for now

    def progress(self, output: str) -> float:
        """A number that stands still while the output's machines make nothing."""

    async def compute(self, output: Output, keys: Keys, span: Span) -> Computed: ...


class _Threads:
    def __init__(self, workers: int) -> None:
        self.in_flight = workers + 1
        self.problem: str | None = None
        self._cores = trio.CapacityLimiter(workers)
        self._blocks: Counter[str] = Counter()

    def progress(self, output: str) -> float:
        return self._blocks[output]

    async def compute(self, output: Output, keys: Keys, span: Span) -> Computed:
        async with self._cores:
            loop = LoopThread()
            try:
                future = loop.submit(partial(_compute, output, keys, span, self._blocks))
                await wait_for(future)
                return future.result()
            finally:
                loop.close()


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._lost = RunError(f"lost the Dask scheduler at {address}")
        self._orders: dict[Output, Order] = {}
        self.in_flight = min(max(2 * sum(client.nthreads().values()), 2), 32)
        self.problem: str | None = None

    def progress(self, output: str) -> float:
        return time.monotonic()  # a worker tells nothing until its segment is whole

    async def watch(self) -> None:
        """Dask waits in silence for workers, which may yet come."""
        while True:
            await trio.sleep(1)
            problem: str | None = "the Dask scheduler does not answer"
            with trio.move_on_after(_DASK_SECONDS), suppress(Exception):
                workers = await trio.to_thread.run_sync(
                    self._client.nthreads, abandon_on_cancel=True
                )
                problem = None if workers else "Dask has no workers"
            if problem and problem != self.problem:
                log.warning("%s. Still waiting", problem)
            self.problem = problem

    async def compute(self, output: Output, keys: Keys, span: Span) -> Computed:
        order = self._orders.setdefault(output, Order.of(output, keys))
        try:
            future = self._client.submit(order.compute, span, pure=False)
            try:
                await wait_for(future)
                result: Callable[[], Computed] = future.result
                return await trio.to_thread.run_sync(result, abandon_on_cancel=True)
            finally:
                future.release()
        except BuffonError:
            raise
        except Exception as error:
            if self._client.status != "running":
                raise self._lost from None
            raise RunError(f"Dask could not compute a segment: {reason(error)}") from error


@contextmanager
def _without_dask_tracebacks() -> Iterator[None]:
    """Dask logs a traceback for each failure that we go on to report in a line."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    loggers = [logging.getLogger(name) for name in _DASK_LOGGERS]
    for logger in loggers:
        logger.addFilter(is_plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_plain)


def _greet(distributed: Any, address: str) -> None:
    """Dask's client hangs on an address that is malformed, or that is some other server's."""
    import asyncio  # it is slow to import

    async def shake_hands() -> None:
        settings = distributed.Security().get_connection_args("client")
        async with asyncio.timeout(_DASK_SECONDS):
            link = await distributed.comm.connect(address, timeout=2 * _DASK_SECONDS, **settings)
            await link.close()

    if (port := address.rpartition(":")[2]).isdecimal() and not 0 < int(port) < 65536:
        raise ValueError("a port is a number from 1 to 65535")
    try:
        asyncio.run(shake_hands())
    except TimeoutError:
        raise TimeoutError(f"no scheduler answered in {_DASK_SECONDS} s") from None


def check_pool(workers: int, dask: str | None) -> None:
    if (
        isinstance(workers, bool)
        or not isinstance(workers, int)
        or not 1 <= workers <= _MOST_WORKERS
    ):
        raise UsageError(
            f"workers must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}"
        )
    if workers > 1 and dask:
        raise UsageError("give workers or a Dask address, not both")


@asynccontextmanager
async def open_pool(workers: int, dask: str | None) -> AsyncIterator[Pool | None]:
    check_pool(workers, dask)
    if not dask:
        yield _Threads(workers) if workers > 1 else None
        return
    distributed = import_extra("distributed", "dask")
    with _without_dask_tracebacks(), ExitStack() as opened:

        def connect() -> _Cluster:
            _greet(distributed, dask)
            client = distributed.Client(dask, timeout=_DASK_SECONDS, set_as_default=False)
            opened.callback(client.close)
            return _Cluster(client, dask)

        try:
            cluster = await trio.to_thread.run_sync(connect, abandon_on_cancel=True)
        except Exception as error:
            raise RunError(f"cannot reach the Dask scheduler at {dask}: {reason(error)}") from None
        try:
            async with background_tasks() as nursery:
                nursery.start_soon(cluster.watch)
                yield cluster
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(opened.close)
