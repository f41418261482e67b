"""Keeping a run's checkpoint, so that a later run can go on where this one stopped.

Nothing that has left may be drawn again, and no bit may be used twice. Each module of this folder
keeps a part of that: `source_places` for the bits, `outlet_marks` for each destination, and
`flow_keepers` for the stages between them. This one reads the checkpoint, and saves it once a
second. A resumed run is a new epoch, which is the number of resumes so far.
"""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

import trio

from buffon_stream import advice
from buffon_stream.errors import RunError, UsageError, log
from buffon_stream.pipeline.recovery import checkpoints, recipes
from buffon_stream.pipeline.recovery.checkpoint_writer import CheckpointWriter
from buffon_stream.pipeline.recovery.checkpoints import Checkpoint
from buffon_stream.pipeline.recovery.flow_admission import Admission
from buffon_stream.pipeline.recovery.flow_keepers import FlowKeeper
from buffon_stream.pipeline.recovery.output_locks import refuse_to_replace
from buffon_stream.pipeline.recovery.source_places import SourcePlaces
from buffon_stream.pipeline.recovery.spool import Spool, remove_other_spools, spool_folder
from buffon_stream.runtime.entropy.dealers import Dealers
from buffon_stream.runtime.nurseries import background_tasks
from buffon_stream.session.flow_building import FlowPlan, Outlet
from buffon_stream.session.flows import Flow
from buffon_stream.session.pipeline_routes import Pipeline
from buffon_stream.session.sessions import Options
from buffon_stream.sinks.protocol import Resumption, Sink

if TYPE_CHECKING:
    from buffon_stream.sources.tables.broker_source import BrokerSource

INTERVAL = 1.0  # seconds between checkpoints


