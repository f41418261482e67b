"""Inputs that are a column of a table or of an output."""

import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import buffon_stream as bs
from buffon_stream.pipeline.config.checking import check_pipeline
from buffon_stream.session import coin_deliveries

FILE = '[tables.t]\npath = "t.csv"\n'
LIVE = (
    f"[tables.t]\ncommand = ['{sys.executable}', '-c', 'print(open(\"t.csv\").read(), end=\"\")']\n"
    "fresh = false\n"
)
X = '[inputs.x]\ntable = "t"\ncolumn = "a"\n'
COPY = '[outputs.o]\nmachine = "x"\nto = "o.txt"\n'
_random = random.Random(1)
ROWS = [(n, _random.getrandbits(1), _random.getrandbits(1)) for n in range(3000)]
A = "".join(str(a) for _, a, _ in ROWS)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = (f"{n},{('no', 'yes')[a]},{'TH'[b]}\n" for n, a, b in ROWS)
    Path("t.csv").write_text("n,a,b\n" + "".join(lines))


def run(text, **options):
    Path("p.toml").write_text(text)
    bs.run("p.toml", **options)
    return written()


def written(path="o.txt"):
    return Path(path).read_text().replace("\n", "")


@pytest.mark.parametrize("source", [FILE, LIVE])
def test_a_column_of_a_table_is_a_coin(source):
    assert run(source + X + COPY) == A


@pytest.mark.parametrize(
    ("column", "expected"),
    [("a", A[1000:]), ("late", "0" * 1000 + "1" * 1000)],
    ids=["passed", "set"],
)
@pytest.mark.filterwarnings("ignore:input x does not look independent")
def test_only_the_kept_rows_of_an_output_count(column, expected):
    stage = '[outputs.s]\ntable = "t"\nset.late = "n >= 2000"\nwhere = "n >= 1000"\n'
    assert run(f'{FILE}{stage}[inputs.x]\ntable = "s"\ncolumn = "{column}"\n{COPY}') == expected


def test_an_endless_output_of_samples_ends_with_its_reader_and_replays():
    text = '[outputs.s]\nmachine = "1/3"\n[inputs.x]\ntable = "s"\n' + COPY + "count = 500\n"
    first = run(text, record="tape")
    assert len(first) == 500
    assert run(text, replay="tape", force=True) == first


def test_an_output_gives_its_file_and_its_coin_the_same_samples():
    feeder = '[outputs.s]\nmachine = "1/3"\ncount = 5000\nto = "s.txt"\n[inputs.x]\ntable = "s"\n'
    assert run(feeder + COPY + "count = 100\n") == written("s.txt")[:100]
    assert len(written("s.txt")) == 5000


@pytest.mark.parametrize("piece", [7, 1 << 16])
def test_two_columns_of_a_live_table_give_the_samples_of_two_files(piece, monkeypatch):
    monkeypatch.setattr(coin_deliveries, "_PIECE", piece)
    rest = '[entropy]\nseed = 1\n[outputs.o]\nmachine = "x*exp(-y)"\nto = "o.txt"\ncount = 500\n'
    inputs = X + '[inputs.y]\ntable = "t"\ncolumn = "b"\n'
    of_files = run(inputs.replace('table = "t"', 'path = "t.csv"') + rest)
    assert run(LIVE + inputs + rest, force=True) == of_files


def test_a_full_coin_does_not_starve_another(monkeypatch, caplog):
    monkeypatch.setattr(coin_deliveries, "MOST_WAITING", 2000)
    feeder = '[outputs.s]\nset.a = "bernoulli(1/2)"\nset.b = "bernoulli(1/2)"\n'
    inputs = '[inputs.x]\ntable = "s"\ncolumn = "a"\n[inputs.y]\ntable = "s"\ncolumn = "b"\n'
    reader = '[outputs.o]\nmachine = "x*x*x*x*y"\nto = "o.txt"\ncount = 30000\n'
    assert len(run(feeder + inputs + reader)) == 30000
    assert "passed over" in caplog.text


