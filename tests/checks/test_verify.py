"""`verify` passes right machines, and fails a planted fault of each kind."""

import math
from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats
from support.helpers import graph

import buffon_stream as bs
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.api import requests, verifying
from buffon_stream.checks.verify import goodness_of_fit, stated_laws
from buffon_stream.checks.verify.reference_semantics import BITS, _is_built_in, as_typed
from buffon_stream.graph.catalogue import CATALOGUE, REGISTERED
from buffon_stream.language.syntax.parser import parse
from buffon_stream.laws.textbook import TEXTBOOK
from buffon_stream.machines import walks
from buffon_stream.machines.walks import returning

N, THIRD = 100_000, {"x": "1/3"}
OUTSIDE = "the value lies outside the exact bracket"
x = mpmath.mpf(1) / 3


def typed(text, bias="1/3"):
    return as_typed(parse(text), {"x": Fraction(bias)}, lambda part: True)


def given(monkeypatch, text, samples, **settings):
    """The report on a formula whose stream is these samples."""
    monkeypatch.setattr(verifying, "collected", lambda request: samples)
    return bs.verify(text, len(samples), tosses=5000, **settings)


@pytest.fixture(autouse=True)
def no_plan_is_kept():
    requests._cached_plan.cache_clear()
    yield
    requests._cached_plan.cache_clear()


@pytest.mark.parametrize(
    ("text", "bias", "value"),
    [
        ("x/(exp(x) - 1)", 0, 1), ("x/(exp(x) - 1)", "1e-90", 1), ("(1 - cos(x))/x**2", 0, 0.5),
        ("x*log(1/x)", 0, 0), ("(1 - x)/log(1/x)", 1, 1), ("sin(x - 1/2)/(x - 1/2)", "1/2", 1),
        ("sin(coin(0))/coin(0)", 0, 1), ("sqrt(1 - sin(pi*x/2)**2)", 1, 0),
        ("min(x, 1/4) + max(x, 1/2, 0.1) - abs(x - 1/2)", "1/3", 7 / 12),
        ("(7 // 2 + 7 % 4 + (e < pi < 4))/10", 0, 0.7), ("polylog(2, 1/2)", 0, mpmath.polylog(2, 0.5)),
        ("integral(sqrt(w), w, x)", "1/3", 2 * x**1.5 / 3), ("integral(integral(v*w, v, w), w)", 0, 1 / 8),
        ("integral(w/(exp(w) - 1), w, x)", 0, 0), ("integral(x*x, x, x)", "1/3", 1 / 81),
        ("two_coin(x, flip, d=3)", "1/3", 2 / 11), ("bernstein(x, [0, 1/3, 1])", "1/3", 7 / 27),
        ('vn_value("alternating_even", x, 4)', "1/3", 5 * x**4 / 24 * mpmath.cos(x)),
        ('vn_value("alternating_odd", x, 1)', "1/3", x / mpmath.tan(x)),
        ('vn_trials("sorted", x, 2)', "1/3", (k := (1 - x) * mpmath.exp(x)) * (1 - k)),
        ("-1 < normal() <= 1", 0, math.erf(0.5**0.5)), ("poisson(3*x) == 0", "1/3", math.exp(-1)),
    ],
)  # fmt: skip
def test_the_typed_value(text, bias, value):
    found = typed(text, bias)
    assert abs(float(found) - value) <= float(found.rad()) + 1e-15 < 1e-9


def test_a_rough_integral_owns_up_to_its_error():
    found = typed("integral(min(w, 1/3), w)")
    assert abs(float(found) - 5 / 18) <= found.rad() < 1e-3


def test_every_built_in_name_has_a_typed_meaning():
    theirs = {e.name for e in REGISTERED if e.name == "differ"}  # the manual's own example
    assert {name for name in CATALOGUE if not _is_built_in(name)} == theirs
    others = {"abs", "min", "max", "bernoulli", "total", "truncated", "coin", "logarithmic"}
    others |= {"integral", "choice", "race", "von_neumann", "toss"}
    others |= {"clip", "floor", "ceil", "round", "one_of", "timestamp"}
    others |= {"truncated_normal", "density", "pmf"}
    assert set(CATALOGUE) - theirs == {*TEXTBOOK, *stated_laws.COINS, *others}


