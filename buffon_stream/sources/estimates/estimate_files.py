"""Reading estimates from a file, a folder or a command: a column, a bare list, JSON or .npy."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import InputFormatError
from buffon_stream.file_access.byte_streams import ByteStream
from buffon_stream.file_access.feeds import Feed, feed_of
from buffon_stream.formats import signatures
from buffon_stream.formats.compression import unpacked
from buffon_stream.formats.json_lines import JsonText, Piece
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.formats.table_options import LoneColumn
from buffon_stream.formats.text.column_choice import chosen_column
from buffon_stream.formats.text.encodings import encoding_of, tidied
from buffon_stream.formats.text.lines import Lines, first_bytes
from buffon_stream.formats.text.toss_spellings import shown, shown_cell
from buffon_stream.sources.coins.coin_files import refuse_sheet
from buffon_stream.sources.coins.json_tosses import chosen_key, with_key
from buffon_stream.sources.coins.toss_arrays import npy_layout, raw_items
from buffon_stream.sources.estimates.estimate_tosses import (
    Estimates,
    as_row,
    good_start,
    item_place,
)
from buffon_stream.sources.specs import Input
from buffon_stream.sources.tables.table_reader import TableReader, TableSpec, open_table
from buffon_stream.sources.tables.table_source import TableSource

Blocks: TypeAlias = Iterator[tuple[NDArray[Any], Callable[[int], str]]]  # with each value's place
_JSON_ARRAY = re.compile(r'\s*\[\s*(?:[-\d{\]"]|(?:null|true|false|NaN|Infinity)\b|\Z)')
_TABLE_OPTION = re.compile("--(?:header|separator|decimal|encoding) ")
_JSON_SUFFIXES = ".json", ".jsonl", ".ndjson"


def _npy_values(feed: Feed, column: str | int | None) -> Blocks:
    if column is not None:
        raise InputFormatError(f"{feed.label} is in the format npy, which has no columns")
    for values in raw_items(feed, *npy_layout(feed)):
        yield values, lambda at: item_place(feed.label, feed.count + at)
        feed.count += len(values)


def _json_values(feed: Feed, column: str | int | None) -> Blocks:
    text = JsonText(Lines(feed, None, is_live=not feed.file, is_forgiving=True))
    key = chosen_key(feed.label, text.first_values(), column)

    def place(piece: Piece, at: int) -> str:
        return text.place(piece, at) + ("" if key is None else f", column {key!r}")

    for piece in text.pieces():
        values = piece.values
        if key is not None:
            values = [with_key(v, key).get(key) if isinstance(v, dict) else None for v in values]
        yield as_row(values), partial(place, piece)


def _column_values(reader: TableSource, column: str | int | None) -> Blocks:
    names, headings = reader.names, list(reader.layout.headings)
    if not names:
        return
    if column is None and len(headed := list(filter(None, headings))) == 1:
        [name] = headed  # beside the row names of pandas or R, or a separator that ends each line
    elif isinstance(column, str) and KnownFields.of(names, reader.layout).find(column):
        name = column
    else:
        headings = headings if reader.layout.has_header else names
        name = names[chosen_column(reader.label, headings, [], column)]
    reader.want([name])

    def place(row_place: Callable[[int], str], at: int) -> str:
        return f"{row_place(at)}, column {name!r}"

    while batch := reader.read():
        values, missing, _ = batch.numbers(name)
        yield (
            values if missing is None else np.ma.array(values, mask=missing),
            partial(place, batch.place),
        )


def _file_values(stream: ByteStream, feed: Feed, suffix: str, coin: Input) -> Blocks:
    """Find the format of an unpacked feed, and give its values."""
    head = first_bytes(feed)
    binary = signatures.binary_format(feed, head)
    format = coin.format or (binary.name if binary else signatures.readable_format(head))
    refuse_sheet(feed.label, format, coin.sheet)
    if format == "npy":
        return _npy_values(feed, coin.column)
    text = tidied(head.decode(encoding_of(head), "ignore")).lstrip()
    is_json = format in ("json", "jsonl") or (not format and suffix in _JSON_SUFFIXES)
    if feed.is_ended and not text and head == feed.data:
        return iter(())
    # A table's records are whole objects, one on each line.
    if (is_json and not text.startswith("{")) or (not format and _JSON_ARRAY.match(text)):
        return _json_values(feed, coin.column)
    format = "jsonl" if is_json else "csv" if format == "text" else format
    spec = TableSpec(
        "_" + suffix, format=format, lone_column=LoneColumn(coin.column), sheet=coin.sheet
    )
    return _column_values(TableReader(spec, (stream, feed)), coin.column)


def read_estimates(stream: ByteStream | None, coin: Input) -> Iterator[Estimates]:
    """Give the estimates of a stream, or else of the coin's folder, up to the first bad one."""
    if stream:
        feed, suffix = unpacked(feed_of(stream, coin.path), coin.path)
    else:
        feed, suffix = Feed(iter(()), coin.folder or ""), ""
    is_empty = True
    try:
        if stream:
            blocks = _file_values(stream, feed, suffix, coin)
        else:
            spec = TableSpec(coin.folder, format=coin.format, lone_column=LoneColumn(coin.column))
            blocks = _column_values(open_table(spec), coin.column)
        for values, place in blocks:
            good, problem = good_start(values, shown if coin.column is None else shown_cell)
            is_empty &= not len(good)
            yield good
            if problem:
                raise InputFormatError(f"{place(len(good))}: {problem}")
    except InputFormatError as error:
        if not feed.failure:  # or else that is why the data stops making sense
            if _TABLE_OPTION.search(str(error)):
                error.args = (
                    f"{error}. Only a table has that option, so save this input as CSV "
                    "in UTF-8, with commas and a header on line 1",
                )
            raise
    if feed.failure:
        raise feed.failure
    if is_empty:
        raise InputFormatError(f"{feed.label} is empty: it holds no estimates")
