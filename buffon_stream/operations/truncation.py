"""Builds the terms of `truncated` and `truncated_normal`, and chooses how each is drawn.

A law in `ranged_laws` whose parameters are not random can be drawn *directly*, at the same cost in
any range. A range with an infinite end is drawn so. Seeded samples of a range with two ends rest on
drawing again, so its term stays that of `steps.first_inside`. Only when the term is run does
`with_direct_draws` add the direct draw, for use where drawing again has failed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from buffon_stream.algebra.domains import FINITE, NOT_NEGATIVE
from buffon_stream.algebra.intervals import certified, exact
from buffon_stream.algebra.intervals.balls import ball, precision
from buffon_stream.graph.catalogue import require
from buffon_stream.laws.families import law_name_of
from buffon_stream.laws.samplers import ranged_laws
from buffon_stream.laws.samplers.ranged_laws import HAS_HIGH, HAS_LOW
from buffon_stream.laws.textbook import TEXTBOOK, RealFormulas
from buffon_stream.operations import building, steps
from buffon_stream.operations.terms import FLIPS, ROW, SWITCH, End, Known, Plain, Step, Task, Term
from buffon_stream.operations.terms import later as put_off

_ZERO, _ONE, _TWO = map(building.constant, (0, 1, 2))
_LIKELY = 2.0**-8  # a range of this chance is missed `MOST_TRIALS` times once in exp(512) samples
# A range whose chance is below exp(-depth) is hit within the limit of trials under once in 2**52
# samples. That limit is 2**17 in a formula, and 2**24 in a task of its own.
_DEPTH, _DEPTH_IN_A_TASK = 48, 53


class Direct(NamedTuple):
    """A law of `ranged_laws`, by its number there, with the two parameters that it takes."""

    law: int
    p: Term
    q: Term


def _core(term: Term) -> Term:
    """Give the step inside a term that is only one draw from a law. Leave any other as it is."""
    if isinstance(term, Task) and not term.node.is_coin and term.node.as_steps:
        term = term.node.as_steps() or term
    is_wrapped = isinstance(term, Step) and term.function in (exact.number, certified.unrounded)
    return term.operands[0] if is_wrapped else term


def _name_and_parameters(term: Term) -> tuple[str, list[Term]]:
    step = _core(term)
    if not (isinstance(step, Step) and (name := law_name_of(step.function))):
        return "", []
    return name, [
        x.operands[0] if isinstance(x, Step) and x.function is certified.real else x
        for x in step.operands[1:]
    ]


def direct_law(term: Term) -> Direct | None:
    """Recognise a law that can be drawn directly.

    One with a random parameter cannot, since truncating it changes that parameter's law too.
    """
    name, given = _name_and_parameters(term)
    if any(parameter.is_random for parameter in given):
        return None
    match name:
        case "normal" | "standard_normal":
            return Direct(ranged_laws.NORMAL, *(given or [_ZERO, _ONE]))
        case "laplace":
            return Direct(ranged_laws.LAPLACE, *given)
        case "lognormal":
            return Direct(ranged_laws.LOGNORMAL, *given)
        case "exponential" | "standard_exponential":
            return Direct(ranged_laws.EXPONENTIAL, _ZERO, given[0] if given else _ONE)
        case "gamma" | "standard_gamma":
            return Direct(ranged_laws.GAMMA, given[0], given[1] if given[1:] else _ONE)
        case "chisquare":
            return Direct(ranged_laws.GAMMA, building.product(given, [_TWO]), _TWO)
        case "poisson":
            return Direct(ranged_laws.POISSON, given[0], _ZERO)
    return None


def _range(low: End, high: End) -> list[Term]:
    """Give the operands that stand for a range: both ends, which exist, and the error if empty."""
    ends = (HAS_LOW if isinstance(low, Term) else 0) + (HAS_HIGH if isinstance(high, Term) else 0)
    side = "from" if ends & HAS_LOW else "up to"
    rule = Plain(f"the range {side} {{}} has no value of the law, or it is empty")
    return [*(end if isinstance(end, Term) else _ZERO for end in (low, high)), Plain(ends), rule]


def _known_values(terms: list[Term]) -> list[exact.Number] | None:
    """Give the terms' values at the working precision, if all are known."""
    known = [term for term in terms if isinstance(term, Known)]
    return [ball(term.form) for term in known] if len(known) == len(terms) else None


def _drawn_directly(law: Direct, low: End, high: End) -> Term:
    operands = [FLIPS, law.p, law.q, *_range(low, high)]
    if law.law == ranged_laws.POISSON:
        return Step(exact.number, [Step(ranged_laws.poisson, operands)])
    draw = Step(ranged_laws.SAMPLERS[law.law], operands, np.float64)
    return Step(certified.unrounded, [draw], np.float64, [0])


