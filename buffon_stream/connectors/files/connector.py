"""The connector of regular files, which picks the sink that suits what is written."""

from __future__ import annotations

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from buffon_stream.connectors.connector import Connector, Destination, is_address
from buffon_stream.connectors.files.rotation import RotatingSink
from buffon_stream.connectors.files.sample_files import FileSink
from buffon_stream.connectors.files.sealed_files import SealedDraftSink, SealedFileSink
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS
from buffon_stream.sinks.protocol import Column, Sink

if TYPE_CHECKING:
    from buffon_stream.formats.table_shapes import TableShape


class Files(Connector):
    """Takes every path that no other connector recognizes."""

    noun = "a file"
    settings = ("rotate",)

    def recognizes(self, place: str) -> bool:
        return not is_address(place)

    def sink(self, destination: Destination, column: Column) -> Sink:
        path, rotate = Path(destination.to), destination.rotate
        if column.shape:
            return _table_sink(path, column.shape, rotate)
        is_sealed = SAMPLE_FORMATS[column.format].footer_bytes
        if isinstance(rotate, timedelta):
            part_sink = SealedDraftSink if is_sealed else FileSink
            return RotatingSink(path, rotate, lambda draft: part_sink(draft, column))
        return (SealedFileSink if is_sealed else FileSink)(path, column, rotate)


def _table_sink(path: Path, shape: TableShape, rotate: int | timedelta | None) -> Sink:
    from buffon_stream.connectors.files.table_files import TableFileSink  # slow to import
    from buffon_stream.connectors.files.table_parts import TablePartSink

    if rotate is None:
        return TableFileSink(path, shape)
    limit = None if isinstance(rotate, timedelta) else rotate
    return RotatingSink(path, rotate, lambda draft: TablePartSink(draft, shape, limit))
