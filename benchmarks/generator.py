"""`bs.default_rng` beside NumPy's generator, on the same call, and beside OpenDP's exact noise.

python benchmarks/generator.py [SECTION ...]

Each section is one table. An unknown name lists them.
"""

from __future__ import annotations

import math
import os
import statistics
import subprocess
import sys
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from timing import best_seconds, heading, row, run_sections

import buffon_stream as bs

COUNT = 1 << 22
STAND_INS = {"bernoulli(p)": "random(len(p)) < p", "bernoulli(0.3, n)": "random(n) < 0.3"}
ONE_PARAMETER = """
random(n); random(n, np.float32); uniform(-1, 2, n); integers(0, 6, n); integers(0, 6, n, np.uint8);
integers(0, 10**12, n); bytes(n); bernoulli(0.3, n); poisson(3.5, n); poisson(1e9, n);
binomial(20, 0.3, n); geometric(0.3, n); negative_binomial(5, 0.3, n);
hypergeometric(70, 50, 30, n); logseries(0.6, n); standard_normal(n);
standard_normal(n, np.float32); normal(10, 2, n); standard_exponential(n); exponential(2, n);
laplace(0, 2, n); standard_gamma(2.5, n); gamma(0.5, 2, n); beta(2, 3, n); chisquare(4, n);
lognormal(0, 1, n); gumbel(0, 1, n); logistic(0, 1, n); pareto(3, n); power(3, n); rayleigh(2, n);
weibull(1.5, n); triangular(0, 1, 3, n); standard_cauchy(n); standard_t(5, n);
multinomial(20, quarters, n // 4); dirichlet([1, 2, 3, 4], n // 4)"""
ARRAYS = """
bernoulli(p); normal(locations, 2); laplace(locations, 2); uniform(0, large); integers(0, trials);
poisson(small); poisson(large); binomial(trials, p); geometric(p); negative_binomial(shapes, p);
hypergeometric(trials, 50, 30); exponential(small); gamma(shapes); beta(shapes, 2)"""
RARER_LAWS = """
f(5, 10, n); f(shapes, 10); noncentral_chisquare(5, 2, n); noncentral_chisquare(0.5, 2, n);
noncentral_chisquare(shapes, small); noncentral_f(5, 10, 2, n); noncentral_f(shapes, 10, small);
vonmises(0, 4, n); vonmises(0, 1000, n); vonmises(locations, small); wald(3, 2, n); wald(shapes, 2);
zipf(2, n); zipf(1.1, n); zipf(1 + shapes)"""
ORDERS = """
permutation(n); permutation(locations); shuffle(locations); permuted(table, axis=1);
choice(locations, n); choice(n, n // 100, replace=False); choice(len(shares), n, p=shares);
choice(len(shares), p=shares); choice(len(shares), 10_000, replace=False, p=shares)"""
THOUSANDS = """
random(n); integers(0, 6, n); standard_normal(n); normal(10, 2, n); exponential(2, n);
poisson(3.5, n); binomial(20, 0.3, n); gamma(2.5, 2, n); bernoulli(p); normal(locations, 2);
uniform(0, large); integers(0, trials); poisson(small); poisson(large); binomial(trials, p);
gamma(shapes); permutation(n); choice(locations, n); choice(4, n, p=quarters)"""
SINGLES = """
random(); standard_normal(); standard_exponential(); standard_cauchy(); uniform(0, x);
integers(0, k); poisson(x); poisson(1e6 * x); binomial(k, u); geometric(u); negative_binomial(x, u);
hypergeometric(k, 50, 30); logseries(u); normal(x, 2); exponential(x); laplace(x, 2);
standard_gamma(x); gamma(x, 2); beta(x, 2); chisquare(x); lognormal(u, 1); gumbel(x, 1);
logistic(x, 1); pareto(x); power(x); rayleigh(x); weibull(x); triangular(0, u, 1); standard_t(x);
bytes(8); choice(k); choice(few); choice(few, 2, replace=False); choice(2, p=[u, 1 - u]);
shuffle(few); permutation(5); multinomial(k, [u, 1 - u]); dirichlet([x, 2, 3])"""
REAL_LAWS = {  # each with its target on AVX-512, as a multiple of NumPy's speed
    "random(n)": 0.8, "uniform(-1, 2, n)": 1, "standard_normal(n)": 2, "normal(locations, 2)": 2.3,
    "standard_exponential(n)": 0.8, "laplace(0, 2, n)": 2.5, "lognormal(0, 1, n)": 1.2,
    "pareto(3, n)": 1.2, "gumbel(0, 1, n)": 1, "logistic(0, 1, n)": 0.8, "weibull(1.5, n)": 0.8,
    "rayleigh(2, n)": 0.6, "standard_cauchy(n)": 1.5, "standard_gamma(2.5, n)": 1,
    "beta(2, 3, n)": 0.7, "standard_t(5, n)": 0.9, "geometric(0.3, n)": 1.3,
}  # fmt: skip
FIRST_CALLS = """
choice(len(shares), p=shares); choice(len(shares), 1000, replace=False, p=shares);
choice(n, n // 100, replace=False); integers(0, 10**12, n); dirichlet([1, 2, 3, 4], n // 4);
hypergeometric(70, 50, 30, n); logseries(0.6, n)"""
FIRST_CALL_SCRIPT = """
import time, numpy as np, {module} as module
n, shares = 1 << 20, np.random.default_rng(0).dirichlet(np.ones(10**5))
rng = module.default_rng(1)
started = time.perf_counter()
rng.{call}
print(time.perf_counter() - started)
"""
SET_UPS = """
default_rng(k).random(); default_rng().random(); default_rng(k).normal(x, 2);
default_rng(k).integers(0, k)"""
IN_THREADS = "random(n); standard_normal(n); gamma(shapes); poisson(small); integers(0, 6, n)"

