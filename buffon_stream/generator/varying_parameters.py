"""Draws single samples of an expression whose numbers keep changing, without planning each.

A formula, or a law of formulas, goes to the generator's sampler. In any other expression each
number v is written as c*u, for a signed power of two c and a known coin u, so one plan serves for
many v. What is left is planned with its numbers as they are, and that is where errors come from.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from buffon_stream.algebra.domains import Domain
from buffon_stream.algebra.intervals.balls import floor_of, precision
from buffon_stream.algebra.intervals.float_balls import BALL_BITS
from buffon_stream.analysis.endless_loops import halting
from buffon_stream.errors import ExpressionError
from buffon_stream.generator.engine import Engine
from buffon_stream.generator.formula_values import in_one_row, is_number, names_in, parts_of
from buffon_stream.generator.methods import METHODS, Method
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.graph.nodes import Node, bottom_up
from buffon_stream.lanes import Coin, each
from buffon_stream.lanes.interpreter import Port
from buffon_stream.language.expressions import Expression, expression
from buffon_stream.language.syntax.call_arguments import bind
from buffon_stream.laws.families import FAMILY_OF
from buffon_stream.laws.samplers.sampler import Reals
from buffon_stream.planner.given_numbers import GivenNumbers
from buffon_stream.planner.scope import Scope, ignore_warning
from buffon_stream.runtime.executors.scalar import Sample, scalar_machine

_LAWS = {machine: METHODS[law] for machine, law in (FAMILY_OF | {"coin": "bernoulli"}).items()}
_NOT_AT_ZERO = "logarithmic", "discrete_laplace", "discrete_gaussian"  # in the language
_UNIT = Domain("", 0, 1, "()")
_KEPT_PLANS = 256
_NEAR_AN_END = 4096  # bits, which tell 1/(1 + exp(-2000)) from 1


class Direct(NamedTuple):
    """A law's method that serves for an expression, and each argument's formula and domain."""

    method: Method
    arguments: list[tuple[Expression, Domain]]


@lru_cache(_KEPT_PLANS)
def direct(whole: Expression, numbers: frozenset[str]) -> Direct | None:
    """Find the method for a formula of these numbers, or a law of such formulas, if it is one."""
    name, operands = "coin", [whole]
    if whole.kind == "call" and whole.value in _LAWS:
        name, entry = whole.value, CATALOGUE[whole.value]
        operands = list(bind(whole, entry.usage, entry.signature).values())
    if not all(is_number(operand, numbers) for operand in operands):
        return None
    domains = list(_LAWS[name].domains.values())
    if name in _NOT_AT_ZERO:
        domains = [domain._replace(open_ends=domain.open_ends + "(") for domain in domains]
    return Direct(_LAWS[name], list(zip(operands, domains, strict=True)))


def argument(formula: Expression, domain: Domain, numbers: Mapping[str, Any]) -> Any:
    """Work out a formula as a sampler takes it, or give None unless it is surely in the domain."""
    given = numbers.get(formula.value) if formula.kind == "name" else None
    if type(given) is (int if domain.is_whole else float):
        return given if domain.holds(given) else None
    for bits in (BALL_BITS, _NEAR_AN_END):
        with precision(bits):
            if domain.holds(value := in_one_row(formula, numbers)):
                if domain.is_whole:
                    return floor_of(value) if value.is_integer() else None
                parts = parts_of(value)
                break
    else:
        return None
    if parts[1] == parts[2] == 0:
        return parts[0]
    return Reals(np.array([parts]), lambda _: in_one_row(formula, numbers))


def planned(whole: Expression, coins: Any, numbers: Mapping[str, Any]) -> Node:
    """Plan the expression with these numbers as if they were typed in it."""
    return halting(Scope(coins, warn=ignore_warning).with_numbers(numbers).machine(whole))


class Stepper:
    """Draws one sample at a time from an expression, with new numbers for each.

    `toss(name)` tosses a name that is given no number. Hold the engine's lock to draw.
    """

    def __init__(self, engine: Engine, meaning: GivenNumbers, toss: Any = None) -> None:
        self._engine, self._whole, self._toss = engine, meaning.whole, toss
        # A known coin can stand in for a number only where that number is a chance.
        self._takes_known_coins = not (meaning.chooses_a_column or meaning.gives_a_count)
        self._flip = Port(lambda _: (engine.rows.port(0xFF), 8))
        self._biases: dict[str, Any] = {}
        self._machine = lru_cache(_KEPT_PLANS)(self._new_machine)

    def _one(self, method: Method, values: list[Any]) -> int:
        if Reals not in map(type, values):
            return int(self._engine.rows.one(method.sampler, values))
        self._engine.rows.fill(method.sampler, values, out := np.empty(1, np.int64))
        return int(out[0])

    def _source(self, name: str, lanes: int) -> int:
        """Toss a coin once for each lane. Even one sample may ask for many, as a count does."""
        heads = 0
        for lane in each(lanes):
            if name in self._biases:
                heads |= self._one(METHODS["bernoulli"], [self._biases[name]]) << lane
            else:
                heads |= self._toss(name) << lane
        return heads

    def _new_machine(self, whole: Expression, *numbers: tuple[str, Any]) -> Callable[[], Sample]:
        coins = names_in(whole).difference(dict(numbers))
        sources: dict[str, Coin] = {name: partial(self._source, name) for name in coins}
        sources["flip"] = self._flip
        entropy = self._engine.entropy
        can_repeat = entropy.seed is not None or bool(entropy.path)
        return scalar_machine(_plan(whole, coins, numbers), sources, keeps_stream=can_repeat)

    def draw(self, numbers: Mapping[str, int | float | Fraction]) -> Sample:
        if law := direct(self._whole, frozenset(numbers)):
            values = [argument(*pair, numbers) for pair in law.arguments]
            if None not in values:
                sample = self._one(law.method, values)
                return sample == 1 if law.method.dtype is np.bool_ else sample
        elif self._takes_known_coins and (machine := self._with_known_coins(numbers)):
            return machine()
        self._biases = {}
        return self._machine(self._whole, *numbers.items())()

    def _with_known_coins(self, numbers: Mapping[str, Any]) -> Callable[[], Sample] | None:
        """Give a machine in which known coins stand for the numbers, and set their biases.

        Give None if the expression has no plan in that form.
        """
        # Integers are counts and powers, which machines need to know.
        moving = frozenset(name for name, value in numbers.items() if not isinstance(value, int))
        shell, parts = _with_placeholders(self._whole, frozenset(numbers), moving)
        scales, self._biases = [], {}
        for name, part in parts.items():
            bias, scale = argument(part, _UNIT, numbers), 1.0
            if bias is None:
                with precision(BALL_BITS):
                    size = float(in_one_row(part, numbers))
                if not 0 < abs(size) < 2.0**1000:
                    return None
                scale = math.copysign(2.0 ** max(math.frexp(size)[1], 0), size)
                if (bias := argument(_divided(part, scale), _UNIT, numbers)) is None:
                    return None
            self._biases[f"{name}_coin"] = bias
            scales.append((name, scale))
        fixed = [(name, numbers[name]) for name in sorted(names_in(shell)) if name in numbers]
        if not parts or (typed := _with_a_plan(shell, (*fixed, *scales))) is None:
            return None
        return self._machine(typed)


@lru_cache(_KEPT_PLANS)
def _plan(whole: Expression, coins: frozenset[str], numbers: tuple[tuple[str, Any], ...]) -> Node:
    return planned(whole, sorted(coins), dict(numbers))


@lru_cache(_KEPT_PLANS)
def _with_a_plan(shell: Expression, numbers: tuple[tuple[str, Any], ...]) -> Expression | None:
    """Write these numbers into the expression, as they only scale coins, and see if it has a plan.

    One with an operation will not do, since that would take the coin u for 0 or 1.
    """
    whole = shell.with_parts({name: expression(Fraction(number)) for name, number in numbers})
    try:
        root = _plan(whole, names_in(whole), ())
    except ExpressionError:
        return None
    return None if any(node.is_operation for node in bottom_up(root)) else whole


@lru_cache(_KEPT_PLANS)
def _divided(part: Expression, scale: float) -> Expression:
    return part * expression(1 / Fraction(scale))


@lru_cache(_KEPT_PLANS)
def _with_placeholders(
    whole: Expression, numbers: frozenset[str], moving: frozenset[str]
) -> tuple[Expression, dict[str, Expression]]:
    """Put `c * c_coin` in the place of each largest formula that has a moving number in it.

    Give the new expression, and those formulas by the names of their c.
    """
    parts: dict[str, Expression] = {}
    taken = {part.value for part, _ in whole.parts() if part.kind in ("name", "text")}
    stem = "c" * (1 + max(map(len, taken), default=0))
    bound = {name for _, names in whole.parts() for name in names}

    @cache
    def substitute(part: Expression) -> Expression:
        if moving.isdisjoint(names_in(part)):
            return part
        if not is_number(part, numbers - bound):
            return replace(part, operands=tuple(map(substitute, part.operands)))
        parts[name := f"{stem}{len(parts)}"] = part
        return Expression("name", name) * Expression("name", f"{name}_coin")

    return substitute(whole), parts
