"""Redis outputs, against a real server."""

import contextlib
import io
import json
import math
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import trio
from support.helpers import ROOT, buffon, started, tosses, wait_until, write
from support.manual import blocks
from support.redis_servers import forgetful_proxy, free_port
from support.redis_streams import SEED, in_a_file, joined
from support.redis_streams import redis as redis

import buffon_stream as bs
from buffon_stream.connectors.destinations import sink_for
from buffon_stream.connectors.redis import redis_sink as redis_sink
from buffon_stream.errors import RunError, UsageError
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.session import output_health
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options
from buffon_stream.sinks.protocol import Column

INPUT = '[inputs.x]\npath = "x.bin"'
SECRET = "hunter2"


async def until(condition):
    await trio.to_thread.run_sync(wait_until, condition, abandon_on_cancel=True)


@contextlib.asynccontextmanager
async def running(text, **options):
    """Leaving it waits for the run's end."""
    async with trio.open_nursery() as nursery:
        pipeline, status = load_pipeline(write("p.toml", text)), Status()
        nursery.start_soon(run_pipeline, pipeline, Options(**options), status)
        yield status


@pytest.fixture
def events(monkeypatch):
    """Functions by offset. Each is called before the first write from that offset on."""
    events, write = {}, redis_sink.RedisSink.write

    async def eventful(sink, block):
        for offset in [offset for offset in events if offset <= sink.samples]:
            events.pop(offset)()
        await write(sink, block)

    monkeypatch.setattr(redis_sink.RedisSink, "write", eventful)
    yield events
    assert not events


DECODERS = {
    "text": lambda data, _: map(int, data.split()),
    "csv": lambda data, _: map(int, data.split()[1:]),
    "jsonl": lambda data, _: [next(iter(json.loads(line).values())) for line in data.splitlines()],
    "packed": lambda data, n: np.unpackbits(np.frombuffer(data, np.uint8), count=n),
    "npy": lambda data, _: np.load(io.BytesIO(data)),
    "arrow": lambda data, _: pa.ipc.open_stream(data).read_all()[0].to_pylist(),
    "parquet": lambda data, _: pyarrow.parquet.read_table(io.BytesIO(data))[0].to_pylist(),
}


@pytest.mark.parametrize("format", DECODERS)
async def test_each_entry_can_be_read_alone(redis, format):
    await bs.send("1/3", redis.url(), 101, seed=1, format=format, rate=540)  # 27 at a time
    assert len(redis.entries()) > 3
    expected = bs.sample("1/3", 101, seed=1).tolist()
    assert joined(redis.entries(), decode=DECODERS[format]) == expected


async def test_a_large_block_becomes_entries_of_bounded_size(redis, monkeypatch):
    monkeypatch.setattr(redis_sink, "_LARGEST_ENTRY", 3000)
    await bs.send("poisson(2)", redis.url(), 30_001, seed=1)
    assert max(len(fields[5]) for _, fields in redis.entries()) <= 3000
    assert joined(redis.entries()) == bs.sample("poisson(2)", 30_001, seed=1).tolist()


def killed_twice(redis):
    for samples in 700, 1500:
        with started("run", "p.toml", "--resume"):
            redis.wait_for(samples)
    before = redis.entries()
    write("p.toml", Path("p.toml").read_text().replace("rate = 2000", "rate = 1e9"))
    bs.run("p.toml", resume=True)
    assert redis.entries()[: len(before)] == before
    return joined(redis.entries())


@pytest.mark.parametrize("machine, head", [("poisson(2)", SEED), ("x*x/3", f"{SEED}\n{INPUT}")])
def test_kill_and_resume_gives_the_unbroken_run(redis, machine, head):
    np.packbits(tosses(10**6)).tofile("x.bin")
    write("p.toml", redis.pipeline(machine, head, count=50_000, rate=2000))
    assert killed_twice(redis) == in_a_file()


def test_kill_and_resume_uses_no_bit_twice(redis):
    """A command's tosses cannot be had again. Any 64 in a row tell where they came from."""
    source = tosses(4 * 10**6)
    np.packbits(source).tofile("x.bin")
    head = '[inputs.x]\ncommand = ["cat", "x.bin"]\nformat = "packed"'
    write("p.toml", redis.pipeline("x", head, count=20_000, rate=2000))
    assert len(killed_twice(redis)) == 20_000
    source, end = source.tobytes(), 0
    for _, fields in redis.entries():
        bits = bytes(map(int, fields[5].split()))
        end = source.index(bits, end) + len(bits)


