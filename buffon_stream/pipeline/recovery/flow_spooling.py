"""Holding a flow's rows back until they are in its spool, and taking them out again after a crash.

Every stage of a flow may be at another row. The cut follows the slowest: once all have passed an
offset, their rows up to it go into one frame, and only then may a destination have them. So no row
that has left is ever drawn again, and all destinations get the same noise.

Rejects hold raw values, which the spool must not. So they are written and synced ahead of each
frame, whose cut has their mark.
"""

from __future__ import annotations

import hashlib
import json
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import trio

from buffon_stream.blocks.bits import Bits
from buffon_stream.blocks.rows import Blank, Changed
from buffon_stream.connectors.destinations import table_source_for
from buffon_stream.errors import RunError
from buffon_stream.pipeline.recovery.checkpoints import Cut
from buffon_stream.pipeline.recovery.spool import Frame, Record, Spool
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.deliveries import Delivery, Threshold
from buffon_stream.session.flow_building import FlowPlan
from buffon_stream.session.handoffs import Ending, Passage
from buffon_stream.session.pipeline_routes import Route
from buffon_stream.session.stages import Stage, StagePlace

if TYPE_CHECKING:
    from buffon_stream.pipeline.recovery.acknowledging import Acknowledger
    from buffon_stream.session.coin_deliveries import ColumnCoin
    from buffon_stream.sources.tables.table_source import TableSource

_ENDED_WELL = Ending.WHOLE, Ending.SOURCE_ENDED, Ending.READER_LEFT


def record_columns(route: Route) -> str:
    """Give a digest of what must be the same for an output to write a record of an earlier run."""
    facts: list[object] = [np.dtype(route.output.root.machine.dtype).name]
    if route.rows:
        facts += [route.rows.columns.set_names, sorted(route.rows.columns.dropped)]
        if not any(isinstance(place.to, str) for place in route.destinations):  # only its tosses
            facts.append(sorted(place.to.name for place in route.destinations))
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def _packer(route: Route, with_cells: bool) -> Callable[[Any], bytes]:
    """Give the function that turns one of an output's blocks into a record's data."""
    if not route.rows:
        return lambda block: block.to_bytes() if isinstance(block, Bits) else block.tobytes()
    from buffon_stream.formats.released_rows import packed  # slow to import

    shape = route.rows.columns.shape()
    return lambda block: packed(block, shape, with_cells)


def _toss_packer(coins: list[ColumnCoin]) -> Callable[[Any], bytes]:
    """Give a function that packs a block's tosses alone, as its other cells are not released."""
    from buffon_stream.formats.released_rows import packed  # slow to import
    from buffon_stream.session.stage_columns import StageColumns

    readers = {reader.column: reader for reader in (coin.new_reader() for coin in coins)}
    shape = StageColumns(set_names=tuple(readers)).shape()

    def pack(block: Changed) -> bytes:
        columns = {name: reader.cells(block) for name, reader in readers.items()}
        return packed(
            Changed(Blank(len(block)), block.kept, columns, given=block.given), shape, True
        )

    return pack


def _unpacked(route: Route, record: Record, with_cells: bool) -> Any:
    if route.rows:
        from buffon_stream.formats.released_rows import unpacked  # slow to import

        return unpacked(record.data, None if with_cells else Blank(record.count))
    if route.output.root.is_coin:
        return Bits.from_bytes(record.data)[: record.count]
    return np.frombuffer(record.data, route.output.root.machine.dtype)


class _RowsAgain:
    """Reads a table's file again, to give the spool's results their passing cells back."""

    def __init__(self, source: TableSource, position: dict[str, Any] | None) -> None:
        self._source = source
        source.tolerate_bad_rows()
        if position:
            source.go_to(position)
        self._read = Passage(position["rows"] if position else 0, Blank(0))

    def joined(self, results: Passage) -> Iterator[Passage]:
        while results.block:
            while self._read.end <= results.start:
                if (batch := self._source.read()) is None:
                    raise RunError(f"cannot resume: {self._source.label} now has fewer rows")
                self._read = Passage(self._read.end, batch)
            rows = self._read.between(results.start, results.end)
            block: Changed = results.between(rows.start, rows.end).block
            yield Passage(rows.start, replace(block, batch=rows.block))
            results = results.between(rows.end, results.end)


