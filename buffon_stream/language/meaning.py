"""What an expression means: a formula in coins, or a machine applied to its arguments."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from buffon_stream.algebra.balls import sign
from buffon_stream.algebra.effort import bounded_effort, spend
from buffon_stream.algebra.forms import EULER, PI, E, Form, Unknown, as_form
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.ranges import Range
from buffon_stream.algebra.text import show
from buffon_stream.errors import ExpressionError, near_miss
from buffon_stream.graph.catalogue import CATALOGUE, Scaled, require
from buffon_stream.graph.nodes import FLIP, Node, input_coin
from buffon_stream.language.arguments import KINDS
from buffon_stream.language.arithmetic import combined, comma_hint, is_arithmetic, readings
from buffon_stream.language.expressions import Expression, Graph
from buffon_stream.language.parser import is_name, parse
from buffon_stream.language.planner import Planner
from buffon_stream.language.recursion import room_to_recurse
from buffon_stream.language.refusals import NoMachine, refusal
from buffon_stream.machines.bags import Body
from buffon_stream.machines.custom import Custom
from buffon_stream.machines.finite import State, finite_graph
from buffon_stream.machines.numbers import known

T = TypeVar("T")
Value: TypeAlias = Form | Node  # a node here is a law


def as_value(machine: Node) -> Value:
    return as_form(Unknown(machine, machine.digest)) if machine.is_coin else machine


CONSTANTS: dict[str, Value] = {"pi": PI, "e": E, "euler": EULER, "flip": as_value(FLIP)}


def require_free_name(name: object) -> None:
    require(isinstance(name, str) and is_name(name), f"{name!r} is not a name like x or rate_2")
    require(name not in CONSTANTS, f"{name!r} is a built-in name. Choose another")


@contextmanager
def _at(expression: Expression) -> Iterator[None]:
    """Point an error at the innermost expression that has a place."""
    try:
        yield
    except ExpressionError as error:
        if expression.place and not error.placed:
            error.args, error.placed = expression.place.error(str(error)).args, True
        raise


class Scope:
    """The names that expressions may use, and their meanings.

    With `inputs=None`, every unknown name is taken for an input coin.
    """

    def __init__(
        self, inputs: Collection[str] | None = (), promises: Mapping[str, Range] | None = None
    ) -> None:
        for name in inputs or ():
            require_free_name(name)
        self._inputs = {name: as_value(input_coin(name)) for name in inputs or ()}
        self.names = ChainMap(self._inputs, CONSTANTS)
        self.machines: dict[str, Custom] = {}
        self.later: Collection[str] = ()  # names that will be defined, for suggestions
        self._open = inputs is None
        self._planner = Planner(promises or {})
        self._bound = 0  # the number of integrals around the present expression
        self._values: dict[Expression, Value] = {}
        self._coins: dict[Expression, Node | NoMachine] = {}
        self._keys: dict[Any, str] = {}

    def machine(self, source: str | Expression) -> Node:
        """The graph of a whole expression."""
        expression = parse(source) if isinstance(source, str) else source
        with room_to_recurse(), bounded_effort():
            value = self._value(expression)
            return value if isinstance(value, Node) else self.as_coin(expression)

    def define(self, name: str, expression: Expression) -> None:
        """A known number stays a number. Anything else must have a machine."""
        with room_to_recurse(), bounded_effort():
            value = self._value(expression)
        is_number = isinstance(value, Form) and value.known
        self.names[name] = value if is_number else as_value(self.machine(expression))

    def form(self, text: str) -> Form:
        with room_to_recurse(), bounded_effort():
            return self.as_formula(parse(text))

    def number(self, source: str | Expression) -> Form:
        with room_to_recurse(), bounded_effort():
            return self.as_known(parse(source) if isinstance(source, str) else source)

    def _value(self, expression: Expression) -> Value:
        if expression not in self._values:
            with _at(expression):
                self._values[expression] = self._evaluate(expression)
        return self._values[expression]

    def as_formula(self, expression: Expression) -> Form:
        if isinstance(value := self._value(expression), Node):
            with _at(expression):
                raise ExpressionError(f"{expression} gives numbers, but a coin is needed here")
        return value

    def _evaluate(self, expression: Expression) -> Value:
        if is_arithmetic(expression):
            return combined(expression, map(self.as_formula, expression.operands))
        match expression.kind:
            case "number":
                spend(-2)  # a literal is free, so that a list may be long
                return as_form(expression.value)
            case "name":
                return self._lookup(expression.value)
            case "call":
                return as_value(self._call(expression))
        raise ExpressionError(f"a number or a coin is needed here, not {expression}")

    def _planned(self, expression: Expression, plan: Callable[[Form], T | None]) -> T:
        form = self.as_formula(expression)
        with _at(expression):
            for reading in readings(expression, self.as_formula, self._as_one_coin):
                if found := plan(reading):
                    return found
            nearest = self._planner.scaled(form)
            raise refusal(form, nearest.scale if nearest else None, self._planner.promised)

    def _as_one_coin(self, expression: Expression) -> Form | None:
        try:
            return as_form(Unknown(coin := self.as_coin(expression), coin.digest))
        except NoMachine:
            return None

    def as_coin(self, expression: Expression) -> Node:
        if (form := self.as_formula(expression)).known:
            with _at(expression):
                return known(form)
        if expression not in self._coins:
            try:
                self._coins[expression] = self._planned(expression, self._planner.coin)
            except NoMachine as error:
                self._coins[expression] = error
        if isinstance(coin := self._coins[expression], NoMachine):
            raise coin
        return coin

    def as_scaled(self, expression: Expression) -> Scaled:
        def plan(form: Form) -> Scaled | None:
            found = self._planner.scaled(form)
            return Scaled(*found) if found and sign(found.scale) >= 0 else None

        form = self.as_formula(expression)
        return Scaled(form, None) if form.known else self._planned(expression, plan)

    def _lookup(self, name: str) -> Value:
        if name in self.names:
            return self.names[name]
        if name in CATALOGUE or name in FUNCTIONS or name in self.machines:
            usage = CATALOGUE[name].usage if name in CATALOGUE else f"{name}(…)"
            raise ExpressionError(f"{name} needs brackets: write {usage}")
        if self._open:
            return self._inputs.setdefault(name, as_value(input_coin(name)))
        hint = near_miss(
            name, [*self.names, *self.later, *(f"{n}()" for n in ("rama", "machin", "normal"))]
        )
        raise ExpressionError(
            f"unknown name {name!r}."
            + (hint or f" If it is your coin, give an input named {name}.")
        )

    def key_of(self, thing: Any, name: str) -> str:
        """Tells users' functions apart, the same way in every run."""
        return self._keys.setdefault(thing, f"{name} {len(self._keys)}")

    def _call(self, expression: Expression) -> Node:
        name, operands = expression.value, expression.operands
        custom = name if isinstance(name, Custom) else self.machines.get(name)
        if custom:
            given = bind(expression, custom.usage, custom.signature)
            return custom.applied(
                self.key_of(custom, custom.name), list(map(self.as_coin, given.values()))
            )
        if isinstance(name, Graph):
            rows = zip(name.rows, operands, strict=True)
            return finite_graph({row[0]: State(self.as_coin(coin), *row[1:]) for row, coin in rows})
        if name == "flip" and not operands:
            return FLIP
        if name not in CATALOGUE:
            require(
                name not in self.names, f"{name} takes no brackets. To multiply, write {name}*(…)"
            )
            raise _unknown_machine(name, self.machines)
        entry = CATALOGUE[name]
        given = bind(expression, entry.usage, entry.signature)
        return entry.build(*(self._argument(p, given) for p in entry.signature.parameters.values()))

    def as_body(self, body: Expression, w: Expression) -> Body:
        with _at(w):
            require(w.kind in ("name", "text"), "the variable of an integral must be a name")
            require_free_name(w.value)

        def inside(variable: Node) -> Node:
            outside = self.names, self._values, self._coins, self._bound
            self.names = self.names.new_child({w.value: as_value(variable)})
            self._values, self._coins, self._bound = {}, {}, 1 + max(variable.free)
            try:
                return self.as_coin(body)
            finally:
                self.names, self._values, self._coins, self._bound = outside

        return Body(inside, self._bound)

    def _argument(self, parameter: inspect.Parameter, given: Mapping[str, Expression]) -> Any:
        if parameter.name not in given:
            return parameter.default
        with _at(argument := given[parameter.name]):
            kind = KINDS.get(parameter.annotation)
            if kind is None:
                raise ExpressionError(
                    f"the machine gives {parameter.name} a type that has no reader"
                )
            return kind(self, argument, given)

    def as_known(self, expression: Expression) -> Form:
        if not (form := self.as_formula(expression)).known:
            with _at(expression):
                raise ExpressionError(f"this must be a known number, but {show(form)} has a coin")
        return form


def _unknown_machine(name: str, others: Collection[str] = ()) -> ExpressionError:
    hint = near_miss(name, [*CATALOGUE, *FUNCTIONS, *others])
    return ExpressionError(f"unknown machine {name!r}.{hint or ' See `buffon machines`.'}")


def check_calls(whole: Expression) -> None:
    """What can be refused before the names have meanings."""
    for part, _ in whole.parts():
        if part.kind == "call" and isinstance(name := part.value, str):
            with _at(part):
                if name in CATALOGUE:
                    bind(part, CATALOGUE[name].usage, CATALOGUE[name].signature)
                elif name not in FUNCTIONS and name != "flip":
                    raise _unknown_machine(name)


def bind(call: Expression, usage: str, signature: inspect.Signature) -> dict[str, Expression]:
    plain = len(call.operands) - len(call.keywords)
    require(len(set(call.keywords)) == len(call.keywords), "an argument is given twice")
    keywords = dict(zip(call.keywords, call.operands[plain:], strict=True))
    try:
        return dict(signature.bind(*call.operands[:plain], **keywords).arguments)
    except TypeError as error:
        raise ExpressionError(f"{error}: write {usage}.{comma_hint(call)}") from None
