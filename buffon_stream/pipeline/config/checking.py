"""Finding all that a run of a pipeline would refuse, without running anything.

Only regular files and folders are read. No command starts, no pipe or socket is opened, and no code
of the user's is imported.
"""

from __future__ import annotations

import bisect
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TypeAlias, TypeVar

from buffon_stream import advice
from buffon_stream.connectors.destinations import is_address
from buffon_stream.errors import RunError, UsageError, parts_of, reason
from buffon_stream.file_access.bookmarks import Trail
from buffon_stream.file_access.byte_streams import open_path
from buffon_stream.file_access.feeds import feed_of
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.language.expressions import Expression
from buffon_stream.pipeline.config.documents import Keys, pointed_keys
from buffon_stream.pipeline.config.reading import Loader
from buffon_stream.pipeline.config.user_code import require_module
from buffon_stream.pipeline.recovery.output_locks import refuse_clashes
from buffon_stream.session.coin_wiring import with_coins
from buffon_stream.session.pipeline_routes import FlowOutline, Pipeline, Route, Table, TableOutput
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.sessions import Options
from buffon_stream.session.stage_columns import StageColumns
from buffon_stream.session.stage_planning import (
    assumed_columns,
    columns_left_by,
    columns_without_waiting,
    plan_stage,
)
from buffon_stream.session.table_changes import Changes
from buffon_stream.session.table_feeds import refuse_second_readers
from buffon_stream.sources.coins.coin_files import Decoder
from buffon_stream.sources.coins.column_tosses import column_meant
from buffon_stream.sources.estimates.estimate_files import read_estimates
from buffon_stream.sources.same_source import is_regular_file, refuse_doubles
from buffon_stream.sources.specs import ColumnOfRows, Command, Input

Request = TypeVar("Request", Route, TableOutput)
Place: TypeAlias = tuple[str, str, object]  # an output, its key, and a destination or rejects' path