class Spooler:
    """Moves the cut of one flow forward, and lets its rows leave up to there."""

    def __init__(self, plan: FlowPlan, spool: Spool, cut: Cut, broker: Acknowledger | None) -> None:
        self._plan, self._spool, self.cut, self._broker = plan, spool, cut, broker
        # A file is read again in a resumed run, so its passing cells need no copy.
        self._with_cells = not (plan.outline.table and plan.outline.table.is_file)
        self._waiting: dict[str, deque[Passage]] = {}  # the blocks that reach beyond the cut
        self._packers: dict[str, tuple[str, Callable[[Any], bytes]]] = {}
        self._rejects: dict[str, Delivery] = {}
        self._durable, self._proposed = Threshold(cut.offset), Threshold(cut.offset)
        self._news = trio.Event()
        self._disk = trio.Lock()

    def hold_back(self, stages: list[Stage], rejects: Mapping[str, Delivery]) -> None:
        """Make the deliveries wait for the cut. Those of rejects are given under their keys."""
        self._rejects = dict(rejects)
        for delivery in rejects.values():
            delivery.allowed = self._proposed
        for stage in stages:
            route = self._plan.routes[stage.name]
            if stage.deliveries:
                self._waiting[stage.name] = deque()
                coins = self._only_coins(stage.name)
                pack = _toss_packer(coins) if coins else _packer(route, self._with_cells)
                self._packers[stage.name] = record_columns(route), pack
            for delivery in stage.deliveries:
                delivery.allowed = self._durable

    def _only_coins(self, name: str) -> list[ColumnCoin]:
        """Give the coins that toss an output's rows, if those go nowhere else."""
        coins = [outlet.coin for outlet in self._plan.outlets_of(name) if not outlet.is_rejects]
        return list(filter(None, coins)) if all(coins) and self._plan.routes[name].rows else []

    def note(self, stage: Stage | None = None, passage: Passage | None = None) -> None:
        """Take a stage's next block, or with none the news that some stage has ended."""
        if stage and passage and stage.name in self._waiting and passage.end > self.cut.offset:
            self._waiting[stage.name].append(passage)
        self._news.set()

    async def run(self, stages: list[Stage], place_at: Callable[[str, int], StagePlace]) -> None:
        """Move the cut whenever the slowest stage has moved, until cancelled."""
        while True:
            await self._news.wait()
            self._news = trio.Event()
            # Rows that were made for no destination may be drawn again, for a count that is raised.
            furthest = max(stage.place.offset for stage in stages if stage.deliveries)
            running = (s.place.offset for s in stages if s.ending not in _ENDED_WELL)
            offset = min([furthest, *running])
            is_last = all(stage.ending for stage in stages) or any(
                stage.ending is Ending.STOPPED and stage.place.offset == offset for stage in stages
            )
            if offset > self.cut.offset:
                places = {stage.name: place_at(stage.name, offset) for stage in stages}
                await self._commit(offset, places)
            if is_last:
                for stage in stages:
                    for delivery in filter(None, [*stage.deliveries, stage.rejects]):
                        if (
                            self.cut.offset or delivery is stage.rejects
                        ):  # or it must tell its types
                            delivery.end_at(self.cut.offset)

    async def _commit(self, offset: int, places: dict[str, StagePlace]) -> None:
        self._proposed.raise_to(offset)
        marks = dict(self.cut.rejects)
        for key, delivery in self._rejects.items():
            await delivery.written.reaching(offset)
            marks[key] = await delivery.sink.mark()
            if marks[key].samples != delivery.sink.samples:  # its sync has failed
                await delivery.sink.close(is_whole=False)
        position = self._broker.position(offset) if self._broker else None
        cut, pieces = Cut(offset, self.cut.stages | places, marks, position), []
        for name, waiting in self._waiting.items():
            pieces += [(name, passage.between(self.cut.offset, offset)) for passage in waiting]
            while waiting and waiting[0].end <= offset:
                waiting.popleft()
        async with self._disk:
            await in_thread(self._write, cut, [piece for piece in pieces if len(piece[1].block)])
        self.cut = cut
        if self._broker:
            await self._broker.acknowledge(position)
        self._durable.raise_to(offset)

    def _write(self, cut: Cut, pieces: list[tuple[str, Passage]]) -> None:
        records = []
        for name, (start, block) in pieces:
            columns, pack = self._packers[name]
            records.append(Record(name, start, len(block), columns, pack(block)))
        self._spool.append(Frame(cut, records))

    async def forget_before(self, offset: int) -> None:
        """Let go of the rows before an offset, which a saved checkpoint no longer needs."""
        async with self._disk:
            await in_thread(self._spool.forget_before, offset)

    async def bring_up(self, stage: Stage, position: dict[str, Any] | None) -> None:
        """Hand a stage's deliveries the spool's rows that they lack.

        `position` is a place in the table's file, at or before those.
        """
        first = min(delivery.position for delivery in stage.deliveries)
        passages = self._passages(stage.name, first, position)
        while passage := await in_thread(next, passages, None):
            for delivery in stage.deliveries:
                await delivery.inlet.put(passage)

    def _passages(self, name: str, first: int, position: Any) -> Iterator[Passage]:
        route, table = self._plan.routes[name], self._plan.outline.table
        with ExitStack() as stack:
            rows = None
            if table and not self._with_cells:
                rows = _RowsAgain(stack.enter_context(table_source_for(table.spec)), position)
            for frame in self._spool.frames():
                for record in frame.records:
                    if record.output == name and record.start + record.count > first:
                        whole = Passage(record.start, _unpacked(route, record, self._with_cells))
                        passage = whole.between(first, whole.end)
                        yield from rows.joined(passage) if rows else [passage]
