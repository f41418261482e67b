"""Reading JSON a piece at a time: a value on each line, or the items of one array.

Tables and lists read objects, whose values keep their text so that they can be passed on
unchanged. Coins and estimates read values of any kind. Either way, a whole piece is first decoded
strictly, which is fast. Only if that fails is it read again with allowance for what people and
Python write: NaN, lines of comment, a Markdown fence, and a comma before a closing bracket.

An array is cut into pieces after the commas between its items, so no more than one piece and one
item are ever held. Each piece can be decoded alone, and a resumed run starts at one of them.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from buffon_stream import limits
from buffon_stream.blocks.rows import Fault
from buffon_stream.errors import InputFormatError, log
from buffon_stream.formats.batches import JsonBatch, Layout, Offsets
from buffon_stream.formats.table_options import option
from buffon_stream.formats.text.bad_rows import BAD_BYTE, unreadable_row
from buffon_stream.formats.text.delimited import SAMPLE, is_blank
from buffon_stream.formats.text.encodings import FENCE, tidied
from buffon_stream.formats.text.first_records import too_wide
from buffon_stream.formats.text.lines import LINE, PATIENCE, TOO_LONG, Lines, end_of_lines
from buffon_stream.formats.text.toss_spellings import shown_cell

Record: TypeAlias = dict[str, msgspec.Raw]

_VALUE = r'(?:"[^"\n]*"|[-+.\deE]+|true|false|null)'
_ASIDE = rf"(?://|#|{FENCE})[^\r\n]*+"  # a line that is no part of the JSON
_LEAD = rf"(?:[\s\ufeff]++|{_ASIDE}[\r\n])*+"
# A string is matched so that it can be kept, whatever it holds.
_SLIPS = re.compile(rf'("(?:[^"\\\n]++|\\.)*+")|^[ \t]*{_ASIDE}|\x1a|,(?=\s*[]}}])', re.M)
# An array of plain values that starts on its first line is also a row of words, and is read so.
_START = re.compile(rf'{_LEAD}(?:(?:\[\s*)?\{{\s*["}}]|\[[ \t]*\n\s*{_VALUE}\s*[,\]])')
_ARRAY_OF_OBJECTS = re.compile(r'\[\s*\{\s*["}]|\[\s*\]\s*\Z')
_UNSETTLED_START = re.compile(rf"(?:{_ASIDE}|/|``?|\[\s*(?:[{{\]]\s*)?)?")
_GAP = re.compile(r"[\s,:]*")
_DEPTH = np.zeros(256, np.int8)
_DEPTH[list(b"[{")], _DEPTH[list(b"]}")] = 1, -1
_TELLING_LINES = 20  # that show whether a text is JSON, if its first line is bad
_MOST_FAULTS = 1 << 12  # in a piece. Each takes far more memory than a short line
_NOT_JSON = ValueError, RecursionError, msgspec.DecodeError

_strict_value = msgspec.json.Decoder().decode
_strict_record = msgspec.json.Decoder(Record).decode
_strict_records = msgspec.json.Decoder(list[Record]).decode
_scan = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def _without_slips(text: str) -> str:
    return _SLIPS.sub(r"\1", text)


def _is_aside(line: str) -> bool:
    return is_blank(_without_slips(line))


def starts_as_json(text: str, suffix: str) -> bool:
    """Say whether the start of a text, with its file's suffix, shows it to be JSON."""
    is_named_so = suffix in (".jsonl", ".ndjson") and re.match(rf"\s*(?:[\[{{]|{_VALUE}\s)", text)
    return bool(is_named_so or _START.match(text))


def is_json(lines: Lines, suffix: str) -> bool:
    """Say whether a table's first line that is no comment starts JSON. Nothing is taken."""
    look = lines.records(LINE)
    for _ in range(SAMPLE):
        if (found := look(True)) and not _is_aside(text := found[2]):
            return text.strip() in "[{" or starts_as_json(text[:1000] + "\n", suffix)
    return suffix in (".jsonl", ".ndjson")


