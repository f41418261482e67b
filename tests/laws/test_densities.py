"""`density` and `pmf` against SciPy, by every route, with and without floats."""

import math
import pickle
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from support.helpers import buffon_here

import buffon_stream as bs
from buffon_stream.laws.samplers import densities
from buffon_stream.planner import density_terms
from buffon_stream.planner.scope import Scope

NORMAL = "density(exp(-x**2/2), x)"
REAL_LAWS = {
    NORMAL: stats.norm(),
    "density(exp(-log(x)**2/2)/x, x, 0, inf)": stats.lognorm(1),
    "density((1 + x**2/3)**-2, x)": stats.t(3),
    "density(x**-0.7*exp(-x), x, 0)": stats.gamma(0.3),
    "density(exp(-5000 - (x - 1e9)**2*1e6/2), x)": stats.norm(1e9, 1e-3),
    "density(max(0, 1 - abs(x)), x)": stats.triang(0.5, -1, 2),
    "density(1, x, 1/3, pi)": stats.uniform(1 / 3, math.pi - 1 / 3),
    "density(1 + cos(x), x, -pi, pi)": stats.cosine(),
    "density(1/cosh(x), x)": stats.hypsecant(),
}
INTEGER_LAWS = {
    "pmf(exp(k*log(30) - lgamma(k + 1)), k)": stats.poisson(30),
    "pmf(k**-2.5, k, 1)": stats.zipf(2.5),
    "pmf(exp(-abs(k)/2), k, -inf, inf)": stats.dlaplace(0.5),
    "pmf(1, k, -2.5, 3)": stats.randint(-2, 4),
}


@pytest.mark.parametrize("text", REAL_LAWS)
def test_a_density_follows_scipys_law(text):
    assert stats.kstest(bs.default_rng(1).sample(text, 50_000), REAL_LAWS[text].cdf).pvalue > 1e-4


@pytest.mark.parametrize("text", INTEGER_LAWS)
def test_a_pmf_follows_scipys_law(text):
    samples, law = bs.default_rng(1).sample(text, 50_000), INTEGER_LAWS[text]
    values = np.unique(samples)
    found = np.searchsorted(np.sort(samples), values, "right") / len(samples)
    assert samples.dtype == np.int64
    assert abs(found - law.cdf(values)).max() < 2.2 / math.sqrt(len(samples))


@pytest.fixture
def with_no_lower_bounds(monkeypatch):
    """Make staircases three times too high, so that the test against f decides every trial."""
    build = density_terms.staircase

    def loose(*given):
        true = build(*given)
        cells = tuple(cell._replace(sure=0) for cell in true.cells)
        tripled = [
            cell._replace(weight=cell.weight * (1 + 2 * (cell.position > 0))) for cell in cells
        ]
        return replace(true, cells=tuple(tripled))

    monkeypatch.setattr(density_terms, "staircase", loose)


@pytest.mark.parametrize("text", [*REAL_LAWS, *INTEGER_LAWS])
def test_floats_and_arb_agree_on_f(text, with_no_lower_bounds, monkeypatch):
    law = REAL_LAWS.get(text)
    text = text.replace("(", "(1*", 1)  # so that it shares no cached plan with another test
    quick = bs.default_rng(2).sample(text, 5000)
    if law:
        assert stats.kstest(quick, law.cdf).pvalue > 1e-4
    monkeypatch.setenv("BUFFON_FILTER", "off")
    assert bs.default_rng(2).sample(text, 100).tolist() == quick[:100].tolist()


def test_vectors_give_the_same_samples(monkeypatch):
    quick = bs.default_rng(3).sample(NORMAL, 1_200_000)
    monkeypatch.setenv("BUFFON_VECTORS", "off")
    assert np.array_equal(bs.default_rng(3).sample(NORMAL, 1_200_000), quick)


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("density(x**-1.01, x, 1)", lambda x: 1 - x**-0.01),
        ("density((-x)**-0.99, x, -1, 0)", lambda x: 1 - (-x) ** 0.01),
    ],
)
def test_tails_and_poles_that_hold_much_of_the_law(text, cdf):
    assert stats.kstest(bs.default_rng(1).sample(text, 1000), cdf).pvalue > 1e-4


def test_the_alias_table_loses_no_weight():
    weights, found = [0, 1, 700, 256, 3, 1000, 88, 0], Counter()
    for slot, word in enumerate(densities._alias_table(weights, 8)):
        found[slot] += word % 2**32
        found[word >> 32] += 256 - word % 2**32
    assert [found[box] for box in range(8)] == weights


def test_a_larger_formula_is_rounded_once():
    rng, far = bs.default_rng(1), "density(1, x, 1e20, 1e20 + {})"
    assert stats.kstest(rng.sample(far.format(1) + " - 1e20", 300), "uniform").pvalue > 1e-4
    by_rows = rng.sample(far.format("w") + " - 1e20", w=[1] * 300)
    assert stats.kstest(by_rows, "uniform").pvalue > 1e-4


def test_it_is_a_law_like_any_other():
    rng, ramp = bs.default_rng(1), "density(x, x, 0, 1)"
    assert rng.sample(f"{ramp} < 1/2", 300).mean() == pytest.approx(1 / 4, abs=0.1)
    assert rng.sample(f"round({ramp})", 300).mean() == pytest.approx(3 / 4, abs=0.1)
    assert rng.sample(f"total({ramp}, 3)", 100).mean() == pytest.approx(2, abs=0.16)
    assert rng.sample(f"poisson(9*{ramp})", 100).mean() == pytest.approx(6, abs=1.3)
    assert rng.sample(f"truncated({ramp}, 0, 1/2)", 50).max() <= 0.5


