"""The mathematical functions of the language, such as exp and atanh, with one record for each.

The parser, the planner, tables, the generator and `bs.NAME` all read `FUNCTIONS`. So a new function
is one call of `declare`. If Arb has a method of its name, a name and a summary are enough for known
numbers, laws and columns. `cuts` lets it take a coin, and `in_floats` lets it be compiled.

The planner's choices rest on `form`, `cuts`, `slope` and `monotone_on`. To change or add one of
them on a released function may therefore change seeded samples. `in_floats` may be added freely.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from flint import acb, arb, fmpq

from buffon_stream.algebra.domains import NOT_NEGATIVE, POSITIVE, Domain
from buffon_stream.algebra.intervals import balls, exact, float_balls, float_series
from buffon_stream.algebra.intervals.float_balls import Ball
from buffon_stream.algebra.intervals.tracked_balls import lifted
from buffon_stream.algebra.symbolic.form_functions import (
    applied,
    cos,
    exp,
    log,
    rational_power,
    sin,
)
from buffon_stream.algebra.symbolic.forms import PI, Form, as_form
from buffon_stream.lanes.traced_floats import in_floats as with_twin
from buffon_stream.stored_names import stored_as


class Parameter(NamedTuple):
    """One parameter of a function. A law or a column that is given for it is checked by row."""

    name: str = "x"
    domain: Domain | None = None
    role: str = "argument"  # as in "the argument of log is 0, but it must be positive"
    pole: int | None = None  # a point inside the domain at which the function has no value


class Function:
    """All that the package knows about one function.

    Args:
        name: What users write.
        summary: The first sentence of its help, such as "The sine of x".
        parameters: One for each argument. By default there is one, which may be any real.
        example: Arguments for the example in its help, at which its value is from 0 to 2.
        takes_coins: Whether its help offers it for coins, which needs `cuts` or a `form`.
        spellings: Other words for it. The parser replaces them everywhere, even as column names.
        form: Gives its normal form. By default that is the call itself, with no identities.
        on_arb: Encloses its value, given balls. By default it is Arb's method of this name.
        exactly: Is like `on_arb`, but takes rationals too, and keeps a rational result exact.
        in_floats: Encloses its value, given one ball of floats. Write it in `intervals/`: compiled
            code is cached under a digest of that folder and of this file, and of no other.
        in_numpy: Estimates its values, for the means that `explain` reports.
        cuts: Given a complex ball, lists the numbers that must avoid 0 and the negative axis for
            the function to be analytic there. A call in a normal form needs it to take a coin.
        on_acb: Encloses its value on a complex ball. By default it is Arb's method of this name.
        slope: Gives its derivative as a form, from which its series follows. Without it, a
            formula of a coin is refused where it reaches 0 or 1, or has 0/0.
        monotone_on: A range on which it only rises or only falls, wherever it has a value.
        is_reserved: Users' inputs and machines may not bear its name. A new function must leave
            this off, since a user's program may already use the name.
        is_stored_by_name: Digests hold a call as `name(x)`, and not as `applied(name, x)`.
    """

    def __init__(
        self,
        name: str,
        summary: str,
        *parameters: Parameter,
        example: str = "0.5",
        takes_coins: bool = True,
        spellings: Sequence[str] = (),
        form: Callable[..., Form] | None = None,
        on_arb: Callable[..., arb] | None = None,
        exactly: Callable[..., exact.Number] | None = None,
        in_floats: Callable[[Ball], Ball] | None = None,
        in_numpy: Callable[..., Any] | None = None,
        cuts: Callable[[acb], list[acb]] | None = None,
        on_acb: Callable[[acb], acb] | None = None,
        slope: Callable[[Form], Form] | None = None,
        monotone_on: tuple[float, float] | None = None,
        is_reserved: bool = False,
        is_stored_by_name: bool = False,
    ) -> None:
        self.name, self.summary, self.example, self.spellings = name, summary, example, spellings
        self.parameters = parameters or (Parameter(),)
        self.takes_coins = takes_coins
        self.form: Callable[..., Form] = form or partial(applied, name, on_arb=on_arb)
        self.on_arb: Callable[..., arb] = on_arb or methodcaller(name)
        self.exactly = exactly or (lambda *numbers: self.on_arb(*map(lifted, numbers)))
        self.in_floats, self.in_numpy = in_floats, in_numpy
        self.cuts, self.slope, self.monotone_on = cuts, slope, monotone_on
        self.on_acb: Callable[[acb], acb] = on_acb or methodcaller(name)
        self.is_reserved, self.is_stored_by_name = is_reserved, is_stored_by_name

    @cached_property
    def step(self) -> Callable[..., exact.Number]:
        """The step that works the function out in a formula of laws or columns.

        Unless the function is stored by name, the step's first operand is that name, for digests.
        """

        def step(*operands: Any) -> exact.Number:
            return self.exactly(*operands[-len(self.parameters) :])

        step.__qualname__ = f"step of {self.name}"  # which keeps their compiled code apart
        vars(step)["record"] = self
        if self.in_floats:
            with_twin(exact.twin_of(self.in_floats, takes_name=not self.is_stored_by_name))(step)
        return stored_as(self.name if self.is_stored_by_name else "applied")(step)


FUNCTIONS: dict[str, Function] = {}
SPELLINGS: dict[str, str] = {}  # the name that each other spelling stands for


def declare(function: Function) -> None:
    """Add a function to the language."""
    FUNCTIONS[function.name] = function
    SPELLINGS.update(dict.fromkeys(function.spellings, function.name))


def yields_to_users(name: object) -> bool:
    """Say whether this names a function that gives way to a user's input or machine."""
    return isinstance(name, str) and name in FUNCTIONS and not FUNCTIONS[name].is_reserved


