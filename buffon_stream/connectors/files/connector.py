"""The connector of regular files, which picks the sink that suits what is written."""

from __future__ import annotations

from datetime import timedelta
from pathlib import Path

from buffon_stream.connectors.connector import Connector, Destination, is_address
from buffon_stream.connectors.files.sample_files import FileSink
from buffon_stream.connectors.files.sealed_files import SealedFileSink
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS
from buffon_stream.sinks.protocol import Column, Sink


class Files(Connector):
    """Takes every path that no other connector recognizes."""

    noun = "a file"
    settings = ("rotate",)

    def recognizes(self, place: str) -> bool:
        return not is_address(place)

    def sink(self, destination: Destination, column: Column) -> Sink:
        path = Path(destination.to)
        if column.shape:
            from buffon_stream.connectors.files.table_files import TableFileSink  # slow to import

            return TableFileSink(path, column.shape)
        assert not isinstance(destination.rotate, timedelta)
        if SAMPLE_FORMATS[column.format].footer_bytes:
            return SealedFileSink(path, column, destination.rotate)
        return FileSink(path, column, destination.rotate)
