"""`density` beside SciPy's inexact `NumericalInversePolynomial`, with each side's set-up included.

python benchmarks/densities.py [SECTION ...]
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.stats.sampling import NumericalInversePolynomial
from timing import heading, row, run_sections

import buffon_stream as bs

COUNT = 10**7
INF = math.inf
# Each formula, with the same in Python, its range, and a point near its mode for SciPy.
DENSITIES: list[tuple[str, Callable[[float], float], float, float, float]] = [
    ("exp(-x**4 + x**2)", lambda x: math.exp(-(x**4) + x**2), -INF, INF, 0.7),
    ("exp(-x**2/2)", lambda x: math.exp(-x * x / 2), -INF, INF, 0),
    ("x**1.5*exp(-x)", lambda x: x**1.5 * math.exp(-x), 0, INF, 1.5),
    ("exp(-log(x)**2/2)/x", lambda x: math.exp(-(math.log(x) ** 2) / 2) / x if x else 0, 0, INF, 1),
    ("(1 + x**2/3)**-2", lambda x: (1 + x * x / 3) ** -2, -INF, INF, 0),
    ("1/(1 + x**2)", lambda x: 1 / (1 + x * x), -INF, INF, 0),
    ("exp(-x/4)*(2 + sin(x))", lambda x: math.exp(-x / 4) * (2 + math.sin(x)), 0, 20, 1),
    ("x**2*(1 - x)**3", lambda x: x**2 * (1 - x) ** 3, 0, 1, 0.4),
]


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def by_scipy(pdf: Callable[[float], float], low: float, high: float, centre: float) -> None:
    law, rng = SimpleNamespace(pdf=pdf), np.random.default_rng()
    NumericalInversePolynomial(law, center=centre, domain=(low, high), random_state=rng).rvs(COUNT)


def densities() -> None:
    """Ten million samples, in CPU seconds. Each formula is planned once, inside the timing."""
    rng = bs.default_rng()
    for ready in ("density(1 + x, x, 0, 1)", "density(exp(-x), x, 0)"):
        rng.sample(ready, COUNT)  # this loads the compiled code, which all densities share
    heading(
        "Ten million samples, in seconds",
        "Density",
        "Our planning",
        "Ours in all",
        "SciPy in all",
        "SciPy over ours",
    )
    for formula, pdf, low, high, centre in DENSITIES:
        text = f"density({formula}, x, {low}, {high})"
        planning = seconds(partial(rng.sample, text, 0))
        ours = planning + seconds(partial(rng.sample, text, COUNT))
        theirs = seconds(partial(by_scipy, pdf, low, high, centre))
        row(f"`{formula}`", *(f"{x:.2f}" for x in (planning, ours, theirs, theirs / ours)))


if __name__ == "__main__":
    run_sections(densities)
