"""Estimates the mean of a formula of laws, and its masses where it has few values.

The operands of a step are independent, so means pass through sums and products. Any other step
lists the values of its operands with their probabilities, in what is called a *spread*, and goes
through every combination. All of this is in floats, and is only for reports. Where there is no
formula, or the work is too much, the answer is NaN.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from flint import arb

from buffon_stream.algebra.functions import function_of_step
from buffon_stream.algebra.intervals import certified, exact
from buffon_stream.algebra.intervals.balls import approximate, precision
from buffon_stream.analysis.digit_accuracy import ROUNDING, estimated
from buffon_stream.analysis.staircase_moments import estimate as staircase_estimate
from buffon_stream.graph.nodes import Node
from buffon_stream.laws.families import law_name_of
from buffon_stream.laws.samplers.ranged_laws import HAS_HIGH, HAS_LOW
from buffon_stream.laws.textbook import TEXTBOOK, IntegerFormulas, RealFormulas
from buffon_stream.laws.textbook_ranges import chance_between, mean_between
from buffon_stream.operations import steps, truncation
from buffon_stream.operations.densities import stairs_in
from buffon_stream.operations.terms import FLIPS, ROW, Held, Known, Plain, Step, Task, Term

Spread: TypeAlias = dict[float, float]  # each value's probability
_NEGLIGIBLE = 1e-10  # of the whole, that a list may lack
_CUTS = (1e-60, 1e-40), (1e-20, 1e-15)  # the least mass that is listed: in earnest, and to compare
_MOST_WORK = 300_000  # masses and pairs of values, for one formula
_PASSED_ON = {
    *(None, steps.checked, steps.checked_whole, steps.rounded),
    *(exact.number, certified.real, certified.unrounded),
}
_ARITHMETIC: dict[Any, Callable[..., Any]] = {
    **{step: steps.IN_INTEGERS[step] for step in (steps.compared, steps.compared_twice)},
    **{exact.plus: np.add, exact.times: np.multiply, exact.over: np.divide, exact.power: np.power},
    **{steps.negated: np.negative, steps.absolute: np.abs, steps.whole_power: np.power},
    **{steps.least: np.minimum, steps.greatest: np.maximum},
    **{exact.whole_below: np.floor, exact.whole_nearest: np.rint},
    steps.clipped: lambda x, low, high, _: np.clip(x, low, high),
    **{steps.quotient: np.floor_divide, steps.remainder: np.remainder},
}


class _Unknown(Exception):
    """There is no formula for this, or it would take too much work."""


NO_ANSWER = _Unknown, ArithmeticError, ValueError


def without_wrappers(term: Term) -> Term:
    """Strip the checks, roundings and task boundaries that leave a term's law as it is."""
    while isinstance(term, Step) and term.function in _PASSED_ON:
        term = term.operands[0]
    if isinstance(term, Task) and (term.node.is_operation or term.is_real):
        if not term.node.as_steps:
            raise _Unknown
        return without_wrappers(term.node.as_steps())
    return term


def law_of(step: Step) -> str:
    """Give the name of the law that a step draws from, or "" if it draws from none."""
    return "integers" if step.function is steps.integers else law_name_of(step.function)


def _mean_at(facts: RealFormulas | IntegerFormulas, parameters: Iterable[float]) -> float:
    return float(facts.mean(*map(arb, parameters)))


def _mass_at(facts: IntegerFormulas, parameters: Iterable[float], k: int) -> float:
    return float(facts.mass(k, *map(arb, parameters)))


def _sharp(x: arb) -> float:
    if not (x.is_finite() and x.rad() < 1e-16 * abs(x.mid()) + 1e-40):
        raise _Unknown
    return float(x) if x != 0 else 0.0


def _open_ended(low: float, high: float, ends: float) -> tuple[float, float]:
    return low if int(ends) & HAS_LOW else -math.inf, high if int(ends) & HAS_HIGH else math.inf


