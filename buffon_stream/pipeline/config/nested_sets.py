"""Turning the tables that TOML makes of `set.cart.items` into one list of names, as written."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from buffon_stream import limits
from buffon_stream.field_paths import FieldPath
from buffon_stream.pipeline.config.documents import (
    STRING_OR_COMMENT,
    Document,
    Keys,
    as_it_looks,
)

_PART = r"""(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')"""
_KEY = rf"[ \t]*+{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+[ \t]*+"
_HEADER = re.compile(rf"\[\[?({_KEY})\]\]?")
_TOKEN = re.compile(rf"(?P<key>{_KEY})=|{STRING_OR_COMMENT}|[\w.-]++|[^ \t]", re.S)


def _split(key: str) -> Keys:
    keys, table = [], tomllib.loads(f"{key} = 0")
    while table:
        ((name, table),) = table.items()
        keys.append(name)
    return tuple(keys)


def _written_keys(text: str) -> Iterator[tuple[Keys, int]]:
    """Yield each key of valid TOML with its line, in order. The parsed tables lose that order."""
    around: list[Keys] = [()]  # the keys of the header, and of each bracket that is open
    last: Keys | None = None  # the key of this line
    line, position = 1, 0
    while token := _TOKEN.search(text, position):
        if token["key"]:
            last = around[-1] + _split(token["key"])
            yield last, line
        elif last is None and (header := _HEADER.match(text, token.start())):
            around, token = [_split(header[1])], header
        elif token[0] in ("{", "["):
            around.append(last or ())
        elif token[0] in ("}", "]"):
            last = around.pop()
        elif token[0] == "\n" and len(around) == 1:
            last = None
        line, position = line + token[0].count("\n"), token.end()


def _leaves(table: dict[str, Any], above: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value and len(above) < limits.NESTING:
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def flatten_sets(document: Document) -> None:
    """Give each output's `set` one key for each field, which has the place of the nested keys."""
    outputs = document.data.get("outputs")
    written: dict[Keys, tuple[int, int]] | None = None
    for output, section in outputs.items() if isinstance(outputs, dict) else ():
        sets = section.get("set") if isinstance(section, dict) else None
        if not isinstance(sets, dict) or not any(isinstance(v, dict) for v in sets.values()):
            continue
        if written is None:
            keys = enumerate(_written_keys(as_it_looks(document.text)))
            written = {key: (number, line) for number, (key, line) in keys}
        start, ranked = ("outputs", output, "set"), []
        for steps, value in _leaves(sets):
            number, line = written.get(start + steps, (len(written), 0))
            flag, is_replaced_whole = document.flag_rank(start + steps)
            ranked.append(
                ((len(written) if is_replaced_whole else number, flag), steps, value, line)
            )
        section["set"] = flat = {}
        for _, steps, value, line in sorted(ranked, key=lambda entry: entry[0]):
            name = FieldPath.of(steps) if steps[1:] else steps[0]
            document.rename(start + steps, (*start, name), line)
            if name in flat:
                document.note((*start, name), "this is set twice, with quotes and without")
            flat[name] = value
