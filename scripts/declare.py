"""Write buffon_stream/__init__.pyi, which tells editors and type checkers what the package holds.

Run `python scripts/declare.py` after adding a public name, a machine or a method of the generator.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import buffon_stream as bs
from buffon_stream.api import vocabulary
from buffon_stream.generator.method_help import LAWS

TARGET = Path(bs.__file__).with_suffix(".pyi")
_HEAD = """\
# Written by scripts/declare.py. Do not edit.
# fmt: off
# ruff: noqa
# mypy: disable-error-code="overload-overlap"
import builtins
import os
from collections.abc import Callable, Iterable, MutableSequence, Sequence
from math import inf
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from buffon_stream import aio as aio
from buffon_stream.generator.generator import Numbers, Seed, Size
from buffon_stream.hints import Number, Scalar, Whole"""

# An overload is a result, and narrower types for some parameters. The first that fits is taken.
Overloads = list[tuple[str, dict[str, str]]]
_ONE_INTEGER = {"low": "Whole", "high": "Whole | None", "size": "None"}
_IRREGULAR: dict[str, Overloads] = {
    "integers": [
        ("np.int64", _ONE_INTEGER | {"dtype": "type[np.int64]"}),
        ("Any", _ONE_INTEGER),
        ("NDArray[np.int64]", {"dtype": "type[np.int64]"}),
        ("NDArray[Any]", {}),
    ],
    "choice": [
        ("int", {"a": "Whole", "size": "None"}),
        ("NDArray[np.int64]", {"a": "Whole"}),
        ("Any", {"size": "None"}),
        ("NDArray[Any]", {}),
    ],
}


def _overloads(name: str, signature: inspect.Signature) -> Overloads:
    """Whether a method gives a scalar or an array depends on its arguments."""
    if name not in LAWS:
        return _IRREGULAR.get(name, [(signature.return_annotation, {})])
    dtype = LAWS[name].dtype
    scalars = dict.fromkeys(LAWS[name].domains, "Scalar") | {"size": "None", "out": "None"}
    one, array = (type(dtype(0).item()).__name__, scalars), f"NDArray[np.{np.dtype(dtype)}]"
    if "dtype" in signature.parameters:
        return [one, (array, {"dtype": "type[np.float64]"}), ("NDArray[np.floating[Any]]", {})]
    return [one, (array, {})]


class _Code(str):
    """Text that a signature prints without quotes."""

    __repr__ = str.__str__


def _declared(function: Callable[..., Any]) -> Iterator[str]:
    name, signature = function.__name__, inspect.signature(function)
    is_method = "self" in signature.parameters
    forms = _overloads(name, signature) if is_method else [(signature.return_annotation, {})]
    for result, narrower in forms:
        parameters = [
            p.replace(
                annotation=_Code(narrower.get(p.name, p.annotation))
                if p.name != "self"
                else p.empty,
                default=_Code(f"np.{p.default.__name__}") if p.name == "dtype" else p.default,
            )
            for p in signature.parameters.values()
        ]
        if len(forms) > 1:
            yield "@overload"
        head = f"def {name}{inspect.Signature(parameters, return_annotation=_Code(result))}:"
        yield f"{head}\n{_summary(function)}" if name != "__init__" else f"{head} ..."


def _summary(thing: Any) -> str:
    first = " ".join(inspect.getdoc(thing).partition("\n\n")[0].split())
    return f'    """{first}"""'


def declarations() -> str:
    lines = [_HEAD]
    for module, names in bs._HOMES.items():
        if module != "generator.generator":
            lines += [f"from buffon_stream.{module} import {name} as {name}" for name in names]
    lines += ["", "__version__: str", f"__all__ = {bs.__all__}", ""]
    for name in vocabulary.names():
        lines += _declared(getattr(bs, name))
    lines += ["", *_declared(bs.default_rng), "", "class Generator:", _summary(bs.Generator)]
    for name, method in vars(bs.Generator).items():
        if name == "__init__" or not name.startswith("_"):
            lines += [textwrap.indent(text, "    ") for text in _declared(method)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    TARGET.write_text(declarations(), encoding="utf-8", newline="\n")
