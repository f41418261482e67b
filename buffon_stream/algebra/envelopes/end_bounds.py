"""Bounds a formula on the whole of a tail, or on one side of a point, by carrying expansions.

A tail has x = ±t, and a point has x = anchor ± 1/t, for all t ≥ R. Either way |dx| is t or 1/t
times d(log t). So the area there is the integral of g = f*t or f/t over log t.

- If g*(t/R)**(1/p) is at most H, then H*(t/R)**(-1/p) covers g, and has the area H*p. Under that
  curve t is R*U**-p, for a uniform U.
- If g*log(t) is at least some positive number, the integral diverges, and so does the sum.

Two more facts serve here. For u > 0, lgamma(u) - (u - 1/2)*log(u) + u - log(2*pi)/2 lies in
[0, 1/(12*u)], by Stirling's series, and 1 - erf(u) lies in [0, exp(-u**2)].
"""

from __future__ import annotations

import contextlib
import copy
import math
from fractions import Fraction
from functools import cached_property, partial

from flint import arb

from buffon_stream.algebra.envelopes import spans
from buffon_stream.algebra.envelopes.cell_bounds import CellBounds, Step, is_outside_domain
from buffon_stream.algebra.envelopes.expansions import (
    CONSTANT,
    LOGARITHM,
    Expansion,
    Expansions,
    constant,
    monomial,
)
from buffon_stream.algebra.envelopes.formulas import call
from buffon_stream.algebra.envelopes.spans import NOUGHT, Span
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.symbolic.forms import Form
from buffon_stream.errors import ExpressionError

LEAST_DEPTH = 2
_POWER_BITS = 8
_POWERS_OF_STEEP_ENDS = Fraction(1, 8), Fraction(1), Fraction(16)


