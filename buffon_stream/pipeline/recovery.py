"""Keeping a run's checkpoint, and deciding where a resumed run goes on.

A file is marked behind its data: what came after the mark is cut off and made again. A socket or
pipe cannot take anything back, so it is marked ahead: samples and source bits are reserved in the
checkpoint before they are used, and a crash skips what was reserved.
"""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from buffon_stream.errors import RunError, UsageError, log, reason
from buffon_stream.lanes.bits import Bits
from buffon_stream.pipeline import checkpoints
from buffon_stream.pipeline.checkpoints import Checkpoint, SourceState
from buffon_stream.pipeline.flows import Flow
from buffon_stream.pipeline.loading import Pipeline
from buffon_stream.runtime.dealers import Dealers, Reader, StreamDealer
from buffon_stream.runtime.segments import Output
from buffon_stream.sinks.base import Mark
from buffon_stream.sinks.files import FileSink
from buffon_stream.sources.identity import is_regular_file
from buffon_stream.sources.specs import Command, Input

INTERVAL = 1.0  # seconds between checkpoints


def _fingerprint(pipeline: Pipeline) -> str:
    """Paths count from the pipeline's folder, so that the folder may move. Rates may change."""
    assert pipeline.path
    folder = f"{pipeline.path.absolute().parent}{os.sep}"

    def place(where: object) -> object:
        if isinstance(where, Command):
            return where.arguments
        if isinstance(where, str) and where.startswith("unix://"):
            where = os.path.abspath(where.removeprefix("unix://"))
        if isinstance(where, str):
            return where.removeprefix(folder)
        return getattr(where, "name", None)

    def coin(given: Input) -> list[object]:
        return [place(given.source), given.column, given.format, list(map(str, given.promise))]

    entropy = pipeline.entropy
    facts = {
        "entropy": [place(entropy.source), entropy.seed, entropy.debias, entropy.format],
        "inputs": {name: coin(given) for name, given in pipeline.inputs.items()},
        "outputs": {
            r.output.name: [r.output.root.digest, place(r.to), r.format, r.count, r.rotate]
            for r in pipeline.routes
        },
    }
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


