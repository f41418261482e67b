"""Arrow arrays of any layout: how large each row is once decoded, and copies of some rows.

Dictionaries, views and runs let rows share their values. So a small array can decode to gigabytes,
and an array that pyarrow has filtered can go on holding the values of the rows that were left out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Cells
from buffon_stream.formats.columnar.arrow_cells import bits_of, items_of

Rows: TypeAlias = NDArray[np.int64]
Place: TypeAlias = tuple[int, ...]  # of a nested array: which child it is, at each depth
Recode: TypeAlias = Callable[[Any, Place], Any]  # gives a dictionary array another dictionary

CELL_BYTES = 8  # the least that a value counts for, since even a null becomes an object or a word
_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
_OFFSETS = {pa.string(): "i4", pa.binary(): "i4", pa.large_string(): "i8", pa.large_binary(): "i8"}
_LIST_VIEWS = pa.ListViewType, pa.LargeListViewType
LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.MapType, *_LIST_VIEWS)


def array_of(values: NDArray[Any], missing: NDArray[np.bool_] | None = None) -> Any:
    """Wrap NumPy's values. `pa.array` would import pandas, which takes longer than most runs."""
    values = np.ascontiguousarray(values)
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [_validity(missing), pa.py_buffer(data)])


def array_of_results(cells: Cells) -> Any:
    """Wrap a formula's results, which may be numbers, text or timestamps."""
    if cells.holds_numbers:
        return array_of(cells.values, cells.missing)
    if cells.words is None:
        return array_of(cells.values.view(np.int64), cells.missing).view(pa.timestamp("us", "UTC"))
    texts = [text.encode() for text in cells.words.texts]
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(texts))]
    words = pa.Array.from_buffers(pa.large_string(), len(texts), buffers)
    return words.take(array_of(cells.values, cells.missing)).cast(pa.string())


def _validity(missing: NDArray[np.bool_] | None) -> Any:
    # Up to version 25, pyarrow aborts the process if the entries of a map have a bitmap.
    if missing is None or not missing.any():
        return None
    return pa.py_buffer(np.packbits(~missing, bitorder="little"))


def missing_in(array: Any) -> NDArray[np.bool_]:
    """Say which rows are null, for an array that has a validity bitmap."""
    if array.null_count:
        return ~bits_of(array, 0)
    return np.zeros(len(array), np.bool_)


def integers_in(array: Any) -> Rows:
    """Give the integers that an array of indices, dates or times stores, with 0 for a null."""
    if not len(array):
        return np.zeros(0, np.int64)
    letter = "u" if pa.types.is_unsigned_integer(array.type) else "i"
    stored = items_of(array, f"{letter}{array.type.bit_width // 8}", len(array))
    return np.where(missing_in(array), 0, stored).astype(np.int64)


def types_within(kind: Any) -> Iterator[Any]:
    """Yield a type, and every type that is nested in it."""
    yield kind
    if isinstance(kind, pa.BaseExtensionType):
        yield from types_within(kind.storage_type)
    elif pa.types.is_dictionary(kind):
        yield from types_within(kind.value_type)
    else:
        for number in range(kind.num_fields):
            yield from types_within(kind.field(number).type)


def has_dictionary(kind: Any) -> bool:
    """Say whether a type is a dictionary, or has one nested in it."""
    return any(map(pa.types.is_dictionary, types_within(kind)))


def _is_view(kind: Any) -> bool:
    return bool(pa.types.is_string_view(kind) or pa.types.is_binary_view(kind))


def shares_values(kind: Any) -> bool:
    """Say whether an array of this type can hold values that belong to none of its rows."""
    sharing = (pa.DictionaryType, pa.RunEndEncodedType, *_LIST_VIEWS)
    return any(isinstance(part, sharing) or _is_view(part) for part in types_within(kind))


def without_view(kind: Any) -> Any:
    """Give the plain type for a view of text or bytes, on which few of pyarrow's functions work."""
    return _WITHOUT_VIEWS[kind] if _is_view(kind) else kind


def _offset_type(kind: Any) -> str:
    return "i8" if isinstance(kind, pa.LargeListType | pa.LargeListViewType) else "i4"


def item_spans(array: Any) -> tuple[Rows, Rows]:
    """Give the start in `array.values` and the length of each list. A null one is empty."""
    kind, count = array.type, len(array)
    if not count:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    if pa.types.is_fixed_size_list(kind):  # even a null one has its items
        starts = (array.offset + np.arange(count)) * kind.list_size
        return starts, np.full(count, kind.list_size)
    starts = items_of(array, _offset_type(kind), count).astype(np.int64)
    if isinstance(kind, _LIST_VIEWS):
        lengths = items_of(array, _offset_type(kind), count, buffer=2)
    else:
        lengths = np.diff(items_of(array, _offset_type(kind), count + 1))
    return starts, np.where(missing_in(array), 0, lengths).astype(np.int64)


def item_rows(starts: Rows, lengths: Rows) -> Rows:
    """List the rows that these spans cover, one span after another."""
    before = np.cumsum(lengths) - lengths
    return np.asarray(np.repeat(starts - before, lengths) + np.arange(lengths.sum()))


def runs_at(array: Any, rows: Rows) -> Rows:
    """Give the run in which each of these rows of a run-end encoded array lies."""
    return np.asarray(np.searchsorted(integers_in(array.run_ends), rows + array.offset, "right"))


def _sizes_at(sizes: Rows | int, rows: Rows) -> Rows | int:
    return sizes if isinstance(sizes, int) else sizes[rows]


