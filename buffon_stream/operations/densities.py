"""Builds the terms of laws that are sampled under a staircase, such as `density` and `pmf`."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import fmpq

from buffon_stream.algebra.envelopes.formulas import Formula
from buffon_stream.algebra.envelopes.pieces import Staircase
from buffon_stream.algebra.intervals import certified, exact
from buffon_stream.graph.nodes import Node
from buffon_stream.laws.samplers import densities
from buffon_stream.operations import formula_sampler
from buffon_stream.operations.terms import FLIPS, Field, Held, Step, Term

_KEPT_PLANS = 1024
Numbers = Mapping[str, int | Fraction]


def _key(formula: Formula) -> str:
    """Write out a formula for digests. This format must not change."""
    if formula.number is not None:
        return formula.number.key
    return f"{formula.operation}({', '.join(map(_key, formula.arguments))})"


def _drawn(sampler: Callable[..., object], operands: Sequence[Term], on_integers: bool) -> Term:
    if on_integers:
        return Step(exact.number, [Step(sampler, [FLIPS, *operands])])
    draw = Step(sampler, [FLIPS, *operands], np.float64)
    return Step(certified.unrounded, [draw], np.float64, [0])


def staircase_law(staircase: Staircase) -> Term:
    """Make a draw from the law whose formula lies under a staircase."""
    ends = ["inf" if end is None else end.key for end in (staircase.low, staircase.high)]
    key = hashlib.sha256(repr([_key(staircase.formula), *ends]).encode()).hexdigest()
    stairs = densities.stairs_of(staircase)
    sampler = densities.mass_point if staircase.on_integers else densities.density_point
    return _drawn(sampler, [Held(stairs, key, stairs.words)], staircase.on_integers)


def staircase_law_by_rows(
    plan: Callable[[Numbers], Staircase], columns: Sequence[str], key: str, on_integers: bool
) -> Term:
    """Make a draw from a staircase that is planned with each row's numbers. It runs on Arb."""

    @lru_cache(_KEPT_PLANS)
    def stairs(*numbers: fmpq) -> densities.Stairs:
        given = (int(x.p) if x.q == 1 else Fraction(int(x.p), int(x.q)) for x in numbers)
        return densities.stairs_of(plan(dict(zip(columns, given, strict=True))))

    held, fields = Held(stairs, key), list(map(Field, columns))
    check = Step(densities.has_staircase, [held, *fields])
    sampler = densities.mass_point_in_a_row if on_integers else densities.density_point_in_a_row
    return _drawn(sampler, [held, check, *fields], on_integers)


def stairs_in(term: Term) -> densities.Stairs | None:
    """Give the staircase that a step draws from, if it has the same one in every row."""
    held = term.operands[-1] if term.operands else None
    return (
        held.value if isinstance(held, Held) and isinstance(held.value, densities.Stairs) else None
    )


def formula_of(node: Node) -> formula_sampler.Formula | None:
    """Give the formula that a node's task works out, if it has one."""
    plan = getattr(node.arguments[0], "meaning", None) if node.is_operation else None
    return plan if isinstance(plan, formula_sampler.Formula) else None


def lone_staircase(root: Node) -> formula_sampler.Formula | None:
    """Give a graph's formula if that is one draw under a staircase, and nothing more."""
    plan = formula_of(root)
    is_lone = plan and plan.term.size == 4 and stairs_in(plan.term.operands[0])
    return plan if is_lone else None
