"""What users say about their sources, checked before anything is opened."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from buffon_stream.algebra.intervals.balls import enclosure
from buffon_stream.algebra.intervals.formula_ranges import UNIT, Range
from buffon_stream.algebra.number_text import brief
from buffon_stream.algebra.numpy_scalars import plain
from buffon_stream.errors import UsageError, choose_from, log
from buffon_stream.formats.file_formats import READ_FORMATS
from buffon_stream.hints import Number
from buffon_stream.language.expressions import Expression, expression
from buffon_stream.machines.known_coins import require_probability
from buffon_stream.planner.scope import Scope
from buffon_stream.planner.stream_versions import VERSIONS
from buffon_stream.runtime.entropy.keys import Keys
from buffon_stream.sources.entropy.debiasing import METHODS

_KEYED = "os", "aes"
NAMED_SOURCES = *_KEYED, "rdseed"
_OWN_FORMATS = ("packed", "bytes", "text", "csv", "json", "jsonl", "npy", "arrow", "parquet")
FORMATS = (*_OWN_FORMATS, *(name for name in READ_FORMATS if name not in (*_OWN_FORMATS, "list")))


@dataclass(frozen=True)
class Command:
    """A program whose standard output is read as a file of tosses. Give it in `inputs=`.

    It starts with the run, and is stopped at its end. If it fails, the run raises RunError.

    Args:
        arguments: The program and its arguments, as a list. No shell reads them.
        folder: Where it runs. By default that is the working folder.

    Raises:
        UsageError: `arguments` is empty, or is one string.

    Example:
        >>> import sys
        >>> program = bs.Command([sys.executable, "-c", "print('H T T')"])
        >>> bs.sample("x", inputs={"x": program}).tolist()
        [True, False, False]
    """

    arguments: list[str]
    folder: Path | None = None

    def __post_init__(self) -> None:
        if isinstance(self.arguments, str) or not self.arguments:
            raise UsageError('a command is a list of words, such as ["./simulate", "--fast"]')


@dataclass(frozen=True)
class ColumnOfRows:
    """A column of one of a pipeline's tables or outputs, as the source of a coin."""

    name: str  # of a table, or else of an output
    column: str | int | None = None  # a name, a number from 1, or None for the only one
    # A run sets this. It gives the `BitSource`, which shows its tosses to the function it is given.
    open: Callable[..., Any] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.column, int) and self.column < 1:
            raise UsageError("columns are numbered from 1")


