"""Reading kafka:// addresses. No message repeats one, since a password may have been put in it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl

from buffon_stream.errors import UsageError, choose_from

_FORM = "Write kafka://HOST:PORT/TOPIC"
_SERVER = re.compile(r"([\w.-]{1,253}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{1,5}))?", re.ASCII)
_TOPIC = re.compile(r"(?!\.\.?\Z)[\w.-]{1,249}", re.ASCII)  # Kafka's own rule
_USUAL_PORT = 9092


def _server(text: str) -> str:
    found = _SERVER.fullmatch(text.lower())
    if not found or not 0 < (port := int(found[2] or _USUAL_PORT)) < 1 << 16:
        raise UsageError(f"the Kafka address has no valid host and port. {_FORM}")
    return f"{found[1]}:{port}"


@dataclass(frozen=True)
class KafkaAddress:
    """The parts of a kafka:// address."""

    servers: tuple[str, ...]
    topic: str
    group: str
    start: str
    key: str | None

    def __str__(self) -> str:
        return f"{self.label} at {','.join(self.servers)}"

    @property
    def label(self) -> str:
        """Names the topic, and no host."""
        return f"the Kafka topic {self.topic!r}"

    @classmethod
    def for_reading(cls, url: str) -> KafkaAddress:
        return cls.of(url, ("group", "start"), "that is read")

    @classmethod
    def for_writing(cls, url: str) -> KafkaAddress:
        return cls.of(url, ("key",), "that is written")

    @classmethod
    def of(
        cls, url: str, options: tuple[str, ...] = ("group", "start", "key"), use: str = ""
    ) -> KafkaAddress:
        """Read an address with these options, or raise UsageError with the form it should have."""
        place, _, after = url.partition("://")[2].partition("?")
        if "@" in place:
            raise UsageError(
                "a Kafka address takes no login. Put sasl.username and sasl.password in a file "
                "of properties, and name that file in BUFFON_KAFKA_CONFIG"
            )
        hosts, _, topic = place.partition("/")
        servers = tuple(map(_server, hosts.split(",")))
        if not topic:
            raise UsageError(f"the Kafka address names no topic. {_FORM}")
        if not _TOPIC.fullmatch(topic):
            raise UsageError("a Kafka topic's name is up to 249 letters, digits, '.', '_' and '-'")
        pairs = parse_qsl(after.replace("+", "%2B"), keep_blank_values=True)
        query = dict(pairs)
        if len(query) < len(pairs) or query.keys() - options:
            subject = f"a Kafka address {use}".rstrip()
            raise UsageError(f"{subject} takes only {' and '.join(options)}, and none twice")
        for name, value in pairs:
            if not value or not value.isprintable():
                raise UsageError(f"{name} in the Kafka address needs a value of plain text")
        start = query.get("start", "earliest")
        choose_from("start in a Kafka address", start, ("earliest", "latest"))
        return cls(servers, topic, query.get("group", "buffon"), start, query.get("key"))
