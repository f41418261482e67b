"""Keeping a run's place in its entropy and its inputs, so that no bit is used twice.

A source that may give the same bits again is moved past those that were used. Where its bits go
into something that cannot be taken back, they are reserved in the checkpoint before they are dealt.
A stretched source's keys always are, and its outputs go on with new keys.
"""

from __future__ import annotations

import os
from collections import Counter
from contextlib import suppress
from functools import partial

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import HealthError
from buffon_stream.pipeline.recovery import fingerprints
from buffon_stream.pipeline.recovery.checkpoint_writer import CheckpointWriter
from buffon_stream.pipeline.recovery.checkpoints import SourceState
from buffon_stream.pipeline.recovery.leases import Lease
from buffon_stream.runtime.entropy.dealers import Dealers, StreamDealer
from buffon_stream.runtime.entropy.entropy_task import StretchingDealer
from buffon_stream.runtime.entropy.keys import Reader
from buffon_stream.runtime.segments import Output
from buffon_stream.runtime.snapshots import Place, Snapshot
from buffon_stream.runtime.time_slicing import in_thread
from buffon_stream.session.output_health import source_label
from buffon_stream.session.pipeline_routes import Pipeline
from buffon_stream.session.table_rows import table_source
from buffon_stream.sources.same_source import is_regular_file


class SourcePlaces:
    """The sources of one run. Making one refuses a source file that has changed."""

    def __init__(self, pipeline: Pipeline, writer: CheckpointWriter) -> None:
        self._pipeline, self._writer, self._states = pipeline, writer, writer.state.sources
        self._readers = Counter(name for output in pipeline.outputs for name in output.sources)
        self._paths = {name: coin.path for name, coin in pipeline.inputs.items()}
        self._paths |= {
            table_source(n): o.table.path for n, o in pipeline.tables.items() if o.table
        }
        self._paths["flip"] = pipeline.entropy.path
        self._dealers: dict[str, StreamDealer] = {}
        self._leases: dict[str, Lease] = {}
        for name in self._readers:
            self._states.setdefault(name, SourceState()).has_grown |= writer.state.has_grown
        for name, path in self._files().items():
            fingerprints.check_source(path, self._states[name], may_grow=name in pipeline.inputs)
        self._used = {name: Place(s.position, s.bookmark) for name, s in self._states.items()}

    def _is_file(self, name: str) -> bool:
        return (path := self._paths.get(name)) not in (None, "-") and is_regular_file(str(path))

    def _files(self) -> dict[str, str]:
        """Give the path of each source that is a readable regular file, by its name."""
        paths = {name: str(self._paths[name]) for name in self._readers if self._is_file(name)}
        return {name: path for name, path in paths.items() if os.access(path, os.R_OK)}

    def _starts_over(self, name: str) -> bool:
        """Say whether a new run may get a source's bits again, unlike a device's."""
        path = self._paths[name]
        if name in self._pipeline.inputs and self._pipeline.inputs[name].folder:
            return True
        may_repeat = path == "-" or (name != "flip" and path is None)
        return self._is_file(name) or not self._pipeline.fresh.get(name, not may_repeat)

    def repeat_for(self, output: Output, is_new: bool) -> bool:
        """Say whether a resumed run can deal an output the very bits that this one does.

        One that `is_new` would start at each file's first bit, which another may have had.
        """
        entropy = self._pipeline.entropy
        if entropy.stretch and "flip" in output.sources:
            return False
        names = output.sources - {table_source(output.name)}
        return all(
            self._is_file(name)
            and self._readers[name] == 1
            and not self._states[name].has_grown
            and not (is_new and self._used[name].position)
            for name in (names if entropy.seed is None else names - {"flip"})
        )

    def attach(self, dealers: Dealers) -> None:
        """Move each source past the bits that earlier runs used."""
        self._dealers = {n: d for n, d in dealers.items() if isinstance(d, StreamDealer)}
        if isinstance(entropy := dealers["flip"], StretchingDealer):
            self._dealers["flip"] = entropy.key_source
            if self._starts_over("flip"):
                self._leases["flip"] = self._writer.lease(self._used["flip"].position)
                entropy.key_source.observers.append(self._before_key)
        for name, dealer in self._dealers.items():
            if self._starts_over(name):
                self._go_to(name, self._used[name])
            else:
                dealer.begin_anew(self._writer.state.epoch)

    def _go_to(self, name: str, place: Place) -> None:
        if self._states[name].is_suspect:
            place = Place(place.position)
        self._dealers[name].go_on_from(place, source_label(name), not self._is_file(name))

    def go_back(self, output: Output, snapshot: Snapshot | None) -> None:
        """Move the files that an output alone reads back to its snapshot, or to their start."""
        for name in output.sources & self._dealers.keys():
            self._go_to(name, snapshot.sources[name] if snapshot else Place())

    def reserve_for(self, output: Output) -> None:
        """From now on, reserve the bits of an output's sources before they are dealt."""
        for name in (output.sources & self._dealers.keys()) - self._leases.keys():
            if self._starts_over(name):
                self._leases[name] = self._writer.lease(self._used[name].position)
                self._dealers[name].observers.append(partial(self._before_deal, name))

    async def _before_deal(self, name: str, reader: Reader, bits: Bits) -> None:
        await self._writer.reserve(self._leases[name], self._dealers[name].position)

    async def _before_key(self, reader: Reader, bits: Bits) -> None:
        """Reserve a key's bits. A checkpoint that is held back covers them once it is saved."""
        if not self._writer.is_held_back or self._writer.is_saving:
            await self._before_deal("flip", reader, bits)

    def note(self) -> None:
        """Put each source's position in the state."""
        for name, dealer in self._dealers.items():
            place = max(dealer.place, self._used[name], key=lambda place: place.position)
            lease = self._leases.get(name) if self._writer.is_reserving else None
            state = self._states[name]
            state.is_suspect |= isinstance(dealer.failure, HealthError)
            state.position = max(place.position, lease.limit if lease else 0)
            state.bookmark = place.bookmark

    async def read_files(self) -> None:
        """Complete the checksums and the stamps of the source files, beside the run."""
        for name, path in self._files().items():
            with suppress(OSError):  # whoever reads its tosses will say so
                while await in_thread(fingerprints.read_further, path, self._states[name]):
                    pass
        for name, path in self._files().items():
            with suppress(OSError):
                await fingerprints.stamp_once_settled(path, self._states[name])
