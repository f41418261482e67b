"""`explain`, `cost` and `cost_series`, whose results the commands also print as JSON."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from buffon_stream import advice
from buffon_stream.algebra.intervals.formula_ranges import UNIT, Range
from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.analysis import graph_pictures
from buffon_stream.analysis.endless_loops import NEVER_HALTS, cost_warnings
from buffon_stream.analysis.graph_values import value
from buffon_stream.analysis.slowness import estimated_means, slowness
from buffon_stream.analysis.staircase_moments import share_kept
from buffon_stream.analysis.variances import standard_deviation
from buffon_stream.api.keywords import Formula, PathLike, Seed
from buffon_stream.api.requests import OUTPUT_NAME, Request, plan
from buffon_stream.api.shared_help import BAD_EXPRESSION, INTERRUPTED, documented
from buffon_stream.checks.cost import measured_costs
from buffon_stream.checks.cost.cost_plots import plot_costs
from buffon_stream.checks.cost.schema_costs import schema_cost_series
from buffon_stream.errors import UsageError, import_extra, near_miss
from buffon_stream.graph.catalogue import require
from buffon_stream.graph.nodes import Node
from buffon_stream.hints import Number, Whole
from buffon_stream.machines.known_coins import require_probability
from buffon_stream.machines.permutation_classes import exact_share
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.stream_versions import for_stream
from buffon_stream.runtime.segments import Output
from buffon_stream.session.quantities import sample_count
from buffon_stream.session.sessions import Options
from buffon_stream.session.stream_choice import settled
from buffon_stream.sources.specs import Entropy, Input, stream_version


def _bias(name: str, given: Any) -> Fraction:
    form = Scope().number(given)
    require_probability(form)
    require(form.rational is not None, f"the bias of {name} must be rational")
    return form.rational or Fraction(0)


def exact_biases(biases: Mapping[str, Any]) -> dict[str, Fraction]:
    return {name: _bias(name, given) for name, given in biases.items()}


def planned(
    expr: Formula, biases: Mapping[str, Any] | None, bounds: Mapping[str, tuple[Any, Any]] | None
) -> tuple[Node, dict[str, Fraction], dict[str, Range]]:
    """Plan an expression for a report, and return its graph, exact biases and promises."""
    promises = {
        n: Input((), min=low, max=high).promise for n, (low, high) in (bounds or {}).items()
    }
    with advice.through("report"):
        root = plan(expr, None, promises)
    exact = exact_biases(biases or {})
    for name in exact.keys() & promises.keys():
        low, high = promises[name]
        require(low <= exact[name] <= high, f"the bias of {name} breaks its promise")
    return root, exact, promises


def as_run(root: Node, seed: Seed, stream: Whole | None, n: int = 0) -> Request:
    """Return the request that a run with this seed and stream version would make of a graph."""
    entropy = Entropy.of(None, seed, None, stream=stream)
    [output], entropy = settled([Output(OUTPUT_NAME, root)], entropy, Options())
    return Request(output, n, entropy)


def require_biases(root: Node, biases: Mapping[str, Fraction]) -> None:
    for name in sorted(root.inputs - set(biases)):
        hint = near_miss(name, [*biases, "pi", "flip", "euler"])
        raise UsageError(
            f"{name!r} is an unknown coin.{hint} Give it a bias to try, as with {advice.bias(name)}"
        )


def warnings_if_it_halts(root: Node, biases: Mapping[str, Fraction]) -> list[str]:
    """Return the warnings about a graph's cost, but refuse a graph that never halts."""
    warnings = cost_warnings(root, {name: (bias, bias) for name, bias in biases.items()})
    for warning in warnings:
        require(NEVER_HALTS not in warning, warning)
    return warnings


def explanation(
    root: Node,
    biases: Mapping[str, Fraction],
    promises: Mapping[str, Range],
    estimates: Collection[str] = (),
) -> dict[str, Any]:
    """Build the report of `explain` for one graph. `estimates` names the inputs that give them."""
    texts = graph_pictures.captions(root)
    ranges = {**promises, **{name: (bias, bias) for name, bias in biases.items()}}
    warnings = cost_warnings(root, ranges)
    tried = {
        n: biases.get(n, sum(promises.get(n, UNIT), Fraction(0)) / 2) for n in sorted(root.inputs)
    }
    points = {name: (bias, bias) for name, bias in tried.items()}
    is_priced = not (root.gives_rows or (warnings and cost_warnings(root, points)))
    is_slow = is_priced and slowness(root, points)
    simulated = measured_costs.rough_means(root, tried) if is_priced and not is_slow else None
    method = "simulated" if simulated else "estimated" if is_priced else None
    means = simulated or (estimated_means(root, points) if is_priced else None)
    if means:  # an estimate becomes a toss by two flips
        means["flip"] = round(means["flip"] + 2 * sum(means.get(name, 0) for name in estimates), 6)
    warnings += filter(None, [slowness(root, ranges) if is_priced else None])
    is_no_law = root.is_coin or root.gives_rows
    return {
        "type": "rows" if root.gives_rows else np.dtype(root.machine.dtype).name,
        "formula": texts[root],
        "value": value(root, biases),
        "standard_deviation": None if is_no_law else standard_deviation(root, biases),
        **({"share_kept": kept} if (kept := share_kept(root)) is not None else {}),
        "inputs": sorted(root.inputs),
        "machines": [
            {"name": task.title, "formula": texts[task]} for task in graph_pictures.tasks(root)
        ],
        "tree": list(graph_pictures.tree(root)),
        "warnings": warnings,
        "flips_per_sample": means and means.pop("flip"),
        "tosses_per_sample": means,
        "cost_method": method,
        "cost_biases": {name: float(bias) for name, bias in tried.items()},
    }