class Recovery:
    """Keeps the checkpoint of one run. No file changes before `saving` is entered."""

    _sources: SourcePlaces

    def __init__(self, pipeline: Pipeline, options: Options, sinks: Sequence[Sink]) -> None:
        """Refuse what can be refused before a table is opened. `sinks` stand in for the run's."""
        assert pipeline.checkpoint
        self._path, self._options = pipeline.checkpoint, options
        self._admissions: dict[str, Admission] = {}
        self._keepers: list[FlowKeeper] = []
        self._finished: list[Admission] = []  # the flows that need no stage
        self._last_problem = ""
        existing = [path for s in sinks if s.files for path in s.files.existing(drafts=False)]
        refuse_to_replace(pipeline, existing, options.resume, options.force)
        self.stream: int | None = None  # the version that a resumed run must follow
        self._state = state = Checkpoint()
        if options.resume and self._path.exists():
            self._state = state = checkpoints.load(self._path)
            self.stream, state.epoch = state.stream, state.epoch + 1
            self._refuse_unknown_rows(pipeline)
        elif self._path.exists():
            state.member = self._replace_earlier_run()
        state.run = state.run or secrets.token_hex(8)
        state.member = state.member or state.run
        is_asked = any(sink.resumption is Resumption.ASK for sink in sinks)
        is_held_back = options.force and bool(existing or is_asked)
        must_save = (
            options.resume
            or any(flow.table and flow.table.is_at_broker for flow in pipeline.flows)
            or any(sink.resumption is Resumption.SEND_AGAIN for sink in sinks)
        )
        self._writer = CheckpointWriter(self._path, state, must_save, is_held_back)

    def _replace_earlier_run(self) -> str:
        """Refuse to drop a broker's rows that only the spool has, and give the old `member`."""
        try:
            earlier = checkpoints.load(self._path)
        except UsageError:
            return ""
        spools = {key: Spool(self._path, earlier.run, key) for key in earlier.flows}
        if not self._options.force and any(
            frame.cut.position for spool in spools.values() for frame in spool.frames()
        ):
            raise UsageError(
                f"{spool_folder(self._path)} holds rows that an earlier run took from a broker, "
                f"and may not have sent. Pass {advice.resume()} to send them, or {advice.force()} "
                "to drop them"
            )
        return earlier.member

    def join(self, key: str, source: BrokerSource, is_seeded: bool) -> None:
        """Have the broker of a flow know this run again, and go on after the flow's last cut."""
        from buffon_stream.sources.tables.broker_source import Membership  # slow to import

        flow = hashlib.sha256(key.encode()).hexdigest()[:8]
        source.join(Membership(f"buffon-{self._state.member}-{flow}", is_seeded))
        if stored := self._state.flows.get(key):
            cuts = (frame.cut for frame in Spool(self._path, self._state.run, key).frames())
            if position := max([stored.cut, *cuts], key=lambda cut: cut.offset).position:
                source.go_to(position)

    @property
    def is_old(self) -> bool:
        """Whether the checkpoint has one fingerprint, for which every output must be planned."""
        return bool(self._state.pipeline)

    def _refuse_unknown_rows(self, pipeline: Pipeline) -> None:
        state = self._state
        outputs = {key: key for key in state.counts} if self.is_old else {}
        outputs |= {key: entry.output for key, entry in state.destinations.items()}
        unfinished = {name for key, name in outputs.items() if key not in state.done}
        for flow in pipeline.flows:
            if flow.table and flow.table.is_read_once and not flow.table.is_fresh:
                counts = ((state.counts.get(n), pipeline.tables[n].count) for n in flow.names)
                if unfinished.intersection(flow.names) or any(
                    a not in (b, None) for a, b in counts
                ):
                    raise UsageError(
                        f"cannot resume output {flow.names[0]!r}: its table is a pipe or a "
                        "command, whose rows cannot be checked. Give the table fresh = false if "
                        "it gives the same rows again, or fresh = true if it gives new ones"
                    )

    def check(self, pipeline: Pipeline) -> None:
        """Refuse sources that are not the checkpoint's. Every output must have a route."""
        if self.is_old:
            recipes.upgrade(pipeline, self._state, self._options.accept_changes)
        self._state.stream = pipeline.entropy.keys.version
        recipes.check_sources(pipeline, self._state)
        self._sources = SourcePlaces(pipeline, self._writer)
        self._writer.noters.append(self._note)

    def admit(self, plan: FlowPlan) -> None:
        """Refuse a flow that may not go on, or else start its sinks at their marks."""
        spool = Spool(self._path, self._state.run, plan.outline.key)
        admission = Admission(plan, self._state, self._sources, spool, self._options)
        self._admissions[plan.outline.key] = admission

    def refuse_to_forget(self, unanswered: Sequence[Outlet]) -> None:
        """Refuse to replace the only checkpoint that can go on with a broker that is silent."""
        if unanswered and self._path.exists():
            earlier = checkpoints.load(self._path)
            outputs = {key: entry.output for key, entry in earlier.destinations.items()}
            written = {outputs.get(key, key) for key, m in earlier.outputs.items() if m.samples}
            for outlet in unanswered:
                if outlet.output in written:
                    service = outlet.sink.service
                    raise UsageError(
                        f"output {outlet.output!r} has written to {service} before, and {service} "
                        f"does not say what it holds now. Pass {advice.resume()} to go on, "
                        f"or {advice.force()} to start again"
                    )

    def discard(self) -> None:
        """Remove the checkpoint, which will not describe the outputs of a replay."""
        with suppress(OSError):
            self._path.unlink()
        remove_other_spools(self._path, None)

    def attach_sources(self, dealers: Dealers) -> None:
        self._sources.attach(dealers)

    def attach(self, plan: FlowPlan, flow: Flow) -> None:
        """Have a flow that was admitted and built report to this checkpoint."""
        admission = self._admissions[plan.outline.key]
        if flow.stages:
            flow.keeper = keeper = FlowKeeper(admission, flow, self._writer, self._sources)
            self._keepers.append(keeper)
        else:
            admission.flow.kept_from = admission.cut.offset
            self._finished.append(admission)

    def _note(self) -> None:
        for keeper in self._keepers:
            keeper.note()
        self._sources.note()

    @asynccontextmanager
    async def saving(self) -> AsyncIterator[None]:
        """Save the checkpoint before this block touches any output, during it, and after it."""
        if not self._writer.is_held_back:
            await self._save()
        try:
            async with background_tasks() as nursery:
                nursery.start_soon(self._keep_saving)
                nursery.start_soon(self._sources.read_files)
                yield
        finally:
            with trio.CancelScope(shield=True):
                self._writer.is_reserving = False
                await self._try_to_save()

    async def _keep_saving(self) -> None:
        while True:
            await trio.sleep(INTERVAL)
            await self._try_to_save()

    async def _save(self) -> None:
        for keeper in self._keepers:
            await keeper.take_marks()
        finished = list(self._finished)
        await self._writer.save()
        for admission in finished:  # a kill may have come between its last save and this
            admission.spool.forget_before(admission.flow.kept_from)
        # Nothing has been noted since, as no other save could begin without a turn of the loop.
        for keeper, offset in [(keeper, keeper.kept_from) for keeper in self._keepers]:
            await keeper.trim_spool(offset)
        # Even an empty folder tells a later run that no spool was lost.
        is_over = not self._writer.is_reserving and not self._state.is_ahead_of_a_cut
        remove_other_spools(self._path, self._state.run, is_over)

    async def _try_to_save(self) -> None:
        """Mark every output and save. A failure is logged once, and the run goes on."""
        try:
            if not self._writer.is_held_back:
                await self._save()
            self._last_problem = ""
        except RunError as error:
            if str(error) != self._last_problem:
                log.warning("%s. A resumed run would go back to the last one", error)
            self._last_problem = str(error)
