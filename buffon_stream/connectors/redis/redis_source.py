"""Reading a Redis stream as a table, as one consumer of a group.

An entry stays pending in Redis until all its rows are acknowledged. Whatever Redis gives again is
passed over: an ordinary entry by its ID, and one of our own by its offset.
"""

from __future__ import annotations

import itertools
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np
from msgspec.structs import replace

from buffon_stream.blocks.rows import Fault
from buffon_stream.connectors.redis.redis_addresses import RedisAddress
from buffon_stream.connectors.redis.redis_entries import (
    BadEntry,
    Packet,
    detected_format,
    record_of,
    unpacked,
)
from buffon_stream.connectors.redis.redis_groups import PAGE, USED_NOTE, GroupSeat, Reply
from buffon_stream.connectors.redis.redis_positions import (
    Given,
    Id,
    Ledger,
    Position,
    Reached,
    id_text,
    parsed_id,
)
from buffon_stream.errors import UsageError, log
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.formats.batches import JsonBatch, Layout
from buffon_stream.formats.json_lines import Record
from buffon_stream.formats.table_input import OpenedTable
from buffon_stream.formats.table_options import TableSpec
from buffon_stream.formats.text.bad_rows import unreadable_row
from buffon_stream.formats.text.cell_numbers import NumberColumn
from buffon_stream.sources.tables.broker_source import BrokerSource

Ask: TypeAlias = Callable[..., Reply]
_FIRST_LOOK, _LATEST_LOOK = 0.002, 0.05  # seconds between looks at a stream with nothing new
_BATCH_ROWS = 1 << 14  # after which no further entry joins a batch


class Entry(NamedTuple):
    id: Id
    fields: Any  # as in `Reply.found`
    is_taken_up: bool = False


@dataclass(frozen=True, eq=False)
class EntryBatch(JsonBatch):
    """Rows that messages name by their entry. Its `lines` number them in the table, from 1."""

    entries: Sequence[Given] = field(default=(), repr=False)

    def place(self, row: int) -> str:
        number = self.lines[row] - 1
        entry = self.entries[bisect_right(self.entries, number, key=lambda each: each.end)]
        if entry.page is not None:
            return f"{self.label}, entry {id_text(entry.ids(number, number + 1)[0])}"
        place = f"{self.label}, entry {id_text(entry.id)}"
        if entry.passed + entry.end - entry.start == 1:
            return place
        return f"{place}, row {entry.passed + number - entry.start + 1}"


