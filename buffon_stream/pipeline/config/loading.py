"""Reading a pipeline file into planned outputs. No source or output is opened."""

from __future__ import annotations

import graphlib
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from buffon_stream import advice
from buffon_stream.algebra.functions import FUNCTIONS
from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import is_address
from buffon_stream.errors import UsageError, near_miss
from buffon_stream.formats.sample_encoders import pick_format
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import Expression, Graph, expression
from buffon_stream.language.syntax.parser import parse
from buffon_stream.machines.custom import Custom
from buffon_stream.pipeline.config import schema
from buffon_stream.pipeline.config.documents import Document, read_text
from buffon_stream.pipeline.config.schema import PIPELINE_VERSION
from buffon_stream.pipeline.config.user_code import code_files
from buffon_stream.planner.scope import Scope, require_free_name
from buffon_stream.runtime.segments import Output
from buffon_stream.session.pipeline_routes import Pipeline as Pipeline
from buffon_stream.session.pipeline_routes import Route as Route
from buffon_stream.session.pipeline_routes import Table, TableOutput
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.quantities import backlog_size, byte_count, sample_count, sample_rate
from buffon_stream.session.table_changes import Changes
from buffon_stream.sources.specs import NAMED_SOURCES, Command, Entropy, Input

_ROW_KEYS = "table", "set", "keep", "drop"  # any of them makes an output one of rows
_PLACE_KEYS = "path", "command", "fresh"  # of a table. Its other keys say how to read it


@advice.through("pipeline")
def load_pipeline(path: str | os.PathLike[str]) -> Pipeline:
    """Read and plan a pipeline file. Raise UsageError with the line of its first mistake."""
    return _Loader(Document(read_text(Path(path)), Path(path))).pipeline()


def _replan(text: str, path: Path, name: str) -> Node:
    """Plan one output again from the pipeline's text, as a worker process must."""
    outputs = _Loader(Document(text, path)).pipeline().outputs
    return next(output.root for output in outputs if output.name == name)


def _expression(value: Any) -> Expression:
    if isinstance(value, bool | list | dict) or hasattr(value, "isoformat"):
        raise UsageError('this must be an expression in quotes, such as "exp(-x)"')
    return parse(value) if isinstance(value, str) else expression(value)


def _expression_at(value: Any, *keys: str) -> Expression:
    with advice.about_key(*keys):
        return _expression(value)


