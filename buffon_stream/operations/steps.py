"""Defines the steps that a formula of laws and columns is made of.

Each takes and gives exact numbers. The same code runs on Arb as it stands, and on balls of floats
when compiled, so it may use only the arithmetic of `exact` and `certified`. `IN_INTEGERS` holds the
steps that also run on whole arrays, for operands that are all integers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from buffon_stream.algebra.intervals.certified import Flips, not_above, real, word_of
from buffon_stream.algebra.intervals.exact import (
    Number,
    allow,
    floor,
    nearest,
    number,
    order,
    over,
    plus,
    times,
    whole_below,
    whole_nearest,
)
from buffon_stream.lanes import Array, evaluate
from buffon_stream.laws.samplers.ranged_laws import HAS_HIGH, HAS_LOW, is_out_of_reach
from buffon_stream.laws.samplers.selections import below, bernoulli
from buffon_stream.stored_names import stored_as

Deferred: TypeAlias = Callable[[int], Number]
BELOW, EQUAL, ABOVE = 1, 2, 4  # a relation is a sum of these
MOST_TRIALS = 1 << 17
_SUSPICIOUS_TRIALS = 64  # after which it is asked whether a range is within reach at all


@stored_as("negated")
def negated(x: Number) -> Number:
    return -x


@stored_as("absolute")
def absolute(x: Number) -> Number:
    return -x if order(x, number(0)) < 0 else x


@stored_as("least")
def least(a: Number, b: Number) -> Number:
    return b if order(b, a) < 0 else a


@stored_as("greatest")
def greatest(a: Number, b: Number) -> Number:
    return b if order(b, a) > 0 else a


@stored_as("quotient")
def quotient(a: Number, b: Number) -> Number:
    return number(floor(over(a, b)))


@stored_as("remainder")
def remainder(a: Number, b: Number) -> Number:
    return plus(a, -times(b, quotient(a, b)))


@stored_as("whole_power")
def whole_power(x: Number, n: int) -> Number:
    # Multiplying by 0 keeps a base that has no value from passing unseen in compiled code.
    result = number(1) if n else plus(times(x, number(0)), number(1))
    for _ in range(n):
        result = times(result, x)
    return result


@stored_as("to_digits")
def to_digits(x: Number, digits: int) -> Number:
    """Round x to a number of decimal places that may differ from row to row."""
    if digits < 0:
        unit = whole_power(number(10), -digits)
        return times(whole_nearest(over(x, unit)), unit)
    scale = whole_power(number(10), digits)
    return over(whole_nearest(times(x, scale)), scale)


@stored_as("clipped")
def clipped(x: Number, low: Number, high: Number, rule: str) -> Number:
    allow(order(low, high) <= 0, low, rule)
    return least(greatest(x, low), high)


def _holds(a: Number, relation: int, b: Number) -> int:
    """Give 1 if the relation holds from a to b, and otherwise 0."""
    return relation >> (order(a, b) + 1) & 1


@stored_as("compared")
def compared(a: Number, relation: int, b: Number) -> Number:
    return number(_holds(a, relation, b))


@stored_as("compared_twice")
def compared_twice(a: Number, first: int, b: Number, second: int, c: Number) -> Number:
    return number(_holds(a, first, b) & _holds(b, second, c))


@stored_as("checked")
def checked(x: Number, relation: int, bound: Number, rule: str) -> Number:
    """Pass x on, or refuse the row with `rule` unless x has this relation to the bound."""
    allow(_holds(x, relation, bound) == 1, x, rule)
    return x


@stored_as("whole")
def whole(x: Number) -> int:
    """Give the int of a number that is known to be whole, though its ball may have a radius."""
    return floor(plus(x, number(0.5)))


@stored_as("checked_whole")
def checked_whole(x: Number, rule: str) -> int:
    """Give x as an int, or refuse the row with `rule` if x is not whole."""
    n = whole(x)
    allow(order(x, number(n)) == 0, x, rule)
    return n


@stored_as("rounded")
def rounded(x: Number) -> Number:
    return number(nearest(x))


@stored_as("rounded_down")
def rounded_down(x: Number) -> Number:
    return number(not_above(real(x)))


@stored_as("rounded_word")
def rounded_word(x: Number) -> int:
    """Round to the nearest float64, and give its bits."""
    return word_of(nearest(x))


@stored_as("tossed")
def tossed(flip: Flips, p: Number) -> Number:
    """Give 1 with chance p, and otherwise 0. A chance of exactly 0 or 1 takes no flips."""
    if order(p, number(0)) == 0 or order(p, number(1)) == 0:
        return p
    return number(bernoulli(flip, real(p)))


@stored_as("chance")
def chance(by_tosses: Number, least: Number, greatest: Number, mean: Number) -> Number:
    """Give `by_tosses` if all its outcomes are probabilities, and otherwise its mean."""
    return by_tosses if order(least, number(0)) >= 0 and order(greatest, number(1)) <= 0 else mean


@stored_as("chosen")
def chosen(coin: Number, heads: Deferred, tails: Deferred, row: int) -> Number:
    return evaluate(heads, row) if whole(coin) else evaluate(tails, row)


@stored_as("summed")
def summed(law: Deferred, count: int, row: int) -> Number:
    total = number(0)
    for _ in range(count):
        total = plus(total, evaluate(law, row))
    return total


@stored_as("first_inside")
def first_inside(law: Deferred, low: Number, high: Number, rule: str, row: int) -> Number:
    """Draw from a law until a value lies from `low` to `high`, or refuse the row at a limit."""
    x, trials = evaluate(law, row), 1
    while order(x, low) < 0 or order(x, high) > 0:
        allow(trials < MOST_TRIALS and order(low, high) <= 0, low, rule)
        x, trials = evaluate(law, row), trials + 1
    return x


@stored_as("first_within")
def first_within(
    law: Deferred, low: Number, high: Number, ends: int, rule: str, row: int
) -> Number:
    """Do as `first_inside` does, for a range that has only these `ends`."""
    x, trials = evaluate(law, row), 1
    while (ends & HAS_LOW and order(x, low) < 0) or (ends & HAS_HIGH and order(x, high) > 0):
        allow(trials < MOST_TRIALS, low if ends & HAS_LOW else high, rule)
        x, trials = evaluate(law, row), trials + 1
    return x


@stored_as("out_of_reach")
def out_of_reach(law: int, p: Number, q: Number, low: Number, high: Number, depth: int) -> Number:
    return number(is_out_of_reach(law, p, q, low, high, depth * 1.0) * 1)


@stored_as("first_inside_or_direct")
def first_inside_or_direct(
    law: Deferred, low: Number, high: Number, is_hopeless: Deferred, direct: Deferred,
    switch: Array, row: int,
) -> Number:  # fmt: skip
    """Do as `first_inside` does, but where that would give up, draw directly from then on.

    A hit has the truncated law at whichever trial it comes, and so has a direct draw on fresh
    flips. The choice between them rests only on misses, so no sample is picked by its value.
    The switch starts at the next row, because this row may be run again on the same flips.
    """
    if row < switch[0]:
        for trials in range(MOST_TRIALS):
            x = evaluate(law, row)
            if order(x, low) >= 0 and order(x, high) <= 0:
                return x
            if trials == _SUSPICIOUS_TRIALS and whole(evaluate(is_hopeless, row)):
                break
        switch[0] = row + 1
    return evaluate(direct, row)


@stored_as("integers")
def integers(flip: Flips, low: int, high: int, rule: str) -> int:
    width = plus(number(high), -number(low))
    allow(low < high and order(width, number(2.0**63)) < 0, number(high), rule)
    return low + below(flip, high - low)


class NotInIntegers(Exception):
    """These rows are left to the exact arithmetic, which also words their errors."""


def _size(x: Any) -> int:
    """Give the largest absolute value in an array, as a Python int, which cannot overflow."""
    return max(int(np.max(x)), -int(np.min(x)))


def _insist(condition: Any, result: Any = None) -> Any:
    if not np.all(condition):
        raise NotInIntegers
    return result


def _unless_overflow(size: int, operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operation to arrays, unless `size`, a bound on its result, is beyond int64."""
    _insist(size < 1 << 63)
    return operation(*operands)


