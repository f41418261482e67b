"""Other libraries on `rng.as_numpy()`, beside the same calls on NumPy's own generator.

python benchmarks/adapter.py
"""

from __future__ import annotations

import timeit
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from timing import best_seconds, heading, row, run_sections

import buffon_stream as bs

CALLS = (
    "stats.norm.rvs(size=10**6, random_state=rng)",
    "stats.bootstrap((data,), np.mean, rng=rng)",
    "table.sample(10**5, random_state=rng)",
    "rng.bit_generator.random_raw(10**6)",
    "np.random.RandomState(rng.bit_generator).randn(10**6)",
)


def libraries() -> None:
    heading("Libraries on `as_numpy()`", "Call", "Ours, ms", "NumPy, ms", "Times NumPy's speed")
    table = pd.DataFrame({"x": np.arange(10**6)})
    names = {"np": np, "stats": stats, "data": np.arange(200.0), "table": table}
    generators = bs.default_rng(1).as_numpy(), np.random.default_rng(1)
    for call in CALLS:
        timers = [timeit.Timer(call, globals=names | {"rng": rng}) for rng in generators]
        ours, numpy = best_seconds(*(partial(timer.timeit, 1) for timer in timers), repeats=3)
        row(f"`{call}`", 1e3 * ours, 1e3 * numpy, numpy / ours)


if __name__ == "__main__":
    run_sections(libraries)
