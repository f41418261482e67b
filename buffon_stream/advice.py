"""Wording advice for the entry point that was used: as flags, a pipeline's keys, or arguments.

An entry point announces itself with `through`. Code far below it can then word its advice without
being told who called it.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

T = TypeVar("T")
# With none of these, the caller is a Python function that takes inputs, such as `sample`.
Entry: TypeAlias = Literal["command", "pipeline", "report"]
_entries = ContextVar("entries", default=frozenset[Entry]())
_PROJECT = "buffon-stream"
_NO_PROMISE = ("min", "0"), ("max", "1")


@contextmanager
def through(entry: Entry) -> Iterator[None]:
    """Note that the work in this block was asked for through this entry point."""
    token = _entries.set(_entries.get() | {entry})
    try:
        yield
    finally:
        _entries.reset(token)


@contextmanager
def about_key(*keys: str) -> Iterator[None]:
    """Note on an error from this block which key of a pipeline it is about, such as set.age.

    The keys count from the section that is being read. A pipeline's message then gives their line.
    """
    try:
        yield
    except Exception as error:
        vars(error).setdefault("pipeline_keys", keys)
        raise


def keys_of(error: Exception) -> tuple[str, ...]:
    """Give the keys that `about_key` noted on an error, or none."""
    return getattr(error, "pipeline_keys", ())


def made_from_keys(make: Callable[..., T], **settings: Any) -> T:
    """Call `make` with the settings. If it fails, note on the error which of them is to blame.

    That is the first one which, with those before it, brings about the same error.
    """
    try:
        return make(**settings)
    except Exception as error:
        tried = {}
        for key, value in settings.items():
            tried[key] = value
            try:
                make(**tried)
            except Exception as partial_error:
                if partial_error.args == error.args:
                    with about_key(key):
                        raise error from None
        raise


def _is(entry: Entry) -> bool:
    return entry in _entries.get()


def force() -> str:
    """Name the option that lets a run replace its outputs."""
    return "--force" if _is("command") else "force=True"


def resume() -> str:
    """Name the option that lets a run go on from its checkpoint."""
    return "--resume" if _is("command") else "resume=True"


def accept_changes() -> str:
    """Name the option that lets a run go on although a formula has changed."""
    return "--accept-changes" if _is("command") else "accept_changes=True"


def to_replace() -> str:
    """Say how to replace a file. In Python, only a pipeline's run can be forced to."""
    return f"pass {force()}" if _is("command") or _is("pipeline") else "delete it"


def new_input(name: str) -> str:
    """Say how to supply a coin of this name."""
    if _is("pipeline"):
        return f'add [inputs.{name}] with path = "PATH"'
    return f"add --input {name}=PATH" if _is("command") else f'pass inputs={{"{name}": coin}}'


def bias(name: str) -> str:
    """Say how to give a report a bias for this input."""
    return f"--bias {name}=1/3" if _is("command") else f"biases={json.dumps({name: '1/3'})}"


def promises(ranges: Mapping[str, tuple[str, str]]) -> str:
    """Say how to promise that each input's bias lies in its range."""
    ends = {
        name: [end for end in (("min", low), ("max", high)) if end not in _NO_PROMISE]
        for name, (low, high) in ranges.items()
    }

    def each(template: str, setting: str, between: str) -> list[str]:
        return [
            template.format(name, between.join(setting.format(name, *end) for end in pairs))
            for name, pairs in ends.items()
        ]

    if _is("pipeline"):
        return ", and ".join(each("{1} under [inputs.{0}]", "{1} = {2}", " and "))
    if _is("command"):
        return " ".join(each("{1}", "--{1} {0}={2}", " "))
    if _is("report"):
        pairs = (f'"{name}": ({low}, {high})' for name, (low, high) in ranges.items())
        return f"bounds={{{', '.join(pairs)}}}"
    return " and ".join(each("bs.Input({0}, {1})", "{1}={2}", ", "))


def install_command(extra: str) -> str:
    """Give the command that installs an extra into the Python that is running.

    It names the extra's own packages, since no index has this project.
    """
    from importlib import metadata, util

    needs = []
    with suppress(metadata.PackageNotFoundError):
        marked = (line.partition(";") for line in metadata.requires(_PROJECT) or ())
        needs = [need.strip() for need, _, when in marked if re.search(f"['\"]{extra}['\"]", when)]
    needs = needs or [f"{Path(__file__).parent.parent}[{extra}]"]  # a clone that is not installed
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    # An environment that uv made has no pip.
    pip = f"{python} -m pip install" if util.find_spec("pip") else f"uv pip install -p {python}"
    return " ".join([pip, *(f'"{need}"' for need in needs)])
