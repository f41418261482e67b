"""Reading redis:// addresses. No message repeats one, since it may hold a password."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from buffon_stream.errors import UsageError

DEFAULT_GROUP = "buffon"
_FORM = "Write redis://HOST:PORT/DB?stream=KEY"
_ANY_BYTES = "surrogateescape"  # %FF is a byte to Redis, although it is not UTF-8


@dataclass(frozen=True)
class RedisAddress:
    """The parts of a redis:// address. Its text names the stream, and shows no login."""

    host: str
    port: int
    database: int
    key: str
    has_tls: bool
    backlog: int | None
    group: str | None
    user: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"the Redis stream {self.key!r} at {host}:{self.port}/{self.database}"

    @classmethod
    def of(cls, url: str) -> RedisAddress:
        """Read an address, or raise UsageError with the form that it should have."""
        try:
            url.encode()
            # Or `urlsplit` would take a password's # or brackets for its own.
            url = re.sub(r"(?<=://)[^/?]*(?=@)", lambda m: quote(m[0], "%:"), url, count=1)
            parts = urlsplit(url, allow_fragments=False)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
            pairs = parse_qsl(parts.query.replace("+", "%2B"), True, errors=_ANY_BYTES)
            database = re.fullmatch(r"/?([0-9]{0,9})/?", parts.path)
            if not host or port == 0 or not database:
                raise ValueError
        except ValueError:
            raise UsageError(
                f"the Redis address has no valid host, port and database number. {_FORM}. "
                "In a password, write / as %2F and ? as %3F"
            ) from None
        query = dict(pairs)
        if len(query) < len(pairs) or query.keys() - {"stream", "backlog", "group"}:
            raise UsageError(
                "a Redis address takes only stream and backlog, or for reading stream and group, "
                f"once each. {_FORM}"
            )
        if query.get("group") == "":
            raise UsageError("the group in a Redis address needs a name")
        if not query.get("stream"):
            raise UsageError(f"the Redis address names no stream. {_FORM}")
        if not re.fullmatch(r"[0-9]{1,18}", query.get("backlog", "1")):
            raise UsageError("the backlog in a Redis address must be a whole number of entries")
        password = unquote(parts.password or "", errors=_ANY_BYTES)
        return cls(
            host,
            port or 6379,
            int(database[1] or 0),
            query["stream"],
            parts.scheme == "rediss",
            int(query["backlog"]) if "backlog" in query else None,
            query.get("group"),
            unquote(parts.username or "", errors=_ANY_BYTES) or None,
            password or os.environ.get("BUFFON_REDIS_PASSWORD") or None,
        )
