"""Decoding any text into UTF-8 as it arrives, and taking it in whole lines or other pieces.

Every reader of text works on a `Lines`: tables, lists, coins and estimates. Its `data` is UTF-8
whatever the source is, and always ends with a whole character. A reader looks at the data, hands
on what it made of a piece, and only then takes that piece. So while a piece is in use, `place`,
`source_offset` and `line` say where it starts, and a later run can go on from there.
"""

from __future__ import annotations

import codecs
import itertools
import re
import time
from collections import deque
from collections.abc import Callable, Iterator

import msgspec

from buffon_stream import limits
from buffon_stream.errors import RunError, log
from buffon_stream.file_access.feeds import Feed
from buffon_stream.formats.batches import count_lines
from buffon_stream.formats.table_options import option
from buffon_stream.formats.table_positions import TextPlace
from buffon_stream.formats.text.bad_rows import MARK_BAD_BYTES
from buffon_stream.formats.text.encodings import HEAD, encoding_of

PATIENCE = 0.015  # seconds that a pipe is given to send what would help, but is not needed
TOO_LONG = f"a row may have at most {limits.ROW_BYTES:,} bytes"
TOO_LONG_IN_QUOTES = (
    f"{TOO_LONG}. Is a quote never closed? If it is plain text, give {option('quoting', 'none')}"
)
LINE = re.compile(rb"[^\r\n]*+")
ENDING = re.compile(rb"\r?\n|\r(?!\Z)")  # a final carriage return may be half of one
_MOST_EMPTY_BYTES = 2 * limits.ROW_BYTES  # near the top, where all that is looked at is held
_TOO_EMPTY = f"there is nothing but empty lines for over {_MOST_EMPTY_BYTES:,} bytes"
_EMPTY_LINES = re.compile(rb"[\r\n]*((?<!\r)\n|\r\n|\r(?!\n))")
_SAVE_AS_UTF8 = "Only its names and notes can be misread. To avoid that, save it as UTF-8"
_FOREIGN = re.compile(rb"[\x80-\xff][^\r\n]{0,63}[\r\n]?")
_FIRST_LINE = re.compile(rb".{3}[^\r\n]{0,508}.", re.S)


class _Undecodable(RunError):
    """Bytes that do not fit the encoding end the text. Their line is added by `Lines.check`."""


def end_of_lines(data: bytes) -> int:
    """Say where the last whole line ends."""
    return max(map(data.rfind, b"\n\r")) + 1


def first_bytes(feed: Feed) -> bytes:
    """Give about the first line of a feed, and the same bytes however they arrive."""
    while not (match := _FIRST_LINE.match(feed.data)) or (
        match.end() < 512 and match[0][-1:] not in b"\r\n"
    ):
        if not feed.fill():
            return feed.data
    return match[0]


def _encoding_shown(sample: bytes) -> str:
    """Choose between UTF-8 and Windows-1252. UTF-8 with one stray byte is still UTF-8."""
    is_whole = len(sample) < 64  # a longer one may end in the middle of a character
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample, is_whole)
    strays = text.count("\ufffd") - sample.count(b"\xef\xbf\xbd")
    foreign = len(re.findall(r"[^\0-\x7f]", text))
    return "utf-8" if 2 * strays < foreign else "cp1252"


