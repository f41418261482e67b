"""Formats, files, pipes and sockets, read back by other programs."""

import io
import json
import os
import pty
import resource
import signal
import socket
import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families
from support.helpers import (
    BUFFON,
    assert_independent,
    buffon,
    buffon_here,
    size_of,
    started,
    tosses,
    wait_until,
    write,
)

import buffon_stream as bs
from buffon_stream.connectors.connector import Destination
from buffon_stream.pipeline.config.loading import load_pipeline
from buffon_stream.pipeline.running import run_pipeline
from buffon_stream.server.metrics import exposition
from buffon_stream.session.run_status import Status
from buffon_stream.session.sessions import Options

READERS = {
    "txt": lambda path: np.loadtxt(path, ndmin=1),
    "bin": lambda path: np.unpackbits(np.fromfile(path, np.uint8)),
    "npy": np.load,
    "csv": lambda path: pd.read_csv(path, engine="pyarrow").iloc[:, 0].to_numpy(),
    "jsonl": lambda path: pd.read_json(path, lines=True, precise_float=True).iloc[:, 0].to_numpy(),
    "arrow": lambda path: pa.ipc.open_file(path).read_all()[0].to_numpy(),
    "parquet": lambda path: pyarrow.parquet.read_table(path)[0].to_numpy(),
}


def endless(suffix, expression="pi/4", more=""):
    return write(
        "p.toml",
        f'entropy.seed = 1\n[outputs.value]\nmachine = "{expression}"\nto = "out.{suffix}"\n{more}',
    )


def assert_prefix(samples, expression="pi/4"):
    assert len(samples)
    assert np.array_equal(samples, bs.sample(expression, len(samples), seed=1))


@pytest.mark.parametrize(
    "expression", ["pi/4", "discrete_laplace(9)", "discrete_gaussian(1e9)", "normal()"]
)
@pytest.mark.parametrize("suffix", READERS)
def test_formats(expression, suffix, here):
    if suffix == "bin" and expression != "pi/4":
        with pytest.raises(bs.UsageError, match="only coins"):
            trio.run(lambda: bs.send(expression, "out.bin", 8))
        return
    trio.run(lambda: bs.send(expression, f"out.{suffix}", 80_000, seed=1))
    assert len(samples := READERS[suffix](f"out.{suffix}")) == 80_000
    assert_prefix(samples, expression)


def test_binary_formats_through_a_pipe():
    def piped(format):
        return buffon_here("sample", "pi/4", "-n", 1001, "--seed", 1, "--format", format).stdout

    expected = bs.sample("pi/4", 1001, seed=1)
    assert piped("packed") == np.packbits(expected).tobytes()
    assert np.array_equal(np.load(io.BytesIO(piped("npy"))), expected)
    assert np.array_equal(pa.ipc.open_stream(piped("arrow")).read_all()[0], expected)
    assert "needs a count" in buffon_here("sample", "pi/4", "--format", "npy", status=2).stderr


def on_a_terminal(*arguments, stream, **settings):
    master, terminal = pty.openpty()
    with subprocess.Popen([*BUFFON, *arguments], **{stream: terminal}, **settings) as process:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):
            while True:
                shown += os.read(master, 4096)
        os.close(master)
    return process.returncode, shown.decode()


def test_a_terminal_gets_progress_and_never_binary(here):
    assert on_a_terminal("sample", "flip", "-n8", "--format=packed", stream="stdout") == (2, "")
    write("p.toml", '[outputs."[red]a"]\nmachine = "1"\nto = "a"\ncount = 2000\nrate = 2000')
    environment = os.environ | {"BUFFON_CACHE_DIR": "cold", "TERM": "xterm"}
    status, shown = on_a_terminal("run", "p.toml", stream="stderr", env=environment)
    assert status == 0
    assert all(word in shown for word in ("compiling", "[red]a", "2,000", "mean", "done"))


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_statistics_add_to_a_redirected_log(name, here):
    write("log", "earlier\n")
    with open("log", "ab") as log:
        arguments = "sample", "flip", "-n", "3", "-o", "a.txt", "--stats", name
        subprocess.run([*BUFFON, *arguments], stdout=log, check=True)
    first, rest = (here / "log").read_text().split("\n", 1)
    assert first == "earlier" and json.loads(rest)["samples"] == 3


