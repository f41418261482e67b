"""A pipeline as it is run: its sources, and where each output goes."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buffon_stream.connectors.connector import Destination, is_address
from buffon_stream.errors import UsageError
from buffon_stream.planner.scope import Scope
from buffon_stream.runtime.segments import Output
from buffon_stream.session.output_health import STALL_SECONDS
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.table_changes import Changes
from buffon_stream.sources.same_source import is_regular_file
from buffon_stream.sources.specs import ColumnOfRows, Entropy, Input

if TYPE_CHECKING:  # most runs have no table, and start sooner without these
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.session.stage_columns import RowPlan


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
    def is_at_broker(self) -> bool:
        """Whether a broker holds its rows, until they are acknowledged."""
        return is_address(self.path or "")

    @property
    def is_fresh(self) -> bool:
        """Whether a resumed run gets new rows, and not those of the first run again."""
        return self.is_at_broker or (bool(self.fresh) and not self.is_on_disk)

    @property
    def is_read_once(self) -> bool:
        """Whether a row that was taken from the table may never come again."""
        return self.is_at_broker or (self.fresh is not False and not self.is_on_disk)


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


@dataclass(frozen=True)
class Route:
    """A planned output, with its destinations and its limits."""

    output: Output
    destinations: tuple[Destination, ...] = ()
    count: int | None = None
    rate: float | None = None
    rows: RowPlan | None = None  # if it gives rows, and not plain samples
    blamed: Callable[[], AbstractContextManager[None]] = nullcontext  # points an error at a line


@dataclass(frozen=True)
class FlowOutline:
    """The outputs whose rows come from one origin, which run and recover together."""

    key: str  # what a checkpoint calls the flow
    table: Table | None  # the origin, unless the first output makes the rows itself
    names: list[str]  # each after its feeder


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
    is_command: bool = False  # whether its `path` only names a checkpoint, and is no file

    @property
    def outputs(self) -> list[Output]:
        return [route.output for route in self.routes]

    @property
    def requests(self) -> dict[str, Route | TableOutput]:
        """Every output by its name, each after its feeder. Those of rows may not be planned yet."""
        of_samples = {route.output.name: route for route in self.routes if not route.rows}
        return {**of_samples, **self.tables}

    @property
    def places(self) -> list[tuple[str, Any]]:
        """Each path or address that an output writes, after the output's name."""
        places = [(name, d.to) for name, o in self.requests.items() for d in o.destinations]
        return places + [(name, o.rejects) for name, o in self.tables.items() if o.rejects]

    @property
    def column_inputs(self) -> dict[str, ColumnOfRows]:
        """The source of each input that is a column of a table or of an output, by its name."""
        sources = {name: coin.source for name, coin in self.inputs.items()}
        return {name: each for name, each in sources.items() if isinstance(each, ColumnOfRows)}

    def feeder_of(self, name: str) -> str | None:
        """Name the output whose rows this one reads, if it reads an output."""
        return self.tables[name].feeder if name in self.tables else None

    @property
    def flows(self) -> list[FlowOutline]:
        """Group the outputs into flows.

        A table on disk is read anew for each output that names it, so those do not hold each other
        back. Any other table can be read only once, and all its readers are one flow.
        """
        by_key: dict[str, FlowOutline] = {}
        by_name: dict[str, FlowOutline] = {}
        for name in self.requests:
            if (feeder := self.feeder_of(name)) is not None:
                by_name[name] = by_name[feeder]
            else:
                table = self.tables[name].table if name in self.tables else None
                key = f"table {table.name}" if table and not table.is_on_disk else f"output {name}"
                by_name[name] = by_key.setdefault(key, FlowOutline(key, table, []))
            by_name[name].names.append(name)
        return list(by_key.values())

    def refuse_unread_outputs(self) -> None:
        """Refuse an output that has no destination, and that no output or input reads."""
        read = set(map(self.feeder_of, self.tables))
        if self.places:  # or else nothing would toss the coins
            read |= {source.name for source in self.column_inputs.values()} - {*self.named_tables}
        for name, request in self.requests.items():
            if not request.destinations and name not in read:
                raise UsageError(
                    f'output {name!r} needs a place to go: add to = "FILE", or use serve'
                )

    def live_inputs(self) -> dict[str, Input]:
        """Give the inputs with those from Python imported, which runs users' code."""
        return {
            name: replace(coin, source=coin.source.load())
            if isinstance(coin.source, PythonName)
            else coin
            for name, coin in self.inputs.items()
        }
