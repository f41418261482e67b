"""Running a pipeline's outputs side by side, each on its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import trio

from buffon_stream.errors import HealthError, SourceEnded, UsageError, describe, log
from buffon_stream.pipeline.flows import Flow, Meter
from buffon_stream.pipeline.loading import Pipeline, Route
from buffon_stream.pipeline.recovery import Recovery, sole_run
from buffon_stream.pipeline.sessions import Options, Session, open_session
from buffon_stream.pipeline.status import Status, Watcher
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.sinks.base import Column, Mark, PythonSink, Sink
from buffon_stream.sinks.destinations import is_address, sink_for
from buffon_stream.sinks.files import FileSink
from buffon_stream.sources.identity import file_identity, is_regular_file


def refuse_clashes(pipeline: Pipeline, options: Options, reports: Sequence[Any] = ()) -> None:
    """No two things may write one file, and nothing may write a file that the run reads."""
    read: list[tuple[str, Any]] = [
        *((f"input {name}", coin.path) for name, coin in pipeline.inputs.items()),
        ("the entropy source", pipeline.entropy.path),
        ("the tape", options.replay),
        ("the pipeline", pipeline.path),
    ]
    written: list[tuple[str, Any]] = [
        *((f"output {route.output.name!r}", route.to) for route in pipeline.routes),
        ("the tape", options.record),
        ("the checkpoint", pipeline.checkpoint),
        *(("a report", path) for path in reports),
    ]
    owners = {file_identity(path): role for role, path in read if path and is_regular_file(path)}
    for role, path in written:
        if isinstance(path, str | Path) and path != "/dev/null" and not is_address(str(path)):
            identity = "-" if path in ("-", "/dev/stdout") else file_identity(path)
            if identity in owners:
                raise UsageError(f"{role} would write to {path}, which is {owners[identity]}")
            owners[identity] = role


def _sink(route: Route) -> Sink:
    name = route.output.name
    if route.to is None:
        raise UsageError(f'output {name!r} needs a place to go: add to = "FILE", or use serve')
    if not isinstance(route.to, str):
        return PythonSink(route.to)
    column = Column(name, route.output.root.machine.dtype, route.format, route.count)
    return sink_for(route.to, column, route.rotate)


def _stale_files(sinks: Mapping[str, Sink], recovery: Recovery, options: Options) -> list[Path]:
    """Refuses to touch files that it may not. Returns rotated parts that --force must remove."""
    files = {name: sink for name, sink in sinks.items() if isinstance(sink, FileSink)}
    if recovery.is_resumed:
        for name in files.keys() - recovery.state.done:
            files[name].check(recovery.mark(name))
        return []
    existing = [path for sink in files.values() for path in sink.existing()]
    if existing and not options.force:
        how = "it has no checkpoint" if options.resume else "only --resume may go on with it"
        raise UsageError(f"{existing[0]} exists, and {how}. To replace it, pass --force")
    return [path for sink in files.values() if sink.rotate for path in sink.existing()]


def _flow(route: Route, sink: Sink, session: Session, recovery: Recovery | None) -> Flow:
    name = route.output.name
    sink.start_at(recovery.mark(name) if recovery else Mark())
    count = None if route.count is None else max(route.count - sink.samples, 0)
    placement = recovery.placement(route.output) if recovery else {}
    return Flow(session.producer(route.output, count, **placement), sink, Meter(name), route.rate)


async def run_pipeline(
    pipeline: Pipeline, options: Options, status: Status, watchers: Sequence[Watcher] = ()
) -> None:
    """An output that fails is logged and noted in `status`, and the others go on.

    Whatever can be refused is refused before the first output is touched.
    """
    refuse_clashes(pipeline, options)
    sinks = {route.output.name: _sink(route) for route in pipeline.routes}
    writes_files = any(isinstance(sink, FileSink) for sink in sinks.values())
    could_repeat = pipeline.entropy.seed is not None or pipeline.entropy.path or pipeline.inputs
    async with AsyncExitStack() as stack:
        recovery, stale = None, []
        if pipeline.path and (writes_files or could_repeat):
            if stack.enter_context(sole_run(pipeline.path)):
                recovery = Recovery(pipeline, options.resume)
                stale = _stale_files(sinks, recovery, options)
            elif writes_files or options.resume:
                raise UsageError(f"another run of {pipeline.path} is going on")
        inputs = pipeline.inputs if options.replay else pipeline.live_inputs()
        opening = open_session(pipeline.outputs, pipeline.entropy, inputs, options)
        session = await stack.enter_async_context(opening)
        if recovery and options.replay:
            recovery.discard()
            recovery = None
        routes = [
            r for r in pipeline.routes if not recovery or r.output.name not in recovery.state.done
        ]
        status.dealers = session.dealers
        status.flows = [_flow(r, sinks[r.output.name], session, recovery) for r in routes]
        status.meters = {name: Meter(name, state="done") for name in sinks}
        status.meters |= {flow.meter.name: flow.meter for flow in status.flows}
        if recovery:
            await recovery.attach(status.flows, session.dealers)
        for path in stale:
            path.unlink()
        try:
            await _run_flows(status, [*watchers, *([recovery.keep_saving] if recovery else [])])
        finally:
            session.delivered |= {flow.meter.name: flow.sink.samples for flow in status.flows}
            if recovery:
                with trio.CancelScope(shield=True):
                    await recovery.finish()


async def _run_flows(status: Status, watchers: Sequence[Watcher]) -> None:
    async def run(flow: Flow) -> None:
        meter = flow.meter
        try:
            flow.sink.open()
            await flow.run()
        except Exception as error:
            if isinstance(error, SourceEnded):
                error = SourceEnded(f"{error}. Only {flow.sink.samples} samples were made and kept")
            status.failures[meter.name], meter.state = error, "failed"
            if len(status.meters) > 1:
                log.error("output %r failed: %s", meter.name, describe(error))
            if isinstance(error, HealthError):
                outputs.cancel_scope.cancel()
        finally:
            meter.state = "stopped" if meter.state == "running" else meter.state

    async with background_tasks() as nursery:
        for watcher in watchers:
            nursery.start_soon(watcher, status)
        async with trio.open_nursery() as outputs:
            for flow in status.flows:
                outputs.start_soon(run, flow)
