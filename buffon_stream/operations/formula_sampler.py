"""Works out one task's formula for each row, exactly, and rounds the result once.

A row takes the first of three routes that can settle it. All give the same value:

1. Whole arrays of int64, if every operand is an integer and nothing can overflow.
2. Compiled code on balls of floats, if the formula is short and each of its functions has floats.
3. Rationals and Arb, which also word the error for a bad row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.functions import function_of_step
from buffon_stream.algebra.intervals import balls, certified, exact, float_balls
from buffon_stream.algebra.intervals.float_balls import EXACT_INTEGERS, Ball
from buffon_stream.algebra.rationals import as_fmpq
from buffon_stream.blocks.rows import BadRow, Wanted
from buffon_stream.lanes.task_parts import Call, Column, Later, Part
from buffon_stream.laws.samplers.arb_fallback import Unsettled, exactly
from buffon_stream.laws.samplers.sampler import Reals, Sampler, downwards
from buffon_stream.operations import steps
from buffon_stream.operations.dry_runs import is_long_on_arb
from buffon_stream.operations.terms import (
    FLIPS,
    ROW,
    SWITCH,
    Field,
    Held,
    Known,
    Plain,
    Step,
    Task,
    Term,
)
from buffon_stream.operations.truncation import with_direct_draws

_LARGEST_COMPILED = 300  # steps
_NEVER = 1 << 62  # a row that no batch has
_MANY_SAMPLES = 1 << 16  # enough to be worth a wait for the compiler
_DRAWING_AGAIN = steps.first_inside, steps.first_within, steps.first_inside_or_direct


class Work(Protocol):
    """The part of a task that runs a sampler on that task's fair bits."""

    has_given_up: bool  # on drawing again. For the rest of the run, the task then draws directly

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None: ...


def _shape(term: Term) -> Any:
    """Describe a term without its numbers, which is all that its compiled code depends on."""
    if isinstance(term, Step):
        return term.function, *map(_shape, term.operands)
    return term if term in (FLIPS, ROW, SWITCH) else isinstance(term, Plain)


def _functions(term: Term) -> Iterator[Any]:
    """Yield the function of every step in a term."""
    if isinstance(term, Step):
        yield term.function
        for operand in term.operands:
            yield from _functions(operand)


def is_lone_uniform(term: Step) -> bool:
    """Say whether the term is `random()`, which is rounded down so that it never gives 1."""
    law = term.operands[0]
    is_real_law = term.function is certified.unrounded
    return is_real_law and isinstance(law, Step) and law.function is certified.uniform


