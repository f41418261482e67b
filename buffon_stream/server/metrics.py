"""Reporting a run's status as metrics in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from buffon_stream.errors import import_extra
from buffon_stream.runtime.entropy.dealers import Dealer
from buffon_stream.session.output_health import source_label
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.run_status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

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
_OF_SOURCES: dict[str, tuple[str, Callable[[Dealer], float]]] = {
    "source_bits_total": ("Bits dealt from the source", lambda dealer: dealer.drawn),
    "source_healthy": ("0 once the source has failed or ended", lambda d: d.failure is None),
}
_OF_ENTROPY: dict[str, tuple[str, Callable[[Dealer], float]]] = {
    "bits_total": ("Fair bits drawn", lambda dealer: dealer.drawn),
    "keys_total": ("AES keys that the entropy task has dealt", lambda dealer: dealer.keys_dealt),
    "read_bits_total": ("Bits that the entropy task took from its source", lambda d: d.bits_read),
}


class _Collector:
    """What Prometheus's client asks for the metrics, which are read from the status each time."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Any]:
        core = import_extra("prometheus_client.core", "serve")
        dealers = {source_label(name): dealer for name, dealer in self._status.dealers.items()}
        groups: list[tuple[str, Any, Any]] = [
            ("output", self._status.meters, _OF_OUTPUTS),
            ("source", dealers, _OF_SOURCES),
        ]
        for label, things, table in groups:
            for name, (text, read) in table.items():
                kind = (
                    core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                )
                family = kind(f"buffon_{name}", text, labels=[label])
                for key, thing in things.items():
                    if (value := read(thing)) is not None:
                        family.add_metric([key], float(value))
                yield family
        states = self._status.source_states()
        text = "1 while the source has given nothing for 5 s"
        family = core.GaugeMetricFamily("buffon_source_stalled", text, labels=["source"])
        for label in dealers:
            family.add_metric([label], states.get(label) == "stalled")
        yield family
        text = "1, with the cause, while the output cannot move"
        family = core.GaugeMetricFamily("buffon_output_problem", text, labels=["output", "cause"])
        for labels in self._status.output_problems().items():
            family.add_metric(labels, 1)
        yield family
        for name, (text, read) in _OF_ENTROPY.items():
            total = read(dealers["entropy"]) if dealers else 0
            yield core.CounterMetricFamily(f"buffon_entropy_{name}", text, total)


def exposition(status: Status) -> bytes:
    """Return the body of a response to /metrics."""
    text: bytes = import_extra("prometheus_client", "serve").generate_latest(_Collector(status))
    return text
