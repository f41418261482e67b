"""Reporting a run's status as metrics in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from buffon_stream.errors import import_extra
from buffon_stream.runtime.entropy.dealers import Dealer
from buffon_stream.session.output_health import ANY_TABLE, is_of_rows, source_label
from buffon_stream.session.output_meters import DestinationMeter, Meter
from buffon_stream.session.run_status import Status, table_label
from buffon_stream.session.table_rows import Tally

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@dataclass
class _Source:
    """What the metrics say of one source. With None, that metric leaves it out."""

    drawn: int | None = 0
    is_over: bool = False
    is_stalled: bool = False
    idle_seconds: float | None = 0.0
    lag: int | None = None


# A name that ends in _total is a counter.
_OF_OUTPUTS: dict[str, tuple[str, Callable[[Meter], float | None]]] = {
    "samples_total": ("Samples delivered", lambda meter: meter.samples),
    "samples_lost_total": ("Samples in flight when a socket broke", lambda meter: meter.lost),
    "running_mean": ("Mean of the samples delivered", lambda meter: meter.mean),
    "channel_fill": ("Share of the output's queue that is full", lambda meter: meter.channel_fill),
    "blocked_seconds_total": ("Time spent waiting for the consumer", lambda m: m.blocked_seconds),
    "output_stalled": ("1 while a consumer has not read for 5 s", lambda meter: meter.is_stalled),
    "output_failed": ("1 once the output has failed", lambda meter: meter.state == "failed"),
    "output_healthy": ("0 while the output cannot move", lambda meter: not meter.problem),
    "consumers": ("Open sinks or HTTP clients", lambda meter: len(meter.deliveries)),
}
_OF_ROWS: dict[str, tuple[str, Callable[[Tally], float]]] = {
    "rows_in_total": ("Rows that reached the output", lambda tally: tally.rows_in),
    "rows_kept_total": ("Rows that it kept", lambda tally: tally.rows_kept),
    "rows_filtered_total": ("Rows that keep or where left out", lambda tally: tally.filtered),
    "rows_rejected_total": ("Bad rows that were skipped", lambda tally: tally.rejected),
}
_OF_DESTINATIONS: dict[str, tuple[str, Callable[[DestinationMeter], float]]] = {
    "destination_written_total": ("Samples or rows written", lambda place: place.written),
    "destination_blocked_seconds_total": ("Time spent waiting for it", lambda p: p.blocked_seconds),
    "destination_stalled": ("1 while it has taken nothing for 5 s", lambda p: p.is_stalled),
}
_OF_SOURCES: dict[str, tuple[str, Callable[[_Source], float | None]]] = {
    "source_bits_total": ("Bits dealt from the source", lambda source: source.drawn),
    "source_healthy": ("0 once the source has failed or ended", lambda s: not s.is_over),
    "source_stalled": ("1 while it is silent for longer than it may be", lambda s: s.is_stalled),
    "source_idle_seconds": ("How long it has been asked in vain", lambda s: s.idle_seconds),
    "source_lag": ("Messages that wait at its broker", lambda source: source.lag),
}
_OF_ENTROPY: dict[str, tuple[str, Callable[[Dealer], float]]] = {
    "bits_total": ("Fair bits drawn", lambda dealer: dealer.drawn),
    "keys_total": ("AES keys that the entropy task has dealt", lambda dealer: dealer.keys_dealt),
    "read_bits_total": ("Bits that the entropy task took from its source", lambda d: d.bits_read),
}


def _sources(status: Status) -> dict[str, _Source]:
    """Describe every source by its label. One that several outputs read has the worst figures."""
    sources = {source_label(name): _Source() for name in ["flip", *status.inputs]}
    for name, dealer in status.dealers.items():
        if not is_of_rows(name):
            sources[source_label(name)] = _Source(dealer.drawn, dealer.failure is not None)
    watched = [(each.label, each) for meter in status.meters.values() for each in meter.sources]
    for feed in status.feeds:
        watched.append((table_label(feed), feed))
        for label in table_label(feed), ANY_TABLE:
            source = sources.setdefault(label, _Source(None))
            source.is_over |= bool(feed.failure or feed.ending)
        sources[table_label(feed)].lag = feed.broker.lag if feed.broker else None
    for label, each in watched:
        source = sources[label]
        source.is_stalled |= each.state == "stalled"
        source.idle_seconds = max(source.idle_seconds or 0.0, each.idle_seconds)
    if all_tables := sources.get(ANY_TABLE):
        all_tables.drawn = sum(feed.rows_read for feed in status.feeds)
        all_tables.idle_seconds = None
    return sources


class _Collector:
    """What Prometheus's client asks for the metrics, which are read from the status each time."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Any]:
        core = import_extra("prometheus_client.core", "serve")
        status = self._status
        meters = {(name,): meter for name, meter in status.meters.items()}
        places = {
            (name, str(number)): place
            for name, meter in status.meters.items()
            for number, place in enumerate(meter.destinations, 1)
            if place.address  # the others are inputs that toss its rows
        }
        groups: list[tuple[list[str], Any, Any]] = [
            (["output"], meters, _OF_OUTPUTS),
            (["output"], {key: m.tally for key, m in meters.items() if m.tally}, _OF_ROWS),
            (["output", "destination"], places, _OF_DESTINATIONS),
            (["source"], {(label,): s for label, s in _sources(status).items()}, _OF_SOURCES),
        ]
        for label_names, things, table in groups:
            for name, (text, read) in table.items():
                kind = (
                    core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                )
                family = kind(f"buffon_{name}", text, labels=label_names)
                for key, thing in things.items():
                    if (value := read(thing)) is not None:
                        family.add_metric(key, float(value))
                yield family
        text = "1, with the cause, while the output cannot move"
        family = core.GaugeMetricFamily("buffon_output_problem", text, labels=["output", "cause"])
        for labels in status.output_problems().items():
            family.add_metric(labels, 1)
        yield family
        for name, (text, read) in _OF_ENTROPY.items():
            total = read(status.dealers["flip"]) if status.dealers else 0
            yield core.CounterMetricFamily(f"buffon_entropy_{name}", text, total)


def exposition(status: Status) -> bytes:
    """Return the body of a response to /metrics."""
    text: bytes = import_extra("prometheus_client", "serve").generate_latest(_Collector(status))
    return text
