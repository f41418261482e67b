"""Answering the HTTP requests for one output's samples.

Each request is a new run of the graph under a name of its own, so no two clients share keys, and
they are dealt different bits of a sequential source. A few samples are made by a small run and more
by Trio tasks, which give the same ones. A response that fails after its status line is left
unfinished, so that the client can tell it from a whole one.
"""

from __future__ import annotations

import dataclasses
from contextlib import closing

import numpy as np
from starlette.types import Receive, Send

from buffon_stream.blocks.bits import Block
from buffon_stream.errors import SourceEnded, describe, log
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS, Encoder
from buffon_stream.runtime import segments
from buffon_stream.runtime.executors.small_runs import MOST_SAMPLES, SmallRun, suits_small_runs
from buffon_stream.runtime.executors.unfolding import unfold
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.producer import Producer
from buffon_stream.runtime.time_slicing import give_way_if_due, in_thread
from buffon_stream.server.http_connections import Broken
from buffon_stream.session.flows import Flow
from buffon_stream.session.pipeline_routes import Route
from buffon_stream.session.run_status import Status
from buffon_stream.session.stages import piece_size
from buffon_stream.sinks.protocol import Column, Sink

# Samples in a block. Each client holds a few blocks, so these bound the server's memory.
_LARGEST_PACKED, _LARGEST_COINS, _LARGEST_NUMBERS = 1 << 22, 1 << 17, 1 << 14
_FLOATS_AT_ONCE = 1 << 12  # as text, they take a few milliseconds


def headers_of(column: Column) -> list[tuple[bytes, bytes]]:
    """Return the HTTP headers of a response in a column's format."""
    media = SAMPLE_FORMATS[column.format].media_type
    return [(b"content-type", media.encode()), (b"cache-control", b"no-store")]


class _Body(Sink):
    """The sink that sends samples as a response's body.

    The status line waits for the first samples, so that an early failure is not a 200.
    """

    def __init__(self, send: Send, column: Column) -> None:
        self.has_started = False
        self._send = send
        self._column = column
        self._format = SAMPLE_FORMATS[column.format]
        self._encoder: Encoder | None = None

    def _encode(self, block: Block | None, is_last: bool) -> bytes:
        data = b""
        if not self._encoder:
            self._encoder = self._column.encoder()
            data = self._encoder.header(self._column.count)
        if block is not None and len(block):
            data += self._encoder.encode(block)
        return data + self._encoder.finish(is_whole=True) if is_last else data

    async def put(self, block: Block | None, is_last: bool) -> None:
        """Encode a block and send it, after the status line if this is the first."""
        if self._format.needs_arrow:  # which is slow to encode
            data = await in_thread(self._encode, block, is_last)
        else:
            if not is_last:
                await give_way_if_due()
            data = self._encode(block, is_last)
        if not self.has_started:
            self.has_started = True
            headers = headers_of(self._column)
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
        await self._send({"type": "http.response.body", "body": data, "more_body": not is_last})

    async def write(self, block: Block) -> None:
        is_slow = self._column.dtype is np.float64 and self._format.is_text
        size = _FLOATS_AT_ONCE if is_slow else len(block)
        for start in range(0, len(block), size):
            await self.put(piece := block[start : start + size], is_last=False)
            self.samples += len(piece)


@dataclasses.dataclass
class _Producer(Producer):
    """A producer that finishes a small run, if one was begun, and otherwise runs tasks."""

    begun: SmallRun | None = None

    async def run(self, send: segments.Send) -> None:
        await (self.begun.finish(send) if self.begun else super().run(send))


class ServedOutput:
    """One output of the pipeline, as it is served to any number of clients."""

    def __init__(self, route: Route, status: Status) -> None:
        self.route = route
        self._dealers = status.dealers
        self._meter = status.meters[route.output.name]
        root = route.output.root
        self._unfolded = unfold(root) if suits_small_runs(root) else None
        self._served = 0

    async def respond(self, column: Column, receive: Receive, send: Send) -> bool:
        """Send one client its samples, and return False if that failed before anything was sent.

        A later failure cuts the body off.
        """
        # Each client gets keys of its own. No output of a pipeline has a name with a NUL in it.
        self._served += 1
        name, count = f"{column.name}\0{self._served}", column.count
        body = _Body(send, column)
        try:
            if not (self._unfolded and count and count <= MOST_SAMPLES):
                await self._flow(name, column, body, receive, None)
                return True
            with closing(SmallRun(self._unfolded, name, self._dealers, count)) as run:
                if run.is_whole and (not self.route.rate or count <= piece_size(self.route.rate)):
                    await body.put(block := run.block(), is_last=True)
                    self._meter.count(block)
                else:
                    await self._flow(name, column, body, receive, run)
        except Broken:
            raise
        except Exception as error:
            log.error("output %r failed: %s", column.name, describe(error))
            self._meter.state = "failed"
            return body.has_started
        return True

    async def _flow(
        self, name: str, column: Column, body: _Body, receive: Receive, begun: SmallRun | None
    ) -> None:
        """Send samples as they are made, at the output's rate, until done or the client leaves."""
        own = dataclasses.replace(self.route.output, name=name)
        producer = _Producer(own, self._dealers, column.count, begun=begun)
        largest = _LARGEST_COINS if own.root.is_coin else _LARGEST_NUMBERS
        is_packed = SAMPLE_FORMATS[column.format].packs_bits
        producer.pace.largest = _LARGEST_PACKED if is_packed else largest

        async def until_hang_up() -> None:
            await receive()
            nursery.cancel_scope.cancel()

        has_ended = False
        async with background_tasks() as nursery:
            nursery.start_soon(until_hang_up)
            await Flow.lone(producer, body, self._meter, self.route.rate).run()
            has_ended = True
        if has_ended:
            if not body.samples and column.count is None:
                raise SourceEnded("a source has ended")
            await body.put(None, is_last=True)
