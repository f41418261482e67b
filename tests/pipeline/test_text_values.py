"""Text and timestamps as values of formulas, in every format and kind of frame."""

import csv
import json
from collections import Counter
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats
from support.helpers import buffon_here, write

import buffon_stream as bs
from buffon_stream.blocks.rows import Blank, Cells, Changed
from buffon_stream.formats.released_rows import packed, unpacked
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.table_graphs import table_machine
from buffon_stream.session.stage_columns import StageColumns

pytestmark = pytest.mark.usefixtures("here")
WORDS = ["007", "1e5", "true", "", "=1+1", "a,b\tc", 'say "x"', "two\nlines", "é✓😀", " ", "NA"]
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
PRICES = [(n**3 + 1) / 100 for n in range(340)]
FRAMES = [dict, pd.DataFrame, pl.DataFrame, pa.table]


def records(path):
    if path.endswith("parquet"):
        return pq.read_table(path).to_pylist()
    if path.endswith("arrow"):
        return pa.ipc.open_file(path).read_all().to_pylist()
    if path.endswith("jsonl"):
        return list(map(json.loads, Path(path).read_text().splitlines()))
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="," if path.endswith("csv") else "\t"))


def applied(source, *sets, to="out.jsonl", flags=(), status=0):
    options = [part for formula in sets for part in ("--set", formula)]
    done = buffon_here("apply", source, *options, *flags, "-o", to, "--force", status=status)
    return done if status else records(to)


def listed(column):
    values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
    return [None if value is np.ma.masked or pd.isna(value) else value for value in values]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "parquet", "arrow"])
def test_text_stays_text(suffix):
    write("in.csv", "k\n" + "1\n" * 300)
    sets = [f"w{n} = '{word}'" for n, word in enumerate(WORDS)]
    rows = applied("in.csv", *sets, to=f"out.{suffix}")
    assert [rows[-1][f"w{n}"] for n in range(len(WORDS))] == WORDS
    checks = " and ".join(f"w{n} == '{word}'" for n, word in enumerate(WORDS))
    assert len(applied(f"out.{suffix}", to="again.jsonl", flags=["--where", checks])) == 300


def test_a_table_of_no_rows_has_the_types_of_text_and_times():
    applied(write("in.csv", "k\n"), 'w = "a"', "t = timestamp(k)", to="o.parquet")
    assert pq.read_schema("o.parquet").types[1:] == [pa.string(), pa.timestamp("us", "UTC")]


def test_a_formula_from_another_format_is_guarded_in_csv_as_if_it_passed():
    write("in.jsonl", '{"a": "=cmd()"}\n')
    assert applied("in.jsonl", 'b = cond(a == "", "x", a)', to="o.csv")[0]["b"] == "'=cmd()"


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "arrow"])
def test_a_tables_own_column_is_compared_and_chosen(suffix):
    cells = ["US", 'é"', None, "NA"]
    table = pa.table({"c": cells, "k": [1, 2, 3, 4]})
    write("in.csv", 'c,k\nUS,1\n"é""",2\n,3\nNA,4\n')
    write("in.jsonl", "".join(json.dumps(row) + "\n" for row in table.to_pylist()))
    pq.write_table(table, "in.parquet")
    coded = table.set_column(0, "c", table["c"].dictionary_encode())
    with pa.ipc.new_file("in.arrow", coded.schema) as writer:
        writer.write_table(coded)
    sets = 'x = k * cond(c == "US", 1.5, 1)', """y = cond(c != 'é"', c, "other")""", "z = y == c"
    assert [(r["x"], r["y"], r["z"]) for r in applied(f"in.{suffix}", *sets)] == [
        (1.5, "US", True), (2, "other", False), (None, None, None), (4, "NA", True)
    ]  # fmt: skip


