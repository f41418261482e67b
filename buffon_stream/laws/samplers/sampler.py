"""Joins a law's sampler to its rounding, wires it for compiling, and runs it on Arb.

A law takes the fair coin, and then arguments whose annotations say their kinds: a `Real`, an `int`,
a sequence of reals, an `Array` of integers, or the `row` that is being made.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import arb
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import as_ball, precision
from buffon_stream.algebra.intervals.certified import (
    Flips,
    Real,
    nearest,
    nearest_single,
    not_above,
    single_not_above,
    word_of,
)
from buffon_stream.algebra.intervals.float_balls import BALL_BITS, Ball
from buffon_stream.algebra.intervals.float_series import parts_of
from buffon_stream.errors import RunError
from buffon_stream.graph.nodes import signature_of
from buffon_stream.lanes import Array
from buffon_stream.lanes.task_parts import Call, Column, Part
from buffon_stream.laws.samplers.arb_fallback import exactly
from buffon_stream.stored_names import stored_as

_KINDS: dict[object, str] = {Real: "real", int: "whole", Sequence[Real]: "reals", Array: "array"}


class Reals(NamedTuple):
    """Numbers that floats cannot hold. A row of `balls` is a high part, a low part and a radius."""

    balls: NDArray[np.float64]
    exact: Callable[[int], arb]  # at the working precision

    @staticmethod
    def of(numbers: Sequence[Any]) -> Reals:
        with precision(BALL_BITS):
            rows = [parts_of(as_ball(number)) for number in numbers]
        return Reals(np.array(rows, float).reshape(-1, 3), lambda index: as_ball(numbers[index]))

    def part(self, start: int, count: int) -> Reals:
        return Reals(self.balls[start : start + count], lambda index: self.exact(start + index))


def to_nearest(x: Real) -> int:
    """Round a real to the nearest float64, and give that float's bits."""
    return word_of(nearest(x))


@stored_as("downwards")
def downwards(x: Real) -> int:
    """Round a real down to a float64, and give that float's bits."""
    return word_of(not_above(x))


def to_nearest_single(x: Real) -> int:
    """Round a real to the nearest float32, and give its bits as a float64."""
    return word_of(nearest_single(x))


def downwards_single(x: Real) -> int:
    """Round a real down to a float32, and give its bits as a float64."""
    return word_of(single_not_above(x))


class _Indexed:
    def __init__(self, reals: Reals) -> None:
        self._exact = reals.exact

    def __getitem__(self, index: int) -> arb:
        return self._exact(index)


class Sampler:
    """A law that is ready to run. It gives an integer or, with a `rounding`, a float64's bits."""

    is_compilable = True
    arrays_start_with_length = False  # which lets vectors read them
    takes_bare_floats = True  # as balls with no low part and no radius, which are quicker

    def __init__(
        self, law: Callable[..., Any], rounding: Callable[[Real], int] | None = None
    ) -> None:
        self.law = law
        self.rounding = rounding

    @cached_property
    def kinds(self) -> list[str]:
        """List the kind of each argument after the fair coin."""
        parameters = list(signature_of(self.law).parameters.values())[1:]
        return ["row" if p.name == "row" else _KINDS[p.annotation] for p in parameters]

    def effort(self, values: Sequence[Any], count: int) -> int:
        """Say how many ordinary samples these rows are worth, in deciding whether to compile."""
        return count

    def wired(self, flip: Part, columns: Sequence[Column] | None = None) -> Call:
        """Describe the call that compiled code makes, on these columns or on placeholders."""
        columns = columns or [Column(kind, Ball if "real" in kind else None) for kind in self.kinds]
        call = Call(self.law, (flip, *columns))
        return Call(self.rounding, (call,)) if self.rounding else call

    def exactly(self, values: Sequence[Any], flip: Any, row: int, _: int = 0) -> int:
        """Make one row's sample on Arb. A value is a number, an array of all rows, or `Reals`."""

        def argument(kind: str, value: Any) -> Any:
            if kind in ("row", "array"):
                return row if kind == "row" else value.data
            if isinstance(value, Reals):
                return (
                    _Indexed(value)
                    if kind == "reals"
                    else value.exact(row * (len(value.balls) > 1))
                )
            item = value[row].item() if isinstance(value, np.ndarray) else value
            return as_ball(item) if kind == "real" else item

        def sample(flips: Flips) -> int:
            result = self.law(flips, *map(argument, self.kinds, [*values, None]))
            word: int = self.rounding(result) if self.rounding else result
            if not -(1 << 63) <= word < 1 << 63:
                raise OverflowError
            return word

        try:
            return exactly(sample, flip)
        except OverflowError:
            raise RunError("a sample of this law does not fit in int64") from None


sampler_of = cache(Sampler)  # one for each law, as its compiled code is kept by it
