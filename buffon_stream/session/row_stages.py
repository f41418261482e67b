"""The task of an output that reads rows, from a table or from another output.

Its graph sees only the rows that reach it, so it gives the same seeded rows as it would on a file
of those. Its results are then spread over the origin's own batch again. No row is copied between
stages, and every block in a flow is measured in the rows of its origin.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.bits import as_array
from buffon_stream.blocks.rows import Batch, Blank, Cells, Changed, Fault, faults_in
from buffon_stream.errors import SourceEnded
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.planner.table_graphs import columns_read
from buffon_stream.runtime.producer import Producer
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.handoffs import Ending, Feeder, Passage
from buffon_stream.session.output_meters import Meter
from buffon_stream.session.pipeline_routes import Route
from buffon_stream.session.stages import Stage, StagePlace
from buffon_stream.session.table_feeds import TableFeed
from buffon_stream.session.table_rows import TableEnded
from buffon_stream.sources.tables.row_parser import RowParser
from buffon_stream.sources.tables.table_source import TableSource

_WORTH_A_THREAD = 2048  # rows to parse


@dataclass(frozen=True)
class _GivenRows:
    """The rows of a block that reach a stage, as the batch that its graph reads."""

    block: Changed
    places: NDArray[np.intp]  # of those rows in the block
    faults: Sequence[Fault]

    @classmethod
    def of(cls, block: Changed) -> _GivenRows:
        places = np.arange(len(block)) if block.kept is None else np.flatnonzero(block.kept)
        rows = np.searchsorted(places, [fault.row for fault in block.batch.faults]).tolist()
        faults = [f._replace(row=row) for f, row in zip(block.batch.faults, rows, strict=True)]
        return cls(block, places, faults)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, span: slice) -> _GivenRows:
        return _GivenRows(self.block, self.places[span], faults_in(self.faults, span, len(self)))

    @property
    def due(self) -> NDArray[np.float64] | None:
        return None if self.block.due is None else self.block.due[self.places]

    def numbers(self, name: str) -> Cells:
        cells = self.block.columns.get(name) or self.block.batch.numbers(name)
        if self.block.kept is not None or not len(self):
            return cells.at(self.places)
        return cells.at(slice(self.places[0], self.places[-1] + 1))

    def place(self, row: int) -> str:
        return self.block.batch.place(int(self.places[row]))


def _spread(values: Any, places: NDArray[np.intp], length: int) -> Any:
    if values is None:
        return None
    spread = np.zeros(length, values.dtype)
    spread[places] = values
    return spread


def _laid_over(given: Changed, own: Changed) -> Changed:
    """Give a block with a stage's results, which are for the rows that it was given."""
    if given.kept is None:
        due = given.due if own.due is None else own.due
        return replace(own, batch=given.batch, columns={**given.columns, **own.columns}, due=due)
    places, length = np.flatnonzero(given.kept), len(given)
    columns: Mapping[str, Cells] = {
        name: Cells(_spread(values, places, length), _spread(missing, places, length), words)
        for name, (values, missing, words) in own.columns.items()
    }
    return Changed(
        given.batch,
        given.kept if own.kept is None else _spread(own.kept, places, length),
        {**given.columns, **columns},
        _spread(own.unjudged, places, length),
        [fault._replace(row=int(places[fault.row])) for fault in own.rejected],
        given.kept,
        given.due if own.due is None else _spread(own.due, places, length),
    )


def parser_for(route: Route, source: TableSource) -> RowParser:
    """Make the parser of the table's cells that one output needs."""
    assert route.rows
    given, columns = route.rows.given, route.rows.columns
    wanted = [name for name in columns_read(route.output.root) if name not in given.set_names]
    skips_bad_rows = route.rows.changes.skips_bad_rows
    shapes = (columns.shape(place) for place in route.destinations if isinstance(place.to, str))
    refuses_new_keys = skips_bad_rows and not all(shape.file_format.is_keyed for shape in shapes)
    changed = [*columns.set_names, *sorted(columns.dropped)]
    return RowParser(source, wanted, changed, skips_bad_rows, refuses_new_keys)


