"""The properties of librdkafka's clients: our defaults, the user's file, and those that we fix."""

from __future__ import annotations

import os
import re

from buffon_stream.errors import UsageError, reason
from buffon_stream.passwords import keep_secret

VARIABLE = "BUFFON_KAFKA_CONFIG"
_MOST_BYTES = 1 << 20
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.config")

# The user's file may change these.
COMMON_DEFAULTS = {
    "client.id": "buffon-stream",
    "reconnect.backoff.max.ms": "1000",
    "socket.keepalive.enable": "true",
    "socket.nagle.disable": "true",
    "enable.metrics.push": "false",
}
READER_DEFAULTS = {
    # A killed run keeps its partitions so long. A restart within that time gets them back at once.
    "session.timeout.ms": "15000",
    "heartbeat.interval.ms": "1000",
    # The most that is allowed. It also bounds the wait for a destination, in a rebalance.
    "max.poll.interval.ms": "86400000",
    "queued.max.messages.kbytes": "16384",
    "queued.min.messages": "50000",
    "fetch.max.bytes": "8388608",
    "fetch.queue.backoff.ms": "10",  # the usual second would starve a reader of a short queue
    "fetch.wait.max.ms": "100",
}
WRITER_DEFAULTS = {
    "transaction.timeout.ms": "30000",  # a killed run's open transaction holds up readers so long
    "partitioner": "murmur2_random",  # a key then has the partition that Java's clients give it
    "retry.backoff.ms": "20",
}

# The guarantees rest on these. The file may repeat one, but not change it.
COMMON_FIXED = {"allow.auto.create.topics": "false"}
READER_FIXED = {
    "enable.auto.commit": "false",
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.partition.eof": "false",
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
}
WRITER_FIXED = {
    "enable.idempotence": "true",
    "acks": "all",
    "queue.buffering.max.messages": "2147483647",  # the sink itself bounds what waits
    "queue.buffering.max.kbytes": "2147483647",
}
_FIXED = COMMON_FIXED | READER_FIXED | WRITER_FIXED
_ALIASES = {
    "request.required.acks": "acks",
    "auto.commit.enable": "enable.auto.commit",
    "metadata.broker.list": "bootstrap.servers",
}
_OURS = {
    "group.id": "Give group=NAME in the address",
    "group.instance.id": "It comes from the checkpoint",
    "transactional.id": "It comes from the checkpoint",
    "test.mock.num.brokers": "The address names the brokers",
}


def _lines(path: str) -> list[str]:
    try:
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
        if len(data) <= _MOST_BYTES and b"\0" not in data:
            return data.decode("utf-8-sig").split("\n")
    except OSError as error:
        raise UsageError(f"cannot read {path}, which {VARIABLE} names: {reason(error)}") from None
    except UnicodeDecodeError:
        pass
    raise UsageError(f"{path}, which {VARIABLE} names, is not a small file of UTF-8 text")


def users_properties() -> dict[str, str]:
    """Read the file that BUFFON_KAFKA_CONFIG names, and refuse what would break a guarantee."""
    path, properties = os.environ.get(VARIABLE), {}
    for number, line in enumerate(_lines(path) if path else (), 1):
        if not line.strip() or line.lstrip().startswith(("#", "!")):
            continue
        name, equals, value = (part.strip() for part in line.partition("="))
        place = f"{path}, line {number}"
        # The line is not quoted, as it may be a piece of a secret.
        if not equals or not re.fullmatch(r"[a-z0-9_]+(\.[a-z0-9_]+)+|acks|debug|[a-z_]+", name):
            raise UsageError(f"{place}: write each of librdkafka's properties as NAME=VALUE")
        if _SECRET.search(name):
            keep_secret(value, "***")
        usual = _ALIASES.get(name.removeprefix("topic."), name.removeprefix("topic."))
        if usual in _OURS:
            raise UsageError(f"{place}: {name} cannot be set here. {_OURS[usual]}")
        if usual in _FIXED and value.lower().replace("-1", "all") != _FIXED[usual]:
            raise UsageError(
                f"{place}: {name} must stay {_FIXED[usual]}, "
                "or rows could be lost or repeated. Remove the line"
            )
        if usual not in _FIXED and usual != "bootstrap.servers":  # the address names the brokers
            properties[name] = value
    return properties


def without_secrets(text: str, properties: dict[str, str]) -> str:
    """Hide the secret ones of these properties in librdkafka's words, however short they are."""
    for name, value in properties.items():
        if value and _SECRET.search(name):
            text = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", "***", text)
    return text