class Approach:
    """A way out to an infinite end, if the anchor is None, or in to the anchor from one side."""

    def __init__(self, bounds: CellBounds, anchor: Form | None, side: int) -> None:
        self.bounds, self.anchor, self.side = bounds, anchor, side
        self._zeros: dict[int, bool] = {}
        self._latest: EndBound | None = None

    def has_recent_bound(self, depth: int) -> bool:
        latest = self._latest
        return latest is not None and 0 <= depth - latest.depth < min(latest.depth // 2, 16)

    def bound(self, depth: int) -> EndBound:
        """Bound the formula for all t ≥ 2**depth, by an expansion from not far before if any."""
        if self._latest and self.has_recent_bound(depth):
            return self._latest.moved_to(depth)
        self._latest = EndBound(self, depth)
        return self._latest

    def is_zero_at_anchor(self, place: int) -> bool:
        """Say whether a step is proven to be exactly 0 at the anchor."""
        if place not in self._zeros:
            value = self._values_at_anchor[place]
            self._zeros[place] = value is not None and balls.rational_value(value) == 0
        return self._zeros[place]

    @cached_property
    def _values_at_anchor(self) -> list[Form | None]:
        values: list[Form | None] = []
        for step in self.bounds.steps:
            value = self.anchor if step.operation == "x" else step.number
            known = [form for i in step.arguments if (form := values[i]) is not None]
            if known and len(known) == len(step.arguments):
                with contextlib.suppress(ExpressionError):
                    if step.operation == "power":
                        value = call("**", known[0], step.exponent).number
                    else:
                        value = call(step.operation, *known).number
            values.append(value)
        return values


class EndBound:
    """What is proven about a formula along an approach, for all t ≥ 2**depth.

    Raises:
        NoValueError: The formula has a value nowhere on that stretch.
    """

    def __init__(self, approach: Approach, depth: int) -> None:
        self._approach, self.depth = approach, depth
        self._rules = rules = Expansions(depth)
        self._is_doubtful = False
        self._levels: dict[Fraction, Span] = {}
        values: list[Expansion] = []
        for place, step in enumerate(approach.bounds.steps):
            if step.operation == "x":
                values.append(self._variable())
            elif step.number is not None:
                values.append(constant(approach.bounds.constants[place]))
            else:
                value = self._applied(step, values[step.arguments[0]], values[step.arguments[-1]])
                values.append(self._with_exact_zero(place, value))
        self._value = values[-1]
        self._area = rules.multiply(self._value, monomial(1 if approach.anchor is None else -1))
        self.sign = rules.sign_of(self._value)
        self.is_proven = not self._is_doubtful and self.sign[0] >= NOUGHT

    def moved_to(self, depth: int) -> EndBound:
        """Give the same statement on a stretch that begins further on. What is cached holds too."""
        moved = copy.copy(self)
        moved.depth, moved._rules = depth, Expansions(depth)
        if self._area.exponential:  # whose bounds fall too quickly to be kept
            moved._levels = {}
        return moved

    @cached_property
    def span(self) -> Span:
        return self._rules.range_of(self._value)

    @cached_property
    def diverges(self) -> bool:
        with_log = self._rules.multiply(self._area, monomial(0, 1))
        floors = (self._rules.range_of(area)[0] for area in (self._area, with_log))
        return not self._is_doubtful and any(floor > NOUGHT for floor in floors)

    @property
    def has_pole(self) -> bool:
        """Say whether the formula is proven to grow at least as the root of log t does."""
        damped = self._rules.multiply(self._value, monomial(0, Fraction(-1, 2)))
        return bool(self._rules.range_of(damped)[0] > NOUGHT)

    @cached_property
    def powers(self) -> list[Fraction]:
        """List the powers p that are worth a try, from the one that fits the leading order."""
        series, exponential = self._area
        if exponential and not series and max(exponential.exponent, default=CONSTANT) > LOGARITHM:
            return list(_POWERS_OF_STEEP_ENDS)
        decay = -max(self._rules.as_series(self._area), default=(-1, 0))[0]
        if decay <= 0:
            return []
        exact = 1 / Fraction(decay)
        size = exact.numerator.bit_length() - exact.denominator.bit_length()
        unit = Fraction(2) ** (size - _POWER_BITS)
        power = math.ceil(exact / unit) * unit
        return [
            power,
            power * Fraction(9, 8),
            power * 2,
            *(_POWERS_OF_STEEP_ENDS if exponential else ()),
        ]

    def area_under(self, power: Fraction) -> Span:
        """Give the areas of two curves of this power, one under the formula and one over it."""
        if power not in self._levels:
            levelled = self._rules.multiply(self._area, monomial(1 / power))
            self._levels[power] = self._rules.range_of(levelled)
        level = self._levels[power]
        start = spans.power(spans.around(arb((1, self.depth))), -1 / power)
        return spans.multiply(level, spans.multiply(start, spans.of_rational(power)))

    def _variable(self) -> Expansion:
        anchor, side = self._approach.anchor, spans.of_rational(self._approach.side)
        if anchor is None:
            return Expansion({(1, 0): side})
        return self._rules.add(
            constant(spans.around(balls.ball(anchor))), Expansion({(-1, 0): side})
        )

    def _with_exact_zero(self, place: int, value: Expansion) -> Expansion:
        """Restate a step as a slope times x - anchor, if rounding hides that it is 0 there."""
        approach, limit = self._approach, value.series.get(CONSTANT)
        if approach.anchor is None or limit is None or spans.avoids_zero(limit):
            return value
        if not approach.is_zero_at_anchor(place):
            return value
        at = balls.ball(approach.anchor)
        stretch = spans.hull(spans.around(at), spans.around(at + arb((approach.side, -self.depth))))
        bound = approach.bounds.of_each_step(stretch)[place]
        if bound.is_doubtful or not spans.is_bounded(bound.slope()):
            return value
        return Expansion({(-1, 0): spans.multiply(bound.slope(), spans.of_rational(approach.side))})

    def _applied(self, step: Step, u: Expansion, v: Expansion) -> Expansion:
        rules, operation = self._rules, step.operation
        if operation == "+":
            return rules.add(u, v)
        if operation == "*":
            return rules.multiply(u, v)
        if operation == "exp":
            return rules.exp(u)
        if operation in ("min", "max"):
            return self._extreme(operation, u, v)
        sign = rules.sign_of(u)
        by_sign = operation in ("power", "**", "log", "lgamma")
        argument = sign if by_sign else rules.range_of(u)
        self._is_doubtful |= is_outside_domain(step, argument, rules.range_of(v))
        if operation == "power":
            return rules.power(u, step.exponent)
        if operation == "log":
            return rules.log(u)
        if operation == "**":
            size = rules.exp(rules.multiply(v, rules.log(self._absolute(u))))
            return size if sign[0] >= NOUGHT else rules.multiply(size, constant(spans.AROUND_ZERO))
        if operation == "abs":
            return self._absolute(u)
        if operation == "lgamma":
            return self._lgamma(u)
        if not spans.is_bounded(argument):
            if operation == "floor":
                return rules.add(u, constant(spans.negated(spans.UP_TO_ONE)))
            if operation in ("atan", "erf", "asinh") and spans.avoids_zero(sign):
                far = self._far_out(operation, self._absolute(u))
                return far if sign[0] > NOUGHT else rules.negated(far)
        return self._smooth(operation, u)

    def _smooth(self, operation: str, u: Expansion) -> Expansion:
        series = self._rules.as_series(u)
        if operation in ("sin", "cos"):
            return Expansion(self._rules.taylor(series, partial(_wave, operation == "cos")))
        pair = spans.FUNCTIONS[operation]
        return Expansion(self._rules.taylor(series, lambda span, n: pair[n](span), degree=1))

    def _absolute(self, u: Expansion) -> Expansion:
        low, high = self._rules.sign_of(u)
        if low >= NOUGHT:
            return u
        return (
            self._rules.negated(u) if high <= NOUGHT else self._rules.with_sign(u, spans.absolute)
        )

    def _extreme(self, operation: str, u: Expansion, v: Expansion) -> Expansion:
        """Use max(u, v) = u + max(v - u, 0), and the like for min."""
        rules = self._rules
        if not v.exponential and set(v.series) <= {CONSTANT} and len(v.series) < len(u.series):
            u, v = v, u
        excess = rules.add(v, rules.negated(u))
        low, high = rules.sign_of(excess)
        if low >= NOUGHT or high <= NOUGHT:
            return v if (low >= NOUGHT) == (operation == "max") else u
        pick = spans.greatest if operation == "max" else spans.least
        return rules.add(u, rules.with_sign(excess, partial(pick, spans.ZERO)))

    def _lgamma(self, u: Expansion) -> Expansion:
        rules = self._rules
        if spans.is_bounded(rules.range_of(u)):
            shifted = self._smooth("lgamma", rules.add(u, constant(spans.ONE)))
            return rules.add(shifted, rules.negated(rules.log(u)))
        result = rules.multiply(rules.add(u, constant(spans.around(arb(-0.5)))), rules.log(u))
        result = rules.add(result, rules.negated(u))
        result = rules.add(result, constant(spans.around((2 * arb.pi()).log() / 2)))
        remainder = constant(spans.between(NOUGHT, 1 / arb(12)))
        return rules.add(result, rules.multiply(remainder, rules.power(u, -1)))

    def _far_out(self, operation: str, u: Expansion) -> Expansion:
        """Apply atan, erf or asinh to a positive quantity that may grow."""
        rules, one = self._rules, constant(spans.ONE)
        if operation == "atan":
            rest = self._smooth("atan", rules.power(u, -1))
            return rules.add(constant(spans.around(arb.pi() / 2)), rules.negated(rest))
        square = rules.power(u, 2)
        if operation == "asinh":
            return rules.log(rules.add(u, rules.power(rules.add(square, one), Fraction(1, 2))))
        share = constant(spans.negated(spans.UP_TO_ONE))
        return rules.add(one, rules.multiply(share, rules.exp(rules.negated(square))))


def _wave(shift: int, u: Span, n: int) -> Span:
    """Bound derivative number n + shift of the sine."""
    value = spans.cos(u) if (n + shift) % 2 else spans.sin(u)
    return spans.negated(value) if (n + shift) % 4 > 1 else value
