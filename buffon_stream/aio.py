"""Streams and pipelines for asyncio programs. The graph runs under Trio, in a thread of its own."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeAlias, TypeVar, Unpack

from numpy.typing import NDArray

from buffon_stream.api import delivery
from buffon_stream.api.asyncio_bridge import AsyncioBridge
from buffon_stream.api.frames.frame_runs import Application, pulling
from buffon_stream.api.keywords import (
    ApplySettings,
    Formula,
    PathLike,
    Receiver,
    RunSettings,
    SendSettings,
    Sets,
    Settings,
)
from buffon_stream.api.requests import Request
from buffon_stream.api.shared_help import (
    BAD_PIPELINE,
    BAD_RUN,
    BAD_TABLE,
    STATISTICS,
    documented,
)
from buffon_stream.api.streams import samples_of
from buffon_stream.hints import Number

__all__ = ["apply_stream", "open_stream", "run_async", "send"]
T = TypeVar("T")
Target: TypeAlias = PathLike | Receiver | asyncio.Queue[Any]


@documented(Settings, Raises=BAD_RUN)
@asynccontextmanager
async def open_stream(
    expr: Formula, n: Number | None = None, **settings: Unpack[Settings]
) -> AsyncIterator[AsyncIterator[NDArray[Any]]]:
    """Under asyncio, a stream of exact samples, in arrays that are made only when asked for.

    The work is done in a thread of its own. Your async inputs run on your loop.

    Returns:
        A context manager for `async with`, which gives an async iterator of arrays as `bs.sample`
        makes them. They start small and grow. It cannot be pickled, or cross a fork.

    Stopping:
        A cancelled wait for an array loses no samples. Leaving the `async with`, also by a cancel,
        stops the stream's thread and closes its sources.

    Example:
        >>> async def count():
        ...     async with bs.aio.open_stream("poisson(3)", 50) as stream:
        ...         return sum([len(block) async for block in stream])
        >>> import asyncio
        >>> asyncio.run(count())
        50
    """
    bridge = AsyncioBridge("open_stream")
    async with bridge.stream(partial(samples_of, Request.of(expr, n, settings))) as stream:
        yield stream


@documented(ApplySettings, Raises=BAD_TABLE)
@asynccontextmanager
async def apply_stream(
    batches: Iterable[T] | AsyncIterable[T],
    set: Sets | None = None,
    **settings: Unpack[ApplySettings],
) -> AsyncIterator[AsyncIterator[T]]:
    """Under asyncio, as `apply`, for a table that comes in batches, wherever they are cut.

    The work is done in a thread of its own.

    Args:
        batches: Tables with the same columns, of any kind that `apply` takes. Each is taken only
            when its result is asked for. An async iterable runs on your loop, and a plain
            one in a thread.

    Returns:
        A context manager for `async with`, which gives an async iterator with
        one new table for each batch.

    Stopping:
        A cancelled wait for a batch loses nothing. Leaving the `async with`, also by a cancel,
        stops all the work. A plain iterable that is blocked then is left to its thread.

    Example:
        >>> async def sizes(batches):
        ...     async with bs.aio.apply_stream(batches, {"age": "age + poisson(2)"}) as stream:
        ...         return [len(new["age"]) async for new in stream]
        >>> import asyncio
        >>> asyncio.run(sizes([{"age": [31, 12]}, {"age": [58]}]))
        [2, 1]
    """
    bridge, application = AsyncioBridge("apply_stream"), Application(set, settings)
    async with bridge.stream(partial(application.stream, pulling(batches))) as stream:
        yield stream


@documented(SendSettings, Returns=STATISTICS, Raises=BAD_RUN)
async def send(
    expr: Formula, to: Target, n: Number | None = None, **settings: Unpack[SendSettings]
) -> dict[str, Any]:
    """Under asyncio, send exact samples somewhere, in arrays, as fast as they are taken there.

    Your async functions run on your loop, and plain ones in a thread.

    Args:
        to: An `asyncio.Queue`, which gets no mark at the end. Or a function, plain or async, that
            takes each array. Or a path, which is overwritten, "-" for standard output, or an
            address that starts with tcp://, unix://, redis:// or kafka://.

    Stopping:
        A cancel stops the work and finishes a file, so that what it holds can be read. Only then
        is CancelledError raised, and there are no statistics.

    Example:
        >>> import asyncio
        >>> asyncio.run(bs.aio.send("poisson(3)", "counts.npy", 50))["samples"]
        50
    """
    bridge = AsyncioBridge("send")
    return await bridge.run(partial(delivery.send, expr, bridge.sink(to), n, **settings))


@documented(RunSettings, Returns=STATISTICS, Raises=BAD_PIPELINE)
async def run_async(
    pipeline: PathLike,
    *,
    sinks: Mapping[str, Target] | None = None,
    **settings: Unpack[RunSettings],
) -> dict[str, Any]:
    """Under asyncio, run a pipeline to its end, as `buffon run` does.

    Your async functions run on your loop, and plain ones in a thread.

    Args:
        sinks: Outputs' names, each with what takes its arrays in place of its `to`: an
            `asyncio.Queue`, or a function, plain or async.

    Stopping:
        A cancel stops the work and finishes the files, and only then is CancelledError raised.
        A later run with `resume=True` goes on from there.

    Example:
        >>> with open("dice.toml", "w") as file:
        ...     print('outputs.die = {machine="uniform(6)", count=50, to="dice.txt"}', file=file)
        >>> import asyncio
        >>> asyncio.run(bs.aio.run_async("dice.toml"))["samples"]
        50
    """
    bridge = AsyncioBridge("run_async")
    bridged = {name: bridge.sink(target) for name, target in (sinks or {}).items()}
    return await bridge.run(partial(delivery.run_async, pipeline, sinks=bridged, **settings))
