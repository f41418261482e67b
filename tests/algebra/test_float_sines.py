"""The sine and cosine on balls of floats, against mpmath."""

import mpmath
import numpy as np
import pytest

import buffon_stream as bs
from buffon_stream.algebra.intervals import float_series
from buffon_stream.algebra.intervals.float_balls import Ball
from buffon_stream.operations import formula_sampler

RNG = np.random.default_rng(1)
ANGLES = np.concatenate(
    [
        RNG.uniform(-1, 1, 600) * 2.0 ** RNG.integers(-60, 44, 600),
        np.arange(-300, 300)
        * (np.pi / 256),  # the table's entries, and the points farthest from them
        RNG.integers(1, 2**40, 100) * (np.pi / 2),
        [0.0, 5e-324],
    ]
)


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("radius", [0.0, 2.0**-70, 0.3])
def test_the_ball_holds_the_true_value_and_is_narrow(name, radius):
    lows = ANGLES * 2.0**-54 * np.cos(np.arange(len(ANGLES)))
    found = getattr(float_series, name)(Ball(ANGLES, lows, radius))
    with mpmath.workprec(300):
        for row, (high, low) in enumerate(zip(ANGLES, lows, strict=True)):
            true = getattr(mpmath, name)(mpmath.mpf(high) + low + (-1) ** row * radius)
            assert abs(true - found.high[row] - found.low[row]) <= found.radius[row]
    assert (found.radius < 1.001 * radius + 2.0**-70 + abs(ANGLES) * 2.0**-100).all()


def test_an_angle_beyond_the_floats_is_left_to_arb():
    angles = [2.0**44, 1e22, -1e308, 0.0]
    with np.errstate(all="ignore"):
        assert not (float_series.sin(np.array([*angles[:3], np.inf, np.nan])).radius < 2).any()
    found = bs.apply({"x": np.array(angles * 100)}, {"y": "sin(x)"})["y"]
    with mpmath.workprec(1500):
        assert found.tolist() == [float(mpmath.sin(x)) for x in angles] * 100


def test_a_daily_wave_of_todays_times_is_settled_on_floats(monkeypatch):
    rows, on_arb = [], formula_sampler._FormulaSampler._word
    monkeypatch.setattr(
        formula_sampler._FormulaSampler, "_word", lambda *at: rows.append(1) or on_arb(*at)
    )
    times = 1.8e9 + 0.1 + np.arange(5000) * 17.3
    found = bs.apply({"t": times}, {"y": "(2 + sin(2*pi*t/86400))/3"})["y"]
    with mpmath.workprec(200):
        wanted = [float((2 + mpmath.sin(2 * mpmath.pi * t / 86400)) / 3) for t in times]
    assert found.tolist() == wanted
    assert len(rows) < 200
