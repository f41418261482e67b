"""What one reader of a table makes of its rows: the numbers that it wants, and the bad rows.

Several stages may read one table, each with its own columns and its own idea of a bad row. So the
batches are shared and never changed, and each stage has a parser.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells, Fault, column_of
from buffon_stream.errors import InputFormatError, UsageError
from buffon_stream.formats.batches import FileBatch, JsonBatch, Layout, TextBatch
from buffon_stream.formats.cell_text import strings
from buffon_stream.formats.columnar import arrow_cells
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.formats.table_positions import ColumnState
from buffon_stream.formats.text.cell_numbers import BadCells, NumberColumn, Parsed
from buffon_stream.formats.text.toss_spellings import shown, shown_cell
from buffon_stream.sources.tables import text_columns
from buffon_stream.sources.tables.hidden_copies import HiddenCopies
from buffon_stream.sources.tables.nested_cells import NestedCells

Mask: TypeAlias = NDArray[np.bool_]


class _Table(Protocol):
    """What a parser asks of a `TableSource`, which has a parser of its own."""

    label: str
    spec: TableSpec

    @property
    def layout(self) -> Layout: ...
    @property
    def names(self) -> list[str]: ...
    def require(self, names: Iterable[str]) -> None: ...
    def number_column(self, name: str) -> NumberColumn: ...


class RowParser:
    """Parses the `wanted` columns of a source's batches, which must come in order.

    A row is bad if the source could not read it, if a wanted cell is no number, or if it holds a
    copy of one of the `changed` columns, which are set or dropped. If the parser
    `refuses_new_keys`, so is a record with a key that is no column. Making one needs the header.
    """

    def __init__(
        self,
        source: _Table,
        wanted: Sequence[str],
        changed: Collection[str],
        skips_bad_rows: bool,
        refuses_new_keys: bool,
    ) -> None:
        self._label, self._skips_bad_rows = source.label, skips_bad_rows
        self._hidden_copies = HiddenCopies(changed)
        if source.layout.schema is not None:
            self._hidden_copies.refuse_in_schema(source.label, source.layout.schema)
        self._wanted, read = wanted, list(map(column_of, wanted))
        self._nested = NestedCells(source.label, source.names, source.layout, read, changed)
        source.require(name for name in read if name not in self._nested.wanted)
        self._places = {name: place for place, name in enumerate(source.names)}
        self._known_keys = {*self._places, *changed} if refuses_new_keys else None
        self._has_listed_columns = source.spec.columns is not None
        self._columns = {n: source.number_column(n) for n in wanted if column_of(n) == n}

    def state(self) -> dict[str, Any]:
        """Give what the cells so far have shown of each column's type and decimal mark, as JSON.

        It is the state after the piece that was last yielded, and serves for any row inside it.
        """
        return {name: msgspec.to_builtins(each.state()) for name, each in self._columns.items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a state. A column that it lacks is left as it is."""
        try:
            states = msgspec.convert(state, dict[str, ColumnState])
        except msgspec.ValidationError as error:
            raise UsageError(f"the stored position in {self._label} is damaged: {error}") from None
        for name in states.keys() & self._columns.keys():
            self._columns[name].restore(states[name])

    def pieces(self, batch: FileBatch, given: Mask | None = None) -> Iterator[FileBatch]:
        """Yield a batch with its numbers, cut where a column's type widens.

        The cells of a row that is not `given` are missing, and it is never bad. A bad row's cells
        are missing too, and its piece lists it in `faults`. A parser that does not skip such rows
        yields those before the first, and then raises its error.
        """
        if not len(batch):
            return
        before = {name: column.state() for name, column in self._columns.items()}
        faults = self._refused_rows(batch, given)
        bad_cells = {name: BadCells() for name in self._wanted}
        found = self._parsed(batch, _without(given, faults, len(batch)), bad_cells)
        bad_rows = faults.keys() | {row for bad in bad_cells.values() for row in bad.problems}
        if self._skips_bad_rows:
            # A cell that was in doubt may be clear once the mark is known, so the state differs.
            cut = min(filter(None, (bad.mark_row for bad in bad_cells.values())), default=None)
        else:
            cut = min(bad_rows, default=None)
        if cut is not None:
            for name, column in self._columns.items():
                column.restore(before[name])
            yield from self.pieces(batch[:cut], None if given is None else given[:cut])
            if not self._skips_bad_rows:
                raise (faults.get(cut) or _cell_faults(batch, bad_cells, [cut])[cut]).error
            yield from self.pieces(batch[cut:], None if given is None else given[cut:])
            return
        if len(bad_rows) > len(faults):  # their other cells must not widen a type
            faults |= _cell_faults(batch, bad_cells, sorted(bad_rows - faults.keys()))
            found = self._parsed(batch, _without(given, faults, len(batch)), bad_cells)
        if faults or batch.faults:
            batch = replace(batch, faults=tuple(faults[row] for row in sorted(faults)))
        yield from self._cut_by_types(batch, found)

    def _refused_rows(self, batch: FileBatch, given: Mask | None) -> dict[int, Fault]:
        """Find the given rows that are bad whatever their numbers are."""
        faults = {fault.row: fault for fault in batch.faults}
        if isinstance(batch, JsonBatch):
            checks = self._hidden_copies.in_records, self._nested.problems, self._new_keys
            for row, problem in (found for check in checks for found in check(batch)):
                place = batch.place(row)
                error = InputFormatError(f"{place}: {problem}")
                faults.setdefault(row, Fault(row, error, place, problem))
        return faults if given is None else {row: faults[row] for row in faults if given[row]}

    def _new_keys(self, batch: JsonBatch) -> Iterator[tuple[int, str]]:
        """Yield each record with a key that is no column, so that no value vanishes."""
        known = self._known_keys
        records = [] if known is None else self._nested.as_columns(batch)
        if known is None or known.issuperset(itertools.chain.from_iterable(records)):
            return
        absence, advice = "is not in the first rows", "give the first row that key"
        if self._has_listed_columns:
            absence, advice = "is not listed in columns", "list it"
        for row, record in enumerate(records):
            if not known.issuperset(record):
                key = next(key for key in record if key not in known)
                problem = f"the key {key!r} {absence}, so the output has no column for it"
                yield row, f"{problem}. Write jsonl, or {advice}"

    def _parsed(
        self, batch: FileBatch, chosen: Mask | None, bad_cells: dict[str, BadCells]
    ) -> dict[str, Parsed | Cells]:
        """Parse the wanted cells of the chosen rows, and note the bad ones."""
        return {name: self._column(batch, name, chosen, bad) for name, bad in bad_cells.items()}

    def _column(
        self, batch: FileBatch, name: str, chosen: Mask | None, bad: BadCells
    ) -> Parsed | Cells:
        if name not in self._columns:
            return self._texts(batch, column_of(name), chosen, bad)
        if isinstance(batch, TextBatch):
            data, (starts, ends) = batch.data, batch.spans(self._places[name])
        elif isinstance(batch, JsonBatch):
            data, starts, ends = self._nested.json_spans(batch, name)
        else:
            array = arrow_cells.plain_array(self._nested.array(batch, name))
            if problem := arrow_cells.type_problem(array):  # of the table, so it is never skipped
                raise arrow_cells.bad_cell(batch.place(0), name, problem)
            if not arrow_cells.is_text(array):
                return arrow_cells.typed_cells(array, chosen, bad)
            data, starts, ends = arrow_cells.text_spans(array)
        ends = ends if chosen is None else np.where(chosen, ends, starts)
        return self._columns[name].parse(data, starts, ends, bad)

    def _texts(self, batch: FileBatch, name: str, chosen: Mask | None, bad: BadCells) -> Cells:
        if isinstance(batch, TextBatch):
            return Cells.of_texts(strings(batch, self._places[name]))
        if isinstance(batch, JsonBatch):
            return text_columns.of_json(*self._nested.json_spans(batch, name), chosen, bad)
        array = arrow_cells.plain_array(self._nested.array(batch, name))
        if (cells := text_columns.of_arrow(array)) is None:
            raise arrow_cells.bad_cell(batch.place(0), name, f"its type, {array.type}, is not text")
        return cells

    def _cut_by_types(
        self, batch: FileBatch, found: dict[str, Parsed | Cells]
    ) -> Iterator[FileBatch]:
        done = 0
        while done < len(batch):
            rest = {
                name: each.after(done) for name, each in found.items() if isinstance(each, Parsed)
            }
            reaches = (self._columns[name].reach(parsed) for name, parsed in rest.items())
            count = min(reaches, default=len(batch) - done)
            span = slice(done, done + count)
            wanted = {
                name: whole.at(span)
                if isinstance(whole, Cells)
                else self._columns[name].cells(rest[name], count)
                for name, whole in found.items()
            }
            yield replace(batch if count == len(batch) else batch[span], wanted=wanted)
            done += count


def _without(given: Mask | None, rows: Collection[int], count: int) -> Mask | None:
    """Give the mask of the given rows other than these, where None stands for all."""
    if not rows:
        return given
    chosen = np.ones(count, np.bool_) if given is None else given.copy()
    chosen[list(rows)] = False
    return chosen


def _cell_faults(
    batch: FileBatch, bad_cells: dict[str, BadCells], rows: list[int]
) -> dict[int, Fault]:
    """Give each of these rows the fault of its first bad cell."""
    faults = {}
    for row, place in zip(rows, batch.places(rows), strict=True):
        name = next(name for name, bad in bad_cells.items() if row in bad.problems)
        cell, problem = bad_cells[name].problems[row]
        name = column_of(name)
        error = arrow_cells.bad_cell(place, name, f"{shown_cell(cell)} {problem}")
        faults[row] = Fault(row, error, place, f"column {name!r}: {shown(cell)} {problem}")
    return faults
