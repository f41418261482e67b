"""Kafka's source and sink, each on its own."""

# ruff: noqa: F811
import ctypes
import json
import logging

import numpy as np
import pytest
import trio
from confluent_kafka import KafkaError
from support.helpers import buffon_here, wait_until
from support.kafka_brokers import (  # noqa: F401
    END_TXN,
    OFFSET_COMMIT,
    PRODUCE,
    REAL,
    TXN_OFFSET_COMMIT,
    add_properties,
    kafka,
    mock_kafka,
    needs_transactions,
)
from support.kafka_flows import (
    block_of,
    numbered,
    opened,
    read_rows,
    sink_at,
    source_at,
    values_of,
)

from buffon_stream import limits
from buffon_stream.connectors.destinations import connector_for, destinations_of
from buffon_stream.errors import InputFormatError, RunError, UsageError
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.sinks.protocol import Mark, SourceLink

NOWHERE = "kafka://127.0.0.1:1"  # for what is refused before any connection


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (NOWHERE, "names no topic"),
        ("kafka:///t", "no valid host"),
        ("kafka://127.0.0.1:70000/t", "no valid host"),
        (f"{NOWHERE}/a/b", "topic's name"),
        (f"{NOWHERE}/t?group=g", "takes only key"),
        (f"{NOWHERE}/t?key=", "needs a value"),
        (f"{NOWHERE}/t?key=m", "must name a column"),
        (f"{NOWHERE}/t?key=secret", "must name a column"),
        ("kafka://ann:hunter2@127.0.0.1:1/t", "takes no login"),
        ("kafka:/127.0.0.1:1/t", "must start with kafka://"),
    ],
)
def test_a_bad_destination_is_refused(url, words):
    with pytest.raises(UsageError, match=words) as caught:
        sink_at(url, ("n", "secret"), dropped=["secret"])
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("query", ["key=n", "start=soon", "group=a&group=b"])
def test_a_bad_source_is_refused(query):
    with pytest.raises(UsageError, match="Kafka address"):
        source_at(f"{NOWHERE}/t?{query}")


def test_a_topic_is_written_only_as_json():
    both = destinations_of([f"{NOWHERE}/t", "-"], None, "csv")
    assert [place.format for place in both] == ["jsonl", "csv"]
    with pytest.raises(UsageError, match="written as jsonl"):
        destinations_of([f"{NOWHERE}/t"], None, "csv")


def test_a_checkpoint_allows_the_brokers_to_move():
    stored = connector_for(NOWHERE).stored_address
    assert stored("kafka://a:1,b:2/t") == stored("kafka://c/t?group=buffon")
    assert stored("kafka://c/t") not in (stored("kafka://c/u"), stored("kafka://c/t?group=g"))


@pytest.mark.parametrize(
    "line",
    ["enable.auto.commit=true", "topic.auto.offset.reset=latest", "request.required.acks=1", "transactional.id=x", "isolation.level = read_uncommitted", "hunter2"],
)  # fmt: skip
def test_a_property_that_would_break_a_guarantee_is_refused(line, tmp_path, monkeypatch):
    (tmp_path / "p").write_text(f"# a comment\nacks=-1\n{line}\n")
    monkeypatch.setenv("BUFFON_KAFKA_CONFIG", str(tmp_path / "p"))
    with pytest.raises(UsageError, match="line 3") as caught:
        source_at(f"{NOWHERE}/t")
    assert "hunter2" not in str(caught.value)


def test_only_what_is_acknowledged_is_committed(kafka):
    kafka.send(topic := kafka.topic(), numbered(0, 10))
    with source_at(kafka.source(topic)) as source:
        assert source.names == ["n"]
        assert read_rows(source, 10) == numbered(0, 10)
        source.acknowledge(source.position(4))
        source.stop()
        with pytest.raises(SourceStopped):
            source.read()
    assert kafka.committed(topic) == [4]


