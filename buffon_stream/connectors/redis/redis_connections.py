"""One connection to Redis, with its TLS and its login, for a writer or a reader."""

from __future__ import annotations

import os
import ssl
from types import SimpleNamespace
from typing import Any

import trio

from buffon_stream.connectors.redis.redis_addresses import RedisAddress
from buffon_stream.connectors.redis.redis_errors import explain_failure
from buffon_stream.errors import UsageError, import_extra, reason

_GRACE = 0.5  # seconds that a stop waits to learn whether the entry in hand arrived


def as_bytes(text: str | None) -> bytes | None:
    """Return the bytes that were typed. To Redis, names and passwords need not be UTF-8."""
    return None if text is None else text.encode("utf-8", "surrogateescape")


def _tls_context() -> ssl.SSLContext:
    """Make the TLS settings from the files that the environment names."""
    # Left to itself, OpenSSL would read this file and trust the system's folder as well.
    authorities = os.environ.get("SSL_CERT_FILE") or None
    try:
        context = ssl.create_default_context(cafile=authorities)
    except OSError as error:
        raise UsageError(
            f"SSL_CERT_FILE must name a PEM file of the authorities to trust, and "
            f"{authorities} gives: {reason(error)}"
        ) from None
    if path := os.environ.get("BUFFON_REDIS_CERT"):
        try:
            context.load_cert_chain(path, password="")
        except OSError as error:
            raise UsageError(
                f"BUFFON_REDIS_CERT must name a PEM file with a certificate and its key, and "
                f"{path} gives: {reason(error)}"
            ) from None
    return context


class Connection:
    """Holds one bare connection, since coredis's client would repeat commands unseen.

    Its errors say that they cannot `verb` the stream. `script` is the Lua that it will run.
    """

    def __init__(self, address: RedisAddress, verb: str, script: str, reply_seconds: float) -> None:
        self._coredis = import_extra("coredis", "redis")
        self._address, self._verb, self._script = address, verb, script
        self._reply_seconds = reply_seconds
        self._tls = _tls_context() if address.has_tls else None
        self._connection: Any = None
        self._scope = trio.CancelScope()

    async def _connect(self) -> None:
        address, connections = self._address, self._coredis.connection
        connection = connections.TCPConnection(
            connections.TCPLocation(address.host, address.port),
            username=as_bytes(address.user),
            password=as_bytes(address.password),
            db=address.database,
            ssl_context=self._tls,
            socket_keepalive=True,
        )
        tell, outcome = trio.open_memory_channel[Exception | None](2)

        async def hold(scope: trio.CancelScope) -> None:
            # Not through `nursery.start`, which in some versions of Trio drops an error's cause.
            status = SimpleNamespace(started=lambda *_: tell.send_nowait(None))
            try:
                with scope:
                    await connection.run(task_status=status)
            except Exception as error:
                tell.send_nowait(error)

        # It must outlive the cancellation of its output, for the reply to the last entry.
        self.close()
        trio.lowlevel.spawn_system_task(hold, self._scope)
        if error := await outcome.receive():
            raise error
        self._connection = connection

    async def ask(self, command: bytes, *arguments: object) -> Any:
        """Send one command and give its reply. Any failure closes the connection."""
        try:
            with trio.fail_after(self._reply_seconds):
                await trio.lowlevel.checkpoint()
                if not self._connection or not self._connection.usable:
                    await self._connect()
                request = self._connection.create_request(command, *arguments)
                with trio.move_on_after(_GRACE, shield=True):
                    return await request
                return await request
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise explain_failure(error, self._address, self._verb, self._script) from None
            raise

    def close(self) -> None:
        self._scope.cancel()
        self._connection, self._scope = None, trio.CancelScope()
