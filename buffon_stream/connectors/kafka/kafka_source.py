"""A Kafka topic as a table. Each committed message is a row."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from typing import Any

import msgspec

from buffon_stream.connectors.kafka.kafka_addresses import KafkaAddress
from buffon_stream.connectors.kafka.kafka_clients import Cluster
from buffon_stream.connectors.kafka.kafka_group import Member
from buffon_stream.connectors.kafka.kafka_messages import TopicBatch
from buffon_stream.connectors.kafka.kafka_places import Place
from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.formats.batches import FileBatch, Layout
from buffon_stream.formats.json_lines import Record
from buffon_stream.formats.table_input import OpenedTable
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.formats.text.delimited import SAMPLE
from buffon_stream.sources.tables.broker_source import BrokerSource, Membership

_MOST_KEYLESS_ROWS = 10_000  # that are held while the columns' names are sought


class KafkaSource(BrokerSource):
    """Reads a topic in a group. It connects when a row, a header or a commit is first needed."""

    def __init__(self, spec: TableSpec, address: KafkaAddress) -> None:
        super().__init__(spec, address.label)
        if spec.format not in (None, "jsonl", "json"):
            raise UsageError(f"each message in {self.label} is read as JSON, not as {spec.format}")
        spec.check_options("jsonl")
        self.address, self._cluster = address, Cluster(address, "read")
        self.membership = Membership(secrets.token_hex(8), must_be_alone=False)
        self.member = Member(self._cluster, self.membership)
        self._names = list(spec.columns) if spec.columns else None
        self._parser_state: dict[str, Any] = {}

    @property
    def problem(self) -> str | None:  # type: ignore[override]
        return self._cluster.trouble

    @property
    def lag(self) -> int | None:  # type: ignore[override]
        return self.member.lag

    def join(self, membership: Membership) -> None:
        self.membership = self.member.membership = membership

    def tolerate_bad_rows(self) -> None:
        super().tolerate_bad_rows()
        self.member.tolerates_bad_rows = True

    def go_to(self, position: dict[str, Any]) -> None:
        place = Place.from_json(position, self.label)
        self._names, self._parser_state = self._names or place.names, place.columns
        self.member.go_to(place)

    def position(self, rows: int) -> dict[str, Any] | None:
        if (place := self.member.place_after(rows)) is None:
            return None
        named = msgspec.structs.replace(place, names=self._names, columns=self._parser_state)
        return named.to_json()

    def acknowledge(self, position: dict[str, Any]) -> None:
        self.member.acknowledge(Place.from_json(position, self.label))

    def note_delivered(self, rows: int) -> None:
        self.member.note_delivered(rows)

    def stop(self) -> None:
        self.member.stop()

    def _release(self) -> None:
        self.member.close()

    def _open(self) -> OpenedTable:
        first: list[TopicBatch] = []
        records: list[Record] = []
        rows = 0
        while not self._names:
            if rows >= _MOST_KEYLESS_ROWS:
                raise InputFormatError(
                    f"none of the first {rows:,} messages in {self.label} is a JSON object with a "
                    "key, so its columns are not known. List them in columns"
                )
            first.append(self.member.take())
            rows += len(first[-1])
            records = list(filter(None, first[-1].records))[:SAMPLE]
            self._names = list(dict.fromkeys(key for record in records for key in record))
        layout = Layout("jsonl", tuple(self._names), first_records=records)
        return OpenedTable(layout, self._arriving(first))

    def _arriving(self, first: list[TopicBatch]) -> Iterator[TopicBatch]:
        while True:
            yield first.pop(0) if first else self.member.take()

    def _batches(self, table: OpenedTable) -> Iterator[FileBatch]:
        if self._parser:
            self._parser.restore(self._parser_state)
        for part in super()._batches(table):
            if self._parser:
                self._parser_state = self._parser.state()
            yield part