class _Loader:
    """Reads the sections of one document, each after those whose names it may use."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._folder = document.path.absolute().parent
        self._fresh: dict[str, bool] = {}
        self._tables: dict[str, Table] = {}
        self._commands: list[Command] = []
        self._machine_names: list[PythonName] = []

    def _path(self, path: str) -> str:
        """Resolve a path against the pipeline's folder. Addresses and devices stay as they are."""
        if not path or "\0" in path:
            raise UsageError(f"{path!r} is not a path")
        if path.startswith("unix://"):
            whole = self._path(path.removeprefix("unix://"))
            with suppress(ValueError):  # it is on another drive
                whole = min(whole, os.path.relpath(whole), key=len)  # it has a short limit
            return "unix://" + whole
        if path == "-" or path.startswith("/dev/") or is_address(path):  # these get no drive
            return path
        return os.path.join(self._folder, os.path.expanduser(path))

    def pipeline(self) -> Pipeline:
        document = self._document
        version = document.data.get("version")
        if isinstance(version, int) and version != PIPELINE_VERSION:
            raise document.error(("version",), f"this release reads version {PIPELINE_VERSION}")
        file = document.table(schema.File, document.data)
        table = document.table(schema.Entropy, file.entropy, "entropy")
        with document.at("entropy"):
            entropy = advice.made_from_keys(self._entropy, **asdict(table))
        inputs = {name: self._input(name, value) for name, value in file.inputs.items()}
        scope = Scope(inputs, {name: coin.promise for name, coin in inputs.items()})
        self._define(scope, file.machines)
        if not file.outputs:
            raise document.error((), 'it has no outputs. Add [outputs.NAME] with machine = "…"')
        self._tables = {name: self._table(name, value) for name, value in file.tables.items()}
        outputs = {name: self._output(scope, name, value) for name, value in file.outputs.items()}
        routes = [output for output in outputs.values() if isinstance(output, Route)]
        tables = {name: o for name, o in outputs.items() if isinstance(o, TableOutput)}
        with document.at("checkpoint"):
            if file.checkpoint and is_address(file.checkpoint):
                raise UsageError("a checkpoint is kept in a file, not at an address")
            checkpoint = self._path(file.checkpoint or document.path.name + ".checkpoint")
        coins = [coin.source for coin in inputs.values()]
        code = code_files([*self._machine_names, *self._commands, *coins])
        return Pipeline(
            routes, entropy, inputs, document.path, Path(checkpoint), self._fresh, code, tables
        )

    def _entropy(
        self,
        source: str | None,
        seed: int | str | None = None,
        debias: str | None = None,
        format: str | None = None,
        stream: int | None = None,
        stretch: bool = False,
    ) -> Entropy:
        if source is not None and source not in NAMED_SOURCES:
            source = self._path(source)
        return Entropy.of(source, seed, debias, format, stream, self._folder, stretch)

    def _table(self, name: str, value: Any) -> Table:
        """Read [tables.NAME]."""
        from buffon_stream.formats.table_options import TableSpec

        table = self._document.table(schema.Table, value, "tables", name)
        with self._document.at("tables", name):
            if (table.path is None) == (table.command is None):
                raise UsageError("a table needs exactly one of path and command")
            if table.command is not None:
                with advice.about_key("command"):
                    self._commands.append(Command(table.command, self._folder))
            with advice.about_key("path"):
                path = None if table.path is None else self._path(table.path)
            how = {key: given for key, given in asdict(table).items() if key not in _PLACE_KEYS}
            spec = partial(TableSpec, path, table.command, self._folder)
            return Table(name, advice.made_from_keys(spec, **how), table.fresh)

    def _input(self, name: str, value: Any) -> Input:
        table = self._document.table(schema.Input, value, "inputs", name)
        with self._document.at("inputs", name):
            require_free_name(name)
            if [table.path, table.command, table.python].count(None) != 2:
                raise UsageError("an input needs exactly one of path, command and python")
            with advice.about_key(*(value.keys() & {"path", "command", "python"})):
                if table.path is not None:
                    source: Any = self._path(table.path)
                elif table.command is not None:
                    source = Command(table.command, self._folder)
                else:
                    source = PythonName(str(table.python), self._folder)
            if table.fresh is not None:
                self._fresh[name] = table.fresh
            low, high = _expression_at(table.min, "min"), _expression_at(table.max, "max")
            return advice.made_from_keys(
                partial(Input, source),
                column=table.column,
                format=table.format,
                min=low,
                max=high,
                estimates=table.estimates,
                sheet=table.sheet,
            )

    def _define(self, scope: Scope, machines: dict[str, Any]) -> None:
        """Add the named machines to the scope, each after those that it uses."""
        expressions: dict[str, Expression] = {}
        for name, value in machines.items():
            meaning = self._table_machine(name, value) if isinstance(value, dict) else None
            with self._document.at("machines", name):
                require_free_name(name)
                if name in scope.names:
                    raise UsageError(f"{name!r} is already the name of an input")
                if isinstance(meaning, Custom):
                    if name in FUNCTIONS and FUNCTIONS[name].is_reserved:
                        raise UsageError(f"{name!r} is a built-in function. Choose another name")
                    scope.machines[name] = meaning
                else:
                    expressions[name] = _expression(value) if meaning is None else meaning
        needs = {
            name: [n for n in e.names() if n in expressions] for name, e in expressions.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            problem = f"the machines form a cycle: {' -> '.join(cycle)[:300]}"
            raise self._document.error(("machines", cycle[0]), problem) from None
        scope.later = list(expressions)
        for name in order:
            with self._document.at("machines", name):
                scope.define(name, expressions[name])

    def _table_machine(self, name: str, value: Any) -> Expression | Custom:
        """Read a machine that is written as a TOML table, of states or of a Python name."""
        document = self._document
        table = document.table(schema.Machine, value, "machines", name)
        keys = "machines", name, "states"
        states = {
            s: document.table(schema.State, r, *keys, s) for s, r in (table.states or {}).items()
        }
        with document.at("machines", name):
            if (table.python is None) == (not states):
                raise UsageError("a machine is an expression, or has either states or python")
            if table.python is not None:
                with advice.about_key("python"):
                    self._machine_names.append(PythonName(table.python, self._folder))
                    return self._machine_names[-1].machine()
            if table.start is not None and table.start not in states:
                with advice.about_key("start"):
                    hint = near_miss(table.start, states)
                    raise UsageError(f"there is no state {table.start!r}.{hint}")
            order = sorted(states, key=lambda state: state != table.start)
            rows = tuple((state, states[state].heads, states[state].tails) for state in order)
            tosses = [_expression_at(states[s].toss, "states", s, "toss") for s in order]
            return Expression("call", Graph(rows), tuple(tosses))

    def _output(self, scope: Scope, name: str, value: Any) -> Route | TableOutput:
        """Read [outputs.NAME]. An output of rows is planned later, once its header is known."""
        document = self._document
        table = document.table(schema.Output, value, "outputs", name)

        def read(key: str, reader: Any) -> Any:
            with document.at("outputs", name, key):
                return None if getattr(table, key) is None else reader(getattr(table, key))

        with document.at("outputs", name, "machine"):
            if not name or len(name) > 1000 or "\0" in name:
                raise UsageError("an output's name must have 1 to 1,000 characters, and no NUL")
        gives_rows = any(key in value for key in _ROW_KEYS)
        for key in value.keys() & ({"machine", "rotate"} if gives_rows else {"separator"}):
            kind = "with" if gives_rows else "without"
            problem = f"an output {kind} a table or set cannot have the key {key!r}"
            raise document.error(("outputs", name, key), problem)
        to, backlog = read("to", self._path), read("backlog", backlog_size)
        count, rate = read("count", sample_count), read("rate", sample_rate)
        blamed = partial(document.at, "outputs", name)
        if gives_rows:
            source, changes = read("table", self._table_named), self._changes(name, table)
            places = (Destination(to, None, backlog, table.format, table.separator),)
            return TableOutput(source, changes, scope, places, count, rate, blamed=blamed)
        with document.at("outputs", name, "machine"):
            if table.machine is None and name not in scope.names:
                raise UsageError("an output needs a machine: a name or an expression")
            root = scope.machine(_expression(name if table.machine is None else table.machine))
        with document.at("outputs", name, "to" if table.format is None else "format"):
            format = pick_format(table.format, None if to and is_address(to) else to, root.is_coin)
        output = Output(
            name, root, partial(_replan, document.text, self._folder / document.path.name, name)
        )
        rotate = read("rotate", byte_count)
        places = (Destination(to, rotate, backlog, format),)
        return Route(output, places, count, rate, blamed=blamed)

    def _table_named(self, name: str) -> Table:
        if name not in self._tables:
            hint = near_miss(name, self._tables) or f' Add [tables.{name}] with path = "…"'
            raise UsageError(f"there is no table {name!r}.{hint}")
        return self._tables[name]

    def _changes(self, name: str, table: schema.Output) -> Changes:
        def formula(value: Any, *keys: str) -> Expression:
            with self._document.at("outputs", name, *keys):
                return _expression(value)

        if table.table is None and not table.set:
            raise self._document.error(("outputs", name), "it needs a table, or columns to set")
        return Changes(
            [(column, formula(text, "set", column)) for column, text in (table.set or {}).items()],
            None if table.keep is None else formula(table.keep, "keep"),
            [table.drop] if isinstance(table.drop, str) else table.drop or (),
        )
