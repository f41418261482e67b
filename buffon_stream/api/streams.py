"""Samples as a stream of arrays: under Trio, or by plain iteration."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager
from typing import Any, NoReturn, Self, Unpack

import trio
from numpy.typing import NDArray

from buffon_stream.api.requests import Formula, Request, Settings
from buffon_stream.blocks.bits import Block, as_array
from buffon_stream.errors import RunError, SourceEnded, UsageError
from buffon_stream.pipeline.sessions import Session
from buffon_stream.runtime.nurseries import Bridge, LoopThread, background_tasks, require_trio


class NotCopyable(UsageError, TypeError):
    pass


class SoleReader:
    """Only one object ever holds a stream's bits, so that no block is given twice."""

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise NotCopyable("a stream cannot be copied or pickled. Open another, or pass its arrays")


class Stream(SoleReader, trio.abc.ReceiveChannel[NDArray[Any]]):
    """Blocks are made only on demand. A cancelled `receive` loses nothing."""

    def __init__(self, request: Request, session: Session) -> None:
        self._request = request
        self._session = session
        self._send, self._receive = trio.open_memory_channel[Block](0)
        self._wanted = trio.Event()
        self._producing = trio.CancelScope()
        self._failure: Exception | None = None
        self._process = os.getpid()

    async def _produce(self) -> None:
        async def deliver(block: Block) -> None:
            await self._send.send(block)
            if not self._send.statistics().tasks_waiting_receive:
                self._wanted = trio.Event()
                await self._wanted.wait()

        with self._send, self._producing:
            try:
                await self._wanted.wait()
                await self._request.producer(self._session).run(deliver)
            except Exception as error:
                if self._request.count is not None or not isinstance(error, SourceEnded):
                    self._failure = error

    async def receive(self) -> NDArray[Any]:
        refuse_fork(self._process)
        self._wanted.set()
        try:
            block = await self._receive.receive()
        except trio.EndOfChannel:
            if not self._failure:
                raise
        else:
            self._session.delivered[self._request.output.name] += len(block)
            return as_array(block)
        raise self._failure

    async def aclose(self) -> None:
        """Stops the machines. Samples that were made and not received are dropped."""
        self._producing.cancel()
        await self._receive.aclose()


def refuse_fork(process: int) -> None:
    if os.getpid() != process:
        raise RunError("a stream cannot cross a fork, as both sides would get the same bits")


@asynccontextmanager
async def _opened(request: Request) -> AsyncIterator[Stream]:
    async with request.session() as session, background_tasks() as nursery:
        stream = Stream(request, session)
        nursery.start_soon(stream._produce)
        try:
            yield stream
        finally:
            stream._receive.close()


@asynccontextmanager
async def open_stream(
    expr: Formula, n: int | float | None = None, **settings: Unpack[Settings]
) -> AsyncIterator[Stream]:
    """A `trio.abc.ReceiveChannel` of arrays. Leaving the block cancels every task of the graph.

    It ends after `n` samples, or without `n` when a source ends.
    """
    require_trio("open_stream")
    async with _opened(Request.of(expr, n, settings)) as stream:
        yield stream


class ThreadedStream(SoleReader):
    """A stream whose graph runs in a Trio thread of its own."""

    def __init__(self, request: Request, bridge: Bridge | None = None) -> None:
        self.opened: Future[Stream] = Future()
        self.opened.set_running_or_notify_cancel()
        self._process = os.getpid()
        self._pending: Future[NDArray[Any] | None] | None = None
        self._is_closed = False
        self._loop = LoopThread(bridge)

        async def hold_open() -> None:
            try:
                async with _opened(request) as stream:
                    self.opened.set_result(stream)
                    await trio.sleep_forever()
            except Exception as error:
                if self.opened.done():
                    raise
                self.opened.set_exception(error)

        self._holding = self._loop.submit(hold_open)

    def next_block(self) -> Future[NDArray[Any] | None]:
        """None at the end. It is the same future until `taken`, so an interrupt loses nothing."""
        refuse_fork(self._process)
        if self._is_closed:
            raise RunError("the stream is closed")
        self._pending = self._pending or self._loop.submit(
            lambda: anext(self.opened.result(), None)
        )
        return self._pending

    def taken(self) -> NDArray[Any] | None:
        assert self._pending
        pending, self._pending = self._pending, None
        return pending.result()

    def close(self) -> None:
        if os.getpid() == self._process and not self._is_closed:
            self._is_closed = True
            self._loop.close()
            if self._holding.done() and isinstance(failure := self._holding.exception(), RunError):
                raise failure  # such as a tape that could not be finished

    def __iter__(self) -> ThreadedStream:
        return self

    def __next__(self) -> NDArray[Any]:
        self.next_block().exception()
        if (block := self.taken()) is None:
            raise StopIteration
        return block


@contextmanager
def blocks(
    expr: Formula, n: int | float | None = None, **settings: Unpack[Settings]
) -> Iterator[Iterator[NDArray[Any]]]:
    """As `open_stream`, for plain iteration."""
    stream = ThreadedStream(Request.of(expr, n, settings))
    try:
        stream.opened.result()
        yield stream
    finally:
        stream.close()