def follows_a_bad_line(lines: Lines, suffix: str, columns: Sequence[str] | None) -> bool:
    """Say whether a text whose first line is no JSON goes on as JSON Lines. Nothing is taken.

    It does if half of its first lines are objects, or if one comes before any line that could be
    a header with the listed `columns`.
    """
    if suffix in (".jsonl", ".ndjson", ".csv", ".tsv"):
        return suffix in (".jsonl", ".ndjson")
    look, count, objects = lines.records(LINE, PATIENCE), 0, 0
    lacks_header = bool(columns)
    while count < _TELLING_LINES and (found := look(count < 2 or lacks_header)):
        if _is_aside(text := found[2].strip()):
            continue
        count += 1
        if _START.match(text) and text.endswith("}"):
            if lacks_header:
                return True
            objects += 1
        lacks_header = lacks_header and not any(name in text for name in columns or ())
    return 2 * objects >= count > 0


def _lead_and_rest(lines: Lines) -> tuple[str, str]:
    """Give the spaces and comments at the start, and enough of the rest to tell an array by."""
    while True:
        text = lines.data.decode()
        size = lead.end() if (lead := re.match(_LEAD, text)) else 0
        is_settled = not _UNSETTLED_START.fullmatch(text, size) or len(text) > limits.ROW_BYTES
        if is_settled or lines.is_ended:
            return text[:size], text[size:]
        lines.fill()


def starts_an_array(lines: Lines, suffix: str) -> bool:
    """Say whether a table is one JSON array of objects. Nothing is taken."""
    rest = _lead_and_rest(lines)[1]
    return bool(_ARRAY_OF_OBJECTS.match(rest) or (suffix == ".json" and re.match(r"\[\s*\{", rest)))


def _take_opening_bracket(lines: Lines) -> bool:
    """Take the text up to an array's first item, and say whether there is an array."""
    lead, rest = _lead_and_rest(lines)
    if rest.startswith("["):
        lines.take_lines(len(lead.encode()) + 1)
    return rest.startswith("[")


def _member_texts(text: str) -> list[str]:
    """Give the texts of an array's items, or of an object's keys and values in turn."""
    if _scan(text)[1] != len(text):
        raise ValueError("more follows the closing bracket")
    members, at = [], 1
    while (gap := _GAP.match(text, at)) and gap.end() < len(text) - 1:
        at = _scan(text, gap.end())[1]
        members.append(text[gap.end() : at])
    return members


def lenient_record(text: str) -> Record:
    """Decode an object whose values may be Python's NaN or Infinity."""
    if not text.startswith("{"):
        raise ValueError("this is no object")
    members = _member_texts(text)
    keys = msgspec.json.decode(f"[{','.join(members[::2])}]")
    return dict(zip(keys, map(msgspec.Raw, members[1::2]), strict=True))


def _leniently(decode: Callable[[str], Any], text: str) -> Any:
    try:
        return decode(text)
    except ValueError:
        return decode(_without_slips(text).rstrip())


class _Kind(NamedTuple):
    """What each line or item must be, and the two ways to decode one."""

    name: str
    strictly: Callable[[bytes], Any]
    leniently: Callable[[str], Any]


_RECORDS = _Kind("whole JSON object", _strict_record, lenient_record)
_VALUES = _Kind("JSON value", _strict_value, json.loads)


def _has_bad_bytes(lines: Lines, data: bytes) -> bool:
    return lines.tolerates_bad_rows and not data.isascii() and BAD_BYTE in data


def _decoded(kind: _Kind, lines: Lines, data: bytes, place: str) -> Any:
    """Decode one line or item, or give Ellipsis for a blank line or a comment."""
    if len(data) > limits.ROW_BYTES:
        raise InputFormatError(f"{place}: {TOO_LONG}")
    if _has_bad_bytes(lines, data):
        raise InputFormatError(f"{place}: {lines.bad_bytes_problem}")
    try:
        try:
            value = kind.strictly(data)
        except msgspec.DecodeError:
            value = _leniently(kind.leniently, data.decode().strip(" \t\ufeff"))
    except _NOT_JSON as error:
        if _is_aside(text := data.decode().strip("\ufeff")):
            return ...
        problem = f"{shown_cell(text, 'this line')} is not one {kind.name}"
        if kind is _RECORDS and _ARRAY_OF_OBJECTS.match(text):
            problem += f". If the whole table is one array, give {option('format', 'json')}"
        elif text.rstrip().endswith("},"):
            problem += ". Remove the comma after it"
        elif isinstance(error, json.JSONDecodeError):  # whose own message quotes nothing
            problem += f": {error.msg.removesuffix(' at')} at character {error.pos + 1:,}"
        raise InputFormatError(f"{place}: {problem}") from None
    if kind is _RECORDS and len(value) > limits.COLUMNS:
        raise too_wide(place)
    return value