class Lines(Feed):
    """The text of a source as UTF-8.

    Where nothing names the encoding, the first bytes beyond ASCII choose UTF-8 or Windows-1252. A
    later byte that does not fit is an error, unless the reader `is_forgiving`. Then it is
    replaced, which suits a reader that passes on no text and needs only ASCII values. Such a reader
    also gets `source_offset`: the byte of the source at which the text not yet taken starts.

    Where the reader `tolerates_bad_rows`, such a byte is marked, as `bad_rows` describes.
    """

    def __init__(
        self,
        source: Feed,
        encoding: str | None,
        is_live: bool,
        is_forgiving: bool = False,
        tolerates_bad_rows: bool = False,
    ) -> None:
        head = first_bytes(source)
        if is_forgiving:  # it has no option for the encoding, so it goes by all that has come
            head = source.data[:HEAD]
        found = encoding_of(head)
        self.has_bom = found != "cp1252" and head.startswith(mark := "\ufeff".encode(found))
        if self.has_bom:
            source.take(len(mark))
        is_wide = found.endswith("e")
        if self.has_bom or (is_wide and encoding in (None, found[:6])):
            encoding = found
        self.encoding, self.is_live, self._is_forgiving = encoding, is_live, is_forgiving
        self.tolerates_bad_rows = tolerates_bad_rows
        self._source = source
        self.source_offset = self._decoded_to = source.offset
        # Where decoding could start again, each with the offset of its text in this feed.
        self._restarts: deque[tuple[int, TextPlace]] = deque()
        super().__init__(self._recoded(source), source.label)

    def place(self) -> TextPlace:
        """Say where the text that is not yet taken starts in the source."""
        self._forget_passed_restarts()
        text_offset, restart = self._restarts[0]
        return msgspec.structs.replace(restart, skip=self.offset - text_offset, line=self.line)

    def go_to(self, place: TextPlace, source: Feed) -> None:
        """Read on from a place. The source must already stand at the place's offset."""
        self.encoding = place.encoding or self.encoding
        self.data, self.offset, self.is_ended, self.failure = b"", 0, False, None
        self._restarts.clear()
        self._source = source
        self.source_offset = self._decoded_to = source.offset
        self._chunks = self._recoded(source, place.decoder_state if place.encoding else None)
        self.discard(place.skip)
        self.line = place.line

    def _note_restart(self, source_offset: int, decoder_state: int = 0) -> None:
        """Note that the text which is decoded next starts at this byte of the source."""
        text_offset = self.offset + len(self.data)
        if self._restarts and self._restarts[-1][0] == text_offset:
            self._restarts.pop()
        self._restarts.append((text_offset, TextPlace(source_offset, self.encoding, decoder_state)))
        self._forget_passed_restarts()

    def _forget_passed_restarts(self) -> None:
        while len(self._restarts) > 1 and self._restarts[1][0] <= self.offset:
            self._restarts.popleft()

    def _ascii(self, source: Feed) -> Iterator[bytes]:
        """Pass on the bytes up to the first beyond ASCII, and choose the encoding there."""
        while not self.encoding:
            match = None if source.data.isascii() else _FOREIGN.search(source.data)
            self._note_restart(source.offset)
            plain = source.take(match.start() if match else len(source.data))
            self._decoded_to = source.offset
            yield plain
            if match and (source.is_ended or len(match[0]) >= 64 or match[0][-1] in b"\r\n"):
                self.encoding = _encoding_shown(match[0][:64])
                if self.encoding == "cp1252":
                    advice = f"For another, give its name, as in {option('encoding', 'cp1250')}"
                    if self._is_forgiving:
                        advice = _SAVE_AS_UTF8
                    log.warning("%s is read as Windows-1252. %s", self.label, advice)
            elif not source.fill() and not match:
                return

    def _recoded(self, source: Feed, decoder_state: int | None = None) -> Iterator[bytes]:
        yield from self._ascii(source)
        encoding = self.encoding or "utf-8"
        errors = MARK_BAD_BYTES if self.tolerates_bad_rows else "strict"
        if self._is_forgiving:  # either way, what replaces bad bytes is as wide as they were
            errors = "replace" if encoding.endswith("e") else "surrogateescape"
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        if_bad = "replace" if self._is_forgiving else "strict"
        if decoder_state is not None:
            decoder.setstate((b"", decoder_state))
        try:
            for data in source.pieces():
                unfinished, state = decoder.getstate()
                self._note_restart(source.offset - len(data) - len(unfinished), state)
                is_same = encoding in ("utf-8", "cp1252") and not unfinished
                is_same = is_same and data.isascii()
                text = data if is_same else decoder.decode(data).encode(errors=if_bad)
                self._decoded_to = source.offset - len(decoder.getstate()[0])
                yield text
            if source.failure:
                raise source.failure
            self._decoded_to = source.offset
            yield decoder.decode(b"", True).encode(errors=if_bad)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError) and encoding.startswith(("utf", "cp", "iso")):
                yield error.object[: error.start].decode(encoding, "ignore").encode(errors="ignore")
            raise _Undecodable(self.bad_bytes_problem) from None

    @property
    def bad_bytes_problem(self) -> str:
        """What is wrong with a row whose bytes do not fit the encoding."""
        advice = f"Give its encoding, as in {option('encoding', 'latin-1')}"
        return f"this is not {self.encoding or 'utf-8'}. {advice}"

    @property
    def is_complete(self) -> bool:
        """Whether a last line with no ending is whole."""
        return self.is_ended and not self.failure

    def check(self) -> None:
        """Raise the error that ended the text, if one did."""
        if isinstance(self.failure, _Undecodable):
            raise self.error(self.line + count_lines(self.data), str(self.failure))
        if self.failure:
            raise self.failure

    def take_lines(self, size: int) -> None:
        """Take so many bytes, and count their lines."""
        if size >= len(self.data) and self.data.endswith(b"\r"):
            size -= 1  # it may be half of an ending
        self.line += count_lines(self.take(size))
        if self._is_forgiving:
            rest = self.data.decode().encode(self.encoding or "utf-8")
            self.source_offset = self._decoded_to - len(rest)

    def unfinished_line(self) -> tuple[int, bytes]:
        """Give the number and the text of the line that is left once all whole ones are taken."""
        return self.line + self.data.startswith(b"\r"), self.data.removeprefix(b"\r")

    def discard_line(self) -> int:
        """Pass over the unfinished line up to its ending, without holding it. Count its quotes."""
        self.take_lines(self.data.startswith(b"\r"))
        quotes = 0
        while True:
            ending = re.search(rb"[\r\n]", self.data)
            quotes += self.take(ending.start() if ending else len(self.data)).count(b'"')
            if ending or not self.fill():
                return quotes

    def skip_to_line(self, line: int) -> bool:
        """Take all that comes before a line, and say whether the text reaches it."""
        while self.line < line:
            if endings := list(itertools.islice(ENDING.finditer(self.data), line - self.line)):
                self.take_lines(endings[-1].end())
            elif len(self.data) > limits.ROW_BYTES:
                raise self.error(self.line, TOO_LONG)
            elif not self.fill():
                self.check()
                return False
        return True

    def _whole_part(self, cut: Callable[[bytes], int]) -> bytes:
        """Decode all that the source has sent, and give as much of the text as stands alone."""
        if self._source.data:
            self.fill()
        if self._source.data:  # the first byte beyond ASCII had held it up
            self.fill()
        while self._source.is_ended and self.fill():
            pass
        return self.data if self.is_complete else self.data[: cut(self.data)]

    def beginnings(self, cut: Callable[[bytes], int]) -> Iterator[bytes]:
        """Give ever longer looks at the start, and take nothing.

        `cut` says how much of some text can be read without what follows it.
        """
        while True:
            yield self._whole_part(cut)
            if self.is_ended or len(self.data) > limits.ROW_BYTES:
                return
            self.fill()

    def whole_pieces(
        self, cut: Callable[[bytes], int], gives_long_lines: bool = False
    ) -> Iterator[bytes]:
        """Give the rest as it arrives, in pieces that end where `cut` says, and take each after.

        If it `gives_long_lines`, the start of a line that is too long is a piece, and not an error.
        """
        while True:
            if piece := self._whole_part(cut):
                yield piece
                self.take_lines(len(piece))
            if gives_long_lines:
                if len(self.unfinished_line()[1]) > limits.ROW_BYTES:
                    yield self.data
                    self.discard_line()
                    continue
            elif len(self.data) > limits.ROW_BYTES:
                hint = ". Is a quote never closed?" if b"\n" in self.data else ""
                raise self.error(self.line + self.data.startswith(b"\r"), TOO_LONG + hint)
            if self.is_ended:
                return self.check()
            self.fill()

    def records(
        self, pattern: re.Pattern[bytes], patience: float = 0
    ) -> Callable[[bool], tuple[int, int, str] | None]:
        """Make a function that gives the next record's line, end and text, and takes nothing.

        Its argument says whether that record is needed. For the others, a pipe is given `patience`
        seconds in all.
        """
        start, line, deadline = 0, self.line, 0.0
        filled_to = 0  # where the last record that was not empty ended

        def may_wait() -> bool:
            nonlocal deadline
            deadline = deadline or time.monotonic() + patience
            is_small = len(self.data) < limits.ROW_BYTES
            return is_small and (not self.is_live or time.monotonic() < deadline)

        def next_record(is_needed: bool) -> tuple[int, int, str] | None:
            nonlocal start, line, filled_to
            while True:
                data = self.data
                at = start
                if line > self.line:  # past the ending of the record before
                    at += 2 if data.startswith(b"\r\n", start) else 1
                match = pattern.match(data, at) if at < len(data) else None
                end = match.end() if match else len(data)
                if end - at > limits.ROW_BYTES:
                    if is_needed and not (self.tolerates_bad_rows and filled_to):
                        raise self.error(line, TOO_LONG if match else TOO_LONG_IN_QUOTES)
                    return None
                if end == at and (empty := _EMPTY_LINES.match(data, at)):
                    end = empty.start(1)  # they make one record, so that millions cost little
                    if is_needed and end - filled_to > _MOST_EMPTY_BYTES:
                        raise self.error(line, _TOO_EMPTY)
                if end < len(data) or (self.is_complete and at < end):
                    record = line, end, data[at:end].decode()
                    filled_to = end if record[2].strip() else filled_to
                    start, line = end, line + 1 + count_lines(data[at:end])
                    return record
                if self.is_ended or not (is_needed or may_wait()):
                    if is_needed:
                        self.check()
                    return None
                self.fill()

        return next_record
