"""Rows of text that cannot be read, for a table that goes on after them.

Bytes that do not fit the encoding are decoded as a mark, so that the text stays valid UTF-8 and is
split into rows as usual. A row that holds the mark is then a bad row.
"""

from __future__ import annotations

import codecs

from buffon_stream.blocks.rows import Fault
from buffon_stream.errors import InputFormatError

_MARK = "\ufdd0\ufdef"  # Unicode keeps these for a program's own use
BAD_BYTE = _MARK.encode()
MARK_BAD_BYTES = "buffon-mark-bad-bytes"  # the name of the decoders' error handler
_MOST_TEXT_BYTES = 1 << 16


def _marked(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "".join(
        f"{_MARK}x{byte:02x}" for byte in error.object[error.start : error.end]
    ), error.end


codecs.register_error(MARK_BAD_BYTES, _marked)


def unreadable_row(row: int, place: str, problem: str, data: bytes) -> Fault:
    r"""Make the fault of a row from its text. A long one is cut. A bad byte is shown as \xff."""
    text = data[:_MOST_TEXT_BYTES].decode(errors="ignore").replace(_MARK, "\\")
    if len(data) > _MOST_TEXT_BYTES:
        text += "…"
    return Fault(row, InputFormatError(f"{place}: {problem}"), place, problem, text)
