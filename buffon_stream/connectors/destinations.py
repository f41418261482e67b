"""The table of connectors, and the way from a path or an address to a sink or a table source."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from buffon_stream import advice
from buffon_stream.connectors.connector import Connector, Destination
from buffon_stream.connectors.connector import is_address as is_address
from buffon_stream.connectors.files.connector import Files
from buffon_stream.connectors.kafka.connector import Kafka
from buffon_stream.connectors.pipes import STANDARD_OUTPUT as STANDARD_OUTPUT
from buffon_stream.connectors.pipes import Pipes
from buffon_stream.connectors.redis.connector import Redis
from buffon_stream.connectors.sockets import Sockets
from buffon_stream.errors import UsageError, choose_from
from buffon_stream.formats.file_formats import BY_NAME, WRITTEN_FORMATS
from buffon_stream.formats.sample_encoders import pick_format, sample_format_by_suffix
from buffon_stream.platforms.streams import native_path
from buffon_stream.sinks.protocol import Column, Sink

if TYPE_CHECKING:
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.sources.tables.table_source import TableSource

# A place belongs to the first of these that recognizes it.
CONNECTORS: list[Connector] = [
    Sockets(),
    Redis(),
    Kafka(),
    Pipes(),
    Files(),
]

_ABILITIES = {"backlog": "has a backlog", "rotate": "can rotate"}

# An address with a password, after it has been made a path and has lost one of its two slashes.
_LOGIN_IN_PATH = re.compile(r"\w\w:[/\\]++[^/\\:]*+:[^/\\@]*+@")


def is_folder(to: str) -> bool:
    """Say whether a destination is a folder, or is written like one."""
    return os.path.isdir(to) or (to.endswith(("/", os.sep)) and not is_address(to))


def connector_for(place: str) -> Connector:
    """Find the connector of a path or an address, or raise UsageError if its scheme is unknown."""
    for connector in CONNECTORS:
        if connector.recognizes(place):
            return connector
    *forms, last = (form for connector in CONNECTORS for form in connector.address_forms)
    raise UsageError(f"{place!r} is not an address. Write {', '.join(forms)} or {last}")


def _checked_path(path: str) -> str:
    """Give a path as this system spells it. Refuse one that no output could be written to."""
    if not path or "\0" in path:
        raise UsageError(f"{path!r} is not a path")
    if is_address(path) or path in STANDARD_OUTPUT:
        return path
    for connector in CONNECTORS:
        connector.refuse_mistyped(path)
    if _LOGIN_IN_PATH.search(path):  # it would become a folder's name
        raise UsageError(f"{path} is neither a path nor an address, which has :// after its scheme")
    if is_folder(path := native_path(path)):
        raise UsageError(f"{path} is a folder. Name a file in it")
    return path


def _refuse_unusable(setting: str, places: Sequence[str]) -> None:
    """Raise UsageError if none of the places can take `rotate` or `backlog`."""
    if not any(setting in connector_for(place).settings for place in places):
        able = " or ".join(other.noun for other in CONNECTORS if setting in other.settings)
        these = f"{places[0]} is not one" if len(places) == 1 else "none of these places is one"
        raise UsageError(f"only {able} {_ABILITIES[setting]}, and {these}")


def _refuse_repeats(places: Sequence[str]) -> None:
    seen = set()
    for place in places:
        if place in STANDARD_OUTPUT:
            identity = STANDARD_OUTPUT[0]
        else:
            identity = place if is_address(place) else os.path.realpath(place)
        if identity in seen:
            raise UsageError(f"{place} is named twice. Each place gets all of the output once")
        seen.add(identity)


def _format_of_suffix(place: str, is_coin: bool | None) -> str | None:
    """Name the format that a suffix or an address asks for. Refuse one that cannot be written."""
    if is_address(place):
        return connector_for(place).only_format
    if is_coin is not None:
        return sample_format_by_suffix(place)
    from buffon_stream.formats.table_shapes import format_by_suffix  # slow to import

    return format_by_suffix(place)


def _formats(places: Sequence[str], is_coin: bool | None, given: str | None) -> list[str | None]:
    """Give each place's format. A lone place has the given one, whatever its suffix."""
    with advice.about_key("to"):
        if given is not None and len(places) == 1:
            formats: list[str | None] = [given]
        else:
            formats = [_format_of_suffix(place, is_coin) or given for place in places]
    if given is not None:
        with advice.about_key("format"):
            if is_coin is None:
                choose_from("a table's format", given, WRITTEN_FORMATS)
            else:
                pick_format(given, None, is_coin)
            for connector in map(connector_for, places):
                only = connector.only_format
                if only and only != given and (len(places) == 1 or given not in formats):
                    raise UsageError(f"{connector.noun} is written as {only}, and not as {given}")
            if given not in formats:
                raise UsageError(f"no place would be written as {given}, since each has a suffix")
    if is_coin is None:
        return formats
    with advice.about_key("to"):
        return [pick_format(format, None, is_coin) for format in formats]


def destinations_of(
    places: Sequence[str],
    is_coin: bool | None,
    format: str | None = None,
    separator: str | None = None,
    rotate: int | timedelta | None = None,
    backlog: int | None = None,
) -> tuple[Destination, ...]:
    """Give each of an output's places the settings that it can take, and touch none of them.

    `is_coin` is None for an output of rows. A setting that no place can take is an error.
    """
    if not places:
        return ()
    with advice.about_key("to"):
        paths = [_checked_path(place) for place in places]
        connectors = [connector_for(path) for path in paths]
        _refuse_repeats(paths)
    formats = _formats(paths, is_coin, format)
    for setting, value in ("rotate", rotate), ("backlog", backlog):
        if value is not None:
            with advice.about_key(setting):
                _refuse_unusable(setting, paths)
    # A place with no format yet gets its table's, which may be delimited.
    is_delimited = [is_coin is None and bool(not f or BY_NAME[f].separator) for f in formats]
    if separator is not None and not any(is_delimited):
        with advice.about_key("separator"):
            raise UsageError(f"{' or '.join(map(str, dict.fromkeys(formats)))} has no separator")
    is_shared = any(itertools.compress(formats, is_delimited))
    return tuple(
        Destination(
            place,
            rotate if "rotate" in connector.settings else None,
            backlog if "backlog" in connector.settings else None,
            own_format,
            separator if takes_separator else None,
            is_separator_optional=separator is not None and is_shared and not own_format,
        )
        for place, connector, own_format, takes_separator in zip(
            places, connectors, formats, is_delimited, strict=True
        )
    )


def sink_for(
    to: str, column: Column, rotate: int | timedelta | None = None, backlog: int | None = None
) -> Sink:
    """Make the sink for a path or an address. Nothing is opened yet."""
    connector = connector_for(to := _checked_path(to))
    for setting, value in ("backlog", backlog), ("rotate", rotate):
        if value is not None:
            _refuse_unusable(setting, [to])
    return connector.sink(Destination(to, rotate, backlog), column)


def table_source_for(spec: TableSpec) -> TableSource:
    """Make the source of a table at an address, at a path or from a command. It does not wait."""
    from buffon_stream.sources.tables.table_reader import open_table  # slow to import

    for connector in CONNECTORS:
        is_its_own = spec.path is not None and connector.recognizes(str(spec.path))
        if is_its_own and (source := connector.table_source(spec)):
            return source
    return open_table(spec)
