"""A run's status, while it goes on and after."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from buffon_stream.connectors.connector import Destination
from buffon_stream.connectors.destinations import connector_for
from buffon_stream.passwords import hide_passwords
from buffon_stream.runtime.entropy.dealers import Dealers
from buffon_stream.runtime.segments import Spending
from buffon_stream.session.output_meters import DestinationMeter, Meter
from buffon_stream.session.pipeline_routes import Pipeline
from buffon_stream.session.stages import Stage
from buffon_stream.session.table_rows import Tally

if TYPE_CHECKING:
    from buffon_stream.session.table_feeds import TableFeed

STATS_VERSION = 1


@dataclass
class Status:
    """What a run has done so far. The run fills it in, and reports and metrics read it."""

    meters: dict[str, Meter] = field(default_factory=dict)
    dealers: Dealers = field(default_factory=dict)
    stages: dict[str, Stage] = field(default_factory=dict)  # of the outputs that have started
    feeds: list[TableFeed] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)  # their names, known before any is opened
    stream: int | None = None
    failures: dict[str, Exception] = field(default_factory=dict)
    was_refused: bool = False  # whether an output could not start, as its table did not fit it

    def expect(self, pipeline: Pipeline) -> None:
        """Give every output and destination its meter, so that reports are whole from the start."""
        self.inputs = list(pipeline.inputs)
        self.meters = {
            name: Meter(
                name,
                destinations=_destination_meters(request.destinations),
                tally=Tally() if name in pipeline.tables else None,
            )
            for name, request in pipeline.requests.items()
        }

    def output_problems(self) -> dict[str, str]:
        """Say why each output that cannot move is held up, by the output's name."""
        return {name: problem for name, meter in self.meters.items() if (problem := meter.problem)}

    def source_states(self) -> dict[str, str]:
        """Give the state of each source that has stalled, ended or failed.

        A table is listed under its own name, and also as its outputs call it.
        """
        sources = (source for meter in self.meters.values() for source in meter.sources)
        of_tables = {table_label(feed): state for feed in self.feeds if (state := feed.state)}
        return {source.label: state for source in sources if (state := source.state)} | of_tables

    def stats(self) -> dict[str, Any]:
        """Give the run's totals, and each output's. Only a lone output has an overall mean."""
        overall, outputs = Spending(), {}
        meters = [meter for meter in self.meters.values() if not meter.was_finished]
        for meter in meters:
            spent = meter.spent.per_sample()
            overall.add(meter.samples, spent)
            figures = _figures(meter.samples, meter.mean, spent)
            if len(written := [place.written for place in meter.destinations if place.address]) > 1:
                figures["written"] = written
            outputs[meter.name] = figures | _of_rows(meter) | {"state": meter.state}
        lone = meters[0] if len(meters) == 1 else Meter("")
        return {
            "version": STATS_VERSION,
            "stream": self.stream,
            **_figures(overall.samples, lone.mean, overall.per_sample()),
            **_of_rows(lone),
            "entropy_bits": self.dealers["flip"].drawn if self.dealers else 0,
            "outputs": outputs,
        }


def table_label(feed: TableFeed) -> str:
    """Give the words by which reports tell a table from the others."""
    return f"table {feed.table.name}"


def _destination_meters(places: Sequence[Destination]) -> list[DestinationMeter]:
    meters = [DestinationMeter() for _ in places]
    for number, (place, meter) in enumerate(zip(places, meters, strict=True), 1):
        if isinstance(place.to, str):
            meter.address = hide_passwords(place.to)
            if len(places) > 1:
                meter.title = f"destination {number} ({connector_for(place.to).noun})"
    return meters


def _of_rows(meter: Meter) -> dict[str, Any]:
    return meter.tally.figures() if meter.tally else {}


def _figures(samples: int, mean: float | None, spent: dict[str, float]) -> dict[str, Any]:
    return {
        "samples": samples,
        "mean": mean,
        "flips_per_sample": spent.get("flip", 0.0),
        "tosses_per_sample": {name: spent[name] for name in sorted(spent) if name != "flip"},
    }


Watcher: TypeAlias = Callable[[Status], Awaitable[None]]  # runs beside the outputs, until they end
