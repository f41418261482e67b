"""Each row of the table in docs/privacy.md: the unsafe spelling leaks, and the safe one does not."""

import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.stats
from support.helpers import buffon_here, write

import buffon_stream as bs

N = 3000


def share_with_low_bits(noisy, below=2.0**-53):
    """No sum of 1 and a float has a bit below 2**-53, so one such bit would rule that secret out."""
    return np.mean(np.asarray(noisy, float) % below != 0)


def in_a_table(secret, sets):
    with warnings.catch_warnings(action="ignore"):
        return bs.apply({"x": np.full(N, secret)}, sets, seed=1)["x"]


UNSAFE = {
    "a sum": lambda rng, secret: secret + rng.laplace(0, 1, N),
    "SciPy's loc": lambda rng, secret: scipy.stats.laplace.ppf(rng.random(N), loc=secret),
    "two steps": lambda _, secret: in_a_table(secret, [("n", "laplace(0, 1)"), ("x", "x + n")]),
}
SAFE = {
    "the location": lambda rng, secret: rng.laplace(secret, 1, N),
    "a formula": lambda rng, secret: rng.sample("x + laplace(0, 1)", N, x=secret),
    "one step": lambda _, secret: in_a_table(secret, {"x": "x + laplace(0, 1)"}),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_noise_that_is_rounded_first_rules_a_secret_out(name):
    assert share_with_low_bits(UNSAFE[name](bs.default_rng(1), 1.0)) == 0
    assert share_with_low_bits(UNSAFE[name](bs.default_rng(1), 0.0)) > 0.1


@pytest.mark.parametrize("name", SAFE)
def test_noise_that_is_rounded_once_moves_the_odds_by_less_than_e(name):
    zero, one = (
        share_with_low_bits(SAFE[name](bs.default_rng(1), secret)) for secret in (0.0, 1.0)
    )
    assert zero / np.e < one < zero


def test_float32_must_come_last():
    rng = bs.default_rng(1)
    assert share_with_low_bits(np.float32(1) + np.float32(rng.laplace(0, 1, N)), 2.0**-24) == 0
    assert share_with_low_bits(np.float32(rng.laplace(1, 1, N)), 2.0**-24) > 0.1


def warnings_of(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("sets", "advice"),
    [
        ([("n", "laplace(0, 1)"), ("x", "x + n")], "x = x + laplace(0, 1)"),
        ([("n", "normal()"), ("m", "2*n"), ("z", "x*m")], "z = x*(2*normal())"),
        ([("n", "laplace(0, y)"), ("c", "x/2"), ("x", "c - n")], "x = c - laplace(0, y)"),
        ([("x", "x + laplace(0, 1)"), ("z", "x + y")], None),
        ([("n", "discrete_laplace(1)"), ("y", "y + n")], None),
        ([("n", "normal()"), ("x", "x + n + laplace(0, 1)")], None),
        ([("n", "normal()"), ("z", "2*n")], None),
    ],
)
def test_rounding_twice_warns_with_the_one_step_form(sets, advice):
    said = warnings_of(lambda: bs.apply({"x": [0.5], "y": [2]}, sets))
    assert [text.rpartition("one step: ")[2] for text in said] == ([advice] if advice else [])


@pytest.mark.parametrize(
    ("text", "x", "advice"),
    [
        ("x + discrete_gaussian(2)", 20.25, "round(x) + discrete_gaussian(2)"),
        ("max(x/2 + discrete_laplace(1), 0)", 41, "round(x/2) + discrete_laplace(1)"),
        ("x + discrete_gaussian(2)", 20.0, None),
        ("(x + discrete_gaussian(2))/7", 20, None),
        ("x // 1 + discrete_gaussian(2)", 20.25, None),
        ("round(x) + discrete_laplace(2)", 20.25, None),
        ("round(x, 1) + discrete_laplace(2)", 20.25, "round(round(x, 1)) + discrete_laplace(2)"),
        ("x + discrete_gaussian(2) + normal()", 20.25, None),
    ],
)
def test_whole_noise_on_a_fraction_warns_once(text, x, advice):
    compiled = bs.compile(text, seed=1)
    for route in (
        lambda: list(bs.apply_batches([{"x": [x] * 9}] * 3, {"x": text}, seed=1)),
        lambda: bs.default_rng(1).sample(text, x=[x] * 9),
        lambda: [compiled.draw(x=x) for _ in range(9)],
    ):
        said = warnings_of(route)
        assert len(said) == bool(advice)
        assert all(f"write {advice}," in words and "20.25" not in words for words in said)


def test_whole_noise_leaves_the_digits_below_its_step():
    assert {*in_a_table(20.25, {"x": "x + discrete_gaussian(2)"}) % 1} == {0.25}
    assert {*in_a_table(20.25, {"x": "x // 1 + discrete_gaussian(2)"}) % 1} == {0}
    assert {*in_a_table(37, {"x": "x + 10*discrete_gaussian(2)"}) % 10} == {7}
    assert {*in_a_table(37, {"x": "10*(x // 10 + discrete_gaussian(2))"}) % 10} == {0}


@pytest.mark.parametrize(
    ("formula", "types"),
    [
        ("max(x, 3) + discrete_gaussian(1)", ["int64", "double"]),
        ("max(x, 3) // 1 + discrete_gaussian(1)", ["int64", "int64"]),
        ("max(x, 3) + normal()", ["double", "double"]),
    ],
)
def test_a_type_that_does_not_tell(here, formula, types):
    for n, (text, wanted) in enumerate(zip(["x\n1\n2\n", "x\n1\n2.5\n"], types, strict=True)):
        buffon_here("apply", write("t.csv", text), "--set", f"x = {formula}", "-o", f"{n}.parquet")
        assert str(pq.read_schema(f"{n}.parquet").field("x").type) == wanted


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("normal(0, -x)", "scale must be finite and not negative"),
        ("x*flip", "a probability must be from 0 to 1"),
        ("even(x)", "is not a probability"),
        ("total(flip, -x)", "the count must be a whole number"),
        ("(-x)**0.5", "is negative"),
        ("poisson(-x*rama())", "poisson"),
        ("truncated(poisson(1), x, -x)", "it is empty"),
    ],
)
def test_a_rows_error_shows_its_value_only_on_request(here, monkeypatch, formula, cause):
    write("t.csv", "x\n734216\n")
    said = buffon_here("apply", "t.csv", "--set", f"x = {formula}", status=1).stderr
    assert "line 2, column 'x'" in said and cause in said and "7342" not in said
    monkeypatch.setenv("BUFFON_DEBUG", "1")
    with pytest.raises(bs.RunError, match="where column 'x' is 734216"):
        bs.apply({"x": [734216]}, {"x": formula})
