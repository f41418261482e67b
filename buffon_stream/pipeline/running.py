"""Running a pipeline's flows side by side, each on its own.

A run starts in a fixed order, so that one that is refused has changed nothing:

1. Refuse outputs that clash with each other or with the inputs.
2. Take the pipeline's lock, and read the checkpoint.
3. Open the tables, plan the outputs from their headers, and settle the stream version.
4. Check the source files and the destinations against the checkpoint.
5. Open the sources, and save the first checkpoint.
6. Only now open the sinks, and let the samples flow.

A live table may be silent for long. Its flow then takes steps 3, 4 and 6 when its header comes, and
the others do not wait. Until then it is planned on assumed columns, to know what sources it reads.

A flow that fails does not stop the others, unless the entropy has failed a health test. However the
run ends, the sinks are closed first and the last checkpoint is saved after that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from buffon_stream.errors import HealthError, SourceEnded, UsageError, current_output, describe, log
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.pipeline.recovery.output_locks import refuse_clashes, sole_run
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.time_slicing import prompt_threads
from buffon_stream.session.flow_building import FlowPlan
from buffon_stream.session.flows import Flow
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.output_sinks import check_destinations, stand_in_sinks
from buffon_stream.session.pipeline_routes import FlowOutline, Pipeline, Route
from buffon_stream.session.run_status import Status, Watcher
from buffon_stream.session.sessions import Options, Session, open_session
from buffon_stream.session.stopping import Stop, warn_of_lost_rows
from buffon_stream.session.stream_choice import settled_pipeline, settled_route
from buffon_stream.session.table_rows import Rows
from buffon_stream.sinks.protocol import Resumption, Sink

if TYPE_CHECKING:  # most runs have no table or no checkpoint, and start sooner without these
    from buffon_stream.pipeline.recovery.resuming import Recovery
    from buffon_stream.session.coin_deliveries import ColumnCoin
    from buffon_stream.session.table_feeds import TableFeed
    from buffon_stream.sources.tables.broker_source import BrokerSource

# A table that answers within this time can still have the whole run refused, with nothing touched.
_HEADER_SECONDS = 0.5
_LOOK_SECONDS = 0.5  # between looks at the outputs' health


async def run_pipeline(
    pipeline: Pipeline, options: Options, status: Status, watchers: Sequence[Watcher] = ()
) -> None:
    """Run every output to its end, with the watchers running beside them.

    An output that fails is noted in `status`, and the other flows go on. Only a refusal of the
    whole run is raised.
    """
    pipeline.refuse_unread_outputs()
    coins: Mapping[str, ColumnCoin] = {}
    if pipeline.column_inputs:
        from buffon_stream.session.coin_wiring import with_coins

        pipeline, coins = with_coins(pipeline)
    refuse_clashes(pipeline, options)
    status.expect(pipeline)
    with ExitStack() as stack:
        stack.enter_context(prompt_threads())
        sinks = [sink for _, sink in stand_in_sinks(pipeline)]
        recovery = _recovery_for(pipeline, options, sinks, stack)
        feeds: Mapping[str, TableFeed] = {}
        if pipeline.tables:
            from buffon_stream.session.table_feeds import open_feeds

            feeds = stack.enter_context(open_feeds(pipeline))
        brokers = {key: feed.broker for key, feed in feeds.items() if feed.broker}
        for key, broker in brokers.items():
            _join(key, broker, None if options.replay else recovery, pipeline)
        # Without a checkpoint, a stop removes an unfinished file, so more rows would not help it.
        is_kept = pipeline.path or brokers or not any(sink.files for sink in sinks)
        stop = Stop([feed for feed in feeds.values() if feed.table.is_read_once and is_kept])
        run = _Run(pipeline, options, status, recovery, feeds, coins, stop)
        await stop.guard(lambda: run.run(watchers))


def _join(key: str, broker: BrokerSource, recovery: Recovery | None, pipeline: Pipeline) -> None:
    """Have a flow's table join its group at its broker."""
    from buffon_stream.pipeline.recovery.acknowledging import join_without_checkpoint

    is_seeded = pipeline.entropy.seed is not None
    if recovery:
        recovery.join(key, broker, is_seeded)
    else:
        join_without_checkpoint(broker, is_seeded)


def _recovery_for(
    pipeline: Pipeline, options: Options, sinks: Sequence[Sink], stack: ExitStack
) -> Recovery | None:
    """Lock the pipeline and read its checkpoint, if the run needs one."""
    is_stored = any(sink.resumption is not Resumption.SKIP_AHEAD for sink in sinks)
    entropy = pipeline.entropy
    could_repeat = entropy.seed is not None or entropy.path or pipeline.inputs or pipeline.tables
    if not pipeline.path or not (is_stored or could_repeat):
        return None
    if stack.enter_context(sole_run(pipeline)):
        from buffon_stream.pipeline.recovery.resuming import Recovery

        return Recovery(pipeline, options, sinks)
    if any(flow.table and flow.table.is_at_broker for flow in pipeline.flows):
        raise UsageError(
            f"another run of {pipeline.path} is going on. To share a broker's rows with it, give "
            "this run a `checkpoint` of its own"
        )
    if is_stored or options.resume:
        raise UsageError(f"another run of {pipeline.path} is going on")
    log.warning(
        "another run of %s is going on. With the same seed or source files, the two send the same "
        "samples",
        pipeline.path,
    )
    return None