@contextmanager
def sole_run(path: Path) -> Iterator[bool]:
    """Whether no other run of this pipeline keeps a checkpoint. The file itself is the lock."""
    with ExitStack() as stack:
        is_alone = True
        try:
            fcntl.flock(stack.enter_context(path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network file systems have no locks
            is_alone = not isinstance(error, BlockingIOError)
        yield is_alone


class _Lease:
    """A count that the checkpoint already covers. It runs about a second ahead of its use."""

    def __init__(self, limit: int) -> None:
        self.limit = self.saved = limit
        self._used, self._when = limit, trio.current_time()

    def covers(self, used: int) -> bool:
        if used > self.limit:
            seconds = max(trio.current_time() - self._when, INTERVAL / 4)
            self.limit = used + int((used - self._used) * INTERVAL / seconds)
            self._used, self._when = used, trio.current_time()
        return used <= self.saved


class Recovery:
    def __init__(self, pipeline: Pipeline, resume: bool) -> None:
        assert pipeline.checkpoint and pipeline.path
        self._pipeline = pipeline
        self._path: Path | None = pipeline.checkpoint
        self._flows: list[Flow] = []
        self._dealers: dict[str, StreamDealer] = {}
        self._output_leases: dict[str, _Lease] = {}
        self._source_leases: dict[str, _Lease] = {}
        self._saving = trio.Lock()
        self._last_problem = ""
        self._readers = Counter(name for output in pipeline.outputs for name in output.sources)
        self.is_resumed = resume and pipeline.checkpoint.exists()
        self.state = Checkpoint(_fingerprint(pipeline))
        if self.is_resumed:
            stored = checkpoints.load(pipeline.checkpoint)
            if stored.pipeline != self.state.pipeline:
                raise UsageError(
                    f"{pipeline.path} or its seed has changed since the checkpoint, so the run "
                    "cannot resume. Change it back, or start again with --force"
                )
            self.state = stored
            stored.epoch += 1
        for name in self._readers:
            self._check_source(name)
        self._used = {name: source.position for name, source in self.state.sources.items()}

    def _source_path(self, name: str) -> str | None:
        return self._pipeline.entropy.path if name == "flip" else self._pipeline.inputs[name].path

    def _is_file(self, name: str) -> bool:
        return (path := self._source_path(name)) not in (None, "-") and is_regular_file(str(path))

    def _starts_over(self, name: str) -> bool:
        """Whether a new run may get the same bits again. Devices and FIFOs give new ones."""
        path = self._source_path(name)
        may_repeat = path == "-" or (name != "flip" and path is None)
        return self._is_file(name) or not self._pipeline.fresh.get(name, not may_repeat)

    def _check_source(self, name: str) -> None:
        state = self.state.sources.setdefault(name, SourceState())
        if not self._is_file(name) or not os.access(path := str(self._source_path(name)), os.R_OK):
            return
        size = os.path.getsize(path)
        if state.size is not None:
            is_long_enough = size == state.size or (name != "flip" and size > state.size)
            if not is_long_enough or checkpoints.file_digest(path, state.size) != state.digest:
                raise UsageError(f"cannot resume: {path} has changed since the checkpoint")
            self.state.has_grown |= size != state.size
        state.size, state.digest = size, checkpoints.file_digest(path, size)

    def _is_recomputable(self, output: Output) -> bool:
        seeded = {"flip"} if self._pipeline.entropy.seed is not None else set()
        own_files = (self._is_file(n) and self._readers[n] == 1 for n in output.sources - seeded)
        return all(own_files) and (output.sources <= seeded or not self.state.has_grown)

    def mark(self, name: str) -> Mark:
        return self.state.outputs.get(name, Mark())

    def placement(self, output: Output) -> dict[str, int]:
        """The same stream from the mark on, where it can be made again. Otherwise a new one."""
        if self._is_recomputable(output):
            return {"start": self.mark(output.name).samples}
        return {"epoch": self.state.epoch}

    def discard(self) -> None:
        """For a replay, whose outputs an older checkpoint no longer describes."""
        assert self._path
        with suppress(OSError):
            self._path.unlink()

    async def attach(self, flows: list[Flow], dealers: Dealers) -> None:
        """Also writes the first checkpoint, which must come before any output is touched."""
        self._flows = flows
        self._dealers = {n: d for n, d in dealers.items() if isinstance(d, StreamDealer)}
        for flow in flows:
            output = flow.producer.output
            sources = [n for n in output.sources if n in self._dealers and self._starts_over(n)]
            for name in sources if not self._is_recomputable(output) else ():
                self._dealers[name].skip = self._used[name]
            if isinstance(flow.sink, FileSink):
                flow.sink.on_rotation = self.try_to_save
                continue
            self._output_leases[output.name] = lease = _Lease(self.mark(output.name).samples)
            flow.before_write = partial(self._before_write, flow, lease)
            for name in set(sources) - set(self._source_leases):
                self._source_leases[name] = _Lease(self._used[name])
                self._dealers[name].observers.append(partial(self._before_deal, name))
        try:
            await self._save(ask_sinks=False)
        except RunError as error:
            if self.is_resumed:
                raise
            log.warning(
                "%s. This run cannot be resumed: set `checkpoint` to a writable path", error
            )
            self._path = None

    async def _before_write(self, flow: Flow, lease: _Lease, count: int) -> None:
        if self._path and not lease.covers(flow.sink.samples + count):
            await self._save(ask_sinks=False)

    async def _before_deal(self, name: str, reader: Reader, bits: Bits) -> None:
        if self._path and not self._source_leases[name].covers(self._dealers[name].position):
            await self._save(ask_sinks=False)

    async def keep_saving(self, _: object) -> None:
        while True:
            await trio.sleep(INTERVAL)
            await self.try_to_save()

    async def finish(self) -> None:
        """After a clean stop, nothing need stay reserved."""
        self._output_leases.clear()
        self._source_leases.clear()
        await self.try_to_save()

    async def try_to_save(self) -> None:
        try:
            await self._save(ask_sinks=True)
            self._last_problem = ""
        except RunError as error:
            if str(error) != self._last_problem:
                log.warning("%s. A resumed run would go back to the last one", error)
            self._last_problem = str(error)

    async def _save(self, ask_sinks: bool) -> None:
        if not (path := self._path):
            return
        state = self.state
        for flow in self._flows if ask_sinks else ():
            if (name := flow.meter.name) not in self._output_leases:
                is_whole = flow.is_whole  # before the mark, which may then be of a later moment
                state.outputs[name] = await flow.sink.mark()
                if is_whole and name not in state.done:
                    state.done.append(name)
        async with self._saving:
            for name, lease in self._output_leases.items():
                state.outputs[name] = Mark(lease.limit)
            # Positions are read after the marks, so they cover every bit that the marks used.
            for name, dealer in self._dealers.items():
                reserved = self._source_leases[name].limit if name in self._source_leases else 0
                state.sources[name].position = max(dealer.position, self._used[name], reserved)
            leases = [*self._output_leases.values(), *self._source_leases.values()]
            limits, data = [lease.limit for lease in leases], checkpoints.encode(state)
            try:
                await trio.to_thread.run_sync(checkpoints.write_atomically, path, data, 0o600)
            except OSError as error:
                raise RunError(f"cannot write the checkpoint {path}: {reason(error)}") from None
            for lease, limit in zip(leases, limits, strict=True):
                lease.saved = limit
