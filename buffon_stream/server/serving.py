"""The HTTP server: its port, its connections, and the session behind them."""

from __future__ import annotations

import ipaddress
import math
import socket
from importlib import import_module

import trio

from buffon_stream.errors import HealthError, RunError, UsageError, describe, log, reason
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.server.http_connections import Connection
from buffon_stream.server.http_routes import Service
from buffon_stream.server.shared_source import shelved
from buffon_stream.session.output_health import sources_of
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.pipeline_routes import Pipeline, Route
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options, open_session
from buffon_stream.session.stream_choice import settled_pipeline

_LINGER_SECONDS = 10  # after a failed health test, so that monitors see /healthz say why
_SPARE_CONNECTIONS = 128  # beyond the streams, for metrics and for telling clients to wait


def _drop_longest_idle(connections: set[Connection]) -> bool:
    """Drop the connection that has waited longest for its client. False if none is waiting."""
    idle = {each: each.idle_since for each in connections if each.idle_since is not None}
    if not idle:
        return False
    longest = min(idle, key=idle.__getitem__)
    longest.drop()
    connections.remove(longest)
    return True


class Server:
    """An HTTP server for a pipeline's outputs, or for a run's status alone.

    The port is bound at once, so that a bad address is refused before anything runs.
    """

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
        """Serve the outputs until cancelled, or until the entropy source fails a health test."""
        for name in pipeline.tables:
            raise UsageError(f"output {name!r} gives rows, which cannot be served. Use buffon run")
        pipeline = settled_pipeline(pipeline, Options())
        inputs = pipeline.live_inputs()
        async with (
            open_session(pipeline.outputs, pipeline.entropy, inputs, Options()) as session,
            shelved(session.dealers, inputs) as dealers,
        ):
            meters = {
                output.name: Meter(
                    output.name,
                    sources=sources_of(output, dealers, pipeline.stall_after),
                    is_served=True,
                )
                for output in pipeline.outputs
            }
            status = Status(meters, dealers)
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
        """Serve only the health and the metrics of a run, until cancelled."""
        await self._serve(status, [])

    async def _serve(self, status: Status, routes: list[Route]) -> None:
        # Loading LLVM later would hold up a request.
        import_module("buffon_stream.lanes.jit.code_cache")
        service = Service(status, routes, self._token, self._max_clients)
        connections: set[Connection] = set()

        async def handle(stream: trio.SocketStream) -> None:
            is_full = len(connections) >= self._max_clients + _SPARE_CONNECTIONS
            if is_full and not _drop_longest_idle(connections):
                return
            connections.add(connection := Connection(stream, service, self._idle_seconds))
            try:
                await connection.run()
            except Exception as error:  # one connection must not take the others down
                log.warning("a connection failed: %s", describe(error))
            finally:
                connections.discard(connection)

        host, port, *_ = self._socket.getsockname()
        log.info("serving on http://%s:%d", f"[{host}]" if ":" in host else host, port)
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(self._socket))
        async with background_tasks() as nursery:
            nursery.start_soon(trio.serve_listeners, handle, [listener])
            while True:  # an output with no consumer has no flow to watch it
                await trio.sleep(0.5)
                for meter in status.meters.values():
                    meter.log_changes()
