"""Telling what has changed in a pipeline since its checkpoint.

A checkpoint holds digests of what decides each output's rows, of each source's settings, and of
each destination. The same pipeline must give the same digests in every release, so a new setting
goes into one only when it is used. Paths count from the pipeline's folder, so that the folder may
move. Rates and counts are left out, so that they may change.

Checkpoints before version 4 have one fingerprint of the whole pipeline.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from datetime import timedelta

from buffon_stream import advice
from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import connector_for, is_address
from buffon_stream.errors import UsageError
from buffon_stream.field_paths import paths_among
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS
from buffon_stream.pipeline.recovery.checkpoints import (
    Checkpoint,
    Cut,
    DestinationState,
    FlowState,
    Recipe,
    SourceState,
    TableState,
)
from buffon_stream.session.pipeline_routes import Pipeline, Route, Table
from buffon_stream.session.stages import StagePlace
from buffon_stream.session.table_rows import table_source
from buffon_stream.sources.specs import ColumnOfRows, Command, Input

_UNNAMED_SOURCE = "os"  # as stored checkpoints have it, whichever source is the default


def changed(pipeline: Pipeline, what: str, can_be_accepted: bool = False) -> UsageError:
    """Make the error for a change that keeps a run from resuming."""
    accept = f"pass {advice.accept_changes()} to go on with the change, " if can_be_accepted else ""
    return UsageError(
        f"{pipeline.path}: {what} has changed since the checkpoint, so the run cannot resume. "
        f"Change it back, {accept}or start again with {advice.force()}"
    )


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _place(pipeline: Pipeline, where: object) -> object:
    assert pipeline.path
    if isinstance(where, Command):
        return where.arguments
    if isinstance(where, str) and is_address(where):
        where = connector_for(where).stored_address(where)
    if isinstance(where, str) and where.startswith("unix://"):
        where = os.path.abspath(where.removeprefix("unix://"))
    if isinstance(where, str):
        return where.removeprefix(f"{pipeline.path.absolute().parent}{os.sep}")
    return getattr(where, "name", None)


def _entropy_facts(pipeline: Pipeline) -> list[object]:
    entropy = pipeline.entropy
    source = _place(pipeline, entropy.source) if entropy.is_named else _UNNAMED_SOURCE
    return [source, entropy.seed, entropy.debias, entropy.format]


def _input_facts(pipeline: Pipeline, coin: Input) -> list[object]:
    facts = [_place(pipeline, coin.source), coin.column, coin.format, list(map(str, coin.promise))]
    if isinstance(coin.source, ColumnOfRows):
        facts.append(coin.source.column)
    if coin.estimates:
        facts.append("estimates")
    if coin.sheet is not None:
        facts.append({"sheet": coin.sheet})
    return facts


def _table_facts(pipeline: Pipeline, table: Table | None) -> object:
    return table and table.spec.stored_fields(_place(pipeline, table.path))


def check_sources(pipeline: Pipeline, state: Checkpoint) -> None:
    """Refuse other entropy or other settings of an input, and note those that are new."""
    facts = {name: _input_facts(pipeline, coin) for name, coin in pipeline.inputs.items()}
    facts["flip"] = [*_entropy_facts(pipeline), pipeline.entropy.stretch]
    for name, settings in facts.items():
        source = state.sources.setdefault(name, SourceState())
        if source.settings not in ("", _digest(settings)):
            raise changed(
                pipeline, "the entropy or its seed" if name == "flip" else f"input {name}"
            )
        source.settings = _digest(settings)


def recipe_of(pipeline: Pipeline, route: Route) -> Recipe:
    """Give the digests of what decides an output's rows."""
    origin: list[object] = []
    formulas: list[object] = [route.output.root.digest]
    if request := pipeline.tables.get(route.output.name):
        table = request.table
        shared_as = table.name if table and not table.is_on_disk else None  # as its flow is known
        origin = [_table_facts(pipeline, table), shared_as, request.feeder]
        formulas += [request.changes.set_names, sorted(request.changes.drop)]
        formulas += [path.steps for path in paths_among(request.changes.set_names)]
        if request.changes.start is not None:  # the pace itself is in the graph
            formulas.append(str(request.changes.start))
    return Recipe(_digest(origin), _digest(formulas))


