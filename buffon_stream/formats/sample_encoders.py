"""The formats in which one column of samples is written, and their encoders.

An encoder's bytes do not depend on how the samples came in blocks.
"""

from __future__ import annotations

import csv
import io
import json
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from buffon_stream.blocks.bits import NO_BITS, Bits, Block, as_array
from buffon_stream.errors import UsageError, choose_from, import_extra
from buffon_stream.formats.file_formats import BY_NAME, WRITTEN_FORMATS

_NPY_HEADER = 128  # bytes, so that the count can grow in place
_ROW_GROUP, _RECORD_BATCH, _FIRST_BATCH = 1 << 20, 1 << 16, 64
_PIECE = 1 << 8  # numbers that are formatted in one call, during which no other thread can run


class Encoder:
    """Turns blocks into the bytes of one file or stream."""

    held = 0  # samples that have been taken in, but are not yet in any bytes

    def header(self, count: int | None) -> bytes:
        """Give the first bytes. `count` is the number of samples to come, if that is known."""
        return b""

    def encode(self, block: Block) -> bytes:
        """Take a block, and give the bytes that are ready."""
        raise NotImplementedError

    def fitting(self, block: Block, room: int) -> int:
        """Count the samples of a block that fit in `room` bytes."""
        return room // 8

    def confirm(self) -> None:
        """Note that the output has ended well. Only then may a table's last bytes say so."""

    def finish(self, is_whole: bool) -> bytes:
        """Give the last bytes. `is_whole` is false if the run was stopped, and may go on later."""
        return b""


