"""Telling a flow's broker which rows are safe, so that it need not give them again.

With a spool, rows are acknowledged after their frame is durable and before they leave. So no other
reader is given a row that has left. Only a sink that commits the broker's place in a transaction
with its own rows takes that job over. Without a spool, rows are acknowledged once their file is
finished.
"""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any

import trio

from buffon_stream.errors import RunError
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.flows import Flow, Keeper
from buffon_stream.session.handoffs import Ending
from buffon_stream.sinks.protocol import Resumption, SourceLink
from buffon_stream.sources.tables.broker_source import BrokerSource, Membership

_LAST_ANSWER_SECONDS = 10
_COMMIT_SECONDS = 0.05


def join_without_checkpoint(source: BrokerSource, is_seeded: bool) -> None:
    source.join(Membership(f"buffon-{secrets.token_hex(8)}", is_seeded))


async def _committed(delivery: Delivery, offset: int) -> None:
    """Wait until a sink that commits after it writes, as Kafka's does, has reached an offset."""
    while delivery.sink.resumption is Resumption.SEND_AGAIN and not delivery.has_ended.is_set():
        if delivery.origin + (await delivery.sink.mark()).samples >= offset:
            return
        await trio.sleep(_COMMIT_SECONDS)


class Acknowledger:
    """Keeps a broker in step with the cut of a flow that has a spool."""

    def __init__(
        self,
        source: BrokerSource,
        deliveries: list[Delivery],
        resumed: int,
        positions: Mapping[int, dict[str, Any] | None],
    ) -> None:
        """`positions` are those of earlier runs' cuts, up to the offset `resumed`."""
        self._source, self._deliveries = source, deliveries
        self._resumed, self._positions = resumed, positions
        self._is_left_to_sink = False
        if len(deliveries) == 1:
            origin = deliveries[0].origin
            link = SourceLink(source, lambda rows: self.position(origin + rows), resumed - origin)
            self._is_left_to_sink = deliveries[0].sink.commits_for(link)

    def position(self, offset: int) -> dict[str, Any] | None:
        """Give the broker's position at an offset of the flow."""
        if offset <= self._resumed:
            return self._positions.get(offset)
        return self._source.position(offset)

    async def acknowledge(self, position: dict[str, Any] | None) -> None:
        """Wait until the broker knows that the rows before a durable cut are safe."""
        if position and not self._is_left_to_sink:
            await in_thread(self._source.acknowledge, position, abandon=True)

    async def report_deliveries(self) -> None:
        """Tell the source how far the slowest destination has come, until they have all ended."""
        while running := [each for each in self._deliveries if not each.has_ended.is_set()]:
            slowest = min(running, key=lambda each: each.written.offset)
            offset = slowest.written.offset
            for each in running:
                await _committed(each, offset)
            self._source.note_delivered(offset)
            await slowest.written.reaching(offset + 1)


class LastAcknowledgement(Keeper):
    """The keeper of a flow that reads a broker, and has no checkpoint."""

    def __init__(self, flow: Flow, source: BrokerSource) -> None:
        self._flow, self._source = flow, source

    async def finish(self) -> None:
        deliveries = [each for stage in self._flow.stages for each in stage.deliveries]
        is_safe = all(each.ending in (Ending.WHOLE, Ending.SOURCE_ENDED) for each in deliveries)
        rows = min(each.position for each in deliveries)
        if is_safe and rows and (position := self._source.position(rows)):
            try:
                with trio.fail_after(_LAST_ANSWER_SECONDS):
                    await in_thread(self._source.acknowledge, position, abandon=True)
            except trio.TooSlowError:
                raise RunError(
                    f"the output is whole, but {self._source.label} did not answer when its rows "
                    "were acknowledged, so it may give them again. Release only one of the copies"
                ) from None
