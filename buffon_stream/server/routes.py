"""The HTTP routes. Clients name an output of the pipeline, and can never send an expression."""

from __future__ import annotations

import dataclasses
import hmac
from collections import Counter
from collections.abc import Awaitable, Callable

import numpy as np
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route as Path
from starlette.types import Receive, Scope, Send

from buffon_stream.errors import SourceEnded, UsageError, describe, log, near_miss
from buffon_stream.lanes.bits import Block
from buffon_stream.pipeline.flows import Flow
from buffon_stream.pipeline.loading import Route
from buffon_stream.pipeline.quantities import sample_count
from buffon_stream.pipeline.status import Status
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.producer import Producer
from buffon_stream.server import metrics
from buffon_stream.sinks.base import Column, Sink
from buffon_stream.sinks.formats import pick_format

_MEDIA_TYPES = {
    "text": "text/plain; charset=utf-8",
    "csv": "text/csv; charset=utf-8",
    "jsonl": "application/x-ndjson",
    "arrow": "application/vnd.apache.arrow.stream",
    "parquet": "application/vnd.apache.parquet",
}
# Samples in a block. Each client holds a few blocks, so these bound the server's memory.
_LARGEST_PACKED, _LARGEST_COINS, _LARGEST_NUMBERS = 1 << 22, 1 << 17, 1 << 14


class _Body(Sink):
    """The status line waits for the first samples, so that an early failure is not a 200."""

    def __init__(self, send: Send, column: Column) -> None:
        self.has_started = False
        self._send = send
        self._column = column
        self._encoder = column.encoder()

    async def _put(self, data: bytes, more: bool) -> None:
        if not self.has_started:
            self.has_started = True
            media = _MEDIA_TYPES.get(self._column.format, "application/octet-stream")
            headers = [(b"content-type", media.encode()), (b"cache-control", b"no-store")]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
            data = self._encoder.header(self._column.count) + data
        await self._send({"type": "http.response.body", "body": data, "more_body": more})

    async def write(self, block: Block) -> None:
        await self._put(self._encoder.encode(block), more=True)
        self.samples += len(block)

    async def end(self) -> None:
        await self._put(self._encoder.finish(is_whole=True), more=False)


def _problem(status: int, text: str, **headers: str) -> Response:
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return JSONResponse({"error": text}, status, named)


class Service:
    """An ASGI application. Without routes, it has only the metrics and the health."""

    def __init__(self, status: Status, routes: list[Route], token: str | None, most: int) -> None:
        self._status = status
        self._routes = {route.output.name: route for route in routes}
        self._token = token
        self._most = most
        self._streaming = 0
        self._served: Counter[str] = Counter()
        paths = [
            Path("/healthz", self._health),
            Path("/metrics", self._metrics),
            Path("/streams", self._listing),
            Path("/streams/{name:path}", self._stream),
        ]
        self._app = Starlette(routes=paths, exception_handlers={HTTPException: self._refused})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await send({"type": "websocket.close"})
        elif self._is_allowed(Request(scope)) or scope["path"] == "/healthz":
            await self._app(scope, receive, send)
        else:
            text = "send the header Authorization: Bearer TOKEN, with the server's token"
            await _problem(401, text, www_authenticate="Bearer")(scope, receive, send)

    def _is_allowed(self, request: Request) -> bool:
        if self._token is None:
            return True
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        is_same = hmac.compare_digest(token.strip().encode("latin-1"), self._token.encode())
        return is_same and scheme.lower() == "bearer"

    async def _refused(self, request: Request, error: Exception) -> Response:
        assert isinstance(error, HTTPException)
        text = f"{error.detail}. Use GET on /streams, /streams/NAME, /metrics or /healthz"
        return _problem(error.status_code, text, **(error.headers or {}))

    async def _health(self, request: Request) -> Response:
        problems = metrics.source_problems(self._status)
        return JSONResponse({"ok": not problems, "sources": problems}, 503 if problems else 200)

    async def _metrics(self, request: Request) -> Response:
        return Response(metrics.exposition(self._status), media_type=metrics.CONTENT_TYPE)

    async def _listing(self, request: Request) -> Response:
        streams = [
            {"name": name, "type": np.dtype(r.output.root.machine.dtype).name, "rate": r.rate}
            for name, r in self._routes.items()
        ]
        return JSONResponse({"streams": streams})

    async def _stream(self, request: Request) -> Callable[[Scope, Receive, Send], Awaitable[None]]:
        name = request.path_params["name"]
        if name not in self._routes:
            hint = near_miss(name, self._routes) or " GET /streams lists them."
            return _problem(404, f"there is no output {name[:100]!r}.{hint}")
        try:
            column = self._column(self._routes[name], request)
        except UsageError as error:
            return _problem(400, str(error)[:300])
        if request.method == "HEAD":  # it must not use up tosses
            return Response(media_type=_MEDIA_TYPES.get(column.format, "application/octet-stream"))

        async def respond(scope: Scope, receive: Receive, send: Send) -> None:
            if self._streaming >= self._most:
                text = f"the server already has {self._most} clients. Try again later"
                return await _problem(429, text, retry_after="1")(scope, receive, send)
            self._streaming += 1
            try:
                await self._respond(self._routes[name], column, scope, receive, send)
            finally:
                self._streaming -= 1

        return respond

    def _column(self, route: Route, request: Request) -> Column:
        query = request.query_params
        for key in query:
            if key not in ("n", "format") or len(query.getlist(key)) > 1:
                raise UsageError(f"the parameters are n and format, once each, and not {key!r}")
        count = sample_count(query["n"]) if "n" in query else None
        root = route.output.root
        format = pick_format(query.get("format", "text"), None, root.is_coin)
        if format in ("npy", "parquet") and count is None:
            raise UsageError(f"{format} cannot be endless. Add n, the number of samples")
        return Column(route.output.name, root.machine.dtype, format, count)

    async def _respond(
        self, route: Route, column: Column, scope: Scope, receive: Receive, send: Send
    ) -> None:
        # Each client gets keys of its own. No output of a pipeline has a name with a NUL in it.
        self._served[column.name] += 1
        own = dataclasses.replace(route.output, name=f"{column.name}\0{self._served[column.name]}")
        producer, body = Producer(own, self._status.dealers, column.count), _Body(send, column)
        largest = _LARGEST_COINS if own.root.is_coin else _LARGEST_NUMBERS
        producer.pace.largest = _LARGEST_PACKED if column.format == "packed" else largest

        async def until_hang_up() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            nursery.cancel_scope.cancel()

        try:
            async with background_tasks() as nursery:
                nursery.start_soon(until_hang_up)
                await Flow(producer, body, self._status.meters[column.name], route.rate).run()
                if not body.samples and column.count is None:
                    raise SourceEnded("a source has ended")
            # Outside the nursery: the last chunk also counts as a hang-up, which would cancel it.
            await body.end()
        except Exception as error:
            # Once the body has started, its missing last chunk tells the client.
            log.error("output %r failed: %s", column.name, describe(error))
            if not body.has_started:
                text = "a source of this output has ended or failed. The server's log says which"
                await _problem(503, text)(scope, receive, send)
