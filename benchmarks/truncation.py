"""The cost of a law in a range, near its middle and far in its tail, with a bound for each row."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import stats
from timing import best_seconds, heading, row, run_sections

import buffon_stream as bs

ROWS = 100_000
DEVIATIONS = 0, 5, 1000
# Each law, with its mean and its standard deviation.
LAWS = {
    "normal(0, 1)": (0.0, 1.0),
    "lognormal(0, 1)": (1.65, 2.16),
    "exponential(1)": (1.0, 1.0),
    "gamma(2, 3)": (6.0, 4.24),
    "laplace(0, 1)": (0.0, 1.41),
    "poisson(30)": (30.0, 5.48),
}


def tails() -> None:
    heading("Nanoseconds a sample, above so many deviations", "Law", *map(str, DEVIATIONS))
    rng, jitter = bs.default_rng(1), np.random.default_rng(1).random(ROWS) / 10
    for law, (mean, deviation) in LAWS.items():
        draw = partial(rng.sample, f"truncated({law}, low, inf)")
        works = [partial(draw, low=mean + (z + jitter) * deviation) for z in DEVIATIONS]
        row(f"`{law}`", *(seconds / ROWS * 1e9 for seconds in best_seconds(*works, repeats=3)))


def against_scipy() -> None:
    heading("`truncated_normal`, in nanoseconds a sample", "Range", "Ours", "SciPy", "Ratio")
    rng, z = bs.default_rng(1), np.random.default_rng(1).normal(size=ROWS)
    ranges = {
        "z to inf": (z, np.inf),
        "z to z + 1": (z, z + 1),
        "z + 5 to inf": (z + 5, np.inf),
        "z + 1000 to inf": (z + 1000, np.inf),
    }
    for name, ends in ranges.items():
        ours, theirs = best_seconds(
            partial(rng.truncated_normal, 0, 1, *ends), partial(stats.truncnorm.rvs, *ends)
        )
        row(name, ours / ROWS * 1e9, theirs / ROWS * 1e9, theirs / ours)


if __name__ == "__main__":
    run_sections(tails, against_scipy)