def test_a_closed_pipe_ends_quietly():
    with started("sample", "pi/4", stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() in (b"0\n", b"1\n")
        process.stdout.close()
        assert process.wait() == 0
        assert process.stderr.read() == b""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_every_file_whole(number, here):
    tables = [f'[outputs.{s}]\nmachine = "1"\nto = "out.{s}"\nrate = 30_011' for s in READERS]
    write("p.toml", "\n".join([*tables, '[outputs.never]\nmachine = "even(coin(1))"\nto = "-"']))
    with started("run", "p.toml", "--stats", "stats.json") as process:
        wait_until(lambda: size_of("out.bin") > 2000)
        process.send_signal(number)
        assert process.wait() == 128 + number
        [warning] = process.stderr.read().splitlines()
        assert warning.endswith(b"so the run may seem to hang")
    stats = json.loads((here / "stats.json").read_text())["outputs"]
    for suffix, read in READERS.items():
        assert (samples := read(f"out.{suffix}")).all()
        assert 0 <= stats[suffix]["samples"] - len(samples) < (8 if suffix == "bin" else 1)


@pytest.mark.parametrize("suffix", READERS)
def test_a_full_disk_keeps_the_earlier_samples(suffix, here):
    expression = "pi/4" if suffix == "bin" else "poisson(1000)"
    bs.sample(expression, 2000)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_001, 1_500_001))

    done = buffon("run", endless(suffix, expression), status=1, preexec_fn=small_disk)
    samples = READERS[suffix](f"out.{suffix}")
    assert f"out.{suffix}: File too large. The {len(samples):,} samples" in done.stderr
    assert_prefix(samples, expression)


@pytest.mark.parametrize("suffix", READERS)
def test_rotation(suffix, here):
    expression, count = ("pi/4", 400_000) if suffix == "bin" else ("poisson(9)", 40_000)
    bs.run(endless(suffix, expression, f'count = {count}\nrotate = "20 kB"'))
    parts = sorted(here.glob("out-*"))
    assert len(parts) >= 2
    assert all(
        size_of(part) <= 21_000 if suffix in ("arrow", "parquet") else size_of(part) <= 20_000
        for part in parts
    )
    assert len(samples := np.concatenate([READERS[suffix](part) for part in parts])) == count
    assert_prefix(samples, expression)
    bs.run(endless(suffix, expression, 'count = 8\nrotate = "20 kB"'), force=True)
    assert len(list(here.glob("out-*"))) == 1


def test_nothing_is_overwritten_unasked(here):
    write("out.txt", "precious")
    assert "--force" in buffon_here("run", endless("txt", more="count = 3"), status=2).stderr
    assert "no checkpoint" in buffon_here("run", "p.toml", "--resume", status=2).stderr
    assert (
        "input x"
        in buffon_here("sample", "x", "--input", "x=out.txt", "-o", "out.txt", status=2).stderr
    )
    buffon_here("sample", "x", "--input", "x=missing", "-o", "out.txt", status=2)
    assert (here / "out.txt").read_text() == "precious"
    buffon_here("run", "p.toml", "--force")
    assert size_of("out.txt") == 6


def test_names_stay_text(here):
    name = '=cmd|"x",\ny'
    write("p.toml", f'[outputs.{json.dumps(name)}]\nmachine = "1"\nto = "out.csv"\ncount = 2')
    buffon_here("run", "p.toml", "--metrics-file", "metrics.prom")
    assert pd.read_csv("out.csv").to_dict("list") == {f"'{name}": [1, 1]}
    families = {
        f.name: f for f in text_string_to_metric_families((here / "metrics.prom").read_text())
    }
    assert [(s.labels, s.value) for s in families["buffon_samples"].samples] == [
        ({"output": name}, 2)
    ]


