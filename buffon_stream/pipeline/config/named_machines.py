"""Reading a pipeline's [machines], and planning the outputs that sample them."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from buffon_stream import advice
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.algebra.intervals.formula_ranges import Range
from buffon_stream.errors import UsageError, near_miss
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import Expression, Graph, expression
from buffon_stream.language.syntax.parser import by_name_alone, parse
from buffon_stream.machines.custom import Custom
from buffon_stream.pipeline.config import schema
from buffon_stream.pipeline.config.documents import Document, Keys
from buffon_stream.pipeline.config.sections import read_section
from buffon_stream.pipeline.config.user_code import require_module
from buffon_stream.planner.row_clocks import (
    clock_calls,
    define_for_rows,
    needs_a_row,
    with_clock_columns,
)
from buffon_stream.planner.scope import Scope, require_free_name
from buffon_stream.session.python_names import PythonName


def read_formula(value: Any, machines: Collection[str] = ()) -> Expression:
    """Read a key's value as an expression, which may call the user's own `machines`."""
    if isinstance(value, bool | list | dict) or hasattr(value, "isoformat"):
        raise UsageError('this must be an expression in quotes, such as "exp(-x)"')
    return parse(value, by_name_alone(machines)) if isinstance(value, str) else expression(value)


def mentioned(formula: Expression) -> Iterator[str]:
    """Yield the free names in a formula, and those of the machines that it calls."""
    yield from formula.names()
    for part, _ in formula.parts():
        if part.kind == "call" and isinstance(part.value, str):
            yield part.value


class _AnyArguments(inspect.Signature):
    def bind(self, /, *plain: Any, **named: Any) -> inspect.BoundArguments:
        given: Any = {str(place): value for place, value in enumerate(plain)} | named
        return inspect.BoundArguments(self, given)


class _NotImported(Custom):
    """Stands for a user's machine that is only checked, and so takes any coins."""

    def __init__(self, name: str) -> None:
        super().__init__(lambda: False, None)
        self.name, self.signature = name, _AnyArguments()

    def applied(self, key: str, coins: list[Node]) -> Node:
        self.coins = ["coin"] * len(coins)
        return super().applied(key, coins)


class Machines:
    """The scope of a pipeline's formulas: its inputs, and its named machines once they are read.

    `broken` holds the names whose own definitions have errors. A formula that mentions one is not
    planned, since its error would only repeat theirs.
    """

    def __init__(
        self, document: Document, promises: Mapping[str, Range], imports_code: bool = True
    ) -> None:
        self._document = document
        self._imports_code = imports_code
        self.scope = Scope(promises, promises)
        self._callable: list[str] = []
        self.broken: set[str] = set()
        self.formulas: dict[str, Expression] = {}
        self.python_names: list[PythonName] = []

    def read(self, value: Any) -> Expression:
        """Read a formula that may call the machines which were given to `define`."""
        return read_formula(value, self._callable)

    def plan_samples(self, formula: Expression) -> Node:
        """Plan the formula of an output of plain samples."""
        if not clock_calls(self.scope, [formula]):
            return self.scope.machine(with_clock_columns(self.scope, formula))
        for name in filter(self.scope.row_formulas.__contains__, formula.names()):
            raise UsageError(
                f"{name!r} uses row() or time(), which have a value only in a row. In place of "
                f'machine, write such as set.value = "{name}"'
            )
        return self.scope.machine(formula)

    def can_plan(self, formula: Expression) -> bool:
        return not self.broken or self.broken.isdisjoint(mentioned(formula))

    def define(self, machines: Mapping[str, Any]) -> None:
        """Add the named machines to the scope, each after those that it uses."""
        document, formulas = self._document, self.formulas
        self._callable = [n for n, v in machines.items() if isinstance(v, dict) and "python" in v]
        for name, value in machines.items():
            self._read(name, value)
        needs: dict[Keys, list[Keys]] = {
            ("machines", name): [("machines", n) for n in formula.names() if n in formulas]
            for name, formula in formulas.items()
        }
        order = [name for _, name in document.in_order(needs, "machines")]
        self.broken.update(name for name in machines if not document.is_sound("machines", name))
        self.broken.update(formulas.keys() - set(order))
        self.scope.later = list(formulas)
        for name in order:
            if self.can_plan(formulas[name]):
                with document.noting("machines", name):
                    if needs_a_row(self.scope, formulas[name]):
                        define_for_rows(self.scope, name, formulas[name])
                    else:
                        self.scope.define(name, formulas[name])
            if name not in self.scope.names:
                self.broken.add(name)

    def _read(self, name: str, value: Any) -> None:
        meaning = self._table_machine(name, value) if isinstance(value, dict) else None
        if not self._document.is_sound("machines", name):
            return
        with self._document.noting("machines", name):
            require_free_name(name)
            if name in self.scope.names:
                raise UsageError(f"{name!r} is already the name of an input")
            if not isinstance(meaning, Custom):
                self.formulas[name] = self.read(value) if meaning is None else meaning
            elif name in FUNCTIONS and FUNCTIONS[name].is_reserved:
                raise UsageError(f"{name!r} is a built-in function. Choose another name")
            else:
                self.scope.machines[name] = meaning

    def _table_machine(self, name: str, value: Any) -> Expression | Custom | None:
        """Read a machine that is written as a TOML table, of states or of a Python name."""
        document, keys = self._document, ("machines", name)
        table = read_section(document, schema.Machine, value, *keys) or schema.Machine()
        states, tosses = {}, {}
        for state, given in (table.states or {}).items():
            if row := read_section(document, schema.State, given, *keys, "states", state):
                states[state] = row
                with document.noting(*keys, "states", state, "toss"):
                    tosses[state] = self.read(row.toss)
        if not document.is_sound(*keys):
            return None
        with document.noting(*keys):
            if (table.python is None) == (not states):
                raise UsageError("a machine is an expression, or has either states or python")
            if table.python is not None:
                with advice.about_key("python"):
                    return self._python_machine(name, PythonName(table.python, document.folder))
            if table.start is not None and table.start not in states:
                with advice.about_key("start"):
                    hint = near_miss(table.start, states)
                    raise UsageError(f"there is no state {table.start!r}.{hint}")
            order = sorted(states, key=lambda state: state != table.start)
            rows = tuple((state, states[state].heads, states[state].tails) for state in order)
            return Expression("call", Graph(rows), tuple(tosses[state] for state in order))
        return None

    def _python_machine(self, name: str, source: PythonName) -> Custom:
        self.python_names.append(source)
        if self._imports_code:
            return source.machine()
        require_module(source)
        return _NotImported(name)


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to plan a pipeline's samples again, with the variables filled in.

    The worker may have another environment, and gets no seed, command or address.
    """

    path: Path
    promises: Mapping[str, Range]
    machines: Mapping[str, Any]
    outputs: dict[str, Any]  # each one's `machine`, in the order in which they were planned

    def plan(self, output: str) -> Node:
        """Plan the outputs in their first order, which decides the keys of users' machines."""
        document = Document("", self.path)
        machines = Machines(document, self.promises)
        machines.define(self.machines)
        document.raise_problems()
        roots = {n: machines.scope.machine(machines.read(v)) for n, v in self.outputs.items()}
        return roots[output]
