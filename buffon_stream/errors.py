"""The errors and the warning that users see, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Collection, Iterable, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from numpy.typing import NDArray

from buffon_stream.advice import install_command
from buffon_stream.passwords import hide_passwords_in_record, without_passwords

E = TypeVar("E", bound=BaseException)
log = logging.getLogger("buffon_stream")
log.addFilter(hide_passwords_in_record)
# The output that the running task works for, which a log in JSON names beside each message.
current_output = ContextVar[str | None]("current_output", default=None)


class BuffonError(Exception):
    """The base of every error that buffon-stream raises: a UsageError or a RunError.

    Example:
        >>> try:
        ...     bs.sample("3/2", 10)
        ... except bs.BuffonError as error:
        ...     print(type(error).__name__)
        ExpressionError
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*without_passwords(args))


class UsageError(BuffonError):
    """A bad call, expression, pipeline file or form of input. The command exits with 2.

    Example:
        >>> try:
        ...     bs.sample("1/3", 10, stream=3)
        ... except bs.UsageError as error:
        ...     print(error)
        the stream's version must be 1 or 2, not 3
    """


class ExpressionError(UsageError):
    """An expression that cannot be read, or that there is no way to sample exactly.

    Example:
        >>> try:
        ...     bs.sample(bs.poisson(-1), 10)
        ... except bs.ExpressionError as error:
        ...     print(error)
        the rate must not be negative, and it is -1
    """

    placed = False  # whether the message already points at a place


class ParameterError(UsageError, ValueError):
    """A bad argument of a `Generator`'s method. It is a ValueError too, as NumPy's would be.

    Example:
        >>> try:
        ...     bs.default_rng().bernoulli([0.5, 2])
        ... except bs.ParameterError as error:
        ...     print(error)
        p[1] is 2.0, but it must be from 0 to 1
    """


class ParameterTypeError(ParameterError, TypeError):
    """A bad argument that NumPy would refuse with a TypeError."""


class InputFormatError(UsageError):
    """A file, a cell of a table or a value from your function that is not what it should be.

    Example:
        >>> try:
        ...     bs.apply({"age": ["old"]}, {"age": "age + poisson(1)"})
        ... except bs.InputFormatError as error:
        ...     print(error)
        the row at position 0, column 'age': the cell is not a number
    """


class RunError(BuffonError):
    """A failure while sampling. The command exits with 1.

    Example:
        >>> try:
        ...     bs.default_rng(1).geometric(1e-300)
        ... except bs.RunError as error:
        ...     print(error)
        a sample of this law does not fit in int64
    """


class SourceEnded(RunError):
    """An input, a file of random bits or a recording of a run has ended too soon.

    When `sample` raises it, `samples` holds the array of those made before the end. Otherwise
    that is None.

    Example:
        >>> try:
        ...     bs.sample("1 - x", 10, inputs={"x": [1, 0]})
        ... except bs.SourceEnded as error:
        ...     print(error.samples.tolist())
        [False, True]
    """

    samples: NDArray[Any] | Any = None


class HealthError(RunError):
    """The random bits of a file or device failed a test: they are stuck, biased or repeating.

    Example:
        >>> with open("stuck.bin", "wb") as file:
        ...     _ = file.write(bytes(4096))
        >>> try:
        ...     bs.sample("1/3", 10, entropy="stuck.bin")
        ... except bs.HealthError:
        ...     print("refused")
        refused
    """


class BuffonWarning(UserWarning):
    """Something that is probably a mistake. The run goes on, but may not give what was meant.

    It may be a formula that could be read in two ways, noise that lets a part of the raw value
    through, or an input whose tosses plainly are not independent or not within its bounds.

    Example:
        >>> import warnings
        >>> coin = bs.Input([1, 1, 0, 1] * 1000, max=0.1)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", bs.BuffonWarning)
        ...     samples = bs.sample("x", inputs={"x": coin})
        >>> caught[0].category.__name__
        'BuffonWarning'
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*without_passwords(args))


def may_show_raw_values() -> bool:
    """Say whether a message may quote a value from a table's row.

    Logs are kept and passed around, so a raw value is shown only to a person at a terminal, or
    to one who has set BUFFON_DEBUG. Otherwise a message gives only the place and the cause.
    """
    if os.environ.get("BUFFON_DEBUG"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no standard error, or it was closed
        return False


def joined(errors: Sequence[UsageError]) -> UsageError:
    """Make one error of several, of the first one's type. `parts_of` takes it apart again."""
    if len(errors) == 1:
        return errors[0]
    whole = type(errors[0])("\n".join(map(str, errors)))
    vars(whole)["joined_errors"] = list(errors)
    return whole


def parts_of(error: Exception) -> list[Exception]:
    """List the errors that were joined in one, or else that one alone."""
    return getattr(error, "joined_errors", None) or [error]


def of_output(name: str, error: E) -> E:
    """Note on an error which output it is about, for a log in JSON."""
    vars(error)["output_name"] = name
    return error


def near_miss(word: str, known: Iterable[str]) -> str:
    """Give a sentence that suggests the closest known word, or "" if none is close."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def choose_from(what: str, word: object, known: Collection[str]) -> None:
    """Raise a UsageError that lists the choices, unless the word is one of them."""
    if not isinstance(word, str) or word not in known:
        hint = near_miss(str(word), known)
        raise UsageError(f"{what} must be one of {', '.join(known)}, not {word!r}.{hint}")


def reason(error: BaseException) -> str:
    """Give an error's cause, without the errno or path that the caller words itself."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def describe(error: BaseException) -> str:
    """Word an error for the log. One from a user's code comes with its type and its place."""
    if isinstance(error, BuffonError):
        return str(error)
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith("<")
    ]
    text = f"{type(error).__name__}: {error}"
    if not frames or isinstance(error, ImportError):
        return text
    return f"{text} ({frames[-1].filename}, line {frames[-1].lineno})"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f"this needs the {extra!r} extra, buffon-stream[{extra}] ({error}). Install it with: "
            + install_command(extra)
        ) from None
