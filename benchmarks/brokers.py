"""Kafka to Kafka with noise on one field, against a plain loop of confluent-kafka, json and NumPy.

Usage: python benchmarks/brokers.py [SECTION ...]

It takes under a minute. The broker is librdkafka's mock cluster, in this process, unless
BUFFON_TEST_KAFKA names another. The plain loop has no transactions and no checkpoint.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from confluent_kafka import OFFSET_END, Consumer, TopicPartition
from processes import BUFFON, resident_mb
from timing import heading, row, run_sections

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.kafka_brokers import REAL, Broker, MockBroker

ROWS = 1_500_000
PARTITIONS = 48  # the mock keeps only 5 MB of each

PLAIN_LOOP = """
import json, sys
import numpy as np
from confluent_kafka import Consumer, Producer

servers, raw, noisy = sys.argv[1:]
consumer = Consumer({
    "bootstrap.servers": servers, "group.id": noisy, "auto.offset.reset": "earliest",
    "fetch.queue.backoff.ms": 10,
})
producer, rng = Producer({"bootstrap.servers": servers}), np.random.default_rng()
consumer.subscribe([raw])
while True:
    rows = [json.loads(message.value()) for message in consumer.consume(10_000, 0.05)]
    for row, noise in zip(rows, rng.laplace(0, 100, len(rows)).tolist()):
        row["ms"] += noise
        producer.produce(noisy, json.dumps(row))
    producer.poll(0)
"""

PIPELINE = """
version = 2
[tables.raw]
from = "{raw}"
[outputs.noisy]
table = "raw"
set.ms = "ms + laplace(0, 100)"
to = "{noisy}"
"""


def _filled_topic(broker: Broker) -> str:
    topic, producer = broker.topic(PARTITIONS), broker.producer()
    for n in range(ROWS):
        value = b'{"id":%d,"user":"u%d","page":"/p/%d","ms":%d}' % (n, n % 9973, n % 97, n % 1009)
        producer.produce(topic, value, partition=n // 1000 % PARTITIONS)
        if n % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def _cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _report(name: str, command: list[str], broker: Broker, noisy: str) -> float:
    """Time a command from a tenth of the rows to their end, and give its rows a second."""
    onlooker = Consumer({"bootstrap.servers": broker.servers, "group.id": "onlooker"})
    ends = [TopicPartition(noisy, partition, OFFSET_END) for partition in range(PARTITIONS)]
    looks = [(time.perf_counter(), 0, 0.0, 0.0)]
    with subprocess.Popen(command) as process, contextlib.closing(onlooker):
        try:
            while looks[-1][1] < ROWS:
                time.sleep(0.1)
                assert process.poll() is None, f"{name} has ended"
                count = sum(end.offset for end in onlooker.offsets_for_times(ends, 30))
                usage = resident_mb(process), _cpu_seconds(process)
                looks.append((time.perf_counter(), count, *usage))
        finally:
            process.kill()
    early, half = (next(look for look in looks if look[1] >= ROWS / n) for n in (10, 2))
    seconds, count, memory, cpu = looks[-1]
    rate = (count - early[1]) / (seconds - early[0])
    cpu_each = 1e6 * (cpu - early[3]) / (count - early[1])
    row(name, rate, cpu_each, seconds - looks[0][0], half[2], memory)
    return rate


def kafka() -> None:
    columns = "Rows a second", "µs of CPU a row", "Seconds in all", "MB halfway", "MB at the end"
    heading(f"Kafka to Kafka, {ROWS:,} rows with noise on one field", "Program", *columns)
    broker = Broker(REAL) if REAL else MockBroker()
    raw, noisy = _filled_topic(broker), broker.topic(PARTITIONS)
    loop = [sys.executable, "-c", PLAIN_LOOP, broker.servers, raw, noisy]
    plain = _report("plain loop", loop, broker, noisy)
    with tempfile.TemporaryDirectory() as folder:
        path, noisy = Path(folder, "p.toml"), broker.topic(PARTITIONS)
        path.write_text(PIPELINE.format(raw=broker.source(raw), noisy=broker.url(noisy)))
        ours = _report("buffon run", [*BUFFON, "run", str(path)], broker, noisy)
    print(f"\nbuffon moves {ours / plain:.2f} times as many rows a second.")


if __name__ == "__main__":
    run_sections(kafka)