FORMULAS = {
    "poisson(x)": 1 << 18, "1/(1 + exp(-1/2 - 2*x))": 1 << 18, "poisson(10*exp(x/3))": 1 << 18,
    "erf(x)": 10_000, "exp(-x*rama())": 2000, "choice([1, x])": 500,
}  # fmt: skip


def inputs(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    return {
        "np": np, "n": count, "few": list("abcde"), "quarters": np.full(4, 0.25),
        "p": rng.uniform(0.01, 0.99, count), "locations": rng.normal(0, 100, count),
        "small": rng.uniform(0, 5, count), "large": rng.uniform(100, 1e6, count),
        "shapes": rng.uniform(0.2, 10, count), "trials": rng.integers(1, 1000, count),
        "shares": rng.dirichlet(np.ones(10**6)), "table": rng.random((count // 8, 8)),
        "steps": [(0.5 + 4 * u, u, 2 + int(100 * u)) for u in rng.uniform(0.1, 0.9, 500).tolist()],
    }  # fmt: skip


def work_of(statement: str, names: dict[str, Any]) -> partial[float]:
    return partial(timeit.Timer(statement, globals=names).timeit, 1)


def generators() -> dict[str, Any]:
    return {"ours": bs.default_rng(1), "numpy": np.random.default_rng(1)}


def compare(
    title: str, calls: str, names: dict[str, Any], unit: str, per: float, loop: str = ""
) -> None:
    """Print a table of the calls on the `ours` and `numpy` of `names`, and the median ratio.

    `loop` goes before each call. The times are divided by `per`, and include all set-up.
    """
    heading(title, "Call", f"Ours, {unit}", f"NumPy, {unit}", "Times NumPy's speed")
    times = []
    for call in map(str.strip, calls.split(";")):
        texts = f"ours.{call}", f"numpy.{STAND_INS.get(call, call)}"
        works = [work_of(loop + text, names) for text in texts]
        ours, numpy = best_seconds(*works, repeats=7 if loop else 3)  # the first may compile
        times.append((ours / per, numpy / per, numpy / ours))
        row(f"`{call}`", *times[-1])
    row("Median", *map(statistics.median, zip(*times, strict=True)))


def vectors() -> None:
    title = f"{COUNT:,} samples of the laws that run on vectors, as multiples of NumPy's speed"
    heading(title, "Call", "Target", "The CPU's widest", "AVX2", "No vectors")
    names, ratios = inputs(COUNT) | generators(), []

    def capped(cap: str, work: partial[float]) -> None:
        with mock.patch.dict(os.environ, BUFFON_VECTORS=cap):
            work()

    for call, target in REAL_LAWS.items():
        ours = work_of(f"ours.{call}", names)
        works = [partial(capped, cap, ours) for cap in ("avx512", "avx2", "off")]
        numpy, *seconds = best_seconds(work_of(f"numpy.{call}", names), *works, repeats=3)
        ratios.append([target, *(numpy / each for each in seconds)])
        row(f"`{call}`", *ratios[-1])
    row("Geometric mean", *map(statistics.geometric_mean, zip(*ratios, strict=True)))


def laws() -> None:
    title = f"{COUNT:,} samples at one parameter"
    compare(title, ONE_PARAMETER, inputs(COUNT) | generators(), "ns", COUNT * 1e-9)


def arrays() -> None:
    title = f"{COUNT:,} samples, each with its own parameters"
    compare(title, ARRAYS, inputs(COUNT) | generators(), "ns", COUNT * 1e-9)


def rarer_laws() -> None:
    count = COUNT // 4
    title = f"{count:,} samples of F, the noncentral laws, and those of von Mises, Wald and Zipf"
    compare(title, RARER_LAWS, inputs(count) | generators(), "ns", count * 1e-9)


def functions() -> None:
    heading("A function of each row", "Formula", "`apply`, ns", "`rng.sample` of its poisson, ns")
    rng, x = bs.default_rng(1), np.random.default_rng(0).uniform(0.1, 20, COUNT // 8)
    for text in ("1 + sin(x)", "1 + cos(x)", "1 + lgamma(x)"):
        works = (
            partial(bs.apply, {"x": x}, {"y": text}),
            partial(rng.sample, f"poisson({text})", x=x),
        )
        row(f"`{text}`", *(1e9 * each / len(x) for each in best_seconds(*works, repeats=3)))


def orders() -> None:
    title = f"Orders of {COUNT:,} items, and choices by 1e6 shares"
    compare(title, ORDERS, inputs(COUNT) | generators(), "ms", 1e-3)


def thousands() -> None:
    title, loop = "Repeated calls for 1,000 samples", "for _ in range(300):"
    compare(title, THOUSANDS, inputs(1000) | generators(), "µs", 300e-6, loop)


def singles() -> None:
    title = "Calls for one sample, each with a new parameter"
    compare(title, SINGLES, inputs(8) | generators(), "µs", 500e-6, "for x, u, k in steps:")


def set_ups() -> None:
    title, names = "Making a generator to draw once", inputs(8) | {"ours": bs, "numpy": np.random}
    compare(title, SET_UPS, names, "µs", 500e-6, "for x, u, k in steps:")


def first_calls() -> None:
    title = "The first call in a new process, with n = 1,048,576 and 1e5 shares"
    heading(title, "Call", "Ours, ms", "NumPy, ms", "Times NumPy's speed")

    def seconds(module: str, call: str) -> float:
        command = [sys.executable, "-c", FIRST_CALL_SCRIPT.format(module=module, call=call)]
        return min(float(subprocess.check_output(command)) for _ in range(3))  # one may compile

    for call in map(str.strip, FIRST_CALLS.split(";")):
        ours, numpy = seconds("buffon_stream", call), seconds("numpy.random", call)
        row(f"`{call}`", 1e3 * ours, 1e3 * numpy, numpy / ours)


def threads() -> None:
    heading("Two children of `spawn`", "Call", "In turn, ms", "In two threads, ms", "Gain")
    names, children = inputs(COUNT), bs.default_rng(1).spawn(2)

    def run_all(works: list[partial[float]], workers: int) -> None:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda work: work(), works))

    for call in map(str.strip, IN_THREADS.split(";")):
        works = [work_of(f"child.{call}", names | {"child": child}) for child in children]
        one, two = best_seconds(partial(run_all, works, 1), partial(run_all, works, 2))
        row(f"`{call}`", 1e3 * one, 1e3 * two, one / two)


def formulas() -> None:
    heading("A new number in each row", "Expression", "`rng.sample`, µs", "`compile().draw`, µs")
    rng, steps = bs.default_rng(1), np.random.default_rng(0).uniform(0.1, 3, 1 << 18)
    for text, rows in FORMULAS.items():
        compiled, few = bs.compile(text), steps[: min(rows, 2000)].tolist()
        together, singly = best_seconds(
            partial(rng.sample, text, x=steps[:rows]),
            lambda compiled=compiled, few=few: [compiled.draw(x=x) for x in few],
            repeats=3,
        )
        row(f"`{text}`", together / rows * 1e6, singly / len(few) * 1e6)


def noise() -> None:
    import opendp.prelude as dp

    dp.enable_features("contrib")
    heading(
        "Integer noise", "Law", "Ours, a scale for each, ns", "OpenDP, a scale for each, ns",
        "OpenDP, one scale, ns", "Times OpenDP's speed at one scale",
    )  # fmt: skip
    rng, scales = bs.default_rng(1), np.random.default_rng(0).uniform(1, 20, COUNT)
    integers, few, zeros = dp.atom_domain(T=int), scales[:300].tolist(), [0] * 20_000

    def each(make: Any) -> list[int]:
        return [make(integers, dp.absolute_distance(T=int), scale)(0) for scale in few]

    for law, make, distance in (
        (rng.discrete_gaussian, dp.m.make_gaussian, dp.l2_distance),
        (rng.discrete_laplace, dp.m.make_laplace, dp.l1_distance),
    ):
        at_one = make(dp.vector_domain(integers), distance(T=int), math.fsum(few) / len(few))
        works = partial(law, scales), partial(each, make), partial(at_one, zeros)
        seconds = np.array(best_seconds(*works, repeats=3)) / [COUNT, len(few), len(zeros)]
        row(f"`{law.__name__}`", *(1e9 * seconds), seconds[2] / seconds[0])


if __name__ == "__main__":
    run_sections(
        vectors, laws, arrays, orders, thousands, singles, set_ups, first_calls, threads, formulas,
        rarer_laws, functions, noise,
    )  # fmt: skip