def test_each_partition_goes_on_from_the_later_of_its_offset_and_the_position(kafka):
    topic = kafka.topic(2)
    for partition in 0, 1:
        kafka.send(topic, numbered(10 * partition, 10 * partition + 10), partition)
        kafka.commit(topic, 5, partition)
    position = {"version": 1, "rows": 100, "offsets": {"0": 2, "1": 8}, "names": ["n", "m"]}
    with source_at(kafka.source(topic), position=position) as source:
        assert source.names == ["n", "m"]
        assert sorted(row["n"] for row in read_rows(source, 7)) == [5, 6, 7, 8, 9, 18, 19]
        assert source.position(107)["offsets"] == {"0": 10, "1": 10}
        assert source.position(108) is None


def test_the_latest_start_is_fixed_when_the_group_first_joins(kafka):
    kafka.send(topic := kafka.topic(), numbered(0, 3))
    with source_at(kafka.source(topic, "start=latest"), columns=["n"]) as source:
        source.acknowledge(source.position(0))
        assert kafka.committed(topic) == [3]
        kafka.send(topic, numbered(3, 5))
        assert read_rows(source, 2) == numbered(3, 5)


BAD_MESSAGES = [
    None,
    b"",
    b"hunter2",
    b"[1]",
    b'{"n": "\xff"}',
    b'{"n": "a\nb"}',
    b'{"n":1}{"n":2}',
]


def test_bad_messages_keep_their_places_if_they_are_tolerated(kafka, monkeypatch):
    monkeypatch.setattr(limits, "ROW_BYTES", 30_000)
    good = [b'{\r\n "n": [1,\n2]\n}\n', b'{"n": NaN}']
    kafka.send(topic := kafka.topic(2), [*BAD_MESSAGES, {"n": "x" * 30_000}, *good], 1)
    with source_at(kafka.source(topic), tolerant=True) as source:
        faults, records = [], []
        while len(records) < 10:
            faults += (batch := source.read()).faults
            records += batch.records
    assert [fault.place for fault in faults] == [
        f"the Kafka topic {topic!r}, partition 1, offset {offset}" for offset in range(8)
    ]
    assert "tombstone" in faults[0].cause and "at most" in faults[7].cause
    assert "hunter2" not in str(faults[2].error) and faults[2].text == "hunter2"
    assert [bytes(record["n"]) for record in records if record] == [b"[1, 2]", b"NaN"]


def test_the_rows_before_a_bad_message_come_first_and_it_is_never_passed(kafka):
    kafka.send(topic := kafka.topic(), [*numbered(0, 2), None, *numbered(3, 5)])
    with source_at(kafka.source(topic)) as source:
        assert read_rows(source, 2) == numbered(0, 2)
        with pytest.raises(InputFormatError, match=r"partition 0, offset 2: .*tombstone"):
            source.read()
        source.acknowledge(source.position(2))
    assert kafka.committed(topic) == [2]


def test_an_offset_that_retention_has_deleted_is_an_error(mock_kafka):
    topic = mock_kafka.topic()
    for start in 0, 5:
        mock_kafka.send(topic, numbered(start, start + 5))
    mock_kafka.commit(topic, 2)
    mock_kafka.control("partition_delete_records", topic, 0, ctypes.c_int64(5))
    with (
        source_at(mock_kafka.source(topic)) as source,
        pytest.raises(RunError, match=r"partition 0 no longer has offset 2.*Retention"),
    ):
        source.read()


async def test_a_missing_topic_is_an_error(kafka):
    topic = "missing" if REAL else kafka.topic()
    if not REAL:  # the mock makes any topic that it is asked about
        kafka.control("topic_set_error", topic, KafkaError.UNKNOWN_TOPIC_OR_PART)
    with source_at(kafka.source(topic)) as source, pytest.raises(UsageError, match="not exist"):
        source.read()
    with pytest.raises(UsageError, match="does not exist"):
        await sink_at(kafka.url(topic)).check_destination()