class _FormulaSampler(Sampler):
    """A sampler for a term's rounded value. Those of one shape are equal, and share their code."""

    takes_bare_floats = False
    arrays_start_with_length = True

    def __init__(self, term: Term, is_whole: bool, refusals: list[BadRow] | None) -> None:
        self._refusals = refusals
        last: Any = steps.whole if is_whole else steps.rounded_word
        # A lone law's value needs no more than its rounding.
        if isinstance(term, Step) and term.function in (exact.number, certified.unrounded):
            last = last if term.function is certified.unrounded else None
            last, term = downwards if is_lone_uniform(term) else last, term.operands[0]
        self._term = Step(last, [term]) if last else term
        self._shape, self.rounding = _shape(self._term), None if is_whole else last
        self._slots = [leaf for leaf in term.leaves() if leaf is not FLIPS]
        self._draws_again = any(function in _DRAWING_AGAIN for function in _functions(term))
        called = filter(None, map(function_of_step, _functions(term)))
        self.is_compilable = term.size <= _LARGEST_COMPILED and all(f.in_floats for f in called)
        if any(isinstance(leaf, Held) and leaf.words is None for leaf in self._slots):
            self.is_compilable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FormulaSampler) and other._shape == self._shape

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self._shape)

    @cached_property
    def kinds(self) -> list[str]:
        kinds = {Held: "array", Plain: "whole"}
        special: dict[Term, str] = {ROW: "row", SWITCH: "array"}
        return [special.get(leaf) or kinds.get(type(leaf), "real") for leaf in self._slots]

    def effort(self, values: Sequence[Any], count: int) -> int:
        if count >= _MANY_SAMPLES or not self._draws_again:
            return count
        pairs = zip(self._slots, values, strict=True)
        spare = [value.copy() if leaf is SWITCH else value for leaf, value in pairs]
        return _MANY_SAMPLES if is_long_on_arb(partial(self._word, spare), count) else count

    def wired(self, flip: Part, columns: Sequence[Column] | None = None) -> Call:
        kinds = iter(self.kinds)

        def part(term: Term) -> Any:
            if isinstance(term, Step):
                parts = tuple(map(part, term.operands))
                return Call(term.function, parts) if term.function else Later(parts[0], Ball)
            if term is FLIPS:
                return flip
            return Column(kind := next(kinds), Ball if kind == "real" else None)

        whole: Call = part(self._term)
        return whole

    @cached_property
    def _on_arb(self) -> Callable[[Any, Any, int], Any]:
        """Build the term as a Python function of the flips, the leaves' values and the row."""
        slots = iter(range(len(self._slots)))

        def build(term: Term) -> Callable[[Any, Any, int], Any]:
            if term is FLIPS:
                return lambda flips, values, row: flips
            if not isinstance(term, Step):
                slot = next(slots)
                return lambda _, values, row: _exact_value(term, values[slot], row)
            function, parts = term.function, list(map(build, term.operands))
            if function is None:
                return lambda *at: lambda _: parts[0](*at)
            return lambda *at: function(*[part(*at) for part in parts])

        return build(self._term)

    def exactly(self, values: Sequence[Any], flip: Any, row: int, _: int = 0) -> int:
        try:
            return self._word(values, flip, row)
        except BadRow as error:
            if self._refusals is None:
                raise
            self._refusals.append(BadRow(str(error), row, error.cause))  # it holds no frames
            return 0

    def _word(self, values: Sequence[Any], flip: Any, row: int) -> int:
        try:
            word: int = exactly(lambda flips: self._on_arb(flips, values, row), flip)
            if not -(1 << 63) <= word < 1 << 63:
                raise OverflowError
        except OverflowError:
            raise BadRow("the result overflows int64", row) from None
        except exact.Refused as refusal:
            cause = refusal.rule.replace(" is {}, but it must", " must").replace("{}", "…")
            raise BadRow(str(refusal), row, cause) from None
        except Unsettled as refusal:
            raise BadRow(str(refusal), row) from None
        return word


def _exact_value(leaf: Term, value: Any, row: int) -> Any:
    if leaf is SWITCH:
        return value
    if leaf is ROW:
        return row
    if isinstance(leaf, Plain):
        return leaf.value
    if isinstance(leaf, Known):
        return balls.ball(leaf.form) if leaf.rational is None else as_fmpq(leaf.rational)
    return value.exact(row) if isinstance(value, Reals) else exact.number(value[row].item())


def _of_fractions(column: NDArray[Any]) -> Reals:
    """Enclose each object once, since one number is often repeated down a whole column."""
    addresses = np.fromiter(map(id, column), np.uintp, len(column))
    _, firsts, places = np.unique(addresses, return_index=True, return_inverse=True)
    enclosures = Reals.of(column[firsts].tolist()).balls[places]
    return Reals(enclosures, lambda row: cast(exact.Number, as_fmpq(column[row])))


def _for_floats(column: NDArray[Any]) -> NDArray[np.float64] | Reals:
    """Give a column as compiled code takes it: as floats, or as balls if floats would round it."""
    if column.dtype == object:
        return _of_fractions(column)
    if column.dtype.kind != "i" or max(column.max(), -int(column.min())) <= EXACT_INTEGERS:
        return column.astype(np.float64, copy=False)
    wide = float_balls.ball(column)
    parts = np.stack([wide.high, wide.low, np.zeros(len(column))], axis=1)
    return Reals(parts, lambda row: exact.number(column[row].item()))


