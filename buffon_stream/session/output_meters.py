"""Measuring one output, for statistics, metrics and health."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from buffon_stream.blocks.bits import Bits, Block
from buffon_stream.blocks.rows import Changed
from buffon_stream.errors import log
from buffon_stream.runtime.segments import Spending
from buffon_stream.session.handoffs import QUEUED_BLOCKS, Inlet
from buffon_stream.session.output_health import WatchedSource
from buffon_stream.session.table_rows import Tally


class WatchedDelivery(Protocol):
    """What a meter asks of a delivery."""

    inlet: Inlet

    @property
    def blocked_for(self) -> float: ...
    @property
    def is_blocked(self) -> bool: ...


@dataclass
class DestinationMeter:
    """What has been written to one place in this process."""

    title: str | None = None  # tells it from its output's other places. Anyone may read it
    address: str | None = None  # for the log alone, with its password hidden
    written: int = 0  # samples, or rows that were kept
    blocked_before: float = 0.0  # seconds, in the writes that are over
    delivery: WatchedDelivery | None = None  # once its flow has been built

    @property
    def blocked_seconds(self) -> float:
        return self.blocked_before + (self.delivery.blocked_for if self.delivery else 0.0)

    @property
    def is_stalled(self) -> bool:
        return bool(self.delivery and self.delivery.is_blocked)

    def count(self, block: Block | Changed) -> None:
        """Add a block that the place has taken."""
        kept = block.kept if isinstance(block, Changed) else None
        self.written += len(block) if kept is None else int(np.count_nonzero(kept))


class WatchedStage(Protocol):
    """What a meter asks of a running stage."""

    @property
    def deliveries(self) -> Sequence[WatchedDelivery]: ...
    def problem(self, of_source: str | None) -> str | None: ...


@dataclass
class Meter:
    """What one output has done in this process. Under `serve`, all its clients share one."""

    name: str
    samples: int = 0
    total: float = 0.0
    lost: int = 0
    state: str = "running"
    started: float = field(default_factory=time.monotonic)
    stages: set[WatchedStage] = field(default_factory=set)  # one, or one for each client
    sources: list[WatchedSource] = field(default_factory=list)
    destinations: list[DestinationMeter] = field(default_factory=list)  # in the order of `to`
    is_served: bool = False
    was_finished: bool = False  # by an earlier run
    tally: Tally | None = None  # of an output of rows
    spent: Spending = field(default_factory=Spending)
    blocked_before: float = 0.0  # seconds, in the writes that are over
    _logged: str | None = None

    @property
    def deliveries(self) -> list[WatchedDelivery]:
        return [delivery for stage in self.stages for delivery in stage.deliveries]

    @property
    def mean(self) -> float | None:
        return self.total / self.samples if self.samples and not self.tally else None

    @property
    def blocked_seconds(self) -> float:
        return self.blocked_before + sum(delivery.blocked_for for delivery in self.deliveries)

    @property
    def is_stalled(self) -> bool:
        return any(delivery.is_blocked for delivery in self.deliveries)

    @property
    def problem(self) -> str | None:
        """Why the output cannot move, if so. It has no path, as anyone may read /healthz."""
        of_source = next(filter(None, (source.problem for source in self.sources)), None)
        if self.state in ("failed", "source ended"):
            return of_source or self.state
        if self.is_served and of_source:
            return of_source
        if self.state == "running" and not self.stages:  # it waits for its table's header
            return of_source
        problems = [stage.problem(of_source) for stage in self.stages]
        return problems[0] if problems and all(problems) else None

    def log_changes(self) -> None:
        """Log it if the output has become stalled, or has stopped being so."""
        if self.state != "failed" and (problem := self.problem) != self._logged:
            self._logged = problem
            news = f"is stalled: {problem}" if problem else "is no longer stalled"
            if places := [d.address for d in self.destinations if d.is_stalled and d.address]:
                news += f" ({', '.join(places)})"
            log.warning("output %r %s", self.name, news, extra={"output": self.name})

    @property
    def channel_fill(self) -> float:
        return max((each.inlet.queued / QUEUED_BLOCKS for each in self.deliveries), default=0.0)

    def count(self, block: Block | Changed) -> None:
        """Add a block that has been delivered to the totals."""
        if self.is_served and len(block):  # one client's failure holds until another is served
            self.state = "running"
        if isinstance(block, Changed):
            assert self.tally
            self.tally.count(block)
            self.samples = self.tally.rows_in
        else:
            self.samples += len(block)
            self.total += block.sum() if isinstance(block, Bits) else float(block.sum(dtype=float))
