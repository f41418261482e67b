"""The outline of a whole pipeline for `explain`: as data, as lines of text and as a picture.

It shows no seed and no password. Of a command it shows only the program, as an argument may be a
secret.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias

from buffon_stream.analysis.graph_pictures import Picture
from buffon_stream.connectors.connector import Destination, is_address
from buffon_stream.connectors.destinations import STANDARD_OUTPUT
from buffon_stream.formats.table_shapes import format_by_suffix
from buffon_stream.passwords import hide_passwords
from buffon_stream.session.pipeline_routes import Pipeline, Route, Table
from buffon_stream.session.python_names import PythonName
from buffon_stream.session.table_rows import table_source
from buffon_stream.sources.specs import ColumnOfRows, Command, Input

Outline: TypeAlias = dict[str, Any]


def _place(path: str | None, command: Sequence[str] | None = None) -> str:
    if command:
        return hide_passwords(f"the command {command[0]}")
    return "standard input" if path == "-" else hide_passwords(str(path))


def _of_table(table: Table) -> Outline:
    columns = table.spec.columns
    return {
        "place": _place(table.path, table.spec.command),
        "columns": None if columns is None else list(columns),
        "columns_assumed": columns is None and not table.is_on_disk,
    }


def _of_input(coin: Input, pipeline: Pipeline) -> Outline:
    source, reads = coin.source, None
    if isinstance(source, ColumnOfRows):
        reads = f"{'table' if source.name in pipeline.named_tables else 'output'} {source.name}"
        column = "the only column" if source.column is None else f"column {source.column}"
        place = f"{column} of {reads}"
    elif isinstance(source, PythonName):
        place = f"Python's {source.name}"
    else:
        place = _place(coin.path, source.arguments if isinstance(source, Command) else None)
    return {"place": hide_passwords(place), "reads": reads}


def _of_destination(place: Destination, route: Route) -> Outline:
    rotate, is_timed = place.rotate, isinstance(place.rotate, timedelta)
    format = place.format
    # With no format or suffix, rows take their table's format, which a live table has yet to show.
    if route.rows and not format:
        is_known = route.rows.given.layout or not route.rows.given.names
        if is_known or (not is_address(place.to) and format_by_suffix(place.to)):
            format = route.rows.columns.shape(place).format
    return {
        "place": "standard output" if place.to in STANDARD_OUTPUT else hide_passwords(place.to),
        "format": format,
        "rotate_bytes": None if is_timed else rotate,
        "rotate_seconds": rotate.total_seconds() if isinstance(rotate, timedelta) else None,
        "backlog": place.backlog,
    }


def _of_output(route: Route, pipeline: Pipeline) -> Outline:
    outline: Outline = {
        "reads": None,
        "steps": [],
        "count": route.count,
        "rate": route.rate,
        "destinations": [_of_destination(place, route) for place in route.destinations],
        "rejects": None,
    }
    if request := pipeline.tables.get(route.output.name):
        changes = request.changes
        formulas = [
            ("pace", changes.pace),
            ("keep", changes.keep),
            *((f"set {name} =", formula) for name, formula in changes.sets),
            ("where", changes.where),
        ]
        steps = [f"{verb} {formula!r}" for verb, formula in formulas if formula is not None]
        if changes.start is not None:
            start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(0, 0, int(changes.start * 10**6))
            steps.insert(0, f"start {start.isoformat()}")
        if changes.drop:
            steps.append(f"drop {', '.join(changes.drop)}")
        if changes.skips_bad_rows:
            steps.append("skip bad rows")
        outline["steps"] = [hide_passwords(" ".join(step.split())) for step in steps]
        outline["rejects"] = request.rejects and hide_passwords(request.rejects)
        if request.table:
            outline["reads"] = f"table {request.table.name}"
        elif request.feeder is not None:
            outline["reads"] = f"output {request.feeder}"
    return outline


def outline_of(pipeline: Pipeline) -> Outline:
    """Describe the tables, the inputs and the outputs of a planned pipeline, each by its name."""
    return {
        "tables": {name: _of_table(table) for name, table in pipeline.named_tables.items()},
        "inputs": {name: _of_input(coin, pipeline) for name, coin in pipeline.inputs.items()},
        "outputs": {route.output.name: _of_output(route, pipeline) for route in pipeline.routes},
    }


def _sources(outline: Outline) -> dict[str, str]:
    """Give a line for each table and input, under the words by which its readers call it."""
    lines = {}
    for name, table in outline["tables"].items():
        line = f"table {name}: {table['place']}"
        if table["columns"] is not None:
            line += f", with the columns {', '.join(table['columns'])}"
        elif table["columns_assumed"]:
            line += " (not read: its columns are assumed from the formulas)"
        lines[f"table {name}"] = line
    for name, coin in outline["inputs"].items():
        lines[f"input {name}"] = f"input {name}: {coin['place']}"
    return lines


def _places(output: Outline) -> Iterator[str]:
    """Yield a line for each place that an output writes."""
    for place in output["destinations"]:
        parts = [
            f"to {place['place']}",
            f"as {place['format']}" if place["format"] else "in its table's format",
        ]
        if place["rotate_bytes"]:
            parts.append(f"in parts of {place['rotate_bytes']:,} bytes")
        if place["rotate_seconds"]:
            parts.append(f"in parts of {place['rotate_seconds']:g} s")
        if place["backlog"]:
            parts.append(f"with a backlog of {place['backlog']:,}")
        yield ", ".join(parts)
    if output["rejects"]:
        yield f"rejects to {output['rejects']}"


def source_lines(outline: Outline) -> list[str]:
    """List the tables and the inputs, a line for each."""
    return list(_sources(outline).values())


def output_lines(output: Outline) -> Iterator[str]:
    """Yield what one output reads, what it does to that, and where it goes."""
    if output["reads"]:
        yield f"reads {output['reads']}"
    yield from output["steps"]
    if output["count"] is not None:
        yield f"count {output['count']:,}"
    if output["rate"]:
        yield f"rate {output['rate']:g} a second"
    yield from _places(output)


def picture_of(pipeline: Pipeline) -> Picture:
    """Draw every task of a planned pipeline, from its tables and inputs to its destinations."""
    outline, picture = outline_of(pipeline), Picture()
    outputs = outline["outputs"]
    for key, line in _sources(outline).items():
        picture.box(line, key)
    for name, output in outputs.items():
        picture.box("; ".join([f"output {name}", *output["steps"]]), f"output {name}")
    origins = {table_source(name): out["reads"] for name, out in outputs.items() if out["reads"]}
    roots = {output.name: output.root for output in pipeline.outputs}
    picture.add_graphs(roots, pipeline.entropy.description, origins)
    for name, coin in outline["inputs"].items():
        if coin["reads"]:
            picture.edges.append((picture.keyed[coin["reads"]], picture.keyed[f"input {name}"]))
    for name, output in outputs.items():
        picture.edges += [
            (picture.keyed[f"output {name}"], picture.box(line)) for line in _places(output)
        ]
    return picture
