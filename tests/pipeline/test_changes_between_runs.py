"""What `--resume` does after a pipeline of several stages and destinations has been edited."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.broken_flows import NOISE, drawn, rows_in
from support.helpers import ROOT, buffon_here, write

STORED = ROOT / "tests" / "stored"
FIRST = {"table": "t", "set.age": f"age + {NOISE}", "to": ["a.csv"]}
SECOND = {"table": "a", "set.extra": NOISE, "to": ["b.csv"]}
either_entropy = pytest.mark.parametrize("seed", [None, 1])


@pytest.fixture(autouse=True)
def table(here):
    write("t.csv", "id,age\n" + "".join(f"{n},0\n" for n in range(100)))


def run(seed, *flags, status=0, head='tables.t.path = "t.csv"', **outputs):
    lines = ["version = 2", head, "" if seed is None else f"entropy.seed = {seed}"]
    for name, keys in outputs.items():
        lines += [f"[outputs.{name}]", *(f"{k} = {json.dumps(v)}" for k, v in keys.items())]
    path = write("p.toml", "\n".join(lines))
    return buffon_here("run", path, *flags or ["--resume"], status=status)


def rows(path):
    return drawn(rows_in(path))


def ids(path):
    return [row[0] for row in rows(path)]


def assert_as_unbroken(*names):
    resumed = [Path(name).read_bytes() for name in names]
    buffon_here("run", "p.toml", "--force")
    assert [Path(name).read_bytes() for name in names] == resumed


def assert_second_follows_first(numbers):
    first = rows("a.csv")
    assert [row[:2] for row in rows("b.csv")] == [first[n][:2] for n in numbers]


@either_entropy
@pytest.mark.parametrize("was_alone", [True, False])
def test_a_stage_and_a_destination_are_added(seed, was_alone):
    places = ["a.csv"] if was_alone else ["a.csv", "old.csv"]
    run(seed, a=FIRST | {"count": 40, "to": places})
    before = rows("a.csv")
    done = run(seed, a=FIRST | {"to": [*places, "new.jsonl"]}, b=SECOND)
    start = 0 if seed else 40
    assert rows("a.csv")[:40] == before and ids("a.csv") == list(range(100))
    assert rows("new.jsonl") == rows("a.csv")[start:]
    assert_second_follows_first(range(start, 100))
    assert done.stderr.count("goes on after the first 40") == (0 if seed else 2)
    if seed:
        assert_as_unbroken("a.csv", "b.csv", "new.jsonl")


@either_entropy
def test_a_stage_and_a_destination_are_removed_and_come_back(seed):
    both = FIRST | {"to": ["a.csv", "a.jsonl"]}
    run(seed, a=both | {"count": 30}, b=SECOND)
    run(seed, a=FIRST | {"count": 60})
    assert len(rows("b.csv")) == len(rows("a.jsonl")) == 30
    run(seed, a=both, b=SECOND)
    numbers = range(100) if seed else [*range(30), *range(60, 100)]
    assert_second_follows_first(numbers)
    first = rows("a.csv")
    assert rows("a.jsonl") == [first[n] for n in numbers]
    if seed:
        assert_as_unbroken("a.csv", "a.jsonl", "b.csv")


@either_entropy
def test_counts_are_raised_and_lowered(seed):
    run(seed, a=FIRST | {"count": 40}, b=SECOND | {"count": 20})
    for first, second in (39, 20), (40, 19):
        done = run(seed, a=FIRST | {"count": first}, b=SECOND | {"count": second}, status=2)
        assert "more than its count" in done.stderr
    done = run(seed, a=FIRST | {"count": 80}, b=SECOND | {"count": 50})
    assert ids("a.csv") == list(range(80))
    assert_second_follows_first(range(50) if seed else [*range(20), *range(40, 70)])
    assert ("goes on after" in done.stderr) == (not seed)
    if seed:
        assert_as_unbroken("a.csv", "b.csv")


@either_entropy
def test_the_count_of_the_only_stage_that_writes_is_raised(seed):
    unwritten = {key: value for key, value in FIRST.items() if key != "to"}
    for count in 20, 50:
        run(seed, a=unwritten, b=SECOND | {"count": count})
    assert ids("b.csv") == list(range(50))


@either_entropy
@pytest.mark.parametrize("changed", ["a", "b"])
def test_a_changed_formula_goes_on_from_the_same_row_once_accepted(seed, changed):
    run(seed, a=FIRST | {"count": 40}, b=SECOND)
    before = rows("b.csv")
    outputs = {"a": dict(FIRST), "b": dict(SECOND)}
    outputs[changed]["set.age" if changed == "a" else "set.extra"] += " + 10^15"
    assert "--accept-changes" in run(seed, status=2, **outputs).stderr
    run(seed, "--resume", "--accept-changes", **outputs)
    assert rows("b.csv")[:40] == before
    assert_second_follows_first(range(100))
    values = [row[1 if changed == "a" else 2] for row in rows("b.csv")]
    assert min(values[40:]) > 10**14 > max(values[:40])
    assert len({*values[:40], *(value - 10**15 for value in values[40:])}) == 100


@pytest.mark.parametrize("places", [["a.txt"], ["a.txt", "b.txt"]])
def test_changed_seeded_samples_use_no_bit_again(places):
    run(1, head="", a={"machine": NOISE, "count": 40, "to": places})
    changed = {"machine": f"{NOISE} + 10^15", "to": places}
    run(1, "--resume", "--accept-changes", head="", a=changed | {"count": 70})
    run(1, head="", a=changed | {"count": 100})
    values = ids("a.txt")
    assert len({*values[:40], *(value - 10**15 for value in values[40:])}) == 100


@pytest.mark.parametrize("places", [["a.txt"], ["a.txt", "b.txt"]])
def test_a_changed_machine_uses_no_toss_of_its_file_again(places):
    np.packbits(np.arange(4_000_000) >= 40).tofile("x.bin")
    head = 'inputs.x = { path = "x.bin", format = "packed" }'
    run(1, head=head, a={"machine": "x", "count": 40, "to": places})
    changed = {"machine": "1 - x", "count": 80, "to": places}
    run(1, "--resume", "--accept-changes", head=head, a=changed)
    assert ids("a.txt") == [0] * 80


def test_another_seed_or_table_cannot_be_accepted():
    run(1, a=FIRST | {"count": 40}, b=SECOND)
    flags = "--resume", "--accept-changes"
    assert "seed" in run(2, *flags, status=2, a=FIRST, b=SECOND).stderr
    other = f'tables.t.path = "{shutil.copy("t.csv", "u.csv")}"'
    assert "the table" in run(1, *flags, status=2, head=other, a=FIRST, b=SECOND).stderr


@either_entropy
def test_bad_rows_are_skipped_after_a_failure(seed):
    write("t.csv", Path("t.csv").read_text().replace("\n50,0", "\n50,old"))
    assert "line 52" in run(seed, a=FIRST, b=SECOND, status=None).stderr
    run(seed, a=FIRST | {"on_error": "skip", "rejects": "bad.jsonl"}, b=SECOND)
    assert ids("a.csv") == [n for n in range(100) if n != 50]
    assert_second_follows_first(range(99))
    assert len(rows_in("bad.jsonl")) == 1
    if seed:
        assert_as_unbroken("a.csv", "b.csv", "bad.jsonl")


@pytest.mark.parametrize(
    ("version", "read", "file"), [(1, "a", "a.txt"), (2, "c", "c.csv"), (3, "b", "b.jsonl")]
)
def test_a_stage_joins_the_run_of_a_release(version, read, file):
    shutil.copytree(STORED / f"checkpoint-{version}", ".", dirs_exist_ok=True)
    stage = f'\n[outputs.new]\ntable = "{read}"\nset.extra = "flip"\nto = "new.csv"\n'
    write("p.toml", Path("p.toml").read_text() + stage)
    buffon_here("run", "p.toml", "--resume")
    assert_as_unbroken(file, "new.csv")


def test_a_rotating_output_of_a_fresh_table_takes_other_columns():
    head = 'tables.t = { command = ["cat", "t.csv"], fresh = true }'
    run(None, head=head, a=FIRST | {"rotate": "1 MB", "count": 100})
    write("t.csv", "age,town,id\n0,Rome,100\n")
    run(None, head=head, a=FIRST | {"rotate": "1 MB"})
    assert ids("a-000000.csv") == list(range(100))
    assert list(rows_in("a-000001.csv")[0]) == ["age", "town", "id"]


def test_a_stage_gives_the_rows_that_it_would_on_a_file_whoever_else_reads():
    first, second = FIRST | {"keep": "2/3"}, SECOND | {"keep": "1/2"}
    run(1, a=first, b=second)
    chained = rows("b.csv")
    run(1, "--force", a=first | {"rate": 400}, b=second, c=SECOND | {"to": "c.csv", "count": 9})
    assert rows("b.csv") == chained
    run(1, "--force", head='tables.t.path = "a.csv"', b=second | {"table": "t"})
    assert rows("b.csv") == chained


def test_a_tape_replays_every_stage():
    outputs = {"a": FIRST | {"keep": "2/3"}, "b": SECOND | {"count": 20}}
    run(None, "--record", "run.tape", **outputs)
    recorded = rows("a.csv"), rows("b.csv")
    run(None, "--replay", "run.tape", "--force", **outputs)
    assert (rows("a.csv"), rows("b.csv")) == recorded


def test_the_new_rows_of_a_fresh_table_also_reach_a_destination_that_had_finished():
    head = 'tables.t = { command = ["cat", "t.csv"], fresh = true }'
    run(None, head=head, a=FIRST)
    write("t.csv", "id,age\n100,0\n")
    run(None, head=head, a=FIRST, b=SECOND)
    assert ids("a.csv") == list(range(101))
    assert_second_follows_first([100])
