"""Moving one output from its producer to its sink, and measuring it on the way.

A flow is two tasks with a short channel between them: one makes blocks, and one writes them. A slow
sink fills the channel, and so holds back its own producer and no other. A failure of the producer
waits behind the blocks that were made before it, so none of them is dropped.

The sink is confirmed only if the output ended well: at its count, or at the end of its source if it
has no count. It is closed however the flow ends, even under a cancel.
"""

from __future__ import annotations

import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from buffon_stream.blocks.bits import Bits, Block
from buffon_stream.blocks.rows import Batch, Changed
from buffon_stream.errors import SourceEnded, log
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.runtime.producer import Producer
from buffon_stream.session import output_health
from buffon_stream.session.table_rows import TableEnded, Tally
from buffon_stream.sinks.protocol import ReaderLeft, Sink

QUEUED_BLOCKS = 2
_PIECES_A_SECOND = 20  # under a rate limit
_MOST_MADE_UP = 0.5  # seconds of a rate's samples, after the loop was late
_LONG_PAUSE = 0.25  # seconds; a longer one is the consumer's or the source's, and is not made up
_LOOK_SECONDS = 0.5
_LAST_PIECES = 1024  # rows at a time while it winds down, so that a slow consumer is seen to move


def piece_size(rate: float) -> int:
    """Give the number of samples that are written at a time under a rate."""
    return max(int(rate / _PIECES_A_SECOND), 1)


@dataclass
class Meter:
    """What one output has done in this process. Under `serve`, all its clients share one."""

    name: str
    samples: int = 0
    total: float = 0.0
    lost: int = 0
    state: str = "running"
    started: float = field(default_factory=time.monotonic)
    flows: set[Flow] = field(default_factory=set)
    sources: list[output_health.Source] = field(default_factory=list)
    is_served: bool = False
    tally: Tally | None = None  # of an output of rows
    _blocked: float = 0.0
    _logged: str | None = None

    @property
    def mean(self) -> float | None:
        return self.total / self.samples if self.samples and not self.tally else None

    @property
    def blocked_seconds(self) -> float:
        return self._blocked + sum(flow.blocked_for for flow in self.flows)

    @property
    def is_stalled(self) -> bool:
        return any(flow.is_blocked for flow in self.flows)

    @property
    def problem(self) -> str | None:
        """Why the output cannot move, if so. It has no path, as anyone may read /healthz."""
        of_source = next(filter(None, (source.problem for source in self.sources)), None)
        if self.state in ("failed", "source ended"):
            return of_source or self.state
        if self.is_served and of_source:
            return of_source
        problems = [flow.problem(of_source) for flow in self.flows]
        return problems[0] if problems and all(problems) else None

    def log_changes(self) -> None:
        """Log it if the output has become stalled, or has stopped being so."""
        if self.state != "failed" and (problem := self.problem) != self._logged:
            self._logged = problem
            news = f"is stalled: {problem}" if problem else "is no longer stalled"
            log.warning("output %r %s", self.name, news)

    @property
    def channel_fill(self) -> float:
        return max((flow.queued / QUEUED_BLOCKS for flow in self.flows), default=0.0)

    def count(self, block: Block | Changed) -> None:
        """Add a block that has been delivered to the totals."""
        if self.is_served and len(block):  # one client's failure holds until another is served
            self.state = "running"
        self.samples += len(block)
        if isinstance(block, Changed):
            assert self.tally
            self.tally.count(block)
        else:
            self.total += block.sum() if isinstance(block, Bits) else float(block.sum(dtype=float))


