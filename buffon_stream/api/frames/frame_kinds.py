"""Telling which library made a user's table."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from buffon_stream.api.frames.frame_protocol import ArraysFrame, Frame, PolarsFrame
from buffon_stream.api.frames.pandas_frames import PandasFrame
from buffon_stream.errors import UsageError


def is_a(table: object, module: str, kind: str) -> bool:
    """Test a table's class without an import: a library that is not loaded has made no table."""
    return isinstance(table, getattr(sys.modules.get(module), kind, ()))


def is_frame(table: object) -> bool:
    """Say whether this looks like one table, as against an iterable of them."""
    return isinstance(table, Mapping) or hasattr(table, "columns")


def is_dask_frame(table: object) -> bool:
    return is_a(table, "dask.dataframe", "DataFrame")


def frame_of(table: Any) -> Frame:
    """Wrap a user's table in the Frame for its library."""
    if isinstance(table, Frame):
        return table
    if isinstance(table, Mapping):
        return ArraysFrame(table)
    if is_a(table, "pandas", "DataFrame"):
        return PandasFrame(table)
    if is_a(table, "polars", "DataFrame"):
        return PolarsFrame(table, table.columns, len(table))
    if is_a(table, "pyarrow", "RecordBatch") or is_a(table, "pyarrow", "Table"):
        from buffon_stream.api.frames.arrow_frames import ArrowFrame

        return ArrowFrame(table)
    if is_dask_frame(table):
        raise UsageError("a Dask frame cannot be a batch. Give it to apply")
    hint = ". Call collect() on it first" if hasattr(table, "collect") else ""
    raise UsageError(
        "a table is a dict of arrays, or a frame of pandas, Polars or pyarrow, "
        f"not a {type(table).__name__}{hint}"
    )
