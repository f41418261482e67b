"""Whole runs that read and write Kafka, through stops, kills and rebalances."""

# ruff: noqa: F811
import json
import os
import shutil
from collections import defaultdict

import pytest
from support.helpers import ROOT, buffon_here, started, wait_until, write
from support.http_servers import get, serving
from support.kafka_brokers import REAL, kafka, mock_kafka  # noqa: F401
from support.kafka_flows import numbered

NOISE = 'set.x = "n + discrete_laplace(1000000)"'


def pipeline(source, to, *keys):
    lines = ["version = 2", "[tables.t]", f'from = "{source}"', "[outputs.o]", 'table = "t"']
    write("p.toml", "\n".join([*lines, NOISE, f'to = "{to}"', *keys]))


def lines_of(path):
    with open(path) as file:
        return list(map(json.loads, file))


def numbers_in(rows):
    return [row["n"] for row in rows]


def assert_each_once(kafka, topic, count):
    """The mock also shows what was aborted, so there a row may come again, but never differ."""
    versions = defaultdict(list)
    for row in kafka.rows(topic):
        versions[row["n"]].append(row["x"])
    assert sorted(versions) == list(range(count))
    assert all(len(each if REAL else set(each)) == 1 for each in versions.values())


def test_the_example_adds_noise_between_two_topics(kafka, here):
    shutil.copy(ROOT / "pipelines/noisy_topic.toml", here)
    raw, noisy = kafka.topic(), kafka.topic()
    loads = [{"user": n, "page": f"/{n}", "ms": 300} for n in range(100)]
    kafka.send(raw, [*loads[:50], None, b"not JSON", *loads[50:]])
    variables = {"KAFKA": kafka.servers, "RAW": raw, "NOISY": noisy, "GROUP": raw}
    with started("run", "noisy_topic.toml", "--resume", env=os.environ | variables) as run:
        wait_until(lambda: run.poll() or len(kafka.rows(noisy)) >= 100)
        run.terminate()
        assert run.wait() == 143, run.stderr.read()
    rows = kafka.rows(noisy)
    assert [message.key().decode() for message in kafka.messages(noisy)] == [load["page"] for load in loads]  # fmt: skip
    assert {tuple(row) for row in rows} == {("page", "ms")}
    assert len({row["ms"] for row in rows}) > 30
    assert kafka.committed(raw) == [102]


def test_each_apply_takes_the_next_rows(kafka, here):
    kafka.send(topic := kafka.topic(), numbered(0, 10))
    for start in 0, 4:
        buffon_here("apply", kafka.source(topic), "--set", "x = n + 1", "-n", 4, "-o", f"{start}.jsonl")  # fmt: skip
        assert lines_of(f"{start}.jsonl") == [{"n": n, "x": n + 1} for n in range(start, start + 4)]
    assert kafka.committed(topic) == [8]


def test_a_topic_is_a_coin_whose_tosses_are_used_once(kafka, here):
    tosses = [n % 3 // 2 for n in range(3000)]
    kafka.send(topic := kafka.topic(), [{"click": toss} for toss in tosses])
    keys = f'from = "{kafka.source(topic)}"\ncolumn = "click"'
    write("p.toml", f'version = 2\n[inputs.x]\n{keys}\n[outputs.o]\nmachine = "1 - x"\ncount = 30\nto = "o.txt"')  # fmt: skip
    buffon_here("run", "p.toml")
    assert lines_of("o.txt") == [1 - toss for toss in tosses[:30]]
    assert kafka.committed(topic)[0] >= 30


def test_no_row_is_lost_or_drawn_twice_across_kills(kafka, here):
    raw, noisy = kafka.topic(2), kafka.topic()
    pipeline(kafka.source(raw), kafka.url(noisy))
    sent = 0
    for is_last in False, False, True:
        before = len(kafka.messages(noisy, "read_uncommitted"))
        with started("run", "p.toml", "--resume") as run:
            while len(kafka.messages(noisy, "read_uncommitted")) < before + 50:
                assert run.poll() is None, run.stderr.read()
                kafka.send(raw, numbered(sent, sent := sent + 20), sent // 20 % 2)
            if is_last:
                wait_until(lambda sent=sent: run.poll() or len({*numbers_in(kafka.rows(noisy))}) == sent)  # fmt: skip
    assert_each_once(kafka, noisy, sent)


def test_two_runs_share_the_partitions_and_keep_their_order(kafka, here):
    raw, noisy = kafka.topic(2), kafka.topic()
    pipeline(kafka.source(raw), kafka.url(noisy), 'set.run = "${RUN}"')
    sent = 0

    def start(n):
        command = "run", "p.toml", "--set", f"checkpoint={n}.checkpoint"
        return started(*command, env=os.environ | {"RUN": str(n)})

    def feed_until_seen(n, run):
        nonlocal sent
        while not any(row["run"] == n for row in kafka.rows(noisy)):
            assert run.poll() is None, run.stderr.read()
            for partition in 0, 1:
                kafka.send(raw, numbered(sent, sent := sent + 10), partition)

    with start(1) as first:
        feed_until_seen(1, first)
        with start(2) as second:
            feed_until_seen(2, second)
            wait_until(lambda: first.poll() or len({*numbers_in(kafka.rows(noisy))}) == sent)
            assert first.poll() is None, first.stderr.read()
    if REAL:  # the mock forgets the offsets in transactions, so the second run may repeat rows
        assert_each_once(kafka, noisy, sent)
    arrivals = list(dict.fromkeys(numbers_in(kafka.rows(noisy))))
    assert sorted(arrivals) == list(range(sent))
    for partition in 0, 1:
        own = [n for n in arrivals if n // 10 % 2 == partition]
        assert own == sorted(own)


def test_health_names_a_broker_that_is_away_and_the_metrics_give_the_lag(mock_kafka, here):
    mock_kafka.send(topic := mock_kafka.topic(), numbered(0, 5))
    pipeline(mock_kafka.source(topic), "o.jsonl")
    with serving("run", "p.toml", "--metrics", 0) as server:
        wait_until(lambda: b'buffon_source_lag{source="table t"} 0' in get(server, "/metrics")[1])
        with mock_kafka.away():
            wait_until(lambda: b"Kafka does not answer" in get(server, "/healthz")[1])
            assert get(server, "/healthz")[0] == 503


@pytest.mark.parametrize(
    ("source", "to", "words"),
    [("", "/b", "names no topic"), ("/a?key=n", "/b", "only group and start"), ("/a", "/b?start=latest", "only key")],
)  # fmt: skip
def test_check_refuses_a_bad_address_without_connecting(here, source, to, words):
    pipeline(f"kafka://127.0.0.1:1{source}", f"kafka://127.0.0.1:1{to}")
    assert words in buffon_here("check", "p.toml", status=2).stderr
    pipeline("kafka://127.0.0.1:1/a", "kafka://127.0.0.1:1/b?key=country")
    buffon_here("check", "p.toml")
