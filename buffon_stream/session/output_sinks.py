"""Making the sink of each destination of a pipeline, and checking them before the run starts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from buffon_stream import advice
from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import sink_for
from buffon_stream.connectors.python_targets import PythonSink
from buffon_stream.errors import UsageError
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS
from buffon_stream.session.pipeline_routes import Pipeline, Route, TableOutput
from buffon_stream.sinks.protocol import Column, Sink
from buffon_stream.sources.same_source import is_regular_file

if TYPE_CHECKING:
    from buffon_stream.formats.table_shapes import TableShape
    from buffon_stream.session.stage_columns import StageColumns

_BATCHES_A_SECOND = 20  # of an Arrow stream under a rate


def _is_live(route: Route, pipeline: Pipeline) -> bool:
    """Say whether a source or a pace may keep an output waiting, so that no batch may wait too."""
    if route.rows and route.rows.changes.pace is not None:
        return True
    name = route.output.name
    paths = [pipeline.inputs[name].path for name in route.output.root.inputs & {*pipeline.inputs}]
    if pipeline.entropy.path:
        paths.append(pipeline.entropy.path)
    table = pipeline.tables[name].table if name in pipeline.tables else None
    if (table and not table.is_on_disk) or not all(p and is_regular_file(p) for p in paths):
        return True
    feeders = (r for r in pipeline.routes if r.output.name == pipeline.feeder_of(name))
    return any(feeder.rate or _is_live(feeder, pipeline) for feeder in feeders)


def _sink_for(output: Route | TableOutput, place: Destination, column: Column) -> Sink:
    """Make a destination's sink. An error points at the pipeline's key that is to blame."""
    with output.blamed():
        return advice.made_from_keys(
            partial(sink_for, column=column),
            to=place.to,
            rotate=place.rotate,
            backlog=place.backlog,
        )


def _table_column(name: str, shape: TableShape, is_live: bool = True) -> Column:
    from buffon_stream.sinks.table_columns import TableColumn  # slow to import

    return TableColumn.of(name, shape, is_live)


def sink_of(route: Route, place: Destination, pipeline: Pipeline) -> Sink:
    """Make the sink for one destination of a planned output. It is not opened."""
    name = route.output.name
    if isinstance(place.to, Sink):  # a coin
        return place.to
    if not isinstance(place.to, str):
        return PythonSink(place.to)
    if route.rows:
        is_live = bool(route.rate) or _is_live(route, pipeline)
        return _sink_for(
            route, place, _table_column(name, route.rows.columns.shape(place), is_live)
        )
    format = place.format or "text"
    is_batched = SAMPLE_FORMATS[format].streams_batches and not _is_live(route, pipeline)
    batch = max(int((route.rate or 1e9) / _BATCHES_A_SECOND), 1) if is_batched else None
    column = Column(name, route.output.root.machine.dtype, format, route.count, batch)
    return _sink_for(route, place, column)


def rejects_sink(name: str, path: str, given: StageColumns) -> Sink:
    """Make the sink for the rows that an output skips."""
    from buffon_stream.connectors.files.rejects_files import RejectsSink  # slow to import

    return RejectsSink(Path(path), name, given.shape())


def stand_in_sinks(pipeline: Pipeline) -> list[tuple[str, Sink]]:
    """Make a sink for every place that is written, after its output's name.

    These tell what files a run will have before any table's header is read. None may be opened.
    """
    sinks = []
    for name, request in pipeline.requests.items():
        if isinstance(request, Route):
            sinks += [(name, sink_of(request, place, pipeline)) for place in request.destinations]
            continue
        from buffon_stream.session.stage_columns import StageColumns  # slow to import

        for place in request.destinations:
            if isinstance(place.to, Sink):
                sinks.append((name, place.to))
                continue
            column = _table_column(name, StageColumns().shape(Destination("-")))
            sinks.append((name, _sink_for(request, place, column)))
        if request.rejects:
            sinks.append((name, rejects_sink(name, request.rejects, StageColumns())))
    return sinks


async def check_destinations(sinks: Sequence[Sink]) -> list[Sink]:
    """Refuse destinations that may not be written. List the sinks whose own did not answer."""
    unanswered: list[Sink] = []

    async def check(sink: Sink) -> None:
        if not await sink.check_destination():
            unanswered.append(sink)

    try:
        async with trio.open_nursery() as nursery:
            for sink in sinks:
                nursery.start_soon(check, sink)
    except* UsageError as refusals:
        raise refusals.exceptions[0] from None
    return unanswered
