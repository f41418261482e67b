"""Planning the outputs of rows, which needs the columns of their table.

A run takes those from the table's header. Where a live table has not sent one, or must not be
asked, they are assumed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from buffon_stream import advice
from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import table_source_for
from buffon_stream.language.meaning.text_values import Sort
from buffon_stream.planner.table_graphs import sorts_left
from buffon_stream.runtime.segments import Output
from buffon_stream.session.pipeline_routes import FlowOutline, Pipeline, Route, TableOutput
from buffon_stream.session.stage_columns import RowPlan, StageColumns
from buffon_stream.sources.tables.table_source import TableSource


def _check_shape(
    plan: RowPlan,
    place: Destination,
    drop: object,
    to: str = "-",
    format: str | None = None,
    separator: str | None = None,
) -> None:
    """Work out a destination's shape from only some of its keys, to find which is to blame."""
    plan.columns.shape(replace(place, to=to, format=format, separator=separator))


def plan_stage(name: str, request: TableOutput, given: StageColumns) -> Route:
    """Plan one output of rows, and check that each of its destinations can write them."""
    with request.blamed():
        changes, readable = given.matched(request.changes, request.scope)
        root = changes.machine(request.scope, name, readable, given.sorts)
        plan = RowPlan(given, changes, sorts_left(root))

        written = [place for place in request.destinations if isinstance(place.to, str)]
        for place in written or [Destination("-", format="csv")]:
            how = {"to": place.to, "format": place.format, "separator": place.separator}
            advice.made_from_keys(partial(_check_shape, plan, place), drop=changes.drop, **how)
    limits = request.count, request.rate
    return Route(Output(name, root), request.destinations, *limits, plan, request.blamed)


def columns_left_by(route: Route) -> StageColumns:
    """Give the columns of an output. Plain samples are one column, under the output's name."""
    if route.rows:
        return route.rows.columns
    return StageColumns(set_names=(route.output.name,), sorts={route.output.name: Sort.NUMBER})


def plan_flow(pipeline: Pipeline, flow: FlowOutline, origin: StageColumns) -> list[Route]:
    """Give the route of each output of a flow, whose table has the columns `origin`."""
    routes: dict[str, Route] = {}
    requests = pipeline.requests
    for name in flow.names:
        if isinstance(request := requests[name], Route):
            routes[name] = request
        else:
            given = origin if request.feeder is None else columns_left_by(routes[request.feeder])
            routes[name] = plan_stage(name, request, given)
    return list(routes.values())


def columns_of(source: TableSource) -> StageColumns:
    """Give a table's columns. This waits for its header, if that has not come."""
    return StageColumns(tuple(source.names), source.layout)


def _names_needed(request: TableOutput, made: set[str]) -> Iterator[str]:
    """Yield the names that an output uses and that can only be columns of its table."""
    changes, made = request.changes, set(made)
    first = (None, changes.pace), (None, changes.keep)
    for name, formula in [*first, *changes.sets, (None, changes.where)]:
        if formula is not None:
            known = made | formula.optional_names()
            yield from (
                n for n in formula.names() if n not in known and n not in request.scope.names
            )
        if name is not None:
            made.add(name)
    yield from (name for name in changes.drop if name not in made)


def assumed_columns(pipeline: Pipeline, flow: FlowOutline) -> StageColumns:
    """Give a table's `columns`, or else the names that its flow needs it to have."""
    if flow.table and flow.table.spec.columns is not None:
        return StageColumns(flow.table.spec.columns)
    made: dict[str | None, set[str]] = {None: set()}
    needed: list[str] = []
    for name in flow.names:
        request = pipeline.tables[name]
        needed += _names_needed(request, made[request.feeder])
        made[name] = made[request.feeder].union(request.changes.set_names)
    # The table has other columns too, so dropping all of these would not leave it empty.
    return StageColumns((*dict.fromkeys(needed), "…"))


def columns_without_waiting(pipeline: Pipeline, flow: FlowOutline) -> StageColumns:
    """Give the columns of a flow's origin, with no command started and no live row taken."""
    if not flow.table:
        return StageColumns()
    if not flow.table.is_on_disk:
        return assumed_columns(pipeline, flow)
    with table_source_for(flow.table.spec) as source:
        return columns_of(source)


def planned_without_waiting(pipeline: Pipeline) -> Pipeline:
    """Give the pipeline with a route for every output, for a report that does not run it."""
    routes = [
        route
        for flow in pipeline.flows
        for route in plan_flow(pipeline, flow, columns_without_waiting(pipeline, flow))
    ]
    return replace(pipeline, routes=routes)
