"""Which nested fields a table has, as far as its schema or its first records show."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from buffon_stream import limits
from buffon_stream.field_paths import FieldPath, steps_of
from buffon_stream.formats.batches import Layout


def _is_struct(kind: Any) -> bool:
    return type(kind).__name__ == "StructType"  # with no import of pyarrow


def outline_of_structs(fields: Iterable[Any]) -> dict[str, Any]:
    """Give a record with the keys of Arrow's fields, and of the structs among them."""
    return {
        field.name: outline_of_structs(field.type) if _is_struct(field.type) else None
        for field in fields
    }


def _examples(layout: Layout) -> Iterator[Mapping[str, Any]]:
    if layout.schema is not None:
        yield outline_of_structs(layout.schema)
    for record in layout.first_records:
        for key, text in record.items():
            with suppress(ValueError, RecursionError):
                yield {key: json.loads(bytes(text), parse_int=str)}


class KnownFields:
    """Finds what dotted names mean in a table with these columns. A column's own name wins.

    `examples` gives records that show the fields, or is None if no column can hold an object.
    If the columns `are_listed` and not seen, a dotted one is looked for in each record anew.
    """

    def __init__(
        self,
        names: Collection[str],
        examples: Callable[[], Iterable[Mapping[str, Any]]] | None,
        are_listed: bool = False,
    ) -> None:
        self.names, self.can_nest = set(names), examples is not None
        self._examples = examples
        self.listed: dict[str, FieldPath] = {}
        for name in names if are_listed else ():
            if "." in name and all(steps := name.split(".")):
                self.listed[name] = path = FieldPath.of(steps)
                path.is_listed = True

    @classmethod
    def of(cls, names: Collection[str], layout: Layout | None) -> KnownFields:
        """Make those of a file or a stream. With no layout, its header has not come."""
        if layout is None:
            return cls(names, tuple)
        if not layout.is_keyed and layout.schema is None:
            return cls(names, None)
        return cls(names, partial(_examples, layout), layout.is_keyed and not layout.first_records)

    @cached_property
    def seen(self) -> dict[str, FieldPath]:
        """The fields that the examples show. Of two with one name, the less deep one wins."""
        found: dict[tuple[str, ...], None] = {}
        waiting: deque[tuple[tuple[str, ...], Any]] = deque()
        waiting.extend(((), record) for record in (self._examples or tuple)())
        while waiting:
            above, parent = waiting.popleft()
            for key, value in parent.items():
                if isinstance(key, str):
                    found[*above, key] = None
                    if isinstance(value, Mapping) and len(above) < limits.NESTING:
                        waiting.append(((*above, key), value))
        paths = (FieldPath.of(steps) for steps in found if steps[1:] and steps[0] in self.names)
        seen: dict[str, FieldPath] = {}
        for path in paths:
            if path not in self.names:
                seen.setdefault(path, path)
        return seen

    def find(self, name: str) -> FieldPath | None:
        """Give the nested field that a name stands for, if it stands for one.

        A parent of which no field has been seen, such as one that was null so far, may have any.
        """
        if name in self.names or "." not in name or not self.can_nest:
            return self.listed.get(name)
        if name in self.seen:
            return self.seen[name]
        parent = name
        while parent := parent.rpartition(".")[0]:
            if parent in self.names or parent in self.seen:
                start = steps_of(self.seen.get(parent) or self.listed.get(parent, parent))
                if any(path.steps[:-1] == start for path in self.seen.values()):
                    return None
                return FieldPath.of([*start, *name[len(parent) + 1 :].split(".")])
        return None