def function_of_step(step: object) -> Function | None:
    """Give the function that a step works out, or None for any other kind of step."""
    return getattr(step, "record", None)


def _inverse_root(form: Form) -> Form:
    return rational_power(form, Fraction(-1, 2))


def _no_cuts(_: acb) -> list[acb]:
    return []


def _real_cuts(u: acb) -> list[acb]:
    """Keep u off the real axis from 1 up, and from -1 down."""
    return [1 - u, 1 + u]


def _imaginary_cuts(u: acb) -> list[acb]:
    """Keep u off the imaginary axis from i up, and from -i down."""
    return _real_cuts(u * acb(0, 1))


def _complex_erfinv(u: acb) -> acb:
    """Enclose erfinv on a complex ball, although Arb has it only on the real line.

    Its series converges for |u| < 1, and has no negative term, so its slope at |u| bounds its
    slope on the way to u.
    """
    if not abs(u) < 1:
        return acb(math.nan)
    slope = arb.pi().sqrt() / 2 * (abs(u).upper().erfinv() ** 2).exp()
    reach = arb(0, (slope * abs(u.imag)).upper())
    return acb(u.real.erfinv() + reach, reach)


def _reserved(name: str, summary: str, *parameters: Parameter, **facts: Any) -> None:
    """Declare a function of the first release, whose name no user's program can have taken."""
    declare(Function(name, summary, *parameters, is_reserved=True, **facts))


_EVERYWHERE = -math.inf, math.inf
_SINE = Parameter(domain=Domain("from -1 to 1", -1, 1))
_ORDERS = Domain("between -1,000 and 1,000", -balls.LARGEST_ORDER, balls.LARGEST_ORDER, "()")

# fmt: off
_reserved(
    "exp", "The exponential of x",
    form=exp, in_floats=float_series.exp, in_numpy=np.exp, is_stored_by_name=True,
    cuts=_no_cuts, slope=exp, monotone_on=_EVERYWHERE,
)
_reserved(
    "log", "The natural logarithm of x", Parameter(domain=POSITIVE), example="2", spellings=["ln"],
    form=log, in_floats=float_series.log, in_numpy=np.log, is_stored_by_name=True,
    cuts=lambda u: [u], slope=lambda u: 1 / u, monotone_on=_EVERYWHERE,
)
for _base in (2, 10):
    _reserved(
        f"log{_base}", f"The logarithm of x to base {_base}", Parameter(domain=POSITIVE),
        example="2", form=lambda a, base=_base: log(a) / log(as_form(base)),
        on_arb=lambda x, base=_base: x.log() / arb(base).log(),
        exactly=partial(exact.log_to_base, _base),
        in_floats=partial(float_series.log_to_base, _base), is_stored_by_name=True,
    )
