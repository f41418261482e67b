"""Going on from a snapshot, with a larger count, and only with the same files."""

import json
import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
import trio
from support.helpers import ROOT, buffon, buffon_here, size_of, started, tosses, wait_until, write

import buffon_stream as bs
from buffon_stream.pipeline.recovery import fingerprints
from buffon_stream.runtime import snapshots
from buffon_stream.runtime.entropy import dealers

FORMATS = ["txt", "bin", "npy", "csv", "jsonl", "arrow", "parquet"]


def pipeline(count, machine="pi/4", to="a.txt", top="entropy.seed = 1", more=""):
    output = f'[outputs.value]\nmachine = "{machine}"\nto = "{to}"\ncount = {count}\n{more}'
    return write("p.toml", f"{top}\n{output}")


@pytest.mark.parametrize(
    ("machine", "top"),
    [
        ("machin()", "entropy.seed = 1"),
        ("exp(-x)*x", 'entropy.seed = 1\ninputs.x.path = "coin.bin"'),
        ("poisson(2*exp(-x))", 'entropy.source = "bits.bin"\ninputs.x.path = "coin.bin"'),
        ("machin()", 'entropy.source = "coin.bin"\nentropy.debias = "peres"'),
        ("x", 'inputs.x.path = "coin.bin"'),
    ],
)
def test_a_resume_does_not_run_the_machines_again(machine, top, here, monkeypatch):
    monkeypatch.setattr(snapshots, "SPACING", 0)
    np.packbits(tosses(32 * 10**6, 0.4)).tofile("coin.bin")
    np.packbits(tosses(32 * 10**6, seed=1)).tofile("bits.bin")
    bs.run(pipeline(3_000_100, machine, "unbroken.npy", top))
    bs.run(pipeline(3_000_000, machine, "a.npy", top))
    dealt, make = [], dealers.Dealer.__init__
    monkeypatch.setattr(dealers.Dealer, "__init__", lambda new: dealt.append(new) or make(new))
    assert bs.run(pipeline(3_000_100, machine, "a.npy", top), resume=True)["samples"] == 100
    assert np.array_equal(np.load("a.npy"), np.load("unbroken.npy"))
    # Starting over would take a bit of some source for each of the three million.
    assert dealt and max(dealer.drawn for dealer in dealt) < 3_000_000


@pytest.mark.parametrize("rotate", ["", "rotate = 2000"])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_raised_count_goes_on(suffix, rotate, here):
    def made():
        return {path.name: path.read_bytes() for path in here.glob("a*")}

    bs.run(pipeline(20_003, to=f"a.{suffix}", more=rotate))
    expected = made()
    bs.run(pipeline(1003, to=f"a.{suffix}", more=rotate), force=True)
    assert made() != expected
    bs.run(pipeline(20_003, to=f"a.{suffix}", more=rotate), resume=True)
    assert made() == expected
    with pytest.raises(bs.UsageError, match="more than its count"):
        bs.run(pipeline(5, to=f"a.{suffix}", more=rotate), resume=True)


def test_a_raised_count_keeps_unseeded_samples_in_a_last_byte(here):
    for _ in range(5):
        bs.run(pipeline(7, "flip", "a.bin", top=""), force=True)
        first = np.unpackbits(np.fromfile("a.bin", np.uint8))[:7]
        bs.run(pipeline(16, "flip", "a.bin", top=""), resume=True)
        assert np.array_equal(np.unpackbits(np.fromfile("a.bin", np.uint8))[:7], first)


def test_a_first_version_checkpoint_takes_a_raised_count(here):
    shutil.copytree(ROOT / "tests/stored/checkpoint-1", here, dirs_exist_ok=True)
    bs.run("p.toml", resume=True)
    write("p.toml", (here / "p.toml").read_text().replace('npy", count = 200', 'npy", count = 300'))
    assert bs.run("p.toml", resume=True)["samples"] == 100


