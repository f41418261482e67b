"""Cuts a formula of laws into operations, which are tasks that compute with other tasks' numbers.

A formula is cut only where a channel can carry the value exactly, which is at integers, coins and
parameters that are rounded anyway. So the whole is still rounded once. Where it is cut decides who
takes which bits, and is part of the seeded stream.

Each operation takes its channels' samples in the order of its rows, and skips none. So what it
makes does not depend on the sizes of its blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.intervals import exact
from buffon_stream.algebra.symbolic.forms import HALF
from buffon_stream.blocks.rows import Wanted
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import FLIP, Argument, Machine, Node, is_supplied
from buffon_stream.lanes.task_parts import Constant
from buffon_stream.machines.known_coins import binary
from buffon_stream.operations import formula_sampler, steps, truncation
from buffon_stream.operations.extracted_flips import OnExtractedFlips
from buffon_stream.operations.formula_sampler import Formula
from buffon_stream.operations.terms import FLIPS, ROW, Dtype, Known, Step, Task, Term, later
from buffon_stream.stored_names import stored_as, stored_name

_LARGEST_TAKE = 1 << 16


class Inlet(Protocol):
    """The reading end of a channel."""

    def __call__(self, rows: Wanted) -> NDArray[Any]: ...

    def first_inside(self, count: int, low: int, high: int) -> NDArray[Any]:
        """Take so many samples from low to high, passing over the others. It reads no columns.

        It gives fewer after a very long run of misses.
        """


class Work(formula_sampler.Work, Protocol):
    def one(self, root: Node, inputs: Mapping[str, Inlet]) -> Any:
        """Draw one sample of a graph that was planned for one row."""


@dataclass(frozen=True, eq=False)
class Described(Constant):
    """An operation's first argument: what it was made from, for reports."""

    meaning: Any
    key: str
    columns: frozenset[str] = frozenset()
    late_feeds: int = 0  # see `Node.late_feeds`


def _machine(function: Callable[..., Any], dtype: Dtype) -> Machine:
    name = stored_name(function)
    return Machine(name, function, lambda what, *_: what.text, lambda *_: math.nan, dtype=dtype)


def operation(
    function: Callable[..., Any], dtype: Dtype, what: Described, *arguments: Argument
) -> Node:
    """Make the node of a task that runs one of the operations below."""
    result = Node(_machine(function, dtype), what, *arguments)
    result.label = what.meaning.text
    return result


def operate(root: Node, work: formula_sampler.Work, inlets: Sequence[Any], rows: Wanted) -> Any:
    """Run a node's operation for some rows. `inlets` has one channel for each child of the node."""
    channels, given = iter(inlets), iter(root.arguments)

    def part(argument: Argument) -> Any:
        if isinstance(argument, tuple):
            return list(map(part, argument))
        if isinstance(argument, Node):
            return next(channels)
        return argument.meaning if isinstance(argument, Constant) else argument

    parts = [work if is_supplied(p) else part(next(given)) for p in root.machine.parameters]
    return root.machine.function(*parts, rows)


@stored_as("formula")
def formula(work: Work, what: Formula, operands: Sequence[Inlet], rows: Wanted) -> NDArray[Any]:
    """Work out a formula that takes no fair bits of its own."""
    return what.values(work, [operand(rows) for operand in operands], rows)


@stored_as("variate")
def variate(flip: Work, what: Formula, operands: Sequence[Inlet], rows: Wanted) -> NDArray[Any]:
    """Work out a formula that has laws of its own, which take fair bits."""
    return formula(flip, what, operands, rows)


@stored_as("cond")
def cond(what: Term, coin: Inlet, heads: Inlet, tails: Inlet, rows: Wanted) -> NDArray[Any]:
    """Toss the coin in each row, and draw only from the branch that it picks."""
    is_heads = coin(rows)
    sides = np.flatnonzero(is_heads), np.flatnonzero(~is_heads)
    first, second = heads(rows.at(sides[0])), tails(rows.at(sides[1]))
    result = np.empty(rows.count, np.result_type(first, second))
    result[sides[0]], result[sides[1]] = first, second
    return result