@dataclass(frozen=True, eq=False)
class Input:
    """A coin of yours, with how to read it and what you know of its bias, its chance of heads.

    Give it in `inputs=`, or to `draw`. Its tosses must be independent, and all of one bias.

    Args:
        source: A function that tosses once, or that takes a count and gives about so many tosses.
            Or an array, an iterable, an async iterable, a path or a `Command`.
        column: For a file or a command, the column to read: a name, or a number from 1.
        format: For a file or a command, where it is unclear: "packed", "bytes", "text", "csv",
            "json", "jsonl", "npy", "arrow", "parquet", or another format of tables.
        sheet: For a workbook in which several sheets hold data, the one to read.
        min: The least that its bias can be. You vouch for it: if wrong, samples are not exact.
        max: The greatest, likewise. Some formulas, such as 2*x, are possible only within bounds.
        estimates: Whether it gives numbers from 0 to 1 in place of tosses. Its bias is their mean.

    Raises:
        UsageError: An argument is bad. The source itself is checked when it is read.

    Example:
        >>> import random
        >>> coin = bs.Input(lambda: random.random() < 0.2, max=0.25)
        >>> bs.sample("2*x", 10, inputs={"x": coin}).dtype
        dtype('bool')
    """

    source: Any
    _: KW_ONLY
    column: str | int | None = None
    format: str | None = None
    sheet: str | None = None
    min: str | Expression | Number = 0
    max: str | Expression | Number = 1
    estimates: bool = False

    def __post_init__(self) -> None:
        for name in ("column", "min", "max", "estimates"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        if self.format is not None:
            choose_from("the format of an input", self.format, FORMATS)
        if not isinstance(self.estimates, bool):
            raise UsageError(f"estimates is True or False, not {self.estimates!r}")
        if self.estimates and isinstance(self.source, ColumnOfRows):
            raise UsageError(
                "an input with `table` cannot have estimates. Give it a path or a command, or "
                'read a column that an output sets to "bernoulli(COLUMN)"'
            )
        if self.estimates and self.format in ("packed", "bytes"):
            raise UsageError(f"the format {self.format} holds tosses, and cannot hold estimates")
        if isinstance(self.column, int) and self.column < 1:
            raise UsageError("columns are numbered from 1")
        is_read = self.path is not None or isinstance(self.source, Command)
        if (self.format or self.column is not None) and not is_read:
            raise UsageError("only a file or a command has a column or a format")
        if self.sheet is not None and (not is_read or self.folder):
            raise UsageError("only a workbook has a sheet")
        if self.promise[0] > self.promise[1]:
            raise UsageError(f"min ({brief(self.min)}) is above max ({brief(self.max)})")

    @property
    def path(self) -> str | None:
        return os.fsdecode(self.source) if isinstance(self.source, str | os.PathLike) else None

    @property
    def folder(self) -> str | None:
        """The path, if it is that of a folder of files."""
        return self.path if self.path != "-" and os.path.isdir(self.path or "") else None

    @cached_property
    def promise(self) -> Range:
        """The bounds on the bias, as rationals that enclose `min` and `max`."""
        low, high = (
            Scope().number(bound if isinstance(bound, str) else expression(bound))
            for bound in (self.min, self.max)
        )
        require_probability(low)
        require_probability(high)
        return max(enclosure(low)[0], UNIT[0]), min(enclosure(high)[1], UNIT[1])


@dataclass(frozen=True)
class Entropy:
    """Where a run's fair bits come from. Make one with `of`, which checks what the user gave."""

    source: str = "aes"
    seed: str | None = None
    debias: str | None = None
    format: str | None = None
    stream: int | None = None  # the version, where it is given or has been settled
    stretch: bool = False  # whether the source's bits become keys for AES
    is_named: bool = True  # whether the user named the source

    @staticmethod
    def of(
        source: Any,
        seed: Any,
        debias: str | None,
        format: str | None = None,
        stream: Any = None,
        folder: str | Path = "",
        stretch: Any = False,
    ) -> Entropy:
        """Check the user's options. `folder` is where a file that is named aes is sought."""
        if seed is not None and source is not None:
            raise UsageError("give a seed or an entropy source, not both")
        if not isinstance(source, str | os.PathLike | None):
            raise UsageError(
                f"the entropy source must be os, aes, rdseed, - or a path, not {source!r}"
            )
        is_named = source is not None
        if not isinstance(source, str):  # a Path named "os" is a file
            source = "aes" if source is None else os.path.abspath(source)
        if (
            is_named
            and source == "aes"
            and os.path.exists(beside := os.path.join(folder, source))
            and not os.path.isdir(beside)
        ):
            # It was a path before it was a source's name, and such a run must go on working.
            log.warning("the entropy comes from the file %s. Rename it to use aes itself", beside)
            source = os.path.abspath(beside)
        if debias is not None:
            choose_from("the debiasing method", debias := str(debias).replace("_", "-"), METHODS)
        if format is not None:
            choose_from("the format of the entropy", format, FORMATS)
        if (debias or format) and source in _KEYED:
            raise UsageError(
                "debiasing and formats are for a device or file, not os, aes or a seed"
            )
        if not isinstance(stretch := plain(stretch), bool):
            raise UsageError(f"stretch is True or False, not {stretch!r}")
        if stretch and source in _KEYED:
            raise UsageError(
                "stretch is for a device, a file or rdseed, not os, aes or a seed. "
                "Name such an entropy source, or leave stretch out"
            )
        seed = None if seed is None else _seed_text(seed)
        return Entropy(source, seed, debias, format, stream_version(stream), stretch, is_named)

    @property
    def path(self) -> str | None:
        return None if self.source in NAMED_SOURCES else self.source

    @property
    def is_keyed(self) -> bool:
        """Whether each reader has a stream of its own, so that bits are cheap."""
        return self.source in _KEYED or self.stretch

    @property
    def keys(self) -> Keys:
        return Keys(self.seed, self.stream or 1, self.source == "aes" or self.stretch)

    @property
    def description(self) -> str:
        """What makes the readers' bits, in a few words that give away no seed and no path."""
        if self.seed is not None:
            return "seed: an AES key for each reader"
        origin = "a file or device" if self.path else "rdseed"
        if self.source in _KEYED:
            origin = "os.urandom"
        dealt = "AES keys" if self.keys.is_aes else "bits"
        return f"entropy task: {dealt} from {origin}"


def stream_version(given: Any) -> int | None:
    """Check the version of the seeded stream that a user gave, if any."""
    if (given := plain(given)) is not None and str(given) not in map(str, VERSIONS):
        raise UsageError(f"the stream's version must be 1 or 2, not {given!r}")
    return None if given is None else int(given)


def _seed_text(seed: Any) -> str:
    """Give a seed as text, so that 42 in Python and "42" in a command are one seed."""
    if isinstance(seed := plain(seed), int) and not isinstance(seed, bool):
        if seed.bit_length() > 8192:
            raise UsageError("a seed may have at most 8,192 bits")
        return str(seed)
    if not isinstance(seed, str) or not seed:
        raise UsageError(f"a seed is an integer or some text, not {seed!r}")
    return seed
