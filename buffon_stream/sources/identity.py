"""Telling when two names mean one file, or two sources the same tosses."""

from __future__ import annotations

import os
import stat
from collections.abc import Mapping
from pathlib import Path

from buffon_stream.errors import UsageError
from buffon_stream.sources.specs import Entropy, Input


def file_identity(path: str | Path) -> object:
    """Equal for two names of one file, whether it exists yet or not."""
    try:
        status = os.fstat(0) if path == "-" else os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path) if "\0" not in str(path) else path
    return status.st_dev, status.st_ino


def is_regular_file(path: str | Path) -> bool:
    try:
        return stat.S_ISREG((os.fstat(0) if path == "-" else os.stat(path)).st_mode)
    except (OSError, ValueError):
        return False


def _are_apart(first: str | int | None, second: str | int | None) -> bool:
    """Whether two columns certainly differ. A name, a number and none may all mean one column."""
    if first is None or second is None:
        return False
    a, b = (str(column).strip().casefold() for column in (first, second))
    return a.isdigit() == b.isdigit() and a.lstrip("0") != b.lstrip("0")


def refuse_doubles(entropy: Entropy | None, inputs: Mapping[str, Input]) -> None:
    """Two sources that read the same tosses would not be independent."""
    seen: list[tuple[str, object, str | int | None]] = []
    if entropy and entropy.path:
        seen.append(("the entropy source", file_identity(entropy.path), None))
    for name, coin in inputs.items():
        if coin.path is not None:
            identity = file_identity(coin.path)
            column = coin.column if coin.path != "-" and is_regular_file(coin.path) else None
        elif hasattr(coin.source, "__len__"):
            identity, column = id(coin.source), None
        else:
            continue
        for role, other, other_column in seen:
            if other == identity and not _are_apart(column, other_column):
                raise UsageError(
                    f"input {name} and {role} may be the same tosses, and a toss is used once. "
                    "Use one name twice instead: each mention is a new toss. For two columns of "
                    "a file, give both by name or both by number"
                )
        seen.append((f"input {name}", identity, column))
