"""Reading a pipeline's TOML, and gathering its errors, each of which points at a line."""

from __future__ import annotations

import graphlib
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal, InvalidOperation
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from buffon_stream import advice, limits
from buffon_stream.errors import UsageError, joined, of_output, reason
from buffon_stream.formats.text.encodings import FENCE, encoding_of, tidied
from buffon_stream.passwords import hide_passwords

T = TypeVar("T")
Keys: TypeAlias = tuple[str, ...]
_MOST_PROBLEMS = 100
DEEPEST = 6  # no key of a pipeline lies deeper
_DECIDING_KEYS = ("source",)  # without which the other keys of a section would mean something else
_KEY_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([\w-]+))\s*(\.)?""")
STRING_OR_COMMENT = (
    r"""\"{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*"""
)
# A string that is never closed matches too. Otherwise each quote in it would start a new search.
_OPEN_STRING_OR_COMMENT = (
    r"""\"{3}(?:\\.?+|[^\\"]|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5}"""
    r"""|"(?:\\.?+|[^"\\\n])*+"?|'[^'\n]*+'?|#[^\n]*+"""
)
_UNSEEN = rf"[^\S\n\t ]|[\u200b-\u200f\u2060\x1a]|^{FENCE}"


def read_text(path: Path) -> str:
    """Read a pipeline file as text, in the encoding that its start shows."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.PIPELINE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read the pipeline {path}: {reason(error)}") from None
    if len(data) > limits.PIPELINE_BYTES:
        raise UsageError(f"{path} is over {limits.PIPELINE_BYTES:,} bytes, too long for a pipeline")
    encoding = encoding_of(data).replace("cp1252", "utf-8")  # a code page would be a guess
    return tidied(data.decode(encoding, "replace"))


def as_it_looks(text: str) -> str:
    """Turn the odd spaces and Markdown fences of pasted text into spaces, except in strings."""
    pattern = re.compile(f"({_OPEN_STRING_OR_COMMENT})|{_UNSEEN}", re.S | re.M)
    return pattern.sub(lambda match: match[1] or " ", text)


def _key_at(line: str) -> tuple[Keys, str]:
    """Give the key that a line sets, or the header after its first bracket, and what follows."""
    parts, position = [], 0
    while match := _KEY_PART.match(line, position):
        parts.append(match[1] or match[2] or match[3] or "")
        position = match.end()
        if not match[4]:
            break
    return tuple(parts) if line.startswith(("=", "]"), position) else (), line[position:]


def _leading(keys: Keys) -> Iterator[Keys]:
    """Yield these keys, and then those of each table around them."""
    return (keys[:count] for count in range(len(keys), 0, -1))


def _lines_of_keys(text: str) -> list[str]:
    """Give the lines without the inside of long strings, which may look like keys or headers."""

    def blanked(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n") or match[0]

    return re.sub(_OPEN_STRING_OR_COMMENT, blanked, as_it_looks(text), flags=re.S).split("\n")


class Document:
    """A parsed pipeline file, which can find the line of each of its keys, and keeps its errors."""

    def __init__(self, text: str, path: Path) -> None:
        self.text = text
        self.path = path
        self.folder = path.absolute().parent
        self.version = 1
        self.variables: dict[Keys, dict[str, bool]] = {}  # in each key, and whether they held text
        self._flags: dict[Keys, str] = {}
        self._bare_flags: set[Keys] = set()
        self._problems: dict[str, tuple[int, UsageError]] = {}  # by message, with the line
        self._unsound: set[Keys] = set()
        try:
            self.data = tomllib.loads(as_it_looks(text), parse_float=Decimal)
        except (ValueError, RecursionError, InvalidOperation) as error:
            raise self._syntax_error(error) from None
        if "\ufffd" in text and "\ufffd" in repr(self.data):
            lines = enumerate(text.split("\n"), 1)
            number = next((n for n, line in lines if "\ufffd" in line.partition("#")[0]), 1)
            raise UsageError(f"{path}, line {number}: this is not UTF-8. Save the file as UTF-8")

    def _syntax_error(self, error: Exception) -> UsageError:
        """Make an error that quotes the bad line, and names the likely mistake in it."""
        problem = f"{self.path} is not valid TOML: {error}"
        if match := re.search(r"at line (\d+)", problem):
            line = hide_passwords(self.text.split("\n")[int(match[1]) - 1].strip())[:100]
            problem += "\n  " + "".join(c if c.isprintable() else "?" for c in line)
            bare = re.sub(STRING_OR_COMMENT, "", as_it_looks(line))
            if odd := re.search(r"[^\t -~]", bare):
                name = unicodedata.name(odd[0], "a control character").lower()
                problem += f"\nOutside quotes, TOML does not allow U+{ord(odd[0]):04X}, {name}"
            if "overwrite a value" in problem and re.match(r"set\s*\.", line):
                problem += "\nA name is set once, and either whole or by its fields, such as a.b"
            if re.search(r'"[^"]*\\', line):
                problem += "\nA path with backslashes goes in single quotes"
            if re.search(r"=\s*[^\s\"'\[{]", line):
                problem += '\nText, paths and expressions go in straight quotes, as in a = "1/3"'
        return UsageError(problem)

    def override(self, setting: str) -> None:
        """Replace one key, as --set KEY=VALUE asks. Quotes, [ or { start a value in TOML."""
        keys, text = _key_at(setting)
        if not keys or not text.startswith("="):
            raise UsageError("--set takes KEY=VALUE, such as outputs.noisy.rate=50")
        flag, value = f"--set {'.'.join(keys)}", text[1:]
        parsed: dict[str, Any] = {}
        if value.lstrip().startswith(("[", "{", '"', "'")):
            with suppress(ValueError, RecursionError, InvalidOperation):
                parsed = tomllib.loads(f"value = {value}", parse_float=Decimal)
        table = self.data
        for depth, key in enumerate(keys[:-1], 1):
            if key not in table:
                self._flags[keys[:depth]] = flag
            if not isinstance(table := table.setdefault(key, {}), dict):
                raise UsageError(f"{flag}: {'.'.join(keys[:depth])} is not a table, so has no keys")
        self._flags[keys] = flag
        if parsed.keys() == {"value"}:
            table[keys[-1]] = parsed["value"]
        else:
            table[keys[-1]] = value
            self._bare_flags.add(keys)

    def flag_rank(self, keys: Keys) -> tuple[int, bool]:
        """Say which flag gave a key, counted from 1, and whether it gave a table around the key."""
        for rank, given in reversed(list(enumerate(self._flags, 1))):
            if keys[: len(given)] == given:
                return rank, given != keys
        return 0, False

    def rename(self, old: Keys, new: Keys, line: int) -> None:
        """Have errors about the `new` keys point at the flag of the `old` ones, or at a line."""
        if flag := self._flag_of(old):
            self._flags.setdefault(new, flag)
        elif line:
            self._lines[new] = line

    def came_from_outside(self, *keys: str) -> bool:
        """Say whether a key's text came from a variable or a flag, and so had no quotes."""
        return keys in self.variables or keys in self._bare_flags

    @cached_property
    def _lines(self) -> dict[Keys, int]:
        """The first line of each key, and of each table that holds one."""
        lines: dict[Keys, int] = {}
        table: Keys = ()
        for number, line in enumerate(_lines_of_keys(self.text), 1):
            if line.lstrip().startswith("["):
                here = table = _key_at(line.lstrip().lstrip("["))[0][:DEEPEST]
            else:
                here = (table + _key_at(line)[0])[:DEEPEST]
            for keys in _leading(here):
                lines.setdefault(keys, number)
        return lines

    def line_of(self, keys: Keys) -> int | None:
        """Find the first line that shares the most leading keys with these."""
        return next(filter(None, map(self._lines.get, _leading(keys))), None)

    def _flag_of(self, keys: Keys) -> str | None:
        return next(filter(None, map(self._flags.get, _leading(keys))), None)

    def place(self, keys: Keys) -> str:
        """Say where keys were given: in a flag, or in the file at a line."""
        if flag := self._flag_of(keys):
            return flag
        where = str(self.path)
        if line := self.line_of(keys):
            where += f", line {line}"
        if keys:
            where += f", {'.'.join(keys)}"
            if inner := [f for at, f in self._flags.items() if at[: len(keys)] == keys]:
                where += f" (with {inner[-1]})"
        return where

    def _point(self, error: UsageError, keys: Keys) -> Keys:
        """Start an error's message with its place, and give all the keys that it is about."""
        if pointed := pointed_keys(error):
            return pointed
        keys = (*keys, *advice.keys_of(error))
        empty = [name for name, has_text in self.variables.get(keys, {}).items() if not has_text]
        hint = f" (the variable {empty[0]} is empty)" if empty else ""
        error.args = (hide_passwords(f"{self.place(keys)}: {error}{hint}"),)
        vars(error)["pointed_keys"] = keys
        if keys[1:] and keys[0] == "outputs":
            of_output(keys[1], error)
        return keys

    def error(self, keys: Keys, problem: str) -> UsageError:
        """Make an error that starts with the file, the line and the keys."""
        self._point(error := UsageError(problem), keys)
        return error

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Point an error from this block at these keys, and at any that it names below them."""
        try:
            yield
        except UsageError as error:
            self._point(error, keys)
            raise

    def note(self, keys: Keys, problem: str | UsageError) -> None:
        """Keep an error about these keys for `raise_problems`, so that reading can go on."""
        error = UsageError(problem) if isinstance(problem, str) else problem
        keys = self._point(error, keys)
        self._unsound.update([(), *_leading(keys)])
        line = 0 if self._flag_of(keys) else self.line_of(keys) or 0
        self._problems.setdefault(str(error), (line, error))
        if len(self._problems) == _MOST_PROBLEMS:
            enough = UsageError(f"{self.path} was read no further than {_MOST_PROBLEMS} errors")
            self._problems[str(enough)] = len(self.text), enough
            self.raise_problems()

    @contextmanager
    def noting(self, *keys: str) -> Iterator[None]:
        """Note an error from this block as being about these keys, and go on after the block."""
        try:
            yield
        except UsageError as error:
            if len(self._problems) >= _MOST_PROBLEMS:
                raise
            self.note(keys, error)

    def made(self, make: Callable[..., T], settings: dict[str, Any], *keys: str) -> T | None:
        """Call `make` with a section's settings. Note each that is refused, and try without it."""
        while True:
            try:
                return advice.made_from_keys(make, **settings)
            except UsageError as error:
                blamed = "".join(advice.keys_of(error))
                self.note(keys, error)
            if settings.get(blamed) is None or blamed in _DECIDING_KEYS:
                return None
            settings = {key: value for key, value in settings.items() if key != blamed}

    def in_order(self, needs: Mapping[Keys, Sequence[Keys]], noun: str) -> list[Keys]:
        """List keys so that each follows those that it needs. Note each cycle, and leave it out."""
        left = dict(needs)
        while True:
            try:
                return [k for k in graphlib.TopologicalSorter(left).static_order() if k in left]
            except graphlib.CycleError as error:
                members = error.args[1][:0:-1]
            first = members.index(min(members, key=lambda keys: self.line_of(keys) or 0))
            members = members[first:] + members[:first]
            names = " -> ".join(keys[1] for keys in [*members, members[0]])
            places = (self._flag_of(keys) or f"line {self.line_of(keys)}" for keys in members)
            problem = f"the {noun} form a cycle: {names[:300]} ({', '.join(places)[:300]})"
            self.note(members[0], problem)
            for keys in members:
                del left[keys]

    def is_sound(self, *keys: str) -> bool:
        """Say whether no error has been noted at these keys, or below them."""
        return keys not in self._unsound

    def raise_problems(self) -> None:
        """Raise the errors that were noted, if any, as one that has them in the order of lines."""
        errors = [error for _, error in sorted(self._problems.values(), key=lambda pair: pair[0])]
        if errors:
            raise joined(errors)


def pointed_keys(error: Exception) -> Keys | None:
    """Give the keys whose place an error's message starts with, if it starts with one."""
    return getattr(error, "pointed_keys", None)