class Piece(NamedTuple):
    """Some values, with the number of the line or of the array's item that each one is."""

    values: list[Any]
    numbers: Sequence[int]
    faults: Sequence[Fault] = ()  # of the values that are placeholders


def _one_by_one(
    kind: _Kind, lines: Lines, texts: list[bytes], unit: str, first: int
) -> Iterator[Piece]:
    """Decode lines or items that are numbered from `first`.

    A bad one becomes an empty record if that is tolerated. Otherwise those before it come first.
    """
    values: list[Any] = []
    numbers: list[int] = []
    faults: list[Fault] = []
    for number, text in enumerate(texts, first):
        place = f"{lines.label}, {unit} {number}"
        try:
            value = _decoded(kind, lines, text, place)
        except InputFormatError as error:
            if not lines.tolerates_bad_rows:
                yield Piece(values, numbers)
                raise
            value, problem = {}, str(error).removeprefix(f"{place}: ")
            faults.append(unreadable_row(len(values), place, problem, text))
        if value is not ...:
            values.append(value)
            numbers.append(number)
        if len(faults) == _MOST_FAULTS:
            yield Piece(values, numbers, tuple(faults))
            values, numbers, faults = [], [], []
    yield Piece(values, numbers, tuple(faults))


def _lines_of(kind: _Kind, lines: Lines, data: bytes) -> Iterator[Piece]:
    """Decode the whole lines with which the text that is not yet taken starts."""
    texts = data.splitlines()
    try:
        is_small = max(map(len, texts), default=0) < limits.COLUMNS  # so no limit can be passed
        if is_small and not _has_bad_bytes(lines, data):
            numbers = (
                [n for n, text in enumerate(texts, lines.line) if text] if b"" in texts else ()
            )
            values = list(map(kind.strictly, filter(None, texts)))
            return iter([Piece(values, numbers or range(lines.line, lines.line + len(values)))])
    except _NOT_JSON:
        pass
    return _one_by_one(kind, lines, texts, "line", lines.line)


def _commas_between_items(data: bytes) -> Offsets:
    plain = data.replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
    codes = np.frombuffer(plain, np.uint8)
    is_outside = ~np.logical_xor.accumulate(codes == ord('"'))
    depth = np.cumsum(_DEPTH[codes] * is_outside, dtype=np.int32)
    return np.flatnonzero((codes == ord(",")) & is_outside & (depth == 0))


def _end_of_items(data: bytes) -> int:
    """Say where the last comma between two of an array's items ends."""
    if not any(mark in data for mark in b'"[{'):
        return data.rfind(b",") + 1
    commas = _commas_between_items(data)
    return int(commas[-1]) + 1 if len(commas) else 0


def _items_of(kind: _Kind, lines: Lines, data: bytes) -> Iterator[Piece]:
    """Decode items that follow the array's bracket or a comma, up to a comma or its end."""
    has_more, first = data.endswith(b","), lines.count + 1
    array = b"[" + data + (b"{}]" if has_more else b"")
    try:
        if kind is _VALUES:
            values = _strict_value(array)
        else:  # a value is passed on as it is written, and may have to fit on one line
            has_breaks = b"\n" in array or b"\r" in array
            values = _strict_records(msgspec.json.format(array, indent=0) if has_breaks else array)
        is_plain = len(data) <= limits.ROW_BYTES and not _has_bad_bytes(lines, data)
        if kind is _VALUES or (is_plain and max(map(len, values), default=0) <= limits.COLUMNS):
            values = values[:-1] if has_more else values
            return iter([Piece(values, range(first, first + len(values)))])
    except _NOT_JSON:
        pass
    try:
        items = _leniently(_member_texts, tidied(array.decode()))
    except _NOT_JSON as error:
        line = lines.line + getattr(error, "lineno", 1) - 1
        raise lines.error(line, f"this is not valid JSON: {getattr(error, 'msg', error)}") from None
    texts = [re.sub(r"\n\s*", " ", item).encode() for item in (items[:-1] if has_more else items)]
    return _one_by_one(kind, lines, texts, "item", first)


