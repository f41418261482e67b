"""`apply` and its streaming forms, which put the rows of data frames through formulas."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Generator, Iterable, Mapping
from contextlib import asynccontextmanager, closing
from functools import partial
from typing import Any, TypeVar, Unpack, overload

from buffon_stream.api.frames.frame_kinds import is_dask_frame
from buffon_stream.api.frames.frame_runs import Application, pulling, require_batches, taken_from
from buffon_stream.api.keywords import ApplySettings, Sets
from buffon_stream.api.shared_help import BAD_TABLE, INTERRUPTED, documented
from buffon_stream.api.stream_readers import Stream, ThreadedStream
from buffon_stream.runtime.nurseries import require_trio, run_to_completion

T = TypeVar("T")


@overload
def apply(
    table: Mapping[str, Any], set: Sets | None = None, **settings: Unpack[ApplySettings]
) -> dict[str, Any]: ...
@overload
def apply(table: T, set: Sets | None = None, **settings: Unpack[ApplySettings]) -> T: ...
@documented(ApplySettings, Raises=BAD_TABLE, Stopping=INTERRUPTED)
def apply(table: Any, set: Sets | None = None, **settings: Unpack[ApplySettings]) -> Any:
    """Put the rows of a table through random formulas: to add noise, to simulate, or to subsample.

    Args:
        table: A dict of arrays or lists, a DataFrame of pandas, Polars or Dask, or a Table or
            RecordBatch of pyarrow. It is left as it is.

    Returns:
        A new table of the same kind. That of a Dask frame is lazy, and is one release: it has the
        same noise however often it is computed. It takes no `inputs`, `entropy`, tape, `workers`
        or `dask`.

    Example:
        >>> people = {"age": [31, 12, 58], "name": ["Ann", "Bo", "Cy"]}
        >>> noise = {"age": "age + discrete_gaussian(2)"}
        >>> bs.apply(people, noise, keep="age > 17")["name"]
        ['Ann', 'Cy']
    """
    if is_dask_frame(table):
        from buffon_stream.api.frames.dask_frames import apply_lazily

        return apply_lazily(table, set, settings)
    return run_to_completion(partial(Application(set, settings).run_on, table))


@documented(ApplySettings, Raises=BAD_TABLE)
def apply_batches(
    batches: Iterable[T], set: Sets | None = None, **settings: Unpack[ApplySettings]
) -> Generator[T]:
    """As `apply`, for a table that comes in batches. Where it is cut changes no sample.

    Args:
        batches: Tables with the same columns, of any kind but Dask's. Each is taken in
            your thread, only when its result is asked for.

    Returns:
        An iterator with one new table for each batch.

    Stopping:
        Its `close()` stops the thread behind it, as does dropping it. So does Ctrl-C while it
        works, and the batch in hand is then lost.

    Example:
        >>> batches = [{"age": [31, 12]}, {"age": [58]}]
        >>> [len(new["age"]) for new in bs.apply_batches(batches, {"age": "age + poisson(2)"})]
        [2, 1]
    """
    require_batches(batches, Iterable)
    application, waiting = Application(set, settings), deque[T]()

    def changed() -> Generator[T]:
        opening = partial(application.stream, partial(taken_from, waiting))
        with closing(ThreadedStream(opening)) as stream:
            stream.opened.result()
            for batch in batches:
                waiting.append(batch)
                yield next(stream)
            next(stream, None)  # the end may fail too, as when a tape covers more rows

    return changed()


@documented(ApplySettings, Raises=BAD_TABLE)
@asynccontextmanager
async def apply_stream(
    batches: Iterable[T] | AsyncIterable[T],
    set: Sets | None = None,
    **settings: Unpack[ApplySettings],
) -> AsyncIterator[Stream[T]]:
    """Under Trio, as `apply`, for a table that comes in batches, wherever they are cut.

    Under asyncio or in a notebook, use `bs.aio.apply_stream`.

    Args:
        batches: Tables with the same columns, of any kind but Dask's. Each is taken only
            when its result is asked for. The iterable may be async. A plain one runs in a thread.

    Returns:
        A context manager for `async with`, which gives a `trio.abc.ReceiveChannel` with
        one new table for each batch.

    Stopping:
        A cancelled wait for a batch loses nothing. Leaving the `async with`, also by a cancel,
        stops all the work. A plain iterable that is blocked then is left to its thread.

    Example:
        >>> async def sizes(batches):
        ...     async with bs.apply_stream(batches, {"age": "age + poisson(2)"}) as stream:
        ...         return [len(new["age"]) async for new in stream]
        >>> import trio
        >>> trio.run(sizes, [{"age": [31, 12]}, {"age": [58]}])
        [2, 1]
    """
    require_trio("apply_stream")
    async with Application(set, settings).stream(pulling(batches)) as stream:
        yield stream
