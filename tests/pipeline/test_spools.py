"""The spool of a flow, and flows that are killed, stopped or left by a reader."""

import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from support.broken_flows import BrokenFlow, drawn, rows_in, rows_in_bytes
from support.forked_runs import faulty_runs
from support.helpers import ROOT, buffon_here, started, write
from support.redis_streams import redis as redis

from buffon_stream.pipeline.recovery import resuming
from buffon_stream.pipeline.recovery.spool import Spool

SPOOL = Path("p.toml.checkpoint.spool")
CHAIN = """
version = 2
tables.t = TABLE
outputs.a = { table = "t", set.age = "uniform(2^44)", to = "a.csv", RATE }
outputs.b = { table = "a", set.extra = "uniform(2^44)", to = ["b.csv", "-"] }
"""


@pytest.fixture
def killed(here):
    """An unseeded run of two stages, killed while only its spool had the rows of `sent.csv`."""
    shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-4", here, dirs_exist_ok=True)


def test_the_stored_checkpoint_of_version_4_resumes_with_its_spool(killed):
    sent = drawn(rows_in("sent.csv"))
    sent_later = drawn(rows_in_bytes(buffon_here("run", "p.toml", "--resume").stdout))
    first, second = drawn(rows_in("a.csv")), drawn(rows_in("b.csv"))
    assert [row[0] for row in first] == list(range(60))
    assert [row[:2] for row in second] == [row[:2] for row in first]
    assert sent and second[: len(sent)] == sent
    assert sent_later and set(sent_later) <= set(second[len(sent) :])
    assert not SPOOL.exists()


@pytest.mark.parametrize("has_files", [True, False])
def test_a_run_whose_spool_was_deleted_is_refused(killed, has_files):
    if not has_files:  # then nothing lacks a row, but the pipe would get some with other noise
        text = Path("p.toml").read_text()
        write("p.toml", text.replace('to = "a.csv"', "").replace('"b.csv", ', ""))
    shutil.rmtree(SPOOL)
    done = buffon_here("run", "p.toml", "--resume", status=2)
    assert str(SPOOL) in done.stderr and not done.stdout


def test_rows_that_redis_has_beyond_the_cut_are_not_drawn_again(redis):
    text = f'outputs.a = {{ machine = "uniform(2^44)", to = ["-", "{redis.url()}"], count = '
    buffon_here("run", write("p.toml", text + "10 }"))
    earlier = Path("p.toml.checkpoint").read_bytes()
    buffon_here("run", write("p.toml", text + "20 }"), "--resume")
    Path("p.toml.checkpoint").write_bytes(earlier)  # as after a kill, with the spool deleted
    assert str(SPOOL) in buffon_here("run", "p.toml", "--resume", status=2).stderr


def test_a_stop_loses_no_row_of_a_live_chain(here):
    write(
        "p.toml",
        CHAIN.replace("TABLE", '{ path = "-", format = "csv" }').replace("RATE", "rate = 20"),
    )
    with started("run", "p.toml", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b"id\n" + b"".join(b"%d\n" % n for n in range(3000)))
        process.stdin.flush()
        sent = process.stdout.readline() + process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        sent += process.stdout.read()
        assert process.wait() == 143
    rows = drawn(rows_in_bytes(sent))
    assert [row[0] for row in rows] == list(range(3000))
    assert drawn(rows_in("b.csv.partial")) == rows
    assert [row[:2] for row in drawn(rows_in("a.csv.partial"))] == [row[:2] for row in rows]


def test_files_go_on_after_the_reader_of_standard_output_has_left(here):
    write("t.csv", "id\n" + "".join(f"{n}\n" for n in range(20_000)))
    write("p.toml", CHAIN.replace("TABLE", '{ path = "t.csv" }').replace(", RATE", ""))
    with started("run", "p.toml", stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait() == 0
    assert len(rows_in("a.csv")) == len(rows_in("b.csv")) == 20_000
    assert not SPOOL.exists()


@pytest.mark.parametrize("seed", [0, 3])
def test_a_broken_flow_ends_with_each_row_once(seed, here):
    with faulty_runs() as run:
        BrokenFlow(seed, None).break_and_check(run, breaks=2)


def test_the_spool_is_not_trimmed_while_it_is_read(killed, monkeypatch):
    """A slow disk leaves time for many saves between two frames."""
    frames, forget_before, reading, trims = Spool.frames, Spool.forget_before, [], []

    def slow_frames(spool):
        reading.append(spool)
        for frame in frames(spool):
            time.sleep(0.02)
            yield frame
        reading.pop()

    def watched_trim(spool, offset):
        trims.append(bool(reading))
        forget_before(spool, offset)

    monkeypatch.setattr(resuming, "INTERVAL", 0.005)
    monkeypatch.setattr(Spool, "frames", slow_frames)
    monkeypatch.setattr(Spool, "forget_before", watched_trim)
    write("p.toml", Path("p.toml").read_text().replace("rate = 40", ""))
    buffon_here("run", "p.toml", "--resume")
    assert trims and not any(trims)


def test_a_spool_that_outlived_its_finished_flow_is_removed(killed):
    write("p.toml", Path("p.toml").read_text().replace("rate = 40", ""))
    shutil.copytree(SPOOL, "copy")
    buffon_here("run", "p.toml", "--resume")
    shutil.copytree("copy", SPOOL)  # as after a kill just behind the last save
    buffon_here("run", "p.toml", "--resume")
    assert not SPOOL.exists()
