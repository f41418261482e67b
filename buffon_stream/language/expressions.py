"""Expressions as written: what the parser reads, and what Python's operators build."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, Literal, TypeAlias

import numpy as np

from buffon_stream import limits
from buffon_stream.algebra.number_text import brief
from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.algebra.symbolic.form_text import bracketed
from buffon_stream.errors import ExpressionError
from buffon_stream.hints import Number

Kind: TypeAlias = Literal[
    "number", "name", "text", "list", "object", "call", "sum", "minus", "product", "over", "power",
    "operator",  # comparisons, // and %. Its value lists them
    "infinity",  # from Python. In text it is the name `inf`, which a user may have taken
]  # fmt: skip
INF = "inf"
# The parameters of each call that binds a variable, which is the second, in its first argument.
BINDERS = {
    "integral": ("body", "w", "x"),
    "density": ("f", "x", "low", "high"),
    "pmf": ("f", "k", "low", "high"),
}
# The parameters of each call whose `low` and `high` may be infinite.
_RANGES = {
    "density": BINDERS["density"],
    "pmf": BINDERS["pmf"],
    "truncated": ("law", "low", "high"),
    "truncated_normal": ("loc", "scale", "low", "high"),
}
_LONGEST_SHOWN = 200  # characters


@dataclass(frozen=True)
class Place:
    """Where a part stands in the text that it was read from."""

    text: str
    start: int
    end: int

    def pointer(self) -> str:
        """Show the text around the place, with carets under it."""
        first = max(self.start - 40, 0)
        last = min(self.end + 40, first + 110)
        before = ("…" if first > 0 else "") + self.text[first : self.start]
        line = before + self.text[self.start : last] + ("…" if last < len(self.text) else "")
        line = "".join(c if c.isprintable() else " " for c in line)
        return f"  {line}\n  {' ' * len(before)}{'^' * max(min(self.end, last) - self.start, 1)}"

    def error(self, problem: str) -> ExpressionError:
        """Make an error that points at this place."""
        error = ExpressionError(f"{problem}\n{self.pointer()}")
        error.placed = True
        return error


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A number, coin or law. Combine them with `+ - * / // % **`, `abs`, comparisons and the
    package's functions. As a dictionary's key, and under `if`, each equals only itself.

    Get one from `bs.parse`, `bs.input` or a function such as `bs.poisson`, not from this class.

    Args:
        kind: What it is, such as "number", "name", "sum" or "call".
        value: A leaf's number or name, or what a call calls.
        operands: The expressions inside it.
        keywords: The names of a call's last operands.
        place: Where it stands in the text that it was read from.

    Raises:
        ExpressionError: An operand is neither a number nor an Expression.
        TypeError: A comparison is chained or put under `if`, where it has no truth value yet.

    Example:
        >>> noise = bs.poisson(3) - 3
        >>> noise, isinstance(noise, bs.Expression)
        (poisson(3) - 3, True)
    """

    kind: Kind
    value: Any = None
    operands: tuple[Expression, ...] = ()
    keywords: tuple[str, ...] = ()
    place: Place | None = None
    depth: int = field(init=False)

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def __post_init__(self) -> None:
        depth = 1 + max((operand.depth for operand in self.operands), default=0)
        object.__setattr__(self, "depth", depth)
        if depth > 6 * limits.NESTING:  # one bracket can hold six levels
            raise ExpressionError(f"the expression is nested more than {limits.NESTING} deep")

    def _chain(self, kind: Kind, other: Expression) -> Expression:
        return Expression(kind, None, (*(self.operands if self.kind == kind else [self]), other))

    def __add__(self, other: Expression | Number) -> Expression:
        return self._chain("sum", expression(other))

    def __sub__(self, other: Expression | Number) -> Expression:
        return self + -expression(other)

    def __mul__(self, other: Expression | Number) -> Expression:
        return self._chain("product", expression(other))

    def __truediv__(self, other: Expression | Number) -> Expression:
        return self * Expression("over", None, (expression(other),))

    def __pow__(self, other: Expression | Number) -> Expression:
        return Expression("power", None, (self, expression(other)))

    def __neg__(self) -> Expression:
        return Expression("minus", None, (self,))

    def __pos__(self) -> Expression:
        return self

    def __radd__(self, other: Expression | Number) -> Expression:
        return expression(other) + self

    def __rsub__(self, other: Expression | Number) -> Expression:
        return expression(other) - self

    def __rmul__(self, other: Expression | Number) -> Expression:
        return expression(other) * self

    def __rtruediv__(self, other: Expression | Number) -> Expression:
        return expression(other) / self

    def __rpow__(self, other: Expression | Number) -> Expression:
        return expression(other) ** self

    def __abs__(self) -> Expression:
        return Expression("call", "abs", (self,))

    def __floor__(self) -> Expression:
        return Expression("call", "floor", (self,))

    def __ceil__(self) -> Expression:
        return Expression("call", "ceil", (self,))

    def __round__(self, digits: Expression | Number | None = None) -> Expression:
        operands = (self,) if digits is None else (self, expression(digits))
        return Expression("call", "round", operands)

    def __floordiv__(self, other: Expression | Number) -> Expression:
        return self._with("//", other)

    def __rfloordiv__(self, other: Expression | Number) -> Expression:
        return expression(other) // self

    def __mod__(self, other: Expression | Number) -> Expression:
        return self._with("%", other)

    def __rmod__(self, other: Expression | Number) -> Expression:
        return expression(other) % self

    def __lt__(self, other: Expression | Number) -> Expression:  # type: ignore[misc]
        return self._with("<", other)

    def __le__(self, other: Expression | Number) -> Expression:  # type: ignore[misc]
        return self._with("<=", other)

    def __gt__(self, other: Expression | Number) -> Expression:  # type: ignore[misc]
        return self._with(">", other)

    def __ge__(self, other: Expression | Number) -> Expression:  # type: ignore[misc]
        return self._with(">=", other)

    def __eq__(self, other: object) -> Expression:  # type: ignore[override]
        return self._with("==", other) if _is_operand(other) else NotImplemented

    def __ne__(self, other: object) -> Expression:  # type: ignore[override]
        return self._with("!=", other) if _is_operand(other) else NotImplemented

    __hash__ = object.__hash__

    def _with(self, operator: str, other: object) -> Expression:
        return Expression("operator", (operator,), (self, expression(other)))

    def __bool__(self) -> bool:
        if self.kind == "operator" and self.value in (("==",), ("!=",)):
            return (self.operands[0] is self.operands[1]) is (self.value[0] == "==")
        raise TypeError("an expression has no truth value: draw from it with sample()")

    def __repr__(self) -> str:
        return self._text(8, for_message=False)  # a digest may hold it, so it must not change

    def as_typed(self) -> str:
        """Write the expression for a message: on one line, and with short numbers."""
        text = " ".join(self._text(8, for_message=True).split())
        return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "…"

    def _text(self, room: int, for_message: bool) -> str:
        if self.place:
            return self.place.text[self.place.start : self.place.end]
        if room < 0:
            return "…"
        parts = [operand._text(room - 1, for_message) for operand in self.operands[:10]]
        if is_cut := len(self.operands) > 10:
            parts.append("…")
        match self.kind:
            case "sum":
                for index, operand in enumerate(self.operands[:10]):
                    if (
                        for_message
                        and operand.kind == "operator"
                        and operand.value[0] not in ("//", "%")
                    ):
                        parts[index] = bracketed(parts[index])
                return " + ".join(parts).replace("+ -", "- ")
            case "product":
                pairs = zip(self.operands, parts, strict=False)
                factors = [p[1:] if o.kind == "over" else "*" + bracketed(p) for o, p in pairs]
                return "".join(factors).removeprefix("*") + ("…" if is_cut else "")
            case "minus" | "over":
                return ("-" if self.kind == "minus" else "1/") + bracketed(parts[0])
            case "power":
                return "**".join(map(bracketed, parts))
            case "operator":
                first, *others = map(bracketed, parts)
                return first + "".join(map(" {} {}".format, self.value, others))
            case "number":
                return brief(self.value) if for_message else str(self.value)
            case "list":
                return f"[{', '.join(parts)}]"
            case "call":
                labels = [""] * (len(parts) - len(self.keywords)) + [f"{k}=" for k in self.keywords]
                name = getattr(self.value, "name", self.value)
                return f"{name}({', '.join(map(str.__add__, labels, parts))})"
        return repr(self.value) if self.kind == "text" else str(self.value)

    def parts(self) -> Iterator[tuple[Expression, frozenset[str]]]:
        """Yield each distinct part, with the variables of the integrals and densities around it."""
        stack, seen = [(self, frozenset[str]())], set()
        while stack:
            if (item := stack.pop()) in seen:
                continue
            seen.add(item)
            yield item
            part, bound = item
            stack += [(o, inner) for o, inner in part._scopes(bound) if inner is not None]

    def _scopes(self, bound: frozenset[str]) -> list[tuple[Expression, frozenset[str] | None]]:
        """Pair each operand with the variables bound in it, and a variable itself with None."""
        if not (binding := self._binding()):
            return [(operand, bound) for operand in self.operands]
        body, variable = binding
        scopes = {body: bound | {str(self.operands[variable].value)}, variable: None}
        return [(operand, scopes.get(n, bound)) for n, operand in enumerate(self.operands)]

    def _roles(self, calls: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
        """Give each argument's place by its parameter's name, if this is one of these calls."""
        if not (self.kind == "call" and isinstance(self.value, str) and self.value in calls):
            return {}
        if isinstance(self.value, OwnName) and self.value != "integral":  # which has always bound
            return {}
        plain = len(self.operands) - len(self.keywords)
        places = dict(zip(calls[self.value], range(plain), strict=False))
        return places | {name: plain + n for n, name in enumerate(self.keywords)}

    def _binding(self) -> tuple[int, int] | None:
        """Give the places of the body and of the variable, if this call binds one."""
        if not (roles := self._roles(BINDERS)):
            return None
        body, variable = (roles.get(name) for name in BINDERS[self.value][:2])
        if body is None or variable is None:
            return None
        # A user's own `density(p, q)` binds nothing. Ours has its variable in f, or needs a range.
        is_ours = self.value == "integral" or "high" in roles
        if is_ours or self.operands[variable].value in self.operands[body].names():
            return body, variable
        return None

    def ends(self) -> list[Expression]:
        """List the arguments of this call that are ends of a range, and so may be infinite."""
        roles = self._roles(_RANGES)
        return [self.operands[roles[name]] for name in ("low", "high") if name in roles]

    def unsigned(self) -> tuple[int, Expression]:
        """Take the minus signs off an expression. Give the sign that they make, and the rest."""
        if self.kind != "minus":
            return 1, self
        sign, rest = self.operands[0].unsigned()
        return -sign, rest

    def names_of_ends(self) -> frozenset[str]:
        """Give the names that stand only as ends of ranges, alone or behind a minus sign."""
        parts = list(self.parts())
        ends = {end.unsigned()[1] for part, _ in parts for end in part.ends()}
        names = [part for part, bound in parts if part.kind == "name" and part.value not in bound]
        elsewhere = {part.value for part in names if part not in ends}
        return frozenset(part.value for part in names) - elsewhere

    def optional_names(self) -> frozenset[str]:
        """Give the names that need no meaning from a user. That is `inf`, as the end of a range."""
        return self.names_of_ends() & {INF}

    def with_operands(self, operands: Iterable[Expression]) -> Expression:
        """Make a copy with other operands, which no longer has a place in the text."""
        # A divisor's place is text such as "/2", which a product cannot be written out from.
        parts = (replace(o, place=None) if o.kind == "over" else o for o in operands)
        return replace(self, operands=tuple(parts), place=None)

    def with_parts(self, parts: Mapping[str, Expression]) -> Expression:
        """Put other expressions in the place of some names, except where those are bound."""

        @cache
        def changed(part: Expression, bound: frozenset[str] | None) -> Expression:
            if bound is None or bound.issuperset(parts.keys() & part.names()):
                return part
            if part.kind == "name":
                return parts[part.value]
            if part._binding():
                put = (parts[name] for name in parts.keys() & part.names())
                part = part._avoiding({name for each in put for name in each.names()})
            return part.with_operands(changed(*pair) for pair in part._scopes(bound))

        return changed(self, frozenset())

    def _avoiding(self, names: set[str]) -> Expression:
        """Rename the variable that this call binds, if it would capture one of these names."""
        if not (binding := self._binding()) or self.operands[binding[1]].value not in names:
            return self
        (body, variable), operands = binding, list(self.operands)
        fresh = old = operands[variable].value
        while fresh in names or fresh in operands[body].names():
            fresh += "_"
        operands[variable] = Expression("name", fresh)
        operands[body] = operands[body].with_parts({old: operands[variable]})
        return self.with_operands(operands)

    def names(self) -> Iterator[str]:
        """Yield the names in the expression that no integral or density binds."""
        return (p.value for p, bound in self.parts() if p.kind == "name" and p.value not in bound)


class OwnName(str):
    """The name in a call of a user's machine, which hides any built-in meaning of that name."""


@contextmanager
def at(expression: Expression) -> Iterator[None]:
    """Point an error at the innermost expression that has a place."""
    try:
        yield
    except ExpressionError as error:
        if expression.place and not error.placed:
            error.args, error.placed = expression.place.error(str(error)).args, True
        raise


@dataclass(frozen=True)
class Graph:
    """A finite graph, as the callee of a call.

    Row i is (state, next on heads, next on tails), and that state tosses the call's operand i.
    """

    rows: tuple[tuple[str, str | int, str | int], ...]
    name = "graph"


def expression(value: Any) -> Expression:
    """Turn a Python value into an expression. A float means the decimal that it prints as."""
    if isinstance(value := plain(value), Expression):
        return value
    if isinstance(value, str):
        return Expression("text", value)
    if isinstance(value, int | Fraction):
        return Expression("number", Fraction(value))
    if isinstance(value, float | np.floating | Decimal):
        decimal = Decimal(str(value))
        if not decimal.is_finite() or abs(decimal.adjusted()) > limits.NUMBER_BITS // 4:
            raise ExpressionError(f"{value} is not a finite number of workable size")
        return Expression("number", Fraction(decimal))
    if isinstance(value, np.ndarray) and not value.ndim:
        raise ExpressionError("a masked value is not a number")
    if callable(value):
        return Expression("object", value)
    if isinstance(value, Iterable) and not isinstance(value, Mapping | set | frozenset | bytes):
        return Expression("list", None, tuple(map(expression, value)))
    raise ExpressionError(f"a {type(value).__name__} cannot be part of an expression")


def _is_operand(value: object) -> bool:
    if isinstance(value, float | np.floating | Decimal):
        return math.isfinite(value)
    return isinstance(value, Expression | str | int | Fraction | np.integer | np.bool_)


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Expression:
    """Make the expression that calls a machine or a function with these Python values."""
    has_range = isinstance(function, str) and function in _RANGES
    operands = tuple(
        infinite_end(value) if has_range and is_infinite(value) else expression(value)
        for value in [*arguments, *keywords.values()]
    )
    return Expression("call", function, operands, tuple(keywords))


def is_infinite(value: object) -> bool:
    if isinstance(value, Decimal):
        return value.is_infinite()
    return isinstance(value, float | np.floating) and bool(np.isinf(value))


def infinite_end(sign: Any) -> Expression:
    """Make the end of a range that is infinite in the direction of this number."""
    infinity = Expression("infinity", INF)
    return infinity if sign > 0 else -infinity


@lru_cache(256)
def with_infinite_ends(whole: Expression, signs: tuple[tuple[str, int], ...]) -> Expression:
    """Put an infinity of its sign in the place of each of these names."""
    return whole.with_parts({name: infinite_end(sign) for name, sign in signs})