@stored_as("total")
def total(what: Term, law: Inlet, times: Inlet, rows: Wanted) -> NDArray[Any]:
    """Add up so many draws in each row. They are taken in pieces, which bounds the memory."""
    left, sums = times(rows).astype(np.int64), np.zeros(rows.count, np.int64)
    if (left < 0).any():
        cause = f"in {what.text[:200]}, the count must not be negative"
        raise rows.refusal(int(left.argmin()), f"{cause}, and it is {left.min()}", cause)
    waiting = np.flatnonzero(left)
    while len(waiting):
        first = waiting[:_LARGEST_TAKE]
        ends = np.minimum(np.cumsum(np.minimum(left[first], _LARGEST_TAKE)), _LARGEST_TAKE)
        counts = np.diff(ends[: np.searchsorted(ends, _LARGEST_TAKE) + 1], prepend=0)
        first = first[: len(counts)]
        draws = law(rows.at(np.repeat(first, counts))).astype(np.int64, copy=False)
        starts = ends[: len(counts)] - counts
        rough = sums[first] + np.add.reduceat(draws, starts, dtype=np.float64)
        sums[first] += np.add.reduceat(draws, starts)
        # A sum that wrapped is off by 2**64, which no rounding of floats can hide.
        if (has_wrapped := abs(rough - sums[first]) > 2.0**62).any():
            problem = f"in {what.text[:200]}, the sum overflows int64"
            raise rows.refusal(first[has_wrapped.argmax()], problem)
        left[first] -= counts
        waiting = waiting[len(first) - bool(left[first[-1]]) :]
    return sums


@stored_as("truncated")
def truncated(
    work: Work, what: Step, law: Inlet, low: int, high: int, rows: Wanted
) -> NDArray[Any]:
    """Keep the draws of a law of integers that lie from `low` to `high`.

    After a very long run of misses it draws directly for the rest of the run, if the law allows.
    """
    kept = law.first_inside(0 if work.has_given_up else rows.count, low, high)
    if len(kept) == rows.count:
        return kept
    if direct := truncation.direct_draw_for(what):
        work.has_given_up, rest = True, Wanted(rows.count - len(kept))
        return np.concatenate([kept, Formula(direct).values(OnExtractedFlips(law), [], rest)])
    problem = "no draw fell in the range for so long that its chance must be 0, or nearly"
    raise rows.refusal(len(kept), f"in {what.text[:200]}, {problem}")


class _Place(Enum):
    """Where a term stands in a formula."""

    ALWAYS = auto()  # it is drawn once for each row, so a channel may bring it
    BRANCH = auto()  # only for some rows, in which alone its columns need make sense
    REPEATED = auto()  # any number of times


def as_steps(root: Node) -> Term | None:
    """Write a node as a term that can be drawn inside a formula, or give None if it cannot be."""
    if root == FLIP or root.machine.function is binary:
        bias = HALF if root == FLIP else root.arguments[0].meaning  # type: ignore[union-attr]
        return Step(steps.tossed, [FLIPS, Known(bias)], np.bool_)
    return root.as_steps() if root.as_steps else None


def _rounded_as_its_task(term: Term) -> Term | None:
    """Round a lone `random()` down, also as a branch of `cond`, as a task of its own would.

    Gives None for any other term, which is rounded to the nearest float either way.
    """
    if not isinstance(term, Step):
        return None
    if formula_sampler.is_lone_uniform(term):
        return Step(steps.rounded_down, [term], np.float64)
    if term.function is not steps.chosen:
        return None
    coin, *branches = term.operands[0], *(branch.operands[0] for branch in term.operands[1:3])
    if not any(rounded := list(map(_rounded_as_its_task, branches))):
        return None
    heads, tails = (
        later(piece or Step(steps.rounded, [branch], np.float64))
        for piece, branch in zip(rounded, branches, strict=True)
    )
    return term.on([coin, heads, tails, ROW])


