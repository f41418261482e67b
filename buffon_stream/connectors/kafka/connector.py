"""The connector of Kafka topics. It is all that the rest of the package imports from here."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from buffon_stream.connectors.connector import Connector, Destination
from buffon_stream.connectors.kafka.kafka_addresses import KafkaAddress
from buffon_stream.errors import UsageError, import_extra
from buffon_stream.sinks.protocol import Column, Sink

if TYPE_CHECKING:
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.sources.tables.table_source import TableSource


class Kafka(Connector):
    """Takes kafka:// addresses."""

    noun = "a Kafka topic"
    schemes = ("kafka",)
    address_forms = ("kafka://host:port/topic",)
    only_format = "jsonl"

    def refuse_mistyped(self, path: str) -> None:
        if re.search(r"(?:^|[/\\])kafka:", path.lower()):
            raise UsageError("a Kafka address must start with kafka://")

    def refuse_unreadable(self, address: str) -> None:
        KafkaAddress.for_reading(address)

    def stored_address(self, address: str) -> str:
        """Leave out the hosts, since a cluster may move."""
        parts = KafkaAddress.of(address)
        return f"kafka:///{parts.topic}?group={parts.group}&key={parts.key or ''}"

    def sink(self, destination: Destination, column: Column) -> Sink:
        address = KafkaAddress.for_writing(destination.to)
        import_extra("confluent_kafka", "kafka")
        from buffon_stream.connectors.kafka.kafka_sink import KafkaSink

        return KafkaSink(address, column)

    def table_source(self, spec: TableSpec) -> TableSource:
        address = KafkaAddress.for_reading(str(spec.path))
        import_extra("confluent_kafka", "kafka")
        from buffon_stream.connectors.kafka.kafka_source import KafkaSource

        return KafkaSource(spec, address)