def test_kill_and_resume_without_a_seed(redis):
    write("p.toml", redis.pipeline("uniform(1000000000000000)", count=20_000, rate=2000))
    assert len(set(killed_twice(redis))) == 20_000


def test_lost_requests_and_replies(redis):
    with forgetful_proxy(redis.port) as (port, cuts):
        write("p.toml", redis.pipeline("poisson(2)", SEED, port, count=1000, rate=2000))
        assert bs.run("p.toml")["samples"] == 1000
    assert {"request", "reply"} == set(cuts)
    assert joined(redis.entries()) == in_a_file()


@pytest.mark.parametrize("kept", ["all", "some", "none"])
def test_a_restart_of_redis_loses_nothing(redis, events, kept):
    options, before = ["--appendonly", "yes", "--appendfsync", "always"] * (kept == "all"), []

    def restart():
        before.extend(redis.entries())
        redis.kill()
        redis.start(*options)

    restart()
    events |= {200: lambda: redis("SAVE" if kept == "some" else "PING"), 500: restart}
    bs.run(write("p.toml", redis.pipeline("poisson(2)", count=1200, rate=2000)))
    assert redis.entries()[: len(before)] == before
    assert len(joined(redis.entries())) == 1200


@pytest.mark.parametrize("head", [SEED, f"{SEED}\n{INPUT}", ""])
async def test_a_loss_of_more_than_was_kept(redis, events, monkeypatch, head):
    monkeypatch.setattr(redis_sink, "KEPT_BYTES", 500)
    np.packbits(tosses(10**5)).tofile("x.bin")
    machine = "x/3" if INPUT in head else "poisson(2)"
    async with running(redis.pipeline(machine, head, count=1200, rate=2000)) as status:
        events[500] = lambda: redis("FLUSHALL")
    if not head:
        assert "cannot be made again" in str(status.failures["out"])
        assert redis.entries() == []
        return
    if INPUT in head:
        assert "To make them again, run with resume=True" in str(status.failures["out"])
        await bs.run_async("p.toml", resume=True)
    assert joined(redis.entries()) == await trio.to_thread.run_sync(in_a_file)


@pytest.mark.parametrize("head", [f"{SEED}\n{INPUT}", INPUT])
def test_a_loss_between_runs(redis, monkeypatch, head):
    monkeypatch.setattr("buffon_stream.runtime.snapshots.SPACING", 0)
    np.packbits(tosses(10**6)).tofile("x.bin")
    bs.run(write("p.toml", redis.pipeline("x/3", head, count=1000)))
    redis("SAVE")
    bs.run(write("p.toml", redis.pipeline("x/3", head, count=50_000)), resume=True)
    whole = joined(redis.entries())
    redis.kill()
    redis.start()
    if SEED in head:
        bs.run("p.toml", resume=True)
        assert joined(redis.entries()) == whole == in_a_file()
    else:
        error = buffon("run", "p.toml", "--resume", status=1).stderr
        assert "lost samples 1,000 to 49,999" in error and "cannot be made again" in error
        assert joined(redis.entries()) == whole[:1000]


def test_what_was_read_is_not_sent_again(redis):
    bs.run(write("p.toml", redis.pipeline("poisson(2)", count=100)))
    redis("XTRIM", "s", "MAXLEN", 0)
    bs.run("p.toml", resume=True)
    redis("FLUSHALL")
    bs.run(write("p.toml", redis.pipeline("poisson(2)", count=150)), resume=True)
    assert len(joined(redis.entries(), start=100)) == 50


def test_a_used_stream_needs_resume_or_force(redis):
    redis("XGROUP", "CREATE", "s", "g", "$", "MKSTREAM")
    bs.run(write("p.toml", redis.pipeline("poisson(2)", count=100)))
    entries, checkpoint = redis.entries(), Path("p.toml.checkpoint").read_bytes()
    assert "holds entries of another run" in buffon("run", "p.toml", status=2).stderr
    with pytest.raises(UsageError, match="holds entries of another run"):
        bs.run(shutil.copy("p.toml", "q.toml"), resume=True)
    with pytest.raises(UsageError, match="more than its count"):
        bs.run(write("p.toml", redis.pipeline("poisson(2)", count=99)), resume=True)
    with pytest.raises(UsageError, match="has written to Redis before"):
        bs.run(write("p.toml", redis.pipeline("poisson(2)", count=100, port=free_port())))
    assert (entries, checkpoint) == (redis.entries(), Path("p.toml.checkpoint").read_bytes())
    redis("XREADGROUP", "GROUP", "g", "c", "STREAMS", "s", ">")
    buffon("sample", "poisson(2)", "-n", 7, "--seed", 1, "-o", redis.url(), "--force")
    [[_, entries]] = redis("XREADGROUP", "GROUP", "g", "c", "STREAMS", "s", ">")
    assert joined(entries) == bs.sample("poisson(2)", 7, seed=1).tolist()


