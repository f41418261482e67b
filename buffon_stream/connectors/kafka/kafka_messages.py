"""Turning messages into rows, and rows or samples into messages. Each is one JSON object."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import msgspec

from buffon_stream import limits
from buffon_stream.blocks.bits import Block
from buffon_stream.errors import InputFormatError, UsageError, near_miss
from buffon_stream.formats.batches import JsonBatch
from buffon_stream.formats.json_lines import Record, lenient_record
from buffon_stream.formats.sample_encoders import encoder
from buffon_stream.formats.table_encoders import table_encoder
from buffon_stream.formats.text.bad_rows import unreadable_row
from buffon_stream.formats.text.lines import TOO_LONG
from buffon_stream.formats.text.toss_spellings import shown_cell
from buffon_stream.sinks.protocol import Column

_UNREAD_COLUMNS = "…"  # `check` gives this name to the columns of a table that it has not read
_NOT_JSON = ValueError, RecursionError, msgspec.DecodeError
_strict_record = msgspec.json.Decoder(Record).decode


@dataclass(frozen=True, eq=False)
class TopicBatch(JsonBatch):
    """Records from a topic. Its `lines` are their offsets."""

    partitions: Sequence[int] = field(default=(), repr=False)

    def __getitem__(self, span: slice) -> Self:
        return dataclasses.replace(super().__getitem__(span), partitions=self.partitions[span])

    def place(self, row: int) -> str:
        return f"{self.label}, partition {self.partitions[row]}, offset {self.lines[row]}"


def _record(data: bytes) -> Record:
    try:
        return _strict_record(data)
    except msgspec.DecodeError:  # such as for Python's NaN
        return lenient_record(data.decode().strip(" \t\r\n\ufeff"))


def _checked_record(value: bytes | None) -> Record | str:
    """Decode one message, or say what is wrong with it."""
    if value is None:
        return "the message is a tombstone, which has no value"
    if len(value) > limits.ROW_BYTES:
        return TOO_LONG
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return "the message is not UTF-8 text, and so is no JSON object"
    try:
        record = _record(value)
        if "\n" in text or "\r" in text:  # in valid JSON, these stand only between tokens
            record = _record(value.replace(b"\n", b" ").replace(b"\r", b" "))
    except _NOT_JSON:
        return f"{shown_cell(text, 'the message')} is not one whole JSON object"
    if len(record) > limits.COLUMNS:
        return f"a table may have at most {limits.COLUMNS:,} columns"
    return record


def _plain_records(values: list[bytes]) -> list[Record] | None:
    """Decode messages quickly, or give None if one of them needs a closer look."""
    try:
        if max(map(len, values)) >= limits.COLUMNS:  # a shorter one can pass no limit
            return None
        text = b" ".join(values).decode()
        return None if "\n" in text or "\r" in text else list(map(_strict_record, values))
    except (TypeError, *_NOT_JSON):  # a tombstone's value is None
        return None


def batch_of(
    label: str, values: list[bytes], partitions: list[int], offsets: list[int], tolerates: bool
) -> tuple[TopicBatch, InputFormatError | None]:
    """Decode messages. Unless bad ones are tolerated, stop at the first, and give its error."""
    records = _plain_records(values)
    batch = TopicBatch(records or [], label, offsets, unit="offset", partitions=partitions)
    if records:
        return batch, None
    faults = []
    for row, value in enumerate(values):
        if isinstance(record := _checked_record(value), str):
            fault = unreadable_row(row, batch.place(row), record, value or b"")
            if not tolerates:
                return batch[:row], InputFormatError(str(fault.error))
            faults.append(fault)
        batch.records.append({} if isinstance(record, str) else record)
    return dataclasses.replace(batch, faults=tuple(faults)), None


def _field(data: bytes, name: str) -> bytes | None:
    """Give the JSON of an object's field. A name such as a.b may be that of a nested one."""
    record = _record(data)
    if name in record:
        return bytes(record[name])
    outer, _, inner = name.partition(".")
    value = bytes(record.get(outer, b""))
    return _field(value, inner) if inner and value.startswith(b"{") else None


class MessageWriter:
    """Makes a message of each kept row or sample, and its key if a column is named for that."""

    def __init__(self, column: Column, key: str | None) -> None:
        self._key = key
        if shape := column.shape:
            shape = dataclasses.replace(shape, format="jsonl", compression=None)
            self._encoder, names = table_encoder(shape), shape.columns
        elif column.format in ("text", "jsonl"):  # text is what an output has if none is named
            self._encoder, names = encoder("jsonl", column.name, column.dtype), [column.name]
        else:
            raise UsageError(f"a Kafka topic is written as jsonl, and not as {column.format}")
        if key is None or not names:  # a sink that only stands in for the real one has no columns
            return
        is_dropped = shape is not None and key in shape.dropped
        is_written = key in names or key.partition(".")[0] in names or _UNREAD_COLUMNS in names
        if is_dropped or not is_written:
            raise UsageError(
                f"key={key} in the Kafka address must name a column that the output writes."
                + (near_miss(key, names) or f" It writes {', '.join(names[:20])}.")
            )

    def messages(self, block: Block) -> tuple[list[bytes], list[bytes | None] | None]:
        """Give the values of a block's messages, and their keys if they have any."""
        values = self._encoder.encode(block).split(b"\n")[:-1]
        return values, None if self._key is None else list(map(self._key_of, values))

    def _key_of(self, value: bytes) -> bytes | None:
        """Give a string's text, or any other value's JSON. A missing value gives no key."""
        text = _field(value, self._key or "")
        if text is None or not text.startswith(b'"'):
            return None if text == b"null" else text
        return json.loads(text).encode(errors="backslashreplace") if b"\\" in text else text[1:-1]