class Lines(Encoder):
    """Writes a sample on each line, with fixed bytes before and after it."""

    def __init__(self, title: bytes = b"", before: bytes = b"", after: bytes = b"\n") -> None:
        self._title, self._before, self._after = title, before, after

    def header(self, count: int | None) -> bytes:
        return self._title

    def _line(self, value: float) -> bytes:
        return self._before + repr(value).encode() + self._after

    def encode(self, block: Block) -> bytes:
        if isinstance(block, Bits):
            if len(self._line(0)) == 2:
                return bytes(np.add(block.bools(), 0x0A30, dtype="<u2"))  # a digit, a line feed
            lines = np.tile(np.frombuffer(self._line(0), np.uint8), (len(block), 1))
            lines[:, len(self._before)] += block.bools()
            return lines.tobytes()
        if block.dtype.kind == "i" and len(block):
            low, high = int(block.min()), int(block.max())
            if high - low < len(block) // 4:  # then it pays to write each value once
                table = np.array([self._line(value) for value in range(low, high + 1)])
                starts = range(0, len(block), 64 * _PIECE)
                padded = (table[block[at : at + 64 * _PIECE] - low].tobytes() for at in starts)
                return b"".join([piece.replace(b"\0", b"") for piece in padded])
        between = (self._after + self._before).decode()
        pieces = (block[start : start + _PIECE].tolist() for start in range(0, len(block), _PIECE))
        body = between.join([between.join(map(repr, piece)) for piece in pieces]).encode()
        return self._before + body + self._after if body else b""

    def fitting(self, block: Block, room: int) -> int:
        if room >= len(block) * (len(self._line(0)) + 24):
            return len(block)
        return self.encode(block[: room // 2]).count(b"\n", 0, room)


def _csv_title(name: str) -> bytes:
    """Write a header. An apostrophe keeps a spreadsheet from running the name as a formula."""
    from buffon_stream.formats.text.toss_lines import needs_quotes

    is_formula = name.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    heading = f"'{name}" if is_formula else name
    line = io.StringIO()
    csv.writer(
        line,
        lineterminator="\r\n",
        quoting=csv.QUOTE_ALL if needs_quotes(heading) else csv.QUOTE_MINIMAL,
    ).writerow([heading])
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


class Packed(Encoder):
    """Writes eight tosses in a byte. Those that do not yet fill one wait in `odd`."""

    def __init__(self) -> None:
        self.odd = NO_BITS

    def encode(self, block: Block) -> bytes:
        assert isinstance(block, Bits)
        bits = Bits.join([self.odd, block])
        self.held = len(bits) % 8
        self.odd = bits[len(bits) - self.held :]
        return bits[: len(bits) - self.held].packed().tobytes()

    def fitting(self, block: Block, room: int) -> int:
        return 8 * room - self.held

    def finish(self, is_whole: bool) -> bytes:
        """Pad the last byte only if the count is known, or its zeros would pass for samples."""
        return self.odd.packed().tobytes() if is_whole else b""


class Npy(Encoder):
    """Writes NumPy's .npy format."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self._dtype = np.dtype(dtype)

    def header(self, count: int | None) -> bytes:
        fields = {"descr": self._dtype.str, "fortran_order": False, "shape": (count or 0,)}
        text = repr(fields).ljust(_NPY_HEADER - 11).encode() + b"\n"
        return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text

    def encode(self, block: Block) -> bytes:
        return as_array(block).tobytes()

    def fitting(self, block: Block, room: int) -> int:
        return room // self._dtype.itemsize


class Outbox(io.RawIOBase):
    """A file for pyarrow to write in, from which the bytes are taken as they come."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(self._pieces[-1])

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


class Columnar(Encoder):
    """Writes Parquet or Arrow. Arrow has its file format in a file, and is a stream elsewhere.

    Batches end at fixed counts. In a stream they start small and double, so that a reader need not
    wait for a large one. Without a `batch`, a stream sends each block as it comes.
    """

    def __init__(
        self, format: str, name: str, dtype: type[np.generic], is_file: bool, batch: int | None
    ) -> None:
        self.batches = 0
        self._arrow = import_extra("pyarrow", "arrow")
        self._schema = self._arrow.schema([(name, self._arrow.from_numpy_dtype(dtype))])
        self._outbox = Outbox()
        self._waiting: list[Any] = []
        is_stream = format == "arrow" and not is_file
        usual = _ROW_GROUP if format == "parquet" else _RECORD_BATCH
        if batch:
            self._largest = min(batch, usual)
        else:
            self._largest = 0 if is_stream else usual
        self.batch = min(self._largest, _FIRST_BATCH) if is_stream else self._largest
        if format == "parquet":
            begin = import_extra("pyarrow.parquet", "arrow").ParquetWriter
        else:
            begin = self._arrow.ipc.new_file if is_file else self._arrow.ipc.new_stream
        self._writer = begin(self._outbox, self._schema)

    def encode(self, block: Block) -> bytes:
        values = as_array(block)
        while len(values):
            room = self.batch - self.held if self.batch else len(values)
            self._waiting.append(values[:room])
            self.held, values = self.held + len(values[:room]), values[room:]
            if self.held >= self.batch:
                self._flush()
        return self._outbox.drain()

    def _flush(self) -> None:
        if self.held:
            column = np.concatenate(self._waiting)
            self._writer.write_table(self._arrow.table([column], schema=self._schema))
            self.batches, self.batch = self.batches + 1, min(2 * self.batch, self._largest)
        self._waiting, self.held = [], 0

    def finish(self, is_whole: bool) -> bytes:
        self._flush()
        self._writer.close()
        return self._outbox.drain()


def _json_lines(name: str, *_: Any) -> Encoder:
    return Lines(b"", b"{%s: " % json.dumps(name).encode(), b"}\n")


def _arrow_batches(path: Path) -> Iterator[Any]:
    reader = import_extra("pyarrow", "arrow").ipc.open_file(path)
    return (reader.get_batch(number) for number in range(reader.num_record_batches))


def _parquet_batches(path: Path) -> Iterator[Any]:
    yield from import_extra("pyarrow.parquet", "arrow").ParquetFile(path).iter_batches()


@dataclass(frozen=True)
class SampleFormat:
    """One format of samples, with all that a sink needs to know of it."""

    suffixes: tuple[str, ...]
    encoder: Callable[..., Encoder]  # of a column's name and type, `is_file` and a batch's size
    media_type: str = "application/octet-stream"
    is_text: bool = False
    packs_bits: bool = False  # whether it holds only tosses, eight in a byte
    header_holds_count: bool = False
    can_restart: bool = True  # whether a stream may be endless, or start afresh on a new connection
    streams_batches: bool = False  # whether a stream holds samples back until a batch is full
    needs_arrow: bool = False
    footer_bytes: int = 0  # roughly, for each batch, if a file cannot be read without its footer
    read_back: Callable[[Path], Iterator[Any]] | None = None  # gives such a file's record batches


SAMPLE_FORMATS = {
    "text": SampleFormat((".txt", ".text"), lambda *_: Lines(), "text/plain; charset=utf-8", True),
    "packed": SampleFormat((".bin", ".packed"), lambda *_: Packed(), packs_bits=True),
    "npy": SampleFormat(
        (".npy",), lambda name, dtype, *_: Npy(dtype), header_holds_count=True, can_restart=False
    ),
    "csv": SampleFormat(
        (".csv",), lambda name, *_: Lines(_csv_title(name)), "text/csv; charset=utf-8", True
    ),
    "jsonl": SampleFormat((".jsonl", ".ndjson"), _json_lines, "application/x-ndjson", True),
    "arrow": SampleFormat(
        (".arrow", ".feather"),
        partial(Columnar, "arrow"),
        "application/vnd.apache.arrow.stream",
        streams_batches=True,
        needs_arrow=True,
        footer_bytes=24,
        read_back=_arrow_batches,
    ),
    "parquet": SampleFormat(
        (".parquet", ".pq"),
        partial(Columnar, "parquet"),
        "application/vnd.apache.parquet",
        can_restart=False,
        needs_arrow=True,
        footer_bytes=100,
        read_back=_parquet_batches,
    ),
}
FORMATS = tuple(SAMPLE_FORMATS)
# The formats, of samples or of tables, that a terminal can show.
TEXT_FORMATS = frozenset(
    [name for name, format in SAMPLE_FORMATS.items() if format.is_text]
    + [name for name in WRITTEN_FORMATS if not BY_NAME[name].is_binary]
)
_MISLEADING = (".gz", ".zip", ".xz", ".zst", ".npz", ".xlsx", ".json")


def sample_format_by_suffix(path: str | None) -> str | None:
    """Name the format of samples that a suffix asks for. Refuse one that would mislead."""
    suffix = PurePath(path or "").suffix.lower()
    if suffix in _MISLEADING:
        raise UsageError(f"there is no {suffix} format. The formats are {', '.join(FORMATS)}")
    return next((name for name in FORMATS if suffix in SAMPLE_FORMATS[name].suffixes), None)


def pick_format(format: str | None, path: str | None, is_coin: bool) -> str:
    """Check the format of an output of samples. If none is given, it follows the path's suffix."""
    if format is None:
        format = sample_format_by_suffix(path) or "text"
    choose_from("the format", format, FORMATS)
    if SAMPLE_FORMATS[format].packs_bits and not is_coin:
        raise UsageError(f"{format} holds only coins, and this gives numbers. Use npy or text")
    if SAMPLE_FORMATS[format].needs_arrow:
        import_extra("pyarrow", "arrow")
    return format


def encoder(
    format: str, name: str, dtype: type[np.generic], is_file: bool = False, batch: int | None = None
) -> Encoder:
    """Make the encoder of a column of samples."""
    return SAMPLE_FORMATS[format].encoder(name, dtype, is_file, batch)
