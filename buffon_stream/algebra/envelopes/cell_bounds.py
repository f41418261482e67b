"""Bounds a formula on a finite interval.

Each step of the formula is bounded from the spans of its arguments. Where two arguments both vary,
that is too wide: the factors of x**999*exp(-x) each change far more than their product does. There
the span is cut down by the mean value theorem. If every chord of g has its slope in D, then g(x)
lies in g(c) + D*(x - c). A product that avoids 0 uses the same fact about log|g|, whose slope, its
*rate*, is the sum of its factors' rates. The theorem needs g to have a value on the whole interval,
so it is not used on a step that is *doubtful*, which means that this is not proven.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from flint import arb

from buffon_stream.algebra.envelopes import spans
from buffon_stream.algebra.envelopes.formulas import Formula, call
from buffon_stream.algebra.envelopes.spans import NOUGHT, Exponent, Span, add, multiply
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.symbolic.forms import HALF, Form
from buffon_stream.errors import ExpressionError

_OF_TWO: dict[str, Callable[[Span, Span], Span]] = {
    "+": add,
    "*": multiply,
    "**": spans.real_power,
    "max": spans.greatest,
    "min": spans.least,
}
_REWRITTEN: dict[str, Callable[..., Formula]] = {
    "-": lambda u, v: u + -v,
    "/": lambda u, v: u * v**-1,
    "sqrt": lambda u: u**HALF,
    "ceil": lambda u: -call("floor", -u),
    "log2": lambda u: call("log", u) / call("log", 2),
    "log10": lambda u: call("log", u) / call("log", 10),
    "tan": lambda u: call("sin", u) / call("cos", u),
    "sinh": lambda u: (call("exp", u) - call("exp", -u)) / 2,
    "cosh": lambda u: (call("exp", u) + call("exp", -u)) / 2,
    "tanh": lambda u: 1 - 2 / (1 + call("exp", 2 * u)),
    "acosh": lambda u: call("log", u + (u - 1) ** HALF * (u + 1) ** HALF),
    "atanh": lambda u: (call("log", 1 + u) - call("log", 1 - u)) / 2,
}


class NoValueError(Exception):
    """The formula has a value at no point of the interval. The message says why."""


class Step(NamedTuple):
    """One operation on earlier steps. "power" has one argument, and a rational `exponent`."""

    operation: str
    arguments: tuple[int, ...] = ()
    number: Form | None = None
    exponent: Exponent = 1


def steps_of(formula: Formula) -> list[Step]:
    """List the steps that work a formula out, each of them once. The last gives its value."""
    places: dict[Step, int] = {}
    seen: dict[int, tuple[Formula, int]] = {}  # holds each part, so that its id stays its own

    def place_of(part: Formula) -> int:
        if id(part) not in seen:
            seen[id(part)] = part, new_place(part)
        return seen[id(part)][1]

    def new_place(part: Formula) -> int:
        operation, arguments = part.operation, part.arguments
        if operation in _REWRITTEN:
            return place_of(_REWRITTEN[operation](*arguments))
        if arguments and operation not in _OF_TWO and operation not in spans.FUNCTIONS:
            raise ExpressionError(
                f"there is no way to bound {operation} of the variable, so in this formula it can "
                "take only known numbers"
            )
        known = arguments[1].number if operation == "**" else None
        if known is not None and (exponent := balls.rational_value(known)) is not None:
            whole = exponent.numerator if exponent.denominator == 1 else exponent
            step = Step("power", (place_of(arguments[0]),), exponent=whole)
        else:
            step = Step(operation, tuple(map(place_of, arguments)), part.number)
        if operation == "*" and step.arguments[0] == step.arguments[1]:
            step = Step("power", step.arguments[:1], exponent=2)
        return places.setdefault(step, len(places))

    place_of(formula)
    return list(places)


@dataclass(slots=True)
class Bound:
    """What is known of one step on an interval. A constant has neither a slope nor a rate."""

    span: Span
    at_centre: Span
    is_doubtful: bool = False
    known_slope: Span | None = None
    known_rate: Span | None = None

    @property
    def varies(self) -> bool:
        return self.known_slope is not None or self.known_rate is not None

    @property
    def is_monotone(self) -> bool:
        low, high = self.slope()
        return self.varies and (low >= NOUGHT or high <= NOUGHT)

    def slope(self) -> Span:
        if self.known_slope is None and self.known_rate is not None:
            return multiply(self.known_rate, self.span)
        return self.known_slope or spans.ZERO

    def rate(self) -> Span:
        if self.known_rate is None and self.known_slope is not None:
            return multiply(self.known_slope, spans.inverse(self.span))
        return self.known_rate or spans.ZERO


class CellBounds:
    """Bounds one formula on intervals. Make it and use it at one working precision."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps
        self.constants = {
            place: spans.around(balls.ball(step.number))
            for place, step in enumerate(steps)
            if step.number is not None
        }

    def on(self, x: Span) -> Bound:
        """Bound the formula wherever it has a value on an interval."""
        return self.of_each_step(x)[-1]

    def at(self, x: arb) -> Span:
        """Bound the formula at a point where it is known to have a value."""
        values: list[Span] = []
        for place, step in enumerate(self.steps):
            if arguments := step.arguments:
                values.append(span_of(step, values[arguments[0]], values[arguments[-1]]))
            else:
                values.append(self.constants.get(place) or spans.around(x))
        return values[-1]

    def of_each_step(self, x: Span) -> list[Bound]:
        with_slopes = x[0] != x[1]
        centre = ((x[0] + x[1]) / 2).mid()
        centre = min(max(centre, x[0]), x[1])
        offsets = spans.between(x[0] - centre, x[1] - centre)
        bounds: list[Bound] = []
        for place, step in enumerate(self.steps):
            if step.operation == "x":
                bounds.append(Bound(x, (centre, centre), known_slope=spans.ONE))
            elif step.number is not None:
                bounds.append(Bound(self.constants[place], self.constants[place]))
            else:
                u, v = bounds[step.arguments[0]], bounds[step.arguments[-1]]
                is_doubtful = is_outside_domain(step, u.span, v.span)
                span = span_of(step, u.span, v.span)
                bound = Bound(span, span, is_doubtful or u.is_doubtful or v.is_doubtful)
                if with_slopes and not bound.is_doubtful:
                    bound.at_centre = span_of(step, u.at_centre, v.at_centre)
                    _find_slope(step, bound, u, v)
                    if len(step.arguments) == 2 and u.varies and v.varies:
                        _narrow(bound, offsets)
                bounds.append(bound)
        return bounds


