"""Builds the forms of powers and elementary functions.

Each applies the identities that make different spellings of one formula agree, such as exp(log(x))
= x. The planner matches its rules against these forms, so a new identity here may change seeded
samples.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any

from flint import fmpz

from buffon_stream.algebra.domains import DIGITS
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.number_text import brief
from buffon_stream.algebra.symbolic.form_text import show
from buffon_stream.algebra.symbolic.forms import (
    HALF,
    ONE,
    PI,
    ZERO,
    Applied,
    Base,
    Form,
    Group,
    Symbol,
    Unknown,
    as_form,
    product,
    term,
)
from buffon_stream.errors import ExpressionError

ENDS_OF_CLIP = "low is {}, but it must be at most high"
# By Niven's theorem these are all the rational sines of rational multiples of pi, up to sign.
_SINES = {Fraction(0): ZERO, Fraction(1, 6): HALF, Fraction(1, 2): ONE, Fraction(5, 6): HALF}


def applied(function: str, *arguments: Form, on_arb: Callable[..., Any] | None = None) -> Form:
    """Make the form of a call that no identity simplifies. A known one must have a real value."""
    form = as_form(Applied(function, *arguments, on_arb=on_arb))
    if not form.known:
        return form
    for bits in balls.precisions():
        with balls.precision(bits):
            value = balls.ball(form)
        if value.is_finite():
            whole = value.is_exact() and abs(value) < 2 and value.is_integer()
            return as_form(balls.floor_of(value)) if whole else form
    # A ball around the edge of a domain reaches past it, as in asin(log2(8) - 2).
    values = map(balls.rational_value, arguments)
    plain = [a if v is None else as_form(v) for a, v in zip(arguments, values, strict=True)]
    if tuple(plain) != arguments:
        return applied(function, *plain, on_arb=on_arb)
    if balls.on_tracked_balls(form, lambda value: value.is_finite() or None):
        return form
    raise ExpressionError(f"{show(form)} is not a real number of workable size")


def _never_negative(base: Base) -> bool:
    if isinstance(base, Applied):
        return base.function == "exp"
    return isinstance(base, Symbol | Unknown)


def _integer_root(number: int, exponent: Fraction) -> Form:
    """Raise a positive integer to a fraction, and keep the result rational where it is so."""
    degree = exponent.denominator
    root = int(fmpz(number).root(degree)) if degree <= number.bit_length() else 1
    if root == number == 1 or (root > 1 and root**degree == number):
        return as_form(root) ** exponent.numerator
    return term(Fraction(1), [(Group(as_form(number)), exponent)])


def rational_power(form: Form, exponent: Fraction) -> Form:
    """Raise a form to a rational power. A known form that has no such real power is an error."""
    if exponent.denominator == 1:
        return form ** int(exponent)
    if form.known and balls.sign(form) <= 0:
        if balls.sign(form) < 0:
            raise ExpressionError(f"{show(form)} is negative, so it has no power {brief(exponent)}")
        return ZERO ** (1 if exponent > 0 else -1)
    coefficient, factors = form.as_term()
    size = abs(coefficient)
    scale = _integer_root(size.numerator, exponent) / _integer_root(size.denominator, exponent)
    # (b**m)**r is b**(m*r) only if b is not negative. A lone base under an odd power cannot be.
    lone = len(factors) == 1 and factors[0][1].numerator % 2
    safe = lone or all(_never_negative(base) for base, _ in factors)
    # One root of a product of coins is cheaper than a root of each.
    if coefficient > 0 and safe and sum(isinstance(base, Unknown) for base, _ in factors) <= 1:
        return scale * term(Fraction(1), [(base, e * exponent) for base, e in factors])
    return scale * term(Fraction(1), [(Group(form / size), exponent)])


def power(base: Form, exponent: Form) -> Form:
    """Raise one form to the power of another."""
    if exponent.rational is not None:
        return rational_power(base, exponent.rational)
    if not base.known:
        return applied("pow", base, exponent, on_arb=operator.pow)
    if base == ZERO and exponent.known and balls.sign(exponent) > 0:
        return ZERO
    if balls.sign(base) <= 0:
        raise ExpressionError(f"{show(base)} is not positive, so it has no power {show(exponent)}")
    return exp(exponent * log(base))


def exp(form: Form) -> Form:
    """Make the exponential of a form, as a product with one factor for each of its terms."""
    powers = []
    for coefficient, factors in form.terms:
        inner = term(Fraction(1), factors)
        if isinstance(inner.base, Applied) and inner.base.function == "log":
            powers.append(rational_power(inner.base.arguments[0], coefficient))
        else:
            powers.append(term(Fraction(1), [(Applied("exp", inner), coefficient)]))
    return product(powers)


def log(form: Form) -> Form:
    """Make the logarithm of a form. It undoes exp, and takes out an exponent where that is safe."""
    match form.terms:
        case ((1, ((Applied(function="exp", arguments=(inner,)), exponent),)),):
            return inner * exponent
        case ((1, ((base, exponent),)),) if exponent.numerator % 2 or _never_negative(base):
            return applied("log", as_form(base)) * exponent
    return applied("log", form)


def _sine_or_cosine(function: str, shift: Fraction, form: Form) -> Form:
    """Make a sine or cosine, which is sin(form + shift*pi), as a rational if it is one."""
    turns = (form / PI).rational
    if turns is not None and (turns + shift) % 1 in _SINES:
        return _SINES[(turns + shift) % 1] * (1 if (turns + shift) % 2 < 1 else -1)
    return applied(function, form)


sin = partial(_sine_or_cosine, "sin", Fraction(0))
cos = partial(_sine_or_cosine, "cos", Fraction(1, 2))
atan = partial(applied, "atan")


def least(*forms: Form) -> Form:
    """Make the minimum of forms. The known ones are compared now, and only their least is kept."""
    known = [form for form in forms if form.known]
    rest = sorted({form for form in forms if not form.known}, key=lambda form: form.key)
    if known:
        rest.append(reduce(lambda a, b: b if balls.sign(b - a) < 0 else a, known))
    return reduce(lambda a, b: as_form(Applied("min", a, b)), rest)


def greatest(*forms: Form) -> Form:
    return 1 - least(*(1 - form for form in forms))


def require_in_order(low: Form, high: Form) -> None:
    """Refuse the ends of `clip` if it is known that the low one is above the high one."""
    if (gap := high - low).known and balls.sign(gap) < 0:
        raise ExpressionError(ENDS_OF_CLIP.replace("{}", show(low)[:40]))


def clipped(x: Form, low: Form, high: Form) -> Form:
    require_in_order(low, high)
    return least(greatest(x, low), high)


def _known(function: str, form: Form) -> Form:
    """Refuse a coin. No machine has a bias that jumps as another coin's bias changes."""
    if not form.known:
        raise ExpressionError(
            f"{function} cannot take a coin's bias, which is never seen. To count a toss as 0 or "
            "1, write toss(coin)"
        )
    return form


def rounded(x: Form, digits: Form = ZERO) -> Form:
    """Round a known number to so many decimal places, with ties to even."""
    places = balls.rational_value(_known("round", digits))
    if places is None or places.denominator != 1 or not DIGITS.holds(places):
        raise ExpressionError(f"digits is {show(digits)[:40]}, but it must be {DIGITS.text}")
    scale = Fraction(10) ** int(places)
    shifted = _known("round", x) * scale + HALF
    units = balls.floor(shifted)
    if units % 2 and balls.sign(shifted - units) == 0:
        units -= 1
    return as_form(units / scale)


ROUNDINGS: dict[str, Callable[..., Form]] = {
    "floor": lambda x: as_form(balls.floor(_known("floor", x))),
    "ceil": lambda x: as_form(balls.ceiling(_known("ceil", x))),
    "round": rounded,
}
# These functions are made of pieces, with a corner or a jump between them.
# Users' machines may bear these names, and a law among their arguments makes them arithmetic.
EXTREMES: dict[str, Callable[..., Form]] = {
    "min": least,
    "max": greatest,
    "abs": lambda a: a if a.base and _never_negative(a.base) else -least(a, -a),
    "clip": clipped,
    **ROUNDINGS,
}
