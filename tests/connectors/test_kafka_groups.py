"""Kafka through rebalances, stalls and outages, each of which takes some seconds."""

# ruff: noqa: F811
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import KafkaError
from support.helpers import wait_until
from support.kafka_brokers import HEARTBEAT, add_properties, kafka, mock_kafka  # noqa: F401
from support.kafka_flows import (
    block_of,
    eventually,
    numbered,
    opened,
    read_rows,
    sink_at,
    source_at,
)

from buffon_stream.connectors.kafka import kafka_group, kafka_sink, kafka_transactions
from buffon_stream.errors import RunError
from buffon_stream.sinks.protocol import Mark


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in "_REQUEST", "_LOOK", "_STALL":
        monkeypatch.setattr(kafka_group, name, 0.3)
    monkeypatch.setattr(kafka_transactions, "_REQUEST", 0.5)


def test_a_partition_moves_only_once_its_rows_are_delivered(kafka, monkeypatch):
    steps, on_revoke = [], kafka_group.Member._on_revoke

    def watched(*arguments):
        steps.append("asked")
        on_revoke(*arguments)
        steps.append("given")

    monkeypatch.setattr(kafka_group.Member, "_on_revoke", watched)
    topic = kafka.topic(2)
    for partition in 0, 1:
        kafka.send(topic, numbered(0, 5), partition)
    with (
        ThreadPoolExecutor() as pool,
        source_at(kafka.source(topic)) as first,
        source_at(kafka.source(topic), "second") as second,
    ):
        read_rows(first, 10)
        first.acknowledge(first.position(10))
        arrival = pool.submit(read_rows, second, 2)
        wait_until(lambda: steps)
        for partition in 0, 1:
            kafka.send(topic, numbered(5, 7), partition)
        time.sleep(0.5)
        assert steps == ["asked"] and not arrival.done()
        first.note_delivered(10)
        assert arrival.result(60) == read_rows(first, 2) == numbered(5, 7)


def test_a_seeded_run_stops_unless_it_has_every_partition(kafka):
    kafka.send(topic := kafka.topic(2), numbered(0, 1))
    with (
        source_at(kafka.source(topic)) as first,
        source_at(kafka.source(topic), "second", alone=True) as second,
    ):
        first.read()
        first.acknowledge(first.position(1))
        first.note_delivered(1)
        with pytest.raises(RunError, match="a seeded run must hold every partition"):
            second.read()


def test_a_stalled_reader_stays_in_its_group_and_holds_few_rows(mock_kafka, monkeypatch):
    monkeypatch.setattr(kafka_group, "_BATCH_MESSAGES", 10)
    add_properties("max.poll.interval.ms=2000")
    mock_kafka.send(topic := mock_kafka.topic(), numbered(0, 500))
    with source_at(mock_kafka.source(topic), alone=True) as source:
        rows = read_rows(source, 1)
        for _ in range(30):
            time.sleep(0.1)
            assert source.member.is_assigned
        assert 470 <= source.lag < 500
        assert rows + read_rows(source, 500 - len(rows)) == numbered(0, 500)


@pytest.mark.parametrize("is_taken", [False, True])
def test_a_reader_that_lost_its_partitions_goes_on_unless_another_has(mock_kafka, is_taken):
    mock_kafka.send(topic := mock_kafka.topic(), numbered(0, 5))
    with source_at(mock_kafka.source(topic)) as source:
        read_rows(source, 5)
        if is_taken:  # a commit under another name
            source.join(type(source.membership)("other", False))
            source.acknowledge(source.position(2))
            source.join(type(source.membership)("first", False))
        mock_kafka.fail(HEARTBEAT, KafkaError.ILLEGAL_GENERATION)
        wait_until(lambda: not source.member.is_assigned)
        mock_kafka.send(topic, numbered(5, 7))
        if is_taken:
            with pytest.raises(RunError, match="gave partition 0 to another"):
                source.acknowledge(source.position(5))
        else:
            source.acknowledge(source.position(5))
            assert read_rows(source, 2) == numbered(5, 7)
        assert mock_kafka.committed(topic) == [2 if is_taken else 5]


async def test_a_broker_that_goes_away_is_named_and_waited_for(mock_kafka):
    mock_kafka.send(raw := mock_kafka.topic(), numbered(0, 3))
    with source_at(mock_kafka.source(raw)) as source:
        read_rows(source, 3)
        async with opened(sink_at(mock_kafka.url(noisy := mock_kafka.topic()))) as sink:
            with mock_kafka.away():
                await sink.write(block_of(numbered(0, 3)))
                await eventually(lambda: source.problem == sink.obstacle == "Kafka does not answer")
                assert await sink.mark() == Mark(0)
            await sink.confirm()
        mock_kafka.send(raw, numbered(3, 5))
        assert read_rows(source, 2) == numbered(3, 5)
        wait_until(lambda: source.problem is None)
    assert mock_kafka.rows(noisy)[-3:] == numbered(0, 3)


async def test_a_stop_does_not_wait_for_a_dead_broker(mock_kafka, monkeypatch):
    monkeypatch.setattr(kafka_sink, "_STOPPING", 0.1)
    await (sink := sink_at(mock_kafka.url(mock_kafka.topic()))).open()
    with mock_kafka.away():
        await sink.write(block_of(numbered(0, 3)))
        await sink.close(is_whole=False)
    assert sink.lost == 3 and await sink.mark() == Mark(0)
