"""Works out a formula whose names are numbers: in one row on Arb, or in many rows on floats.

It is worked out as it is written. Where that fails, as for 0/0 or the root of a negative number,
the ball holds every real, and it is for the planner to say what the formula means.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from flint import arb, fmpq

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals import float_balls, float_series
from buffon_stream.algebra.intervals.balls import ball, precision
from buffon_stream.algebra.intervals.float_balls import BALL_BITS, Ball
from buffon_stream.algebra.rationals import as_fmpq
from buffon_stream.algebra.symbolic.forms import Form
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning.arithmetic_forms import is_arithmetic
from buffon_stream.planner.scope import CONSTANTS, Scope

_LARGEST_PRODUCT = 16  # a whole power up to this is multiplied out, so its base may be negative
# Rows whose balls are too wide are drawn after the others, so the widths are part of the seeded
# stream. Only these functions may use their floats here, even if another has them.
_BY_FLOATS = "exp", "log", "sqrt"
_FIRST_BY_FLOATS = "sin", "cos", "lgamma"  # see `in_floats_if_clear`


@lru_cache(4096)
def names_in(part: Expression) -> frozenset[str]:
    """Give the names in a formula that are not constants such as pi."""
    return frozenset(part.names()).difference(CONSTANTS)


def is_number(whole: Expression, numbers: frozenset[str]) -> bool:
    """Say whether a formula is a known number, once these names are given numbers."""
    return names_in(whole) <= numbers and all(
        part.kind == "number"
        or (part.kind == "name" and part.value != "flip")
        or (is_arithmetic(part) and not part.keywords)
        for part, _ in whole.parts()
    )


@lru_cache(1024)
def _constant(part: Expression) -> Form:
    return Scope().number(part)


def _value(part: Expression, known: dict[Any, Any], constant: Any, function: Any) -> Any:
    """Work a formula out in one kind of arithmetic, which `constant` and `function` supply.

    `known` holds the names' values, and takes in those of the parts.
    """
    key = part.value if part.kind == "name" else part
    if key in known:
        return known[key]
    if not names_in(part):
        return constant(_constant(part))
    operands = [_value(operand, known, constant, function) for operand in part.operands]
    if part.kind in ("sum", "product"):
        value = reduce(operator.add if part.kind == "sum" else operator.mul, operands)
    elif part.kind in ("minus", "over"):
        value = -operands[0] if part.kind == "minus" else 1 / operands[0]
    elif part.kind == "call":
        value = function(part.value if len(operands) == 1 else "", operands[0])
    elif times := _small_whole(part.operands[1]):
        value = reduce(operator.mul, [operands[0] if times > 0 else 1 / operands[0]] * abs(times))
    else:
        value = function("exp", operands[1] * function("log", operands[0]))
    known[key] = value
    return value


def _small_whole(part: Expression) -> int:
    """Give an exponent's value if it is a small known integer, and otherwise 0."""
    value = None if names_in(part) else _constant(part).rational
    return int(value) if value and value.denominator == 1 and abs(value) <= _LARGEST_PRODUCT else 0


def _exact_constant(form: Form) -> fmpq | arb:
    return ball(form) if form.rational is None else as_fmpq(form.rational)


def _on_arb(name: str, x: fmpq | arb) -> arb:
    function = FUNCTIONS.get(name)
    if function is None or len(function.parameters) > 1:
        return arb("nan")
    return function.on_arb(arb(x))


def in_one_row(formula: Expression, numbers: Mapping[str, Any]) -> arb:
    """Enclose a formula at the working precision. Rationals stay exact, so a tie shows as one."""
    known = {name: as_fmpq(numbers[name]) for name in names_in(formula)}
    try:
        return arb(_value(formula, known, _exact_constant, _on_arb))
    except ZeroDivisionError:
        return arb("nan")


def parts_of(x: arb) -> tuple[float, float, float]:
    """Give the three parts of a float ball around x, which holds every real if x is not finite."""
    return float_series.parts_of(x) if x.is_finite() else (0.0, 0.0, math.inf)


def _float_constant(form: Form) -> Ball:
    with precision(BALL_BITS):
        high, low, radius = map(np.float64, parts_of(ball(form)))
    return Ball(high, low, radius) if low or radius else Ball(high)


def _in_floats(name: str, x: Ball) -> Ball:
    """Apply a function to an array of balls: in floats, or else row by row on Arb."""
    if name in _BY_FLOATS and (twin := FUNCTIONS[name].in_floats):
        return twin(x)
    x = float_balls.fine(Ball(np.atleast_1d(x.high), x.low, x.radius))
    rows = zip(
        *(part.tolist() for part in np.broadcast_arrays(x.high, x.low, x.radius)), strict=True
    )
    with precision(BALL_BITS):
        parts = [
            parts_of(_on_arb(name, arb(high) + arb(low, radius)))
            if math.isfinite(high + low + radius)
            else (0.0, 0.0, math.inf)
            for high, low, radius in rows
        ]
    return Ball(*np.array(parts).T)


def in_floats(formula: Expression, columns: Mapping[str, Ball]) -> Ball:
    """Enclose a formula in every row at once, given a ball of arrays for each name."""
    with np.errstate(all="ignore"):
        value: Ball = _value(formula, dict(columns), _float_constant, _in_floats)
    return value


def _in_wider_floats(name: str, x: Ball) -> Ball:
    """Apply a function as `_in_floats` does, or quickly, in a ball wide enough to hold that one."""
    if name not in _FIRST_BY_FLOATS or not (twin := FUNCTIONS[name].in_floats):
        return _in_floats(name, x)
    value = twin(x)
    return float_balls.widened(value, 3 * value.radius + 2.0**-90 * abs(value.high))


def in_floats_if_clear(
    formula: Expression, columns: Mapping[str, Ball], is_clear: Callable[[Ball], Any]
) -> Ball:
    """Enclose a formula so that `is_clear` says of each row what it would after `in_floats`.

    `is_clear` must stay true as a ball narrows. Wider balls, which need no Arb, are then enough for
    most rows, and only the others are worked out again.
    """
    called = {part.value for part, _ in formula.parts() if part.kind == "call" and names_in(part)}
    if called.isdisjoint(_FIRST_BY_FLOATS):
        return in_floats(formula, columns)
    with np.errstate(all="ignore"):
        value: Ball = _value(formula, dict(columns), _float_constant, _in_wider_floats)
    doubtful = np.flatnonzero(~is_clear(value))
    if len(doubtful) in (0, np.size(value.high)):
        return in_floats(formula, columns) if len(doubtful) else value

    def rows_of(x: Ball) -> Ball:
        return Ball(*(p[doubtful] if np.size(p) > 1 else p for p in (x.high, x.low, x.radius)))

    again = in_floats(formula, {name: rows_of(column) for name, column in columns.items()})
    for part, closer in zip(*((x.high, x.low, x.radius) for x in (value, again)), strict=True):
        part[doubtful] = closer
    return value