def change_the_middle(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    status = path.stat()
    path.write_bytes(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_a_change_deep_in_an_input_is_refused(here, monkeypatch):
    monkeypatch.setattr(fingerprints, "_SETTLED", 0)
    np.packbits(tosses(4 * 10**7)).tofile("coin.bin")
    bs.run(pipeline(1000, "x", top='inputs.x.path = "coin.bin"'))
    change_the_middle(here / "coin.bin")
    with pytest.raises(bs.UsageError, match=r"coin\.bin has changed"):
        bs.run("p.toml", resume=True)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "damage",
    [os.unlink, change_the_middle, lambda path: path.write_bytes(path.read_bytes() + b"1\n")],
)
def test_a_finished_output_must_be_as_it_was_left(suffix, damage, here):
    bs.run(pipeline(200_003, to=f"a.{suffix}"))
    bs.run("p.toml", resume=True)
    damage(here / f"a.{suffix}")
    with pytest.raises(bs.UsageError, match=f"cannot resume .*a.{suffix}"):
        bs.run("p.toml", resume=True)


def test_skipping_a_command_is_announced(here):
    np.packbits(tosses(10_000)).tofile("coin.bin")
    top = 'inputs.x.command = ["cat", "coin.bin"]'
    buffon_here("run", pipeline(100, "x", top=top))
    assert (
        "input x: skipping the"
        in buffon_here("run", pipeline(200, "x", top=top), "--resume").stderr
    )


@pytest.mark.parametrize("flag", ["--resume", "--force"])
def test_the_lock_outlives_an_edit(flag, here):
    pipeline(10**9, more="rate = 3000\nrotate = 256")
    with started("run", "p.toml", "--resume"):
        wait_until(lambda: size_of("a-000001.txt"))
        subprocess.run(["sed", "-i", "s/3000/4000/", "p.toml"], check=True)
        assert "another run" in buffon("run", "p.toml", flag, status=2).stderr
        assert size_of("a-000000.txt") == 256


def test_another_pipeline_may_not_replace_live_files(here):
    pipeline(10**9, more="rate = 1\nrotate = 256")
    shutil.copy("p.toml", "q.toml")
    with started("run", "p.toml"):
        wait_until(lambda: size_of("a-000000.txt"))
        assert "another run" in buffon("run", "q.toml", "--force", status=2).stderr
        assert size_of("a-000000.txt")


def test_two_seeded_runs_at_once_are_warned(here):
    with started("run", pipeline(10**9, to="-", more="rate = 10"), stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with started("run", "p.toml", stdout=subprocess.DEVNULL) as second:
            assert b"send the same samples" in second.stderr.readline()


def test_the_folder_of_a_checkpoint_is_made(here):
    pipeline(5, to="-", top='checkpoint = "state/cp"\nentropy.seed = 1')
    assert [len(buffon_here("run", "p.toml", "--resume").stdout) for _ in range(2)] == [10, 0]
    assert json.loads((here / "state/cp").read_text())["buffon_checkpoint"] == 4


def test_a_resume_without_a_checkpoint_sends_nothing(here):
    pipeline(5, to="-", top='checkpoint = "p.toml/cp"\nentropy.seed = 1')
    done = buffon_here("run", "p.toml", "--resume", status=1)
    assert done.stdout == b"" and "cannot write the checkpoint" in done.stderr
    assert "cannot be resumed" in buffon_here("run", "p.toml").stderr


def test_a_failed_sync_fails_the_output_and_holds_its_mark(here, monkeypatch):
    real, sizes = os.fsync, []

    def fails_once(descriptor):
        if os.path.exists("a.txt") and os.path.samestat(os.fstat(descriptor), os.stat("a.txt")):
            sizes.append(size_of("a.txt"))
            if len(sizes) == 2:
                raise OSError(5, "Input/output error")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fails_once)
    with pytest.raises(bs.RunError, match="safely on disk"):
        bs.run(pipeline(10**6, more="rate = 1000"))
    state = json.loads((here / "p.toml.checkpoint").read_text())["state"]
    assert state["done"] == [] and 0 < state["outputs"]["value"]["size"] <= sizes[0]


@pytest.mark.parametrize(
    ("top", "to", "more"),
    [
        ('inputs.x.path = "d-000007.txt"', "d.txt", "rotate = 256"),
        ('inputs.x.path = "d.parquet.partial"', "d.parquet", ""),
        ('inputs.x.path = "link"', "d.txt", "rotate = 256"),
        ('inputs.x.path = "p.toml.checkpoint.new"', "d.txt", ""),
        ('inputs.x.python = "coin:c"', "coin.py", ""),
        ('inputs.x.command = ["cat", "d-000007.txt"]', "d-000007.txt", ""),
        ('inputs.x.path = "coin.py"\ncheckpoint = "e-000001.txt"', "e.txt", "rotate = 256"),
    ],
)
def test_an_output_may_not_reach_what_the_run_needs(top, to, more, here):
    kept = ["d-000007.txt", "d.parquet.partial", "p.toml.checkpoint.new", "coin.py"]
    for name in kept:
        write(name, "1\n0\n")
    os.symlink("d-000007.txt", "link")
    with pytest.raises(bs.UsageError, match="would write to"):
        bs.run(pipeline(2, "x", to, top, more), force=True)
    assert all((here / name).read_text() == "1\n0\n" for name in kept)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_failure_before_the_first_sample_leaves_the_files_alone(suffix, here):
    for name in (f"kept.{suffix}", "kept.tape"):
        write(name, "precious")
    failing = "sample", "flip", "-n", 10, "--entropy", "/dev/zero"
    buffon_here(*failing, "-o", f"kept.{suffix}", "--record", "kept.tape", "--force", status=1)
    with pytest.raises(bs.HealthError):
        trio.run(lambda: bs.send("flip", f"new.{suffix}", 10, entropy="/dev/zero"))
    assert [path.read_text() for path in here.iterdir()] == ["precious"] * 2


def test_no_samples_still_replace_a_file(here):
    write("coin.txt", "1")
    for arguments in (["flip", "-n", 0], ["even(x)", "--input", "x=coin.txt"]):
        buffon_here("sample", *arguments, "-o", write("old.csv", "stale"))
        assert (here / "old.csv").read_text() == "value\n"


def test_a_forced_run_that_fails_at_once_leaves_the_old_one_to_resume(here):
    bs.run(pipeline(300, more="rotate = 256"))
    with pytest.raises(bs.HealthError):
        bs.run(pipeline(300, top='entropy.source = "/dev/zero"', more="rotate = 256"), force=True)
    assert bs.run(pipeline(400, more="rotate = 256"), resume=True)["samples"] == 100


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
def test_columnar_bytes_do_not_follow_the_blocks(suffix, here):
    for size in (1000, 77_777):
        trio.run(
            lambda s=size: bs.send("poisson(3)", f"{s}.{suffix}", 1.2e6, seed=7, rate=20e3 * s)
        )
    with started("run", pipeline(1_200_000, "poisson(3)", f"a.{suffix}", "entropy.seed = 7", "rate = 3e5")) as process:  # fmt: skip
        wait_until(lambda: size_of(f"a.{suffix}.partial"))
        process.send_signal(signal.SIGTERM)
        process.wait()
    bs.run(pipeline(1_200_000, "poisson(3)", f"a.{suffix}", "entropy.seed = 7"), resume=True)
    assert len({path.read_bytes() for path in here.glob(f"*.{suffix}")}) == 1


def test_an_arrow_stream_does_not_follow_the_blocks():
    command = "sample", "poisson(3)", "-n", "6e5", "--seed", 7, "--format", "arrow"
    assert buffon_here(*command).stdout == buffon_here(*command, "--workers", 2).stdout


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
@pytest.mark.parametrize(
    ("machine", "count"), [("poisson(3)", 1e6), ("normal()", 1e5), ("pi/4", 4e6), ("1/1000", 6e7)]
)
def test_columnar_parts_are_near_their_size(suffix, machine, count, here):
    count = min(count, 4e6) if suffix == "arrow" else count
    bs.run(pipeline(int(count), machine, f"a.{suffix}", more='rotate = "100 kB"'))
    *whole, _ = sorted(here.glob("a-*"))
    assert whole and all(50_000 < size_of(part) < 200_000 for part in whole)


def test_a_resume_does_not_forget_a_slight_bias(here, monkeypatch):
    monkeypatch.setattr(snapshots, "SPACING", 0)
    np.packbits(tosses(2**26 + 2**23, 0.5007)).tofile("bits.bin")
    pipeline(2**26 + 2**22, "flip", "a.bin", top='entropy.source = "bits.bin"')
    for _ in range(2):
        with pytest.raises(bs.HealthError, match="bias test"):
            bs.run("p.toml", resume=True)