async def test_two_writers_never_mix(redis):
    column = Column("out", np.int64, "text")
    first, second = sink_for(redis.url(), column), sink_for(redis.url(), column)
    for sink in first, second:
        await sink.open()
    await first.write(np.array([1, 2]))
    with pytest.raises(RunError, match="another writer"):
        await second.write(np.array([3, 4]))
    await first.write(np.array([5]))
    assert joined(redis.entries()) == [1, 2, 5]
    redis("XADD", "s", "*", "a", "b")
    with pytest.raises(RunError, match="another writer"):
        await first.write(np.array([6]))
    twice = redis.pipeline("1/2") + f'[outputs.b]\nmachine = "1/2"\nto = "{redis.url()}"'
    with pytest.raises(UsageError, match="would both write"):
        await bs.run_async(write("p.toml", twice), force=True)


@pytest.mark.parametrize("consumer", ["XDEL", "XTRIM", "groups"])
async def test_an_unread_stream_holds_back_only_its_output(redis, monkeypatch, consumer):
    monkeypatch.setattr(output_health, "STALL_SECONDS", 0.1)
    groups = ["fast", "slow"] * (consumer == "groups")
    for group in groups:
        redis("XGROUP", "CREATE", "s", group, "$", "MKSTREAM")
    text = redis.pipeline("poisson(2)", SEED, more="&backlog=3", count=100_000)
    taken = []

    def take(group="slow"):
        if not groups:
            entries = redis.entries()[:2]
            for id, _ in entries:
                after = int(id.split(b"-")[0]) + 1
                redis("XDEL", "s", id) if consumer == "XDEL" else redis(
                    "XTRIM", "s", "MINID", after
                )
            return entries
        reply = redis("XREADGROUP", "GROUP", group, "c", "STREAMS", "s", ">")
        return reply[0][1] if reply else []

    def take_all():
        if groups:
            take("fast")
        taken.extend(take())
        return sum(int(fields[3]) for _, fields in taken) == 100_000

    other = '[outputs.other]\nmachine = "1/2"\ncount = 100000\nto = "other.txt"'
    async with running(text + other) as status:
        await until(lambda: redis("XLEN", "s") >= 3)
        if groups:
            assert len(take("fast")) == 3
        await until(lambda: status.meters["other"].state == "done")
        stall = {"out": "its consumer is not reading: the Redis backlog of 3 is full"}
        while status.output_problems() != stall:
            await trio.sleep(0.01)
        assert redis("XLEN", "s") == 3
        await until(take_all)
    write("p.toml", text)
    assert joined(taken) == await trio.to_thread.run_sync(in_a_file)


async def test_an_earlier_run_s_entries_count_as_unread(redis):
    column = Column("out", np.int64, "text")
    first, second = (sink_for(redis.url(), column, backlog=2) for _ in range(2))
    for value in 1, 2:
        await first.write(np.array([value]))
    second.start_at(await first.mark())
    await second.open()
    assert "backlog of 2 is full" in second.obstacle
    redis("FLUSHALL")
    await second.confirm()
    assert joined(redis.entries()) == [1, 2]


async def test_it_waits_for_a_server_and_for_memory(redis, caplog):
    redis.kill()
    async with running(redis.pipeline("poisson(2)", count=10)):
        await until(lambda: "Redis does not answer. Trying again" in caplog.text)
        redis.start("--maxmemory", 1)
        await until(lambda: "Redis is out of memory. Trying again" in caplog.text)
        redis("CONFIG", "SET", "maxmemory", 0)
    assert len(joined(redis.entries())) == 10


async def test_refusals_are_named(redis, monkeypatch):
    redis("SET", "s", "precious")
    with pytest.raises(UsageError, match="holds something else"):
        await bs.run_async(write("p.toml", redis.pipeline("1/2")), force=True)
    assert redis("GET", "s") == b"precious"
    with pytest.raises(RunError, match="DB index is out of range"):
        await bs.send("1/2", redis.url().replace("/0", "/99"), 1)
    redis("ACL", "SETUSER", "reader", "on", f">{SECRET}", "~*", "+@read")
    with pytest.raises(RunError, match="no permissions"):
        await bs.send("1/2", redis.url(login=f"reader:{SECRET}@"), 1)
    redis.require(SECRET)
    with pytest.raises(RunError, match="needs a password"):
        await bs.send("1/2", redis.url(), 1)
    monkeypatch.setitem(sys.modules, "coredis", None)
    with pytest.raises(UsageError, match=r'pip install .*"coredis'):
        await bs.send("1/2", redis.url(), 1)


