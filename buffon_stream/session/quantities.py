"""Reading counts, rates, sizes and times, as people type them."""

from __future__ import annotations

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from buffon_stream.algebra.number_text import brief
from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.errors import UsageError
from buffon_stream.passwords import hide_passwords

_NUMBER = re.compile(r"\+?(\d++(_\d++)*+(\.\d*+)?|\.\d++)(e[-+]?\d{1,3})?", re.I | re.A)
_LONGEST = 2000  # characters. Converting digits to an integer takes quadratic time
_LARGEST = 1 << 62
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SMALLEST_PART = 256  # bytes
_SECONDS: dict[str, int | Fraction] = {"ms": Fraction(1, 1000), "s": 1, "sec": 1, "second": 1}
_SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}
_TIME = re.compile(rf"([\d_.]++) *+({'|'.join(_SECONDS)})s?", re.I | re.A)
_LONGEST_TIME = 10**9  # seconds


def _number(value: Any) -> Fraction | None:
    """Read a number that is not negative, exactly. Give None if the value is no such number."""
    if isinstance(value := plain(value), int | Fraction) and not isinstance(value, bool):
        return Fraction(value) if value >= 0 else None
    text = str(value).strip()
    if len(text) > _LONGEST or not _NUMBER.fullmatch(text):
        return None
    return Fraction(Decimal(text))


def _quoted(value: Any) -> str:
    """Quote the start of a bad value. A password is hidden before the cut can disguise it."""
    return repr(brief(hide_passwords(value) if isinstance(value, str) else value))


def sample_count(value: Any) -> int:
    """Read a count of samples, such as 1000, "1_000" or "1e3"."""
    number = _number(value)
    if number is not None and number > _LARGEST:
        raise UsageError("a count may be at most 2**62. Leave it out for an endless stream")
    if number is None or number != int(number):
        raise UsageError(
            f"{_quoted(value)} is not a count. Write such as 1000000, 1_000_000 or 1e6"
        )
    return int(number)


def backlog_size(value: Any) -> int:
    """Read the number of messages that may wait unread at a broker."""
    if not (size := sample_count(value)):
        raise UsageError("the backlog must allow at least 1 entry")
    return size


def sample_rate(value: Any) -> float:
    """Read a number of samples a second."""
    number = _number(value)
    if number is None or not Fraction(1, 10**9) < number < _LARGEST:
        raise UsageError(
            f"{_quoted(value)} is not a rate. Write a positive number of samples a second"
        )
    return float(number)


def seconds(value: Any) -> float:
    """Read a time, such as "30 s", "10 min" or "1 h". A bare number is seconds, and may be inf."""
    text = str(value).strip()
    if text.lower() in ("inf", "infinity"):
        return math.inf
    match = _TIME.fullmatch(text)
    number = _number(match[1] if match else value)
    if number is None:
        raise UsageError(f'{_quoted(value)} is not a time. Write such as "30 s", "10 min" or "1 h"')
    time = number * (_SECONDS[match[2].lower()] if match else 1)
    if not _SECONDS["ms"] <= time <= _LONGEST_TIME:
        raise UsageError("a time must be at least 1 ms, and at most 30 years")
    return float(time)


def start_time(text: str) -> Fraction | None:
    """Read an ISO 8601 time as seconds since 1970, or "now" as None. With no zone it is UTC."""
    if text.strip().lower() == "now":
        return None
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise UsageError(
            f'{_quoted(text)} is not a date and time. Write "now", or such as '
            '"2026-01-01T00:00:00Z" or "2026-01-01T09:00:00+09:00". With no zone, it is UTC'
        ) from None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return Fraction(since // timedelta(microseconds=1), 10**6)


def part_limit(limit: int | str) -> int | timedelta:
    """Read when a file rotates: at a size in bytes, or after a time."""
    if _TIME.fullmatch(str(limit).strip()):
        return timedelta(seconds=seconds(limit))
    return byte_count(limit)


def byte_count(size: int | str) -> int:
    """Read the size at which a file rotates, such as 4096, "100 MB" or "1 GiB"."""
    match = re.fullmatch(
        r"([\d_]{1,20}(?:\.\d{1,9})?) *(?:([kmgt])(i?))?b?", str(size).lower(), re.A
    )
    if not match or not match[1].strip("_."):
        raise UsageError(
            f'{_quoted(size)} is not a size or a time. Write bytes, or such as "100 MB", "1 GiB", '
            '"30 s", "10 min" or "1 h"'
        )
    count = int(Decimal(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""])
    if count < _SMALLEST_PART:
        raise UsageError(f"a file must be allowed at least {_SMALLEST_PART} bytes")
    return count