LAWS = {
    "poisson(3)": stats.poisson(3),
    "poisson(1e5)": stats.poisson(1e5),
    "poisson(4e9*x)": stats.poisson(4e9 / 3),
    "binomial(10**9, 1/3)": stats.binom(10**9, 1 / 3),
    "binomial(poisson(6), x)": stats.poisson(2),
    "geometric(1 - 2**-30) + 1": stats.geom(2**-30),
    "negative_binomial(1.5, 1e-6)": stats.nbinom(1.5, 1e-6),
    "hypergeometric(30, 20, 25)": stats.hypergeom(50, 30, 25),
    "logarithmic(0.999)": stats.logser(0.999),
    "discrete_laplace(1000)": stats.dlaplace(1e-3),
    "integers(-5, 10**6)": stats.randint(-5, 10**6),
    "uniform(10**6) // 1000": stats.randint(0, 1000),
    "poisson(3) - poisson(2)": stats.skellam(3, 2),
    "total(flip, 9)": stats.binom(9, 0.5),
    "poisson(gamma(2, 3))": stats.nbinom(2, 1 / 4),
    "1 - 2*normal(scale=3)": stats.norm(1, 6),
    "normal()**2": stats.chi2(1),
    "exp(normal())": stats.lognorm(1),
    "1/gamma(3)": stats.invgamma(3),
    "abs(standard_cauchy())": stats.halfcauchy(),
    "min(exponential(), exponential())": stats.expon(0, 0.5),
    "(2*flip - 1)*exponential()": stats.laplace(),
    "truncated(normal(), 1, 2)": stats.truncnorm(1, 2),
    "normal() + normal()": stats.norm(0, 2**0.5),
    "normal()/normal()": stats.cauchy(),
    "total(exponential(), 4)": stats.gamma(4),
}


@pytest.mark.parametrize("text", LAWS)
def test_the_typed_law(text):
    with precision(BITS):
        law = typed(text)
        assert law.error < 0.005
        for point in LAWS[text].ppf([1e-4, 0.1, 0.5, 0.77, 0.9999]):
            assert abs(law.cdf(Fraction(point), False) - LAWS[text].cdf(point)) < law.error + 1e-9


@pytest.mark.parametrize(
    "text",
    ["logarithmic(1e-15)", f"choice([1, {'0, ' * 999}1e-6])", "race([x, flip], [1, 2])",
     "truncated(poisson(3), 30, 40)", "discrete_gaussian(1e6)", "x/log(1/(1 - x))", "flip**1000000",
     "uniform(2**62 + 5)"],
    ids=lambda text: text[:30],
)  # fmt: skip
def test_right_machines_pass(text):
    report = bs.verify(text, N, biases=THIRD, tosses=5000)
    assert report["ok"]
    assert not report["untested"]


@pytest.mark.parametrize(
    ("text", "draw"),
    [
        ("normal(1e20, 1)", lambda rng: 1e20 + rng.normal(size=N)),
        ("gamma(1e-5)", lambda rng: rng.gamma(1e-5, size=N)),
        (
            "cond(1/4, normal(), 3)",
            lambda rng: np.where(rng.random(N) < 0.25, rng.normal(size=N), 3),
        ),
        ("normal() - flip/2", lambda rng: rng.normal(size=N) - (rng.random(N) < 0.25)),
        ("sqrt(poisson(3))", lambda rng: np.sqrt(rng.poisson(3, N))),
        ("lognormal(0, 1000)", lambda rng: rng.lognormal(0, 1000, N)),
        ("normal(1/3, 0)", lambda rng: np.full(N, 1 / 3)),
    ],
)
def test_rounding_and_ties_raise_no_alarm(text, draw, monkeypatch):
    report = given(monkeypatch, text, draw(np.random.default_rng(1)))
    assert report["ok"]
    assert not any("distribution" in subject for subject in report["untested"])


def test_false_alarms_stay_under_their_level(monkeypatch):
    monkeypatch.setattr(goodness_of_fit, "LEVEL", 0.5)
    rng = np.random.default_rng(1)
    with precision(BITS):
        law = typed("poisson(3)")
        alarms = [goodness_of_fit.misfit(law, rng.poisson(3, 200)) for _ in range(100)]
    assert sum(alarm is not None for alarm in alarms) <= 50


def test_a_wrong_normal_form_fails(monkeypatch):
    monkeypatch.setattr(FUNCTIONS["sin"], "form", FUNCTIONS["cos"].form)
    report = bs.verify("sin(x)", 1000, biases=THIRD, tosses=5000)
    assert report["value"] == pytest.approx(math.sin(1 / 3))
    assert OUTSIDE in report["problems"]


