"""What a table at a broker does beyond any other: it keeps each row until it is acknowledged.

A run uses every such source in the same order:

1. It calls `join`, and then `go_to` if an earlier run left a position. Neither waits.
2. It asks for the header, and reads batches. The source counts its rows on from that position.
3. Once rows are safe, it calls `acknowledge`, and then lets them leave. They are safe when they are
   in the spool, or else in a finished file. A sink that can commit the source's place together with
   its own rows does that instead: see `Sink.commits_for`.
4. It calls `note_delivered` as its destinations take the rows.
5. It may call `stop`, and goes on with steps 3 and 4 for the rows that it has read. Then it closes.

Rows that were read and never acknowledged come again in a later run. So do those that a crash left
in the spool before they were acknowledged, and the source passes over them by the position.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from buffon_stream.sources.tables.table_source import TableSource


@dataclass(frozen=True)
class Membership:
    """How a run takes part in a broker's group of readers."""

    name: str  # letters, digits and hyphens. A resumed run has that of the run before it
    must_be_alone: bool  # as under a seed, with which a second run would use the same bits


class BrokerSource(TableSource):
    """The base of every table that a broker holds. It has no end.

    Its `position` also holds the columns' names, so that a resumed run need not wait for a message
    to learn them. It can give the position after any row since the last that was delivered.
    """

    membership: Membership
    problem: str | None = None  # why no row can come, for /healthz. It names no address
    lag: int | None = None  # how many messages wait at the broker, if that is known

    def join(self, membership: Membership) -> None:
        self.membership = membership

    @abstractmethod
    def acknowledge(self, position: dict[str, Any]) -> None:
        """Tell the broker that the rows before a position need never come again.

        It waits while the broker is away, until the source is closed. It is called from a thread
        of its own, while another may be reading.
        """

    def note_delivered(self, rows: int) -> None:
        """Learn that every destination has taken the first so many rows. It must not wait."""