class Spreads:
    """Estimates the means and masses of operations.

    `mean_of` and `mass_of` give those of the machines that are not operations. A value whose
    probability is below `cut` is left out of a spread.
    """

    def __init__(
        self,
        mean_of: Callable[[Node], float],
        mass_of: Callable[[Node, int], float],
        cut: float = _CUTS[-1][0],
    ) -> None:
        self._mean_of, self._mass_of, self._cut = mean_of, mass_of, cut
        self._work = 0
        self._rounding = 0.0  # what sums have lost, which matters where their terms cancel
        self._spread = cache(self._new_spread)

    def mean(self, root: Node) -> float:
        self._work = 0
        try:
            with precision(192):
                return self._mean(Task(root))
        except NO_ANSWER:
            return math.nan

    def mean_and_error(self, root: Node) -> arb:
        """Give the mean as a ball, whose radius comes from a second run with shorter lists."""
        for cuts in _CUTS:
            runs = [Spreads(self._mean_of, self._mass_of, cut) for cut in cuts]
            if math.isfinite(best := runs[0].mean(root)):
                return estimated([best, runs[1].mean(root)], runs[0]._rounding)
        return arb.nan()

    def _sum(self, terms: Iterable[float]) -> float:
        listed = list(terms)
        self._rounding += ROUNDING * sum(map(abs, listed))
        return math.fsum(listed)

    def _mixture(self, parts: Iterable[tuple[float, Spread]]) -> Spread:
        mixed: defaultdict[float, float] = defaultdict(float)
        for share, spread in parts:
            for value, mass in spread.items():
                mixed[value] += share * mass
        return {value: mass for value, mass in mixed.items() if mass > self._cut}

    def _within(self, law: Spread, low: float, high: float) -> Spread:
        """Give a spread's law, given that its value lies from `low` to `high`."""
        inside = {value: mass for value, mass in law.items() if low <= value <= high}
        if (share := sum(inside.values())) < 1e17 * self._cut:  # what was left out would show
            raise _Unknown
        return self._mixture([(1 / share, inside)])

    def mass(self, root: Node, outcome: int) -> float:
        self._work = 0
        try:
            with precision(192):
                return self._spread(without_wrappers(Task(root))).get(outcome, 0.0)
        except NO_ANSWER:
            return math.nan

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise _Unknown

    def _listed(self, mean: float, mass: Callable[[int], float], price: int) -> Spread:
        """List a law of integers outwards from its mean, at `price` units of work for each mass."""
        if not abs(mean) < 2**52:
            raise _Unknown
        spread: Spread = {}
        left, distance, last = 1.0, 0, 1.0
        while left > _NEGLIGIBLE or last > self._cut:
            self._spend(2 * price)
            pair = {float(k): mass(k) for k in (round(mean) + distance, round(mean) - distance - 1)}
            if math.isnan(last := sum(pair.values())):
                raise _Unknown
            spread |= {value: share for value, share in pair.items() if share}
            left, distance = left - last, distance + 1
        return spread

    def _joint(self, terms: Sequence[Term]) -> Iterable[tuple[float, tuple[float, ...]]]:
        """Give each combination of the values of independent terms, after its probability."""
        spreads = [self._spread(without_wrappers(term)) for term in terms]
        self._spend(math.prod(map(len, spreads)))
        masses = map(math.prod, itertools.product(*(spread.values() for spread in spreads)))
        return zip(masses, itertools.product(*spreads), strict=True)

    def _new_spread(self, term: Term) -> Spread:
        if isinstance(term, Held):
            raise _Unknown
        if isinstance(term, Known | Plain):
            return {approximate(term.form) if isinstance(term, Known) else term.value: 1.0}  # type: ignore[dict-item]
        if isinstance(term, Task):
            mass = partial(self._mass_of, root := term.node)
            return self._listed(self._mean_of(root), mass, 30)
        if not isinstance(term, Step):
            raise _Unknown
        operands = value_operands(term)
        if isinstance(facts := TEXTBOOK.get(law_of(term)), IntegerFormulas):
            return self._mixture(
                (share, self._listed(_mean_at(facts, at), partial(_mass_at, facts, at), 3))
                for share, at in self._joint(operands)
            )
        if (ranged := truncation.as_textbook(term)) and ranged[0] == "poisson":
            return self._mixture(
                (at[0], self._poisson_between(*at[1:])) for at in self._ranges(term)
            )
        match term.function:
            case steps.first_within:
                law = self._spread(without_wrappers(operands[0]))
                return self._mixture(
                    (w, self._within(law, *_open_ended(*ends)))
                    for w, ends in self._joint(operands[1:])
                )
            case steps.tossed:
                return {0.0: 1 - (heads := self._mean(operands[0])), 1.0: heads}
            case steps.chosen:
                heads = self._mean(operands[0])
                sides = (self._spread(without_wrappers(side)) for side in operands[1:])
                return self._mixture(zip((heads, 1 - heads), sides, strict=True))
            case steps.summed:
                return self._sums(
                    *(self._spread(without_wrappers(operand)) for operand in operands)
                )
            case steps.first_inside:
                law = self._spread(without_wrappers(operands[0]))
                return self._mixture(
                    (w, self._within(law, *ends)) for w, ends in self._joint(operands[1:])
                )
            case steps.compared if operands[0].is_real != operands[2].is_real:
                return {0.0: 1 - (heads := self._chance(*operands)), 1.0: heads}
        called = function_of_step(term.function)
        estimate = called.in_numpy if called else _ARITHMETIC.get(term.function)
        if not estimate:
            raise _Unknown
        masses, settings = zip(*self._joint(operands), strict=True)
        columns = [
            operand.value if isinstance(operand, Plain) else column
            for operand, column in zip(operands, np.array(settings).T, strict=True)
        ]
        with np.errstate(all="ignore"):
            results = estimate(*columns[-len(called.parameters) :] if called else columns)
        # To 15 digits, so that 3*(1/3) is the 1 that it should be.
        values = [float(f"{value:.15g}") if value % 1 else value for value in results.tolist()]
        return self._mixture(
            (mass, {value: 1.0}) for mass, value in zip(masses, values, strict=True)
        )

    def _ranges(self, step: Step) -> Iterable[tuple[float, str, list[arb], arb, arb]]:
        """Give each setting of a law in a range, for `textbook_ranges`, after its chance."""
        name, parameters, ends = truncation.as_textbook(step) or ("", [], [])
        finite = [end for end in ends if isinstance(end, Term)]
        for share, setting in self._joint([*parameters, *finite]):
            self._spend(100)
            values = iter(setting[len(parameters) :])
            low, high = (arb(next(values) if isinstance(end, Term) else end) for end in ends)
            low = low.ceil() - 1 if name == "poisson" and low.is_finite() else low
            yield share, name, list(map(arb, setting[: len(parameters)])), low, high

    def _poisson_between(self, name: str, at: list[arb], low: arb, high: arb) -> Spread:
        facts, share = TEXTBOOK[name], chance_between(name, at, low, high)
        assert isinstance(facts, IntegerFormulas)
        return self._listed(
            _sharp(mean_between(name, at, low, high)),
            lambda k: float(facts.mass(k, *at) / share) if low < k <= high else 0.0,
            3,
        )

    def _sums(self, law: Spread, counts: Spread) -> Spread:
        """Give the spread of the sum of a random count of draws from a law."""
        parts, so_far = [], {0.0: 1.0}
        for count in range(int(max(counts)) + 1):
            parts.append((counts.get(count, 0.0), so_far))
            self._spend(len(law) * len(so_far))
            so_far = self._mixture(
                (w, {x + y: v for y, v in law.items()}) for x, w in so_far.items()
            )
        return self._mixture(parts)

    def _chance(self, a: Term, relation: Any, b: Term) -> float:
        """Give the chance that a comparison holds, where one side is a real law, with no ties."""
        real, other = (a, b) if a.is_real else (b, a)
        law = without_wrappers(real)
        if not isinstance(law, Step) or not isinstance(
            facts := TEXTBOOK.get(law_of(law)), RealFormulas
        ):
            raise _Unknown
        cdf = facts.cdf
        sides = (steps.BELOW, steps.ABOVE) if a.is_real else (steps.ABOVE, steps.BELOW)
        under, over = (bool(relation.value & side) for side in sides)
        chance = 0.0
        with precision(1200):  # so that 1 - cdf is right as far as floats reach
            for share, at in self._joint([other, *value_operands(law)]):
                self._spend(10)
                below = cdf(*map(arb, at))
                chance += share * float(below * under + (1 - below) * over)
        return chance

    def _mean(self, term: Term) -> float:
        if isinstance(term := without_wrappers(term), Task):
            return self._mean_of(term.node)
        if stairs := stairs_in(term):
            self._rounding += (found := staircase_estimate(stairs)).mean_error
            return found.mean
        if isinstance(term, Step):
            operands = value_operands(term)
            means = map(self._mean, operands)
            if truncation.as_textbook(term):
                return self._sum(at[0] * _sharp(mean_between(*at[1:])) for at in self._ranges(term))
            if facts := TEXTBOOK.get(law_of(term)):
                if facts.is_mean_linear:
                    return _mean_at(facts, means)
                return self._sum(w * _mean_at(facts, at) for w, at in self._joint(operands))
            match term.function:
                case exact.plus:
                    return self._sum(means)
                case exact.times | steps.summed | steps.tossed:
                    return math.prod(means)
                case steps.negated:
                    return -next(means)
                case exact.over:
                    return next(means) * sum(w / x for w, (x,) in self._joint(operands[1:]))
                case steps.chosen:
                    heads, first, second = means
                    return self._sum([heads * first, (1 - heads) * second])
        return self._sum(value * mass for value, mass in self._spread(term).items())


def value_operands(step: Step) -> list[Term]:
    """Give a step's operands, without the flips, the row's number and the texts of errors."""
    return [
        operand
        for operand in step.operands
        if operand not in (FLIPS, ROW) and not isinstance(getattr(operand, "value", 0), str)
    ]