@documented(Raises=BAD_EXPRESSION, Stopping=INTERRUPTED)
def explain(
    expr: Formula,
    *,
    biases: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    stream: Whole | None = None,
) -> dict[str, Any]:
    """How an expression would be sampled, what it is worth and what a sample costs.

    Args:
        stream: The version to explain, 1 or 2. The default is that of a run with no seed.

    Returns:
        A dict, as `buffon explain --json` prints it. A figure that is not known is None.
        "type", "formula", "inputs": the samples' dtype, their formula, and its unknown coins.
        "value": a coin's chance of heads, or a law's mean. It has only digits that are right.
        "standard_deviation": of a law, to four digits.
        "share_kept": only with a `density` or `pmf`, the share of its trials that are kept.
        "tree", "machines": the parts, as lines of text and as dicts.
        "flips_per_sample", "tosses_per_sample": the mean cost, with the coins at "cost_biases".
        "cost_method": "simulated", to about two digits, or "estimated" where the cost is huge.
        "warnings": sentences on a cost that is huge or infinite.

    Example:
        >>> report = bs.explain("poisson(4)")
        >>> report["value"], report["standard_deviation"]
        (4.0, 2.0)
    """
    root, exact, promises = planned(expr, biases, bounds)
    return explanation(as_run(root, None, stream).output.root, exact, promises)


@documented(Raises=BAD_EXPRESSION, Stopping=INTERRUPTED)
def cost(
    expr: Formula,
    n: Number = 100_000,
    *,
    seed: Whole | str = 1,
    biases: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    plot: PathLike | None = None,
    stream: Whole | None = None,
) -> dict[str, Any]:
    """Measure the flips and tosses of single samples. Each unknown coin needs a bias.

    Args:
        n: How many samples to measure.
        plot: A file to draw the histogram and the log tail in. It needs the `plot` extra.
        stream: The version to measure, 1 (the default) or 2.

    Returns:
        A dict of "samples", "warnings", "flips", and "tosses" by each coin's name. A cost is a
        dict of "mean", "max", "quantiles" and "distribution".

    Example:
        >>> bs.cost("flip*flip", 100)["flips"]["max"]
        2
    """
    root, exact, _ = planned(expr, biases, bounds)
    require_biases(root, exact)
    require(sample_count(n) >= 1, "a cost needs at least 1 sample")
    warnings = warnings_if_it_halts(root, exact)
    if plot is not None:
        import_extra("matplotlib", "plot")
    root = for_stream(root, stream_version(stream) or 1)
    measured = measured_costs.measure(root, exact, sample_count(n), str(seed))
    if plot is not None:
        plot_costs(str(expr), measured, Path(plot))
    summaries = {name: distribution.summary() for name, distribution in measured.items()}
    return {
        "samples": sample_count(n),
        "flips": summaries.pop("flip"),
        "tosses": summaries,
        "warnings": warnings,
    }


@documented(Raises=BAD_EXPRESSION, Stopping=INTERRUPTED)
def cost_series(
    order: str | Callable[[tuple[int, ...]], object], x: Formula, terms: Whole = 8
) -> list[Fraction]:
    """The exact P(k flips), for k < terms, of the von Neumann schema on the full trie.

    Args:
        order: A built-in class of permutations, such as "sorted", or a function that tests one.
        x: The coin's bias, a rational. Its tosses are not counted.
        terms: How many: at most 100, or 10 with a function.

    Returns:
        A list of Fractions.

    Example:
        >>> bs.cost_series("sorted", "1/2", 2)
        [Fraction(3, 4), Fraction(0, 1)]
    """
    bias = _bias("x", x)
    require(0 < bias < 1, "x must lie strictly between 0 and 1")
    count, most = plain(terms), 10 if callable(order) else 100
    require(1 <= count <= most, f"this class can have 1 to {most} terms")
    return schema_cost_series(lambda n: exact_share(order, n), bias, count)
