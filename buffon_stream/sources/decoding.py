"""From the bytes of a coin file to its tosses, a chunk at a time."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from buffon_stream.errors import InputFormatError, near_miss
from buffon_stream.lanes.bits import Bits
from buffon_stream.sources.arrays import checked as checked
from buffon_stream.sources.arrays import items, npy_reader
from buffon_stream.sources.bookmarks import Trail
from buffon_stream.sources.feeds import Feed
from buffon_stream.sources.sniffing import format_of, head_of
from buffon_stream.sources.spellings import ACCEPTED, shown, toss_of_value
from buffon_stream.sources.tables import table_reader
from buffon_stream.sources.texts import Text, whole_lines

FORMATS = ("packed", "bytes", "text", "csv", "jsonl", "npy")


class Decoder:
    def __init__(
        self, feed: Feed, format: str | None, column: str | int | None, suffix: str
    ) -> None:
        self._feed = feed
        self._format = format
        self._column = column
        self._suffix = suffix

    @cached_property
    def _read(self) -> Callable[[], Iterator[Bits]]:
        """Learn the layout from the start. The result reads on from wherever the feed is."""
        feed, format, column = self._feed, self._format, self._column
        head = b"" if format in ("packed", "bytes") else head_of(feed)
        format = format or format_of(head, self._suffix, feed.label)
        if column is not None and format in ("packed", "bytes", "npy"):
            raise InputFormatError(f"{feed.label} is in the format {format}, which has no columns")
        match format:
            case "packed":
                return lambda: map(Bits.from_packed, feed.pieces())
            case "bytes":
                return lambda: items(feed, np.dtype(np.uint8))
            case "npy":
                return npy_reader(feed)
            case "jsonl":
                text = Text(feed)
                return lambda: _json_lines(text, column)
        return table_reader(Text(feed), column, format == "text")

    def blocks(self, trail: Trail) -> Iterator[Bits]:
        """From the trail's start. A place is the feed's count, offset and line."""
        try:
            read, feed = self._read, self._feed
            if trail.start:
                feed.jump(*trail.start)
            place = feed.count, feed.offset, feed.line
            for bits in filter(len, read()):
                if feed.file:
                    trail.note(place)
                feed.count += len(bits)
                place = feed.count, feed.offset, feed.line
                yield bits
        except InputFormatError:
            if not self._feed.failure:  # or else that is why the data stops making sense
                raise
        if self._feed.failure:
            raise self._feed.failure
        if not self._feed.count:
            raise InputFormatError(f"{self._feed.label} is empty: it holds no tosses")


def decoded(
    chunks: Iterator[bytes],
    label: str,
    format: str | None = None,
    column: str | int | None = None,
    suffix: str = "",
) -> Iterator[Bits]:
    return Decoder(Feed(chunks, label), format, column, suffix).blocks(Trail())


def _json_lines(source: Text, column: str | int | None) -> Iterator[Bits]:
    label, key = source.feed.label, None if column is None else str(column)
    for number, text in source.pieces(whole_lines):
        tosses = bytearray()
        for line_number, line in enumerate(text.split("\n"), number):
            if not line.strip():
                continue
            where = f"{label}, line {line_number}"
            try:
                value = json.loads(line)
            except (ValueError, RecursionError):
                raise InputFormatError(f"{where}: {shown(line)} is not one JSON value") from None
            if isinstance(value, dict):
                key = key if key is not None else _only_key(value, where)
                if key not in value:
                    raise InputFormatError(f"{where} has no key {key!r}.{near_miss(key, value)}")
                value = value[key]
            if (toss := toss_of_value(value)) is None:
                raise InputFormatError(
                    f"{where}: {shown(value)} is not a toss. A toss is {ACCEPTED}"
                )
            tosses.append(toss)
        yield Bits.from_bools(np.frombuffer(tosses, np.uint8))


def _only_key(record: dict[str, Any], where: str) -> str:
    if len(record) != 1:
        raise InputFormatError(f"{where} has the keys {shown(list(record))}. Name the column")
    return next(iter(record))
