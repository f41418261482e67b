"""Finding what keeps an output from moving. `Meter.problem` picks the cause that holds."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Protocol

from buffon_stream.errors import SourceEnded
from buffon_stream.runtime import background_compiling
from buffon_stream.runtime.entropy.dealers import Dealer, Dealers, StreamDealer
from buffon_stream.runtime.segments import Output
from buffon_stream.session.table_rows import table_source

STALL_SECONDS = 5.0  # of a consumer, and of a source with no `stall_after`
ANY_TABLE = "its table"  # what an output calls its table, and what reports call all tables together
FRUITLESS_SECONDS = 10.0  # of a machine's own work, with no sample


class Gauge:
    """Measures how long a count has stood still, as far as its own looks can tell."""

    def __init__(self, count: Callable[[], int], clock: Callable[[], float]) -> None:
        self._count, self._clock = count, clock
        self._seen, self._since = count(), -float("inf")

    def still_for(self) -> float:
        """Look at the count, and give the seconds since a look last found it changed."""
        if (count := self._count()) != self._seen:
            self._seen, self._since = count, self._clock()
        return self._clock() - self._since


def is_of_rows(name: str) -> bool:
    """Say whether a dealer only hands an output its rows, which come from elsewhere."""
    return name.startswith(table_source(""))


def source_label(name: str) -> str:
    """Give the words by which messages and metrics call a source."""
    if is_of_rows(name):
        return ANY_TABLE
    return "entropy" if name == "flip" else f"input {name}"


class WatchedSource(Protocol):
    """A source of an output, as health reports see it."""

    label: str

    @property
    def idle_seconds(self) -> float: ...
    @property
    def state(self) -> str | None: ...
    @property
    def problem(self) -> str | None: ...


class Source:
    """Watches the health of one source of an output."""

    def __init__(self, name: str, dealer: Dealer, stall_after: float) -> None:
        self._stall_after, self._is_entropy = stall_after, name == "flip"
        self.label = source_label(name)
        self.dealer = dealer
        # One request may take long on a source that is slow but alive.
        self._read = Gauge(
            lambda: dealer.position if isinstance(dealer, StreamDealer) else 0, time.monotonic
        )

    @property
    def idle_seconds(self) -> float:
        """How long it has been asked for bits, and has given none."""
        since = self.dealer.inbox.busy_since
        return min(self._read.still_for(), time.monotonic() - since if since else 0.0)

    @property
    def state(self) -> str | None:
        """Whether it has "ended", "failed" or "stalled". It is None while all is well."""
        if self.dealer.failure:
            return "ended" if isinstance(self.dealer.failure, SourceEnded) else "failed"
        is_silent = self.idle_seconds > self._stall_after
        return "stalled" if is_silent or (self._is_entropy and self.dealer.is_stalled) else None

    @property
    def problem(self) -> str | None:
        return (state := self.state) and f"{self.label} has {state}"


def sources_of(
    output: Output, dealers: Dealers, stall_after: Mapping[str, float]
) -> list[WatchedSource]:
    """Watch the entropy and the inputs that an output reads. Its table watches itself."""
    names = output.sources - {table_source(output.name)}
    return [
        Source(name, dealers[name], stall_after.get(name, STALL_SECONDS)) for name in sorted(names)
    ]


def is_waiting(output: Output, dealers: Dealers) -> bool:
    """Say whether the machines wait for a source or the compiler, and are not at fault."""
    return background_compiling.is_under_way() or any(
        dealers[name].inbox.busy_since for name in output.sources
    )