def span_of(step: Step, u: Span, v: Span) -> Span:
    """Bound a step from its first and its last argument."""
    if step.operation == "power":
        return spans.power(u, step.exponent)
    if step.operation in _OF_TWO:
        return _OF_TWO[step.operation](u, v)
    return spans.FUNCTIONS[step.operation][0](u)


def is_outside_domain(step: Step, u: Span, v: Span) -> bool:
    """Say whether a step may lack a value somewhere, and raise NoValueError if it has none."""
    operation, (low, high) = step.operation, u
    if operation in spans.DOMAINS:
        first, last, is_closed = spans.DOMAINS[operation]
        if high < first or low > last or (not is_closed and (high == first or low == last)):
            raise NoValueError(f"the argument of {operation} is outside its domain")
        touches = low == first or (high == last and last.is_finite())
        return low < first or high > last or (touches and not is_closed)
    if operation == "power":
        is_negative, is_whole = step.exponent < 0, not isinstance(step.exponent, Fraction)
        may_be_negative, may_be_whole = is_negative, is_whole
    elif operation == "**":
        is_negative, may_be_negative = v[1] < NOUGHT, v[0] < NOUGHT
        is_whole = v[0] == v[1] and v[0].is_integer()
        may_be_whole = not arb.ceil(v[0]) > v[1]
    else:
        return False
    if is_negative and spans.is_zero(u):
        raise NoValueError("it divides by zero")
    if high < NOUGHT and not may_be_whole:
        raise NoValueError("a negative number has no root, and no power that is not whole")
    return (may_be_negative and not spans.avoids_zero(u)) or (low < NOUGHT and not is_whole)


def _find_slope(step: Step, bound: Bound, u: Bound, v: Bound) -> None:
    """Set the slope of a step, or its rate, by the chain rule."""
    operation = step.operation
    if operation == "+":
        bound.known_slope = add(u.slope(), v.slope())
    elif operation == "*" and spans.avoids_zero(bound.span):
        bound.known_rate = add(u.rate(), v.rate())
    elif operation == "*":
        bound.known_slope = add(multiply(u.slope(), v.span), multiply(u.span, v.slope()))
    elif operation == "power" and spans.avoids_zero(u.span):
        bound.known_rate = multiply(spans.of_rational(step.exponent), u.rate())
    elif operation == "power":
        outer = multiply(spans.of_rational(step.exponent), spans.power(u.span, step.exponent - 1))
        bound.known_slope = multiply(outer, u.slope())
    elif operation == "**" and u.span[0] > NOUGHT:
        bound.known_rate = add(multiply(v.slope(), spans.log(u.span)), multiply(v.span, u.rate()))
    elif operation == "**":
        bound.known_slope = spans.WHOLE
    elif operation == "exp":
        bound.known_rate = u.slope()
    elif operation == "log":
        bound.known_slope = u.rate()
    elif operation in ("min", "max"):
        lesser, greater = (u, v) if u.span[1] <= v.span[0] else (v, u)
        if lesser.span[1] <= greater.span[0]:
            chosen = lesser if operation == "min" else greater
            bound.known_slope, bound.known_rate = chosen.slope(), chosen.known_rate
        else:
            bound.known_slope = spans.hull(u.slope(), v.slope())
    else:
        bound.known_slope = multiply(spans.FUNCTIONS[operation][1](u.span), u.slope())


def _narrow(bound: Bound, offsets: Span) -> None:
    if bound.known_rate is not None:
        closer = multiply(bound.at_centre, spans.exp(multiply(bound.known_rate, offsets)))
    else:
        closer = add(bound.at_centre, multiply(bound.slope(), offsets))
    bound.span = spans.overlap(bound.span, closer)
