"""The names that an expression may use, and the error for any other name."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from buffon_stream import advice
from buffon_stream.algebra.functions import FUNCTIONS, yields_to_users
from buffon_stream.algebra.intervals.formula_ranges import UNIT, Range
from buffon_stream.algebra.symbolic.forms import EULER, PI, E, Form
from buffon_stream.errors import ExpressionError, may_show_raw_values, near_miss
from buffon_stream.graph.catalogue import CATALOGUE, require
from buffon_stream.graph.nodes import FLIP, Node, input_coin
from buffon_stream.language.expressions import INF, Expression
from buffon_stream.language.meaning.kinds import Value
from buffon_stream.language.syntax.parser import is_name
from buffon_stream.machines.custom import Custom
from buffon_stream.operations.law_names import SECTION
from buffon_stream.operations.operation_nodes import task_of
from buffon_stream.operations.terms import Task, Term
from buffon_stream.planner.coins.rule_parts import unknown
from buffon_stream.planner.law_arithmetic import with_text

MISPLACED_INFINITY = (
    "inf is not a number. It can only stand alone as an end of a range, as in "
    "truncated(normal(), 0, inf) or density(exp(x), x, -inf, 0)"
)
_LISTED_COLUMNS = 30
_SUGGESTED_CALLS = "rama()", "machin()", "normal()"


def as_value(made: Node | Term) -> Value:
    """Give a coin that reads no column as a form, for the algebra, and anything else as a term."""
    if isinstance(made, Term) and (made.columns or not made.is_coin):
        return made
    root = task_of(made) if isinstance(made, Term) else made
    return unknown(root) if root.is_coin else Task(root)


def labelled_value(made: Value | Node, expression: Expression) -> Value:
    """Give the value of what was made from an expression, with a term labelled by its text."""
    if isinstance(made, Term) and expression.kind not in ("minus", "over"):
        made = with_text(made, expression)
    return made if isinstance(made, Form) else as_value(made)


CONSTANTS: dict[str, Value] = {"pi": PI, "e": E, "euler": EULER, "flip": as_value(FLIP)}


def require_free_name(name: object) -> None:
    """Refuse what cannot be the name of an input, a definition or an integral's variable."""
    require(isinstance(name, str) and is_name(name), f"{name!r} is not a name like x or rate_2")
    require(name not in CONSTANTS, f"{name!r} is a built-in name. Choose another")


def _may_name_an_input(built_in: str) -> bool:
    """Say whether a bare name, such as beta, is likelier a coin than a call with no brackets."""
    if yields_to_users(built_in):
        return True
    is_law = built_in in CATALOGUE and CATALOGUE[built_in].section == SECTION
    return is_law and built_in not in ("normal", "exponential")


class Namespace:
    """The constants, inputs, definitions, columns and users' machines, each under its name.

    With `inputs=None`, every unknown name is taken for an input coin. With `promises=None`, the
    caller has no way to make a promise, so none is advised.
    """

    def __init__(
        self, inputs: Collection[str] | None, promises: Mapping[str, Range] | None
    ) -> None:
        for name in inputs or ():
            require_free_name(name)
        self._inputs = {name: as_value(input_coin(name)) for name in inputs or ()}
        self.names = ChainMap(self._inputs, CONSTANTS)
        self.machines: dict[str, Custom] = {}
        self.row_formulas: dict[str, Expression] = {}  # definitions that need a table's row
        self.later: Collection[str] = ()  # names that will be defined, for suggestions
        self._takes_any_input = inputs is None
        self._promises = promises
        self._reads_a_table = False
        self._keys: dict[Any, str] = {}

    def _inherit(self, outer: Namespace, names: Mapping[str, Value]) -> None:
        """Take on all the names of an outer namespace, and these, which hide any of those."""
        self.names, self.machines = outer.names.new_child(dict(names)), outer.machines
        self._inputs, self._takes_any_input = outer._inputs, outer._takes_any_input
        self._keys = outer._keys

    def is_users_machine(self, name: object) -> bool:
        return name in self.machines or (name in CATALOGUE and CATALOGUE[name].is_users)

    def infinity_at(self, end: Expression) -> float | None:
        """Give inf or -inf if this end of a range is infinite, and otherwise None."""
        sign, rest = end.unsigned()
        is_inf = rest.kind == "name" and rest.value == INF and INF not in self.names
        return sign * math.inf if is_inf or rest.kind == "infinity" else None

    def has_promise(self, name: str) -> bool:
        return (self._promises or {}).get(name, UNIT) != UNIT

    def key_of(self, thing: Any, name: str) -> str:
        """Give a user's function a key that tells it from others, the same way in every run."""
        return self._keys.setdefault(thing, f"{name} {len(self._keys)}")

    def columns_in(self, expression: Expression) -> frozenset[str]:
        """Find the columns that it reads from a table. Those that were given numbers are not."""
        return frozenset().union(*(part.columns for part in self._named_in(expression)))

    def inputs_in(self, expression: Expression) -> frozenset[str]:
        """Find the inputs that it tosses, also through the definitions that it names."""
        return frozenset().union(*(part.inputs for part in self._named_in(expression)))

    def _named_in(self, expression: Expression) -> Iterator[Term | Node]:
        names = list(expression.names())
        if INF in names and INF not in self.names and expression.optional_names():
            names = [name for name in names if name != INF]
        for value in map(self._lookup, names):
            yield from [value] if isinstance(value, Term) else (coin.coin for coin in value.coins)

    def _lookup(self, name: str) -> Value:
        if name in self.names:
            return self.names[name]
        is_built_in = name in CATALOGUE or name in FUNCTIONS
        # One letter, such as f, is far likelier a missing input or column than a law.
        is_free = (self._takes_any_input or len(name) == 1) and _may_name_an_input(name)
        if (is_built_in and not is_free) or name in self.machines:
            usage = CATALOGUE[name].usage if name in CATALOGUE else f"{name}(…)"
            raise ExpressionError(f"{name} needs brackets: write {usage}")
        if self._takes_any_input:
            return self._inputs.setdefault(name, as_value(input_coin(name)))
        require(name != INF, MISPLACED_INFINITY)
        raise ExpressionError(f"unknown name {name!r}.{self._advice_for_unknown(name)}")

    def _advice_for_unknown(self, name: str) -> str:
        if hint := near_miss(name, [*self.names, *self.later, *_SUGGESTED_CALLS]):
            return hint
        if self._reads_a_table:
            listed = ", ".join(map(repr, list(self.names.maps[0])[:_LISTED_COLUMNS]))
            # A table's first line may be a row that was taken for its header.
            is_shown = listed and may_show_raw_values()
            return f" The columns are {listed}." if is_shown else " There is no such column."
        return "" if self._promises is None else f" If it is your coin, {advice.new_input(name)}"
