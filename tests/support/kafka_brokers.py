"""Kafka for the tests: librdkafka's mock cluster on loopback, or the broker in BUFFON_TEST_KAFKA.

The mock shows aborted messages to every reader and forgets offsets that are sent in a transaction,
so tests of those need a real broker. Tests that inject errors or outages need the mock.
"""

import contextlib
import ctypes
import json
import os
import secrets
from pathlib import Path

import confluent_kafka
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from support.helpers import wait_until

REAL = os.environ.get("BUFFON_TEST_KAFKA")
needs_transactions = pytest.mark.skipif(not REAL, reason="set BUFFON_TEST_KAFKA=HOST:PORT")
# The numbers of some requests in Kafka's protocol.
PRODUCE, OFFSET_COMMIT, HEARTBEAT, END_TXN, TXN_OFFSET_COMMIT = 0, 8, 12, 26, 28


def _library():
    """Load the librdkafka that confluent-kafka uses. Python has no other way to the mock's controls."""
    package = Path(confluent_kafka.__file__).parent
    bundled = [*package.parent.glob("confluent_kafka.libs/librdkafka*"), *package.glob(".dylibs/librdkafka*")]  # fmt: skip
    library = ctypes.CDLL(str(bundled[0]) if bundled else confluent_kafka.cimpl.__file__)
    for name in "conf_new", "new", "mock_cluster_new", "mock_cluster_bootstraps":
        getattr(library, f"rd_kafka_{name}").restype = ctypes.c_void_p
    return library


class Broker:
    """What a test does to any broker."""

    def __init__(self, servers):
        self.servers = servers
        self._settings = {"bootstrap.servers": servers, "log_level": 0}

    def _create(self, topic, partitions):
        admin = AdminClient(self._settings)
        admin.create_topics([NewTopic(topic, partitions)])[topic].result()
        wait_until(lambda: admin.list_topics(topic, 5).topics[topic].partitions)

    def topic(self, partitions=1):
        self._create(topic := f"test-{secrets.token_hex(6)}", partitions)
        return topic

    def url(self, topic, query=""):
        return f"kafka://{self.servers}/{topic}" + (f"?{query}" if query else "")

    def source(self, topic, query=""):
        """The address for reading a topic, in a group that has its name."""
        return self.url(topic, f"group={topic}" + (f"&{query}" if query else ""))

    def producer(self, **settings):
        return Producer(self._settings | settings)

    def send(self, topic, values, partition=0):
        producer = self.producer(**{"message.max.bytes": 1 << 24})
        producer.list_topics(topic, 30)
        for value in values:
            data = json.dumps(value) if isinstance(value, dict) else value
            producer.produce(topic, data, partition=partition)
        assert producer.flush(30) == 0

    def _consumer(self, group, **settings):
        settings |= {"group.id": group, "enable.auto.commit": False, "fetch.wait.max.ms": 10}
        return contextlib.closing(Consumer(self._settings | settings))

    def messages(self, topic, isolation="read_committed"):
        """All that the topic holds now."""
        settings = {"enable.partition.eof": True, "isolation.level": isolation}
        with self._consumer("tests", **settings) as consumer:
            unread = set(consumer.list_topics(topic, 30).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unread])
            found = []
            while unread:
                message = consumer.poll(30)
                if message.error():
                    unread.discard(message.partition())
                else:
                    found.append(message)
            return found

    def rows(self, topic):
        return [json.loads(message.value()) for message in self.messages(topic)]

    def committed(self, topic, partitions=1):
        """The offsets of the group that has the topic's name, with None where it has none."""
        with self._consumer(topic) as consumer:
            found = consumer.committed([TopicPartition(topic, p) for p in range(partitions)], 30)
            return [each.offset if each.offset >= 0 else None for each in found]

    def commit(self, topic, offset, partition=0):
        """Move the offset of the group that has the topic's name, as another reader would."""
        with self._consumer(topic) as consumer:
            consumer.commit(offsets=[TopicPartition(topic, partition, offset)], asynchronous=False)


class MockBroker(Broker):
    def __init__(self):
        self._library = library = _library()
        settings, problem = ctypes.c_void_p(library.rd_kafka_conf_new()), ctypes.create_string_buffer(512)  # fmt: skip
        size = ctypes.c_size_t(len(problem))
        library.rd_kafka_conf_set(settings, b"log_level", b"0", problem, size)
        self._client = ctypes.c_void_p(library.rd_kafka_new(0, settings, problem, size))
        self._cluster = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(self._client, 1))
        self.control("group_initial_rebalance_delay_ms", 0)
        super().__init__(ctypes.string_at(self.control("cluster_bootstraps")).decode())

    def control(self, name, *arguments):
        """Call one of the functions in rdkafka_mock.h."""
        if not hasattr(self._library, f"rd_kafka_mock_{name}"):
            pytest.skip(f"this librdkafka's mock has no {name}")
        words = [each.encode() if isinstance(each, str) else each for each in arguments]
        return getattr(self._library, f"rd_kafka_mock_{name}")(self._cluster, *words)

    def _create(self, topic, partitions):
        assert self.control("topic_create", topic, partitions, 1) == 0

    def fail(self, request, *errors):
        """Answer the next requests of a kind with these errors. _TRANSPORT drops the connection."""
        codes = (ctypes.c_int * len(errors))(*errors)
        self.control("push_request_errors_array", request, ctypes.c_size_t(len(errors)), codes)

    @contextlib.contextmanager
    def away(self):
        self.control("broker_set_down", 1)
        try:
            yield
        finally:
            self.control("broker_set_up", 1)

    def close(self):
        self.control("cluster_destroy")
        self._library.rd_kafka_destroy(self._client)


@pytest.fixture
def mock_kafka(tmp_path, monkeypatch):
    """The mock cluster. A rebalance there takes a whole session, so sessions are made short."""
    path = tmp_path / "kafka.properties"
    path.write_text("session.timeout.ms=2000\nheartbeat.interval.ms=100\nfetch.wait.max.ms=10\n")
    monkeypatch.setenv("BUFFON_KAFKA_CONFIG", str(path))
    with contextlib.closing(MockBroker()) as broker:
        yield broker


@pytest.fixture
def kafka(request, monkeypatch):
    if not REAL:
        return request.getfixturevalue("mock_kafka")
    monkeypatch.delenv("BUFFON_KAFKA_CONFIG", raising=False)
    return Broker(REAL)


def add_properties(*lines):
    with open(os.environ["BUFFON_KAFKA_CONFIG"], "a") as file:
        file.writelines(f"{line}\n" for line in lines)