def test_a_refused_login_is_an_error_that_shows_no_password(mock_kafka, caplog):
    login = "sasl.mechanism=PLAIN", "sasl.username=ann", "sasl.password=hunter2"
    add_properties("security.protocol=sasl_plaintext", *login, "debug=all")  # the mock has no SASL
    with (
        caplog.at_level(logging.DEBUG, "buffon_stream"),
        source_at(mock_kafka.source(mock_kafka.topic())) as source,
        pytest.raises(RunError, match="refused the login") as caught,
    ):
        source.read()
    assert "librdkafka" in caplog.text and "hunter2" not in caplog.text + str(caught.value)


def test_callbacks_may_follow_an_assignment_in_one_poll(mock_kafka):
    """With some calls inside the first callback, confluent-kafka would crash at the second."""
    add_properties("debug=cgrp,topic")  # each line of the log is a callback
    topic = mock_kafka.topic()
    url = mock_kafka.source(topic, "start=latest")
    with source_at(url, alone=True, columns=["n"]) as source:
        source.acknowledge(source.position(0))
        mock_kafka.send(topic, numbered(0, 2))
        assert read_rows(source, 2) == numbered(0, 2)


def test_a_commit_is_tried_again(mock_kafka):
    mock_kafka.send(topic := mock_kafka.topic(), numbered(0, 3))
    with source_at(mock_kafka.source(topic)) as source:
        read_rows(source, 3)
        mock_kafka.fail(OFFSET_COMMIT, *[KafkaError.REBALANCE_IN_PROGRESS] * 2)
        source.acknowledge(source.position(2))
        assert mock_kafka.committed(topic) == [2]


async def test_each_kept_row_is_a_message_with_its_key(kafka):
    keys = ["DE", 'a"é', 7, None, "left out"]
    rows = [{"n": n, "k": key, "secret": 1} for n, key in enumerate(keys)]
    sink = sink_at(kafka.url(topic := kafka.topic(), "key=k"), ("n", "k", "secret"), ["secret"])
    async with opened(sink):
        await sink.write(block_of(rows, np.arange(5) < 4))
        await sink.confirm()
    assert await sink.mark() == Mark(5)
    messages = kafka.messages(topic)
    assert [message.key() for message in messages] == [b"DE", 'a"é'.encode(), b"7", None]
    assert [json.loads(m.value()) for m in messages] == [{"n": n, "k": keys[n]} for n in range(4)]


def test_each_sample_is_a_message(kafka):
    arguments = "sample", "poisson(3)", "-n", 50, "--seed", 1
    buffon_here(*arguments, "-o", kafka.url(topic := kafka.topic()))
    lines = buffon_here(*arguments, "--format", "jsonl").stdout.splitlines()
    assert kafka.rows(topic) == list(map(json.loads, lines)) and len(lines) == 50


# After the second of these errors, the producer has to be replaced.
@pytest.mark.parametrize("error", [KafkaError.UNKNOWN_PRODUCER_ID, KafkaError.INVALID_TXN_STATE])
async def test_an_aborted_transaction_is_sent_again_with_the_same_bytes(mock_kafka, error):
    async with opened(sink_at(mock_kafka.url(topic := mock_kafka.topic()))) as sink:
        mock_kafka.fail(END_TXN, error)
        await sink.write(block_of(numbered(0, 3)))
        await sink.confirm()
    assert mock_kafka.rows(topic) == numbered(0, 3) * 2  # the mock shows what was aborted


async def test_a_commit_whose_reply_is_lost_sends_no_row_again(mock_kafka):
    async with opened(sink_at(mock_kafka.url(topic := mock_kafka.topic()))) as sink:
        mock_kafka.fail(END_TXN, KafkaError._TRANSPORT)
        await sink.write(block_of(numbered(0, 3)))
        await sink.confirm()
    assert mock_kafka.rows(topic) == numbered(0, 3)


