"""From bytes to text: finding the encoding, and cutting the text into pieces that stand alone."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Iterator

from buffon_stream.sources.feeds import Feed

HEAD = 1 << 16  # bytes from which a file's kind and encoding are told
LONGEST_PIECE = 1 << 22  # characters
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


def plain_share(text: str) -> float:
    return sum(c.isascii() and (c.isprintable() or c.isspace()) for c in text) / max(len(text), 1)


def encoding_of(head: bytes) -> str:
    """A byte-order mark stays in the decoded text, for `tidied` to remove."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        if plain_share(head[:512].decode(encoding, "replace")) > 0.7:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # only names and notes can differ, as every value is ASCII
    return "utf-8"


def tidied(text: str) -> str:
    """With no byte-order marks, and every line ending a bare line feed."""
    text = text.replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def whole_lines(text: str) -> int:
    """Where the last line ends. A final carriage return may be half of an ending."""
    end = text.rfind("\n") + 1
    return max(end, text.rfind("\r", end, -1) + 1)


class Text:
    """A `cut` says how much of some untidied text can be read without what follows it."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._encoding = encoding_of(feed.data[:HEAD])
        # Either way, text encodes back to as many bytes as it came from.
        self._errors = "surrogatepass" if self._encoding.endswith("e") else "surrogateescape"

    def _split(self, cut: Callable[[str], int]) -> tuple[str, int]:
        """The text that can be read now, and its size in bytes."""
        feed, decoder = self.feed, codecs.getincrementaldecoder(self._encoding)(self._errors)
        is_last = feed.is_ended and not feed.failure
        try:
            text = decoder.decode(feed.data, is_last)
        except UnicodeDecodeError as error:
            line = feed.line + feed.data[: error.start].count(b"\n")
            raise feed.error(line, f"this is not {self._encoding} text: {error.reason}") from None
        end = len(text) if is_last else cut(text) or len(text) * (len(text) > LONGEST_PIECE)
        left = len(text[end:].encode(self._encoding, self._errors)) + len(decoder.getstate()[0])
        return tidied(text[:end]), len(feed.data) - left

    def beginnings(self, cut: Callable[[str], int]) -> Iterator[str]:
        """Ever longer looks at the start, which take nothing."""
        while True:
            yield self._split(cut)[0]
            if self.feed.is_ended or len(self.feed.data) > LONGEST_PIECE:
                return
            self.feed.fill()

    def pieces(self, cut: Callable[[str], int]) -> Iterator[tuple[int, str]]:
        """Each with the number of the line that it starts on."""
        feed = self.feed
        while True:
            text, size = self._split(cut)
            if size:
                feed.take(size)
                line, feed.line = feed.line, feed.line + text.count("\n")
                yield line, text
            if not feed.is_ended:
                feed.fill()
            elif not size:
                return
