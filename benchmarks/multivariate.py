"""The multivariate normal and hypergeometric laws beside NumPy's, on the same call.

python benchmarks/multivariate.py [SECTION ...]
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from timing import best_seconds, heading, row, run_sections

import buffon_stream as bs

COUNT = 1 << 18
URNS = ([16, 8, 4], 6), ([100, 200, 300, 400], 300), ([10**6] * 5, 10**5), ([5000] * 10, 100)


def covariance(dimensions: int, seed: int = 0) -> np.ndarray:
    root = np.random.default_rng(seed).normal(size=(dimensions, dimensions))
    return root @ root.T


def compare(
    label: str, method: str, calls: list[tuple[Any, ...]], per: float, repeats: int
) -> None:
    def work(rng: Any) -> None:
        for arguments in calls:
            getattr(rng, method)(*arguments)

    works = [partial(work, module.default_rng(1)) for module in (bs, np.random)]
    ours, numpy = best_seconds(*works, repeats=repeats)
    row(label, ours / per, numpy / per, numpy / ours)


def samples() -> None:
    heading(f"{COUNT:,} rows", "Law", "Ours, ns", "NumPy, ns", "Times NumPy's speed")
    for count in 3, 20:
        label, call = f"Normal, {count} dimensions", (np.ones(count), covariance(count), COUNT)
        compare(label, "multivariate_normal", [call], COUNT * 1e-9, 5)
    for colors, drawn in URNS:
        label = f"Hypergeometric, {drawn:,} of {sum(colors):,} items in {len(colors)} colors"
        compare(label, "multivariate_hypergeometric", [(colors, drawn, COUNT)], COUNT * 1e-9, 5)


def set_ups() -> None:
    heading("Calls for one normal row", "Matrix", "Ours, µs", "NumPy, µs", "Times NumPy's speed")
    for count in 3, 20:
        calls = [(np.ones(count), covariance(count))] * 500
        compare(f"The same, {count} dimensions", "multivariate_normal", calls, 500e-6, 3)
    for count, times in (3, 500), (20, 100), (200, 3):
        calls = [(np.ones(count), covariance(count, seed)) for seed in range(times)]
        compare(f"A new one, {count} dimensions", "multivariate_normal", calls, times * 1e-6, 1)


if __name__ == "__main__":
    run_sections(samples, set_ups)
