"""The errors and the warning that users see, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import logging
import traceback
from collections.abc import Collection, Iterable
from types import ModuleType

log = logging.getLogger("buffon_stream")


class BuffonError(Exception):
    """The base of every error that buffon-stream raises."""


class UsageError(BuffonError):
    """A bad call, expression, pipeline or input form. The command exits with 2."""


class ExpressionError(UsageError):
    """An expression that cannot be read, or that has no machine."""

    placed = False  # whether the message already points at a place


class ParameterError(UsageError, ValueError):
    """A bad argument of a `Generator`'s method. It is a ValueError too, as NumPy's would be."""


class ParameterTypeError(ParameterError, TypeError):
    """One that NumPy would refuse with a TypeError."""


class InputFormatError(UsageError):
    """A coin file, or a value from a user's coin, that is not a toss."""


class RunError(BuffonError):
    """A failure while sampling. The command exits with 1."""


class SourceEnded(RunError):
    """A finite source has no more bits.

    When `sample` raises it, `samples` holds the array of those made before the end.
    """

    samples: object = None


class HealthError(RunError):
    """An entropy source failed a health test."""


class BuffonWarning(UserWarning):
    """An input that plainly is not what the machines assume."""


def near_miss(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known word, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def choose_from(what: str, word: object, known: Collection[str]) -> None:
    if not isinstance(word, str) or word not in known:
        hint = near_miss(str(word), known)
        raise UsageError(f"{what} must be one of {', '.join(known)}, not {word!r}.{hint}")


def reason(error: BaseException) -> str:
    """The cause of an error, without the errno or path that the caller words itself."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def describe(error: BaseException) -> str:
    """In one line. An error from a user's code comes with its type and its place."""
    if isinstance(error, BuffonError):
        return str(error)
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith("<")
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place * (not isinstance(error, ImportError))}"


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f"this needs the {extra!r} extra ({error}). Install it with "
            f'pip install "buffon-stream[{extra}]", or from a clone, pip install ".[{extra}]"'
        ) from None
