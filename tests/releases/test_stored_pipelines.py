"""Stored runs of version 2 pipelines: their seeds, their drafts, and their places at brokers."""

# ruff: noqa: F811
import hashlib
import json
import shutil
from pathlib import Path

import pytest
from support.helpers import ROOT
from support.kafka_brokers import mock_kafka  # noqa: F401
from support.redis_streams import redis  # noqa: F401

import buffon_stream as bs

STORED = ROOT / "tests" / "stored"


def rows_in(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.mark.parametrize("is_resumed", [False, True])
def test_stages_events_and_rotating_parts_keep_their_bytes(here, monkeypatch, is_resumed):
    for variable in "SEED", "RATE":
        monkeypatch.delenv(variable, raising=False)
    left_out = () if is_resumed else ("out", "*.checkpoint*")
    ignored = shutil.ignore_patterns(*left_out)
    shutil.copytree(STORED / "pipeline-2", here, dirs_exist_ok=True, ignore=ignored)
    stats = bs.run("p.toml", resume=is_resumed)
    assert (stats["outputs"]["orders"]["rows_in"] < 60) == is_resumed
    digests = {p.name: hashlib.sha256(p.read_bytes()).hexdigest()[:16] for p in here.glob("out/*")}
    del digests["rejects.jsonl"]  # which names the folder
    assert digests == json.loads((here / "digests.json").read_text())
    rejects = rows_in("out/rejects.jsonl")
    assert [(row["version"], row["place"][-2:]) for row in rejects] == [(1, "46"), (1, "53")]


def test_a_spool_and_its_places_in_kafka_and_redis(here, monkeypatch, mock_kafka, redis):
    """The run was killed after 8 rows of each. Here the brokers know of no acknowledgement."""
    shutil.copytree(STORED / "checkpoint-4-brokers", here, dirs_exist_ok=True)
    mock_kafka._create("numbers", 1)
    mock_kafka.send("numbers", [{"n": n} for n in range(20)])
    for n in range(20):
        redis("XADD", "numbers", f"{n + 1}-0", "n", n)
    monkeypatch.setenv("KAFKA", mock_kafka.servers)
    monkeypatch.setenv("REDIS_PORT", str(redis.port))
    bs.run("p.toml", resume=True)
    topic, stream = rows_in("topic.jsonl"), rows_in("stream.jsonl")
    assert [int(row["n"]) for row in topic + stream] == 2 * list(range(20))
    assert topic[:8] + stream[:8] == rows_in("seen.jsonl")
