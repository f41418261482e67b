"""Writing to a Kafka topic, so that a reader of committed messages sees each row once.

A write only hands its messages to the thread in `kafka_transactions.py`. So `samples` runs a little
ahead of the mark, which counts what has been committed.
"""

from __future__ import annotations

import contextlib
import math
import secrets
from collections.abc import Callable

import trio

from buffon_stream.blocks.bits import Block
from buffon_stream.connectors.kafka.kafka_addresses import KafkaAddress
from buffon_stream.connectors.kafka.kafka_clients import SILENCE, Cluster
from buffon_stream.connectors.kafka.kafka_group import Member
from buffon_stream.connectors.kafka.kafka_messages import MessageWriter
from buffon_stream.connectors.kafka.kafka_places import Place
from buffon_stream.connectors.kafka.kafka_source import KafkaSource
from buffon_stream.connectors.kafka.kafka_transactions import Parcel, Transactions
from buffon_stream.errors import RunError, log
from buffon_stream.runtime.time_slicing import give_way_if_due, in_thread
from buffon_stream.sinks.protocol import Column, Mark, Resumption, Sink, SourceLink

_PARCEL_ROWS = 8192
# All these are seconds.
_FIRST_LOOK, _LATEST_LOOK = 0.002, 0.05
_CHECK = 2.0
_STOPPING = 3.0
_CLOSING = 0.5


class KafkaSink(Sink):
    """Writes a message for each kept row or sample, and waits as long as Kafka is away."""

    resumption = Resumption.SEND_AGAIN
    service = "Kafka"

    def __init__(self, address: KafkaAddress, column: Column) -> None:
        self._address, self._cluster = address, Cluster(address, "write")
        self._name, self._writer = column.name, MessageWriter(column, address.key)
        self._link: SourceLink | None = None
        self._member: Member | None = None
        self._transactions: Transactions | None = None
        self._has_begun = False

    @property
    def obstacle(self) -> str:
        return self._cluster.trouble or SILENCE

    def commits_for(self, link: SourceLink) -> bool:
        """Take on a topic's offsets if the two addresses share a broker, and so a cluster."""
        source = link.source
        if isinstance(source, KafkaSource) and {*source.address.servers} & {*self._address.servers}:
            self._link, self._member = link, source.member
            self._member.hold_back()
        return self._link is not None

    async def check_destination(self) -> bool:
        """Refuse a topic that does not exist. Give False if Kafka would not say."""

        def look() -> bool:
            onlooker = self._cluster.consumer("buffon-check")
            with contextlib.closing(onlooker), contextlib.suppress(RunError):  # `open` says why
                return self._cluster.look(onlooker, _CHECK) is not None
            return False

        return await in_thread(look, abandon=True)

    async def _until(self, condition: Callable[[Transactions], bool]) -> Transactions:
        """Wait for something that the thread does, and raise its error if it has failed."""
        transactions, delay = self._transactions, _FIRST_LOOK
        assert transactions
        while not transactions.failure:
            if condition(transactions):
                return transactions
            await trio.sleep(delay)
            delay = min(1.2 * delay, _LATEST_LOOK)
        raise transactions.failure

    async def open(self) -> None:
        """Wait for Kafka, fence an earlier run, and move `samples` past what that committed."""
        name = self.writer_name or secrets.token_hex(8)
        spooled = self._link.spooled if self._link else 0
        self._transactions = Transactions(self._cluster, name, self.samples, self._member, spooled)
        self._transactions.start()
        self.samples = (await self._until(lambda thread: thread.is_open)).committed

    async def run_beside(self) -> None:
        await self._until(lambda _: False)

    async def write(self, block: Block) -> None:
        if not self._has_begun and self.before_first_write:
            await self.before_first_write()
        self._has_begun = True
        for start in range(0, len(block), _PARCEL_ROWS):
            await give_way_if_due()
            transactions = await self._until(lambda thread: not thread.is_full)
            piece = block[start : start + _PARCEL_ROWS]
            values, keys = self._writer.messages(piece)
            end, size = self.samples + len(piece), sum(map(len, values))
            position = self._link.position(end) if self._link else None
            place = Place.from_json(position, self._address.label) if position else None
            transactions.add(Parcel(end, values, keys, size, place))
            self.samples = end

    async def mark(self) -> Mark:
        return Mark(self._transactions.committed if self._transactions else self.samples)

    async def confirm(self) -> None:
        assert self._transactions
        self._transactions.finish()
        await self._until(lambda thread: thread.is_drained)

    async def close(self, is_whole: bool) -> None:
        if not (transactions := self._transactions):
            return
        try:
            if not transactions.is_drained and not transactions.failure:
                patience = _CLOSING if self._cluster.trouble else _STOPPING
                with trio.move_on_after(math.inf if is_whole else patience):
                    await self.confirm()
        finally:
            transactions.abandon()
            if (unsure := self.samples - transactions.committed) > 0 and not self.writer_name:
                self.lost += unsure
                if not transactions.failure:
                    news = f"Kafka has not confirmed the samples from {transactions.committed:,} on"
                    log.warning("output %r: %s: %s", self._name, self._address, news)
        await in_thread(transactions.join, _CLOSING, abandon=True)
