"""What every source of a table's rows does: it gives batches, a position, and a way to go on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, Self

import numpy as np

from buffon_stream import limits
from buffon_stream.errors import BuffonError, InputFormatError, RunError, near_miss
from buffon_stream.formats.batches import FileBatch, Layout
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.formats.table_input import OpenedTable
from buffon_stream.formats.table_options import TableSpec, option
from buffon_stream.formats.text.cell_numbers import NumberColumn
from buffon_stream.formats.text.first_records import too_wide
from buffon_stream.formats.text.toss_spellings import shown, shown_cell
from buffon_stream.sources.tables.row_parser import RowParser

_PART_BYTES = 1 << 25
_CELL_BYTES = 32  # about what a writer holds for a cell that is empty
_REUSED_BYTES = 1 << 24


@cache
def _keep_freed_memory() -> None:
    """Have the C library reuse the memory of one batch for the next.

    glibc gives freed memory back to the system beyond twice the largest block that it has freed.
    Each batch would then fault all its pages in again. This block is never touched, so it costs
    nothing, there or elsewhere.
    """
    np.empty(_REUSED_BYTES, np.uint8)


class TableSource(ABC):
    """A source of rows. One thread reads, and waits as long as it must. Any other may close it.

    Making one waits for nothing. The header is read when `names` or `layout` is first needed.
    A kind of source fills in the abstract methods. This class checks the columns' names, and
    bounds the size of a batch.
    """

    def __init__(self, spec: TableSpec, label: str) -> None:
        _keep_freed_memory()
        self.spec, self.label = spec, label
        self._table: OpenedTable | None = None
        self._parser: RowParser | None = None
        self._ready: Iterator[FileBatch] = iter(())
        self._failure: BuffonError | None = None
        self._tolerates_bad_rows = False

    @abstractmethod
    def _open(self) -> OpenedTable:
        """Wait for the table's header."""

    @abstractmethod
    def position(self, rows: int) -> dict[str, Any] | None:
        """Give the position after the table's first `rows` rows, as JSON for `go_to`.

        It holds that number under "rows". Give None if the source cannot go on from there. Any
        thread may ask.
        """

    @abstractmethod
    def go_to(self, position: dict[str, Any]) -> None:
        """Make the first read start at a position that a source of this same table gave.

        Call it after `want`. It waits for nothing: the first read does the seeking.
        """

    @abstractmethod
    def stop(self) -> None:
        """Have `read` give the rows that a live source has sent, and then raise SourceStopped."""

    @abstractmethod
    def _release(self) -> None:
        """Give up whatever is open, and end a read that waits."""

    def _batches(self, table: OpenedTable) -> Iterator[FileBatch]:
        """Yield the batches that `read` gives. A source that notes positions overrides this."""
        for batch in table.batches:
            yield from self._parts(batch)

    def _cause(self, error: BuffonError) -> BuffonError:
        """Give the error to report, which may be one that lies behind the error that was met."""
        return error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the source. A command is ended, and a read that waits raises RunError."""
        self._failure = self._failure or RunError(f"{self.label} was closed")
        self._release()

    def _failed(self, error: BuffonError) -> BuffonError:
        self._failure = self._failure or self._cause(error)
        return self._failure

    def _opened(self) -> OpenedTable:
        if not self._table:
            if self._failure:
                raise self._failure
            try:
                table = self._open()
                if len(table.layout.headings) > limits.COLUMNS:
                    raise too_wide(self.label)
                self._require(table, self.spec.columns or (), ", which columns lists")
            except BuffonError as error:
                raise self._failed(error) from None
            self._table, self._ready = table, self._batches(table)
        return self._table

    @property
    def layout(self) -> Layout:
        return self._opened().layout

    @property
    def names(self) -> list[str]:
        """The columns' names. Unlike the layout's headings, no two are alike."""
        return list(self._opened().names)

    def require(self, names: Iterable[str]) -> None:
        """Raise unless each of these is the name of a column."""
        self._require(self._opened(), names)

    def _require(self, table: OpenedTable, names: Iterable[str], why: str = "") -> None:
        known, layout = table.names, table.layout
        fields = KnownFields.of(known, layout)
        for name in names:
            if name in known or fields.find(name):
                continue
            if not known:
                raise InputFormatError(f"{self.label} is empty: it has no column {name!r}")
            pairs = zip(known, layout.headings, strict=True)
            if alike := [own for own, heading in pairs if heading == name]:
                problem = f"{len(alike)} columns are headed {name!r}. Call them {shown(alike)}"
                raise InputFormatError(f"{self.label}: {problem}")
            hint = near_miss(name, known) or self._columns_hint(table)
            raise InputFormatError(f"{self.label} has no column {name!r}{why}.{hint}")

    def _columns_hint(self, table: OpenedTable) -> str:
        """Say what the columns are. A header that was only guessed may be a row of raw values."""
        layout, names = table.layout, table.names
        is_guessed = layout.is_delimited or layout.sheet is not None
        if not is_guessed or self.spec.header is not None:
            hint = f" It has {shown(names)}."
        else:
            hint = f" It has {shown_cell(names, f'{len(names):,} other headings')}."
            hint += f" If that is not the header, give its line: {option('header', 'N')}"
        if layout.is_delimited and len(names) == 1 and " " in names[0]:
            hint = hint.removesuffix(".")
            hint += f". If spaces separate its columns, give {option('separator', 'space')}"
        return hint

    def want(self, names: Iterable[str]) -> None:
        """Before the first read, have the batches give these columns as numbers.

        This suits a table's only reader. Each of several has a `RowParser` of its own.
        """
        self._parser = RowParser(self, list(names), (), False, False)

    def tolerate_bad_rows(self) -> None:
        """Before the header is read, ask that a row which cannot be read does not end the table.

        It then keeps its place in its batch, with missing cells, and is listed in `faults`.
        """
        self._tolerates_bad_rows = True

    def read(self) -> FileBatch | None:
        """Give the whole rows that have come, at least one, or None at the end.

        The rows before a bad one come first. Then every call raises its error.
        """
        if self.layout and self._failure:
            raise self._failure
        try:
            return next(self._ready, None)
        except BuffonError as error:
            raise self._failed(error) from None
        except BaseException:
            self.close()  # or the next read would find an end
            raise

    def _parts(self, batch: FileBatch) -> Iterator[FileBatch]:
        """Cut a batch into parts of a bounded size, with the numbers that `want` asked for."""
        # An output may give each row a cell and a key for every column, however short the row is.
        row_bytes = sum(len(name) + _CELL_BYTES for name in self._opened().names)
        step = _PART_BYTES // max(row_bytes, 1) + 1
        for start in range(0, len(batch), step):
            part = batch[start : start + step]
            yield from self._parser.pieces(part) if self._parser else [part]

    def number_column(self, name: str) -> NumberColumn:
        """Make a parser for the numbers of one column, as this table writes them."""
        if make := self._opened().number_column:
            return make(name)
        return NumberColumn(is_plain=True, has_tosses=not self.spec.lone_column)
