"""Expressions as Python objects."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.scalars import plain
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.language.expressions import Expression, Graph, call, expression
from buffon_stream.language.meaning import require_free_name
from buffon_stream.language.parser import parse
from buffon_stream.machines.custom import Custom

VOCABULARY = (*CATALOGUE, *FUNCTIONS)
flip, pi, e, euler = (Expression("name", name) for name in ("flip", "pi", "e", "euler"))


def input(name: str) -> Expression:
    """An input coin, a parameter of `draw`, or the variable of an integral."""
    require_free_name(name)
    return Expression("name", name)


var = input


def builder(name: str) -> Callable[..., Expression]:
    """The language's function or machine of this name, as a Python function."""
    function = functools.partial(call, name)
    entry = CATALOGUE.get(name)
    function.__doc__ = f"{entry.usage}: {entry.law}" if entry else f"{name} of a number or a coin"
    return function


def graph(states: Mapping[str, Sequence[Any]], start: str | None = None) -> Expression:
    """A finite graph. Each state maps to (coin, on heads, on tails), and 0 and 1 are the answers.

    It starts in `start`, or in the first state.
    """
    if start is not None and start not in states:
        raise ExpressionError(f"there is no state {start!r}")
    rows, coins = [], []
    for name in sorted(states, key=lambda state: state != start):
        row = states[name]
        row = (
            [row.get(key) for key in ("toss", "heads", "tails")]
            if isinstance(row, Mapping)
            else row
        )
        if not isinstance(name, str) or not isinstance(row, Sequence) or len(row) != 3:
            raise ExpressionError(f"state {name!r} must be text, with (coin, on heads, on tails)")
        coins.append(parse(row[0]) if isinstance(row[0], str) else expression(row[0]))
        rows.append((name, plain(row[1]), plain(row[2])))
    return Expression("call", Graph(tuple(rows)), tuple(coins))


class UserMachine:
    """What `@machine` makes. Call it with coins to get an expression."""

    def __init__(self, function: Callable[..., Any], value: Callable[..., float] | None) -> None:
        self.custom = Custom(function, value)
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *coins: Any, **named_coins: Any) -> Expression:
        def read(coin: Any) -> Any:
            return parse(coin) if isinstance(coin, str) else coin

        return call(self.custom, *map(read, coins), **{k: read(c) for k, c in named_coins.items()})


@overload
def machine(function: Callable[..., Any], /) -> UserMachine: ...
@overload
def machine(*, value: Callable[..., float]) -> Callable[[Callable[..., Any]], UserMachine]: ...
def machine(
    function: Callable[..., Any] | None = None, /, *, value: Callable[..., float] | None = None
) -> Any:
    """Make a machine of a plain function that tosses its coins by calling them.

    A parameter named `flip` gets the fair coin. The function must return True or False, and use no
    other randomness and no memory of earlier calls. `value` gives the probability that it claims
    from its coins' biases, for `explain` and `verify`.
    """
    return UserMachine(function, value) if function else functools.partial(UserMachine, value=value)
