"""Enters in the language the names that give or take laws.

Each declared law that has a summary gets its name here. A name builds a term, which may only hold a
plain node where a kernel serves.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any, TypeAlias

from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.intervals.balls import ceiling, floor
from buffon_stream.algebra.symbolic.forms import ZERO, as_form
from buffon_stream.graph.catalogue import CATALOGUE, Entry, require
from buffon_stream.laws.families import FAMILIES, FAMILY_OF, Family
from buffon_stream.laws.kernels import integer_laws
from buffon_stream.laws.textbook import TEXTBOOK, IntegerFormulas
from buffon_stream.machines.integrals import Name
from buffon_stream.machines.known_coins import coin
from buffon_stream.operations import (
    building,
    rounding,
    steps,
    timestamps,
    truncation,
    weighted_values,
)
from buffon_stream.operations.terms import Chance, End, Known, Task, Term, Toss

SECTION = "values"
Builder: TypeAlias = Callable[..., Term]
_ZERO: Any = ZERO
_ONE: Any = as_form(1)
_NO_DIGITS: Any = ZERO  # a form, as help shows every default


def _enter(name: str, build: Builder, law: str, cost: str, signature: inspect.Signature) -> None:
    """Add a name to the catalogue, unless a user's machine of that name was registered first."""
    CATALOGUE.setdefault(name, Entry(name, signature, build, SECTION, law, cost))


def _named(name: str, cost: str = "that of its parts") -> Callable[[Builder], Builder]:
    """Enter a function that builds a term. The first line of its docstring states its law."""

    def register(build: Builder) -> Builder:
        law = (build.__doc__ or "").partition("\n")[0]
        _enter(name, build, law, cost, inspect.signature(build, eval_str=True))
        return build

    return register


def _draw_from(family: Family, *given: Term) -> Term:
    return building.law(family.name, given, list(family.domains))


def _call_of(family: Family, *given: Term) -> Term:
    """Give the term for a call of a law, which is its standard machine wherever that serves."""
    if family.standard_machine is None or any(
        term.key != as_form(family.defaults[parameter]).key
        for parameter, term in zip(family.domains, given, strict=True)
    ):
        return _draw_from(family, *given)
    root = family.standard_machine()
    root.as_steps = partial(_draw_from, family, *given)
    return Task(root)


def _signature_of(family: Family) -> inspect.Signature:
    defaults = {name: as_form(value) for name, value in family.defaults.items()}
    kind, required = Parameter.POSITIONAL_OR_KEYWORD, Parameter.empty
    return inspect.Signature(
        [
            Parameter(name, kind, default=defaults.get(name, required), annotation=Term)
            for name in family.domains
        ]
    )


_NAMED_LAWS = {name: family for name, family in FAMILIES.items() if family.summary}
for _name, _law in _NAMED_LAWS.items():
    _enter(_name, partial(_call_of, _law), _law.summary, _law.flips, _signature_of(_law))

# This law is built from a die, so it has no sampler to declare its formulas on.
TEXTBOOK["integers"] = IntegerFormulas(
    mean=lambda low, high: (low + high - 1) / 2,
    variance=lambda low, high: ((high - low) ** 2 - 1) / 12,
    smooth_mass=lambda k, low, high: 1 / (high - low),
    ends=lambda low, high: (low, high - 1),
)


@_named("integers", "at most log2(high - low) + 2 flips on average")
def _integers(low: Term, high: Term | None = None) -> Term:
    """Uniform on low … high - 1, or on 0 … low - 1"""
    low, high = (Known(ZERO), low) if high is None else (low, high)
    general = building.integers(low, high)
    if (first := low.whole) is None or (end := high.whole) is None:
        return general
    require(0 < end - first <= 1 << 63, "high must be above low, by at most 2**63")
    die = integer_laws.uniform(end - first)
    die.as_steps = partial(_draw_from, FAMILIES["uniform"], Known(as_form(end - first)))
    return building.arithmetic(exact.plus, low, Task(die)) if first else Task(die)


@_named("bernoulli", "at most 2 flips on average, for a known p")
def _bernoulli(p: Chance) -> Term:
    """A coin of bias p. A formula of coins inside it is about their biases"""
    if isinstance(p, Known):
        return Task(coin(p.form))
    return p if p.is_coin else building.tossed(p)


@_named("toss", "one toss of c")
def _toss(c: Toss) -> Term:
    """The number 0 or 1, from one toss of the coin c"""
    return building.product([c])


@_named("total")
def _total(law: Term, times: Term) -> Term:
    """The sum of so many independent draws"""
    return building.summed(law, times)


