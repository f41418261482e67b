"""What a connector is: all that the package knows about writing and reading one kind of place."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from buffon_stream.sinks.protocol import Column, Sink

if TYPE_CHECKING:  # most runs have no table, and start sooner without these
    from buffon_stream.formats.table_options import TableSpec
    from buffon_stream.sources.tables.table_source import TableSource


def is_address(to: str) -> bool:
    """Say whether a place starts with a scheme, such as tcp://, and so is no path."""
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]*://", to)) and not os.path.splitdrive(to)[0]


@dataclass(frozen=True)
class Destination:
    """Where the user has sent an output, with the settings that only some places take."""

    # A path, an address (which may hold a password), "-", or from Python a channel or callable.
    to: Any = field(repr=False)
    rotate: int | timedelta | None = None  # the most bytes in one file, or the longest time
    backlog: int | None = None  # the most messages that may wait unread
    format: str | None = None  # for rows, None leaves it to the suffix or to the table
    separator: str | None = None
    is_separator_optional: bool = False  # as another place takes it, this one need not be delimited


class Connector:
    """The base of every connector. Each has one line in `destinations.CONNECTORS`.

    Every run imports every connector, so one that needs a heavy library imports it when used.
    """

    noun: str  # what messages call such a place, as in "only a file can rotate"
    schemes: tuple[str, ...] = ()  # of its addresses, in lower case and without "://"
    address_forms: tuple[str, ...] = ()  # examples, for a message about a bad address
    settings: tuple[str, ...] = ()  # those of `Destination` that it takes. Others are refused
    only_format: str | None = None  # if such a place is always written in one format

    def recognizes(self, place: str) -> bool:
        """Say whether a path or an address is this connector's."""
        return place.lower().startswith(tuple(f"{scheme}://" for scheme in self.schemes))

    def refuse_mistyped(self, path: str) -> None:
        """Raise UsageError if a path looks like one of this connector's addresses with a typo."""

    def refuse_unreadable(self, address: str) -> None:
        """Raise UsageError if no table could be read from an address. It must not connect."""
        self.stored_address(address)

    def stored_address(self, address: str) -> str:
        """Give what a checkpoint's fingerprint covers of an address. It must hold no password."""
        return address

    def sink(self, destination: Destination, column: Column) -> Sink:
        """Make a sink without touching the destination, or raise UsageError for bad settings."""
        raise NotImplementedError

    def table_source(self, spec: TableSpec) -> TableSource | None:
        """Make the source of a table at one of this connector's addresses, without waiting.

        Give None if it has no way of its own to read. The place is then opened as a path.
        """
        return None