def test_named_numbers_columns_and_a_variable_that_hides_one():
    text, rng = "density(1, x, a, a + 1)", bs.default_rng(1)
    assert np.floor(rng.sample(text, a=[0, 5, 0])).tolist() == [0, 5, 0]
    assert set(np.floor(rng.sample(text, 20, a=7.0))) == {7}
    drawer = bs.compile(text)
    assert [math.floor(drawer.draw(a=a)) for a in (1.0, 2.0, Fraction(3))] == [1, 2, 3]
    table = bs.apply({"x": [10, 20], "n": [1, 2]}, {"y": "x + pmf(x, x, 0, n)*0 + pmf(1, k, n, n)"})
    assert list(table["y"]) == [11, 22]


def test_a_row_that_has_no_law_is_named_or_skipped(tmp_path):
    (table := tmp_path / "t.csv").write_text("a\n2\n0.5\n3\n")
    command = "apply", table, "--set", "y = density(x**-a, x, 1, inf)"
    error = buffon_here(*command, status=None).stderr
    assert "line 3" in error and "diverges" in error
    kept = buffon_here(*command, "--on-error", "skip", status=None).stdout.decode().splitlines()
    assert [line.split(",")[0] for line in kept] == ["a", "2", "3"]


def test_from_python_and_through_a_pickle():
    x = bs.var("x")
    law = pickle.loads(pickle.dumps(bs.density(bs.exp(x), x, -np.inf, 0)))
    typed = bs.sample("density(exp(x), x, -inf, 0)", 30, seed=1)
    assert bs.sample(law, 30, seed=1).tolist() == typed.tolist()


def test_the_digest_depends_on_the_formula_and_the_range():
    texts = "density(x, x, 0, 1)", "density(x, x, 0, 2)", "density(x*x, x, 0, 1)", "pmf(x, x, 0, 1)"
    digests = [Scope().machine(text).digest for text in (*texts, "density(t, t, 0, 1)")]
    assert len(set(digests)) == 4 and digests[0] == digests[-1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("density(exp(-x*normal()), x, 0, 1)", "counts as random"),
        ("density(floor(x), x, 0, 3)", "cannot apply this to x"),
        ("density(exp(-x), x, inf, inf)", "range is empty"),
        ("density(exp(-x), 2)", "must be a name"),
        ("density(exp(-t), x)", "unknown name 't'"),
        ("density(x + inf, x, 0, 1)", "inf is not a number"),
        ("pmf(1, k, 2**70, 2**71)", "int64"),
        ("normal() + inf", "inf is not a number"),
    ],
)
def test_what_is_refused(text, words):
    with pytest.raises(bs.BuffonError, match=words):
        bs.sample(text, 3)


def test_infinite_ends_from_python_and_a_users_own_inf():
    rng, text = bs.default_rng(1), "density(exp(-abs(x)), x, a, b)"
    first, second = rng.sample(text, a=[-np.inf, 9], b=[-9, np.inf])
    assert first < -9 and second > 9
    assert bs.compile(text).draw(a=9, b=math.inf) > 9
    assert rng.sample("density(exp(-x), x, 0, inf)", 50, inf=0.01).max() < 0.01
    assert bs.apply({"inf": [0.01]}, {"y": "density(exp(-x), x, 0, inf)"})["y"][0] < 0.01


def test_explain_gives_the_moments_and_the_share_kept():
    report = bs.explain("density(x**1.5*exp(-x), x, 0)")
    assert report["value"] == pytest.approx(2.5, 1e-4)
    assert report["standard_deviation"] == pytest.approx(math.sqrt(2.5), 1e-3)
    assert 0.95 < report["share_kept"] < 1
    assert bs.explain("density(1/(1 + x**2), x)")["value"] is None
    assert b"trials kept: 100.00%" in buffon_here("explain", "pmf(k, k, 0, 6)").stdout


@pytest.mark.parametrize(
    "text",
    [
        "density(x**-0.5/(1 + x)**3, x, 0)",
        "density(exp(-5000 - x**2) + exp(-5000 - (x - 1e6)**2*100), x)",
        "pmf(exp(-lgamma(k + 1) - lgamma(1e6 - k + 1)), k, 0, 1e6)",
    ],
)
def test_verify_passes_a_true_sampler_and_catches_a_wrong_one(text, monkeypatch):
    report = bs.verify(text, n=20_000)
    assert report["ok"] and len(report["untested"]) == 1
    build = density_terms.staircase

    def wrong(*given):
        true = build(*given)
        half = len(true.cells) // 2
        first = [cell._replace(weight=cell.sure // 2, sure=cell.sure // 2) for cell in true.cells]
        return replace(true, cells=(*first[:half], *true.cells[half:]))

    monkeypatch.setattr(density_terms, "staircase", wrong)
    assert not bs.verify(text + " ", n=20_000)["ok"]


def test_the_variable_does_not_capture_a_name_that_is_put_in():
    # A pipeline puts its definitions into formulas in this way.
    formula = bs.parse("density(exp(-(x - m)**2*100), x)").with_parts({"m": bs.parse("2*x")})
    table = bs.apply({"x": [50, 100]}, {"y": formula})
    assert np.round(table["y"]).tolist() == [100, 200]


def test_a_pipeline_resumes_where_it_stopped(here):
    def run(name, count, *flags):
        (here / f"{name}.toml").write_text(f"""
            version = 2
            entropy.seed = 1
            machines.shape = "3/2"
            [outputs.out]
            machine = "density(x**shape*exp(-x), x, 0, inf)"
            to = "{name}.txt"
            count = {count}""")
        buffon_here("run", f"{name}.toml", *flags)
        return (here / f"{name}.txt").read_text()

    whole = run("whole", 3000)
    run("parts", 1000)
    assert run("parts", 3000, "--resume") == whole and len(whole.split()) == 3000
