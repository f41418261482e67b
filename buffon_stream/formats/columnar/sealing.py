"""Making an Arrow or Parquet file, whose types come first and whose footer comes last."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import trio

from buffon_stream.blocks.rows import Changed
from buffon_stream.errors import import_extra
from buffon_stream.file_access.feeds import Feed
from buffon_stream.formats.columnar.record_batches import ArrowRows
from buffon_stream.formats.columnar.typed_writing import Typed, Widened
from buffon_stream.formats.compression import file_content
from buffon_stream.formats.table_encoders import Sealer
from buffon_stream.formats.table_shapes import TableShape


class ColumnarSealer(Sealer):
    """Makes an Arrow or Parquet file from rows whose types may change on the way.

    Rows go straight into the file, until a column widens or an Arrow dictionary grows. From then
    on, and wherever a run may be resumed, they wait in the draft. That is a series of Arrow
    streams, each with its own types, from which the file is made at the end. With `work_ahead`,
    rows go into both, and the draft is read only after a crash or a change of type.
    """

    def __init__(
        self, shape: TableShape, draft: Path, append: Callable[[bytes], None], is_resumable: bool
    ) -> None:
        super().__init__(shape, draft, append, is_resumable)
        self._rows = ArrowRows(shape)
        self._encoder: Typed | None = None
        if not is_resumable:
            self._start()

    def _start(self) -> None:
        self._encoder = Typed(self._shape, is_file=True)
        self._begin_file(self._encoder)

    def work_ahead(self) -> None:
        if not self._encoder:
            self._start()

    def _finish(self) -> None:
        assert self._encoder
        self._end_file(self._encoder)
        self._encoder = None

    def add(self, block: Changed) -> None:
        for batch in self._rows.batches(block):
            self._add(batch)

    def _add(self, batch: Any) -> None:
        if self._encoder:
            try:
                self._write(self._encoder.put(batch))
            except Widened:
                self._finish()
                if not self._is_resumable:
                    self.take_up(self._path)
                self._path.unlink()
        if self._is_resumable or not self._encoder:
            self._add_to_draft(batch)

    def _add_to_draft(self, batch: Any) -> None:
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, batch.schema) as writer:
            writer.write_batch(batch)
        self._append(stream.getvalue())

    def take_up(self, path: Path) -> None:
        content = Feed(file_content(path), str(path))
        with pa.OSFile(content.whole_file() if self._shape.compression else str(path)) as file:
            if self._shape.format == "parquet":
                reader = import_extra("pyarrow.parquet", "arrow").ParquetFile(file)
                groups = (reader.read_row_group(n) for n in range(reader.num_row_groups))
                batches = (batch for group in groups for batch in group.to_batches())
            else:
                reader = pa.ipc.open_file(file)
                batches = (reader.get_batch(n) for n in range(reader.num_record_batches))
            for batch in batches:
                self._add_to_draft(batch)

    def _draft_batches(self) -> Iterator[Any]:
        with pa.OSFile(str(self._draft)) as file:
            while file.tell() < file.size():
                trio.from_thread.check_cancelled()
                yield from pa.ipc.open_stream(file)

    def seal(self) -> Path:
        if not self._encoder:
            self._start()
            assert self._encoder
            for batch in self._draft_batches():
                self._encoder.expect(batch)
            for batch in self._draft_batches():
                self._write(self._encoder.put(batch))
        self._finish()
        return self._path