def test_the_password_is_never_shown_and_may_change(redis, monkeypatch):
    redis.require(f"{SECRET}/@")
    text = redis.pipeline("1/2", count=10)
    write("p.toml", text.replace("//", f"//:{SECRET}@"))
    shown = buffon("run", "p.toml", status=1, env=os.environ).stderr
    assert "refused the password" in shown
    write("p.toml", text.replace("//", f"//:{SECRET}%2F%40@"))
    shown += buffon("run", "p.toml", "--stats", "s.json", "--metrics-file", "m", "--record", "t").stderr  # fmt: skip
    for name in "s.json", "m", "t", "p.toml.checkpoint":
        shown += Path(name).read_text("latin-1")
    assert SECRET not in shown
    redis.require("another")
    monkeypatch.setenv("BUFFON_REDIS_PASSWORD", "another")
    bs.run(write("p.toml", text.replace("count = 10", "count = 20")), resume=True)
    assert len(joined(redis.entries())) == 20


@pytest.mark.parametrize(
    "url, settings, cause",
    [
        ("redis://:PW@127.0.0.1:PORT/0", {}, "names no stream"),
        ("redis://:PW@127.0.0.1:PORT/x?stream=s", {}, "database number"),
        ("redis://:PW@127.0.0.1:PORT9999?stream=s", {}, "port"),
        ("redis://me:PW/PW@127.0.0.1:PORT?stream=s", {}, "%2F"),
        ("redis://127.0.0.1:PORT?stream=s&password=PW", {}, "only stream and backlog"),
        ("redis://:PW@127.0.0.1:PORT?stream=s&backlog=x", {}, "whole number"),
        ("redis://:PW@127.0.0.1:PORT?stream=s&backlog=0", {}, "from 1"),
        ("redis://:PW@127.0.0.1:PORT?stream=s&backlog=2", {"backlog": 3}, "differs"),
        ("redis://:PW@127.0.0.1:PORT?stream=s", {"rotate": 1000}, "only a file can rotate"),
        ("reddis://:PW@127.0.0.1:PORT?stream=s", {}, "not an address"),
        ("redis:/:PW@127.0.0.1:PORT?stream=s", {}, "must start with redis://"),
        ("out.txt", {"backlog": 3}, "only a Redis stream"),
    ],
)
def test_bad_addresses(url, settings, cause):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        url = url.replace("PW", SECRET).replace("PORT", str(ours.getsockname()[1]))
        with pytest.raises(UsageError, match=cause) as caught:
            sink_for(url, Column("out", np.int64, "text"), **settings)
    assert SECRET not in str(caught.value)


async def test_tls(redis, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert"
    names = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    await trio.run_process(f"openssl {making} {names}".split(), capture_stderr=True)
    redis.kill()
    files = "--tls-cert-file cert --tls-key-file key --tls-ca-cert-file cert"
    redis.start("--tls-port", port := free_port(), *files.split())
    url = redis.url(port=port).replace("redis:", "rediss:")
    with pytest.raises(RunError, match="certificate verify failed"):
        await bs.send("1/2", url, 10)
    monkeypatch.setenv("SSL_CERT_FILE", "cert")
    monkeypatch.setenv("BUFFON_REDIS_CERT", write("both", Path("cert").read_text() + Path("key").read_text()))  # fmt: skip
    with pytest.raises(RunError, match="mismatch"):
        await bs.send("1/2", url.replace("127.0.0.1", "localhost"), 10)
    await bs.send("1/2", url, 10)
    assert len(joined(redis.entries())) == 10


def test_the_example_in_the_docs(redis):
    for language in "toml", "py":
        [text, *_] = blocks(ROOT / "docs/redis.md", language)
        write(text.split()[1], text.replace("6379", str(redis.port)))
    with started("run", "sales.toml", "--resume", "--seed", 1) as process:
        words = subprocess.check_output([sys.executable, "consumer.py"], timeout=100).split()
        assert process.wait() == 0
    # The sum is negative binomial, with r = 2/ln 2 and p = 1/2: its mean is r, its variance 2r.
    mean = 2 / math.log(2)
    assert int(words[0]) == 100_000
    assert abs(float(words[2]) - mean) < 5 * math.sqrt(2 * mean / 100_000)
