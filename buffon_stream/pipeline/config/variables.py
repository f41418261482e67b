"""Filling in a pipeline's ${NAME}, ${NAME:-default} and $$ from the environment.

This comes after the TOML is parsed, and touches only text values. So a variable can add no key and
no argument, and what it holds is not searched for more variables.
"""

from __future__ import annotations

import os
import re
from typing import Any

from buffon_stream.errors import UsageError, log
from buffon_stream.passwords import hide_passwords, keep_secret
from buffon_stream.pipeline.config.documents import DEEPEST, Document, Keys

_VARIABLE = re.compile(
    r"\$\$|\$\{(?P<name>[A-Za-z_]\w*+)(?::-(?P<default>(?:(?!\$\{)[^}])*+))?\}|\$\{", re.A
)
_SECRET_NAME = re.compile(r"seed|pass|pwd(?<!^pwd)|secret|token|credential", re.I)
_SEED = "entropy", "seed"


def _needs_hiding(variable: re.Match[str], value: str, keys: Keys) -> bool:
    """Say whether a variable may hold a seed or a password that a message could show.

    The login of an address is hidden in any case, unless odd characters disguise where it ends.
    """
    before, after = variable.string[: variable.start()], variable.string[variable.end() :]
    around = _VARIABLE.sub("1", before[-1000:]), _VARIABLE.sub("1", after[:1000])
    if ("@" in after or before.endswith("=")) and "\0" not in hide_passwords("\0".join(around)):
        return not value.isalnum() or keys == _SEED
    return keys == _SEED or bool(_SECRET_NAME.search(variable["name"]))


def _filled_text(document: Document, text: str, keys: Keys) -> str:
    def value_of(variable: re.Match[str]) -> str:
        name, default = variable["name"], variable["default"]
        if variable[0] == "$$":
            return "$"
        if name is None:
            raise UsageError(
                "a variable is written ${NAME} or ${NAME:-default}, with none inside another. "
                "For the text ${ itself, write $${"
            )
        value = os.environ.get(name)
        if value and _needs_hiding(variable, value, keys):
            keep_secret(value, f"${{{name}}}")
        if not value and default is not None:
            value = default.replace("$$", "$")
        if value is None:
            raise UsageError(
                f"the variable {name} is not set. Set it, or give a default: ${{{name}:-VALUE}}"
            )
        if not value and keys == _SEED:  # what is left of the seed would be no secret
            raise UsageError(f"the variable {name} is empty, and a seed cannot be")
        document.variables.setdefault(keys, {})[name] = bool(value)
        return value

    if keys == _SEED and re.search(r"\$[A-Z_]{3}", _VARIABLE.sub("", text)):
        log.warning("the seed holds $NAME, which is plain text. A variable is written ${NAME}")
    pieces, position = [], 0
    for variable in _VARIABLE.finditer(text):
        with document.noting(*keys):
            pieces += [text[position : variable.start()], value_of(variable)]
        position = variable.end()
    return "".join([*pieces, text[position:]])


def _filled(document: Document, value: Any, keys: Keys, depth: int) -> Any:
    if isinstance(value, str):
        return _filled_text(document, value, keys)
    if isinstance(value, list) and depth < DEEPEST:
        return [_filled(document, item, keys, depth + 1) for item in value]
    if isinstance(value, dict) and depth < DEEPEST:
        return {key: _filled(document, v, (*keys, key), depth + 1) for key, v in value.items()}
    return value


def fill_variables(document: Document) -> None:
    """Fill in the variables of all text in a document, and note each one that is not set."""
    document.data = _filled(document, document.data, (), 0)
