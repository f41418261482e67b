"""Works out a law's standard deviation, for reports. A formula's operands are independent."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

from flint import arb

from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.intervals.balls import approximate, precision
from buffon_stream.algebra.symbolic.forms import as_form
from buffon_stream.analysis.digit_accuracy import right_digits
from buffon_stream.analysis.formula_moments import (
    NO_ANSWER,
    Spreads,
    law_of,
    value_operands,
    without_wrappers,
)
from buffon_stream.analysis.graph_values import Values
from buffon_stream.analysis.staircase_moments import estimate
from buffon_stream.graph.nodes import Node
from buffon_stream.laws.families import FAMILY_OF
from buffon_stream.laws.kernels import integer_laws
from buffon_stream.laws.kernels.dice import dice
from buffon_stream.laws.textbook import TEXTBOOK
from buffon_stream.operations import steps
from buffon_stream.operations.densities import stairs_in
from buffon_stream.operations.terms import Step, Task, Term

_DIGITS = 4
_BITS = 2400  # for the terms that cancel at a parameter such as 1e-300
# The kernels of coins whose law is a family's, at the values of their children.
_KERNELS: dict[Callable[..., Any], Callable[..., tuple[str, list[float]]]] = {
    integer_laws.thinned_poisson: lambda rate, x: ("poisson", [rate * x]),
    integer_laws.counted: lambda n, x: ("binomial", [n, x]),
    integer_laws.run_length: lambda x: ("geometric", [x]),
    integer_laws.log_series: lambda x: ("logseries", [x]),
}


class Moments(NamedTuple):
    mean: float
    variance: float

    def times(self, other: Moments) -> Moments:
        """Give the moments of the product of two independent values."""
        (m, v), (n, w) = self, other
        return Moments(m * n, v * w + v * n * n + w * m * m)


def _mixed(parts: Sequence[tuple[float, Moments]]) -> Moments:
    """Give the moments of a mixture, from each part's share and moments."""
    mean = math.fsum(share * part.mean for share, part in parts)
    return Moments(mean, math.fsum(w * (v + (m - mean) ** 2) for w, (m, v) in parts))


def _of_family(name: str, parameters: Sequence[float]) -> Moments:
    """Give a declared law's moments from its textbook formulas, with NaN where digits are lost."""
    at = list(map(arb, parameters))
    if name in ("binomial", "geometric", "logseries") and 0 < 1 - parameters[-1] < 1e-10:
        return Moments(math.nan, math.nan)  # a float has too few digits of 1 - p
    facts = TEXTBOOK[name]
    variance = right_digits(arb(facts.variance(*at)))
    return Moments(float(facts.mean(*at)), math.nan if variance is None else variance)


class _Variances(Spreads):
    def moments(self, term: Term) -> Moments:
        """Give a term's moments, by a formula if there is one, or else by listing its values."""
        term = without_wrappers(term)
        found = self._of_step(term) if isinstance(term, Step) else None
        found = self._of_machine(term.node) if isinstance(term, Task) else found
        return found or _mixed([(w, Moments(x, 0)) for x, w in self._spread(term).items()])

    def _of_machine(self, node: Node) -> Moments | None:
        match node.machine.function, node.arguments:
            case function, (int(top),) if function is dice:
                return _of_family("uniform", [top + 1])
            case function, _ if function in _KERNELS:
                return _of_family(*_KERNELS[function](*map(self._mean_of, node.children)))
            case _, (*_, last) if call := getattr(getattr(last, "meaning", None), "call", ()):
                name, *given = call
                return _of_family(FAMILY_OF[name], [approximate(as_form(p)) for p in given])
        return None

    def _of_step(self, step: Step) -> Moments | None:
        if stairs := stairs_in(step):
            return Moments(estimate(stairs).mean, estimate(stairs).variance)
        operands, name = value_operands(step), law_of(step)
        parts = map(self.moments, operands)
        if name == "poisson":
            mean, variance = next(parts)
            return Moments(mean, mean + variance)
        if name in ("normal", "laplace"):
            (mean, variance), scale = parts
            return Moments(mean, variance + scale.times(_of_family(name, [0, 1])).variance)
        if name:
            return _mixed([(share, _of_family(name, at)) for share, at in self._joint(operands)])
        match step.function:
            case exact.plus:
                return Moments(*map(math.fsum, zip(*parts, strict=True)))
            case exact.times:
                return reduce(Moments.times, parts)
            case steps.negated:
                return next(parts).times(Moments(-1, 0))
            case exact.over:
                inverses = [(w, Moments(1 / x, 0)) for w, (x,) in self._joint(operands[1:])]
                return next(parts).times(_mixed(inverses))
            case steps.summed:
                (m, v), (count, w) = parts
                return Moments(m * count, count * v + w * m * m)
            case steps.chosen:
                heads = next(parts).mean
                return _mixed(list(zip((heads, 1 - heads), parts, strict=True)))
        return None


def standard_deviation(root: Node, biases: Mapping[str, Fraction]) -> float | None:
    """Give a graph's standard deviation to a few digits, or None if it is infinite or unknown."""
    if not root.inputs <= set(biases):
        return None
    values = Values(root, {name: float(bias) for name, bias in biases.items()})
    try:
        with precision(_BITS):
            spreads = _Variances(values._of_graph, values._mass)
            deviation = math.sqrt(spreads.moments(Task(root)).variance)
    except NO_ANSWER:
        return None
    return float(f"{deviation:.{_DIGITS}g}") if math.isfinite(deviation) else None