def test_a_coin_that_is_not_tossed_starts_nothing():
    unused = '[tables.t]\ncommand = ["no-such-program"]\n[outputs.s]\ntable = "t"\n'
    unused += X + '[inputs.y]\ntable = "s"\ncolumn = "b"\n'
    assert run(unused + '[outputs.o]\nmachine = "1/2"\nto = "o.txt"\ncount = 3\n')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            X + '[outputs.s]\ntable = "t"\n[inputs.y]\ntable = "s"\ncolumn = "a"\n'
            '[outputs.o]\nmachine = "x*y"\nto = "o.txt"\n',
            "may be the same tosses",
        ),
        (X + '[outputs.o]\ntable = "t"\nkeep = "x"\nto = "o.txt"\n', "not be independent"),
        (X.replace('"a"', '"zz"') + COPY, "has no column 'zz'"),
        ('[inputs.x]\ntable = "t"\n' + COPY, "several columns"),
        ('[outputs.s]\nmachine = "1/2"\n[inputs.x]\ntable = "s"\n', "needs a place to go"),
        (X + "estimates = true\n" + COPY, "cannot have estimates"),
    ],
)
@pytest.mark.parametrize("source", [FILE, LIVE], ids=["file", "live"])
def test_refusals(source, text, message):
    with pytest.raises(bs.BuffonError, match=message):
        run(source + text)


@pytest.mark.parametrize(
    ("row", "message"),
    [("3,,H", "line 4, column 'a': the cell is empty"), ("3,no,H,1,2", "line 4")],
)
def test_a_bad_row_fails_the_reader_after_the_tosses_before_it(row, message):
    Path("t.csv").write_text(f"n,a,b\n1,yes,H\n2,no,H\n{row}\n4,no,T\n")
    with pytest.raises(bs.BuffonError, match=message):
        run(FILE + X + COPY)
    assert written() == "10"


def test_a_raised_count_goes_on_near_the_last_toss():
    run(FILE + X + COPY + "count = 1000\n")
    tosses = run(FILE + X + COPY + "count = 2000\n", resume=True)
    assert tosses[:1000] == A[:1000]
    assert 1000 <= A.index(tosses[1000:]) <= 1100


def test_a_column_may_not_be_spelt_anew_for_a_resume():
    run(FILE + X + COPY + "count = 10\n")
    with pytest.raises(bs.BuffonError, match="input x has changed"):
        run(FILE + X.replace('"a"', "2") + COPY + "count = 20\n", resume=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize(
    ("stop", "seed", "feeder"),
    [
        ("SIGKILL", "", "t"),
        ("SIGKILL", "", "s"),
        ("SIGKILL", "[entropy]\nseed = 1\n", "s"),
        ("SIGTERM", "", "s"),
    ],
)
def test_no_toss_is_used_twice_across_a_restart(stop, seed, feeder, capfd):
    stage = '[outputs.s]\ntable = "t"\nset.z = "bernoulli(1/2)"\nto = "s.csv"\n'
    text = seed + FILE + stage + X.replace('"t"', repr(feeder)) + COPY.replace("o.txt", "-")
    Path("p.toml").write_text(text + "rate = 500\n")
    command = [sys.executable, "-m", "buffon_stream", "run", "p.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        printed = process.stdout.read(200)
        process.send_signal(getattr(signal, stop))
        before = (printed + process.stdout.read()).replace("\n", "")
    Path("p.toml").write_text(text)
    bs.run("p.toml", resume=True)
    after = capfd.readouterr().out.replace("\n", "")
    assert A.startswith(before)
    assert A.endswith(after)
    assert len(after) >= 64  # so many tosses tell their place
    unused = len(A) - len(before) - len(after)
    assert 0 <= unused < (300 if stop == "SIGTERM" else len(A))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (X + '[outputs.o]\ntable = "t"\nkeep = "x"\nto = "o.txt"\n', "line 6.*not be independent"),
        (X.replace('"a"', '"zz"') + COPY, "line 5.*has no column 'zz'"),
    ],
)
def test_check_finds_what_a_run_would_refuse(text, message):
    Path("p.toml").write_text(FILE + text)
    with pytest.raises(bs.BuffonError, match=message):
        check_pipeline("p.toml")
