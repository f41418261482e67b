"""Finding the files behind users' modules and commands, which no output may replace."""

from __future__ import annotations

import importlib.util
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path

from buffon_stream.errors import UsageError
from buffon_stream.session.python_names import PythonName
from buffon_stream.sources.specs import Command


def _module_files(source: PythonName) -> Iterator[str]:
    """Yield the paths at which a module and its packages may be, without importing any."""
    module = source.name.partition(":")[0]
    yield getattr(sys.modules.get(module), "__file__", None) or ""
    for place in [str(source.folder), *sys.path]:
        for part in module.split("."):
            place = os.path.join(place, part)
            yield from (place + ".py", os.path.join(place, "__init__.py"))


def require_module(source: PythonName) -> None:
    """Refuse a name that is badly written, or whose package is nowhere, without importing it."""
    module, _, attribute = source.name.partition(":")
    package = module.partition(".")[0]
    if not package or not attribute:
        raise UsageError(f'{source.name!r} must be written "module:name"')
    is_beside = PathFinder.find_spec(package, [str(source.folder)])
    if not (is_beside or package in sys.modules or importlib.util.find_spec(package)):
        raise UsageError(f"cannot load {source.name}: there is no module named {package!r}")


def _command_files(command: Command) -> Iterator[str]:
    """Yield a command's program and each word that may be a file, as in `--from=FILE`."""
    words = list(map(str, command.arguments))
    yield shutil.which(words[0]) or ""
    for word in words:
        for name in [word, *re.split(r"""[\s=<>|;&()'"]+""", word)]:
            yield os.path.join(command.folder or "", name)


def code_files(sources: Iterable[object]) -> list[Path]:
    """List the existing files of those sources that are a `PythonName` or a `Command`."""
    names: list[str] = []
    for source in sources:
        if isinstance(source, PythonName):
            names += _module_files(source)
        elif isinstance(source, Command):
            names += _command_files(source)
    return [Path(name) for name in dict.fromkeys(names) if os.path.isfile(name)]
