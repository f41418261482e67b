"""A pipeline as it is run: its sources, and where each output goes."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buffon_stream.connectors.connector import Destination
from buffon_stream.planner.scope import Scope
from buffon_stream.runtime.segments import Output
from buffon_stream.session.output_health import STALL_SECONDS
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.table_changes import Changes
from buffon_stream.session.table_rows import Rows
from buffon_stream.sources.same_source import is_regular_file
from buffon_stream.sources.specs import Entropy, Input

if TYPE_CHECKING:  # most runs have no table, and start sooner without these
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.formats.table_shapes import TableShape


@dataclass(frozen=True)
class Table:
    """A source of rows from outside the pipeline."""

    name: str
    spec: TableSpec
    fresh: bool | None = None  # whether a pipe or a command gives new rows in each run
    stall_after: float = STALL_SECONDS  # how long it may be silent and still count as healthy

    @property
    def path(self) -> str | None:
        return None if self.spec.path is None else str(self.spec.path)

    @property
    def is_file(self) -> bool:
        return self.path not in (None, "-") and is_regular_file(str(self.path))

    @property
    def is_folder(self) -> bool:
        return self.path not in (None, "-") and os.path.isdir(str(self.path))

    @property
    def is_on_disk(self) -> bool:
        """Whether its rows can be read again at any time, and never keep a reader waiting."""
        return self.is_file or self.is_folder

    @property
    def is_fresh(self) -> bool:
        """Whether a resumed run gets new rows, and not those of the first run again."""
        return bool(self.fresh) and not self.is_on_disk

    @property
    def is_read_once(self) -> bool:
        """Whether a row that was taken from the table may never come again."""
        return self.fresh is not False and not self.is_on_disk


@dataclass(frozen=True)
class TableOutput:
    """An output of rows, as it was asked for. It gets its route once its columns are known.

    It reads a `table`, or the output that `feeder` names. With neither, it makes rows of its own.
    """

    table: Table | None
    changes: Changes
    scope: Scope
    destinations: tuple[Destination, ...]
    count: int | None = None
    rate: float | None = None
    feeder: str | None = None
    rejects: str | None = None  # the path of the file for the rows that are skipped
    blamed: Callable[[], AbstractContextManager[None]] = nullcontext  # points an error at a line

    spec = property(lambda self: self.table and self.table.spec)
    path = property(lambda self: self.table and self.table.path)
    fresh = property(lambda self: self.table and self.table.fresh)
    is_file = property(lambda self: bool(self.table and self.table.is_file))
    is_folder = property(lambda self: bool(self.table and self.table.is_folder))
    is_on_disk = property(lambda self: bool(self.table and self.table.is_on_disk))
    is_fresh = property(lambda self: bool(self.table and self.table.is_fresh))
    is_read_once = property(lambda self: bool(self.table and self.table.is_read_once))
    to = property(lambda self: self.destinations[0].to if self.destinations else None)
    format = property(lambda self: self.destinations[0].format if self.destinations else None)
    separator = property(lambda self: self.destinations[0].separator if self.destinations else None)
    backlog = property(lambda self: self.destinations[0].backlog if self.destinations else None)


@dataclass(frozen=True)
class Route:
    """A planned output, with its destinations and its limits."""

    output: Output
    destinations: tuple[Destination, ...] = ()
    count: int | None = None
    rate: float | None = None
    rows: Rows | None = None
    shape: TableShape | None = None
    blamed: Callable[[], AbstractContextManager[None]] = nullcontext  # points an error at a line

    to = property(lambda self: self.destinations[0].to if self.destinations else None)
    rotate = property(lambda self: self.destinations[0].rotate if self.destinations else None)
    backlog = property(lambda self: self.destinations[0].backlog if self.destinations else None)

    @property
    def format(self) -> str:
        if self.shape:
            return self.shape.format
        return (self.destinations and self.destinations[0].format) or "text"


@dataclass(frozen=True)
class Pipeline:
    """All the outputs of one run, with their sources. A lone expression is one too."""

    routes: list[Route]
    entropy: Entropy
    inputs: Mapping[str, Input]
    path: Path | None = None
    checkpoint: Path | None = None
    fresh: Mapping[str, bool] = field(default_factory=dict)  # inputs that start anew in each run
    code_files: Sequence[Path] = ()  # of Python inputs and machines, and those that commands name
    tables: Mapping[str, TableOutput] = field(default_factory=dict)  # each after its feeder
    stall_after: Mapping[str, float] = field(default_factory=dict)  # by the input's name
    named_tables: Mapping[str, Table] = field(default_factory=dict)  # by the table's own name
    version: int = 1  # of the pipeline's file

    @property
    def outputs(self) -> list[Output]:
        return [route.output for route in self.routes]

    @property
    def destinations(self) -> dict[str, Any]:
        """Where each output goes, by its name. It is known before tables are opened."""
        routed = {route.output.name: route.to for route in self.routes}
        return routed | {name: table.to for name, table in self.tables.items()}

    @property
    def rows(self) -> dict[str, Rows]:
        return {route.output.name: route.rows for route in self.routes if route.rows}

    def live_inputs(self) -> dict[str, Input]:
        """Give the inputs with those from Python imported, which runs users' code."""
        return {
            name: replace(coin, source=coin.source.load())
            if isinstance(coin.source, PythonName)
            else coin
            for name, coin in self.inputs.items()
        }
