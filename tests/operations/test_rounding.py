"""`floor`, `ceil`, `round` and `clip`, against Python's fractions and SciPy's laws."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.helpers import buffon_here

import buffon_stream as bs
from buffon_stream.operations import formula_sampler

FLOATS = [0.125, 0.375, -0.125, 2.675, 0.5, 1.5, -2.5, -0.0, 0.49999999999999994, 1e-320, 25.0]
FLOATS += [-1e-30, 2.0**52 + 1, 2.0**51 + 0.5, 1e15 + 0.125, *np.arange(-40, 40) / 8]
INTEGERS = [*range(-30, 30), 2**53 + 1, -(2**56) - 5]
FORMULAS = {
    "floor(x)": math.floor,
    "ceil(x)": math.ceil,
    "round(x)": round,
    "round(x, 2)": lambda x: round(x, 2),
    "round(digits=-1, x=x)": lambda x: round(x, -1),
    "round(x/2)": lambda x: round(x / 2),
    "floor(x*(1/3)*3)": math.floor,
    "ceil(1/3 - x/6)": lambda x: math.ceil(Fraction(1, 3) - x / 6),
    "round(x*1.1, 1)*3 + 1/7": lambda x: round(x * Fraction(11, 10), 1) * 3 + Fraction(1, 7),
    "floor(round(x, 2)*10)": lambda x: math.floor(round(x, 2) * 10),
    "round(x*cond(x > 0, 1.15, 1/2), 1)": lambda x: round(x * Fraction(23 if x > 0 else 10, 20), 1),
    "round(clip(abs(x/6), 1/4, 9/2))": lambda x: round(min(max(abs(x / 6), 0.25), 4.5)),
    "clip(x, high=2, low=-1)": lambda x: min(max(x, -1), 2),
    "clip(1, x - 1, x + 1)": lambda x: min(max(1, x - 1), x + 1),
}


def column(formula, **columns):
    return bs.apply(pd.DataFrame(columns), {"y": formula}, seed=1)["y"].to_numpy()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("values", [FLOATS, INTEGERS], ids=["floats", "integers"])
def test_a_column_is_rounded_as_its_exact_fraction_is(formula, values):
    found = column(formula, x=values)
    convert = float if found.dtype == np.float64 else int
    assert found.tolist() == [convert(FORMULAS[formula](Fraction(x))) for x in values]


@pytest.mark.parametrize(
    ("formula", "of_floats", "of_integers"),
    [
        ("floor(x)", "int64", "int64"),
        ("round(x, -1)", "int64", "int64"),
        ("round(x, 2)", "float64", "int64"),
        ("round(round(x, 2), 1)", "float64", "int64"),
        ("round(x/2, 1)", "float64", "float64"),
        ("clip(x, 0, 5)", "float64", "int64"),
        ("clip(x, 0, 5/2)", "float64", "float64"),
    ],
)
def test_types(formula, of_floats, of_integers):
    assert (column(formula, x=[1.0]).dtype, column(formula, x=[1]).dtype) == (
        of_floats,
        of_integers,
    )


def test_vast_floats_and_digits_from_a_column():
    assert column("round(x, 2)", x=[1e308, -1e200]).tolist() == [1e308, -1e200]
    assert column("round(x, d)", x=[1250.125] * 3, d=[2, 0, -2]).tolist() == [1250.12, 1250, 1300]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("round(pi, 2)", 3.14),
        ("floor(7/2)", 3),
        ("ceil(-7/2)", -3),
        ("round(5/2) + round(7/2)", 6),
        ("round(log2(8)/2)", 2),
        ("round(digits=-2, x=250)", 200),
        ("clip(e, high=2, low=1)", 2),
    ],
)
def test_known_numbers(text, value):
    assert bs.sample(f"{text} + poisson(0)", 1).tolist() == [value]


@pytest.mark.parametrize(
    ("text", "edges", "chances"),
    [
        ("round(laplace(1/4, 2))", [-2, 0, 1], stats.laplace(0.25, 2).cdf([-1.5, 0.5, 1.5])),
        ("ceil(normal())", [-1, 0, 1], stats.norm.cdf([-1, 0, 1])),
        ("round(normal(), 1)", [-0.1, 0, 0.1], stats.norm.cdf([-0.05, 0.05, 0.15])),
        ("round(poisson(3)/2)", [0, 1, 2], stats.poisson(3).cdf([1, 2, 5])),
        ("clip(normal(), -1, 1/2)", [-1, 0.4999999], stats.norm.cdf([-1, 0.4999999])),
    ],
)
def test_laws(text, edges, chances):
    samples = bs.sample(text, 20_000, seed=1)
    counts = np.bincount(np.searchsorted(edges, samples))
    assert stats.chisquare(counts, np.diff([0, *chances, 1]) * len(samples)).pvalue > 1e-4


@pytest.mark.parametrize(
    "text",
    [
        "round(laplace(0, 2))",
        "ceil(exponential(3))",
        "round(digits=1, x=normal())",
        "round(poisson(3)/2)",
        "clip(normal(), high=1, low=0)",
        "clip(flip, 0, round(pi/10, 1))",
    ],
)
def test_verify(text):
    assert bs.verify(text, n=3000, seed=1)["ok"]


def test_floats_and_arb_give_the_same_samples(monkeypatch):
    formula, k = "round(k * lognormal(3, 1/2) * 1.1, 2)", np.arange(1500) % 5
    compiled = column(formula, k=k)
    monkeypatch.setenv("BUFFON_FILTER", "off")
    assert column(formula, k=k).tolist() == compiled.tolist()


@pytest.mark.parametrize(
    "thousandths", ["k/1000", "clip(k*cond(k > 0, 0.001, 7), 0, 20.5) + 1/10 - 0.1"]
)
def test_common_ties_are_settled_on_floats(thousandths, monkeypatch):
    rows, on_arb = [], formula_sampler._FormulaSampler._word
    monkeypatch.setattr(
        formula_sampler._FormulaSampler, "_word", lambda *at: rows.append(1) or on_arb(*at)
    )
    k = np.arange(20_000)
    found = column(f"round({thousandths}, 2)", k=k)
    assert found.tolist() == [float(round(Fraction(n, 1000), 2)) for n in k.tolist()]
    assert len(rows) < 200  # of 2,000 ties


def test_the_generator_and_single_draws():
    rng, tiny = bs.default_rng(1), "laplace(x, 1e-9)"
    assert rng.sample(f"round({tiny}, 1)", x=np.array([0.26, -7.04])).tolist() == [0.3, -7.0]
    assert repr(rng.sample(f"ceil({tiny})", x=2.5)) == "3"
    assert repr(bs.compile(f"round({tiny}, d)").draw(x=2.26, d=1)) == "2.3"


def test_explain_gives_the_mean():
    k = np.arange(60)
    mean = np.clip(np.rint(k / 2), 1, 3) @ stats.poisson(3).pmf(k)
    report = buffon_here("explain", "clip(round(poisson(3)/2), 1, 3)").stdout.decode()
    assert f"mean: {mean:.8f}"[:-1] in report


def test_a_coin_beside_a_column_is_a_toss():
    assert {*column("ceil(x + flip)", x=[0.5] * 50)} == {1, 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("floor(flip)", "cannot take a coin's bias"),
        ("clip(normal(), 2, 1)", "low is 2, but it must be at most high"),
        ("clip(flip, 1, 0)", "low is 1, but it must be at most high"),
        ("round(normal(), 1/2)", "digits is 1/2"),
        ("round(pi, 10**9)", "from -308 to 308"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(bs.ExpressionError, match=message):
        bs.sample(text, 1)


@pytest.mark.parametrize(
    ("formula", "bad"), [("round(x) + discrete_laplace(1)", 1e300), ("clip(normal(), x, 5)", 6.0)]
)
def test_a_bad_row_is_skipped_before_any_draw(formula, bad, tmp_path):
    table, out = tmp_path / "in.csv", tmp_path / "out.csv"
    table.write_text(f"x\n1.0\n{bad}\n2.0\n")
    buffon_here("apply", table, "--set", f"y = {formula}", "--on-error", "skip", "-o", out)
    assert pd.read_csv(out)["x"].tolist() == [1, 2]


def test_pythons_own_functions_build_the_calls():
    law = bs.normal()
    built = [round(law), round(law, 2), math.floor(law), math.ceil(law), bs.clip(law, 0, 1)]
    assert [str(part).replace("normal()", "x") for part in built] == [
        "round(x)", "round(x, 2)", "floor(x)", "ceil(x)", "clip(x, 0, 1)",
    ]  # fmt: skip


def test_a_users_own_name_wins():
    assert column("round(round) + floor", round=[2.5], floor=[1]).tolist() == [3]
    assert bs.sample("clip", inputs={"clip": [1, 0]}).tolist() == [True, False]
