"""Pipeline files."""

import json
import math

import numpy as np
import pytest
from support.helpers import assert_bias, buffon, tosses, write
from support.pipeline_samples import GOOD

import buffon_stream as bs


@pytest.fixture
def folder(tmp_path):
    rows = "".join(f"{n},{int(toss)}\n" for n, toss in enumerate(tosses(5000, 0.3)))
    write(tmp_path / "clicks.csv", "id,clicked\n" + rows)
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_people_save_them(folder, encoding):
    bs.run(write(folder / "p.toml", GOOD))
    expected = np.load(folder / "arrivals.npy")
    (folder / "p.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    stats = bs.run(folder / "p.toml", force=True)
    assert np.array_equal(np.load(folder / "arrivals.npy"), expected)
    assert stats["mean"] == pytest.approx(math.exp(-0.3), abs=0.14)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "count",
            "cuont",
            "line 17, outputs.arrivals.cuont: unknown key 'cuont'. Did you mean 'count'?",
        ),
        (
            "[machines]",
            "[machine]",
            "line 10, machine: unknown key 'machine'. Did you mean 'machines'?",
        ),
        (
            "(decay)",
            "(decya)",
            "line 11, machines.arrivals: unknown name 'decya'. Did you mean 'decay'?",
        ),
        ('"exp(-x)"', '"even(arrivals)"', "cycle: arrivals -> decay -> arrivals"),
        ('"exp(-x)"', '"3*x"', "line 12, machines.decay: 3*x is impossible"),
        ('"exp(-x)"', "exp(-x)", "go in straight quotes"),
        ("1_000", "-5", "line 17, outputs.arrivals.count: '-5' is not a count"),
        ("1_000", "true", "not a count"),
        (
            "seed = 42",
            'seed = 42\nsource = "os"',
            "line 3, entropy.seed: give a seed or an entropy source",
        ),
        ("seed = 42", "seed = 1.5", "line 3, entropy.seed: Expected"),
        ('"0.4"', '"1.4"', "line 8, inputs.x.max: 7/5 is not a probability"),
        ("path =", 'command = ["a"]\npath =', "exactly one of"),
        ("[inputs.x]", "[inputs.pi]", "built-in name"),
        ("clicks.csv", "clocks.csv", "cannot open input x"),
        ('"clicked"', '"clicke"', "Did you mean 'clicked'?"),
        ("arrivals.npy", "arrivals.bin", "line 16, outputs.arrivals.to: packed holds only coins"),
        ("arrivals.npy", "clicks.csv", "which is input x"),
        ("arrivals.npy", "tcp://nowhere", "tcp://host:port"),
        ("# D", "version = 3\n# D", "reads version 1"),
    ],
)
def test_a_mistake_is_named_before_any_output_is_touched(folder, old, new, message):
    first = '[outputs.first]\nmachine = "flip"\nto = "first.txt"\ncount = 1\n'
    with pytest.raises(bs.UsageError) as error:
        bs.run(write(folder / "p.toml", GOOD.replace(old, new) + first))
    assert message in str(error.value)
    assert sorted(path.name for path in folder.iterdir()) == ["clicks.csv", "p.toml"]


def test_graphs_and_python_in_a_pipeline(here):
    write("mine.py", """
import numpy as np
generator = np.random.default_rng(1)
def toss(n): return generator.random(n) < 0.25
def both(a, b): return a() and b()
""")  # fmt: skip
    write("p.toml", """
entropy.seed = 1
inputs.x.python = "mine:toss"
machines.w = "integral(w, w)"
machines.both.python = "mine:both"
[machines.third]
start = "first"
states.second = { toss = "w", heads = 1, tails = "first" }
states.first = { toss = "flip", heads = "second", tails = 0 }
[outputs]
third = { to = "third.npy", count = 1e5 }
product = { machine = "both(x, third)", to = "product.npy", count = 1e5 }
""")  # fmt: skip
    buffon("run", "p.toml")
    assert_bias(np.load("third.npy"), 1 / 3)
    assert_bias(np.load("product.npy"), 1 / 12)
    report = json.loads(buffon("explain", "p.toml", "--json").stdout)
    assert report["outputs"]["third"]["value"] == pytest.approx(1 / 3)


def test_two_hundred_machines(here):
    chain = "".join(f'a{n} = "compl(a{n - 1})"\n' for n in range(200, 0, -1))
    write(
        "p.toml",
        f'entropy.seed = 1\n[machines]\n{chain}a0 = "1/3"\n[outputs.a200]\nto = "a.npy"\ncount = 1e6',
    )
    bs.run("p.toml")
    assert_bias(np.load("a.npy"), 1 / 3)


def test_a_machine_of_the_users_may_be_called_not(here):
    write("own_not.py", "def same(x): return x()")
    write("p.toml", """
machines.not.python = "own_not:same"
outputs.a = { machine = "not(coin(1))", count = 3, to = "a.txt" }
outputs.b = { set.c = "not(coin(1))", count = 1, to = "b.csv" }
""")  # fmt: skip
    bs.run("p.toml")
    assert (here / "a.txt").read_text() + (here / "b.csv").read_text() == "1\n1\n1\nc\n1\n"


@pytest.mark.parametrize("name", ["density", "pmf"])
def test_a_machine_of_the_users_binds_no_variable_whatever_its_name(here, name):
    write("own_second.py", "def second(a, b, c, d): return b()")
    write("x.txt", "1\n" * 2000)
    write("p.toml", f"""
inputs.x.path = "x.txt"
machines.{name}.python = "own_second:second"
machines.a = "{name}(flip, later, flip, flip)"
machines.later = "x*x"
outputs.a = {{ count = 3, to = "a.txt" }}
""")  # fmt: skip
    bs.run("p.toml")
    assert (here / "a.txt").read_text() == "1\n1\n1\n"
