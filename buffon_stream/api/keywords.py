"""The types and defaults of the arguments that the public functions share."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypedDict

from numpy.typing import NDArray

from buffon_stream.errors import near_miss
from buffon_stream.hints import Number, Whole
from buffon_stream.language.expressions import Expression

Formula: TypeAlias = str | Expression | Number
PathLike: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = Whole | str | None
Sets: TypeAlias = Mapping[str, Formula | Mapping[str, Any]] | Iterable[tuple[str, Formula]]
Receiver: TypeAlias = Callable[[NDArray[Any]], object]


class _Common(TypedDict, total=False):
    seed: Seed
    stream: Whole | None
    workers: Whole
    dask: str | None
    record: PathLike | None
    replay: PathLike | None


class Settings(_Common, total=False):
    entropy: PathLike | None
    debias: str | None
    entropy_format: str | None
    stretch: bool
    inputs: Mapping[str, Any] | None
    block_size: Number | None


class SendSettings(Settings, total=False):
    format: str | None
    rate: Number | None
    backlog: Number | None


class ApplySettings(Settings, total=False):
    keep: Formula | None
    where: Formula | None
    drop: str | Iterable[str]


class RunSettings(_Common, total=False):
    resume: bool
    accept_changes: bool
    force: bool


# The others are None.
_DEFAULTS: dict[str, Any] = {"workers": 1, "drop": ()}
_DEFAULTS |= dict.fromkeys(("resume", "accept_changes", "force", "stretch"), False)


def with_defaults(given: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Return a value for every keyword of this kind of settings, and refuse any other keyword."""
    known = kind.__annotations__
    for key in given.keys() - known.keys():
        raise TypeError(f"unexpected argument {key!r}.{near_miss(key, known)}")
    return {key: given.get(key, _DEFAULTS.get(key)) for key in known}
