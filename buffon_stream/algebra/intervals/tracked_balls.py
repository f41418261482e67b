"""Balls that keep track of how they were made, for values too near a boundary for any precision.

A plain ball needs 1.4 million bits to show that 1/(1 + exp(-10**6)) is below 1. A tracked one is
also an exact ratio of two `power_sums`. Subtracting 1 then cancels exactly, and what is left,
-exp(-10**6)/(1 + exp(-10**6)), is plainly negative.

A function of m + t, where t is far smaller than m, is taken apart by its addition formula. The
function of t is then the start of its Taylor series, and a remainder with a proven bound. Every
step is an identity, so the choice of m and t decides only whether a question is settled, and never
its answer. What no identity covers is a new unknown inside its ball.

This is slow, and it may settle a sample on fewer digits than plain balls do. So it is tried only
where plain balls have failed, and no seeded sample that they gave can change.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast

from flint import arb, ctx, fmpq

from buffon_stream.algebra.rationals import as_fmpq, as_fraction
from buffon_stream.algebra.symbolic import power_sums
from buffon_stream.algebra.symbolic.effort_limit import spend
from buffon_stream.algebra.symbolic.power_sums import EMPTY_PRODUCT, ONE, Positive, Sum, multiplied

T = TypeVar("T")
_ACCURATE_BITS = 64  # a ball with fewer is worked out again, from its ratio
_LARGEST_MULTIPLIED_POWER = 8
_MOST_EXPANDED_TERMS = 3  # in a ratio whose higher powers are worth multiplying out
_GRID_BITS = 210  # every boundary of a rounding, to a float or an integer, has fewer
_BEYOND_FLOATS = 1100  # 2 to this power is above every float, and its inverse below
# The first Taylor coefficients at 0. No coefficient, of these or later, is above 1 in size.
_SERIES: dict[str, tuple[int | fmpq, ...]] = {
    "exp": (1, 1, fmpq(1, 2), fmpq(1, 6)),
    "log1p": (0, 1, fmpq(-1, 2), fmpq(1, 3)),
    "sin": (0, 1, 0, fmpq(-1, 6)),
    "cos": (1, 0, fmpq(-1, 2), 0, fmpq(1, 24)),
    "atan": (0, 1, 0, fmpq(-1, 3)),
    "erf": (0, 1, 0, fmpq(-1, 3)),  # times sqrt(pi)/2
}


class _Tracking(threading.local):
    values: dict[Hashable, Any] | None = None  # of functions, so that equal calls cancel


_tracking = _Tracking()


@contextmanager
def tracking() -> Iterator[None]:
    """Make `lifted` give tracked balls. Keep to one precision, and toss no coin, in here."""
    before, _tracking.values = _tracking.values, {}
    try:
        yield
    finally:
        _tracking.values = before


def lifted(number: Any) -> arb:
    """Make a ball of a number: a tracked one inside `tracking`, and otherwise a plain one."""
    return arb(number) if _tracking.values is None else _tracked(number)


def pi() -> arb:
    return arb.pi() if _tracking.values is None else _shared("pi", lambda: _tracked(arb.pi()))


def _tracked(number: Any) -> Tracked:
    if isinstance(number, Tracked):
        return number
    if isinstance(number, int | fmpq):
        return Tracked(arb(number), power_sums.collected([(EMPTY_PRODUCT, as_fmpq(number))]))
    return Tracked(ball := arb(number), power_sums.of_ball(ball))


def _shared(key: Hashable, make: Callable[[], T]) -> T:
    """Make a value once for each key inside `tracking`, so that its mentions cancel."""
    values = {} if _tracking.values is None else _tracking.values
    if key not in values:
        values[key] = make()
    return cast(T, values[key])


def _reduced(top: Sum, bottom: Sum) -> tuple[Sum, Sum]:
    """Simplify a ratio whose bottom is one term, or whose top is a multiple of its bottom."""
    if not top or bottom == ONE:
        return top, ONE
    product, coefficient = next(iter(bottom.items()))
    if len(bottom) == 1:
        inverse = power_sums.merged(EMPTY_PRODUCT, product, -1)
        return multiplied(top, {inverse: 1 / coefficient}), ONE
    if product in top:
        constant = {EMPTY_PRODUCT: top[product] / coefficient}
        if multiplied(bottom, constant) == top:
            return constant, ONE
    return top, bottom


def _comparison(*signs: int) -> Callable[[Tracked, Any], bool]:
    """Make a comparison that, as with plain balls, is true only where it is certain."""
    return lambda self, other: (self - other).sign() in signs


class Tracked(arb):
    """A ball around the exact value top/bottom. Arb's other methods give plain balls."""

    def __init__(self, ball: arb, top: Sum, bottom: Sum = ONE) -> None:
        spend(len(top) + len(bottom))
        self.top, self.bottom = map(power_sums.shortened, _reduced(top, bottom))
        if self.rational is not None:
            ball = arb(self.rational)
        elif ball.rel_accuracy_bits() < _ACCURATE_BITS:
            share, unit = self._factored()
            other = share * power_sums.logarithm_of(unit).exp()
            if not ball.is_finite() or other.rad() < ball.rad():
                ball = other
        super().__init__(ball)

    @property
    def rational(self) -> fmpq | None:
        if self.bottom == ONE and self.top.keys() <= {EMPTY_PRODUCT}:
            return self.top.get(EMPTY_PRODUCT, fmpq(0))
        return None

    @property
    def key(self) -> Hashable:
        return frozenset(self.top.items()), frozenset(self.bottom.items())

    def _factored(self) -> tuple[arb, power_sums.Product]:
        (above, first), (below, second) = map(power_sums.factored, (self.top, self.bottom))
        return above / below, power_sums.merged(first, second, -1)

    def sign(self) -> int | None:
        """Give -1, 0 or 1, or None where that is still open."""
        if not self.top:
            return 0
        ball = arb(self)
        if not (ball > 0 or ball < 0):
            ball = self._factored()[0]
        return (int(ball > 0) - int(ball < 0)) or None

    __lt__, __le__, __gt__ = _comparison(-1), _comparison(-1, 0), _comparison(1)
    __ge__, __eq__, __ne__ = _comparison(0, 1), _comparison(0), _comparison(-1, 1)

    def __neg__(self) -> Tracked:
        return Tracked(-arb(self), {p: -c for p, c in self.top.items()}, self.bottom)

    def __add__(self, number: Any) -> Tracked:
        other = _tracked(number)
        ball = arb(self) + arb(other)
        if self.bottom == other.bottom:
            return Tracked(ball, power_sums.added(self.top, other.top), self.bottom)
        tops = multiplied(self.top, other.bottom), multiplied(other.top, self.bottom)
        return Tracked(ball, power_sums.added(*tops), multiplied(self.bottom, other.bottom))

    def __mul__(self, number: Any) -> Tracked:
        other = _tracked(number)
        top, bottom = multiplied(self.top, other.top), multiplied(self.bottom, other.bottom)
        return Tracked(arb(self) * arb(other), top, bottom)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, number: Any) -> Tracked:
        return self + -_tracked(number)

    def __rsub__(self, number: Any) -> Tracked:
        return -self + _tracked(number)

    def __truediv__(self, number: Any) -> Tracked:
        other = _tracked(number)
        if not other.sign():
            return _no_value()
        return self * Tracked(1 / arb(other), other.bottom, other.top)

    def __rtruediv__(self, number: Any) -> Tracked:
        return _tracked(number) / self

    def __pow__(self, number: Any, modulus: None = None) -> Tracked:
        exponent = _tracked(number)
        exact, side = exponent.rational, self.sign()
        if exact is not None and exact.q == 1:
            if abs(exact) <= _LARGEST_MULTIPLIED_POWER:
                result = _tracked(1)
                for _ in range(abs(int(exact.p))):
                    result *= self
                return result if exact >= 0 else 1 / result
            if side == -1:
                return (-self) ** exponent * (-1 if exact.p % 2 else 1)
        if side != 1:
            return _tracked(arb(self) ** arb(exponent))
        if (main := self._main_part()) is not None and main > 0:
            return main**exponent * (exponent * _near_zero("log1p", self / main - 1)).exp()
        root = _rational_root(self.rational, exact)
        return (exponent * self.log()).exp() if root is None else _tracked(root)

    def _main_part(self) -> Tracked | None:
        """Drop the smallest terms, if they are far smaller than the others."""
        sums = self.top, self.bottom
        top, bottom = (power_sums.without_smallest(terms, ctx.prec // 4) for terms in sums)
        if (top, bottom) == sums:
            return None
        main = Tracked(arb.nan(), top, bottom)
        return main if main.sign() else None  # what is left of the bottom might be 0

    def exp(self) -> Tracked:
        if (main := self._main_part()) is not None:
            return main.exp() * _near_zero("exp", self - main)
        return _near_zero("exp", self)

    def log(self) -> Tracked:
        if self.sign() != 1:
            return _no_value()
        if (main := self._main_part()) is not None and main > 0:
            return main.log() + _near_zero("log1p", self / main - 1)
        if self.bottom != ONE or len(self.top) > 1 or self.rational is not None:
            return _near_zero("log1p", self - 1, lambda: arb(self).log())
        ((product, coefficient),) = self.top.items()
        result = _tracked(coefficient).log()
        for base, exponent in power_sums.factors_of(product):
            result += _shared(base, partial(_tracked, base.logarithm)) * exponent
        return result

    def sin_cos(self) -> tuple[Tracked, Tracked]:
        if (main := self._main_part()) is not None:
            sine, cosine = main.sin_cos()
            rise, run = (_near_zero(name, self - main) for name in ("sin", "cos"))
            return sine * run + cosine * rise, cosine * run - sine * rise
        quarters = (2 * self / pi()).rational
        if quarters is not None and quarters.q == 1:
            sine, cosine = map(_tracked, ((0, 1), (1, 0), (0, -1), (-1, 0))[int(quarters.p % 4)])
            return sine, cosine
        return _near_zero("sin", self), _near_zero("cos", self)

    def atan(self) -> Tracked:
        if self < 0:
            return -(-self).atan()
        if self > 2:
            return _tracked(pi()) / 2 - (1 / self).atan()
        if (main := self._main_part()) is not None and main * self > 0:
            return main.atan() + _near_zero("atan", (self - main) / (1 + main * self))
        return _tracked(pi()) / 4 if self == 1 else _near_zero("atan", self)

    def erf(self) -> Tracked:
        if self < 0:
            return -(-self).erf()
        if _is_tiny(self):
            return 2 * _near_zero("erf", self) / pi().sqrt()
        if (main := self._main_part()) is not None:  # by the mean value theorem
            between = arb(self).union(main)
            slope = 2 * (-between * between).exp() / arb.pi().sqrt()
            if slope > 0:
                return main.erf() + (self - main) * slope
        if not self > 1:
            return _shared(("erf", self.key), lambda: _tracked(arb(self).erf()))
        logarithm = arb(self).erfc().log()
        if not logarithm.is_finite():  # from 1 on, x*exp(x**2)*erfc(x) lies between 0.42 and 0.57
            logarithm = arb(-1, 1) - arb(self) ** 2 - arb(self).log()
        tail = _shared(("erfc", self.key), lambda: Positive(logarithm))
        return 1 - Tracked(logarithm.exp(), power_sums.power_of(tail))

    def lgamma(self) -> Tracked:
        return _shared(("lgamma", self.key), lambda: _tracked(arb(self).lgamma()))

    def min(self, other: Any) -> arb:
        if self <= other:
            return self
        return _tracked(other) if self > other else arb(self).min(other)

    def sqrt(self) -> Tracked:
        return self ** fmpq(1, 2)

    def expm1(self) -> Tracked:
        return self.exp() - 1

    def log1p(self) -> Tracked:
        return (self + 1).log()

    def sin(self) -> Tracked:
        return self.sin_cos()[0]

    def cos(self) -> Tracked:
        return self.sin_cos()[1]

    def tan(self) -> Tracked:
        return self.sin() / self.cos()

    def sinh(self) -> Tracked:
        return (self.exp() - 1 / self.exp()) / 2

    def cosh(self) -> Tracked:
        return (self.exp() + 1 / self.exp()) / 2

    def tanh(self) -> Tracked:
        return 1 - 2 / ((2 * self).exp() + 1)

    def asin(self) -> Tracked:
        return 2 * (self / (1 + (1 - self * self).sqrt())).atan()

    def acos(self) -> Tracked:
        return _tracked(pi()) / 2 - self.asin()

    def asinh(self) -> Tracked:
        return -(-self).asinh() if self < 0 else (self + (self * self + 1).sqrt()).log()

    def acosh(self) -> Tracked:
        return (self + (self * self - 1).sqrt()).log()

    def atanh(self) -> Tracked:
        return ((1 + self).log() - (1 - self).log()) / 2


def _no_value() -> Tracked:
    return _tracked(arb.nan())


def _rational_root(base: fmpq | None, exponent: fmpq | None) -> fmpq | None:
    """Raise a positive base to the exponent, where that gives a rational of workable size."""
    if base is None or exponent is None or exponent.q > _LARGEST_MULTIPLIED_POWER:
        return None
    degree = int(exponent.q)
    root = fmpq(base.p.root(degree), base.q.root(degree))
    is_short = abs(exponent.p) * root.height_bits() < power_sums.LONGEST_COEFFICIENT
    return root ** int(exponent.p) if is_short and root**degree == base else None


def _is_tiny(x: Tracked) -> bool:
    return bool(abs(arb(x)) < arb(2) ** -(ctx.prec // 3))


def _near_zero(name: str, x: Tracked, enclose: Callable[[], arb] | None = None) -> Tracked:
    """Apply a function by its Taylor series if x is tiny, and otherwise as a new unknown."""
    if not _is_tiny(x):
        if name == "exp":
            return _exponential(x)
        enclose = enclose or getattr(arb(x), name)
        return _shared((name, x.key), lambda: _tracked(enclose()))
    series = _SERIES[name]
    if len(x.top) + len(x.bottom) > _MOST_EXPANDED_TERMS:
        series = series[: 2 if series[1] else 3]
    *first, last = series
    # The terms after the last add up to at most |x|/(1 - |x|) times its power of x.
    rest = arb(0, 2 * x.abs_upper()) + last
    result = _shared(("rest", name, x.key), lambda: _tracked(rest))
    for coefficient in reversed(first):
        result = result * x + coefficient
    return result


def _exponential(x: Tracked) -> Tracked:
    """Write exp(c*y), for a rational c, as the power c of exp(y), so that such powers cancel."""
    scale = next(iter(x.top.values())) if len(x.top) == 1 else fmpq(1)
    unit = x / scale
    base = _shared(("exponential", unit.key), lambda: Positive(unit))
    return Tracked(arb(x).exp(), power_sums.power_of(base, as_fraction(scale)))


def stand_in(x: arb) -> arb:
    """Find an exact number that every rounding treats as it does x, or else give x back.

    Boundaries lie on a grid. All the numbers strictly between two of its points round alike.
    """
    if not isinstance(x, Tracked):
        return x
    vast = arb(2) ** _BEYOND_FLOATS
    if x > vast or x < -vast:
        return vast if x > 0 else -vast
    if abs(arb(x)) < 1 / vast:
        side = x.sign()
        return x if side is None else side / vast
    if not x.is_finite() or x.mid().is_zero():
        return x
    mantissa, exponent = map(int, x.mid().man_exp())
    step = arb(2) ** (mantissa.bit_length() + exponent - _GRID_BITS)
    point = (x.mid() / step + 0.5).floor() * step
    gap = x - point
    side = gap.sign()
    if side is None or not point.is_exact() or not abs(arb(gap)) < step:
        return x
    return point + side * step / 2
