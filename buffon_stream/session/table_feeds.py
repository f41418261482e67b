"""The task that reads a table, and hands its batches to the stages that read it."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import trio

from buffon_stream.blocks.rows import Changed
from buffon_stream.connectors.destinations import table_source_for
from buffon_stream.errors import RunError, UsageError
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.handoffs import Ending, Feeder, Passage
from buffon_stream.session.output_health import ANY_TABLE
from buffon_stream.session.pipeline_routes import Pipeline, Table
from buffon_stream.session.stage_columns import StageColumns
from buffon_stream.session.stage_planning import columns_of
from buffon_stream.sources.same_source import file_identity
from buffon_stream.sources.tables.broker_source import BrokerSource
from buffon_stream.sources.tables.table_source import TableSource


class TableFeed(Feeder):
    """Reads one table, a batch ahead of its stages.

    An error of the table is kept as `failure`. It fails a stage only if that asks for the row.
    """

    label = ANY_TABLE

    def __init__(self, table: Table, source: TableSource) -> None:
        super().__init__()
        self.table, self.source = table, source
        self.broker = source if isinstance(source, BrokerSource) else None
        self.offset = 0  # of the next row
        self.least = 0  # the rows that the table is known to have had
        self.rows_read = 0  # in this run
        self.failure: Exception | None = None
        self.has_header = trio.Event()  # also set if reading the header failed
        self._columns = StageColumns()
        self._waiting_since: float | None = None

    @property
    def idle_seconds(self) -> float:
        """How long it has waited for a row. Time that its readers hold it back does not count."""
        return 0.0 if self._waiting_since is None else trio.current_time() - self._waiting_since

    @property
    def state(self) -> str | None:
        """It is "stalled" after too long a silence, and otherwise None."""
        return "stalled" if self.problem else None

    @property
    def problem(self) -> str | None:
        """Why no row comes, if so."""
        is_silent = self.idle_seconds > self.table.stall_after
        of_silence = f"{self.label} has stalled" if is_silent else None
        return (self.broker.problem if self.broker else None) or of_silence

    @property
    def columns(self) -> StageColumns:
        """The table's columns, once `has_header` is set. It raises the header's error, if any."""
        if self.failure:
            raise self.failure
        return self._columns

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._waiting_since = trio.current_time()
        try:
            yield
        except Exception as failure:
            self.failure = failure
        finally:
            self._waiting_since = None

    def _read_header(self) -> None:
        if not self.table.is_on_disk:  # now, or some row of a live table would wait for it
            importlib.import_module("buffon_stream.lanes.jit.code_cache")
        self._columns = columns_of(self.source)

    async def read_header(self) -> None:
        with self._waiting():
            await in_thread(self._read_header, abandon=True)
        self.has_header.set()

    async def run(self) -> None:
        """Hand on every batch, until the table ends or no stage wants more."""
        with self._wanted:
            while (passage := await self._read()) is not None:
                self.offset, self.rows_read = passage.end, self.rows_read + len(passage.block)
                await self._hand_on(passage)
        self._end(Ending.FAILED if self.failure else Ending.WHOLE)

    async def _read(self) -> Passage | None:
        with self._waiting():
            if (batch := await in_thread(self.source.read, abandon=True)) is not None:
                return Passage(self.offset, Changed(batch, None, {}))
            if self.offset < self.least:
                raise RunError(f"cannot resume: the table now has fewer than {self.least:,} rows")
        return None


def refuse_second_readers(pipeline: Pipeline) -> None:
    """Refuse two sources that are one pipe, as each would get only some of its bytes."""
    paths = {f"input {name}": coin.path for name, coin in pipeline.inputs.items()}
    paths["the entropy source"] = pipeline.entropy.path
    readers = {file_identity(path): role for role, path in paths.items() if path}
    for flow in pipeline.flows:
        if flow.table and (path := flow.table.path) and not flow.table.is_on_disk:
            if flow.table.is_at_broker:  # whose group shares the rows out, as the user asks
                continue
            role = f"the table of output {flow.names[0]!r}"
            if (other := readers.setdefault(file_identity(path), role)) != role:
                raise UsageError(
                    f"{other} and {role} are both {'standard input' if path == '-' else path}, "
                    "which can be read only once. Save it as a file first"
                )


@contextmanager
def open_feeds(pipeline: Pipeline) -> Iterator[dict[str, TableFeed]]:
    """Open the table of each flow that has one, under the flow's key. This waits for no row."""
    refuse_second_readers(pipeline)
    with ExitStack() as stack:
        feeds = {}
        for flow in pipeline.flows:
            if flow.table:
                source = stack.enter_context(table_source_for(flow.table.spec))
                readers = (pipeline.tables[name] for name in flow.names)
                if any(reader.table and reader.changes.skips_bad_rows for reader in readers):
                    source.tolerate_bad_rows()
                feeds[flow.key] = TableFeed(flow.table, source)
        yield feeds
