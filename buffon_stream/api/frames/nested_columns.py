"""Nested fields in users' tables, which are plain columns while the formulas run.

Each library has a subclass that takes a field out of a column of structs or dicts, and puts one in.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from buffon_stream.api.frames.frame_kinds import is_a
from buffon_stream.errors import InputFormatError
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.nested.known_fields import outline_of_structs
from buffon_stream.sources.tables.hidden_copies import bare_name

Steps = tuple[str, ...]


def _misfit(path: FieldPath, depth: int, found: str) -> InputFormatError:
    parent = ".".join(path.steps[:depth])
    return InputFormatError(f"the table: {parent!r} {found}, so it has no field {path!r}")


class NestedColumns(ABC):
    """Works on one library's tables. It never changes the one that it is given."""

    def names(self, table: Any) -> Sequence[Any]:
        return list(table.columns)

    @abstractmethod
    def examples(self, table: Any, name: str) -> Iterable[Any]:
        """Give values that show all the fields of a column."""

    @abstractmethod
    def field(self, table: Any, path: FieldPath) -> Any:
        """Give a field as a column. Raise if one of its parents is no struct, dict or null."""

    @abstractmethod
    def edited(self, table: Any, path: FieldPath, values: Any) -> Any:
        """Give a field's outermost column with the field set, or without it if `values` is None."""

    @abstractmethod
    def with_column(self, table: Any, name: str, column: Any) -> Any:
        """Give the table with a column replaced or added, or without it if that is None."""


class _Arrow(NestedColumns):
    def names(self, table: Any) -> Sequence[Any]:
        return list(table.schema.names)

    def examples(self, table: Any, name: str) -> Iterable[Any]:
        return outline_of_structs([table.schema.field(name)]).values()

    def _whole(self, column: Any) -> Any:
        return column.combine_chunks() if hasattr(column, "chunks") else column

    def field(self, table: Any, path: FieldPath) -> Any:
        from buffon_stream.formats.nested.arrow_fields import field_of, misfit_in

        if problem := misfit_in(table.schema, path):
            raise InputFormatError(f"the table: {problem}")
        return field_of(self._whole(table[path.steps[0]]), path.steps[1:])

    def edited(self, table: Any, path: FieldPath, values: Any) -> Any:
        from buffon_stream.formats.nested.arrow_fields import with_field, without_fields

        root, steps = path.steps[0], path.steps[1:]
        if root not in self.names(table):
            return with_field(None, steps, self._whole(values))
        column = self._whole(table[root])
        if values is None:
            return without_fields(column, [steps])
        return with_field(column, steps, self._whole(values), table.schema.field(root).nullable)

    def with_column(self, table: Any, name: str, column: Any) -> Any:
        if (at := table.schema.get_field_index(name)) < 0:
            return table.append_column(name, column)
        if column is None:
            return table.remove_column(at)
        from buffon_stream.api.frames.arrow_frames import without_pandas_dtype

        table = table.set_column(at, table.schema.field(at).with_type(column.type), column)
        return without_pandas_dtype(table, name)


class _Polars(NestedColumns):
    def _outline(self, kind: Any) -> Any:
        is_struct = kind == sys.modules["polars"].Struct
        return {f.name: self._outline(f.dtype) for f in kind.fields} if is_struct else None

    def examples(self, table: Any, name: str) -> Iterable[Any]:
        return [self._outline(table.schema[name])]

    def field(self, table: Any, path: FieldPath) -> Any:
        polars, column = sys.modules["polars"], table[path.steps[0]]
        for depth, step in enumerate(path.steps[1:], 1):
            if column.dtype not in (polars.Struct, polars.Null):
                raise _misfit(path, depth, f"is of the type {column.dtype}, not a struct")
            if (column := self._fields(column).get(step)) is None:
                return polars.Series([None] * len(table))
        return column

    def _fields(self, column: Any) -> dict[str, Any]:
        if column is None or column.dtype != sys.modules["polars"].Struct:
            return {}
        return column.struct.unnest().to_dict()  # type: ignore[no-any-return]

    def _edited(self, column: Any, steps: Steps, values: Any) -> Any:
        if not steps:
            return values
        polars, fields = sys.modules["polars"], self._fields(column)
        if values is None and steps[0] not in fields:
            return column
        fields[steps[0]] = self._edited(fields.get(steps[0]), steps[1:], values)
        if not (fields := {name: inner for name, inner in fields.items() if inner is not None}):
            return polars.Series([None] * len(column))
        struct = polars.DataFrame(fields).to_struct()
        if values is None and column.has_nulls():
            return polars.select(polars.when(column.is_not_null()).then(struct)).to_series()
        return struct

    def edited(self, table: Any, path: FieldPath, values: Any) -> Any:
        return self._edited(table.get_column(path.steps[0], default=None), path.steps[1:], values)

    def with_column(self, table: Any, name: str, column: Any) -> Any:
        columns = table.to_dict() | {name: column}
        return sys.modules["polars"].DataFrame({n: c for n, c in columns.items() if c is not None})