_reserved(
    "sqrt", "The square root of x", Parameter(domain=NOT_NEGATIVE),
    form=lambda a: rational_power(a, Fraction(1, 2)), exactly=lambda x: exact.power(x, fmpq(1, 2)),
    in_floats=float_balls.sqrt, in_numpy=np.sqrt, is_stored_by_name=True,
)

_reserved(
    "sin", "The sine of x", form=sin, in_floats=float_series.sin,
    cuts=_no_cuts, slope=cos, monotone_on=(0, 1),
)
_reserved(
    "cos", "The cosine of x", form=cos, in_floats=float_series.cos,
    cuts=_no_cuts, slope=lambda u: -sin(u), monotone_on=(0, 1),
)
_reserved("tan", "The tangent of x", form=lambda a: sin(a) / cos(a))
_reserved(
    "asin", "The inverse sine of x", _SINE, spellings=["arcsin"],
    cuts=_real_cuts, slope=lambda u: _inverse_root(1 - u * u), monotone_on=_EVERYWHERE,
)
_reserved(
    "acos", "The inverse cosine of x", _SINE, spellings=["arccos"],
    cuts=_real_cuts, slope=lambda u: -_inverse_root(1 - u * u), monotone_on=_EVERYWHERE,
)
_reserved(
    "atan", "The inverse tangent of x", spellings=["arctan"],
    cuts=_imaginary_cuts, slope=lambda u: 1 / (1 + u * u), monotone_on=_EVERYWHERE,
)

_reserved("sinh", "The hyperbolic sine of x", form=lambda a: (exp(a) - exp(-a)) / 2)
_reserved("cosh", "The hyperbolic cosine of x", form=lambda a: (exp(a) + exp(-a)) / 2)
_reserved(
    "tanh", "The hyperbolic tangent of x", form=lambda a: (1 - exp(-2 * a)) / (1 + exp(-2 * a))
)
_reserved(
    "asinh", "The inverse hyperbolic sine of x", spellings=["arcsinh"],
    cuts=_imaginary_cuts, slope=lambda u: _inverse_root(1 + u * u),
)
_reserved(
    "acosh", "The inverse hyperbolic cosine of x", Parameter(domain=Domain("at least 1", 1)),
    example="2", spellings=["arccosh"],
    cuts=lambda u: [u - 1], slope=lambda u: _inverse_root(u * u - 1),
)
_reserved(
    "atanh", "The inverse hyperbolic tangent of x",
    Parameter(domain=Domain("between -1 and 1", -1, 1, "()")), spellings=["arctanh"],
    cuts=_real_cuts, slope=lambda u: 1 / (1 - u * u),
)

_reserved(
    "erf", "The error function of x",
    cuts=_no_cuts, slope=lambda u: 2 * _inverse_root(PI) * exp(-u * u), monotone_on=_EVERYWHERE,
)
declare(Function(
    "erfinv", "The inverse error function of x",
    cuts=_no_cuts, on_acb=_complex_erfinv,  # which itself has no value outside the unit disc
    slope=lambda u: exp(applied("erfinv", u) ** 2) / _inverse_root(PI) / 2,
    monotone_on=_EVERYWHERE,
))
declare(Function(
    "lgamma", "The logarithm of the gamma function of x", Parameter(domain=POSITIVE),
    in_floats=float_series.lgamma, cuts=lambda u: [u],
))
_reserved(
    "zeta", "Riemann's zeta function of x", Parameter("x", _ORDERS, "order", pole=1),
    example="3", form=partial(applied, "zeta", on_arb=balls.zeta), takes_coins=False,
)
_reserved(
    "polylog", "The polylogarithm, Σ z**k / k**s over k ≥ 1",
    Parameter("s", _ORDERS, "order"), Parameter("z", Domain("at most 1", high=1)),
    example="2, 0.5", on_arb=balls.polylog, is_stored_by_name=True, takes_coins=False,
)
# fmt: on
