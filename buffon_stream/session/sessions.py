"""Opening a session: the sources, the tape and the workers that the outputs of one run share.

Each source is opened once and has one dealer, from which every output takes its bits, so no two
outputs get the same ones. In a replay the tape stands in for every source but the tables. A tape
that is being recorded is closed after the dealers have stopped, when it is known how many samples
each output delivered.
"""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from buffon_stream import advice
from buffon_stream.analysis.slowness import slowness
from buffon_stream.errors import SourceEnded, UsageError, log
from buffon_stream.runtime.entropy.dealers import Dealers, TableDealer, dealing
from buffon_stream.runtime.entropy.tapes import Recorder, Tape
from buffon_stream.runtime.parallel.workers import Pool, check_pool, open_pool
from buffon_stream.runtime.producer import Producer
from buffon_stream.runtime.segments import Output
from buffon_stream.session.table_rows import Rows, table_source
from buffon_stream.sources.source_opening import open_dealers
from buffon_stream.sources.specs import Entropy, Input


@dataclass(frozen=True)
class Options:
    """How a run is carried out, apart from what it makes. Making one refuses a bad mix."""

    workers: int = 1
    dask: str | None = None
    record: str | os.PathLike[str] | None = None
    replay: str | os.PathLike[str] | None = None
    resume: bool = False
    force: bool = False
    accept_changes: bool = False

    def __post_init__(self) -> None:
        check_pool(self.workers, self.dask)
        if self.record and self.replay:
            raise UsageError("record a tape or replay one, not both")
        if self.resume and self.force:
            raise UsageError(
                f"{advice.resume()} goes on with the outputs and {advice.force()} replaces them: "
                "pick one"
            )
        if self.resume and (self.record or self.replay):
            raise UsageError(
                f"a tape covers a run from its start, so it cannot go with {advice.resume()}"
            )
        if self.record and os.path.lexists(self.record) and not self.force:
            raise UsageError(
                f"the tape {self.record} exists. Choose another name, or {advice.to_replace()}"
            )


@dataclass
class Session:
    """What is open during one run."""

    dealers: Dealers
    pool: Pool | None = None
    tape: Tape | None = None
    delivered: dict[str, int] = field(default_factory=dict)  # what a tape will say was made
    tables: Mapping[str, Rows] = field(default_factory=dict)  # by the output's name
    has_failed: bool = False  # whether the run was refused, or an output of it failed

    def producer(self, output: Output, count: int | None, **placement: Any) -> Producer:
        """Make an output's producer. In a replay it stops where the recorded run did."""
        ending, rows = None, self.tables.get(output.name)
        if self.tape and rows and rows.next_batch:  # a longer table must not pass for whole
            rows.taped = self.tape.samples[output.name]
        elif self.tape:
            recorded = self.tape.samples[output.name]
            if count is not None and count > recorded:
                ending = SourceEnded(f"the tape {self.tape.path} ended")
            count = recorded if count is None else min(count, recorded)
        made = Producer(output, self.dealers, count, pool=self.pool, ending=ending, **placement)
        if rows:  # a resume may yet move its start and count
            rows.first, rows.most = lambda: made.start, lambda: made.count
        return made


@asynccontextmanager
async def open_session(
    outputs: Sequence[Output],
    entropy: Entropy,
    inputs: Mapping[str, Input],
    options: Options,
    is_inline: bool = False,
    tables: Mapping[str, Rows] | None = None,
) -> AsyncIterator[Session]:
    """Open all that the outputs need, and close it again when the block ends."""
    tables = tables or {}
    promises = {name: coin.promise for name, coin in inputs.items()}
    for output in outputs:
        if warning := slowness(output.root, promises):
            prefix = f"output {output.name!r}: " if len(outputs) > 1 else ""
            log.warning("%s%s", prefix, warning)
    async with AsyncExitStack() as stack:
        if options.replay:
            tape = Tape(Path(options.replay), outputs)
            names = {"flip"}.union(*(output.sources for output in outputs))
            session = Session({name: tape.dealer(name) for name in names}, tape=tape)
            if inputs:
                log.warning("the tosses of the inputs come from the tape, not from their sources")
        else:
            session = Session(
                stack.enter_context(open_dealers(outputs, entropy, inputs, is_inline))
            )
        of_tables = {table_source(name): TableDealer(rows.read) for name, rows in tables.items()}
        session.dealers, session.tables = {**session.dealers, **of_tables}, tables
        session.pool = await stack.enter_async_context(open_pool(options.workers, options.dask))
        session.delivered = dict.fromkeys((output.name for output in outputs), 0)
        if options.record:
            recorder = Recorder(
                Path(options.record), outputs, session.dealers, entropy.keys.version, options.force
            )
            stack.callback(lambda: recorder.close(session.delivered, session.has_failed))
        await stack.enter_async_context(dealing(session.dealers))
        try:
            yield session
        except Exception:
            session.has_failed = True
            raise
