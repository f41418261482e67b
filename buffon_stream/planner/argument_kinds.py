"""Reading a machine's arguments. The type that annotates a parameter picks its reader in KINDS."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from buffon_stream.algebra.intervals.balls import rational_value
from buffon_stream.algebra.symbolic.forms import Form
from buffon_stream.graph.catalogue import Scaled, require
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import Coin
from buffon_stream.language.expressions import Expression
from buffon_stream.machines.integrals import Body, Name
from buffon_stream.machines.permutation_classes import Permutations, builtin_class, custom_class
from buffon_stream.operations.terms import Chance, End, Term, Toss
from buffon_stream.planner.law_arithmetic import as_chance, as_term, as_toss
from buffon_stream.planner.meanings import Meanings

Given: TypeAlias = Mapping[str, Expression]  # all the arguments of the call
Reader: TypeAlias = Callable[[Meanings, Expression, Given], Any]


def coin(scope: Meanings, argument: Expression, _: Given) -> Node:
    return scope.as_coin(argument)


def number(scope: Meanings, argument: Expression, _: Given) -> Form:
    return scope.as_known(argument)


def number_or_coin(scope: Meanings, argument: Expression, _: Given) -> Form | Node:
    form = scope.as_formula(argument)
    return form if form.known else scope.as_coin(argument)


def whole_number(scope: Meanings, argument: Expression, _: Given) -> int:
    value = rational_value(scope.as_known(argument))
    require(value is not None and value.denominator == 1, "this must be whole")
    return int(value or 0)


def text(scope: Meanings, argument: Expression, _: Given) -> str:
    require(argument.kind == "text", "this must be text in quotes")
    return str(argument.value)


def permutations(scope: Meanings, argument: Expression, _: Given) -> Permutations:
    if argument.kind == "object":
        return custom_class(scope.key_of(argument.value, "class"), argument.value)
    require(argument.kind == "text", 'this must be a class in quotes, such as "sorted"')
    return builtin_class(argument.value)


def list_of(kind: Reader) -> Reader:
    def read(scope: Meanings, argument: Expression, given: Given) -> list[Any]:
        require(argument.kind == "list", "this must be a list, such as [1, 2]")
        return [kind(scope, item, given) for item in argument.operands]

    return read


KINDS: dict[object, Reader] = {
    Node: coin,
    Coin: coin,
    Form: number,
    Form | Node: number_or_coin,
    Scaled: lambda scope, argument, _: scope.as_scaled(argument),
    Term: lambda scope, argument, _: as_term(scope, argument),
    End: lambda scope, argument, _: scope.infinity_at(argument) or as_term(scope, argument),
    Toss: lambda scope, argument, _: as_toss(scope, argument),
    Chance: lambda scope, argument, _: as_chance(scope, argument),
    int: whole_number,
    str: text,
    Permutations: permutations,
    Body: lambda scope, argument, given: scope.as_body(argument, given["w"]),
    Name: lambda scope, argument, _: argument.value,
    list[Node]: list_of(coin),
    list[Form]: list_of(number),
    list[Term]: list_of(lambda scope, argument, _: as_term(scope, argument)),
}
KINDS |= {annotation | None: kind for annotation, kind in KINDS.items()}  # type: ignore[operator]
