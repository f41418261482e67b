"""What a checkpoint keeps of a flow's table, and how a resumed run goes on from that.

A file is taken up at a stored position, since its checksum shows that it has not changed. Any other
table that repeats, such as a folder or a command with `fresh = false`, is read from its start, and
the rows that were done are checked against a digest. A fresh table gives new rows, so nothing is
skipped.
"""

from __future__ import annotations

from typing import Any

from buffon_stream.pipeline.recovery.checkpoints import Checkpoint, RowsDigest, TableState
from buffon_stream.pipeline.recovery.row_digests import RunningDigest
from buffon_stream.session.flows import Flow
from buffon_stream.session.row_stages import RowStage
from buffon_stream.session.table_feeds import TableFeed
from buffon_stream.sinks.protocol import Resumption


class TablePlace:
    """Places a flow's table, whose stages have been placed, and keeps its state up to date."""

    def __init__(self, flow: Flow, feed: TableFeed, state: Checkpoint, cut: int) -> None:
        self._feed, table = feed, feed.table
        readers = [s for s in flow.stages if isinstance(s, RowStage) and s.feeder is feed]
        self._states = {s.name: state.tables.setdefault(s.name, TableState()) for s in readers}
        self._digests: dict[str, RunningDigest] = {}
        self.file_position: dict[str, Any] | None = None  # at or before every row that is needed
        if table.is_file:
            first = min(readers[0].place.offset, *(each.position for each in flow.deliveries))
            position = self._states[readers[0].name].position
            if position and position["rows"] <= first:
                self.file_position, feed.offset = position, position["rows"]
                feed.source.go_to(position)
        elif table.is_fresh:
            feed.offset = cut
            for each in self._states.values():
                each.digest = RowsDigest()
        else:
            for stage in readers:
                self._check_rows_of(stage)
            # The mark of a pipe or a socket runs ahead, perhaps past the table's end.
            is_exact = all(each.sink.resumption is Resumption.CUT_BACK for each in flow.deliveries)
            digested = max(each.digest.rows for each in self._states.values())
            feed.least = cut if is_exact or not digested else digested

    def _check_rows_of(self, stage: RowStage) -> None:
        digest = RunningDigest(stage.name, self._states[stage.name].digest)
        self._digests[stage.name], stage.on_passed_over = digest, digest.add
        stage.watchers.insert(0, lambda passage: digest.add(passage.block.batch))

    def note(self, marked: int, first_read: int) -> None:
        """Bring the state up to the least mark, and to the first row that a resume would read."""
        for name, digest in self._digests.items():
            self._states[name].digest = digest.up_to(marked)
        if self._feed.table.is_file:
            [state] = self._states.values()
            state.position = self._feed.source.position(min(marked, first_read)) or state.position