def require_proper_ends(low: End, high: End) -> None:
    is_proper = (isinstance(low, Term) or low < 0) and (isinstance(high, Term) or high > 0)
    require(is_proper, "the range is empty: low may be -inf, and high may be inf")


def with_an_infinite_end(term: Term, low: End, high: End) -> Term:
    """Make the term for a law in a range that lacks one end or both."""
    if law := direct_law(term):
        return _drawn_directly(law, low, high)
    *ends, _ = _range(low, high)
    side = "from" if isinstance(low, Term) else "up to"
    rule = Plain(f"none of {steps.MOST_TRIALS:,} draws lay in the range {side} {{}}")
    return Step(steps.first_within, [put_off(term), *ends, rule, ROW], np.int64, [0])


def truncated_normal(loc: Term, scale: Term, low: End, high: End) -> Term:
    require_proper_ends(low, high)
    loc = building.as_parameter("loc", loc, FINITE)
    scale = building.as_parameter("scale", scale, NOT_NEGATIVE)
    if isinstance(low, Term) and isinstance(high, Term):
        building.require_room(low, high, is_real=True)
    return _drawn_directly(Direct(ranged_laws.NORMAL, loc, scale), low, high)


def _finite_range(term: Term) -> tuple[Direct, Term, Term] | None:
    """Take apart a step that draws again, if a direct draw could stand in for it."""
    if not (isinstance(term, Step) and term.function is steps.first_inside):
        return None
    low, high = term.operands[1:3]
    law = None if low.is_random or high.is_random else direct_law(term.operands[0].operands[0])
    return (law, low, high) if law else None


def _is_surely_likely(step: Term) -> bool:
    """Say whether drawing again will never give up, so that a shorter, quicker kernel serves."""
    name, given = _name_and_parameters(step.operands[0].operands[0])
    with precision(128):
        values = _known_values([*step.operands[1:3], *given])
        if not (values and isinstance(facts := TEXTBOOK[name], RealFormulas)):
            return False
        low, high, *at = values
        return bool(facts.cdf(high, *at) - facts.cdf(low, *at) > _LIKELY)


def with_direct_draws(term: Term) -> Term:
    """Give the term that is run in place of this one. They agree until drawing again gives up."""
    if not isinstance(term, Step):
        return term
    if (parts := _finite_range(term)) and not _is_surely_likely(term):
        law, low, high = parts
        depth = Plain(_DEPTH)
        test = Step(steps.out_of_reach, [Plain(law.law), law.p, law.q, low, high, depth])
        others = put_off(test), put_off(_drawn_directly(*parts)), SWITCH, ROW
        return Step(steps.first_inside_or_direct, [*term.operands[:3], *others], np.int64, [0])
    operands = list(map(with_direct_draws, term.operands))
    return term if operands == list(term.operands) else term.on(operands)


def direct_draw_for(step: Step) -> Term | None:
    """Give the direct draw that could stand in for a step that draws again, if there is one."""
    parts = _finite_range(step)
    return _drawn_directly(*parts) if parts else None


def is_out_of_reach_of_a_task(step: Step) -> bool:
    """Say whether a task that passes over the draws outside this known range would give up."""
    if not (parts := _finite_range(step)):
        return False
    law, low, high = parts
    with precision(320):
        if not (values := _known_values([law.p, law.q, low, high])):
            return False
        p, q, first, last = values
        try:
            return ranged_laws.is_out_of_reach(law.law, p, q, first, last, _DEPTH_IN_A_TASK)
        except certified.Undecided:
            return False


def as_textbook(step: Step) -> tuple[str, list[Term], list[End]] | None:
    """Give the name, parameters and ends of a step that keeps one of `ranged_laws` to a range."""
    draw = _core(direct_draw_for(step) or step)
    if not (isinstance(draw, Step) and draw.function in ranged_laws.SAMPLERS):
        return None
    _, p, q, low, high, ends, _ = draw.operands
    assert isinstance(ends, Plain) and isinstance(ends.value, int)
    name = draw.function.__name__
    return (
        name,
        {"exponential": [q], "poisson": [p]}.get(name, [p, q]),
        [low if ends.value & HAS_LOW else -math.inf, high if ends.value & HAS_HIGH else math.inf],
    )


def conditions(step: Step) -> list[Term]:
    """Give the checks that a random step makes among its operands, with those of its range."""
    checks = building.conditions(step)
    draw = _core(direct_draw_for(step) or step)
    if isinstance(draw, Step) and draw.function in ranged_laws.SAMPLERS:
        law = Plain(ranged_laws.SAMPLERS.index(draw.function))
        checks.append(Step(ranged_laws.checked_range, [law, *draw.operands[1:]]))
    return checks
