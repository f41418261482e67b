"""A Redis stream as a table or a coin, on a real server."""

import json
import shlex
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.helpers import ROOT, buffon_here, wait_until, write
from support.manual import blocks
from support.redis_readers import add_ours, consumers, fill, lossy_proxy, numbers, pending, rows
from support.redis_readers import reader as reader
from support.redis_streams import SEED, in_a_file
from support.redis_streams import redis as redis

import buffon_stream as bs
from buffon_stream import limits
from buffon_stream.errors import InputFormatError, RunError, UsageError
from buffon_stream.file_access.byte_streams import SourceStopped


def lines_of(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_fields_are_text_in_which_formulas_read_numbers(redis):
    redis("XADD", "s", "*", "id", "007", "x", "1.5")
    redis("XADD", "s", "*", "x", " 2 ", "note", 'é"\n')
    redis("XADD", "s", "*", "id", "8", "x", "")
    redis("XADD", "s", "*", "x", "9")
    buffon_here("apply", redis.url(), "--set", "y = 2*x", "-n", 3, "-o", "o.jsonl")
    assert lines_of("o.jsonl") == [
        {"id": "007", "x": "1.5", "y": 3},
        {"x": " 2 ", "note": 'é"\n', "y": 4},
        {"id": "8", "x": "", "y": None},
    ]
    buffon_here("apply", redis.url(), "--set", "y = 2*x", "-n", 1, "-o", "p.jsonl")
    assert lines_of("p.jsonl") == [{"x": "9", "y": 18}]
    assert pending(redis) == consumers(redis) == []


def test_bad_entries_follow_on_error_and_are_named(redis, reader):
    redis("XADD", "s", "1-1", "x", 1)
    redis("XADD", "s", "2-1", "x", b"\xffSECRET")
    redis("XADD", "s", "3-1", "x", 1, "x", 2)
    redis("XADD", "s", "4-1", "x", b"1" * limits.ROW_BYTES)
    redis("XADD", "s", "5-1", "x", "five")
    redis("XADD", "s", "6-1", "x", 6)
    with reader() as source:
        assert numbers(source, 1) == [1]
        with pytest.raises(InputFormatError, match=r"entry 2-1: it has bytes that are not UTF-8$"):
            source.read()
    output = 'table = "t"\nset.x = "x + 1"\non_error = "skip"\nrejects = "r.jsonl"\nto = "o.csv"'
    bs.run(write("p.toml", f'tables.t.from = "{redis.url()}"\n[outputs.o]\n{output}\ncount = 6'))
    assert Path("o.csv").read_text().split() == ["x", "2", "7"]
    causes = "not UTF-8", "'x' twice", "the limit is", "not a number"
    for n, line, cause in zip((2, 3, 4, 5), lines_of("r.jsonl"), causes, strict=True):
        assert f"entry {n}-1" in str(line) and cause in str(line)


@pytest.mark.parametrize("format", ["text", "packed", "npy", "csv", "jsonl", "arrow", "parquet"])
def test_our_own_tosses_are_unpacked_in_each_format(redis, reader, format):
    bs.run(write("p.toml", redis.pipeline("1/3", SEED, count=1003, format=format)))
    write("p.toml", redis.pipeline("1/3", SEED, count=1003))
    expected = in_a_file()
    assert numbers(reader(), 1003) == expected
    assert numbers(reader(url=redis.url("&group=g"), format=format), 1003) == expected


@pytest.mark.parametrize("format", ["csv", "tsv", "json", "jsonl", "arrow", "parquet"])
def test_our_own_rows_are_unpacked_in_each_format(redis, reader, format):
    write("t.csv", 'id,x\n007,1\n"a,b",2\nc,3\nd,4\n')
    changes = "--keep", "x != 3", "--drop", "x", "--set", "y = x/2"
    buffon_here("apply", "t.csv", *changes, "--format", format, "-o", redis.url())
    found = [(row["id"], float(row["y"])) for row in rows(reader(), 3)]
    assert found == [("007", 0.5), ("a,b", 1), ("d", 2)]


def test_data_that_is_in_doubt_or_in_another_format_is_refused(redis, reader):
    add_ours(redis, 0, 16, b"x\n")
    with pytest.raises(InputFormatError, match=r"entry 16-7: it may hold packed tosses or rows"):
        reader().read()
    with pytest.raises(InputFormatError, match="not 16 samples in the format text"):
        reader(format="text").read()
    assert numbers(reader(format="packed"), 16) == list(map(int, "0111100000001010"))


def test_a_coin_uses_each_toss_of_a_long_entry_once_across_restarts(redis):
    tosses = np.random.default_rng(1).integers(0, 2, 100)
    add_ours(redis, 0, 60, np.packbits(tosses[:60]).tobytes())
    add_ours(redis, 60, 40, np.packbits(tosses[60:]).tobytes())
    coin = f'inputs.x = {{ from = "{redis.url()}", format = "packed" }}\n'
    for count in (3, 60, 61, 100):
        write("p.toml", f'{coin}outputs.x = {{ to = "o.txt", count = {count} }}')
        bs.run("p.toml", resume=True)
    assert np.loadtxt("o.txt", int).tolist() == tosses.tolist()


def test_a_run_with_another_name_goes_on_inside_an_entry(redis):
    add_ours(redis, 0, 5, b"0\n1\n2\n3\n4\n")
    for number, expected in enumerate([[0, 1], [2], [3, 4]]):
        buffon_here("apply", redis.url(), "-n", len(expected), "-o", f"{number}.jsonl", "--set", "y = value")  # fmt: skip
        assert [row["y"] for row in lines_of(f"{number}.jsonl")] == expected
    assert pending(redis) == consumers(redis) == []


def test_samples_that_are_sent_again_in_other_cuts_come_once(redis, reader):
    add_ours(redis, 0, 4, b"0\n1\n2\n3\n")
    with reader() as source:
        assert numbers(source, 4) == [0, 1, 2, 3]
        position = source.position(3)
    redis("DEL", "s")
    add_ours(redis, 0, 2, b"0\n1\n")
    add_ours(redis, 2, 4, b"2\n3\n4\n5\n")
    assert numbers(source := reader(position=position), 3) == [3, 4, 5]
    redis("DEL", "s")
    add_ours(redis, 0, 2, b"8\n9\n", writer=5)  # as after the writer's --force
    assert numbers(source, 2) == [8, 9]


def test_a_position_passes_over_what_is_pending_before_it(redis, reader):
    fill(redis, range(1, 2501))
    with reader() as source:
        assert numbers(source, 2500) == list(range(1, 2501))
        source.acknowledge(source.position(10))
        source.note_delivered(10)
        assert len(pending(redis)) == 2490 and source.position(10)
        position = source.position(1200)
    source = reader(position=position)
    assert source.names == ["n"]
    source.acknowledge(position)
    assert pending(redis)[0] == "1201-1"
    assert numbers(source, 1300) == list(range(1201, 2501))
    source.acknowledge(source.position(2500))
    assert pending(redis) == []


def test_pending_entries_that_were_trimmed_are_reported_once(redis, reader, caplog):
    fill(redis, range(1, 6))
    with reader() as source:
        numbers(source, 5)
        position = source.position(1)
    redis("XTRIM", "s", "MAXLEN", 1)
    assert numbers(source := reader(position=position), 1) == [5]
    assert caplog.text.count("lost") == 1 and "3 entries from 2-1 to 4-1" in caplog.text
    source.acknowledge(source.position(2))
    assert pending(redis) == []


def test_lost_replies_lose_and_repeat_no_row(redis, reader):
    found = []
    with lossy_proxy(redis.port) as (port, lost), reader(url=redis.url(port=port)) as source:
        for first in range(1, 61, 3):
            fill(redis, range(first, first + 3))
            found += numbers(source, 3)
            if first % 4 == 0:
                source.acknowledge(source.position(len(found) - 1))
        source.acknowledge(source.position(60))
    assert found == list(range(1, 61)) and pending(redis) == []
    assert any(b"$1\r\nn\r\n" in reply for reply in lost)


def test_a_dead_runs_entries_come_first_and_a_deleted_one_is_reported(redis, reader, caplog):
    fill(redis, range(1, 6))
    redis("XGROUP", "CREATE", "s", "buffon", 0)
    redis("XREADGROUP", "GROUP", "buffon", "dead", "COUNT", 3, "STREAMS", "s", ">")
    redis("XDEL", "s", "2-1")
    with reader() as source:
        assert numbers(source, 4) == [1, 3, 4, 5]
        position = source.position(1)
    assert "rows are lost" in caplog.text and "2-1" in caplog.text
    assert "dead" not in consumers(redis)
    assert numbers(reader(position=position), 3) == [3, 4, 5]


def test_a_stalled_run_keeps_its_entries_until_it_ends(redis, reader):
    fill(redis, range(1, 3))
    assert numbers(stalled := reader("stalled"), 2) == [1, 2]
    with pytest.raises(UsageError, match="must be alone"):
        reader("seeded", is_alone=True).read()
    time.sleep(1.1)
    fill(redis, range(3, 5))
    with reader() as source:
        assert numbers(source, 2) == [3, 4]
        before = source.position(2)
        stalled.close()
        assert numbers(source, 2) == [1, 2]
    # They are below the position's ID, and yet they are not before it.
    assert numbers(reader(position=before), 2) == [1, 2]


def test_redis_is_waited_for_and_may_come_back_with_older_data(redis, reader, caplog):
    source = reader()
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(numbers, source, 2)
        wait_until(lambda: "does not exist yet" in caplog.text)
        fill(redis, range(1, 3))
        assert reading.result() == [1, 2]
        redis("SAVE")
        fill(redis, range(3, 5))
        assert numbers(source, 2) == [3, 4]
        redis.kill()
        acknowledging = pool.submit(source.acknowledge, source.position(4))
        wait_until(lambda: source.problem == "Redis does not answer")
        redis.start()
        acknowledging.result()
        redis("XGROUP", "DESTROY", "s", "buffon")
        fill(redis, range(5, 7))
        assert numbers(source, 2) == [5, 6]
        assert source.problem is None and "has lost the group" in caplog.text
        redis.kill()
        reading = pool.submit(source.read)
        source.stop()
        assert isinstance(reading.exception(), SourceStopped)


def test_the_lag_and_entries_that_went_unread_are_told(redis, reader, caplog):
    if b"redis_version:6" in redis("INFO"):
        pytest.skip("Redis 6 cannot tell")
    fill(redis, range(1, 3))
    assert numbers(source := reader(), 2) == [1, 2]
    fill(redis, range(3, 10))
    wait_until(lambda: source.lag == 7)
    assert "lost" not in caplog.text
    redis("XTRIM", "s", "MAXLEN", 2)
    assert numbers(source, 2) == [8, 9]
    assert "between 2-1 and 8-1 were trimmed" in caplog.text


def test_refusals_name_their_cause_and_no_password(redis, reader):
    fill(redis, range(1, 2))
    commands = "eval exists xinfo xgroup xreadgroup xpending xrange xclaim xack"
    redis("ACL", "SETUSER", "u", "on", ">hunter2", "~s", *(f"+{c}" for c in commands.split()))
    assert numbers(source := reader(url=redis.url(login="u:hunter2@")), 1) == [1]
    redis("ACL", "SETUSER", "u", "-xack")
    with pytest.raises(RunError, match=r"cannot read .* 'xack'"):
        source.acknowledge(source.position(1))
    redis("SET", "k", "text")
    for address, status, cause in [
        (redis.url(login="u:hunter3@"), 1, "refused the password"),
        (redis.url("&backlog=5", "u:hunter2@"), 2, "backlog is for writing"),
        (redis.url("&group=", "u:hunter2@"), 2, "needs a name"),
        (redis.url().replace("=s", "=k"), 2, "holds something else"),
    ]:
        said = buffon_here("apply", address, "--set", "y = 1", "-o", "o.csv", status=status).stderr
        assert cause in said and "hunter" not in said
    assert not Path("o.csv").exists()
    write("p.toml", f'inputs.x.from = "{redis.url("&backlog=5")}"\noutputs.x.to = "o.txt"')
    done = buffon_here("check", "p.toml", status=2)
    assert "backlog is for writing" in done.stderr + done.stdout.decode()
    with pytest.raises(UsageError, match="group is for reading"):
        bs.run(write("p.toml", redis.pipeline("1/2", more="&group=g", count=1)))


def test_the_examples_in_the_docs(redis):
    pipeline, command = (
        blocks(ROOT / "docs/redis.md", language)[-1].replace("6379", str(redis.port))
        for language in ("toml", "console")
    )
    add = "redis.call('XADD', KEYS[1], '*', ARGV[1], math.random(0, 1))"
    script = f"math.randomseed(1) for n = 1, ARGV[2] do {add} end"
    redis("EVAL", script, 1, "clicks", "clicked", 20_000)
    redis("EVAL", script, 1, "visits", "ms", 1000)
    bs.run(write("clicks.toml", pipeline))
    assert len(np.loadtxt("y.txt")) == 10_000
    buffon_here(*shlex.split(command)[2:])
    assert len(lines_of("noisy.jsonl")) == 1000
