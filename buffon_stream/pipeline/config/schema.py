"""The keys of a pipeline file, and their types. Each class is one kind of TOML table.

These types read the file, and make its JSON Schema. A number with a point arrives as a `Decimal`,
so that it keeps its digits. The types say `float`, since msgspec takes a `Decimal` to be text.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, field

from buffon_stream.formats.file_formats import READ_FORMATS, WRITTEN_FORMATS
from buffon_stream.formats.sample_encoders import SAMPLE_FORMATS
from buffon_stream.formats.table_options import SAMPLES_IN_ENTRIES
from buffon_stream.planner import stream_versions
from buffon_stream.sources.specs import FORMATS

VERSIONS = 1, 2

# Text or a number. The reader of such a key checks its type too, and can say more about it.
Formula: TypeAlias = str | int | float
Quantity: TypeAlias = str | int | float
_TABLE_FORMATS = *READ_FORMATS, *SAMPLES_IN_ENTRIES


def _means(description: str, choices: Iterable[object] = ()) -> Meta:
    """Describe a key for the JSON Schema, with the values that its reader allows."""
    listed = list(dict.fromkeys(choices))
    return Meta(description=description, extra_json_schema={"enum": listed} if listed else None)


class Section(Struct, kw_only=True, forbid_unknown_fields=True):
    """A TOML table whose keys are all known."""


class Entropy(Section):
    """Where the fair random bits come from."""

    source: Annotated[str | None, _means('"aes" (the default), "os", "rdseed", "-" or a path')] = (
        None
    )
    seed: Annotated[int | str | None, _means("An integer or text, in place of source")] = None
    debias: Annotated[str | None, _means('"von-neumann" or "peres"')] = None
    format: Annotated[str | None, _means("The source's format. Default: detected", FORMATS)] = None
    stream: Annotated[int | None, _means("The stream's version", stream_versions.VERSIONS)] = None
    stretch: Annotated[bool, _means("Whether to take only keys for AES from the source")] = False


class Source(Section):
    """The keys that an input and a table share."""

    path: Annotated[str | None, _means('A file, folder, FIFO or device, or "-"')] = None
    command: Annotated[list[str] | None, _means("A program and its arguments, to read from")] = None
    address: Annotated[str | None, _means("An address to read")] = field(default=None, name="from")
    sheet: Annotated[str | int | None, _means("A workbook's sheet: a name, or a number")] = None
    fresh: Annotated[bool | None, _means("Whether each run gets new data from it")] = None
    stall_after: Annotated[
        Quantity | None, _means('How long it may be silent and still be healthy, such as "30 s"')
    ] = None

    def __post_init__(self) -> None:
        if self.sheet is not None:
            self.sheet = str(self.sheet)


class Input(Source):
    """A coin of your own, whose bias need not be known."""

    python: Annotated[str | None, _means('A Python coin, as "module:name"')] = None
    table: Annotated[str | None, _means("The table or output whose column is the coin")] = None
    column: Annotated[str | int | None, _means("A column: a name, or a number from 1")] = None
    format: Annotated[str | None, _means("The file's format. Default: detected", FORMATS)] = None
    min: Annotated[Formula, _means("The least that the bias can be, taken on trust")] = 0
    max: Annotated[Formula, _means("The most that the bias can be, taken on trust")] = 1
    estimates: Annotated[bool, _means("Whether it gives numbers whose mean is its bias")] = False


class Table(Source):
    """A source of rows. How to read it is detected, unless a key says."""

    columns: Annotated[list[str] | None, _means("The names of its columns")] = None
    format: Annotated[str | None, _means("The table's format", _TABLE_FORMATS)] = None
    separator: Annotated[str | None, _means('One character, "tab" or "space"')] = None
    decimal: Annotated[str | None, _means("The decimal mark", ".,")] = None
    encoding: Annotated[str | None, _means('Such as "utf-8", "utf-16" or "cp1252"')] = None
    header: Annotated[int | None, _means("The header's line, or 0 for none")] = None
    quoting: Annotated[str | None, _means("Whether quotes count", ["standard", "none"])] = None


class State(Section):
    """One state of a finite graph."""

    toss: Annotated[Formula, _means('The coin that it tosses, such as "flip"')]
    heads: Annotated[str | int, _means("The next state after heads, or the answer 0 or 1")]
    tails: Annotated[str | int, _means("The next state after tails, or the answer 0 or 1")]


class Machine(Section):
    """A machine that is a finite graph, or a Python function."""

    states: Annotated[dict[str, State] | None, _means("The graph's states, by name")] = None
    start: Annotated[str | None, _means("The state that it starts in. Default: the first")] = None
    python: Annotated[str | None, _means('A machine of your own, as "module:function"')] = None


class Output(Section):
    """Samples of a machine, or rows, and where they go."""

    machine: Annotated[Formula | None, _means("What to sample. Default: the output's name")] = None
    to: Annotated[str | list[str] | None, _means('A path, "-" or an address, or a list')] = None
    format: Annotated[
        str | None, _means("Default: by the extension", [*SAMPLE_FORMATS, *WRITTEN_FORMATS])
    ] = None
    count: Annotated[Quantity | None, _means("How many. Default: until a source ends")] = None
    rate: Annotated[Quantity | None, _means("At most so many a second")] = None
    pace: Annotated[Formula | None, _means("The seconds from one row to the next")] = None
    start: Annotated[
        str | None, _means('When the pace starts: "now" (the default), or "2026-01-01T00:00:00Z"')
    ] = None
    rotate: Annotated[
        int | str | None, _means('The size or the time of each file, such as "1 GB" or "10 min"')
    ] = None
    backlog: Annotated[Quantity | None, _means("The most entries that may wait unread")] = None
    table: Annotated[str | None, _means("The table or the output whose rows it reads")] = None
    set: Annotated[
        dict[str, Formula | dict[str, Any]] | None,
        _means("Formulas for columns and nested fields, in order"),
    ] = None
    keep: Annotated[Formula | None, _means("The coin that keeps a row, tossed before set")] = None
    where: Annotated[Formula | None, _means("The condition that keeps a row, after set")] = None
    drop: Annotated[list[str] | str | None, _means("The columns to leave out")] = None
    separator: Annotated[str | None, _means("The separator to write. Default: the table's")] = None
    on_error: Annotated[str, _means("What a bad row does", ["fail", "skip"])] = "fail"
    rejects: Annotated[str | None, _means("A file of JSON Lines for the skipped rows")] = None


class File(Section):
    """A pipeline of buffon-stream."""

    version: Annotated[Literal[1, 2], _means("The version of this file's format")] = 1
    checkpoint: Annotated[str | None, _means("Where the run saves its place")] = None
    entropy: Entropy | None = None
    inputs: Annotated[dict[str, Input], _means("Your own coins, by name")] = {}
    tables: Annotated[dict[str, Table], _means("Sources of rows, by name")] = {}
    machines: Annotated[dict[str, Formula | Machine], _means("Names for expressions")] = {}
    outputs: Annotated[dict[str, Output], _means("What to make, and where it goes")] = {}
