"""An expression whose names are given numbers from Python, by `rng.sample` or by a single draw.

Those names are columns, so the expression means what it would mean in a table. A caller may still
plan it with one row's numbers in their place, and then takes the result's type from here.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from buffon_stream.algebra.intervals.formula_ranges import Range
from buffon_stream.algebra.numpy_scalars import unboxed
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node, bottom_up
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning.kinds import Kind
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.operations.terms import Dtype, Term, widest
from buffon_stream.planner.leak_warnings import WholeNoise, whole_noise
from buffon_stream.planner.per_row_plans import by_rows
from buffon_stream.planner.scope import Scope

_PLAIN_TYPES: dict[type, Dtype] = {bool: np.bool_, int: np.int64, float: np.float64}
_PRIVACY_NOISES = "discrete_gaussian", "discrete_laplace"


def column_type(number: Any) -> Dtype:
    """Give the type of a column that holds this number. It does not depend on the number's size."""
    if dtype := _PLAIN_TYPES.get(type(number)):
        return dtype
    if isinstance(number := unboxed(number), bool | np.bool_):
        return np.bool_
    if isinstance(number, Decimal):  # as in a file, where 2 is an integer and 2.0 is not
        return np.int64 if number.as_tuple().exponent == 0 else np.float64
    return np.int64 if isinstance(number, Integral) else np.float64


def common_column_type(numbers: Iterable[Any]) -> Dtype:
    return widest(np.bool_, *map(column_type, numbers))


def as_typed(number: int | float | Fraction, dtype: Dtype) -> int | float | Fraction:
    """Keep a whole number apart from an integer, if its column is not one of integers."""
    return Fraction(number) if dtype is np.float64 and isinstance(number, int) else number


class GivenNumbers:
    """The meaning of an expression in which `columns` are given numbers, and `coins` are tossed."""

    def __init__(
        self,
        whole: Expression,
        columns: Collection[str],
        coins: Collection[str] = (),
        promises: Mapping[str, Range] | None = None,
    ) -> None:
        self.whole = whole
        self.warnings: list[str] = []
        self.is_coin = self.gives_a_count = False
        self.chooses_a_column = True  # whether some `cond` gives a column's value, and not a toss
        self.term: Term | None = None  # of a formula that gives numbers
        self._whole_noise: WholeNoise | None = None
        self._dtypes: dict[tuple[Dtype, ...], Dtype] = {}
        self._scope = Scope(coins, promises, self.warnings.append).with_columns(columns)
        # A plan with a row's numbers finds any mistake again, and has no limit on its steps.
        with suppress(ExpressionError), planning():
            self._read()

    def _read(self) -> None:
        reading, whole = self._scope.reading, self._scope.in_numbers(self.whole)
        self.whole = whole
        self.gives_a_count = reading.gives_a_count(whole)
        self.is_coin = reading.kind(whole) is Kind.COIN and not self.gives_a_count
        self.chooses_a_column = any(
            reading.calls(part, "cond") and reading.could_be_a_coin(part)
            for part, bound in whole.parts()
            if not bound
        )
        value = self._scope.whole_value(whole)
        if isinstance(value, Term) and (value.is_law or self._sums_fixed_numbers()):
            self.term = value
        # The generator also serves simulations, so only the laws made for privacy get this warning.
        if any(reading.calls(part, *_PRIVACY_NOISES) for part, _ in whole.parts()):
            self._whole_noise = whole_noise(self._scope, whole, value)

    def _sums_fixed_numbers(self) -> bool:
        """Find a formula such as `total(x, 2)`, which gives numbers though nothing is random."""
        reading = self._scope.reading
        return reading.kind(self.whole) is Kind.COLUMN and any(
            reading.calls(part, "total", "truncated", "timestamp") for part, _ in self.whole.parts()
        )

    def leak_in(self, samples: Any, column_types: Mapping[str, Dtype]) -> str | None:
        """Word the warning, if whole noise has left the fractions of the given numbers to see."""
        return self._whole_noise.warning(column_types, samples) if self._whole_noise else None

    def dtype(self, column_types: Mapping[str, Dtype], planned: Dtype = np.bool_) -> Dtype:
        """Give the samples' type. `planned` is that of a graph which was planned for one row."""
        if self.is_coin:
            return np.bool_
        return widest(self.term.dtype(column_types), planned) if self.term else planned

    def converted(self, sample: Any, column_types: Mapping[str, Dtype]) -> Any:
        """Give one sample of a graph that was planned for its row, as Python's type for it."""
        if not self.term:
            return bool(sample) if self.is_coin else sample
        if (key := tuple(column_types.values())) not in self._dtypes:
            self._dtypes[key] = self.term.dtype(column_types)
        if self._dtypes[key] is np.float64:
            return float(sample)
        return int(sample) if self._dtypes[key] is np.int64 and type(sample) is bool else sample

    @cached_property
    def graph(self) -> Node | None:
        """Give the graph that a table would run, unless it would need a plan for each row."""
        with suppress(ExpressionError):
            root = self._scope.machine(self.whole)
            if root.columns and all(n.machine.function is not by_rows for n in bottom_up(root)):
                return root
        return None