class RowStage(Stage):
    """An output that reads the rows of a feeder. `next_batch` is the table of its graph."""

    def __init__(
        self,
        producer: Producer,
        meter: Meter,
        rate: float | None,
        feeder: Feeder,
        parser: RowParser | None,
    ) -> None:
        """`parser` reads the cells of the flow's table, if the flow has one."""
        super().__init__(producer, meter, rate)
        self.on_passed_over: Callable[[Batch], None] | None = None  # sees rows before its place
        self.feeder, self._parser = feeder, parser
        if isinstance(feeder, Stage):
            feeder.later_stages.append(self)
        self._inlet = feeder.inlet(room=0)  # its feeder holds the next block meanwhile
        self._pieces: Iterator[Changed] = iter(())
        self._is_large = False  # whether the block that those are cut from is
        self._in_hand = Changed(Blank(0), None, {})  # the rest of the piece that the graph has
        self._columns: dict[str, Any] = {}
        self._must_learn_types = False

    def start_at(self, place: StagePlace, new_from: int) -> None:
        super().start_at(place, new_from)
        self._must_learn_types = place.columns is None
        if self._parser and place.columns:
            self._parser.restore(place.columns)

    async def next_batch(self) -> Batch | None:
        """Give the graph its next rows, or None at their end.

        The graph asks only when it has answered for all the rows before.
        """
        while True:
            if self._is_large:
                piece = await in_thread(next, self._pieces, None)
            else:
                piece = next(self._pieces, None)
            if piece is not None:
                self._in_hand = piece
                self._columns = self._parser.state() if self._parser else {}
                return _GivenRows.of(piece)
            self._is_large = False
            if (passage := await self._inlet.take()) is None:
                self._raise_what_ended_the_feeder()
                return None
            self._pieces = self._pieces_of(passage)
            self._is_large = bool(self._parser) and len(passage.block) > _WORTH_A_THREAD

    def _pieces_of(self, passage: Passage) -> Iterator[Changed]:
        """Pass over what earlier runs did, and cut the rest wherever a column's type widens."""
        block = passage.block
        if not isinstance(block, Changed):
            assert isinstance(self.feeder, Stage)
            block = Changed(Blank(len(block)), None, {self.feeder.name: Cells(as_array(block))})
        assert passage.start <= self.place.offset, "a feeder starts at or before its readers"
        if done := min(self.place.offset - passage.start, len(block)):
            self._pass_over(block[:done])
            if not len(block := block[done:]):
                return iter(())
        return self._parsed(block) if self._parser and len(block) else iter([block])

    def _pass_over(self, block: Changed) -> None:
        if self.on_passed_over:
            self.on_passed_over(block.batch)
        if self._must_learn_types and self._parser:
            list(self._parsed(block))

    def _parsed(self, block: Changed) -> Iterator[Changed]:
        assert self._parser
        start = 0
        for batch in self._parser.pieces(block.batch, block.kept):  # type: ignore[arg-type]
            span = slice(start, start := start + len(batch))
            columns = {name: cells.at(span) for name, cells in block.columns.items()}
            kept = None if block.kept is None else block.kept[span]
            due = None if block.due is None else block.due[span]
            yield Changed(batch, kept, columns, due=due)

    def _raise_what_ended_the_feeder(self) -> None:
        """Raise what keeps the feeder from giving more, unless it has simply ended."""
        if isinstance(self.feeder, TableFeed) and self.feeder.failure:
            raise self.feeder.failure
        if self.feeder.ending not in (Ending.WHOLE, Ending.SOURCE_ENDED):
            raise SourceStopped("the output that it reads has stopped")

    def _ending_by(self, error: Exception) -> Ending:
        """The end of its rows completes it, but the end of a coin leaves rows undone."""
        if isinstance(error, TableEnded) and self.count is None:
            return self.feeder.ending or Ending.WHOLE
        if isinstance(error, SourceEnded) and self._is_winding_down:
            return Ending.STOPPED
        return Ending.FAILED

    def _end(self, ending: Ending) -> None:
        super()._end(ending)
        self._inlet.leave(Ending.STOPPED if ending is Ending.FAILED else self.ending or ending)

    def _samples_before(self, offset: int) -> int:
        rows, kept = super()._samples_before(offset), self._in_hand.kept
        return rows if kept is None or not rows else int(np.count_nonzero(kept[:rows]))

    async def _release(self, block: Any) -> None:
        """Hand on the graph's results for the next rows in hand, with the rows between them."""
        block, length, kept = self._with_due_times(block), len(block), self._in_hand.kept
        if kept is not None:
            is_last = length == np.count_nonzero(kept)
            length = len(kept) if is_last else int(np.flatnonzero(kept)[length - 1]) + 1
        given, self._in_hand = self._in_hand[:length], self._in_hand[length:]
        passage = Passage(self.place.offset, _laid_over(given, block))
        if self.rejects:
            rejected = replace(given, rejected=passage.block.rejected)
            await self.rejects.inlet.put(Passage(passage.start, rejected))
        await self._pass(passage, len(block), self._columns)