def test_a_nested_field_is_text_and_an_object_is_a_bad_row():
    write("in.jsonl", '{"u": {"c": "US"}}\n{"u": {"c": {"a": 1}}}\n{"u": {"c": "DE"}}\n')
    formula = 'u.d = cond(u.c == "US", "home", u.c)'
    assert "is not text" in str(applied("in.jsonl", formula, status=2).stderr)
    rows = applied("in.jsonl", formula, flags=["--on-error", "skip"])
    assert [row["u"]["d"] for row in rows] == ["home", "DE"]


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_hold_text_and_times(kind):
    frame = kind({"c": ["007", None, "b"], "s": [1.5, 2.0, None]})
    out = bs.apply(frame, set={"d": 'cond(c == "b", "", c)', "at": "timestamp(s)"})
    assert listed(out["d"]) == ["007", None, ""]
    times = listed(out["at"])
    assert [pd.Timestamp(time).value for time in times[:2]] == [1_500_000_000, 2_000_000_000]
    assert times[2] is None and (kind is dict or times[0].utcoffset() == timedelta(0))


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frames_nested_fields_hold_text_and_times(kind):
    sets = {"u.c": 'cond(u.c == "x", "p", u.c)', "u.t": "timestamp(1)"}
    out = listed(bs.apply(kind({"u": [{"c": "x", "t": 0}, {"c": "y", "t": 0}]}), set=sets)["u"])
    assert [(u["c"], pd.Timestamp(u["t"]).value) for u in out] == [("p", 10**9), ("y", 10**9)]


def test_a_later_stage_reads_text_and_times():
    write(
        "p.toml",
        """version = 2
        entropy.seed = 1
        machines.land = 'one_of(["DE", "FR", "US"], [2, 1, 5])'
        machines.abroad = 'land == "UK"'
        outputs.c = { machine = "abroad", count = 2, to = "c.txt" }
        [outputs.a]
        count = 400
        set.c = "land"
        set.home = 'one_of(["US", "DE"])'
        set.at = "timestamp(row())"
        where = 'c != "FR"'
        [outputs.b]
        table = "a"
        set = { copy = "c", same = "c == home", later = "timestamp(at + 1/2)" }
        to = "b.jsonl"
        """,
    )
    buffon_here("check", "p.toml")
    buffon_here("run", "p.toml")
    assert Path("c.txt").read_text().split() == ["0", "0"]
    rows = records("b.jsonl")
    assert {row["c"] for row in rows} == {"DE", "US"}
    for row in rows:
        assert (row["copy"], row["same"]) == (row["c"], row["c"] == row["home"])
        assert row["later"] == row["at"].replace(".000000Z", ".500000Z") != row["at"]


def test_the_spool_holds_only_the_words_of_kept_rows():
    columns = {
        "c": Cells.of_texts(["secret", "a", None]),
        "t": Cells(np.array([1, 2, 3], "datetime64[us]")),
    }
    block = Changed(Blank(3), np.array([False, True, True]), columns)
    data = packed(block, StageColumns(set_names=("c", "t")).shape(), True)
    again = unpacked(data).columns
    assert b"secret" not in data and again["c"].texts()[1:].tolist() == ["a", None]
    assert (again["t"].values[1:] == columns["t"].values[1:]).all()


def test_digests_tell_words_from_each_other_and_from_numbers():
    formulas = '"a"', '"b"', "2"
    assert len({table_machine(Scope(), "t", [], [("x", f)]).digest for f in formulas}) == 3


def test_a_timestamp_is_the_exact_number_rounded_once():
    seconds = [-62135596800.0, 253402300799.5, 1 / 128, 3 / 128, -1e-6]
    seconds += (1.7e9 + np.random.default_rng(1).random(300)).tolist()
    pq.write_table(pa.table({"s": seconds}), "in.parquet")
    times = [EPOCH + timedelta(microseconds=round(Fraction(s) * 10**6)) for s in seconds]
    assert [row["t"] for row in applied("in.parquet", "t = timestamp(s)", to="o.parquet")] == times
    texts = [time.isoformat(timespec="microseconds").replace("+00:00", "Z") for time in times]
    for to in "o.csv", "o.jsonl":
        assert [row["t"] for row in applied("in.parquet", "t = timestamp(s)", to=to)] == texts