def _cut_into_tasks(term: Term, place: _Place, is_root: bool = False) -> Term:
    """Put tasks in the place of those parts of a term whose samples a channel can carry exactly."""
    if isinstance(term, Task) and (term.is_real or place is _Place.REPEATED):
        if (spelled_out := as_steps(term.node)) is None:
            raise ExpressionError(
                f"{term.text} cannot be drawn inside `truncated` or `total` of a real law or of "
                "columns. Only formulas of the generator's laws and of known coins can"
            )
        return _cut_into_tasks(spelled_out, place)
    if not isinstance(term, Step):
        return term
    if term.is_random and not is_root and place is not _Place.REPEATED:
        can_be_a_task = place is _Place.ALWAYS or not term.columns or term.function is steps.summed
        if term.function is steps.rounded and can_be_a_task:
            carried = Task(task_of(term.operands[0]))
            carried.is_real = False
            return carried
        if term.text and term.is_always_whole and can_be_a_task:
            return Task(task_of(term))
    if term.function is steps.rounded and (pieces := _rounded_as_its_task(term.operands[0])):
        return _cut_into_tasks(pieces, place)
    if term.function is steps.chosen:
        inner = _Place.BRANCH if place is _Place.ALWAYS else place
    else:
        inner = _Place.REPEATED
    return term.on(
        [
            operand.on([_cut_into_tasks(operand.operands[0], inner)])
            if isinstance(operand, Step) and not operand.function
            else _cut_into_tasks(operand, place)
            for operand in term.operands
        ]
    )


def _own_operation(step: Step) -> tuple[Any, ...] | None:
    """Give the function and arguments of the operation for a `cond`, `total` or `truncated`.

    It gives None for any other step, and for one that needs more than its channels can carry.
    """
    operands = [
        o.operands[0] if isinstance(o, Step) and not o.function else o for o in step.operands
    ]
    if step.function is steps.chosen:
        return cond, *map(task_of, operands[:3])
    if step.function is steps.summed and operands[0].is_always_whole:
        count = operands[1]
        while isinstance(count, Step) and count.function in (steps.checked, steps.checked_whole):
            count = count.operands[0]
        if not count.is_always_whole:  # otherwise the one check that it needs is made by `total`
            count = Step(exact.number, [operands[1]])
            count.text = step.text
        return total, task_of(operands[0]), task_of(count)
    if step.function is steps.first_inside and step.is_always_whole and not step.columns:
        low, high = operands[1].whole, operands[2].whole
        if low is not None and high is not None:
            # The task stays, with one reader of flips below it, so that no other's key moves.
            is_hopeless = truncation.is_out_of_reach_of_a_task(step)
            direct = truncation.direct_draw_for(step) if is_hopeless else None
            return truncated, task_of(direct or operands[0]), low, high
    return None


def _label(term: Term) -> str:
    """Give a term's text. A step that nobody wrote, such as a toss, takes that of its operand."""
    while not term.text and term.operands:
        term = term.operands[term.operands[0] is FLIPS and len(term.operands) > 1]
    return term.text


def task_of(term: Term) -> Node:
    """Make the graph whose samples are the term's, each rounded once."""
    if isinstance(term, Task):
        return term.node
    dtype = term.dtype(np.int64)
    if isinstance(term, Step) and (own := _own_operation(term)):
        result = operation(own[0], dtype, Described(term, "", term.columns), *own[1:])
    else:
        plan = Formula(_cut_into_tasks(term, _Place.ALWAYS, is_root=True))
        plan.text = term.text
        what = Described(plan, plan.term.key, term.columns)
        result = operation(variate if plan.takes_flips else formula, dtype, what, plan.tasks)
    result.label, result.as_steps = _label(term), lambda: term
    return result