class RedisSource(BrokerSource):
    """The rows of a stream. It waits for as long as Redis is away, or has nothing new."""

    def __init__(self, spec: TableSpec) -> None:
        address = RedisAddress.of(str(spec.path))
        super().__init__(spec, str(address))
        self._seat = GroupSeat(address, lambda: self.membership.name)
        self._ledger = Ledger(Position(1, 0))
        self._names = list(spec.columns) if spec.columns else None
        self._used: dict[Id, int] = {}  # the first rows of an entry that some run has had
        self._acknowledging = threading.Lock()
        self._acknowledged = 0  # rows
        self._has_settled = self._has_had_company = self._is_stopping = False

    @property
    def problem(self) -> str | None:  # type: ignore[override]
        return self._seat.problem

    @property
    def lag(self) -> int | None:  # type: ignore[override]
        return self._seat.lag

    def position(self, rows: int) -> dict[str, Any] | None:
        position = self._ledger.position(rows, self._names)
        return msgspec.json.decode(msgspec.json.encode(position)) if position else None

    def go_to(self, position: dict[str, Any]) -> None:
        start = Position.of(position, self.label)
        self._ledger, self._acknowledged = Ledger(start), start.rows
        self._names = self._names or start.names
        self._used = dict([start.inside] if start.inside else [])

    def note_delivered(self, rows: int) -> None:
        self._ledger.forget(rows)

    def stop(self) -> None:
        self._is_stopping = True

    def _release(self) -> None:
        self._seat.close()

    def _check_for_stop(self) -> None:
        if self._is_stopping:
            raise SourceStopped(f"{self.label} was stopped")

    def _ask(self, task: str, *words: object) -> Reply:
        """Take a step for the sake of reading, which a stop ends."""
        self._check_for_stop()
        reply = self._seat.ask(task, *words, check=self._check_for_stop)
        for name, _, _ in reply.consumers:
            if note := USED_NOTE.fullmatch(name):
                id = parsed_id(note[1])
                self._used[id] = max(self._used.get(id, 0), int(note[2]))
            else:
                self._has_had_company = True
        return reply

    def acknowledge(self, position: dict[str, Any]) -> None:
        reached = Position.of(position, self.label)
        with self._acknowledging:
            self._settle(self._seat.ask)
            if reached.rows >= self._acknowledged:
                self._acknowledged = reached.rows
                self._acknowledge_given(self._seat.ask, reached.inside)

    def _acknowledge_given(self, ask: Ask, inside: tuple[Id, int] | None = None) -> None:
        ids, count = self._ledger.unacknowledged(self._acknowledged)
        _send_acknowledgement(ask, ids, inside)
        self._ledger.note_acknowledged(self._acknowledged, count)

    def _settle(self, ask: Ask) -> None:
        """Acknowledge, once, what the run before this one had made safe."""
        if not self._has_settled:
            start = self._ledger.start
            done = [id for id, is_taken in _pending(ask) if not is_taken and start.covers(id)]
            _send_acknowledgement(ask, done + start.taken_up, start.inside)
            self._has_settled = True

    def _meet_the_others(self) -> None:
        """Wait until each other consumer that matters has shown life, or can be taken for dead.

        So a dead run's entries come before newer ones.
        """
        is_alone = self.membership.must_be_alone
        reply, since, watched = self._ask("look"), time.monotonic(), 0.0
        while True:
            names = {name for name, _, _ in reply.consumers}
            is_in_doubt = False
            for name, pending, idle in reply.consumers:
                if name.startswith((b"used/", b"left/")) or b"left/" + name in names:
                    continue
                if idle + 1 >= 1000 * watched:  # it has been silent since the first look
                    is_dead = self._seat.takes_for_dead(idle)
                    is_in_doubt |= not is_dead and bool(pending or is_alone)
                elif is_alone:
                    raise UsageError(
                        f"{self.label} has another reader in the group {self._seat.group!r}, and "
                        "a run with a seed must be alone there, or both could use the same bits. "
                        "Stop the other, name another group, or leave out the seed"
                    )
            if not is_in_doubt:
                return
            if not watched:
                log.info("%s: waiting to learn whether its other readers are alive", self.label)
            time.sleep(_LATEST_LOOK)
            watched = time.monotonic() - since
            reply = self._ask("look")

    def _pages(self) -> Iterator[list[Entry]]:
        """Yield entries as they come: first those that are pending and unseen, then new ones."""
        with self._acknowledging:
            self._settle(self._ask)
        self._meet_the_others()
        delay = _FIRST_LOOK
        while True:
            self._acknowledge_passed()
            reply = self._ask("read")
            self._report_losses(reply)
            if reply.found:
                yield [Entry(parsed_id(id), fields) for id, fields in reply.found]
                delay = _FIRST_LOOK
            elif not reply.is_known:
                yield from self._unseen_pages()
            else:
                time.sleep(delay)
                delay = min(2 * delay, _LATEST_LOOK)

    def _acknowledge_passed(self) -> None:
        """Acknowledge entries that gave no row, if all rows before them are safe."""
        if self._acknowledging.acquire(blocking=False):
            try:
                self._acknowledge_given(self._ask)
            finally:
                self._acknowledging.release()

    def _unseen_pages(self) -> Iterator[list[Entry]]:
        self._seat.may_have_unseen = False
        seen = set(self._ledger.unacknowledged(self._ledger.rows)[0])
        unseen = [each for each in _pending(self._ask) if each[0] not in seen]
        done = 0
        while asked := unseen[done : done + PAGE]:
            found = self._ask("fetch", *(id_text(id) for id, _ in asked)).found
            pairs = zip(asked, found, strict=False)
            page = [Entry(id, fields, is_taken_up) for (id, is_taken_up), (_, fields) in pairs]
            last = self._ledger.reached.last
            self._report_deleted(
                [e.id for e in page if not e.fields and (e.is_taken_up or e.id > last)]
            )
            yield page
            done += len(found)

    def _warn_of_loss(self, what: str) -> None:
        log.warning("%s: rows are lost, since %s", self.label, what)

    def _report_deleted(self, ids: list[Id]) -> None:
        if len(ids) == 1:
            self._warn_of_loss(f"the entry {id_text(ids[0])} was deleted while it was pending")
        elif ids:
            self._warn_of_loss(
                f"{len(ids):,} entries from {id_text(min(ids))} to {id_text(max(ids))} were "
                "deleted while they were pending"
            )

    def _report_losses(self, reply: Reply) -> None:
        """Say what was deleted unread, and follow a stream that has been set back."""
        reached, newest = self._ledger.reached, parsed_id(reply.newest)
        if newest < reached.last:
            log.warning(
                "%s has been set back or replaced: it ends at %s, and this run had read up to %s",
                self.label,
                id_text(newest),
                id_text(reached.last),
            )
            is_same_stream = reached.writer in (None, newest[1])
            self._ledger.reached = replace(reached, last=newest if is_same_stream else (0, 0))
        self._report_deleted(list(map(parsed_id, reply.deleted)))
        if reply.found and (delivered := parsed_id(reply.delivered)) > (0, 0):
            if reply.trimmed > 0:
                self._warn_of_loss(
                    f"the entries between {id_text(delivered)} and {reply.found[0][0].decode()} "
                    "were trimmed before they were read"
                )
            elif delivered < parsed_id(reply.newest_deleted) < parsed_id(reply.found[-1][0]):
                self._warn_of_loss(
                    f"the entry {reply.newest_deleted.decode()} was deleted before it was read"
                )

    def _take(self, entry: Entry) -> tuple[Given, list[Record], str | None]:
        """Enter an entry in the ledger. Give its new rows, or one empty row and what is wrong."""
        before, start = self._ledger.reached, self._ledger.rows
        records: list[Record] = []
        problem, passed, offset = None, 0, None
        packet = Packet.of(entry.id, entry.fields)
        try:
            if packet:
                if packet.writer != before.writer:
                    before = Reached(writer=packet.writer)
                if entry.is_taken_up or packet.end > before.offset:
                    format = self.spec.format or before.format or detected_format(packet)
                    records = unpacked(packet, format, self.spec)
                    before = replace(before, format=format)
                    offset = packet.offset if len(records) == packet.size else None
                    passed = self._rows_had(entry, packet, before, offset is not None)
                    records = records[passed:]
            elif entry.fields and (entry.is_taken_up or entry.id > before.last):
                records = [record_of(entry.fields)]
        except BadEntry as error:
            records, problem, offset = [{}], str(error), None
        end = start + len(records)
        given = Given(entry.id, start, end, before, entry.is_taken_up, passed, offset)
        furthest = max(before.offset, packet.end) if packet else before.offset
        self._ledger.add(given, replace(before, last=max(before.last, entry.id), offset=furthest))
        return given, records, problem

    def _rows_had(self, entry: Entry, packet: Packet, before: Reached, is_whole: bool) -> int:
        """Count the first rows of one of our own entries that have been given before."""
        used, overlap = self._used.pop(entry.id, 0), before.offset - packet.offset
        if entry.is_taken_up:
            return used
        if overlap < 0 < before.offset and not self._has_had_company:
            self._warn_of_loss(
                f"the samples {before.offset:,} to {packet.offset - 1:,} were deleted, or went to "
                "another reader, before this run came to them"
            )
        if overlap > 0 and not is_whole:
            raise BadEntry(
                "it repeats some rows of an earlier entry, and its writer kept only some rows, so "
                "the new ones cannot be told from the old"
            )
        return max(used, overlap)

    def _take_whole(self, page: list[Entry]) -> EntryBatch | None:
        """Enter a page at once, if each of its entries is one good row that is new."""
        before, start = self._ledger.reached, self._ledger.rows
        if page[0].id <= before.last or any(
            is_taken_up or not fields or Packet.of(id, fields) for id, fields, is_taken_up in page
        ):
            return None
        try:
            records = [record_of(entry.fields) for entry in page]
        except BadEntry:
            return None
        ids, end = np.array([entry.id for entry in page], np.uint64), start + len(page)
        given = Given(page[0].id, start, end, before, is_taken_up=False, page=ids)
        self._ledger.add(given, replace(before, last=page[-1].id))
        return EntryBatch(records, self.label, range(start + 1, end + 1), {}, "row", (), [given])

    def _entry_batches(self) -> Iterator[EntryBatch]:
        """Yield the new rows of each page. A bad entry is an empty row, with a fault."""
        for page in self._pages():
            if batch := self._take_whole(page):
                yield batch
                continue
            entries: list[Given] = []
            records: list[Record] = []
            faults: list[Fault] = []
            for entry in page:
                given, rows, problem = self._take(entry)
                if problem:
                    place = f"{self.label}, entry {id_text(entry.id)}"
                    faults.append(unreadable_row(len(records), place, problem, _shown(entry)))
                entries.append(given)
                records += rows
                if records and (len(records) >= _BATCH_ROWS or entry is page[-1]):
                    lines = range(entries[0].start + 1, given.end + 1)
                    yield EntryBatch(records, self.label, lines, {}, "row", tuple(faults), entries)
                    entries, records, faults = [], [], []
                    self._check_for_stop()

    def _until_bad(self, batches: Iterator[EntryBatch]) -> Iterator[EntryBatch]:
        for batch in batches:
            if batch.faults and not self._tolerates_bad_rows:
                if good := batch.faults[0].row:
                    yield batch[:good]
                raise batch.faults[0].error
            yield batch

    def _open(self) -> OpenedTable:
        """Take the columns from `columns`, from the position, or from the first good entries."""
        batches, first = self._until_bad(self._entry_batches()), []
        records: list[Record] = []
        while not self._names:
            first.append(next(batches))
            records = [record for record in first[-1].records[:PAGE] if record]
            self._names = list(dict.fromkeys(itertools.chain.from_iterable(records))) or None
        return OpenedTable(
            Layout("jsonl", tuple(self._names), first_records=records),
            itertools.chain(first, batches),
            number_column=lambda _: NumberColumn(self.spec.decimal, "."),
        )


def _pending(ask: Ask) -> Iterator[tuple[Id, bool]]:
    """Yield this reader's pending entries in order, each with whether it was taken up."""
    start = "-"
    while True:
        found = [(parsed_id(id), times > 1) for id, times in ask("list", start).found]
        yield from (each for each in found if id_text(each[0]) != start)
        if len(found) < PAGE:
            return
        start = id_text(found[-1][0])


def _send_acknowledgement(ask: Ask, ids: list[Id], inside: tuple[Id, int] | None) -> None:
    for start in range(0, len(ids), PAGE):
        ask("acknowledge", "", *map(id_text, ids[start : start + PAGE]))
    if inside:
        ask("acknowledge", f"used/{id_text(inside[0])}/{inside[1]}")


def _shown(entry: Entry) -> bytes:
    """Write a bad entry's fields for a file of rejects."""
    fields = [] if isinstance(entry.fields, int) else entry.fields
    return b" ".join(fields).decode(errors="backslashreplace").encode()
