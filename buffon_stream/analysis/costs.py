"""What one sample costs: measured on the scalar machine, or exact for the von Neumann schema."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from flint import fmpq, fmpq_poly

from buffon_stream.analysis.scalar import scalar_machine
from buffon_stream.errors import RunError
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes.interpreter import Port
from buffon_stream.language.recursion import room_to_recurse

QUANTILES = (50, 90, 99, 99.9)
_LONGEST_SAMPLE = 20_000_000  # flips and tosses


@dataclass(frozen=True)
class Distribution:
    counts: Counter[int]

    def quantile(self, percent: float) -> int:
        wanted, seen = percent / 100 * self.counts.total(), 0
        return next(cost for cost, n in sorted(self.counts.items()) if (seen := seen + n) >= wanted)

    def summary(self) -> dict[str, Any]:
        samples = self.counts.total()
        return {
            "mean": sum(cost * n for cost, n in self.counts.items()) / samples,
            "quantiles": {f"{q / 100:g}": self.quantile(q) for q in QUANTILES},
            "max": max(self.counts),
            "distribution": {str(cost): n / samples for cost, n in sorted(self.counts.items())},
        }


def measure(
    root: Node, biases: Mapping[str, Fraction], samples: int, seed: int | str
) -> dict[str, Distribution]:
    """The flips, under "flip", and the tosses of each input. Inputs are simulated."""
    generator = random.Random(seed)
    spent = 0

    def simulated(bias: Fraction | None) -> Callable[[int], tuple[int, int]]:
        def more(_: int) -> tuple[int, int]:
            nonlocal spent
            spent += 1 if bias is not None else 64
            if spent > _LONGEST_SAMPLE:
                raise RunError(
                    f"one sample took over {_LONGEST_SAMPLE:,} tosses. It may never halt"
                )
            if bias is None:
                return generator.getrandbits(64), 64
            return generator.randrange(bias.denominator) < bias.numerator, 1

        return more

    ports = {name: Port(simulated(biases.get(name))) for name in ["flip", *sorted(root.inputs)]}
    costs: dict[str, Counter[int]] = {name: Counter() for name in ports}
    with room_to_recurse():
        draw = scalar_machine(root, ports)
        for _ in range(samples):
            before, spent = [port.used for port in ports.values()], 0
            draw()
            for (name, port), used in zip(ports.items(), before, strict=True):
                costs[name][port.used - used] += 1
    return {name: Distribution(counts) for name, counts in costs.items()}


def schema_cost_series(share: Callable[[int], Fraction], x: Fraction, terms: int) -> list[Fraction]:
    """P(C = k) for k < terms, where C counts the flips of the full trie but not those of x.

    It is H+/(1 - H-) of the paper's theorem on the schema, with the factor q**n that its recurrence
    for h(n) lacks. `share(n)` is Pn/n!. A trie of n ≥ 2 leaves costs at least n flips.
    """

    def over(top: fmpq_poly, bottom: fmpq_poly) -> fmpq_poly:
        quotient: list[fmpq] = []
        for k in range(terms):
            known = sum((bottom[k - j] * c for j, c in enumerate(quotient)), fmpq(0))
            quotient.append((top[k] - known) / bottom[0])
        return fmpq_poly(quotient)

    def rational(number: Fraction) -> fmpq:
        return fmpq(number.numerator, number.denominator)

    q = fmpq_poly([0, 1])
    tries = [q**0, q**0]
    for n in range(2, terms):
        splits = sum((math.comb(n, k) * tries[k] * tries[n - k] for k in range(1, n)), 0 * q)
        tries.append(over(q**n * splits, 2**n - 2 * q**n))
    kept = dropped = 0 * q
    for n, trie in enumerate(tries):
        if not trie.is_zero():
            kept += trie * rational((1 - x) * x**n * share(n))
            dropped += trie * rational((1 - x) * x**n * (1 - share(n)))
    series = over(kept, 1 - dropped)
    return [Fraction(int(series[k].p), int(series[k].q)) for k in range(terms)]
