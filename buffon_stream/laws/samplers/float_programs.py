"""Works out a density's formula on balls of floats, as a program that is data.

So one compiled kernel serves every density. A program is a list of instructions for a short stack.
It only spares Arb's work: a function that has no floats gives a ball that holds every real.

Densities such as exp(-5000 - x*x) underflow a float. So the program gives the formula times a
scale, and that scale is first moved inside the formula's exponentials and powers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

from flint import arb

from buffon_stream.algebra.envelopes.formulas import Formula
from buffon_stream.algebra.intervals import float_balls, float_series
from buffon_stream.algebra.intervals.balls import ball, precision
from buffon_stream.algebra.intervals.certified import Real, exp, log, rough, sqrt, word_of
from buffon_stream.algebra.intervals.float_balls import BALL_BITS, Ball
from buffon_stream.lanes.traced_floats import apart, float_of, in_floats, where

# An instruction is its code, and the three floats of a number. That of RAISE has an integer.
INSTRUCTION = 4
STOP, NUMBER, OFFSET, SWAP, PLUS, MINUS, TIMES, OVER, LEAST, GREATEST = range(10)
RAISE, ABS, EXP, LOG, SQRT, SIN, COS, LGAMMA = range(10, 18)
_CODES = {
    "+": PLUS, "-": MINUS, "*": TIMES, "/": OVER, "min": LEAST, "max": GREATEST, "abs": ABS,
    "exp": EXP, "log": LOG, "sqrt": SQRT, "sin": SIN, "cos": COS, "lgamma": LGAMMA,
}  # fmt: skip
_STACK = 6  # balls
_LARGEST_PRODUCT = 16  # a whole power up to this is multiplied out
_LONGEST = 2000  # instructions


class _Part(NamedTuple):
    """A part of a program, with the depth of stack that it needs."""

    words: list[int]
    depth: int


class _NoFloats(Exception):
    """The formula has a function that has no floats, or is too large."""


def words_of(number: arb) -> list[int]:
    """Give the bits of the three floats of a ball around a number."""
    is_float = number.is_finite() and abs(number) < 2.0**1000
    return list(map(word_of, float_series.parts_of(number) if is_float else (0.0, 0.0, math.inf)))


def _pushed(code: int, number: Any) -> _Part:
    return _Part([code, *words_of(arb(number))], 1)


def _applied(code: int, a: _Part, count: int = 0) -> _Part:
    return _Part([*a.words, code, count, 0, 0], a.depth)


def _joined(code: int, a: _Part, b: _Part) -> _Part:
    """Apply an operator. The deeper operand goes first, which keeps the stack short."""
    words = a.words + b.words if a.depth >= b.depth else [*b.words, *a.words, SWAP, 0, 0, 0]
    depth = max(a.depth, b.depth) + (a.depth == b.depth)
    if depth > _STACK or len(words) > _LONGEST * INSTRUCTION:
        raise _NoFloats
    return _applied(code, _Part(words, depth))


def _small_power(formula: Formula) -> int:
    """Give the exponent of a power that is multiplied out, and otherwise 0."""
    exponent = formula.arguments[1].number
    value = exponent.rational if exponent is not None else None
    return int(value) if value and value.denominator == 1 and abs(value) <= _LARGEST_PRODUCT else 0


def _logarithm_of_power(formula: Formula) -> _Part:
    base, exponent = map(_plain, formula.arguments)
    return _joined(TIMES, exponent, _applied(LOG, base))


def _by_other_functions(name: str, a: _Part) -> _Part:
    """Write a function that has no instruction by means of those that have."""
    if name == "tan":
        return _joined(OVER, _applied(SIN, a), _applied(COS, a))
    if name in ("log2", "log10"):
        return _joined(OVER, _applied(LOG, a), _pushed(NUMBER, arb(int(name[3:])).log()))
    if name not in ("sinh", "cosh", "tanh"):
        raise _NoFloats
    up, down = _applied(EXP, a), _applied(EXP, _joined(TIMES, a, _pushed(NUMBER, -1)))
    bottom = _joined(PLUS, up, down) if name == "tanh" else _pushed(NUMBER, 2)
    return _joined(OVER, _joined(PLUS if name == "cosh" else MINUS, up, down), bottom)


def _plain(formula: Formula) -> _Part:
    """Write the program for a formula as it stands."""
    name, arguments = formula.operation, formula.arguments
    if formula.number is not None:
        return _pushed(NUMBER, ball(formula.number))
    if name == "x":
        return _pushed(OFFSET, 0)
    if name in ("+", "-") and arguments[0].operation == "x" and arguments[1].number is not None:
        return _pushed(OFFSET, ball(arguments[1].number) * (1 if name == "+" else -1))
    if name == "**":
        if not (count := _small_power(formula)):
            return _applied(EXP, _logarithm_of_power(formula))
        power = _applied(RAISE, _plain(arguments[0]), abs(count))
        return power if count > 0 else _joined(OVER, _pushed(NUMBER, 1), power)
    parts = list(map(_plain, arguments))
    if name not in _CODES:
        return _by_other_functions(name, parts[0])
    return _joined(_CODES[name], *parts) if parts[1:] else _applied(_CODES[name], parts[0])


def _factors(formula: Formula, is_above: bool = True) -> Iterator[tuple[Formula, bool]]:
    """Yield the factors of a product, each with whether it stands above the line."""
    if formula.operation in ("*", "/"):
        yield from _factors(formula.arguments[0], is_above)
        yield from _factors(formula.arguments[1], is_above == (formula.operation == "*"))
    else:
        yield formula, is_above


def _has_exponential(formula: Formula) -> bool:
    return formula.operation == "exp" or any(map(_has_exponential, formula.arguments))


def _scaled(formula: Formula, logarithm: _Part) -> _Part:
    """Write the program for a formula times the exponential of `logarithm`."""
    factors: list[tuple[_Part, bool]] = []
    mixture = None  # a sum, into each of whose terms the scale goes
    for factor, is_above in _factors(formula):
        name, term = factor.operation, None
        if name == "exp":
            term = _plain(factor.arguments[0])
        elif name == "**" and not _small_power(factor):
            term = _logarithm_of_power(factor)
        elif factor.number is not None and ball(factor.number) > 0:
            term = _pushed(NUMBER, ball(factor.number).log())
        if term:
            logarithm = _joined(PLUS if is_above else MINUS, logarithm, term)
        elif name in ("+", "-", "min", "max") and is_above and _has_exponential(factor):
            factors += [(_plain(mixture), True)] if mixture else []
            mixture = factor
        else:
            factors.append((_plain(factor), is_above))
    first = _applied(EXP, logarithm)
    if mixture:
        terms = (_scaled(term, logarithm) for term in mixture.arguments)
        first = _joined(_CODES[mixture.operation], *terms)
    return reduce(lambda a, pair: _joined(TIMES if pair[1] else OVER, a, pair[0]), factors, first)


def program(formula: Formula, scale: arb) -> list[int]:
    """Write the program for a formula times a positive number."""
    with precision(BALL_BITS):
        try:
            part = _scaled(formula, _pushed(NUMBER, scale.log()))
        except _NoFloats:
            part = _pushed(NUMBER, math.nan)
    return [*part.words, STOP, 0, 0, 0]


def only_compiled(twin: Any, name: str) -> Any:
    """Make a function that is `twin` in a kernel, and that Arb never comes to."""

    def function(*_: Any) -> Real:
        raise AssertionError("a program runs only on floats")

    function.__qualname__ = name  # which keeps their compiled code apart
    return in_floats(twin)(function)


def _extreme(a: Ball, b: Ball, is_least: Any) -> Ball:
    """Enclose min or max, which moves no further than its operands do. A NaN reaches the radius."""
    middle = where(is_least ^ (a.high > b.high), a.high, b.high)
    return float_balls.widened(Ball(middle, None, a.radius), b.radius + 0.0 * (a.high + b.high))


number_of = only_compiled(lambda a, b, c: Ball(float_of(a), float_of(b), float_of(c)), "number_of")
_least_or_greatest = only_compiled(_extreme, "extreme")
_sin = only_compiled(lambda x: float_series.sin(x), "sin")
_cos = only_compiled(lambda x: float_series.cos(x), "cos")
_lgamma = only_compiled(lambda x: float_series.lgamma(x), "lgamma")


@apart
def _function(code: int, a: Real) -> Real:
    if code == EXP:
        return rough(exp(a))
    if code == LOG:
        return rough(log(a))
    if code == SQRT:
        return rough(sqrt(a))
    if code == SIN:
        return rough(_sin(a))
    if code == COS:
        return rough(_cos(a))
    if code == LGAMMA:
        return rough(_lgamma(a))
    return abs(a)


def run(words: Any, at: int, x: Real) -> Real:
    """Run the program that starts at this word. Only a kernel can."""
    a = b = c = d = e = f = rough(x)  # the stack, with its top first
    while words[at] != STOP:
        code = words[at]
        if code <= OFFSET:
            number = number_of(words[at + 1], words[at + 2], words[at + 3])
            top = rough(number) if code == NUMBER else rough(x + number)
            a, b, c, d, e, f = top, a, b, c, d, e
        elif code == SWAP:
            a, b = b, a
        elif code <= GREATEST:
            if code == PLUS:
                a = b + a
            elif code == MINUS:
                a = b - a
            elif code == TIMES:
                a = b * a
            elif code == OVER:
                a = b / a
            else:
                a = _least_or_greatest(b, a, code == LEAST)
            b, c, d, e = c, d, e, f
        elif code == RAISE:
            base = a
            for _ in range(words[at + 1] - 1):
                a = a * base
        else:
            a = _function(code, a)
        at += INSTRUCTION
    return a