def test_a_time_beyond_the_calendar_is_an_error_or_is_skipped():
    write("in.csv", "s,c\n1,a\n1767225600000,a\n1e300,a\n1e300,b\n")
    formula = 't = cond(c == "a", timestamp(s), timestamp(0))'
    assert "years 1 to 9999" in str(applied("in.csv", formula, status=1).stderr)
    assert [r["c"] for r in applied("in.csv", formula, flags=["--on-error", "skip"])] == ["a", "b"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('"a" + 1', "a number or a coin is needed"),
        ("normal(w)", "which is text"),
        ('c < "a"', "text has no order"),
        ('cc == "a"', "unknown name 'cc'"),
        ("w == 1", "only be compared with text"),
        ('one_of(["a", 1])', "of one kind"),
        ('cond(flip, "a", timestamp(1))', "of one kind"),
        ("one_of([])", "at least one value"),
        ("one_of([1, 2], [1])", "as many weights"),
        ("one_of([1, 2], [0, 0])", "must be positive"),
        ("one_of([1, 2], [1, -1])", "a weight is -1"),
        ("one_of([1, 2], [1, poisson(1)])", "no draw"),
        ("timestamp(1e12)", "years 1 to 9999"),
    ],
)
def test_mistakes_are_refused_at_planning(formula, message):
    with pytest.raises(bs.ExpressionError, match=message):
        bs.apply({"c": []}, set={"w": '"a"', "x": formula})


@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ('one_of(["a", "b", "a", "c"], [1, pi, 2, 0])', {"a": 3, "b": np.pi}),
        (f"one_of({[f'w{n}' for n in range(500)]})", {f"w{n}": 1 for n in range(500)}),
        ("one_of([0.25, 0.5, 1.5], [1, 2, 3])", {0.25: 1, 0.5: 2, 1.5: 3}),
        (f"one_of({PRICES})", dict.fromkeys(PRICES, 1)),
        ("one_of([e, 7, uniform(2), 1/3], [1, e, 2, 1])", {np.e: 1, 7: np.e, 0: 1, 1: 1, 1 / 3: 1}),
        ('one_of(["a", "b", "c", "d"], [k, 1, 0*k, k*k])', {"a": 3, "b": 1, "d": 9}),
        ("truncated(one_of([1, 2, 9], [1, 2, 4]) + k, 0, 6)", {4: 1, 5: 2}),
    ],
    ids=range(7),
)
def test_one_of_follows_its_weights(formula, weights):
    counts = Counter(bs.apply({"k": [3] * 10_000}, set={"x": formula}, seed=1)["x"].tolist())
    assert counts.keys() == weights.keys()
    expected = np.array(list(weights.values())) / sum(weights.values()) * 10_000
    assert stats.chisquare([counts[value] for value in weights], expected).pvalue > 1e-4


def test_one_of_draws_only_from_the_value_that_it_picks():
    out = bs.apply({"k": [0, 2]}, set={"x": "one_of([5, 4/k], [2 - k, k])"})
    assert out["x"].tolist() == [5, 2]


def test_outside_a_table():
    assert bs.verify("one_of([1, 5, poisson(3)], [2, 1, pi])", 2000, tosses=1000)["ok"]
    report = bs.verify('one_of(["a", "b"], [1, 3]) == "b"', 2000, tosses=1000)
    assert report["ok"] and report["value"] == pytest.approx(3 / 4)
    rng = bs.default_rng(1)
    assert rng.sample('cond(k > 1, "a", "b") == "a"', k=[1, 2]).tolist() == [False, True]
    assert rng.sample("one_of([k, 7], [k, 0])", k=[1, 2]).tolist() == [1, 2]
    assert rng.sample("timestamp(k)", k=[1.0000004, 2.5]).tolist() == [1, 2.5]
    assert bs.sample(bs.one_of(["a"]) == "a", 2).tolist() == [True, True]


def test_samples_are_words_and_never_codes():
    formula, rng = 'cond(x, "yes", "no")', bs.default_rng(1)
    assert bs.sample(formula, inputs={"x": [1, 0]}).tolist() == ["yes", "no"]
    with pytest.raises(bs.SourceEnded) as ended:
        bs.sample(formula, 5, inputs={"x": [0]})
    assert ended.value.samples.tolist() == ["no"]
    assert rng.sample(formula, x=[0, 1]).tolist() == ["no", "yes"]
    assert rng.sample(formula, x=1) == "yes"
    assert set(rng.sample(bs.one_of(["a", "007"]), 5000)) == {"a", "007"}
    assert "with set" in str(buffon_here("sample", 'one_of(["a"])', "-n", 1, status=2).stderr)
