"""Telling what kind of coin file some first bytes come from. What is unclear is refused."""

from __future__ import annotations

import codecs

import numpy as np

from buffon_stream.errors import InputFormatError
from buffon_stream.sources.feeds import Feed
from buffon_stream.sources.texts import HEAD, encoding_of, plain_share, tidied

_BY_SUFFIX = {".csv": "table", ".tsv": "table", ".txt": "table", ".jsonl": "jsonl"}
_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b\x08\x00": "compressed with gzip",
    b"\x1f\x8b\x08\x08": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
    b"SQLite format": "a database",
    b"BUFFON TAPE": "a tape, which --replay reads",
}


def head_of(feed: Feed) -> bytes:
    def is_enough(head: bytes) -> bool:
        return len(head) >= 64 or (len(head) >= 8 and (max(head) < 2 or head.count(10) > 3))

    return feed.peek(HEAD, is_enough)


def _as_text(head: bytes) -> str | None:
    encoding = encoding_of(head)
    text = tidied(codecs.getincrementaldecoder(encoding)("replace").decode(head[:8192]))
    is_clean = "\ufffd" not in text and "".join(text.split()).isprintable()
    needed = 0.9 if not is_clean else 0.7 if encoding == "cp1252" else 0.2
    return text if plain_share(text) >= needed or not text else None


def _binary_format(head: bytes, label: str) -> str:
    """In a packed file, each lone bit is as likely as the next. A byte a toss has only 1."""
    values = np.frombuffer(head, np.uint8)
    counts = np.bincount(values, minlength=256)
    nonzero = len(head) - counts[0]
    ones = np.flatnonzero(values == 1)
    if counts[1] == nonzero:
        if len(ones) < 40 or np.any(np.diff(ones) % 2):
            return "bytes"
        problem = "looks like 0 and 1 as integers wider than a byte. Save it as .npy or as uint8"
    elif counts[0] + counts[1] >= 0.75 * len(head) and 2 * counts[1] > nonzero:
        return "bytes"  # which then points at the stray value
    elif nonzero < 16 and counts[0] > len(head) / 2:
        problem = "could be packed, or one byte a toss with a stray value"
    elif len(head) >= 32 and np.count_nonzero(counts) <= 4 and counts[0xFE] + counts[0x7F] == 0:
        problem = f"holds only the bytes {np.flatnonzero(counts).tolist()}, so it is hardly packed"
    else:
        return "packed"
    raise InputFormatError(f"{label} {problem}. To say what it is, give its format")


def format_of(head: bytes, suffix: str, label: str) -> str:
    """One of "npy", "jsonl", "table", "bytes" and "packed"."""
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    for magic, kind in _OTHER_FILES.items():
        if head.startswith(magic):
            raise InputFormatError(f"{label} is {kind}. Unpack it, or export the tosses as CSV")
    if head and max(head) < 2:
        return _binary_format(head, label)
    text = _as_text(head)
    if text is None:
        return _BY_SUFFIX.get(suffix.lower()) or _binary_format(head, label)
    return "jsonl" if text.lstrip().startswith("{") else _BY_SUFFIX.get(suffix.lower(), "table")
