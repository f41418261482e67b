"""Runs that read a Redis stream, and are killed or lose their server."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from support.helpers import buffon_here, size_of, started, wait_until, write
from support.redis_readers import fill, pending
from support.redis_streams import SEED, in_a_file
from support.redis_streams import redis as redis

import buffon_stream as bs
from buffon_stream.connectors.redis import redis_source
from buffon_stream.errors import RunError

ROWS = 3000


def noise_pipeline(redis, more=""):
    table = f'tables.t.from = "{redis.url()}"'
    output = f'table = "t"\nset.y = "laplace(n, 1)"\nto = "o.jsonl"\ncount = {ROWS}\n{more}'
    return write("p.toml", f"{table}\n[outputs.o]\n{output}")


def assert_whole(redis):
    lines = Path("o.jsonl").read_text().splitlines()
    assert [int(json.loads(line)["n"]) for line in lines] == list(range(1, ROWS + 1))
    assert pending(redis) == []


def written():
    return b"".join(path.read_bytes() for path in Path().glob("*o.jsonl*"))


def test_kills_lose_no_row_and_change_no_noise(redis):
    fill(redis, range(1, ROWS + 1))
    noise_pipeline(redis, "rate = 1000")
    seen = set()
    for least in (1, 700, 1500):
        with started("run", "p.toml", "--resume") as run:
            wait_until(lambda: written().count(b"\n") >= least)  # noqa: B023
            run.kill()
        seen.update(written().split(b"\n")[:-1])
    bs.run(noise_pipeline(redis), resume=True)
    assert_whole(redis)
    assert seen <= set(Path("o.jsonl").read_bytes().splitlines())


@pytest.mark.parametrize("is_acknowledged", [False, True])
def test_a_failure_around_an_acknowledgement_repeats_no_row(redis, monkeypatch, is_acknowledged):
    acknowledge = redis_source.RedisSource.acknowledge

    def fail(source, position):
        if is_acknowledged or not position["rows"]:
            acknowledge(source, position)
        if position["rows"]:
            raise RunError("the power has failed")

    fill(redis, range(1, ROWS + 1))
    with monkeypatch.context() as patch, pytest.raises(RunError, match="power"):
        patch.setattr(redis_source.RedisSource, "acknowledge", fail)
        bs.run(noise_pipeline(redis))
    bs.run("p.toml", resume=True)
    assert_whole(redis)


def test_a_run_outlives_its_server(redis):
    redis.kill()
    redis.start("--appendonly", "yes", "--appendfsync", "always")
    fill(redis, range(1, 1001))
    with started("run", noise_pipeline(redis)) as run:
        wait_until(lambda: written().count(b"\n") >= 1)
        redis.kill()
        assert b"Redis does not answer" in next(line for line in run.stderr if b"Redis" in line)
        redis.start("--appendonly", "yes")
        fill(redis, range(1001, ROWS + 1))
        assert run.wait(60) == 0
    assert_whole(redis)


def test_a_signal_ends_a_command_that_waits_for_entries(redis):
    fill(redis, range(1, 4))
    with started("apply", redis.url(), "--set", "y = 2*n", "-o", "o.jsonl") as run:
        wait_until(lambda: written().count(b"\n") == 3)
        run.send_signal(signal.SIGTERM)
        run.wait(60)
    assert size_of("o.jsonl") and pending(redis) == []
    fill(redis, range(4, 5))
    buffon_here("apply", redis.url(), "--set", "y = 2*n", "-n", 1, "-o", "next.jsonl")
    assert json.loads(Path("next.jsonl").read_text()) == {"n": "4", "y": 8}


def test_one_pipeline_tosses_what_another_writes_within_its_backlog(redis):
    write("w.toml", redis.pipeline("1/3", SEED, more="&backlog=2", count=300_000))
    coin = f'inputs.x.from = "{redis.url()}"\n[outputs.x]\nto = "o.txt"\ncount = 290_000\n'
    with started("run", "w.toml") as writer:
        redis.wait_for(1)
        with started("run", write("r.toml", coin + "rate = 20_000")) as run:
            wait_until(lambda: any(map(size_of, Path().glob("*o.txt*"))))
            run.kill()
        assert writer.poll() is None
        bs.run(write("r.toml", coin), resume=True)
    found = np.loadtxt("o.txt", int).tolist()
    # The kill may cost the tosses that were in hand, but none comes twice or out of its turn.
    tosses = iter(in_a_file("w.toml"))
    assert len(found) == 290_000 and all(toss in tosses for toss in found)
