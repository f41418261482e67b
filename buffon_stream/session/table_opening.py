"""Opening a pipeline's tables, and planning their outputs once the columns are known."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from buffon_stream import advice
from buffon_stream.connectors.destinations import is_address, table_source_for
from buffon_stream.errors import UsageError
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.planner.table_graphs import columns_read
from buffon_stream.runtime.segments import Output
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.pipeline_routes import Pipeline, Route, TableOutput
from buffon_stream.session.table_rows import Rows
from buffon_stream.sources.same_source import file_identity
from buffon_stream.sources.tables.table_source import TableSource


def _refuse_second_readers(pipeline: Pipeline) -> None:
    """Refuse two readers of one pipe or command, as each would get only some rows."""
    paths = {f"input {name}": coin.path for name, coin in pipeline.inputs.items()}
    paths["the entropy source"] = pipeline.entropy.path
    readers = {file_identity(path): role for role, path in paths.items() if path}
    for name, table in pipeline.tables.items():
        if table.spec and not table.is_on_disk:
            role, path = f"the table of output {name!r}", table.spec.path
            other = readers.setdefault(file_identity(path) if path else id(table.spec), role)
            if other != role:
                what = "standard input" if path == "-" else path or "one command"
                raise UsageError(
                    f"{other} and {role} are both {what}, which can be read only once. "
                    "Save it as a file first"
                )


def _route(name: str, table: TableOutput, reader: TableSource | None) -> Route:
    """Plan an output of rows from its table's header, and tell the reader what it needs."""
    to = table.to
    if reader and not table.is_on_disk:  # now, or some row of a live table would wait for it
        importlib.import_module("buffon_stream.lanes.jit.code_cache")
    names, layout = (reader.names, reader.layout) if reader else ((), None)
    path = to if to and to != "-" and not is_address(to) else None
    with table.blamed():
        changes = table.changes.matched_to(table.scope, names)
        root = changes.machine(table.scope, name, names)

        def shape_of(drop: Sequence[str], **how: Any) -> TableShape:
            return TableShape.of(names, layout, changes.set_names, drop, **how)

        how = {"to": path, "format": table.format, "separator": table.separator}
        shape = advice.made_from_keys(shape_of, drop=changes.drop, **how)
    if reader:
        reader.guard(changes.changed_names)
        reader.want(columns_read(root))
    next_batch = partial(in_thread, reader.read, abandon=True) if reader else None
    rows = Rows(next_batch, changes.drop, reader)
    limits = table.count, table.rate
    return Route(Output(name, root), table.destinations, *limits, rows, shape, table.blamed)


@contextmanager
def open_tables(pipeline: Pipeline) -> Iterator[dict[str, TableSource]]:
    """Open a reader for each output that has a table, and close them all when the block ends."""
    _refuse_second_readers(pipeline)
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(table_source_for(table.spec))
            for name, table in pipeline.tables.items()
            if table.spec
        }


def with_table_routes(pipeline: Pipeline, readers: Mapping[str, TableSource]) -> Pipeline:
    """Wait for the tables' headers, and add a route for each output of rows.

    Closing the readers ends the wait.
    """
    routes = [_route(name, table, readers.get(name)) for name, table in pipeline.tables.items()]
    return replace(pipeline, routes=[*pipeline.routes, *routes])