def _list_bytes(array: Any) -> Rows:
    starts, lengths = item_spans(array)
    first, end = int(starts.min()), int((starts + lengths).max())
    sizes = value_bytes(array.values[first:end])
    if isinstance(sizes, int):
        return CELL_BYTES + lengths * sizes
    totals = np.concatenate([[0], np.cumsum(sizes)])
    return np.asarray(CELL_BYTES + totals[starts - first + lengths] - totals[starts - first])


def value_bytes(array: Any) -> Rows | int:
    """Estimate the bytes of each row once it is decoded. One number stands for all rows."""
    kind, count = array.type, len(array)
    if not count or pa.types.is_null(kind):
        return CELL_BYTES
    if isinstance(kind, pa.BaseExtensionType):
        return value_bytes(array.storage)
    if pa.types.is_dictionary(kind):
        return _sizes_at(value_bytes(array.dictionary), integers_in(array.indices))
    if pa.types.is_run_end_encoded(kind):
        return _sizes_at(value_bytes(array.values), runs_at(array, np.arange(count)))
    if pa.types.is_struct(kind):  # as text, every row repeats the names
        parts = [len(field.name) + value_bytes(array.field(n)) for n, field in enumerate(kind)]
        return sum(parts, CELL_BYTES)
    if isinstance(kind, LISTS):
        return _list_bytes(array)
    if pa.types.is_union(kind):
        return CELL_BYTES + int(array.get_total_buffer_size()) // count
    if _is_view(kind):  # a view is four words, of which the first is its length
        lengths = np.frombuffer(array.buffers()[1], "i4", 4 * count, 16 * array.offset)[::4]
        return CELL_BYTES + np.where(missing_in(array), 0, lengths).astype(np.int64)
    if kind in _OFFSETS:
        return CELL_BYTES + np.diff(items_of(array, _OFFSETS[kind], count + 1)).astype(np.int64)
    return max(CELL_BYTES, int(kind.bit_width) // 8)


def row_bytes(batch: Any) -> Rows:
    """Estimate the bytes of each row of a record batch, once it is decoded."""
    sizes = np.zeros(len(batch), np.int64)
    for column in batch.columns:
        sizes += value_bytes(column)
    return sizes


def _taken_lists(array: Any, rows: Rows, recode: Recode | None, place: Place) -> Any:
    kind = array.type
    starts, lengths = (part[rows] for part in item_spans(array))
    items = taken(array.values, item_rows(starts, lengths), recode, (*place, 0))
    buffers = [_validity(missing_in(array)[rows])]
    if not pa.types.is_fixed_size_list(kind):
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        buffers.append(pa.py_buffer(offsets.astype(_offset_type(kind))))
    if isinstance(kind, _LIST_VIEWS):
        buffers.append(pa.py_buffer(lengths.astype(_offset_type(kind))))
    return pa.Array.from_buffers(kind, len(rows), buffers, children=[items])


def _taken_runs(array: Any, rows: Rows, recode: Recode | None, place: Place) -> Any:
    runs = runs_at(array, rows)
    ends = np.flatnonzero(np.diff(runs, append=-1)) + 1
    values = taken(array.values, runs[ends - 1], recode, (*place, 0))
    run_ends = array_of(ends).cast(array.type.run_end_type)
    return pa.Array.from_buffers(array.type, len(rows), [None], children=[run_ends, values])


def with_levels(array: Any, places: Rows, levels: Any) -> Any:
    """Make an array like a dictionary array, whose rows are at these places among other levels."""
    missing = missing_in(array.indices)
    indices = array_of(np.where(missing, 0, places), missing).cast(array.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, levels, ordered=array.type.ordered)


def without_unused_levels(array: Any, place: Place = ()) -> Any:
    """Remove the levels that no row uses. Those of an ordered dictionary are its type, and stay."""
    if array.type.ordered:
        return array
    indices = integers_in(array.indices)
    used = np.unique(indices[~missing_in(array.indices)])
    return with_levels(array, np.searchsorted(used, indices), taken(array.dictionary, used))


def taken(
    array: Any, rows: Rows, recode: Recode | None = without_unused_levels, place: Place = ()
) -> Any:
    """Copy these rows of an array into one of the same type, which holds nothing of the others.

    `recode` is applied to each dictionary, however deep it lies. With None, they stay whole.
    """
    kind = array.type
    if not shares_values(kind):
        return array.take(array_of(rows))
    if isinstance(kind, pa.BaseExtensionType):
        return kind.wrap_array(taken(array.storage, rows, recode, place))
    if _is_view(kind):
        return array.cast(without_view(kind)).take(array_of(rows)).cast(kind)
    if pa.types.is_dictionary(kind):
        chosen = array.take(array_of(rows))
        return recode(chosen, place) if recode else chosen
    if pa.types.is_run_end_encoded(kind):
        return _taken_runs(array, rows, recode, place)
    if isinstance(kind, LISTS):
        return _taken_lists(array, rows, recode, place)
    if pa.types.is_struct(kind):
        fields = [taken(array.field(n), rows, recode, (*place, n)) for n in range(kind.num_fields)]
        validity = _validity(missing_in(array)[rows])
        return pa.Array.from_buffers(kind, len(rows), [validity], children=fields)
    return array.take(array_of(rows))


def taken_from_chunks(
    column: Any, rows: Rows, recode: Recode | None = without_unused_levels
) -> Any:
    """Copy these rows of a chunked array, as `taken` does. They must be in ascending order."""
    chunks, start = [], 0
    for chunk in column.chunks:
        first, end = np.searchsorted(rows, [start, start + len(chunk)])
        if first < end or not start:  # with no chunk, an ordered dictionary would lose its levels
            chunks.append(taken(chunk, rows[first:end] - start, recode))
        start += len(chunk)
    return pa.chunked_array(chunks, column.type)
