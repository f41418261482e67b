"""The rows in a stream's entries: one for most entries, and many for one that our sink wrote.

Every row becomes a JSON record, since each entry names its own columns.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from buffon_stream import limits
from buffon_stream.blocks.bits import Bits, as_array
from buffon_stream.blocks.rows import Changed
from buffon_stream.errors import InputFormatError
from buffon_stream.file_access.feeds import Feed
from buffon_stream.formats import signatures
from buffon_stream.formats.batches import JsonBatch
from buffon_stream.formats.cell_text import json_cells
from buffon_stream.formats.file_formats import BY_NAME
from buffon_stream.formats.json_lines import Record
from buffon_stream.formats.table_input import TableInput, open_content
from buffon_stream.formats.table_options import TableSpec, option
from buffon_stream.sources.coins.toss_arrays import npy_layout

_OUR_FIELDS = [b"offset", b"count", b"data"]
_SAMPLE_LINES = re.compile(rb"(?:(?:-?(?:0|[1-9]\d*+)(?:\.\d++)?(?:e[-+]\d++)?|-?inf|nan)\n)++")
_TEXT_LINES = re.compile(rb"[^\0-\x08\x0b\x0c\x0e-\x1f]+\n")
_as_json = msgspec.json.Encoder().encode


class BadEntry(Exception):
    """An entry gives no rows. The text says why, and quotes no value."""


class Packet(NamedTuple):
    """An entry that our sink wrote. Its count includes rows that the writer did not keep."""

    writer: int
    offset: int
    end: int
    data: bytes

    @classmethod
    def of(cls, id: tuple[int, int], fields: Any) -> Packet | None:
        """Recognise one by its fields, and by an ID that is its offset plus its count."""
        if isinstance(fields, int) or fields[::2] != _OUR_FIELDS:
            return None
        offset, count, data = fields[1::2]
        if not all(text.isdigit() and len(text) < 20 for text in (offset, count)):
            return None
        return cls(id[1], int(offset), id[0], data) if int(offset) + int(count) == id[0] else None

    @property
    def size(self) -> int:
        return self.end - self.offset


def record_of(fields: list[bytes] | int) -> Record:
    """Make the row of an ordinary entry, in which every value is text."""
    if isinstance(fields, int):
        raise BadEntry(f"it has {fields:,} bytes, and the limit is {limits.ROW_BYTES:,}")
    if len(fields) > 2 * limits.COLUMNS:
        raise BadEntry(f"it has more than {limits.COLUMNS:,} fields")
    try:
        texts = list(map(bytes.decode, fields))
    except UnicodeDecodeError:
        raise BadEntry("it has bytes that are not UTF-8") from None
    record = dict(zip(texts[::2], map(msgspec.Raw, map(_as_json, texts[1::2])), strict=True))
    if 2 * len(record) < len(texts):
        raise BadEntry(f"it has the field {Counter(texts[::2]).most_common(1)[0][0]!r} twice")
    return record


def detected_format(packet: Packet) -> str | None:
    """Name the format of a packet's data, or give None if it is empty."""
    data = packet.data
    if not data:
        return None
    binary = signatures.readable_format(data[:64])
    if len(data) == (packet.size + 7) // 8:
        # Only a few rows that were kept out of many can be as short as packed tosses.
        if binary or _TEXT_LINES.fullmatch(data):
            raise BadEntry(
                "it may hold packed tosses or rows. "
                f"Give its format, such as {option('format', 'packed')}"
            )
        return "packed"
    if binary:
        return binary
    if data.count(b"\n") == packet.size and _SAMPLE_LINES.fullmatch(data):
        return "text"
    if data.startswith((b'{"', b"{}")):
        return "jsonl"
    return "json" if re.match(rb"\[\s*[{\]]", data) else "csv"


def unpacked(packet: Packet, format: str | None, spec: TableSpec) -> list[Record]:
    """Give a packet's rows. Samples that come with no name are in the column `value`."""
    if not packet.data or format is None:
        return []
    feed = Feed(iter([packet.data]), "its data")
    try:
        if format in BY_NAME:
            return _rows(feed, format, spec)
        cells = _samples(packet, feed, format)
    except InputFormatError as error:
        raise BadEntry(str(error)) from None
    if len(cells) != packet.size:
        raise BadEntry(f"its data is not {packet.size:,} samples in the format {format}")
    name = spec.columns[0] if spec.columns and len(spec.columns) == 1 else "value"
    shared = {cell: {name: msgspec.Raw(cell)} for cell in set(cells)}  # no record is ever changed
    return list(map(shared.__getitem__, cells))


def _samples(packet: Packet, feed: Feed, format: str) -> list[bytes]:
    """Give each sample as JSON, or none if the data is not in this format."""
    data = packet.data
    values: NDArray[Any]
    if format == "packed":
        if len(data) != (packet.size + 7) // 8:
            return []
        values = as_array(Bits.from_packed(data)[: packet.size])
    elif format == "npy":
        dtype, count = npy_layout(feed)
        data = data[feed.offset :]
        if dtype.kind not in "biuf" or dtype.itemsize > 8 or len(data) != count * dtype.itemsize:
            return []
        values = np.frombuffer(data, dtype)
    elif _SAMPLE_LINES.fullmatch(data):
        return data.replace(b"inf", b"Infinity").replace(b"nan", b"NaN").split()
    else:
        return []
    numbers = values.astype(np.uint8) if values.dtype.kind == "b" else values
    return msgspec.json.Encoder().encode_lines(numbers.tolist()).split()


def _rows(feed: Feed, format: str, spec: TableSpec) -> list[Record]:
    """Read a whole file of a table's format, with that format's own reader."""
    has_header = BY_NAME[format].separator and spec.header is None
    spec = replace(spec, format=format, header=1 if has_header else spec.header)
    table = open_content(TableInput(spec, feed))
    records: list[Record] = []
    for batch in table.batches:
        if isinstance(batch, JsonBatch):
            records += batch.records
            continue
        block = Changed(batch, None, {})
        columns = [json_cells(block, name, place) for place, name in enumerate(table.names)]
        rows = zip(*columns, strict=True)
        records += (dict(zip(table.names, map(msgspec.Raw, row), strict=True)) for row in rows)
    return records
