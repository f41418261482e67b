"""The HTTP routes. Clients name an output of the pipeline, and can never send an expression."""

from __future__ import annotations

import hmac
from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route as Path
from starlette.types import Receive, Scope, Send

from buffon_stream.errors import UsageError, near_miss
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS, pick_format
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.server import metrics
from buffon_stream.server.served_outputs import ServedOutput, headers_of
from buffon_stream.session.pipeline_routes import Route
from buffon_stream.session.quantities import sample_count
from buffon_stream.session.run_status import Status
from buffon_stream.sinks.protocol import Column


def _problem(status: int, text: str, **headers: str) -> Response:
    """Make an error response in JSON. An underscore in a header's name stands for a hyphen."""
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return JSONResponse({"error": text}, status, named)


class Service:
    """The ASGI application, which streams to at most `most` clients at once.

    Without routes, it has only the metrics and the health.
    """

    def __init__(self, status: Status, routes: list[Route], token: str | None, most: int) -> None:
        self._status = status
        self._streams = {route.output.name: ServedOutput(route, status) for route in routes}
        self._routes = {route.output.name: route for route in routes}
        self._token = token
        self._most = most
        self._streaming = 0
        paths = [
            Path("/healthz", self._health),
            Path("/metrics", self._metrics),
            Path("/streams", self._listing),
            Path("/streams/{name:path}", self._stream),
        ]
        self._app = Starlette(routes=paths, exception_handlers={HTTPException: self._refused})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._is_allowed(Request(scope)) or scope["path"] == "/healthz":
            await self._app(scope, receive, send)
        else:
            text = "send the header Authorization: Bearer TOKEN, with the server's token"
            await _problem(401, text, www_authenticate="Bearer")(scope, receive, send)

    def _is_allowed(self, request: Request) -> bool:
        """Say whether a request carries the server's token, or needs none."""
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
        problems = self._status.output_problems()
        if not problems:
            return JSONResponse({"ok": True, "sources": {}, "outputs": {}})
        sources = self._status.source_states()
        return JSONResponse({"ok": False, "sources": sources, "outputs": problems}, 503)

    async def _metrics(self, request: Request) -> Response:
        return Response(metrics.exposition(self._status), media_type=metrics.CONTENT_TYPE)

    async def _listing(self, request: Request) -> Response:
        streams = [
            {"name": name, "type": np.dtype(r.output.root.machine.dtype).name, "rate": r.rate}
            for name, r in self._routes.items()
        ]
        return JSONResponse({"streams": streams})

    async def _stream(self, request: Request) -> Callable[[Scope, Receive, Send], Awaitable[None]]:
        """Check a request for samples, and return the ASGI application that answers it."""
        name = request.path_params["name"]
        if name not in self._routes:
            hint = near_miss(name, self._routes) or " GET /streams lists them."
            return _problem(404, f"there is no output {name[:100]!r}.{hint}")
        try:
            column = await self._column(self._routes[name], request)
        except UsageError as error:
            return _problem(400, str(error)[:300])
        if request.method == "HEAD":  # it must not use up tosses
            response = Response()
            response.raw_headers = headers_of(column)  # with no length, which is not known
            return response

        async def respond(scope: Scope, receive: Receive, send: Send) -> None:
            if self._streaming >= self._most:
                text = f"the server already has {self._most} clients. Try again later"
                return await _problem(429, text, retry_after="1")(scope, receive, send)
            self._streaming += 1
            try:
                if not await self._streams[name].respond(column, receive, send):
                    text = "this output or its source has ended or failed. See /healthz"
                    await _problem(503, text)(scope, receive, send)
            finally:
                self._streaming -= 1

        return respond

    async def _column(self, route: Route, request: Request) -> Column:
        """Read the count and the format from a request's query, and refuse bad ones."""
        query = request.query_params
        for key in query:
            if key not in ("n", "format") or len(query.getlist(key)) > 1:
                raise UsageError(f"the parameters are n and format, once each, and not {key!r}")
        count = sample_count(query["n"]) if "n" in query else None
        root = route.output.root
        format = query.get("format", "text")
        check = partial(pick_format, format, None, root.is_coin)
        is_slow_to_import = format in SAMPLE_FORMATS and SAMPLE_FORMATS[format].needs_arrow
        format = await in_thread(check) if is_slow_to_import else check()
        if count is None and not SAMPLE_FORMATS[format].can_restart:
            raise UsageError(f"{format} cannot be endless. Add n, the number of samples")
        return Column(route.output.name, root.machine.dtype, format, count)