def test_outputs_that_share_a_coin_are_not_correlated(here):
    np.packbits(tosses(4 * 10**6)).tofile("coin.bin")
    tables = [
        f'outputs.{name} = {{ machine = "{machine}", to = "{name}.npy", count = 1e6 }}'
        for name, machine in zip("abcd", ["x", "x", "r", "r"], strict=True)
    ]
    bs.run(
        write(
            "p.toml",
            "\n".join(
                ['entropy.seed = 1\ninputs.x.path = "coin.bin"\nmachines.r = "rama()"', *tables]
            ),
        )
    )
    assert_independent(np.load("a.npy"), np.load("b.npy"))
    assert_independent(np.load("c.npy"), np.load("d.npy"))


def test_a_failed_output_does_not_stop_the_others(here):
    write("coin.txt", "0 1 1")
    write("p.toml", """
        inputs.x.path = "coin.txt"
        outputs.short = { machine = "x", to = "short.txt", count = 10 }
        outputs.full = { machine = "flip", to = "/dev/full", count = 10 }
        outputs.fine = { machine = "pi/4", to = "fine.npy", count = 1e6 }
    """)  # fmt: skip
    errors = buffon_here("run", "p.toml", status=1).stderr
    assert "'short' failed" in errors
    assert "'full' failed: cannot write to /dev/full: No space" in errors
    assert len(np.load("fine.npy")) == 10**6
    assert (here / "short.txt").read_text() == "0\n1\n1\n"


async def test_a_stalled_consumer_holds_back_only_its_own_output(here, autojump_clock, caplog):
    async def reads(block):
        pass

    async def never_reads(block):
        await trio.sleep_forever()

    pipeline = load_pipeline(
        write("p.toml", 'outputs.a.machine = "flip"\noutputs.b = { machine = "flip", rate = 100 }')
    )
    for route, sink in zip(pipeline.routes, (never_reads, reads), strict=True):
        object.__setattr__(route, "destinations", (Destination(sink),))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_pipeline, pipeline, Options(), status := Status())
        await trio.sleep(60)
        metrics = exposition(status).decode()
        nursery.cancel_scope.cancel()
    assert status.meters["b"].samples == pytest.approx(6000, abs=15)
    assert status.dealers["flip"].drawn < 10**7
    assert [record.getMessage()[:21] for record in caplog.records] == ["output 'a' is stalled"]
    for line in ('output_stalled{output="a"} 1', 'output_stalled{output="b"} 0',
                 'channel_fill{output="a"} 1', 'blocked_seconds_total{output="a"} 60'):  # fmt: skip
        assert f"buffon_{line}" in metrics


@pytest.mark.parametrize("family", ["tcp", "unix"])
def test_a_socket_reconnects_and_never_repeats(family, here):
    with socket.socket(socket.AF_INET if family == "tcp" else socket.AF_UNIX) as listener:
        listener.bind(("127.0.0.1", 0) if family == "tcp" else "s.sock")
        to = f"tcp://127.0.0.1:{listener.getsockname()[1]}" if family == "tcp" else "unix://s.sock"
        write(
            "p.toml",
            f'entropy.seed = 1\n[outputs.value]\nmachine = "uniform(2**60)"\nto = "{to}"\nformat = "csv"\nrate = 20_000',
        )
        received = []

        def take_some():
            with listener.accept()[0] as connection, connection.makefile() as lines:
                assert next(lines) == "value\n"
                received.extend(int(next(lines)) for _ in range(3000))

        with started("run", "p.toml") as process:
            assert b"cannot connect" in process.stderr.readline()
            listener.listen()
            take_some()
            take_some()
        with started("run", "p.toml", "--resume"):
            take_some()
    stream = {
        value: n for n, value in enumerate(bs.sample("uniform(2**60)", 10**6, seed=1).tolist())
    }
    places = [stream[value] for value in received]
    assert places[:3000] == list(range(3000))
    assert places == sorted(set(places))
