"""Making librdkafka's clients, and telling its passing errors from those that must end a run.

librdkafka tries again for ever, even after a refused login, and tells of such things only through
callbacks. Those run when a client is polled.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from buffon_stream.connectors.kafka import kafka_properties as properties
from buffon_stream.connectors.kafka.kafka_addresses import KafkaAddress
from buffon_stream.errors import BuffonError, RunError, UsageError, log

SILENCE = "Kafka does not answer"
_REQUEST_SECONDS = 3.0
_BROKEN_LINK = re.compile(r"disconnect|transport failure|timed out|reset by peer|broken pipe", re.I)
_NO_TOPIC = {KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC}
_NO_LOGIN = {
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.UNSUPPORTED_SASL_MECHANISM,
}
_TOO_LARGE = (
    "a message is too large. Drop a column, or raise both the topic's max.message.bytes and "
    f"message.max.bytes in {properties.VARIABLE}"
)
_CAUSES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "this user has no permission for the topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "this user has no permission for the group",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "this user has no permission for the cluster",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        "this user has no permission for transactional ids that start with buffon-"
    ),
    KafkaError.MSG_SIZE_TOO_LARGE: _TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE: _TOO_LARGE,
    KafkaError.INVALID_RECORD: "Kafka refused a message. A compacted topic needs key=COLUMN",
    KafkaError.FENCED_INSTANCE_ID: "another run with the same checkpoint has replaced this one",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: (
        "the group has readers of another kind. Give this run its own, with group=NAME"
    ),
    KafkaError.INVALID_SESSION_TIMEOUT: (
        f"Kafka refuses the session.timeout.ms. Set another in {properties.VARIABLE}"
    ),
    KafkaError.INVALID_TRANSACTION_TIMEOUT: (
        f"Kafka refuses the transaction.timeout.ms. Set a shorter one in {properties.VARIABLE}"
    ),
    KafkaError._UNSUPPORTED_FEATURE: "the broker lacks a feature that Kafka has had since 2.5",
}


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


class Cluster:
    """One source's or one sink's way to its topic. Making one connects to nothing."""

    def __init__(self, address: KafkaAddress, verb: str) -> None:
        """`verb` is "read" or "write", for messages."""
        self.address, self._verb = address, verb
        self.users = properties.users_properties()
        self.trouble: str | None = None  # it names no host, since /healthz shows it
        self._refusal: BuffonError | None = None
        self._last_words = ""

    def consumer(self, group: str, instance: str | None = None) -> Consumer:
        """Make a consumer. It joins its group only if it subscribes."""
        names = {"group.id": group} | ({"group.instance.id": instance} if instance else {})
        fixed = properties.READER_FIXED | names
        consumer: Consumer = self._client(Consumer, properties.READER_DEFAULTS, fixed)
        return consumer

    def producer(self, transactional_id: str) -> Producer:
        fixed = properties.WRITER_FIXED | {"transactional.id": transactional_id}
        producer: Producer = self._client(Producer, properties.WRITER_DEFAULTS, fixed)
        return producer

    def _client(self, kind: Any, defaults: dict[str, str], fixed: dict[str, str]) -> Any:
        ours = {"bootstrap.servers": ",".join(self.address.servers), "error_cb": self._note_error}
        settings = properties.COMMON_DEFAULTS | defaults | self.users | properties.COMMON_FIXED
        try:
            return kind({**settings, **fixed, **ours, "logger": self})
        except (KafkaException, TypeError, ValueError) as error:
            text = error_of(error).str() if isinstance(error, KafkaException) else str(error)
            problem = properties.without_secrets(text, self.users)
            raise UsageError(f"the properties in {properties.VARIABLE}: {problem}") from None

    def log(self, level: int, template: str, *arguments: object) -> None:
        """Take a line of librdkafka's log. It repeats itself at each try, so it is no warning."""
        text = properties.without_secrets(template % arguments, self.users)
        (log.info if "debug" in self.users else log.debug)("librdkafka: %s", text)

    def words(self, error: KafkaError) -> str:
        return properties.without_secrets(error.str(), self.users)

    def failure(self, cause: str) -> RunError:
        return RunError(f"cannot {self._verb} {self.address}: {cause}")

    def refusal(self, error: KafkaError) -> BuffonError | None:
        """Give the error for the user, if another try would not help."""
        code, words = error.code(), self.words(error)
        if code in _NO_TOPIC:
            return UsageError(f"{self.address} does not exist. Create it first")
        if code in _CAUSES:
            return self.failure(_CAUSES[code])
        if code in _NO_LOGIN and not _BROKEN_LINK.search(words):
            return self.failure(f"Kafka refused the login. See {properties.VARIABLE} ({words})")
        if code == KafkaError._SSL and not _BROKEN_LINK.search(words):
            return self.failure(f"TLS failed. See {properties.VARIABLE} ({words})")
        return None

    def _note_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_words = self.words(error)
        if error.code() not in _NO_TOPIC:  # one broker may be behind. `look` decides
            self._refusal = self._refusal or self.refusal(error)

    def raise_if_refused(self, error: KafkaError | None = None) -> None:
        """Raise if this error, or one that a callback has brought, will not pass."""
        if refusal := self._refusal or (self.refusal(error) if error is not None else None):
            raise refusal

    def note_trouble(self, trouble: str = SILENCE, words: str = "") -> None:
        """Note why nothing moves, and log each new trouble once."""
        if trouble != self.trouble:
            detail = f" ({words})" if (words := words or self._last_words) else ""
            log.warning("%s: %s%s. Trying again", self.address, trouble, detail)
        self.trouble = trouble

    def limits(self, client: Consumer, partitions: Iterable[int], end: int) -> dict[int, int]:
        """Ask for the first offsets of some partitions, or for those after their last messages."""
        asked = [TopicPartition(self.address.topic, partition, end) for partition in partitions]
        found = client.offsets_for_times(asked, _REQUEST_SECONDS) if asked else []
        for each in found:
            if each.error is not None:
                raise KafkaException(each.error)
        return {each.partition: each.offset for each in found}

    def look(self, onlooker: Consumer, seconds: float) -> list[int] | None:
        """List the topic's partitions, or give None if Kafka does not say within the time.

        The `onlooker` must read nothing, since it is polled to learn of a refusal.
        """
        try:
            topic = onlooker.list_topics(self.address.topic, seconds).topics[self.address.topic]
        except KafkaException:
            topic = None
        onlooker.poll(0)
        self.raise_if_refused(None if topic is None else topic.error)
        return None if topic is None or topic.error is not None else list(topic.partitions)
