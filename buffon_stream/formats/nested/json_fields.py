"""Reading, setting and removing fields inside JSON records. Other values keep their text."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

import msgspec

from buffon_stream.field_paths import FieldPath, steps_of
from buffon_stream.formats.json_lines import Record, lenient_record

Steps: TypeAlias = tuple[str, ...]
Object: TypeAlias = dict[str, Any]  # its values are texts, or the objects that have been opened

NULL = msgspec.Raw(b"null")
_NO_OBJECT = ValueError, RecursionError, msgspec.DecodeError
_objects = msgspec.json.Decoder(list[Record | None]).decode
_object = msgspec.json.Decoder(Record | None).decode


class OpenedRecords:
    """Records whose nested objects are decoded a level at a time, as names lead into them.

    A record that has the dotted name itself as a key is not looked into. Only copies of records
    may be changed, and they then hold the changed objects, ready to be encoded.
    """

    def __init__(self, records: Sequence[Object]) -> None:
        self.records = records
        self._levels: dict[Steps, list[Any]] = {(): list(records)}
        self._attached: set[Steps] = {()}
        self._misfits: dict[Steps, list[int]] = {}

    def objects(self, steps: Steps) -> list[Any]:
        """Give each record's object at the end of some keys, or None if it has none."""
        if steps not in self._levels:
            key, parents = steps[-1], self.objects(steps[:-1])
            texts = [parent.get(key, NULL) if parent else NULL for parent in parents]
            try:
                self._levels[steps] = _objects(b"[%s]" % b",".join(texts))
            except _NO_OBJECT:
                self._levels[steps] = [self._alone(steps, *pair) for pair in enumerate(texts)]
        return self._levels[steps]

    def _alone(self, steps: Steps, row: int, text: msgspec.Raw) -> Object | None:
        try:
            try:
                return _object(text)
            except msgspec.DecodeError:  # such as for Python's NaN
                return None if bytes(text) == b"NaN" else lenient_record(bytes(text).decode())
        except _NO_OBJECT:
            self._misfits.setdefault(steps, []).append(row)
            return None

    def misfits(self, path: FieldPath) -> Iterable[tuple[int, str]]:
        """Yield each row in which a field's parent is neither an object nor null, with its name."""
        self.objects(path.steps[:-1])
        for depth in range(1, len(path.steps)):
            for row in self._misfits.get(path.steps[:depth], ()):
                if path not in self.records[row]:
                    yield row, ".".join(path.steps[:depth])

    def _has_key(self, path: FieldPath) -> list[int]:
        name = str(path)
        return [row for row, record in enumerate(self.records) if name in record]

    def texts(self, path: FieldPath, absent: Any) -> list[Any]:
        """Give a field's JSON text in each record."""
        key, parents = path.steps[-1], self.objects(path.steps[:-1])
        texts = [parent.get(key, absent) if parent else absent for parent in parents]
        for row in self._has_key(path):
            texts[row] = self.records[row][path]
        return texts

    def _to_change(self, steps: Steps) -> list[Any]:
        """Give the objects at some keys, after putting them in the place of their texts."""
        objects = self.objects(steps)
        if steps not in self._attached:
            self._attached.add(steps)
            key = steps[-1]
            for parent, inner in zip(self._to_change(steps[:-1]), objects, strict=True):
                if inner is not None:
                    parent[key] = inner
        return objects

    def _made(self, steps: Steps, row: int) -> Object:
        objects = self._to_change(steps)
        if objects[row] is None:
            objects[row] = self._made(steps[:-1], row)[steps[-1]] = {}
        return objects[row]  # type: ignore[no-any-return]

    def remove(self, names: Collection[str]) -> None:
        """Remove columns and fields. Do this before any other change."""
        for name in sorted(names, key=lambda name: len(steps_of(name))):
            *above, key = steps_of(name)
            for parent in filter(None, self._to_change(tuple(above))):
                parent.pop(key, None)
            for row in self._has_key(name) if isinstance(name, FieldPath) else ():
                del self.records[row][name]

    def blank(self, name: str) -> None:
        """Make a column or a field null where it is present, so that its key keeps its place."""
        *above, key = steps_of(name)
        for parent in filter(None, self._to_change(tuple(above))):
            if key in parent:
                parent[key] = NULL
        for row in self._has_key(name) if isinstance(name, FieldPath) else ():
            self.records[row][name] = NULL

    def put(self, name: str, texts: Sequence[bytes]) -> None:
        """Set a column or a field in each record, and make the parents that it lacks."""
        above, key, raw = steps_of(name)[:-1], steps_of(name)[-1], msgspec.Raw
        parents = self._to_change(above)
        if isinstance(name, FieldPath) and (rows := self._has_key(name)):
            parents = parents.copy()
            for row in rows:
                self.records[row][str(name)], parents[row] = raw(texts[row]), {}
        if above and None in parents:
            parents = [self._made(above, n) if p is None else p for n, p in enumerate(parents)]
        for parent, text in zip(parents, texts, strict=True):
            parent[key] = raw(text)


def _is_hollow(value: Any) -> bool:
    return all(map(_is_hollow, value.values())) if isinstance(value, dict) else value == NULL


def flat_records(
    records: Sequence[Record],
    columns: Collection[str],
    removed: Collection[str],
    lifted: Collection[FieldPath],
    blanked: Collection[str] = (),
) -> list[Record]:
    """Copy records for an output with fixed columns, in which each `lifted` field has its own.

    A parent that is none of the `columns` loses those fields, and is left out if no value is left.
    """
    copies: list[Object] = [record.copy() for record in records]
    if lifted:  # what must not go out is taken first, as it may lie inside a lifted field
        copies = flat_records(records, set[str]().union(*records), removed, (), blanked)
    reading = OpenedRecords(copies)
    texts = [reading.texts(path, None) for path in lifted]
    removed = [*removed, *(path for path in lifted if path.steps[0] not in columns)]
    opened = OpenedRecords(copies)
    opened.remove(removed)
    for name in blanked:
        opened.blank(name)
    encode = msgspec.json.Encoder().encode
    for root in {n.steps[0] for n in (*removed, *blanked) if isinstance(n, FieldPath)}:
        for record in copies:
            if root not in columns and _is_hollow(record.get(root)):
                del record[root]
            elif isinstance(value := record.get(root), dict):
                record[root] = msgspec.Raw(encode(value))
    for path, column in zip(lifted, texts, strict=True):
        for record, text in zip(copies, column, strict=True):
            if text is not None:
                record[str(path)] = text
    return copies
