"""buffon apply, and tables in pipelines."""

import gzip
import io
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.helpers import BUFFON, buffon, buffon_here, started, wait_until, write
from support.redis_streams import redis  # noqa: F401

import buffon_stream as bs

NOISE = "age = age + discrete_gaussian(2)"
SET = 'set.age = "age + discrete_gaussian(2)"\n'


@pytest.fixture
def people(here):
    frame = pd.DataFrame({"id": np.arange(3000), "age": np.arange(3000) % 70})
    frame.to_csv("t.csv", index=False)
    return frame


def pipeline(output, table='path = "t.csv"', seed="seed = 1"):
    return write("p.toml", f'[entropy]\n{seed}\n[tables.t]\n{table}\n[outputs.value]\ntable = "t"\n{output}')  # fmt: skip


def test_rows_change_and_are_counted(here):
    write("t.csv", "zip;name;n;ok\n007;a;1;yes\n008;b;;yes\n009;c;3;no\n010;d;4;\n")
    done = buffon_here("apply", "t.csv", "--set", "n = n + 1", "--set", "`a b` = n > 1", "--keep", "ok", "--drop", "name", "--stats", "s.json")  # fmt: skip
    assert done.stdout == b"zip;n;ok;a b\n007;2;yes;1\n008;;yes;\n"
    assert "'n' is missing in 1 of 2 rows" in done.stderr
    assert "1 of 4 rows were not kept" in done.stderr
    stats = json.loads(Path("s.json").read_text())
    keys = "stream", "rows_in", "rows_kept", "rows_unjudged", "missing", "missing_by_column"
    assert [stats[key] for key in keys] == [2, 4, 2, 1, 2, {"n": 1, "a b": 1}]


def test_formats_workers_and_pipelines_agree(people):
    people.to_parquet("t.parquet", row_group_size=77)
    people.to_json("t.jsonl.gz", orient="records", lines=True)
    flags = "--set", NOISE, "--seed", 1, "--format", "csv"
    expected = buffon_here("apply", "t.csv", *flags).stdout
    assert 1.8 < (pd.read_csv(io.BytesIO(expected)).age - people.age).std() < 2.2
    assert buffon_here("apply", "t.parquet", *flags, "--workers", 2).stdout == expected
    assert buffon("apply", "-", *flags, input=Path("t.jsonl.gz").read_bytes()).stdout == expected
    assert buffon_here("apply", "t.csv", *flags, "-n", 9).stdout.split() == expected.split()[:10]
    bs.run(pipeline(SET + 'to = "o.csv"\nrate = 1e5', 'command = ["cat", "t.csv"]'))
    assert Path("o.csv").read_bytes() == expected


def test_two_outputs_share_a_file_and_one_makes_its_own_rows(people):
    more = f'to = "a.csv"\n[outputs.b]\ntable = "t"\n{SET}to = "b.parquet"\n[outputs.c]\ncount = 500\nto = "c.jsonl"\nset.n = "poisson(3)"\nset.k = "binomial(n, 1/2)"'  # fmt: skip
    stats = bs.run(pipeline(SET + more))
    a, b, c = (
        pd.read_csv("a.csv"),
        pd.read_parquet("b.parquet"),
        pd.read_json("c.jsonl", lines=True),
    )
    assert a.id.tolist() == b.id.astype(int).tolist() == people.id.tolist()
    assert abs(np.corrcoef(a.age - people.age, b.age - people.age)[0, 1]) < 0.1
    assert len(c) == 500 and (c.k <= c.n).all() and c.k.any()
    assert {output["state"] for output in stats["outputs"].values()} == {"done"}
    assert b"binomial" in buffon_here("explain", "p.toml").stdout
    assert "cannot be served" in buffon("serve", "p.toml", "--port", 0, status=2).stderr


def test_a_table_does_not_change_the_other_outputs(people):
    plain = '[outputs.n]\nmachine = "poisson(3)"\ncount = 99\nto = "n.txt"'
    bs.run(write("p.toml", "[entropy]\nseed = 1\n" + plain))
    alone = Path("n.txt").read_bytes()
    bs.run(pipeline(SET + 'to = "o.csv"\n' + plain), force=True)
    assert Path("n.txt").read_bytes() == alone


@pytest.mark.parametrize(
    ("output", "table", "words"),
    [
        ('set.age = "agee + 1"', None, "(?s)line 8.*set.age.*agee"),
        ('set.agee = "age + 1"', None, "would go out unchanged"),
        ('drop = ["idd"]', None, "Did you mean 'id'"),
        ('sets.age = "1"', None, "Did you mean 'set'"),
        ('machine = "flip"', None, "cannot have the key 'machine'"),
        ('[outputs.b]\ntable = "tt"', None, "no table 'tt'"),
        ('[outputs.b]\nkeep = "1/2"', None, "needs a table"),
        ('[inputs.x]\npath = "-"', 'path = "-"', "only once"),
        ('[outputs.b]\nmachine = "flip"\nto = "t.csv"', None, "which is the table"),
        ('[outputs.b]\ntable = "t"\nto = "t.csv"', 'command = ["cat", "t.csv"]', "would write"),
    ],
)
def test_mistakes_come_before_any_output(people, output, table, words):
    with pytest.raises(bs.UsageError, match=words):
        bs.run(pipeline('to = "o.csv"\n' + output, table or 'path = "t.csv"'), force=True)
    assert sorted(os.listdir()) == ["p.toml", "t.csv"]