@_named("truncated", "that of the law over its chance of the range, or 250 to 550 flips if direct")
def _truncated(law: Term, low: End, high: End) -> Term:
    """The law, given that it lies from low to high, both included. An end may be infinite"""
    truncation.require_proper_ends(low, high)
    if not (isinstance(low, Term) and isinstance(high, Term)):
        is_known = all(isinstance(end, Known | float) for end in (low, high))
        if not (is_known and isinstance(law, Task) and law.is_always_whole) or (
            truncation.direct_law(law)
        ):
            return truncation.with_an_infinite_end(law, low, high)
        # A machine gives only int64, so the ends of that type cut nothing off.
        low = low if isinstance(low, Term) else building.constant(-(1 << 63))
        high = high if isinstance(high, Term) else building.constant((1 << 63) - 1)
    if law.is_always_whole and isinstance(low, Known) and isinstance(high, Known):
        first, last = ceiling(low.form), floor(high.form)
        require(first <= last, "no whole number lies in this range")
        low, high = building.constant(first), building.constant(last)
        if isinstance(law, Task) and (listed := integer_laws.within(law.node, first, last)):
            listed.as_steps = partial(building.first_inside, law, low, high)
            return Task(listed)
    return building.first_inside(law, low, high)


def _planned(*_: Any) -> Term:
    raise AssertionError("planner/density_terms.py reads these calls, as they bind a variable")


def _enter_typed_law(name: str, variable: str, low: Any, law: str) -> None:
    kind = Parameter.POSITIONAL_OR_KEYWORD
    parameters = [
        Parameter("f", kind, annotation=Term),
        Parameter(variable, kind, annotation=Name),
        Parameter("low", kind, annotation=End, default=low),
        Parameter("high", kind, annotation=End, default=math.inf),
    ]
    _enter(name, _planned, law, "about 115 flips", inspect.Signature(parameters))


_enter_typed_law("density", "x", -math.inf, "The real law whose density is in proportion to f")
_enter_typed_law("pmf", "k", 0, "The law of integers whose masses are in proportion to f")


@_named("truncated_normal", "250 to 550 flips, wherever the range lies")
def _truncated_normal(
    loc: Term = _ZERO, scale: Term = _ONE, low: End = -math.inf, high: End = math.inf
) -> Term:
    """The normal law, given that it lies from low to high"""
    return truncation.truncated_normal(loc, scale, low, high)


@_named("abs")
def _abs(a: Term) -> Term:
    """The size of a. Of a coin, that of its bias"""
    return building.arithmetic(steps.absolute, a)


@_named("min")
def _min(a: Term, b: Term, *more: Term) -> Term:
    """The least. Of coins alone, that of their biases"""
    return building.folded(steps.least, [a, b, *more])


@_named("max")
def _max(a: Term, b: Term, *more: Term) -> Term:
    """The greatest. Of coins alone, that of their biases"""
    return building.folded(steps.greatest, [a, b, *more])


@_named("clip")
def _clip(x: Term, low: Term, high: Term) -> Term:
    """The number from low to high that is nearest to x. Of coins alone, that of their biases"""
    return building.clipped(x, low, high)


@_named("floor")
def _floor(x: Term) -> Term:
    """The greatest integer that is at most x"""
    return rounding.floored(x)


@_named("ceil")
def _ceil(x: Term) -> Term:
    """The least integer that is at least x"""
    return rounding.ceiled(x)


@_named("round")
def _round(x: Term, digits: Term = _NO_DIGITS) -> Term:
    """The exact x, rounded to so many decimal places, with ties to even"""
    return rounding.rounded(x, Known(ZERO) if digits is _NO_DIGITS else digits)


@_named("one_of", "that of choice(weights), and of the value that is picked")
def _one_of(values: list[Term], weights: list[Term] | None = None) -> Term:
    """One of the values, which may be text, numbers or laws, in proportion to its weight"""
    return weighted_values.one_of(values, weights)


@_named("timestamp")
def _timestamp(s: Term) -> Term:
    """The UTC time s seconds after 1970, to the microsecond. In arithmetic it is those seconds"""
    return timestamps.timestamp(s)


# The built-in names whose calls give numbers. Every other gives a coin, or is like its arguments.
LAWS = frozenset(
    {*_NAMED_LAWS, *FAMILY_OF}
    | {"integers", "choice", "race", "von_neumann", "toss", "total", "truncated", "one_of"}
    | {"density", "pmf", "truncated_normal"}
)
