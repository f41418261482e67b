"""Reading a table from a file, a folder, a pipe or a command, a batch of rows at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from buffon_stream.errors import BuffonError, RunError, UsageError
from buffon_stream.file_access.byte_streams import ByteStream, CommandStream, open_path
from buffon_stream.file_access.feeds import Feed, feed_of
from buffon_stream.formats.batches import FileBatch
from buffon_stream.formats.compression import reopened, unpacked
from buffon_stream.formats.table_input import (
    OpenedTable,
    TableInput,
    listed_layout,
    open_content,
    open_folder,
)
from buffon_stream.formats.table_options import TableSpec as TableSpec
from buffon_stream.formats.table_positions import POSITION_VERSION, Position, RecentPositions
from buffon_stream.formats.text.lines import PATIENCE
from buffon_stream.sources.tables.table_source import TableSource


def open_table(spec: TableSpec, skips_notes: bool = True) -> TableSource:
    """Make the source of the kind that a table's spec names. This waits for nothing."""
    if spec.path not in (None, "-") and os.path.isdir(spec.path or ""):
        return FolderReader(spec)
    return TableReader(spec, skips_notes=skips_notes)


class FolderReader(TableSource):
    """A table whose parts are the files of a folder.

    It gives no position, since a part may have changed. A resumed run reads the rows that were
    done again, and checks them, as it does those of a command.
    """

    def __init__(self, spec: TableSpec) -> None:
        super().__init__(spec, os.fsdecode(spec.path or ""))

    def _open(self) -> OpenedTable:
        return open_folder(self.label, self.spec)

    def position(self, rows: int) -> None:
        return None

    def go_to(self, position: dict[str, Any]) -> None:
        raise UsageError(f"{self.label} is a folder, so it is read from its start")

    def stop(self) -> None:
        """A folder loses nothing at a stop."""

    def _release(self) -> None:
        """The folder's reader closes each part itself."""


def _open_bytes(spec: TableSpec) -> tuple[ByteStream, Feed]:
    path = None if spec.path is None else os.fsdecode(spec.path)
    stream = (
        CommandStream(spec.command or (), spec.folder, "the table")
        if path is None
        else open_path(path, "the table")
    )
    stream.expect_rows(PATIENCE)
    feed = feed_of(stream, path)
    feed.label = stream.label if path is None else "standard input" if path == "-" else path
    return stream, feed


class TableReader(TableSource):
    """A table in the bytes of a file, a pipe or a command. Only a regular file gives positions."""

    def __init__(
        self,
        spec: TableSpec,
        opened: tuple[ByteStream, Feed] | None = None,
        skips_notes: bool = True,
    ) -> None:
        """Open the spec's source, unless the caller has `opened` it and looked at its start.

        Unless it `skips_notes`, no wider header is sought below a row such as Source,Survey.
        Published draws depend on that reading.
        """
        self._stream, self._feed = opened or _open_bytes(spec)
        super().__init__(spec, self._feed.label)
        self._skips_notes = skips_notes
        self._content = self._feed  # once any compression is taken off
        self._can_seek = self._feed.file is not None
        self._resumed = Position(POSITION_VERSION, 0, {})
        self._positions = RecentPositions()

    def _open(self) -> OpenedTable:
        layout = listed_layout(self.spec)
        if layout and layout.is_keyed and self.spec.format and not self._stream.is_file:
            return OpenedTable(layout, self._awaited_batches())  # the spec says all that is needed
        return self._open_content()

    def _awaited_batches(self) -> Iterator[FileBatch]:
        yield from self._open_content().batches

    def _open_content(self) -> OpenedTable:
        self._content, suffix = unpacked(self._feed, os.fsdecode(self.spec.path or ""))
        suffix = self.spec.suffix if self._content is self._feed else suffix
        is_live = not self._stream.is_file
        return open_content(
            TableInput(
                self.spec,
                self._content,
                suffix,
                is_live,
                self._skips_notes,
                self._tolerates_bad_rows,
            )
        )

    def stop(self) -> None:
        self._stream.stop()

    def _release(self) -> None:
        self._stream.close()

    def _cause(self, error: BuffonError) -> BuffonError:
        """Prefer the failure of the source, which would be why its bytes stop making sense."""
        return self._content.failure or error

    def position(self, rows: int) -> dict[str, Any] | None:
        """Give a position, if its last row is in one of the latest few thousand batches."""
        if rows and rows == self._resumed.rows:
            return self._resumed.to_json()
        position = self._positions.after(rows)
        return position.to_json() if position else None

    def go_to(self, position: dict[str, Any]) -> None:
        if not self._can_seek:
            raise UsageError(f"{self.label} is not a regular file, so it is read from its start")
        self._resumed = Position.from_json(position, self.label)

    def _batches(self, table: OpenedTable) -> Iterator[FileBatch]:
        """Yield the batches from the resumed position on, and note the position after each."""
        resumed, lines = self._resumed, table.lines
        if self._parser:
            self._parser.restore(resumed.columns)
        batches, rows = table.batches, 0
        if lines and resumed.place:
            self._content = reopened(self._feed, resumed.place.offset)
            lines.go_to(resumed.place, self._content)
            rows = lines.count = resumed.rows_before_place
        elif table.batches_from and resumed.rows:
            batches, rows = table.batches_from(resumed.rows), resumed.rows
        place, rows_before_place = None, 0
        for batch in filter(len, batches):
            # A piece of text may give several batches, and is taken only after the last of them.
            if lines and (piece_start := lines.place()) != place:
                place, rows_before_place = piece_start, rows
            done = min(max(resumed.rows - rows, 0), len(batch))
            rows += done
            for part in self._parts(batch[done:] if done else batch):
                first_row, rows = rows, rows + len(part)
                if self._can_seek:
                    columns = self._parser.state() if self._parser else {}
                    end = Position(POSITION_VERSION, rows, columns, place, rows_before_place)
                    self._positions.add(first_row, end)
                yield part
        if rows < resumed.rows:
            raise RunError(f"cannot resume: {self.label} now has fewer than {resumed.rows:,} rows")