class Flow:
    """One producer, the sink that it feeds, and the rate at which it may do so."""

    def __init__(self, producer: Producer, sink: Sink, meter: Meter, rate: float | None) -> None:
        self.producer = producer
        self.sink = sink
        self.meter = meter
        self.is_whole = False  # whether it got to its count, or to the end of its source
        # The recovery sets these three. The first is given the number of samples to come.
        self.before_write: Callable[[int], Awaitable[None]] | None = None
        self.on_rows: Callable[[Batch], None] | None = None  # sees them before they are written
        self.after_open: Callable[[], None] | None = None
        self.good_end = SourceEnded  # the kind of end that completes it, if it has no count
        self._rate = rate
        self._due = self._released = -math.inf
        self._is_winding_down = False
        self._pause = trio.CancelScope()  # of the wait that the rate imposes
        self._blocked_since: float | None = None
        self._taken = output_health.Gauge(lambda: sink.samples, trio.current_time)
        self._is_starved = False  # whether the sink waits for the producer
        self._fruitless = 0.0  # seconds that its machines have worked since the last block
        meter.sources = meter.sources or output_health.sources_of(producer.output, producer.dealers)
        self._send, self._receive = trio.open_memory_channel[Block](QUEUED_BLOCKS)
        if rate:
            producer.pace.largest = min(producer.pace.largest, piece_size(rate))

    @property
    def blocked_for(self) -> float:
        return 0.0 if self._blocked_since is None else trio.current_time() - self._blocked_since

    @property
    def is_blocked(self) -> bool:
        """Whether the sink has been busy for long without taking a sample."""
        return min(self.blocked_for, self._taken.still_for()) > output_health.STALL_SECONDS

    def problem(self, of_source: str | None) -> str | None:
        """Say what holds this flow up, if anything. `of_source` is its sources' problem."""
        if not self._is_starved:
            # A slow client of the server holds up only itself.
            is_held = self.is_blocked and not self.meter.is_served
            return self.sink.obstacle if is_held else None
        of_pool = self.producer.pool and self.producer.pool.problem
        is_stuck = self._fruitless > output_health.FRUITLESS_SECONDS
        return of_source or of_pool or ("its machine makes no progress" if is_stuck else None)

    @property
    def queued(self) -> int:
        return self._send.statistics().current_buffer_used

    def wind_down(self) -> None:
        """Write what is still to come with no regard for the rate, and then end as stopped."""
        self._is_winding_down = True
        self._pause.cancel()

    async def run(self) -> None:
        """Open the sink, write the whole output, and close the sink.

        The samples that were made before a failure are written before it is raised.
        """
        self.meter.flows.add(self)
        try:
            async with background_tasks() as nursery:
                nursery.start_soon(self._watch)
                await self._run()
        finally:
            self.meter.flows.discard(self)

    async def _run(self) -> None:
        is_stopped = True
        try:
            with self._blocking():
                await self.sink.open()
            if self.after_open:
                self.after_open()
            failure = await self._pump()
            if self._is_winding_down and isinstance(failure, SourceStopped | TableEnded | None):
                return
            is_failed = failure and not (
                isinstance(failure, self.good_end) and self.producer.count is None
            )
            if not is_failed:
                await self.sink.confirm()
            is_stopped = False
        except ReaderLeft:
            self.meter.state = "closed by its reader"
            return
        finally:
            with trio.CancelScope(shield=is_stopped), self._blocking():
                await self.sink.close(is_whole=not is_stopped)
        if failure and is_failed:
            raise failure
        if failure and not isinstance(failure, TableEnded):
            self.meter.state = "source ended"
        else:
            self.is_whole, self.meter.state = True, "done"

    async def _pump(self) -> Exception | None:
        """Write blocks until the producer ends, and give the error that ended it, if any."""
        failure = None

        async def make() -> None:
            nonlocal failure
            with self._send:
                try:
                    await self.producer.run(self._send.send)
                except Exception as error:
                    failure = error

        async with background_tasks() as nursery:
            nursery.start_soon(make)
            nursery.start_soon(self.sink.run_beside)
            self._is_starved = True
            try:
                async for block in self._receive:
                    self._is_starved, self._fruitless = False, 0.0
                    await self._write_in_pieces(block)
                    self._is_starved = True
            finally:
                self._is_starved = False
        return failure

    async def _write_in_pieces(self, block: Block) -> None:
        if self._is_winding_down:
            size = _LAST_PIECES
        else:
            size = self.producer.pace.largest if self._rate else len(block)
        for start in range(0, len(block) or 1, size or 1):  # a table may be empty
            await self._write(block[start : start + size])

    async def _wait_for_turn(self, seconds: float) -> None:
        """Wait until a piece is due. The schedule is fixed, so lateness does not add up."""
        now = trio.current_time()
        has_paused = now - self._released > _LONG_PAUSE
        self._due = max(self._due, now - (1 / _PIECES_A_SECOND if has_paused else _MOST_MADE_UP))
        if self._due > now:
            with trio.CancelScope() as self._pause:
                await trio.sleep_until(self._due)
        self._released = trio.current_time()
        self._due += seconds

    async def _write(self, block: Block) -> None:
        if self._rate and not self._is_winding_down:
            await self._wait_for_turn(len(block) / self._rate)
        if self.on_rows and isinstance(block, Changed):
            self.on_rows(block.batch)
        if self.before_write:
            await self.before_write(len(block))
        before, lost = self.sink.samples, self.sink.lost
        try:
            with self._blocking():
                await self.sink.write(block)
        finally:
            self.meter.count(block[: max(self.sink.samples - before, 0)])
            self.meter.lost += self.sink.lost - lost

    @contextmanager
    def _blocking(self) -> Iterator[None]:
        """Count the time that this block takes as time spent waiting for the sink."""
        self._blocked_since = trio.current_time()
        try:
            yield
        finally:
            self.meter._blocked += self.blocked_for
            self._blocked_since = None

    async def _watch(self) -> None:
        """Twice a second, see whether the machines make progress, and log changes of health."""
        pool, name = self.producer.pool, self.producer.output.name
        while True:
            made_elsewhere = pool and pool.progress(name)
            await trio.sleep(_LOOK_SECONDS)
            if pool and pool.progress(name) != made_elsewhere:
                self._fruitless = 0.0
            elif self._is_starved and not output_health.is_waiting(self.meter.sources):
                self._fruitless += _LOOK_SECONDS
            self.meter.log_changes()
