"""Reading a pipeline file into planned outputs. No source or output is opened.

Reading goes on after a mistake, so that a bad file gets all its errors at once. Whatever depends
on a part with an error is passed over.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import asdict

from buffon_stream.algebra.intervals.formula_ranges import UNIT
from buffon_stream.connectors.connector import Connector, Destination
from buffon_stream.connectors.destinations import connector_for, destinations_of, is_address
from buffon_stream.errors import UsageError, choose_from, near_miss
from buffon_stream.language.expressions import Expression
from buffon_stream.pipeline.config import schema
from buffon_stream.pipeline.config.documents import Document, Keys, read_text
from buffon_stream.pipeline.config.named_machines import Machines, Recipe, read_formula
from buffon_stream.pipeline.config.nested_sets import flatten_sets
from buffon_stream.pipeline.config.sections import read_section
from buffon_stream.pipeline.config.user_code import code_files
from buffon_stream.pipeline.config.variables import fill_variables
from buffon_stream.planner.scope import require_free_name
from buffon_stream.runtime.segments import Output
from buffon_stream.session import quantities
from buffon_stream.session.output_health import STALL_SECONDS
from buffon_stream.session.pipeline_routes import Pipeline, Route, Table, TableOutput
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.table_changes import Changes
from buffon_stream.sources.specs import NAMED_SOURCES, ColumnOfRows, Command, Entropy, Input

T = TypeVar("T")
_ROW_KEYS = "table", "set", "keep", "drop"  # any of them makes an output one of rows
_ONLY_FOR_ROWS = "separator", "where", "on_error", "rejects"
_NOT_OF_SPEC = "path", "command", "address", "fresh", "stall_after"  # among a table's keys


def _readable_address(address: str) -> str:
    """Refuse a `from` that no connector reads."""
    if not is_address(address):
        raise UsageError("from takes an address, such as SCHEME://HOST. For a file, use path")
    if type(connector_for(address)).table_source is Connector.table_source:
        raise UsageError(
            f"a table cannot be read from {address.partition(':')[0]}:// addresses. "
            "Use path, or a command that prints what is there"
        )
    connector_for(address).refuse_unreadable(address)
    return address


class Loader:
    """Reads a pipeline file. `document` gets its errors, and `pipeline` the parts that have none.

    Unless it `imports_code`, a Python machine gets a stand-in, and the pipeline cannot be run.
    """

    def __init__(
        self, path: str | os.PathLike[str], overrides: Sequence[str], imports_code: bool = True
    ) -> None:
        self.document = document = Document(read_text(Path(path)), Path(path))
        for override in overrides:
            document.override(override)
        self._settle_version()
        flatten_sets(document)
        if document.version > 1:
            fill_variables(document)
        self._file = file = read_section(document, schema.File, document.data) or schema.File()
        self._fresh: dict[str, bool] = {}
        self._stall_after: dict[str, float] = {}
        self._commands: list[Command] = []
        self._feeders: dict[Keys, str] = {}  # the output whose rows each input or output reads
        self._formulas: dict[str, list[Expression]] = {}  # of each output
        self.unplanned: dict[str, list[str]] = {}  # the columns whose formulas have errors
        self.unknown_origins: set[str] = set()  # the outputs whose tables have errors

        entropy = self._entropy(file.entropy or {})
        self._tables = {n: t for n, value in file.tables.items() if (t := self._table(n, value))}
        inputs = {n: coin for n, value in file.inputs.items() if (coin := self._input(n, value))}
        self._define_names(inputs, imports_code)
        if not file.outputs and document.is_sound():
            document.note((), 'it has no outputs. Add [outputs.NAME] with machine = "…"')
        outputs = {name: self._output(name, value) for name, value in file.outputs.items()}
        self._refuse_cycles(inputs)
        coins = [coin.source for coin in inputs.values()]
        self.pipeline = Pipeline(
            [output for output in outputs.values() if isinstance(output, Route)],
            entropy,
            inputs,
            document.path,
            self._checkpoint(),
            self._fresh,
            code_files([*self._machines.python_names, *self._commands, *coins]),
            _feeders_first({n: o for n, o in outputs.items() if isinstance(o, TableOutput)}),
            self._stall_after,
            self._tables,
            document.version,
        )

    def _settle_version(self) -> None:
        """Read the version, or raise at once, since it decides what the other keys mean."""
        document = self.document
        version = document.data.pop("version", 1)
        if document.came_from_outside("version") and version in map(str, schema.VERSIONS):
            version = int(version)
        if type(version) is not int or version not in schema.VERSIONS:
            problem = "this release reads version 1 and version 2"
            if isinstance(version, str):
                problem += ". Write the number itself, with no quotes and no variable"
            raise document.error(("version",), problem)
        document.version = version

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
        return os.path.join(self.document.folder, os.path.expanduser(path))

    def _read(self, reader: Callable[[Any], T], value: Any, *keys: str) -> T | None:
        """Read one key's value. Give None if it has none, or has an error, which is noted."""
        if value is not None and self.document.is_sound(*keys):
            with self.document.noting(*keys):
                return reader(value)
        return None

    def _checkpoint(self) -> Path | None:
        def checked(path: str) -> Path:
            if is_address(path):
                raise UsageError("a checkpoint is kept in a file, not at an address")
            return Path(self._path(path))

        default = self.document.path.name + ".checkpoint"
        return self._read(checked, self._file.checkpoint or default, "checkpoint")

    def _entropy(self, value: Any) -> Entropy:
        def made(source: str | None, seed: int | str | None = None, **how: Any) -> Entropy:
            if source is not None and source not in NAMED_SOURCES:
                source = self._path(source)
            return Entropy.of(source, seed, folder=self.document.folder, **{"debias": None} | how)

        table = read_section(self.document, schema.Entropy, value, "entropy") or schema.Entropy()
        if not self.document.is_sound("entropy", "source"):
            return Entropy()
        return self.document.made(made, asdict(table), "entropy") or Entropy()

    def _place(self, table: schema.Source, *keys: str) -> str | Command | None:
        """Read the path, address or command of a table or an input."""
        command = partial(Command, folder=self.document.folder)
        places = [
            self._read(self._path, table.path, *keys, "path"),
            self._read(_readable_address, table.address, *keys, "from"),
            self._read(command, table.command, *keys, "command"),
        ]
        return next(filter(None, places), None)

    def _patience(self, table: schema.Source, *keys: str) -> float:
        """Read how long a source may be silent."""
        given = self._read(quantities.seconds, table.stall_after, *keys, "stall_after")
        return given or (math.inf if self.document.version > 1 else STALL_SECONDS)

    def _has_one_of(self, choices: Sequence[str], value: Any, noun: str, *keys: str) -> bool:
        """Say whether a section has just one of these keys. A misspelt one has its own error."""
        count = sum(key in value for key in choices)
        if count > 1 or (not count and self.document.is_sound(*keys)):
            listed = f"{', '.join(choices[:-1])} and {choices[-1]}"
            self.document.note(keys, f"{noun} needs exactly one of {listed}")
        return count == 1

    def _table(self, name: str, value: Any) -> Table | None:
        """Read [tables.NAME]."""
        from buffon_stream.formats.table_options import TableSpec

        document, keys = self.document, ("tables", name)
        if not (table := read_section(document, schema.Table, value, *keys)):
            return None
        self._has_one_of(("path", "command", "from"), value, "a table", *keys)
        place = self._place(table, *keys)
        if isinstance(place, Command):
            self._commands.append(place)
            make = partial(TableSpec, None, place.arguments, document.folder)
        else:
            make = partial(TableSpec, place or "-", None, document.folder)
        how = {key: given for key, given in asdict(table).items() if key not in _NOT_OF_SPEC}
        spec = document.made(make, how, *keys)
        is_readable = document.is_sound(*keys)
        stall_after = self._patience(table, *keys)
        return Table(name, spec, table.fresh, stall_after) if spec and is_readable else None

    def _input(self, name: str, value: Any) -> Input | None:
        """Read [inputs.NAME]."""
        document, keys = self.document, ("inputs", name)
        if not (table := read_section(document, schema.Input, value, *keys)):
            return None
        self._has_one_of(("path", "command", "python", "from", "table"), value, "an input", *keys)
        with document.noting(*keys):
            require_free_name(name)
        source: Any = self._place(table, *keys)
        column, format = table.column, table.format
        if table.address is not None and source:  # which is a table that only this input reads
            own = f"input {name}"
            self._tables[own] = self._broker_table(own, source, table, *keys)
            source = self._read(partial(ColumnOfRows, own), column, *keys, "column")
            source, column, format = source or ColumnOfRows(own), None, None
        if table.python is not None:
            source = PythonName(table.python, document.folder)
        if table.table is not None:
            self._read(partial(self._rows_named, keys), table.table, *keys, "table")
            source = self._read(partial(ColumnOfRows, table.table), column, *keys, "column")
            source, column = source or ColumnOfRows(table.table), None
        how: dict[str, Any] = {"column": column, "format": format}
        for end, given in ("min", table.min), ("max", table.max):
            if (bound := self._read(read_formula, given, *keys, end)) is not None:
                how[end] = bound
        how |= {"estimates": table.estimates, "sheet": table.sheet}
        coin = document.made(partial(Input, source or "-"), how, *keys)
        if table.fresh is not None:
            self._fresh[name] = table.fresh
        self._stall_after[name] = self._patience(table, *keys)
        return coin if document.is_sound(*keys) else None

    def _broker_table(self, name: str, address: str, coin: schema.Input, *keys: str) -> Table:
        """Make the table behind an input that names a broker."""
        from buffon_stream.formats.table_options import TableSpec

        spec = self.document.made(partial(TableSpec, address), {"format": coin.format}, *keys)
        return Table(name, spec or TableSpec(address), stall_after=self._patience(coin, *keys))

    def _define_names(self, inputs: dict[str, Input], imports_code: bool) -> None:
        """Make the scope. An input with an error stays in it, unless its bounds may be at fault."""
        document, file = self.document, self._file
        promises = {name: coin.promise for name, coin in inputs.items()}
        unbounded = {"path", "command", "python", "from", "table", "column", "format"}
        for name, value in file.inputs.items():
            if name not in inputs and isinstance(value, dict) and unbounded.issuperset(value):
                with suppress(UsageError):
                    require_free_name(name)
                    promises[name] = UNIT
        self._machines = Machines(document, promises, imports_code)
        self._machines.broken.update(file.inputs.keys() - promises.keys())
        self._machines.broken.update(self._misplaced_names())
        self._machines.define(file.machines)
        self._recipe = Recipe(document.folder / document.path.name, promises, file.machines, {})

    def _misplaced_names(self) -> Iterator[str]:
        """Yield the names under a misspelt section, such as the x of [input.x]."""
        for key, value in self.document.data.items():
            if key not in schema.File.__struct_fields__ and isinstance(value, dict):
                yield from value

    def _rows_named(self, reader: Keys, name: str) -> None:
        """Note which output a `table` key names, unless a table has that name."""
        tables, outputs = self._file.tables, self._file.outputs
        if name in tables or name in self._misplaced_names():
            return
        advised = f' Add [tables.{name}] with path = "…"'
        if reader == ("outputs", name):
            problem = f"there is no table {name!r}, and an output that reads itself is a cycle."
            raise UsageError(problem + (near_miss(name, tables) or advised))
        if name not in outputs:
            others = [output for output in outputs if reader != ("outputs", output)]
            hint = near_miss(name, [*others, *tables]) or advised
            raise UsageError(f"there is no table {name!r}.{hint}")
        self._feeders[reader] = name

    def _output(self, name: str, value: Any) -> Route | TableOutput | None:
        """Read [outputs.NAME]. An output of rows is planned later, once its columns are known."""
        document, keys = self.document, ("outputs", name)
        if isinstance(value, dict) and isinstance(value.get("start"), date):  # TOML's own type
            value = value | {"start": value["start"].isoformat()}
        if not (table := read_section(document, schema.Output, value, *keys)):
            return None
        if not name or len(name) > 1000 or "\0" in name:
            document.note(keys, "an output's name must have 1 to 1,000 characters, and no NUL")
            return None
        gives_rows = any(key in value for key in _ROW_KEYS)
        # With an unknown key, it may be unclear what kind of output was meant.
        has_known_keys = value.keys() <= set(schema.Output.__struct_fields__)
        if gives_rows or has_known_keys:
            kind, misfits = ("with", ("machine",)) if gives_rows else ("without", _ONLY_FOR_ROWS)
            for key in filter(value.__contains__, misfits):
                problem = f"an output {kind} a table or set cannot have the key {key!r}"
                document.note((*keys, key), problem)
        if "pace" in value and not gives_rows and has_known_keys:
            problem = "pace times rows. For plain samples use rate, or make a column with set"
            document.note((*keys, "pace"), problem)
        if "start" in value and "pace" not in value and has_known_keys:
            problem = 'start is the time from which a pace counts, so add such as pace = "1/10"'
            document.note((*keys, "start"), problem)
        count = self._read(quantities.sample_count, table.count, *keys, "count")
        rate = self._read(quantities.sample_rate, table.rate, *keys, "rate")
        blamed = partial(document.at, *keys)
        if not gives_rows:
            output = self._samples(name, table) if has_known_keys or "machine" in value else None
            places = self._destinations(table, not output or output.root.is_coin, *keys)
            return Route(output, places, count, rate, blamed=blamed) if output else None
        self._read(partial(self._rows_named, keys), table.table, *keys, "table")
        if "table" not in value and not table.set and document.is_sound(*keys):
            document.note(keys, "it needs a table, or columns to set")
        output_of_rows = TableOutput(
            None if table.table is None else self._tables.get(table.table),
            self._changes(name, table),
            self._machines.scope,
            self._destinations(table, None, *keys),
            count,
            rate,
            self._feeders.get(keys),
            self._read(partial(self._rejects, table, keys), table.rejects, *keys, "rejects"),
            blamed,
        )
        if (output_of_rows.table or output_of_rows.feeder) is None and (
            "table" in value or not has_known_keys
        ):
            self.unknown_origins.add(name)
        return output_of_rows

    def _samples(self, name: str, table: schema.Output) -> Output | None:
        """Plan an output's machine."""
        machines, keys = self._machines, ("outputs", name, "machine")
        if not self.document.is_sound(*keys):
            return None
        if table.machine is None and name not in machines.scope.names:
            if name not in machines.broken:
                self.document.note(keys, "an output needs a machine: a name or an expression")
            return None
        given = name if table.machine is None else table.machine
        formula = self._read(machines.read, given, *keys)
        if formula is None or not machines.can_plan(formula):
            return None
        self._formulas[name], self._recipe.outputs[name] = [formula], given
        root = self._read(machines.plan_samples, formula, *keys)
        return None if root is None else Output(name, root, partial(self._recipe.plan, name))

    def _destinations(
        self, table: schema.Output, is_coin: bool | None, *keys: str
    ) -> tuple[Destination, ...]:
        listed = [table.to] if isinstance(table.to, str) else table.to
        places = self._read(lambda to: list(map(self._path, to)), listed, *keys, "to")
        how = {
            "format": table.format,
            "separator": table.separator if is_coin is None else None,
            "rotate": self._read(quantities.part_limit, table.rotate, *keys, "rotate"),
            "backlog": self._read(quantities.backlog_size, table.backlog, *keys, "backlog"),
        }
        if not places:  # nothing takes the format, but it must still be one
            with self.document.noting(*keys):
                destinations_of(["-"], is_coin, table.format)
        made = self.document.made(partial(destinations_of, places or (), is_coin), how, *keys) or ()
        if is_coin is None and table.format is None:  # as checkpoints' fingerprints have it
            return tuple(replace(destination, format=None) for destination in made)
        return made

    def _rejects(self, table: schema.Output, keys: Keys, path: str) -> str:
        if table.on_error == "fail" and self.document.is_sound(*keys, "on_error"):
            raise UsageError('rejects holds the rows that are skipped, so add on_error = "skip"')
        if is_address(path):
            raise UsageError("rejects are kept in a file, not at an address")
        return self._path(path)

    def _changes(self, name: str, table: schema.Output) -> Changes:
        """Read what an output does to each row, without the formulas that cannot be planned."""
        keys, formulas = ("outputs", name), self._formulas.setdefault(name, [])

        def formula(value: Any, *below: str) -> Expression | None:
            read = self._read(self._machines.read, value, *keys, *below)
            if read is None or not self._machines.can_plan(read):
                return None
            formulas.append(read)
            return read

        sets = {column: formula(text, "set", column) for column, text in (table.set or {}).items()}
        self.unplanned[name] = [column for column, read in sets.items() if read is None]
        choose = partial(choose_from, "on_error", known=("fail", "skip"))
        self._read(choose, table.on_error, *keys, "on_error")
        return Changes(
            [(column, read) for column, read in sets.items() if read is not None],
            formula(table.keep, "keep"),
            [table.drop] if isinstance(table.drop, str) else table.drop or (),
            formula(table.where, "where"),
            table.on_error == "skip",
            formula(table.pace, "pace"),
            self._read(quantities.start_time, table.start, *keys, "start"),
        )

    def _refuse_cycles(self, inputs: dict[str, Input]) -> None:
        """Note each cycle of outputs that read each other's rows, also through inputs."""
        if not self._feeders:
            return
        machines = self._machines

        def node(section: str, name: str) -> Keys:
            return (section, name, "table") if (section, name) in self._feeders else (section, name)

        def uses(formulas: Sequence[Expression], hidden: set[object]) -> Iterator[Keys]:
            for name in dict.fromkeys(n for formula in formulas for n in formula.names()):
                if name not in hidden and (name in inputs or name in machines.formulas):
                    yield node("inputs" if name in inputs else "machines", name)

        # In a formula for rows, a column hides an input of the same name.
        columns: set[object] = {c for t in self._tables.values() for c in t.spec.columns or ()}
        columns |= {c.source.column for c in inputs.values() if isinstance(c.source, ColumnOfRows)}
        needs = {
            node("machines", name): list(uses([formula], set()))
            for name, formula in machines.formulas.items()
            if name not in machines.broken
        }
        for name, formulas in self._formulas.items():
            hidden = set() if name in self._recipe.outputs else columns
            needs[node("outputs", name)] = list(uses(formulas, hidden))
        for reader, feeder in self._feeders.items():
            needs.setdefault(node(*reader), []).append(node("outputs", feeder))
        self.document.in_order(needs, "outputs")


def _feeders_first(outputs: dict[str, TableOutput]) -> dict[str, TableOutput]:
    """Put each output after its feeder, and otherwise keep their order."""
    ordered: dict[str, TableOutput] = {}
    for last in outputs:
        chain: dict[str, TableOutput] = {}
        name: str | None = last
        while name in outputs and name not in ordered and name not in chain:
            chain[name] = outputs[name]
            name = outputs[name].feeder
        ordered.update(reversed(chain.items()))
    return ordered
