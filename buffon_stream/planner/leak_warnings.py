"""The warnings about noise that lets a part of the raw value through. docs/privacy.md says why."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from buffon_stream import limits
from buffon_stream.algebra.symbolic.forms import ZERO
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning.kinds import Kind, arguments_of
from buffon_stream.operations.terms import Dtype, Known, Term
from buffon_stream.planner.law_arithmetic import as_term
from buffon_stream.planner.scope import Scope


@dataclass(frozen=True)
class WholeNoise:
    """A sum that adds whole noise to a formula of columns, and so leaves its fraction as it was."""

    total: Expression
    exposed: Mapping[Expression, Term]  # the terms of the sum that may have a fraction

    def warning(self, column_types: Mapping[str, Dtype], results: Any) -> str | None:
        """Word the warning, if these results show that a fraction came through."""
        exposed = [p for p, term in self.exposed.items() if term.dtype(column_types) is np.float64]
        if not exposed or not np.any(np.trunc(results) != results):
            return None
        terms = tuple(_rounded(part) if part in exposed else part for part in self.total.operands)
        return (
            f"{self.total.as_typed()} adds whole noise to numbers that are not whole, so each "
            "result shows the raw fraction. To hide it, write "
            f"{self.total.with_operands(terms).as_typed()}, or add real noise"
        )


def _rounded(part: Expression) -> Expression:
    return -round(part.operands[0]) if part.kind == "minus" else round(part)


def whole_noise(scope: Scope, whole: Expression, value: object) -> WholeNoise | None:
    """Find the first such sum in a formula whose value is a law with no real noise in it."""
    if not isinstance(value, Term) or not value.is_law or value.is_real or value.is_always_whole:
        return None
    reading, pending = scope.reading, [whole]
    for part in pending:
        is_number = reading.kind(part) is Kind.LAW or (
            reading.is_formula_in_coins(part) and reading.counts_tosses(part)
        )
        if not is_number:
            continue
        if reading.is_formula(part):
            pending += part.operands
        elif reading.calls(part, "cond"):
            pending += arguments_of(part)[1:]
        elif reading.calls(part, "one_of"):
            pending += arguments_of(part)[0].operands
        elif reading.calls(part, "total", "truncated"):
            pending += arguments_of(part)[:1]
        if part.kind != "sum":
            continue
        noises = [as_term(scope, p) for p in part.operands if reading.kind(p) >= Kind.COIN]
        exposed = {p: as_term(scope, p) for p in part.operands if reading.kind(p) is Kind.COLUMN}
        if exposed and all(noise.is_always_whole for noise in noises):
            return WholeNoise(part, exposed)
    return None


class RoundedNoises:
    """Follows a table's formulas in order, to find real noise that is rounded before it is used."""

    def __init__(self, columns: Collection[str]) -> None:
        self._raw = set(columns)  # those that hold raw values, or formulas of them
        self._noises: dict[str, Expression] = {}  # each one's formula, written out in full

    def follow(self, name: str, formula: Expression, value: object) -> str | None:
        """Note that a column is set, and word the warning if its formula rounds noise again."""
        term = value if isinstance(value, Term) else Known(ZERO)
        noises = {column: self._noises[column] for column in term.columns & self._noises.keys()}
        raw = term.columns & self._raw
        self._noises.pop(name, None)
        self._raw.discard(name)
        if term.is_real:
            if name not in term.columns:  # otherwise it is a noisy column, and not noise for one
                self._noises[name] = formula
            return None
        if raw and not term.is_random:
            self._raw.add(name)
        if not noises or term.is_always_whole:
            return None
        in_one_step = formula.with_parts(noises)
        if not raw:
            self._noises[name] = in_one_step if in_one_step.depth < limits.NESTING else formula
            return None
        return (
            f"the formula for {name!r} takes {min(noises)!r} after it was rounded, and rounds "
            f"again, so the low bits of the result can give {min(raw)!r} away. Do it in one step: "
            f"{name} = {in_one_step.as_typed()}"
        )
