"""Telling when two names mean one file, or two sources the same tosses."""

from __future__ import annotations

import io
import itertools
import os
import stat
from collections import defaultdict
from collections.abc import Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from buffon_stream.errors import UsageError
from buffon_stream.sources.coins.array_extents import Extent, extents
from buffon_stream.sources.specs import ColumnOfRows, Entropy, Input


def _status(path: str | Path) -> os.stat_result:
    """Stat a path. Standard streams go by descriptor, as not every system has /dev/stdout."""
    return os.stat({"-": 0, "/dev/stdout": 1}.get(path, path) if isinstance(path, str) else path)


def file_identity(path: str | Path) -> object:
    """Give a value that is equal for two names of one file, whether it exists yet or not."""
    with suppress(OSError, ValueError):
        if (status := _status(path)).st_ino:  # Windows numbers no pipe or device
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path)) if "\0" not in str(path) else path


def is_regular_file(path: str | Path) -> bool:
    try:
        return stat.S_ISREG(_status(path).st_mode)
    except (OSError, ValueError):
        return False


def _are_apart(first: str | int | None, second: str | int | None) -> bool:
    """Say whether two columns or sheets surely differ. A name, a number and none may be one."""
    if first is None or second is None:
        return False
    a, b = (str(column).strip().casefold() for column in (first, second))
    return a.isdigit() == b.isdigit() and a.lstrip("0") != b.lstrip("0")


@dataclass(frozen=True)
class _Claim:
    """Tosses that a source will read: all of a file or an object, or a part."""

    whole: object
    column: str | int | None = None
    extent: Extent | None = None
    sheet: str | None = None

    def meets(self, other: _Claim) -> bool:
        """Say whether two claims may share a toss."""
        if self.whole != other.whole:
            return False
        if self.extent and other.extent:
            return self.extent.overlaps(other.extent)
        return not (_are_apart(self.column, other.column) or _are_apart(self.sheet, other.sheet))


def _claims(coin: Input) -> list[_Claim]:
    """List all the ways in which an input's tosses can be known again under another name."""
    source = coin.source
    if isinstance(source, ColumnOfRows):
        return [_Claim(ColumnOfRows(source.name), source.column)]
    if coin.folder:
        files = (
            os.path.join(top, name) for top, _, names in os.walk(coin.folder) for name in names
        )
        return [_Claim(file_identity(file), coin.column) for file in files]
    if coin.path is not None:
        if coin.path == "-" or not is_regular_file(coin.path):  # it can be read only once
            return [_Claim(file_identity(coin.path))]
        return [_Claim(file_identity(coin.path), coin.column, sheet=coin.sheet)]
    if isinstance(source, io.IOBase):
        with suppress(OSError, ValueError):
            if stat.S_ISREG((status := os.fstat(source.fileno())).st_mode):
                return [_Claim((status.st_dev, status.st_ino))]
    if not isinstance(source, Sized):
        return []
    parts = [_Claim(e.file and file_identity(e.file), extent=e) for e in extents(source)]
    return [_Claim(id(source)), *parts]


def _any_meet(first: list[_Claim], second: list[_Claim]) -> bool:
    by_whole = defaultdict(list)  # a folder may hold thousands of files
    for claim in first:
        by_whole[claim.whole].append(claim)
    return any(claim.meets(other) for claim in second for other in by_whole[claim.whole])


def refuse_doubles(entropy: Entropy | None, inputs: Mapping[str, Input]) -> None:
    """Refuse two sources that may read the same tosses, as they would not be independent."""
    sources = {"the entropy source": Input(entropy.path)} if entropy and entropy.path else {}
    sources |= {f"input {name}": coin for name, coin in inputs.items()}
    claims = {role: _claims(coin) for role, coin in sources.items()} if len(sources) > 1 else {}
    for first, second in itertools.combinations(claims, 2):
        source = sources[first].source
        if source is sources[second].source and isinstance(source, io.IOBase):
            continue  # one iterator deals each item once
        if _any_meet(claims[first], claims[second]):
            raise UsageError(
                f"{second} and {first} may be the same tosses, and a toss is used once. "
                "Use one name twice instead: each mention is a new toss. For two columns of "
                "a file, give both by name or both by number"
            )
