"""F, the noncentral laws, von Mises's, Wald's and Zipf's, against SciPy and mpmath."""

import math

import mpmath
import numpy as np
import pytest
from flint import arb
from scipy import stats

import buffon_stream as bs
from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.laws.textbook import TEXTBOOK

COUNT, LEAST_P = 20_000, 1e-4


def wald(mean, scale):
    return stats.invgauss(mean / scale, scale=scale)


SCIPY = {
    "f": stats.f, "noncentral_chisquare": stats.ncx2, "noncentral_f": stats.ncf, "wald": wald,
    "vonmises": lambda mu, kappa: stats.vonmises(kappa, mu),
}  # fmt: skip
ORDINARY = [
    ("f", (5, 10)), ("f", (0.5, 1)), ("noncentral_chisquare", (5, 2)),
    ("noncentral_chisquare", (1, 3)), ("noncentral_chisquare", (0.3, 0.7)),
    ("noncentral_chisquare", (0.3, 201)), ("noncentral_chisquare", (200, 1)),
    ("noncentral_f", (5, 10, 2)),
    ("noncentral_f", (0.9, 0.9, 2)), ("noncentral_f", (3, 40, 500)), ("wald", (3, 2)),
    *(("vonmises", (0, kappa)) for kappa in (0.3, 0.5, 4, 17)),
]  # fmt: skip
EXTREME = [
    ("f", (2, 2)), ("noncentral_chisquare", (3, 1)), ("noncentral_chisquare", (1.5, 1)),
    ("f", (0.05, 0.05)), ("f", (1e9, 1e9)), ("noncentral_chisquare", (0.05, 0)),
    ("wald", (1e9, 2.25)), ("wald", (1e-20, 1e-14)), ("vonmises", (0, 1e-300)),
    ("vonmises", (0, 1e12)),
]  # fmt: skip


def draw(name, *parameters, count=COUNT):
    return getattr(bs.default_rng(1), name)(*parameters, count)


def assert_follows(samples, cdf):
    assert stats.kstest(samples, cdf).pvalue > LEAST_P


@pytest.mark.parametrize(("name", "parameters"), ORDINARY + EXTREME)
def test_a_real_law_follows_scipys(name, parameters):
    assert_follows(draw(name, *parameters), SCIPY[name](*parameters).cdf)


@pytest.mark.parametrize(("name", "parameters"), ORDINARY)
def test_the_textbook_agrees_with_scipy(name, parameters):
    law, facts, given = SCIPY[name](*parameters), TEXTBOOK[name], list(map(arb, parameters))
    with precision(128):
        for x in np.quantile(draw(name, *parameters, count=50), [0.1, 0.8]):
            assert float(facts.cdf(arb(x), *given)) == pytest.approx(law.cdf(x), abs=1e-9)
        moments = [float(facts.mean(*given)), float(facts.variance(*given))]
    if not math.isnan(moments[1]):
        variance = law.expect(np.square) if name == "vonmises" else law.var()
        assert moments == pytest.approx([law.mean(), variance])


def test_each_row_has_its_own_parameters():
    a, b = np.random.default_rng(1).uniform(0.2, 30, (2, COUNT))
    for name in SCIPY:
        given = {"vonmises": (0, b), "noncentral_f": (a, b, a)}.get(name, (a, b))
        assert_follows(SCIPY[name](*given).cdf(draw(name, *given)), "uniform")


def test_vast_parameters_give_the_normal_limit():
    assert_follows((draw("noncentral_chisquare", 0.5, 1e22) - 1e22) / 2e11, "norm")
    assert_follows(draw("vonmises", 0, 1e200) * 1e100, "norm")
    assert_follows((draw("wald", 1, 1e22) - 1) * 1e11, "norm")
    assert_follows(1e-200 / draw("wald", 1e100, 1e-200, count=300), stats.chi2(1).cdf)
    assert set(draw("noncentral_chisquare", 0.5, 1e300, count=20)) == {1e300}


def test_tiny_degrees_of_freedom_give_zeros_and_infinities():
    zeros = np.sum(draw("noncentral_chisquare", 1e-300, 2) == 0)
    assert stats.binomtest(zeros, COUNT, math.exp(-1)).pvalue > LEAST_P
    assert set(draw("f", 1e-9, 1e-9, count=20)) == {0, math.inf}


