"""Stopping a run without losing the rows that it has taken from a pipe or a command.

Such rows exist nowhere else, and a checkpoint must not hold them, since they are raw. So a cancel
is held back. The sources are stopped first, and the rows that they had sent are then written with
no regard for a rate. All other flows are cancelled at once. The wait ends when the rows are
written, when nothing has moved for some seconds, or after `LONGEST_STOP`. Rows that are lost even
so are counted in a warning.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import trio

from buffon_stream.errors import log
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.runtime import background_compiling
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session import output_health
from buffon_stream.session.flows import Flow
from buffon_stream.session.pipeline_routes import Pipeline

if TYPE_CHECKING:
    from buffon_stream.session.table_feeds import TableFeed

LONGEST_STOP = 30.0  # seconds, however steadily a slow consumer takes the last rows
_LOOK_SECONDS = 0.1


class Stop:
    """What a cancel does to each flow of one run.

    `feeds` are the tables whose rows would be lost. Their flows write what was taken, and all
    others are cancelled at once.
    """

    def __init__(self, feeds: Collection[TableFeed]) -> None:
        self._feeds = feeds
        self._scopes: dict[Flow, trio.CancelScope] = {}
        self._is_asked = False
        self._has_ended = trio.Event()

    async def guard(self, run: Callable[[], Awaitable[None]]) -> None:
        """Call `run`, and let a cancel reach it only once it has had its chance to wind down."""
        if not self._feeds:
            return await run()
        shield = trio.CancelScope(shield=True)

        async def run_shielded() -> None:
            try:
                with shield, suppress(SourceStopped):  # raised here if no header had come
                    await run()
            finally:
                self._has_ended.set()

        async with background_tasks() as nursery:
            nursery.start_soon(run_shielded)
            try:
                await self._has_ended.wait()
            finally:
                try:
                    with trio.move_on_after(LONGEST_STOP, shield=True):
                        await self._wind_down()
                finally:
                    shield.cancel()

    @contextmanager
    def watching(self, flow: Flow) -> Iterator[None]:
        """Let the stop reach a flow that runs inside this block."""
        with trio.CancelScope() as self._scopes[flow]:
            if self._is_asked:
                self._tell(flow)
            yield

    def _tell(self, flow: Flow) -> None:
        if flow.feed in self._feeds:
            flow.wind_down()
        elif all(meter.state != "running" for meter in flow.coin_readers):
            self._scopes[flow].cancel()

    async def _wind_down(self) -> None:
        """Stop the sources, and wait until the run has ended or makes no more progress."""
        if self._has_ended.is_set():
            return
        self._is_asked = True
        for flow in self._scopes:
            self._tell(flow)
        async with trio.open_nursery() as nursery:
            for feed in self._feeds:
                nursery.start_soon(in_thread, feed.source.stop)
        written, moved_at = 0, trio.current_time()
        while not self._has_ended.is_set():
            for flow in self._scopes:
                if flow.coin_readers:  # it runs on while their last rows may need tosses
                    self._tell(flow)
            sinks = [delivery.sink for flow in self._scopes for delivery in flow.deliveries]
            before, written = written, sum(sink.samples for sink in sinks)
            if written != before or not self._scopes or background_compiling.is_under_way():
                moved_at = trio.current_time()
            elif trio.current_time() - moved_at > output_health.STALL_SECONDS:
                return
            with trio.move_on_after(_LOOK_SECONDS):
                await self._has_ended.wait()


def warn_of_lost_rows(pipeline: Pipeline, flow: Flow) -> None:
    """Say so if a stopped flow has not kept every row that it took from a pipe or a command."""
    stopped = [each for each in flow.deliveries if each.meter.state == "stopped"]
    if flow.failure or not stopped or not flow.feed:
        return
    if flow.feed.broker or not flow.feed.table.is_read_once:
        return
    if not pipeline.path and stopped[0].sink.files:
        lost = flow.feed.rows_read
        cause = "an unfinished file is removed. To keep them, write to a pipe or use a pipeline"
    else:
        last = min(stopped, key=lambda delivery: delivery.position)
        lost = flow.feed.offset - max(last.position, flow.keeper.safe_offset)
        cause = f"output {last.meter.name!r} could not write them in time"
    if lost > 0:
        log.warning(
            "the stop lost at least %s of the rows that were taken from the table, because %s",
            f"{lost:,}",
            cause,
        )
