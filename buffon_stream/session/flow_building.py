"""Making the sinks and then the tasks of a flow whose outputs are planned."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from buffon_stream.connectors.connector import Destination
from buffon_stream.formats.sample_encoders import TEXT_FORMATS
from buffon_stream.planner.row_clocks import TIME, clock_calls
from buffon_stream.runtime.entropy.dealers import KeyedDealer
from buffon_stream.runtime.producer import Producer
from buffon_stream.runtime.segments import Send
from buffon_stream.session.clocks import Clock
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.flows import Flow
from buffon_stream.session.output_health import sources_of
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.output_sinks import rejects_sink, sink_of
from buffon_stream.session.pipeline_routes import FlowOutline, Pipeline, Route
from buffon_stream.session.sessions import Session
from buffon_stream.session.stages import Stage, piece_size
from buffon_stream.session.table_rows import Tally
from buffon_stream.sinks.protocol import Resumption, Sink

if TYPE_CHECKING:  # most runs have no column as a coin, and start sooner without it
    from buffon_stream.session.coin_deliveries import ColumnCoin

_LARGEST_TEXT = 1 << 19  # samples. No other thread runs while their megabytes are copied


@dataclass(eq=False)
class Outlet:
    """One place that an output writes, with its sink."""

    route: Route
    destination: Destination
    sink: Sink
    is_rejects: bool = False
    is_finished: bool = False  # by an earlier run
    delivery: Delivery | None = None  # once the flow is built, unless it is finished

    @property
    def output(self) -> str:
        return self.route.output.name

    @property
    def coin(self) -> ColumnCoin | None:
        """The coin, if this place is an input of other outputs."""
        to: ColumnCoin = self.destination.to
        return to if to is self.sink else None


class FlowPlan:
    """A flow's routes, and a sink for each place that it writes. No sink is open."""

    def __init__(self, pipeline: Pipeline, outline: FlowOutline) -> None:
        """The pipeline must have the route of each of the flow's outputs."""
        self.pipeline, self.outline = pipeline, outline
        routes = {route.output.name: route for route in pipeline.routes}
        self.routes = {name: routes[name] for name in outline.names}
        self.outlets: list[Outlet] = []
        for name, route in self.routes.items():
            for place in route.destinations:
                self.outlets.append(Outlet(route, place, sink_of(route, place, pipeline)))
            if route.rows and (path := pipeline.tables[name].rejects):
                sink = rejects_sink(name, path, route.rows.given)
                self.outlets.append(Outlet(route, Destination(path), sink, is_rejects=True))
        is_at_broker = outline.table and outline.table.is_at_broker
        for outlet in self.outlets:
            if outlet.coin:
                outlet.coin.find_column(outlet.route)
            elif is_at_broker and outlet.sink.resumption is Resumption.SKIP_AHEAD:
                outlet.sink.resumption = Resumption.SEND_AGAIN  # a broker's rows must not be lost

    def outlets_of(self, name: str) -> list[Outlet]:
        return [outlet for outlet in self.outlets if outlet.output == name]

    def lineage(self, name: str) -> list[str]:
        """List an output, and each of those through which its rows have come."""
        feeder = self.pipeline.feeder_of(name)
        return [name] if feeder is None else [name, *self.lineage(feeder)]

    def reads_the_wall_clock(self, name: str) -> bool:
        """Say whether an output's times depend on when it runs, so that no seed repeats them."""
        tables = self.pipeline.tables
        for changes in (tables[each].changes for each in self.lineage(name) if each in tables):
            if changes.pace is not None:
                return changes.start is None
        request = tables.get(name)
        return bool(request and TIME in clock_calls(request.scope, request.changes.formulas))

    def build(self, flow: Flow, session: Session, meters: Mapping[str, Meter]) -> None:
        """Give a flow a stage for each output that some unfinished destination needs."""
        for outlet in self.outlets:
            outlet.is_finished |= bool(outlet.coin and session.tape)  # which has the tosses
            if outlet.coin and outlet.is_finished:
                outlet.coin.end(is_whole=True)
        unfinished = [o for o in self.outlets if not o.is_finished and not o.is_rejects]
        needed = {name for outlet in unfinished for name in self.lineage(outlet.output)}
        stages: dict[str, Stage] = {}
        for name, route in self.routes.items():
            meter = meters[name]
            if name not in needed:
                meter.state, meter.was_finished = "done", True
                continue
            meter.sources += sources_of(route.output, session.dealers, self.pipeline.stall_after)
            stages[name] = stage = self._stage(route, flow, stages, session, meter)
            if route.rows:
                stage.clock = session.tables[name].clock = self._clock(route, session)
            for number, outlet in enumerate(self.outlets_of(name)):
                if outlet.is_rejects:
                    outlet.delivery = stage.reject_to(outlet.sink)
                elif outlet.coin and not outlet.is_finished:
                    outlet.delivery = outlet.coin.join(flow, stage)
                elif not outlet.is_finished:
                    outlet.delivery = stage.deliver_to(outlet.sink, meter.destinations[number])
                    outlet.sink.remake = _remaker(stage.producer)
        flow.stages = list(stages.values())

    def _clock(self, route: Route, session: Session) -> Clock:
        request = self.pipeline.tables[route.output.name]
        clock = Clock(request.changes.pace is not None, request.changes.start)
        # Where formulas take turns on one stream, the ends of batches decide who gets which bit.
        clock.may_cut_batches = not (clock.has_start and session.dealers["flip"].is_sequential)
        if route.rate and self.reads_the_wall_clock(route.output.name) and not clock.is_paced:
            clock.rows_at_once = piece_size(route.rate)
        return clock

    def _stage(
        self, route: Route, flow: Flow, earlier: Mapping[str, Stage], session: Session, meter: Meter
    ) -> Stage:
        name = route.output.name
        feeder_name = self.pipeline.feeder_of(name)
        feeder = flow.feed if feeder_name is None else earlier[feeder_name]
        if route.rows:
            meter.tally = Tally(route.rows.columns.dropped)
        if feeder is None:
            producer = session.producer(route.output, route.count, spent=meter.spent)
            if any(isinstance(d.to, str) and d.format in TEXT_FORMATS for d in route.destinations):
                producer.pace.largest = _LARGEST_TEXT
            return Stage(producer, meter, route.rate)
        from buffon_stream.session.row_stages import RowStage, parser_for  # slow to import

        session.tables[name].next_batch = lambda: stage.next_batch()
        producer = session.producer(route.output, route.count, spent=meter.spent)
        parser = parser_for(route, flow.feed.source) if flow.feed else None
        stage: RowStage = RowStage(producer, meter, route.rate, feeder, parser)
        return stage


def _remaker(producer: Producer) -> Callable[[int, int, Send], Awaitable[None]] | None:
    """Give a function that makes an output's earlier samples again while its later ones are made.

    There is one only if a seed alone decides the samples.
    """
    entropy, output = producer.dealers.get("flip"), producer.output
    if not isinstance(entropy, KeyedDealer) or entropy.keys.seed is None:
        return None
    if output.sources - {"flip"}:
        return None
    dealers = {"flip": KeyedDealer(entropy.keys)}  # of its own, so that no tape or total sees it
    return lambda start, count, send: Producer(output, dealers, count, start).run(send)