def place_digest(pipeline: Pipeline, destination: Destination, is_rejects: bool = False) -> str:
    """Give the digest by which a checkpoint knows a destination again."""
    return _digest([_place(pipeline, destination.to), is_rejects])


def destination_state(
    pipeline: Pipeline, output: str, destination: Destination, is_rejects: bool = False
) -> DestinationState:
    """Make the entry of a destination that has had no row."""
    rotate = "by time" if isinstance(destination.rotate, timedelta) else destination.rotate
    settings = _digest([destination.format, destination.separator, rotate])
    return DestinationState(output, place_digest(pipeline, destination, is_rejects), settings)


def _fingerprint(pipeline: Pipeline, inputs: list[str], counts: Mapping[str, int | None]) -> str:
    """Give the old fingerprint of a pipeline with only these inputs, and outputs with counts."""
    outputs: dict[str, object] = {}
    facts: dict[str, object] = {
        "entropy": _entropy_facts(pipeline),
        "inputs": {name: _input_facts(pipeline, pipeline.inputs[name]) for name in inputs},
        "outputs": outputs,
    }
    if pipeline.entropy.stretch:
        facts["stretch"] = True
    for route in pipeline.routes:
        if (name := route.output.name) not in counts or not route.destinations:
            continue
        to = route.destinations[0]
        format = route.rows.columns.shape(to).format if route.rows else to.format or "text"
        rotate = str(to.rotate) if isinstance(to.rotate, timedelta) else to.rotate
        outputs[name] = [
            route.output.root.digest,
            _place(pipeline, to.to),
            format,
            counts[name],
            rotate,
        ]
        if request := pipeline.tables.get(name):
            changes = request.changes.set_names, sorted(request.changes.drop)
            read = _table_facts(pipeline, request.table)
            facts[table_source(name)] = [read, *changes, to.format, to.separator]
    return _digest(facts)


def _possible_counts(pipeline: Pipeline, stored: Checkpoint) -> Iterator[dict[str, int | None]]:
    """Yield the outputs that the checkpoint's run may have had, each with a count.

    Version 1 did not store them. A finished output's count is then its mark, but that of a packed
    file leaves out the bits in its last byte.
    """
    if stored.counts:
        yield stored.counts
        return
    options = {route.output.name: [route.count] for route in pipeline.routes}
    for route in pipeline.routes:
        if (name := route.output.name) in stored.done:
            made, formats = stored.outputs[name].samples, [d.format for d in route.destinations]
            packs_bits = any(f in SAMPLE_FORMATS and SAMPLE_FORMATS[f].packs_bits for f in formats)
            options[name] += range(made, made + (8 if packs_bits else 1))
    for counts in itertools.islice(itertools.product(*options.values()), 10_000):
        every = dict(zip(options, counts, strict=True))
        yield every
        yield {name: count for name, count in every.items() if name in stored.outputs}


def upgrade(pipeline: Pipeline, state: Checkpoint, accepts_changes: bool) -> None:
    """Give an older checkpoint the entries of version 4, or refuse a pipeline that is not its own.

    Outputs and inputs may have been added. A fingerprint cannot tell what else has changed, so
    where that is accepted, every output counts as changed.
    """
    choices = list(pipeline.inputs), [name for name in pipeline.inputs if name in state.sources]
    candidates = itertools.product(_possible_counts(pipeline, state), choices)
    counts = next(
        (c for c, i in candidates if _fingerprint(pipeline, i, c) == state.pipeline), None
    )
    if counts is None and not accepts_changes:
        raise changed(pipeline, "the file or its seed", can_be_accepted=True)
    state.pipeline, state.counts = "", counts or state.counts
    routes = {route.output.name: route for route in pipeline.routes}
    for flow in pipeline.flows:
        name = flow.names[0]
        if name not in state.counts and name not in state.outputs:
            continue
        state.recipes[name] = recipe_of(pipeline, routes[name]) if counts else Recipe("", "")
        table = state.tables.get(name)
        for to in routes[name].destinations[:1]:
            state.destinations[name] = destination_state(pipeline, name, to)
            state.destinations[name].columns = table.columns if table else None
        position = (table or TableState()).position
        columns = position["columns"] if position else None
        state.flows[flow.key] = FlowState(Cut(0, {name: StagePlace(0, 0, columns)}))
        if snapshot := state.snapshots.get(name):
            state.snapshot_places[name] = StagePlace(snapshot.samples, snapshot.samples, columns)
