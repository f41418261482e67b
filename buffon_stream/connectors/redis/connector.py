"""The connector of Redis streams. It is all that the rest of the package imports from here."""

from __future__ import annotations

import dataclasses
import re
from typing import TYPE_CHECKING

from buffon_stream.connectors.connector import Connector, Destination
from buffon_stream.connectors.redis.redis_addresses import DEFAULT_GROUP, RedisAddress
from buffon_stream.errors import UsageError
from buffon_stream.sinks.protocol import Column, Sink

if TYPE_CHECKING:
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.sources.tables.table_source import TableSource


class Redis(Connector):
    """Takes redis:// addresses, and rediss:// for TLS."""

    noun = "a Redis stream"
    schemes = ("redis", "rediss")
    address_forms = ("redis://host:port/0?stream=key",)
    settings = ("backlog",)

    def refuse_mistyped(self, path: str) -> None:
        scheme = re.search(r"rediss?:", path.lower())
        if scheme and "stream=" in path.lower()[scheme.end() :]:
            raise UsageError("a Redis address must start with redis:// or rediss://")

    def refuse_unreadable(self, address: str) -> None:
        if RedisAddress.of(address).backlog is not None:
            raise UsageError("backlog is for writing a Redis stream. Leave it out of a table")

    def stored_address(self, address: str) -> str:
        """Leave out the server as well as the password, since a server may move."""
        parts = RedisAddress.of(address)
        group = "" if parts.group in (None, DEFAULT_GROUP) else f"&group={parts.group}"
        return f"redis:///{parts.database}?stream={parts.key}{group}"

    def sink(self, destination: Destination, column: Column) -> Sink:
        from buffon_stream.connectors.redis.redis_sink import RedisSink

        column = dataclasses.replace(column, batch=None)  # each entry is a whole file
        return RedisSink(destination.to, column, destination.backlog)

    def table_source(self, spec: TableSpec) -> TableSource:
        from buffon_stream.connectors.redis.redis_source import RedisSource

        self.refuse_unreadable(str(spec.path))
        return RedisSource(spec)
