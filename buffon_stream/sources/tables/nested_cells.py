"""The nested fields that one reader of a table wants or changes, and the rows that lack room."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from buffon_stream.errors import InputFormatError
from buffon_stream.field_paths import is_inside, paths_among
from buffon_stream.formats.batches import ArrowBatch, JsonBatch, Layout, Offsets
from buffon_stream.formats.json_lines import Record, json_spans, spans_of
from buffon_stream.formats.nested.json_fields import OpenedRecords, flat_records
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.sources.tables.hidden_copies import other_spellings


class NestedCells:
    """Finds the `wanted` names that are nested, and checks the parents of the `changed` ones."""

    def __init__(
        self,
        label: str,
        names: Sequence[str],
        layout: Layout,
        wanted: Sequence[str],
        changed: Collection[str],
    ) -> None:
        fields = KnownFields.of(names, layout)
        self.wanted = {name: path for name in wanted if (path := fields.find(name))}
        self._names, self._changed = names, changed
        self._listed = [path for path in fields.listed.values() if path not in changed]
        # What lies inside something that is replaced or dropped as a whole does not go out.
        self._hidden = [
            path for path in paths_among(changed) if not any(is_inside(path, n) for n in changed)
        ]
        self._checked = [*self._hidden, *(p for p in self.wanted.values() if not p.is_listed)]
        self._opened = OpenedRecords([])
        if layout.schema is not None and self._checked:
            from buffon_stream.formats.nested.arrow_fields import misfit_in  # needs pyarrow

            for path in self._checked:
                if problem := misfit_in(layout.schema, path):
                    raise InputFormatError(f"{label}: {problem}")

    def _open(self, batch: JsonBatch) -> OpenedRecords:
        if self._opened.records is not batch.records:
            self._opened = OpenedRecords(batch.records)
        return self._opened

    def problems(self, batch: JsonBatch) -> Iterator[tuple[int, str]]:
        """Yield each row in which a parent is no object, or a changed field has a raw copy."""
        for path in self._checked:
            for row, parent in self._open(batch).misfits(path):
                yield row, f"{parent!r} is not an object here, so it has no field {path!r}"
        for path in self._hidden:
            yield from other_spellings(self._open(batch), path, self._changed)

    def json_spans(self, batch: JsonBatch, name: str) -> tuple[bytes, Offsets, Offsets]:
        """Give a field's or a column's values as one text, with where each starts and ends."""
        if name not in self.wanted:
            return json_spans(batch, name)
        return spans_of(self._open(batch).texts(self.wanted[name], b""))

    def array(self, batch: ArrowBatch, name: str) -> Any:
        """Give a wanted field of Arrow's structs, or else the column of that name."""
        if name not in self.wanted:
            return batch.table.column(name)
        from buffon_stream.formats.nested.arrow_fields import field_of  # needs pyarrow

        root, *steps = self.wanted[name].steps
        return field_of(batch.table.column(root), tuple(steps))

    def as_columns(self, batch: JsonBatch) -> list[Record]:
        """Give the records as an output with a header sees them, to find keys that it lacks."""
        roots = {path.steps[0] for path in (*self._hidden, *self._listed)}.difference(self._names)
        if not roots or roots.isdisjoint(itertools.chain.from_iterable(batch.records)):
            return batch.records
        return flat_records(batch.records, self._names, self._changed, self._listed)
