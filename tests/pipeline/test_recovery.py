"""Kills, checkpoints and --resume."""

import json
import random
import signal

import numpy as np
import pyarrow.parquet
import pytest
from support.helpers import buffon, buffon_here, size_of, started, tosses, wait_until, write

import buffon_stream as bs

SEEDED = """
entropy.seed = 5
inputs.x.path = "../coin.bin"
[outputs]
a = {{ machine = "machin()", to = "a.txt", count = 3_000_001, rate = {fast} }}
b = {{ machine = "pi/4", to = "b.bin", count = 36_000_003, rate = {faster} }}
c = {{ machine = "poisson(3)", to = "c.npy", count = 3_000_001, rate = {fast} }}
d = {{ machine = "exp(-x)*x", to = "d.csv", count = 3_000_001, rate = {fast}, rotate = "1 MB" }}
"""


def progress(folder):
    path = folder / "p.toml.checkpoint"
    state = json.loads(path.read_text())["state"] if path.exists() else {"outputs": {}}
    return sum(mark["samples"] for mark in state["outputs"].values())


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if "p.toml" not in path.name}


def test_ten_kills_leave_the_files_of_an_unbroken_run(here):
    np.packbits(tosses(10**7)).tofile("coin.bin")
    for name, rate in (("unbroken", 1e9), ("killed", 150_000)):
        (here / name).mkdir()
        write(here / name / "p.toml", SEEDED.format(fast=rate, faster=12 * rate))
    bs.run("unbroken/p.toml")
    generator, killed = random.Random(1), here / "killed"
    for turn in range(10):
        before = progress(killed)
        with started("run", "killed/p.toml", "--resume") as process:
            if turn % 3:  # otherwise it may die before its first checkpoint
                wait_until(lambda before=before: progress(killed) > before)
            size = size_of(killed / "a.txt")
            wait_until(lambda size=size: size_of(killed / "a.txt") != size)
            size = size_of(killed / "a.txt") + generator.randrange(200_000)
            wait_until(lambda size=size: size_of(killed / "a.txt") >= size)
            assert process.poll() is None
    assert progress(killed) > 0
    write(killed / "p.toml", SEEDED.format(fast=1e9, faster=1e9))
    for _ in range(2):  # the second finds nothing left to do
        buffon_here("run", "killed/p.toml", "--resume")
        assert files(killed) == files(here / "unbroken")


def stop_midway(here, number, *more):
    before = progress(here)
    with started("run", "p.toml", *more) as process:
        wait_until(lambda: progress(here) > before)
        process.send_signal(number)
        process.wait()


@pytest.mark.parametrize("source", ['path = "coin.bin"', 'command = ["cat", "coin.bin"]'])
def test_no_toss_is_used_twice(source, here):
    coin = tosses(400_000)
    np.packbits(coin).tofile("coin.bin")
    # Each sample takes one toss, so a toss that was used again would make one sample too many.
    text = f'inputs.x.{source}\n[outputs.a]\nmachine = "mean(x, x)"\nto = "a.npy"\nrate = '
    write("p.toml", text + "20_000")
    stop_midway(here, signal.SIGKILL)
    stop_midway(here, signal.SIGTERM, "--resume")
    write("p.toml", text + "1e9")
    buffon_here("run", "p.toml", "--resume")
    samples = np.load("a.npy")
    assert 370_000 < len(samples) <= 400_000


def test_no_entropy_bit_is_used_twice(here):
    (here / "bits").write_bytes(np.random.default_rng(1).bytes(800_000))
    outputs = (f'[outputs.{n}]\nmachine = "flip"\nto = "{n}.bin"\nrate = RATE\n' for n in "ab")
    text = 'entropy.source = "bits"\n' + "".join(outputs)
    write("p.toml", text.replace("RATE", "300_000"))
    stop_midway(here, signal.SIGKILL)
    write("p.toml", text.replace("RATE", "1e9"))
    buffon_here("run", "p.toml", "--resume")
    bits = np.unpackbits(
        np.frombuffer((here / "a.bin").read_bytes() + (here / "b.bin").read_bytes(), np.uint8)
    )
    windows = [
        np.packbits(bits[shift:][: (len(bits) - 64) // 64 * 64]).view(np.uint64)
        for shift in range(64)
    ]
    assert len(bits) > 6_000_000
    assert np.diff(np.sort(np.concatenate(windows))).all()


def test_parquet_resumes_after_a_stop(here):
    text = 'entropy.seed = 1\n[outputs.value]\nmachine = "poisson(3)"\nto = "a.parquet"\ncount = 1e6\nrate = '
    write("p.toml", text + "10_000")
    with started("run", "p.toml") as process:
        wait_until(lambda: size_of("a.parquet.partial") > 20_000)
        process.terminate()
        process.wait()
    assert 0 < len(pyarrow.parquet.read_table("a.parquet")) < 10**6
    write("p.toml", text + "1e9")
    buffon_here("run", "p.toml", "--resume")
    assert np.array_equal(
        pyarrow.parquet.read_table("a.parquet")[0], bs.sample("poisson(3)", 10**6, seed=1)
    )


def test_an_input_that_grew_goes_on_from_its_old_end(here):
    write("coin.txt", "1\n1\n0\n")
    bs.run(
        write("p.toml", 'inputs.x.path = "coin.txt"\noutputs.a = { machine = "x", to = "a.txt" }')
    )
    write("coin.txt", "1\n1\n0\n0\n1\n")
    bs.run("p.toml", resume=True)
    assert (here / "a.txt").read_text() == "1\n1\n0\n0\n1\n"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("p.toml", "exp(-x)", "cos(x)", "has changed since the checkpoint"),
        ("p.toml", "seed = 1", "seed = 2", "has changed since the checkpoint"),
        ("coin.txt", "0", "1", "coin.txt has changed"),
        ("a.txt", "1", "0", "a.txt: it has changed"),
        ("p.toml.checkpoint", '"epoch": 0', '"epoch": 1', "is damaged"),
        ("p.toml.checkpoint", 'checkpoint": 4', 'checkpoint": 5', "later release"),
    ],
)
def test_a_change_is_refused(name, old, new, message, here):
    write("coin.txt", " ".join(map(str, tosses(100).astype(int))))
    text = 'entropy.seed = 1\ninputs.x.path = "coin.txt"\noutputs.a = { machine = "exp(-x)", to = "a.txt" }'
    bs.run(write("p.toml", text))
    write(name, (here / name).read_text().replace(old, new))
    kept = (here / "a.txt").read_bytes()
    with pytest.raises(bs.UsageError, match=message):
        bs.run("p.toml", resume=True)
    assert (here / "a.txt").read_bytes() == kept


def test_two_runs_of_one_pipeline(here):
    write("p.toml", 'outputs.a = { machine = "flip", to = "a.txt", rate = 100 }')
    with started("run", "p.toml"):
        wait_until(lambda: size_of("a.txt"))
        assert "another run" in buffon("run", "p.toml", "--resume", status=2).stderr