def _constant(leaf: Term) -> Any:
    """Give a leaf that is the same in every row as compiled code takes it."""
    if isinstance(leaf, Held):
        return 0 if leaf.words is None else leaf.words
    if isinstance(leaf, Plain):
        return 0 if isinstance(leaf.value, str) else leaf.value
    assert isinstance(leaf, Known)
    high, low, radius = (reals := Reals.of([leaf.form])).balls[0].tolist()
    return high if low == radius == 0 else reals


def _in_integers(term: Term, values: Iterator[Any]) -> Any:
    """Work a term out on whole arrays of integers, or raise NotInIntegers."""
    if isinstance(term, Step):
        operands = [_in_integers(operand, values) for operand in term.operands]
        return steps.IN_INTEGERS[term.function](*operands) if term.function else operands[0]
    if isinstance(term, Known):
        return term.whole
    return term.value if isinstance(term, Plain) else next(values).astype(np.int64, copy=False)


def _is_int64(known: Known) -> bool:
    return known.whole is not None and abs(known.whole) < 1 << 63


class Formula:
    """One task's formula. Its `Task` leaves are the channels that it reads, in order of mention.

    A formula that takes no flips may be given `refusals`. A bad row then gives 0, and its error is
    added to that list.
    """

    def __init__(self, term: Term, refusals: list[BadRow] | None = None) -> None:
        self._refusals = refusals
        self.term, self.text = term, term.text
        self._as_run = with_direct_draws(term)
        self._leaves = [leaf for leaf in self._as_run.leaves() if leaf is not FLIPS]
        self.tasks = tuple(leaf.node for leaf in self._leaves if isinstance(leaf, Task))
        self.takes_flips = FLIPS in term.leaves()
        assert refusals is None or not self.takes_flips
        self._runs_in_integers = {*_functions(term)} <= {None, *steps.IN_INTEGERS} and all(
            _is_int64(leaf) for leaf in self._leaves if isinstance(leaf, Known)
        )
        self._samplers: dict[bool, _FormulaSampler] = {}

    @cached_property
    def _constants(self) -> list[Any]:
        return [None if isinstance(n, Task | Field) else _constant(n) for n in self._leaves]

    def values(self, work: Work, samples: Sequence[NDArray[Any]], rows: Wanted) -> NDArray[Any]:
        """Work the formula out for some rows, given an array of samples from each channel."""
        dtype = self.term.dtype(rows.types)
        if not rows.count:
            return np.zeros(0, dtype)
        if isinstance(self.term, Field):
            return rows.columns[self.term.name].astype(dtype, copy=False)
        drawn = iter(samples)
        columns = [
            rows.columns[leaf.name] if isinstance(leaf, Field) else next(drawn)
            for leaf in self._leaves
            if isinstance(leaf, Field | Task)
        ]
        if self._runs_in_integers and all(column.dtype.kind in "bi" for column in columns):
            try:
                result = _in_integers(self.term, iter(columns))
                return np.full(rows.count, result, dtype) if not columns else result.astype(dtype)
            except steps.NotInIntegers:
                pass
        is_whole, given = dtype is not np.float64, map(_for_floats, columns)
        if is_whole not in self._samplers:
            self._samplers[is_whole] = _FormulaSampler(self._as_run, is_whole, self._refusals)
        values = [next(given) if constant is None else constant for constant in self._constants]
        switch = np.array([0 if work.has_given_up else _NEVER])
        if self._as_run is not self.term:
            values = [
                switch if n is SWITCH else v for n, v in zip(self._leaves, values, strict=True)
            ]
        out = np.empty(rows.count, np.int64 if is_whole else np.float64)
        try:
            work.fill(self._samplers[is_whole], values, out)
        except BadRow as error:
            whole = error.inside(self.text)
            raise rows.refusal(error.row or 0, str(whole), whole.cause) from None
        work.has_given_up = bool(switch[0] != _NEVER)
        return out.astype(dtype, copy=False)
