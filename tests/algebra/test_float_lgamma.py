"""The compiled log Γ holds the true value, is narrow, and gives the samples that Arb gives."""

import mpmath
import numpy as np
import pytest
from flint import arb

import buffon_stream as bs
from buffon_stream.algebra.intervals import float_series
from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.algebra.intervals.float_balls import Ball, nearest


def arguments(count):
    rng = np.random.default_rng(1)
    beside = rng.choice([1.0, 2.0, 12.0], count) + rng.normal(size=count) * 1e-9
    return np.r_[rng.uniform(0, 30, count), 10 ** rng.uniform(-290, 290, count), beside, 1:40]


@pytest.mark.parametrize("share", [0.0, 2.0**-80, 2.0**-30, 2.0**-15])
def test_the_ball_holds_the_value_at_each_end_of_the_argument(share):
    x = arguments(200)
    low = x * np.random.default_rng(2).uniform(-1, 1, len(x)) * 2.0**-53
    with np.errstate(all="ignore"):
        ball = float_series.lgamma(Ball(x, low, x * share))
    assert np.isfinite(ball.radius).mean() > 0.9
    with precision(300):
        for k in np.flatnonzero(np.isfinite(ball.radius)):
            for side in (-1, 1):
                true = (arb(x[k]) + low[k] + side * x[k] * share).lgamma()
                assert abs(true - ball.high[k] - ball.low[k]) <= ball.radius[k]


def test_floats_settle_nearly_every_rounding_and_every_count():
    x = np.r_[1:2000, np.random.default_rng(1).uniform(0, 20, 5000)]
    is_settled = nearest(float_series.lgamma(x)).is_settled
    assert is_settled[:1999].all()
    assert is_settled.mean() > 0.998


def test_floats_have_no_answer_outside_the_domain():
    with np.errstate(all="ignore"):
        ball = float_series.lgamma(np.array([0.0, -0.5, -1.5, -20.5, np.inf, np.nan, 1e308]))
    assert not np.isfinite(ball.radius).any()


def test_a_column_is_rounded_once():
    x = np.r_[arguments(100), 5e-324, 1e305]
    with mpmath.workdps(60):
        expected = [float(mpmath.loggamma(value)) for value in x]
    assert bs.apply({"x": x}, {"y": "lgamma(x)"})["y"].tolist() == expected


def test_equal_calls_cancel():
    table = {"n": np.array([7, 7, 7]), "k": np.array([0, 7, 2])}
    ways = bs.apply(table, {"y": "lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)"})["y"]
    assert ways.tolist() == [0, 0, float(mpmath.log(21))]