_RELATIONS = {
    BELOW: np.less, EQUAL: np.equal, ABOVE: np.greater, BELOW + ABOVE: np.not_equal,
    BELOW + EQUAL: np.less_equal, ABOVE + EQUAL: np.greater_equal,
}  # fmt: skip


def _related(a: Any, relation: int, b: Any) -> Any:
    return np.asarray(_RELATIONS[relation](a, b), np.int64)


IN_INTEGERS: dict[Callable[..., Any], Callable[..., Any]] = {
    plus: lambda a, b: _unless_overflow(_size(a) + _size(b), np.add, a, b),
    times: lambda a, b: _unless_overflow(_size(a) * _size(b), np.multiply, a, b),
    negated: lambda x: _unless_overflow(_size(x), np.negative, x),
    absolute: lambda x: _unless_overflow(_size(x), np.abs, x),
    quotient: lambda a, b: _unless_overflow(_size(a), np.floor_divide, a, b),
    remainder: np.remainder,
    whole_power: lambda x, n: _unless_overflow(_size(x) ** n, np.power, x, n),
    least: np.minimum,
    greatest: np.maximum,
    clipped: lambda x, low, high, _: _insist(low <= high, np.clip(x, low, high)),
    whole_below: lambda x: x,
    whole_nearest: lambda x: x,
    compared: _related,
    compared_twice: lambda a, first, b, second, c: _related(a, first, b) & _related(b, second, c),
    checked: lambda x, relation, bound, _: _insist(_related(x, relation, bound), x),
    tossed: lambda _, p: p,
    chosen: lambda coin, heads, tails, _: np.where(coin, heads, tails),
}
