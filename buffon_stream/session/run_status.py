"""A run's status, while it goes on and after."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from buffon_stream.runtime.entropy.dealers import Dealers
from buffon_stream.runtime.segments import Spending
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.stages import Stage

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
    stream: int | None = None
    failures: dict[str, Exception] = field(default_factory=dict)
    was_refused: bool = False  # whether an output could not start, as its table did not fit it

    def output_problems(self) -> dict[str, str]:
        """Say why each output that cannot move is held up, by the output's name."""
        return {name: problem for name, meter in self.meters.items() if (problem := meter.problem)}

    def source_states(self) -> dict[str, str]:
        """Give the state of each source that has stalled, ended or failed."""
        sources = (source for meter in self.meters.values() for source in meter.sources)
        return {source.label: state for source in sources if (state := source.state)}

    def stats(self) -> dict[str, Any]:
        """Give the run's totals, and each output's. Only a lone output has an overall mean."""
        overall, outputs = Spending(), {}
        meters = [meter for meter in self.meters.values() if not meter.was_finished]
        for meter in meters:
            spent = meter.spent.per_sample()
            overall.add(meter.samples, spent)
            figures = _figures(meter.samples, meter.mean, spent)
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