@advice.through("pipeline")
def check_pipeline(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> list[str]:
    """Raise a UsageError that has every mistake in a pipeline, or else give notes on it."""
    checker = Checker(Loader(path, overrides, imports_code=False))
    checker.document.raise_problems()
    return checker.notes


def with_other_errors(
    error: UsageError, path: str | os.PathLike[str], overrides: Sequence[str]
) -> UsageError:
    """Give an error that refused a run, joined with the others that a check of its file finds."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the run has given them
            check_pipeline(path, overrides)
    except UsageError as found:
        if str(error) in map(str, parts_of(found)):
            return found
    return error


def _without(changes: Changes, keys: Keys, given: StageColumns) -> Changes:
    """Give the changes without the part at these keys. A column that was set is set to itself."""
    match keys:
        case ("set", column):
            same = Expression("name", column)
            return replace(changes, sets=[(n, same if n == column else f) for n, f in changes.sets])
        case ("keep",):
            return replace(changes, keep=None)
        case ("pace",):
            return replace(changes, pace=None)
        case ("where",):
            return replace(changes, where=None)
        case ("drop",):
            columns = [column for name in changes.drop for column in given.with_field(name)]
            known = {name.casefold() for name in (*columns, *changes.set_names)}
            return replace(changes, drop=[n for n in changes.drop if n.casefold() in known])
    return changes


def _with_columns(given: StageColumns, names: Sequence[str]) -> StageColumns:
    set_names = tuple(dict.fromkeys([*given.set_names, *names]))
    return replace(given, set_names=set_names, dropped=given.dropped.difference(names))


@contextmanager
def _as_usage_error() -> Iterator[None]:
    """Count a file that cannot be read as one more error of the pipeline."""
    try:
        yield
    except RunError as error:
        raise UsageError(str(error)) from None


def _read_first_tosses(name: str, coin: Input, path: str) -> None:
    with closing(open_path(path, f"input {name}", coin.format)) as stream:
        if coin.estimates:
            next(iter(read_estimates(stream, coin)), None)
        else:
            decoder = Decoder(feed_of(stream, path), coin.format, coin.column, path, coin.sheet)
            next(decoder.blocks(Trail()), None)


class Checker:
    """Checks the parts of a pipeline that could be read, and notes their errors in its document."""

    def __init__(self, loader: Loader) -> None:
        self.document = loader.document
        self.notes: list[str] = []
        self._loader = loader
        self._pipeline = pipeline = self._with_origins(loader.pipeline)
        self._columns: dict[str, StageColumns] = {}  # of each table and output, where known
        self._tossed = {name for output in pipeline.outputs for name in output.root.inputs}
        for flow in pipeline.flows:
            self._check_flow(flow)
        tossed = {s.name for name, s in pipeline.column_inputs.items() if name in self._tossed}
        unread = tossed - {flow.table.name for flow in pipeline.flows if flow.table}
        for name in sorted(unread.intersection(pipeline.named_tables)):
            self._origin_columns(FlowOutline(name, pipeline.named_tables[name], []))
        for name, coin in pipeline.inputs.items():
            if name in self._tossed:
                self._check_input(name, coin)
        if pipeline.entropy.path and self.document.is_sound("entropy"):
            self._look_for(pipeline.entropy.path, "entropy", "source")
        self._check_shared_sources()
        self._check_clashes()
        self._note_dead_ends()

    def _with_origins(self, pipeline: Pipeline) -> Pipeline:
        """Give a table of unknown columns to each output whose own origin has an error."""
        tables: dict[str, TableOutput] = {}
        sampled = {output.name for output in pipeline.outputs}
        for name, request in pipeline.tables.items():
            feeder = request.feeder
            has_feeder = feeder is None or feeder in sampled or feeder in tables
            if name in self._loader.unknown_origins or not has_feeder:
                unknown = Table(f"\0{name}", TableSpec(command=["unknown"]))
                request = replace(request, table=unknown, feeder=None)
            tables[name] = request
        return replace(pipeline, tables=tables)

    def _remark(self, keys: Keys, text: str) -> None:
        self.notes.append(f"{self.document.place(keys)}: {text}")

    def _look_for(self, path: str, *keys: str, is_needed: bool = True) -> None:
        """Note an error if a source's path is missing, or only remark on it."""
        try:
            if path != "-" and not is_address(path):
                os.stat(path)
        except OSError as error:
            say = self.document.note if is_needed else self._remark
            say(keys, f"cannot open {path}: {reason(error)}")

    def _look_for_program(self, arguments: Sequence[str], *keys: str) -> None:
        """Remark on a missing program. It is no error, as the run may be on another computer."""
        program = arguments[0]
        path = os.path.join(self.document.folder, program) if os.path.dirname(program) else program
        if "\0" in path or not shutil.which(path):
            self._remark((*keys, "command"), f"this computer has no program {program!r}")

    def _origin_columns(self, flow: FlowOutline) -> StageColumns:
        """Give the columns of a flow's table, or those that it needs if they cannot be known."""
        table = flow.table
        if table is None:
            return StageColumns()
        if table.name not in self._pipeline.named_tables:
            return assumed_columns(self._pipeline, flow)
        keys = "tables", table.name
        if table.spec.command:
            self._look_for_program(table.spec.command, *keys)
        elif table.path:
            self._look_for(table.path, *keys, "path", is_needed=table.spec.columns is None)
        with self.document.noting(*keys), _as_usage_error():
            columns = columns_without_waiting(self._pipeline, flow)
            if table.is_on_disk or table.spec.columns:
                self._columns[table.name] = columns
            else:
                self._remark(keys, "its columns are not known. List them in columns, to check them")
            return columns
        return assumed_columns(self._pipeline, flow)

    def _check_flow(self, flow: FlowOutline) -> None:
        requests = self._pipeline.requests
        left: dict[str | None, StageColumns] = {None: self._origin_columns(flow)}
        is_known = flow.table is None or flow.table.name in self._columns
        for name in flow.names:
            request = requests[name]
            if isinstance(request, Route):
                left[name] = columns_left_by(request)
            else:
                left[name] = self._check_stage(name, request, left[request.feeder])
            if is_known and name not in self._pipeline.named_tables:
                self._columns[name] = left[name]

    def _check_stage(self, name: str, request: TableOutput, given: StageColumns) -> StageColumns:
        """Plan an output of rows again and again, each time without the part that had an error.

        A column whose formula is left out is taken as given, so that its readers are not blamed.
        """
        given = _with_columns(given, self._loader.unplanned[name])
        blamed: set[Keys] = set()
        while True:
            try:
                route = plan_stage(name, request, given)
            except UsageError as error:
                keys = (pointed_keys(error) or ())[2:]
                if keys in blamed:
                    return _with_columns(given, request.changes.set_names)
                blamed.add(keys)
                self.document.note(("outputs", name), error)
            else:
                self._tossed.update(route.output.root.inputs)
                return columns_left_by(route)
            given = _with_columns(given, keys[1:])
            request = replace(request, changes=_without(request.changes, keys, given))

    def _check_input(self, name: str, coin: Input) -> None:
        keys, source = ("inputs", name), coin.source
        if isinstance(source, Command):
            self._look_for_program(source.arguments, *keys)
        elif isinstance(source, PythonName):
            with self.document.noting(*keys, "python"):
                require_module(source)
        elif isinstance(source, ColumnOfRows):
            known = self._columns.get(source.name)
            if known and (columns := known.with_field(source.column)):
                with self.document.noting(*keys, "column"):
                    column_meant(source, columns)
        elif coin.path and coin.path != "-" and is_regular_file(coin.path):
            with self.document.noting(*keys), _as_usage_error():
                _read_first_tosses(name, coin, coin.path)
        elif coin.path:
            self._look_for(coin.path, *keys, "path")

    def _check_shared_sources(self) -> None:
        pipeline = self._pipeline
        tossed = {name: coin for name, coin in pipeline.inputs.items() if name in self._tossed}
        with self.document.noting("inputs"):
            refuse_doubles(pipeline.entropy, tossed)
        with self.document.noting("tables"):
            refuse_second_readers(pipeline)
        if pipeline.column_inputs and self.document.is_sound():
            with self.document.noting("inputs"), _as_usage_error():
                refuse_second_readers(with_coins(pipeline)[0])

    def _clash(self, places: Sequence[Place]) -> UsageError | None:
        """Give the error of a run that wrote only these places, if it would have one."""
        kept = {(name, place) for name, _, place in places}

        def only_kept(name: str, request: Request) -> Request:
            destinations = tuple(d for d in request.destinations if (name, d) in kept)
            return replace(request, destinations=destinations)

        routes = [only_kept(route.output.name, route) for route in self._pipeline.routes]
        tables = {name: only_kept(name, o) for name, o in self._pipeline.tables.items()}
        for name, request in tables.items():
            if (name, request.rejects) not in kept:
                tables[name] = replace(request, rejects=None)
        try:
            pipeline = replace(self._pipeline, routes=routes, tables=tables)
            refuse_clashes(pipeline, Options(), looks_at_locks=False)
        except UsageError as error:
            return error
        return None

    def _check_clashes(self) -> None:
        """Blame each place that cannot be written beside those that come before it in the file."""
        places: list[Place] = []
        for name, request in self._pipeline.requests.items():
            places += [(name, "to", place) for place in request.destinations]
            if isinstance(request, TableOutput) and request.rejects:
                places.append((name, "rejects", request.rejects))
        places.sort(key=lambda place: self.document.line_of(("outputs", *place[:2])) or 0)
        if error := self._clash([]):
            return self.document.note(("checkpoint",), error)

        def clashes_by(last: int) -> bool:
            return self._clash(places[: last + 1]) is not None

        while self._clash(places):
            first = bisect.bisect(range(len(places)), False, key=clashes_by)
            if error := self._clash(places[: first + 1]):
                self.document.note(("outputs", *places[first][:2]), error)
            del places[first]

    def _note_dead_ends(self) -> None:
        pipeline = self._pipeline
        sources = (coin.source for coin in pipeline.inputs.values())
        read = {source.name for source in sources if isinstance(source, ColumnOfRows)}
        read = read.difference(pipeline.named_tables)
        read.update(request.feeder for request in pipeline.tables.values() if request.feeder)
        for name, request in pipeline.requests.items():
            if not request.destinations and name not in read:
                text = "it has no `to` and nothing reads it, which serve allows and run does not"
                self._remark(("outputs", name), text)
