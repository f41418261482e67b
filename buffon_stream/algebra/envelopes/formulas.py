"""Defines a formula of one real variable, as a tree that keeps what was typed.

A `Form` cannot serve, since its identities take the unknown for a coin's bias: there abs(x) is x,
and exp(log(x)) has a value everywhere. Parts that do not hold the variable are known forms.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, TypeAlias

from flint import arb

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals import balls
from buffon_stream.algebra.symbolic import form_functions
from buffon_stream.algebra.symbolic.forms import Form, as_form

Operand: TypeAlias = "Formula | Form | Fraction | int"
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


@dataclass(frozen=True)
class Formula:
    """The variable "x", a known "number", or an operator or a function with its arguments.

    The operators are + - * / and **. `min` and `max` have two arguments.
    """

    operation: str
    arguments: tuple[Formula, ...] = ()
    number: Form | None = None

    def __add__(self, other: Operand) -> Formula:
        return call("+", self, other)

    def __sub__(self, other: Operand) -> Formula:
        return call("-", self, other)

    def __mul__(self, other: Operand) -> Formula:
        return call("*", self, other)

    def __truediv__(self, other: Operand) -> Formula:
        return call("/", self, other)

    def __pow__(self, other: Operand) -> Formula:
        return call("**", self, other)

    def __radd__(self, other: Operand) -> Formula:
        return call("+", other, self)

    def __rsub__(self, other: Operand) -> Formula:
        return call("-", other, self)

    def __rmul__(self, other: Operand) -> Formula:
        return call("*", other, self)

    def __rtruediv__(self, other: Operand) -> Formula:
        return call("/", other, self)

    def __neg__(self) -> Formula:
        return call("*", -1, self)


X = Formula("x")


def as_formula(value: Operand) -> Formula:
    return value if isinstance(value, Formula) else Formula("number", number=as_form(value))


def call(operation: str, *operands: Operand) -> Formula:
    """Apply an operator, or a function of the language by its name. Known numbers fold into one."""
    arguments = tuple(map(as_formula, operands))
    numbers = [argument.number for argument in arguments if argument.number is not None]
    if len(numbers) == len(arguments):
        return as_formula(_on_forms(operation)(*numbers))
    if operation == "clip":
        return call("min", call("max", *arguments[:2]), arguments[2])
    if operation in ("min", "max"):
        return reduce(lambda a, b: Formula(operation, (a, b)), arguments)
    return Formula(operation, arguments)


def _on_forms(operation: str) -> Callable[..., Form]:
    if operation == "**":
        return form_functions.power
    if operation in FUNCTIONS:
        return FUNCTIONS[operation].form
    known = _ARITHMETIC.get(operation) or form_functions.EXTREMES.get(operation)
    return known or (lambda *forms: form_functions.applied(operation, *forms))


def enclose(formula: Formula, x: arb) -> arb:
    """Enclose a formula's values on a ball, at the working precision. No value gives a NaN."""
    if formula.number is not None:
        return balls.ball(formula.number)
    if formula.operation == "x":
        return x
    operation, (first, *rest) = formula.operation, (enclose(a, x) for a in formula.arguments)
    result: arb
    if operation == "**":
        exponent = formula.arguments[1].number
        if exponent is not None and exponent.rational is not None:
            return balls.raised(first, exponent.rational)
        result = first ** rest[0]
    elif operation in _ARITHMETIC:
        result = _ARITHMETIC[operation](first, *rest)
    elif operation == "abs":
        result = abs(first)
    elif operation in FUNCTIONS:
        result = FUNCTIONS[operation].on_arb(first, *rest)
    else:
        result = getattr(first, operation)(*rest)
    return result