@pytest.mark.parametrize(
    ("text", "built"),
    [("x/2", "x/2 + 1e-9"), ("poisson(3)", "poisson(4)"), ("poisson(3)", "poisson(3.00001)"),
     ("machin()", "rama()"), ("binomial(3, x)", "binomial(3, 1 - x)"), ("normal(0, 1.1)", "normal()"),
     ("flip", "uniform(2)")],
)  # fmt: skip
def test_a_wrong_plan_or_parameter_fails(text, built, monkeypatch):
    monkeypatch.setattr(verifying, "planned", lambda *_: (graph(built), {"x": Fraction(1, 3)}, {}))
    assert not bs.verify(text, N, biases=THIRD, tosses=20_000)["ok"]


def test_a_wrong_value_on_a_right_machine_does_not_matter(monkeypatch):
    root = graph("even(x)")
    root.machine = replace(root.machine, value=lambda p: p)
    monkeypatch.setattr(verifying, "planned", lambda *_: (root, {"x": Fraction(1, 3)}, {}))
    report = bs.verify("even(x)", 1000, tosses=5000)
    assert report["ok"]
    assert report["value"] == 0.75


def forgets_a_long_walk(flip, steps, ups, walks, lanes):
    return returning(flip, steps, ups, walks - (steps == 16), lanes)


def test_a_wrong_kernel_fails_where_no_sample_could_show_it(monkeypatch):
    samples = np.random.default_rng(1).random(N) < 1 / math.pi
    monkeypatch.setattr(verifying, "collected", lambda request: samples)
    assert bs.verify("rama()", N, tosses=400_000, stream=2)["ok"]
    monkeypatch.setattr(walks, "returning", forgets_a_long_walk)
    assert bs.verify("rama()", N, tosses=400_000, stream=2)["problems"] == [OUTSIDE]


def test_a_wrong_compiled_stream_fails(monkeypatch):
    samples = np.random.default_rng(1).random(N) < 0.76
    problems = given(monkeypatch, "even(x)", samples, biases=THIRD)["problems"]
    assert "the stream does not agree with the exact bracket" in problems
    assert OUTSIDE not in problems


def outside(samples, low, high):
    return samples[(samples < low) | (samples > high)]


WRONG_SHAPES = {
    "discrete_gaussian(1e6)": lambda rng: stats.dlaplace(1e-9).rvs(N, random_state=rng),
    "poisson(1e9)": lambda rng: rng.binomial(2 * 10**9, 0.5, N),
    "normal()": lambda rng: rng.laplace(0, 0.5**0.5, N),
    "normal(0, 2)": lambda rng: outside(rng.normal(0, 2, N), 0.5, 0.7),
    "normal(0, 3)": lambda rng: rng.normal(0, 3, N).round(2),
    "poisson(3) - poisson(3)": lambda rng: rng.poisson(2.5, N) - rng.poisson(2.5, N),
    "normal() + normal()": lambda rng: 2 * rng.normal(size=N),
    "uniform(1000)": lambda rng: rng.integers(0, 500, N) * 2,
}
CUT_TAILS = {
    "normal()": lambda rng: stats.truncnorm(-9, 3.3).rvs(N, random_state=rng),
    "exponential()": lambda rng: outside(rng.exponential(size=N), 0, 5e-4),
    "poisson(3)": lambda rng: outside(rng.poisson(3, N), 10, 1000),
    "geometric(1 - 1e-9)": lambda rng: np.minimum(rng.geometric(1e-9, N), 75 * 10**8),
}


@pytest.mark.parametrize(("text", "draw"), [*WRONG_SHAPES.items(), *CUT_TAILS.items()])
def test_a_wrong_shape_or_a_cut_tail_fails(text, draw, monkeypatch):
    assert not given(monkeypatch, text, draw(np.random.default_rng(1)))["ok"]


def test_what_is_unknown_is_said(monkeypatch):
    report = bs.verify(bs.machine(lambda flip: flip())() / 2, 1000)
    assert report["ok"]
    assert report["value"] is None
    assert "claims no value" in report["untested"][0]
    assert report["lower"] == report["upper"] == 0.25
    report = given(monkeypatch, "sin(normal())", np.zeros(100))
    assert "the distribution" in report["untested"][0]