def _is_null(value: Any) -> bool:
    is_nan = isinstance(value, float) and value != value
    return is_nan or value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def _as_list(column: Any) -> list[Any]:
    for method in ("to_pylist", "tolist"):
        if hasattr(column, method):
            return list(getattr(column, method)())
    return list(column)


def _edited_dict(parent: Any, steps: Steps, value: Any, is_dropped: bool) -> Any:
    if not steps:
        return value
    if is_dropped and (_is_null(parent) or steps[0] not in parent):
        return parent
    members = {} if _is_null(parent) else dict(parent)
    members[steps[0]] = _edited_dict(members.get(steps[0]), steps[1:], value, is_dropped)
    if is_dropped and not steps[1:]:
        del members[steps[0]]
    return members


class _Dicts(NestedColumns):
    """For a dict of arrays or lists, whose cells may be dicts."""

    def names(self, table: Any) -> Sequence[Any]:
        return list(table)

    def examples(self, table: Any, name: str) -> Iterable[Any]:
        return _as_list(table[name])

    def field(self, table: Any, path: FieldPath) -> Any:
        values = _as_list(table[path.steps[0]])
        for depth, step in enumerate(path.steps[1:], 1):
            for row, parent in enumerate(values):
                if not isinstance(parent, Mapping):
                    if not _is_null(parent):
                        raise _misfit(path, depth, f"is not a dict in the row at position {row}")
                    parent = {}
                elif step not in parent:
                    for key in (key for key in parent if bare_name(str(key)) == bare_name(step)):
                        found = f"has {key!r} in place of {step!r} in the row at position {row}"
                        raise _misfit(path, depth, found)
                values[row] = parent.get(step)
        return values

    def edited(self, table: Any, path: FieldPath, values: Any) -> Any:
        root, steps = path.steps[0], path.steps[1:]
        parents = _as_list(table[root]) if root in self.names(table) else [None] * len(values)
        if values is None:
            return [_edited_dict(parent, steps, None, True) for parent in parents]
        pairs = zip(parents, _as_list(values), strict=True)
        return [_edited_dict(p, steps, None if _is_null(v) else v, False) for p, v in pairs]

    def with_column(self, table: Any, name: str, column: Any) -> Any:
        return {n: c for n, c in {**table, name: column}.items() if c is not None}


class _Pandas(_Dicts):
    """For a frame of pandas. A column of Arrow's structs stays one."""

    def _as_arrow(self, table: Any, name: str) -> Any:
        if name in table.columns and hasattr(table[name].dtype, "pyarrow_dtype"):
            return sys.modules["pyarrow"].table({name: table[name].array.__arrow_array__()})
        return None

    def field(self, table: Any, path: FieldPath) -> Any:
        if (arrow := self._as_arrow(table, path.steps[0])) is None:
            return super().field(table, path)
        return sys.modules["pandas"].arrays.ArrowExtensionArray(_Arrow().field(arrow, path))

    def edited(self, table: Any, path: FieldPath, values: Any) -> Any:
        if (arrow := self._as_arrow(table, path.steps[0])) is None:
            return super().edited(table, path, values)
        values = None if values is None else sys.modules["pyarrow"].array(values)
        column = _Arrow().edited(arrow, path, values)
        return sys.modules["pandas"].arrays.ArrowExtensionArray(column)

    def with_column(self, table: Any, name: str, column: Any) -> Any:
        if column is None:
            return table.drop(columns=[name])
        if isinstance(column, list):  # or pandas would turn integers with gaps into floats
            column = np.fromiter(column, object, len(column))
        table = table.copy(deep=False)
        table[name] = column
        return table


def nested_columns_for(table: Any) -> NestedColumns:
    """Give what works on the nested columns of a table that `frame_of` takes."""
    if isinstance(table, Mapping):
        return _Dicts()
    if is_a(table, "pandas", "DataFrame"):
        return _Pandas()
    return _Polars() if is_a(table, "polars", "DataFrame") else _Arrow()