class JsonText:
    """The values of a JSON text. Making one takes an array's opening bracket, if it may have one.

    The `count` of the lines is kept as the number of values that are taken.
    """

    def __init__(self, lines: Lines, kind: _Kind = _VALUES, may_be_array: bool = True) -> None:
        self._lines, self._kind = lines, kind
        self._is_array = may_be_array and _take_opening_bracket(lines)
        self._cut = _end_of_items if self._is_array else end_of_lines
        self._decode = _items_of if self._is_array else _lines_of

    def first_values(self) -> list[Any]:
        """Give up to SAMPLE values, from the first piece that has any. Nothing is taken."""
        for data in filter(bytes.strip, self._lines.beginnings(self._cut)):
            for values, _, faults in self._decode(self._kind, self._lines, data):
                if len(values) > len(faults):
                    bad = {fault.row for fault in faults}
                    return [value for at, value in enumerate(values) if at not in bad][:SAMPLE]
        return []

    def pieces(self) -> Iterator[Piece]:
        """Give the rest of the values as they arrive."""
        lines, data = self._lines, b","
        for data in lines.whole_pieces(self._cut, lines.tolerates_bad_rows and not self._is_array):
            for piece in self._decode(self._kind, lines, data):
                yield piece
                lines.count += len(piece.values)
        if self._is_array and data.endswith(b","):
            raise lines.error(lines.line, "the array is cut short")

    def place(self, piece: Piece, at: int) -> str:
        """Say where one of a piece's values stands, for a message."""
        return f"{self._lines.label}, {'item' if self._is_array else 'line'} {piece.numbers[at]}"


def layout_of(format: str, label: str, records: list[Record]) -> Layout:
    """Give the layout of a table whose columns are the keys of these first records."""
    if not records:
        log.warning("%s is empty: it has no records, and so no columns", label)
    keys = dict.fromkeys(key for record in records for key in record)
    return Layout(format, tuple(keys), first_records=records)


def first_layout(lines: Lines) -> Layout:
    """Find the keys of the first lines' records. On a pipe, those that come with the very first."""
    records: list[Record] = []
    errors: list[InputFormatError] = []
    look = lines.records(LINE)
    while max(len(records), len(errors)) < SAMPLE and (found := look(not records)):
        try:
            record = _decoded(_RECORDS, lines, found[2].encode(), f"{lines.label}, line {found[0]}")
        except InputFormatError as error:
            errors.append(error)  # it is refused when its turn comes
            if not lines.tolerates_bad_rows:
                break
        else:
            if record is not ...:
                records.append(record)
    if errors and not records:
        raise errors[0]
    return layout_of("jsonl", lines.label, records)


def json_batches(lines: Lines) -> Iterator[JsonBatch]:
    """Give the records of JSON Lines as they arrive."""
    for records, numbers, faults in JsonText(lines, _RECORDS, may_be_array=False).pieces():
        yield JsonBatch(records, lines.label, numbers, faults=faults)


def open_array(lines: Lines, keys: Sequence[str] | None) -> tuple[Layout, Iterator[JsonBatch]]:
    """Give an array's layout, and all its objects as they arrive.

    Unless `keys` are given, the columns are the keys of the first objects.
    """
    text = JsonText(lines, _RECORDS)
    batches = (
        JsonBatch(records, lines.label, numbers, unit="item", faults=faults)
        for records, numbers, faults in text.pieces()
    )
    if keys:
        return Layout("json", tuple(keys)), batches
    records = text.first_values()
    while not lines.is_live and len(records) < SAMPLE and len(lines.data) < limits.ROW_BYTES:
        has_more = lines.fill()
        records = text.first_values()
        if not has_more:
            break
    return layout_of("json", lines.label, records), batches


def json_spans(batch: JsonBatch, key: str) -> tuple[bytes, Offsets, Offsets]:
    """Give the values under a key as one text, with where each starts and ends in it."""
    return spans_of([record.get(key, b"") for record in batch.records])


def spans_of(values: list[Any]) -> tuple[bytes, Offsets, Offsets]:
    """Join the texts of JSON values, and give where each starts and ends."""
    data = b"\n".join(values) + b"\n"
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    return data, np.concatenate([[0], ends[:-1] + 1]), ends