@pytest.mark.parametrize(
    ("request_kind", "error", "words"),
    [
        (PRODUCE, KafkaError.MSG_SIZE_TOO_LARGE, "too large"),
        (END_TXN, KafkaError.PRODUCER_FENCED, "has fenced this one"),
        (TXN_OFFSET_COMMIT, KafkaError.GROUP_AUTHORIZATION_FAILED, "no permission for the group"),
    ],
)
async def test_a_refused_transaction_is_an_error(mock_kafka, request_kind, error, words):
    async with opened(sink := sink_at(mock_kafka.url(mock_kafka.topic()))):
        mock_kafka.fail(request_kind, error)
        await sink.write(block_of(numbered(0, 1)))
        with pytest.raises(RunError, match=words):
            await sink.run_beside()
    assert await sink.mark() == Mark(0)


@needs_transactions
def test_only_committed_messages_are_read(kafka):
    topic = kafka.topic()
    producer = kafka.producer(**{"transactional.id": topic})
    producer.init_transactions(30)
    for n, end in enumerate([producer.abort_transaction, producer.commit_transaction]):
        producer.begin_transaction()
        producer.produce(topic, json.dumps({"n": n}))
        producer.flush(30)
        end(30)
    with source_at(kafka.source(topic)) as source:
        assert values_of(source.read()) == [{"n": 1}]
        source.acknowledge(source.position(1))
        wait_until(lambda: source.lag == 0)


@needs_transactions
async def test_a_resumed_sink_learns_its_count_and_fences_the_run_before(kafka):
    url = kafka.url(topic := kafka.topic())
    async with opened(sink_at(url, writer=topic)) as first:
        await first.write(block_of(numbered(0, 5)))
        await first.confirm()
        (second := sink_at(url, writer=topic)).start_at(Mark(2))
        async with opened(second):
            assert second.samples == 5
            await first.write(block_of(numbered(5, 6)))
            with pytest.raises(RunError, match="fenced"):
                await first.confirm()
    assert kafka.rows(topic) == numbered(0, 5)


async def _commit_four_of_ten(kafka):
    """Leave a run as a crash would: with ten rows in its spool, of which four are committed."""
    kafka.send(raw := kafka.topic(), numbered(0, 10))
    noisy = kafka.topic()
    with source_at(kafka.source(raw)) as source:
        read_rows(source, 10)
        sink = sink_at(kafka.url(noisy), writer=raw)
        assert sink.commits_for(SourceLink(source, source.position, 0))
        async with opened(sink):
            await sink.write(block_of(numbered(0, 4)))
        assert kafka.committed(raw) == [4]
        return raw, noisy, source.position(10)


def _resumed(kafka, raw, noisy, position):
    source = source_at(kafka.source(raw), position=position)
    sink = sink_at(kafka.url(noisy), writer=raw)
    assert sink.commits_for(SourceLink(source, source.position, 10))
    return source, sink


@needs_transactions
async def test_the_spool_is_committed_with_its_offsets_after_a_crash(kafka):
    raw, noisy, position = await _commit_four_of_ten(kafka)
    source, sink = _resumed(kafka, raw, noisy, position)
    with source:
        async with opened(sink):
            assert sink.samples == 4
            await sink.write(block_of(numbered(4, 10)))
    assert kafka.rows(noisy) == numbered(0, 10) and kafka.committed(raw) == [10]


@needs_transactions
async def test_a_spool_that_another_run_took_over_is_given_up_and_the_rest_is_read_again(kafka):
    raw, noisy, position = await _commit_four_of_ten(kafka)
    kafka.commit(raw, 7)
    for _ in range(2):  # the second crash comes before any new row is spooled
        source, sink = _resumed(kafka, raw, noisy, position)
        with source:
            async with opened(sink):
                assert sink.samples == 10
                assert await trio.to_thread.run_sync(read_rows, source, 3) == numbered(7, 10)