@pytest.mark.parametrize("mu", [3.0, -np.pi, 100.0, -1e9, 1e300])
def test_an_angle_is_wrapped_by_the_true_turn(mu):
    with mpmath.workprec(1200):
        mode = float(mpmath.atan2(mpmath.sin(mu), mpmath.cos(mu)))
    assert set(draw("vonmises", mu, 1e80, count=5)) == {mode}
    angles = draw("vonmises", mu, 2, count=COUNT if mu < 1e10 else 200)
    law = stats.vonmises(2, mode)
    assert (abs(angles) <= np.pi).all()
    assert_follows(angles, lambda x: law.cdf(x) - law.cdf(-np.pi))
    with precision(128):
        found = float(TEXTBOOK["vonmises"].cdf(arb(1), arb(mu), arb(2)))
    assert found == pytest.approx(law.cdf(1) - law.cdf(-np.pi))


def test_the_outer_curve_covers_a_peaked_angle():
    for kappa in (16, 30, 1e3, 1e6):
        x = np.geomspace(9 / kappa**0.5, np.pi, 1000)
        assert (2 * kappa * np.sin(x / 2) ** 2 - (kappa - 7) * x**2 / 8 > math.log(510)).all()


@pytest.mark.parametrize("a", [1 + 1e-13, 1.02, 1.03, 1.1, 2, 3.5])
def test_zipf_follows_its_masses_within_int64(a):
    edges = [1, 2, 3, 5, 10, 2**10, 2**30, 2**61, 2**62, 2**63]
    with mpmath.workdps(50):
        tails = np.array([float(mpmath.zeta(a, k) - mpmath.zeta(a, 2**63)) for k in edges])
    samples = draw("zipf", a)
    for edge, tail in zip(edges[:-1], tails, strict=False):
        assert stats.binomtest(np.sum(samples >= edge), COUNT, tail / tails[0]).pvalue > LEAST_P
    if len(vast := samples[samples > 2**54]):  # which have every digit, as floats would not
        assert stats.binomtest(np.sum(vast % 2), len(vast)).pvalue > LEAST_P
    with precision(128):
        assert float(TEXTBOOK["zipf"].mass(3, arb(a))) == pytest.approx(3**-a / tails[0])


def test_a_steep_zipf_is_one():
    assert set(draw("zipf", 10_000)) == set(draw("zipf", 1e300)) == {1}


@pytest.mark.parametrize(
    "call",
    [
        "f(0,1)",
        "f(1,-1)",
        "noncentral_chisquare(0,1)",
        "noncentral_chisquare(1,-1)",
        "noncentral_f(1,0,1)",
        "noncentral_f(1,1,[1,-1])",
        "vonmises(0,-1)",
        "wald(0,1)",
        "wald(1,0)",
        "zipf(1)",
        "zipf([2,np.nan])",
        "noncentral_f(1,1,np.nan)",
        "vonmises(0,np.nan)",
        "vonmises(np.inf,1)",
        "wald(np.nan,1)",
    ],
)
def test_a_bad_argument_ends_as_in_numpy(call):
    def outcome(rng):
        try:
            return repr(eval(f"rng.{call}", {"rng": rng, "np": np}))
        except ValueError:
            return "refused"

    assert outcome(bs.default_rng(1)) == outcome(np.random.default_rng(1))


@pytest.mark.parametrize("name", [*SCIPY, "zipf"])
def test_arb_alone_gives_the_same_samples(name, monkeypatch):
    a, b, c = 10 ** np.random.default_rng(1).uniform(-2, 3, (3, 250))
    a[:40], b[30:60] = np.arange(40) % 3 + 1, 2
    given = {"zipf": [1 + a / 30], "noncentral_f": [a, b, c]}.get(name, [a, b])
    draw(name, *(np.tile(column, 8) for column in given), count=None)  # which compiles it
    compiled = draw(name, *given, count=None)
    monkeypatch.setenv("BUFFON_FILTER", "off")
    assert draw(name, *given, count=None).tolist() == compiled.tolist()


def test_a_users_own_f_wins():
    assert bs.sample("f", inputs={"f": [True, False]}).tolist() == [True, False]
    assert bs.apply({"f": np.array([1, 2])}, {"y": "2*f"})["y"].tolist() == [2, 4]
    with pytest.raises(bs.ExpressionError, match=r"unknown name 'f'\. If it is your coin"):
        bs.sample("f/2", 1)
    with pytest.raises(bs.ExpressionError, match=r"write f\*\(…\)"):
        bs.sample("f(1/2)", 1, inputs={"f": [True]})


@pytest.mark.parametrize("text", ["noncentral_f(3, 7, 2)", "vonmises(3, 2)", "zipf(3)"])
def test_a_law_of_the_language_passes_verify(text):
    assert bs.verify(text, 300, seed=1)["ok"]
