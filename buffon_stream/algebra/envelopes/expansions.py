"""Arithmetic on statements about how a quantity behaves for all t from some R ≥ 4 upwards.

With L = log t, a *series* is a sum of terms c * t**a * L**b. The *order* (a, b) is exact, and c is
a span. It states that at each t ≥ R the quantity equals that sum, for some choice from each span,
which may change with t. An *expansion* is a series plus, perhaps, a span times the exponential of
another series. Nothing is ever dropped as small, so these are bounds and not approximations:

- A term moves to another order when its span is multiplied by the range of the ratio of the two
  orders. That range is known, since t**a * L**b turns at most once, where L = -b/a.
- A function of a series that has a limit is its Taylor polynomial, with Lagrange's remainder
  bounded on the range of the series.
- A power or a logarithm first takes out the leading order. log L lies in sqrt(L) * [0, 2/e].
- f*exp(S) + g*exp(T) is (f + g*exp(T - S))*exp(S). If T - S has no bound on either side, the larger
  of S and T still lies in their hull term by term, because no order is ever negative in value.

Each statement holds wherever the quantity has a value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, TypeAlias

from flint import arb

from buffon_stream.algebra.envelopes import spans
from buffon_stream.algebra.envelopes.spans import NOUGHT, Exponent, Span
from buffon_stream.algebra.intervals import balls

Order: TypeAlias = tuple[Exponent, Exponent]
Series: TypeAlias = dict[Order, Span]
Derivatives: TypeAlias = Callable[[Span, int], Span]  # bounds a function's nth derivative

CONSTANT, LOGARITHM = (0, 0), (0, 1)
_MOST_TERMS = 6
_STEEP = 12  # the power of t that stands in for an exponential, where only a series will do
_GRID = 2**20  # an irrational power of t gives way to a multiple of one over this


class Exponential(NamedTuple):
    factor: Span
    exponent: Series


class Expansion(NamedTuple):
    series: Series
    exponential: Exponential | None = None


def constant(span: Span) -> Expansion:
    return Expansion({} if spans.is_zero(span) else {CONSTANT: span})


def monomial(a: Exponent, b: Exponent = 0) -> Expansion:
    return Expansion({(a, b): spans.ONE})


def _shifted(series: Series, a: Exponent, b: Exponent) -> Series:
    return {(i + a, j + b): span for (i, j), span in series.items()}


def _scaled(series: Series, factor: Span) -> Series:
    return {order: spans.multiply(span, factor) for order, span in series.items()}


def _is_narrow(span: Span) -> bool:
    return bool(span[1] - span[0] < (1 + abs(span[0])) * 2.0**-40)


def _derivative_of_power(exponent: Exponent) -> Derivatives:
    def derivative(u: Span, n: int) -> Span:
        falling = math.prod(exponent - i for i in range(n))
        return spans.multiply(spans.of_rational(falling), spans.power(u, exponent - n))

    return derivative


def _derivative_of_log(u: Span, n: int) -> Span:
    return _derivative_of_power(-1)(u, n - 1) if n else spans.log(u)


class Expansions:
    """The arithmetic of expansions that hold for all t ≥ 2**depth, where the depth is 2 or more."""

    def __init__(self, depth: int) -> None:
        self._least_log = depth * arb(2).log()
        self._ranges: dict[Order, Span] = {CONSTANT: spans.ONE}

    def range_of(self, u: Expansion) -> Span:
        result = self._range_of_series(u.series)
        if u.exponential:
            growth = spans.exp(self._range_of_series(u.exponential.exponent))
            result = spans.add(result, spans.multiply(u.exponential.factor, growth))
        return result

    def sign_of(self, u: Expansion) -> Span:
        """Give a span that holds the quantity divided by something positive."""
        series, exponential = self._in_one_part(u)
        return exponential.factor if exponential else self._leading(series)[1]

    def with_sign(self, u: Expansion, function: Callable[[Span], Span]) -> Expansion:
        """Apply a function, such as abs, that commutes with positive factors."""
        series, exponential = self._in_one_part(u)
        if exponential:
            return Expansion({}, Exponential(function(exponential.factor), exponential.exponent))
        order, factor = self._leading(series)
        return Expansion(self._sum({order: function(factor)}))

    def add(self, u: Expansion, v: Expansion) -> Expansion:
        return Expansion(self._sum(u.series, v.series), self._merged(u.exponential, v.exponential))

    def negated(self, u: Expansion) -> Expansion:
        return self.multiply(u, constant(spans.MINUS_ONE))

    def multiply(self, u: Expansion, v: Expansion) -> Expansion:
        result = None
        if u.exponential and v.exponential:
            result = self._product_of_exponentials(u.exponential, v.exponential)
        for exponential, series in (u.exponential, v.series), (v.exponential, u.series):
            if exponential and series:
                part = self._product_of_exponentials(exponential, self._as_exponential(series))
                result = self._merged(result, part)
        first, second = u.series, v.series
        # Term by term, [0, 1] times t - 1 would seem to have either sign.
        if any(s and not spans.avoids_zero(s[max(s)]) for s in (first, second)):
            first, second = (dict([self._leading(s)]) for s in (first, second))
        return Expansion(self._product(first, second), result)

    def power(self, u: Expansion, exponent: Exponent) -> Expansion:
        series, exponential = self._in_one_part(u)
        if exponential:
            scaled = self._sum(_scaled(exponential.exponent, spans.of_rational(exponent)))
            return Expansion({}, Exponential(spans.power(exponential.factor, exponent), scaled))
        a, b = max(series, default=CONSTANT)
        if exponent < 0 and series and not spans.avoids_zero(series[a, b]):
            # The leading term may vanish, as in 1 + (t*sin(t))**2, but the rest keeps it from 0.
            terms = (self._range_of_series({order: span}) for order, span in series.items())
            if spans.avoids_zero(whole := reduce(spans.add, terms)):
                return constant(spans.power(whole, exponent))
        rest = self.taylor(_shifted(series, -a, -b), _derivative_of_power(exponent))
        return Expansion(_shifted(rest, a * exponent, b * exponent))

    def exp(self, u: Expansion) -> Expansion:
        series = self.as_series(u)
        growing = {order: span for order, span in series.items() if order > CONSTANT}
        if not growing:
            return Expansion(self.taylor(series, lambda span, _: spans.exp(span)))
        rest = {order: span for order, span in series.items() if order <= CONSTANT}
        return Expansion({}, Exponential(spans.exp(self._range_of_series(rest)), growing))

    def log(self, u: Expansion) -> Expansion:
        series, exponential = self._in_one_part(u)
        if exponential:
            return self.add(
                Expansion(exponential.exponent), constant(spans.log(exponential.factor))
            )
        a, b = max(series, default=CONSTANT)
        rest = self.taylor(_shifted(series, -a, -b), _derivative_of_log)
        return Expansion(self._sum(self._log_of_order(a, b), rest))

    def taylor(self, series: Series, derivative: Derivatives, degree: int = 3) -> Series:
        """Apply a function to a series. Without a limit to expand about, only its range is used."""
        whole, limit = self._range_of_series(series), series.get(CONSTANT, spans.ZERO)
        small = {order: span for order, span in series.items() if order != CONSTANT}
        if small and max(small) < CONSTANT and _is_narrow(limit):
            coefficients = [derivative(limit, n) for n in range(degree)]
            coefficients.append(derivative(spans.hull(whole, limit), degree))
            if all(map(spans.is_bounded, coefficients)):
                result: Series = {}
                for n in range(degree, -1, -1):
                    result = _scaled(
                        self._product(result, small), spans.of_rational(Fraction(1, n + 1))
                    )
                    result = self._sum(result, {CONSTANT: coefficients[n]})
                return result
        return self._sum({CONSTANT: derivative(whole, 0)})

    def as_series(self, u: Expansion) -> Series:
        """Put a power of t in place of the exponential, with a span that may be unbounded."""
        if not u.exponential:
            return u.series
        exponent = u.exponential.exponent
        order = max(exponent, default=CONSTANT)
        low, high = exponent.get(order, spans.ZERO)
        a: Exponent = 0
        if order >= LOGARITHM and spans.avoids_zero((low, high)):
            a = _STEEP + math.ceil(max((abs(Fraction(i)) for i, _ in u.series), default=0))
            size = min(abs(low), abs(high))
            if order == LOGARITHM and size < _GRID:
                a = Fraction(balls.floor_of((size * _GRID).lower()), _GRID)
            a = a if low > NOUGHT else -a
        rest = self._sum(exponent, self._log_of_order(-a, 0))
        factor = self.range_of(Expansion({}, Exponential(u.exponential.factor, rest)))
        return self._sum(u.series, {(a, 0): factor})

    def _in_one_part(self, u: Expansion) -> Expansion:
        """Restate an expansion as a series alone or an exponential alone, whichever leads."""
        if not (u.series and u.exponential):
            return u
        lead = self._log_of_order(-max(u.series)[0], 0)
        if self._range_of_series(self._sum(u.exponential.exponent, lead))[1].is_finite():
            return Expansion(self.as_series(u))
        return Expansion({}, self._merged(u.exponential, self._as_exponential(u.series)))

    def _as_exponential(self, series: Series) -> Exponential:
        order, factor = self._leading(series)
        return Exponential(factor, self._log_of_order(*order))

    def _log_of_order(self, a: Exponent, b: Exponent) -> Series:
        result: Series = {LOGARITHM: spans.of_rational(a)} if a else {}
        if b:
            result[0, Fraction(1, 2)] = spans.multiply(spans.of_rational(b), (NOUGHT, arb(0.75)))
        return result

    def _product_of_exponentials(self, u: Exponential, v: Exponential) -> Exponential:
        return Exponential(spans.multiply(u.factor, v.factor), self._sum(u.exponent, v.exponent))

    def _merged(self, u: Exponential | None, v: Exponential | None) -> Exponential | None:
        """Add two exponentials."""
        if not (u and v):
            return u or v
        gap = self._range_of_series(self._sum(v.exponent, _scaled(u.exponent, spans.MINUS_ONE)))
        if not gap[1].is_finite():
            u, v, gap = v, u, spans.negated(gap)
        if gap[1].is_finite():
            factor = spans.add(u.factor, spans.multiply(v.factor, spans.exp(gap)))
            return Exponential(factor, u.exponent)
        hull = {
            order: spans.hull(u.exponent.get(order, spans.ZERO), v.exponent.get(order, spans.ZERO))
            for order in u.exponent | v.exponent
        }
        # The larger exponential counts in full, and the other by a share from 0 to 1.
        first = spans.add(u.factor, spans.multiply(v.factor, spans.UP_TO_ONE))
        second = spans.add(v.factor, spans.multiply(u.factor, spans.UP_TO_ONE))
        return Exponential(spans.hull(first, second), hull)

    def _sum(self, *parts: Series) -> Series:
        total: Series = {}
        for part in parts:
            for order, span in part.items():
                total[order] = spans.add(total[order], span) if order in total else span
        orders = sorted((order for order in total if not spans.is_zero(total[order])), reverse=True)
        result = {order: total[order] for order in orders[: _MOST_TERMS - 1]}
        if rest := orders[_MOST_TERMS - 1 :]:
            result[rest[0]] = self._leading({order: total[order] for order in rest})[1]
        return result

    def _product(self, u: Series, v: Series) -> Series:
        return self._sum(*(_shifted(_scaled(v, span), *order) for order, span in u.items()))

    def _leading(self, series: Series) -> tuple[Order, Span]:
        """Restate a series as one term, of its highest order."""
        a, b = max(series, default=CONSTANT)
        factor = spans.ZERO
        for (i, j), span in series.items():
            factor = spans.add(factor, spans.multiply(span, self._range_of_order(i - a, j - b)))
        return (a, b), factor

    def _range_of_series(self, series: Series) -> Span:
        order, factor = self._leading(series)
        return spans.multiply(factor, self._range_of_order(*order))

    def _range_of_order(self, a: Exponent, b: Exponent) -> Span:
        if (a, b) > CONSTANT:
            return spans.inverse(self._range_of_order(-a, -b))
        if (a, b) not in self._ranges:
            top = spans.around(self._least_log)
            if b > 0:
                top = spans.greatest(top, spans.of_rational(Fraction(b) / -a))
            growth = spans.exp(spans.multiply(spans.of_rational(a), top))
            self._ranges[a, b] = NOUGHT, spans.multiply(growth, spans.power(top, b))[1]
        return self._ranges[a, b]