def test_the_table_is_never_overwritten(people):
    before = Path("t.csv").read_bytes()
    os.symlink("t.csv", "soft.csv")
    os.link("t.csv", "hard.csv.gz")
    os.link("t.csv", "o.csv.partial")
    for flags in ("-o soft.csv", "-o hard.csv.gz", "-o o.csv", "--stats t.csv", "--record t.csv", ">> t.csv"):  # fmt: skip
        for table in ("t.csv", "- < t.csv")[: 1 + ("soft" in flags)]:
            script = f'"$@" {table} {flags}'
            done = subprocess.run(["sh", "-c", script, "sh", *BUFFON, "apply", "--force"], capture_output=True)  # fmt: skip
            assert done.returncode == 2 and b"which is the table" in done.stderr, script
    assert Path("t.csv").read_bytes() == before


def test_a_short_output_gets_no_name(people):
    write("x.txt", "1\n0\n" * 50)
    write("bad.csv", Path("t.csv").read_text() + "3000,n.a.?\n")
    for status, words, *arguments in [
        (1, "ran out", "t.csv", "--set", "c = x", "--input", "x=x.txt", "--input-format", "x=text"),
        (1, "ended after 3,000 rows", "t.csv", "--set", NOISE, "-n", 3001),
        (2, "line 3002", "bad.csv", "--set", NOISE),
    ]:
        message = buffon_here("apply", *arguments, "-o", "o.csv", status=status).stderr
        assert words in message and "kept" not in message
        assert not list(Path().glob("o.*"))


def test_rows_past_the_count_take_no_toss(people):
    write("x.txt", "1\n" * 300)
    coin = 'set.c = "x"\ncount = 100\nto = "o.csv"\n[inputs.x]\npath = "x.txt"'
    for name in (pipeline(coin), write("blank.toml", "[outputs.a]\n" + coin)):
        bs.run(name, force=True)
        assert pd.read_csv("o.csv").c.tolist() == [1] * 100


@pytest.mark.parametrize("seed", ["seed = 1", ""])
def test_redis_gets_each_row_once_across_a_crash(people, redis, seed):  # noqa: F811
    output = f'{SET}format = "parquet"\nto = "{redis.url()}"\n'
    pipeline(output + "rate = 100", seed=seed)
    killed()
    bs.run(pipeline(output, seed=seed), resume=True)
    rows = pd.concat(pd.read_parquet(io.BytesIO(fields[5])) for _, fields in redis.entries())
    assert rows.id.astype(int).tolist() == people.id.tolist()
    if seed:
        expected = bs.apply(people, {"age": "age + discrete_gaussian(2)"}, seed=1)
        assert rows.age.tolist() == expected.age.tolist()


def test_a_replay_gives_the_same_rows(people):
    first = buffon_here(
        "apply", "t.csv", "--set", NOISE, "--keep", "1/2", "--record", "tape"
    ).stdout
    again = "apply", "t.csv", "--set", NOISE, "--keep", "1/2", "--replay", "tape"
    assert buffon_here(*again).stdout == first
    write("t.csv", Path("t.csv").read_text() + "3000,1\n")
    assert "the table has more" in buffon_here(*again, "-o", "o.csv", status=1).stderr
    assert not Path("o.csv").exists()


def test_each_row_leaves_before_the_next_comes():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with started("apply", "-", "--set", "k = poisson(rate)", **pipes) as process:
        for rate in range(20):
            process.stdin.write(b'{"rate": %d}\n' % rate)
            assert json.loads(process.stdout.readline())["rate"] == rate
        process.terminate()
        assert process.wait() == 143


def killed():
    def done():
        path = Path("p.toml.checkpoint")
        marks = json.loads(path.read_text())["state"]["outputs"] if path.exists() else {}
        return marks.get("value", {}).get("samples", 0)

    with started("run", "p.toml"):
        wait_until(done)
    return done()


@pytest.mark.parametrize("to", ["o.csv", "o.parquet"])
def test_resume_gives_the_bytes_of_an_unbroken_run(people, to):
    output = f'{SET}keep = "2/3"\nto = "{to}"\n'
    bs.run(pipeline(output))
    whole = Path(to).read_bytes()
    os.remove(to), os.remove("p.toml.checkpoint")
    pipeline(output + "rate = 100")
    assert killed() < 3000 and not Path(to).exists()
    for changed in (output + 'drop = "id"', output.replace("2/3", "1/3")):
        with pytest.raises(bs.UsageError, match="has changed"):
            bs.run(pipeline(changed), resume=True)
    text = Path("t.csv").read_text()
    for changed in (text.replace("2999,", "2998,"), text + "3000,1\n"):
        write("t.csv", changed)
        with pytest.raises(bs.UsageError, match=r"t\.csv has changed"):
            bs.run(pipeline(output), resume=True)
    write("t.csv", text)
    for _ in range(2):
        bs.run("p.toml", resume=True)
        assert Path(to).read_bytes() == whole


def test_resume_without_a_seed_loses_and_repeats_no_row(people):
    command, output = 'command = ["cat", "t.csv"]\n', SET + 'to = "o.csv"\n'
    pipeline(output + "rate = 100", command, seed="")
    killed()
    with pytest.raises(bs.UsageError, match="fresh = false"):
        bs.run("p.toml", resume=True)
    bs.run(pipeline(output, command + "fresh = false", seed=""), resume=True)
    result = pd.read_csv("o.csv")
    assert result.id.tolist() == people.id.tolist()
    assert 1.5 < (result.age - people.age).std() < 2.5


def test_resume_of_rows_with_no_table(here):
    text = '[entropy]\nseed = 1\n[outputs.a]\nset.n = "poisson(3)"\nto = "a.csv.gz"\ncount = {}'
    bs.run(write("p.toml", text.format(900)))
    whole = gzip.decompress(Path("a.csv.gz").read_bytes())
    bs.run(write("p.toml", text.format(300)), force=True)
    bs.run(write("p.toml", text.format(900)), resume=True)
    assert gzip.decompress(Path("a.csv.gz").read_bytes()) == whole
