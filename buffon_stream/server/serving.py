"""The HTTP server: Hypercorn's protocol on connections that are counted and timed here.

Hypercorn shields its writes from cancellation, so a client that never reads would hold its
connection, and the server's shutdown, for ever. Hence the accept loop and the stream below.
"""

from __future__ import annotations

import ipaddress
import math
import socket
from typing import Any

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from buffon_stream.errors import HealthError, RunError, UsageError, describe, log, reason
from buffon_stream.pipeline.flows import Meter
from buffon_stream.pipeline.loading import Pipeline, Route
from buffon_stream.pipeline.sessions import Options, open_session
from buffon_stream.pipeline.status import Status
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.server.routes import Service

_LINGER_SECONDS = 10  # after a failed health test, so that monitors see /healthz say why
_SPARE_CONNECTIONS = 128  # beyond the streams, for metrics and for telling clients to wait


class _Connection:
    """What Hypercorn needs of a stream, where a write that makes no progress breaks it."""

    def __init__(self, stream: trio.SocketStream, idle_seconds: float) -> None:
        self.socket = stream.socket
        self.receive_some, self.send_eof = stream.receive_some, stream.send_eof
        self.aclose = stream.aclose
        self._idle_seconds = idle_seconds

    async def send_all(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                with trio.fail_after(self._idle_seconds):
                    rest = rest[await self.socket.send(rest) :]
        except (OSError, trio.TooSlowError):
            self.socket.close()
            raise trio.BrokenResourceError from None


class Server:
    """The port is bound at once, so that a bad address is refused before anything runs."""

    def __init__(
        self,
        host: str,
        port: int,
        token: str | None,
        max_clients: int = 128,
        idle_seconds: float = 30,
    ) -> None:
        if not 0 <= port <= 65535:
            raise UsageError(f"a port is a number from 0 to 65535, not {port}")
        if max_clients < 1 or not 0 < idle_seconds < math.inf:
            raise UsageError("the most clients and the idle time must be positive numbers")
        try:
            family, *_, address = socket.getaddrinfo(
                host or "0.0.0.0", port, type=socket.SOCK_STREAM
            )[0]
        except (OSError, UnicodeError) as error:
            raise UsageError(
                f"{host!r} is not an address of this computer: {reason(error)}"
            ) from None
        if token is None and not ipaddress.ip_address(address[0]).is_loopback:
            raise UsageError(
                f"{host} can be reached from other computers, so it needs a bearer token. "
                "Set BUFFON_TOKEN, or pass --token-file"
            )
        try:
            self._socket = socket.create_server(address, family=family, backlog=1024)
        except OSError as error:
            raise RunError(f"cannot listen on {host} port {port}: {reason(error)}") from None
        self._token = token
        self._max_clients = max_clients
        self._idle_seconds = idle_seconds

    async def serve_pipeline(self, pipeline: Pipeline) -> None:
        """Until cancelled, or until the entropy source fails a health test."""
        inputs = pipeline.live_inputs()
        async with open_session(pipeline.outputs, pipeline.entropy, inputs, Options()) as session:
            status = Status({o.name: Meter(o.name) for o in pipeline.outputs}, session.dealers)
            if pipeline.entropy.seed is not None:
                log.warning(
                    "with a seed, a restarted server gives its clients the same samples again"
                )
            async with background_tasks() as nursery:
                nursery.start_soon(self._serve, status, pipeline.routes)
                while not isinstance(failure := session.dealers["flip"].failure, HealthError):
                    await trio.sleep(0.5)
                log.error("%s", failure)
                await trio.sleep(_LINGER_SECONDS)
                raise HealthError("stopped, because the entropy source failed a health test")

    async def serve_status(self, status: Status) -> None:
        await self._serve(status, [])

    async def _serve(self, status: Status, routes: list[Route]) -> None:
        service: Any = Service(status, routes, self._token, self._max_clients)
        config, context = Config(), WorkerContext(None)
        config.keep_alive_timeout, config.errorlog = self._idle_seconds, log
        connections: set[Any] = set()

        async def handle(stream: trio.SocketStream) -> None:
            if len(connections) >= self._max_clients + _SPARE_CONNECTIONS:
                return
            connections.add(connection := _Connection(stream, self._idle_seconds))
            try:
                await TCPServer(ASGIWrapper(service), config, context, {}, connection).run()  # type: ignore[arg-type]
            except Exception as error:  # one connection must not take the others down
                log.warning("a connection failed: %s", describe(error))
            finally:
                connections.discard(connection)

        host, port, *_ = self._socket.getsockname()
        log.info("serving on http://%s:%d", f"[{host}]" if ":" in host else host, port)
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(self._socket))
        async with background_tasks() as handlers:
            try:
                await trio.serve_listeners(handle, [listener], handler_nursery=handlers)
            finally:
                for connection in connections:
                    connection.socket.close()