class _Run:
    """One run of a pipeline, from the time when its tables are open."""

    def __init__(
        self,
        pipeline: Pipeline,
        options: Options,
        status: Status,
        recovery: Recovery | None,
        feeds: Mapping[str, TableFeed],
        coins: Mapping[str, ColumnCoin],
        stop: Stop,
    ) -> None:
        self._pipeline, self._options, self._status = pipeline, options, status
        self._recovery, self._coins, self._stop = recovery, coins, stop
        self._outlines = pipeline.flows
        self._flows = {outline.key: Flow(feeds.get(outline.key)) for outline in self._outlines}
        self._plans: dict[str, FlowPlan] = {}
        self._known: set[str] = set()  # the flows whose columns are known
        self._scope = trio.CancelScope()  # of all the flows
        status.feeds = list(feeds.values())
        for outline in self._outlines:
            if feed := feeds.get(outline.key):
                for name in outline.names:
                    status.meters[name].sources.append(feed)

    async def run(self, watchers: Sequence[Watcher]) -> None:
        async with background_tasks() as nursery:
            for watcher in [*watchers, _log_changes_of_health]:
                nursery.start_soon(watcher, self._status)
            for feed in self._status.feeds:
                nursery.start_soon(feed.read_header)
            try:
                await self._plan()
                await self._run_planned()
            finally:
                for meter in self._status.meters.values():
                    meter.state = "stopped" if meter.state == "running" else meter.state

    async def _plan(self) -> None:
        """Plan every flow, and check those whose columns are known."""
        pipeline, recovery = self._pipeline, self._recovery
        await self._wait_for_headers()
        if pipeline.tables:
            routes = [route for outline in self._outlines for route in await self._routes(outline)]
            pipeline = replace(pipeline, routes=routes)
        if pipeline.path or pipeline.tables:  # a lone expression was settled as it was planned
            pipeline = settled_pipeline(
                pipeline, self._options, recovery.stream if recovery else None
            )
        self._pipeline, self._status.stream = pipeline, pipeline.entropy.stream
        if recovery:
            recovery.check(pipeline)
        await self._admit([FlowPlan(pipeline, o) for o in self._outlines if o.key in self._known])

    async def _wait_for_headers(self) -> None:
        """Wait until some flow can start. A tape and an older checkpoint need them all planned."""
        feeds, options = self._status.feeds, self._options
        needs_all = options.record or options.replay or (self._recovery and self._recovery.is_old)
        for feed in feeds:
            if needs_all or feed.table.is_on_disk:
                await feed.has_header.wait()
        if len(feeds) == len(self._outlines):
            async with trio.open_nursery() as nursery:

                async def wait(feed: TableFeed) -> None:
                    await feed.has_header.wait()
                    nursery.cancel_scope.cancel()

                for feed in feeds:
                    nursery.start_soon(wait, feed)
        with trio.move_on_after(_HEADER_SECONDS):
            for feed in feeds:
                await feed.has_header.wait()
        flows = self._flows.items()
        self._known = {key for key, f in flows if not f.feed or f.feed.has_header.is_set()}

    async def _routes(self, outline: FlowOutline) -> list[Route]:
        """Plan a flow on its table's columns, or on assumed ones while those are not known."""
        from buffon_stream.session.stage_columns import StageColumns
        from buffon_stream.session.stage_planning import assumed_columns, plan_flow

        pipeline, feed = self._pipeline, self._flows[outline.key].feed
        if feed and outline.key not in self._known:
            try:
                return plan_flow(pipeline, outline, assumed_columns(pipeline, outline))
            except UsageError:  # a column may yet give some name another meaning
                await feed.has_header.wait()
                self._known.add(outline.key)
        return plan_flow(pipeline, outline, feed.columns if feed else StageColumns())

    async def _admit(self, plans: Sequence[FlowPlan]) -> None:
        """Refuse flows that may not write their destinations, and change nothing."""
        options, recovery = self._options, self._recovery
        outlets = [outlet for plan in plans for outlet in plan.outlets]
        for outlet in outlets:
            outlet.sink.may_replace = options.force
        if recovery and not options.replay:
            for plan in plans:
                recovery.admit(plan)
        unanswered = await check_destinations([outlet.sink for outlet in outlets])
        if recovery and not options.resume and not options.force:
            recovery.refuse_to_forget([outlet for outlet in outlets if outlet.sink in unanswered])
        self._plans |= {plan.outline.key: plan for plan in plans}

    async def _run_planned(self) -> None:
        pipeline, options, status = self._pipeline, self._options, self._status
        inputs = pipeline.inputs if options.replay else pipeline.live_inputs()
        for name, coin in self._coins.items():
            coin.readers = [status.meters[o.name] for o in pipeline.outputs if name in o.sources]
        tables = {name: Rows() for name in pipeline.tables}
        opening = open_session(pipeline.outputs, pipeline.entropy, inputs, options, tables=tables)
        async with opening as session, AsyncExitStack() as stack:
            status.dealers = session.dealers
            if self._recovery and options.replay:
                self._recovery.discard()
                self._recovery = None
            if self._recovery:
                self._recovery.attach_sources(session.dealers)
            for plan in self._plans.values():
                self._build(plan, session)
            if self._recovery:
                await stack.enter_async_context(self._recovery.saving())
            try:
                with self._scope:
                    async with trio.open_nursery() as nursery:
                        for outline in self._outlines:
                            nursery.start_soon(self._run_flow, outline, session)
            finally:
                session.has_failed = bool(status.failures)
                session.delivered |= {name: meter.samples for name, meter in status.meters.items()}

    def _build(self, plan: FlowPlan, session: Session) -> None:
        flow = self._flows[plan.outline.key]
        flow.on_failure = self._note_failure
        plan.build(flow, session, self._status.meters)
        self._status.stages |= {stage.name: stage for stage in flow.stages}
        if self._recovery:
            self._recovery.attach(plan, flow)
        elif flow.feed and flow.feed.broker:
            from buffon_stream.pipeline.recovery.acknowledging import LastAcknowledgement

            flow.keeper = LastAcknowledgement(flow, flow.feed.broker)

    async def _start_late(self, outline: FlowOutline, feed: TableFeed, session: Session) -> None:
        """Wait for the header of a table that was silent, and plan and build its flow."""
        await feed.has_header.wait()
        self._known.add(outline.key)
        routes = [settled_route(route, self._pipeline) for route in await self._routes(outline)]
        opened = {name for output in self._pipeline.outputs for name in output.sources}
        for route in routes:
            if not route.output.sources <= opened:
                raise UsageError(
                    f"a column of the table of output {route.output.name!r} has the name of "
                    "something else, so the output needs a source that was not opened. "
                    "List the table's columns, with its key `columns`"
                )
        await self._admit([plan := FlowPlan(replace(self._pipeline, routes=routes), outline)])
        self._build(plan, session)

    async def _run_flow(self, outline: FlowOutline, session: Session) -> None:
        flow, meters = self._flows[outline.key], self._status.meters
        try:
            with self._stop.watching(flow):
                if flow.feed and outline.key not in self._plans:
                    await self._start_late(outline, flow.feed, session)
                if flow.stages:
                    await flow.run()
        except SourceStopped:  # before its header came
            pass
        except Exception as error:
            self._status.was_refused |= isinstance(error, UsageError)
            self._note_failure(meters[outline.names[0]], error)
        finally:
            warn_of_lost_rows(self._pipeline, flow)
            for meter in (meters[name] for name in outline.names):
                meter.state = "stopped" if meter.state == "running" else meter.state
                if meter.tally and meter.state != "failed":
                    current_output.set(meter.name)
                    meter.tally.report(f"output {meter.name!r}: " if len(meters) > 1 else "")
            self._tell_coins(outline)

    def _tell_coins(self, outline: FlowOutline) -> None:
        """Tell the coins that a flow has ended, which may have fed or tossed them."""
        failure = next(filter(None, map(self._status.failures.get, outline.names)), None)
        requests = self._pipeline.requests
        fed = [place.to for name in outline.names for place in requests[name].destinations]
        for coin in self._coins.values():
            if coin in fed:
                coin.end(failure)
            coin.wake()

    def _note_failure(self, meter: Meter, error: Exception) -> None:
        stage = self._status.stages.get(meter.name)
        sinks = [delivery.sink for delivery in stage.deliveries] if stage else []
        if isinstance(error, SourceEnded) and (meter.tally or not sinks):
            error = SourceEnded(f"{error}, so the output is not complete")
        elif isinstance(error, SourceEnded):
            error = SourceEnded(f"{error}. Only {sinks[0].samples} samples were made and kept")
        elif isinstance(error, UsageError) and not meter.tally:
            for sink in sinks:
                _warn_of_short_file(sink)
        self._status.failures[meter.name], meter.state = error, "failed"
        if len(self._status.meters) > 1:
            news = f"output {meter.name!r} failed: {describe(error)}"
            log.error("%s", news, extra={"output": meter.name})
        if isinstance(error, HealthError):
            self._scope.cancel()


def _warn_of_short_file(sink: Sink) -> None:
    """Say so if a file of samples was cut short by bad input, since it reads like a whole one."""
    if sink.files and sink.samples:
        log.warning(
            "%s is not complete: it holds the %s samples that were made before the error",
            sink.files.path,
            f"{sink.samples:,}",
        )


async def _log_changes_of_health(status: Status) -> None:
    while True:
        await trio.sleep(_LOOK_SECONDS)
        for meter in status.meters.values():
            if meter.state == "running":
                meter.log_changes()
