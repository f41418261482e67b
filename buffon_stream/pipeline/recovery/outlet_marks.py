"""Keeping the mark of one destination, in the way that its sink's `Resumption` needs.

- A file is marked behind its data. What came after the mark is cut off and written again.
- A socket or a pipe cannot take anything back, so it is marked ahead. Rows are reserved in the
  checkpoint before they are written, and a crash skips what was reserved.
- A broker tells how far it has come, when its sink is opened.
- Where rows are sent again, the mark is behind the data, and the spool has what came after it.
"""

from __future__ import annotations

import hashlib
from functools import partial

from buffon_stream.pipeline.recovery.checkpoint_writer import CheckpointWriter
from buffon_stream.pipeline.recovery.leases import Lease
from buffon_stream.session.deliveries import Delivery
from buffon_stream.session.handoffs import Ending
from buffon_stream.sinks.protocol import Mark, Resumption


class OutletMarks:
    """Has one delivery report to the checkpoint, under its destination's key."""

    def __init__(self, key: str, delivery: Delivery, writer: CheckpointWriter) -> None:
        self.key, self.delivery = key, delivery
        self._writer, self._state, sink = writer, writer.state, delivery.sink
        self._lease: Lease | None = None
        delivery.origin = self._state.destinations[key].origin
        sink.writer_name = (
            f"buffon-{self._state.run}-{hashlib.sha256(key.encode()).hexdigest()[:8]}"
        )
        sink.before_first_write, sink.save_mark = writer.save_if_held_back, self.save
        if sink.resumption is Resumption.ASK:
            delivery.before_write = self._save_first_samples
        elif sink.resumption is Resumption.SKIP_AHEAD:
            self._lease = writer.lease(sink.samples)
            delivery.before_write = partial(self._reserve, self._lease)

    @property
    def _samples(self) -> int:
        return self._state.outputs.get(self.key, Mark()).samples

    @property
    def safe_offset(self) -> int | None:
        """The offset of the first row that a later run may have to write. None if it needs none."""
        if self.key in self._state.done or self.delivery.ending is Ending.READER_LEFT:
            return None
        return self.marked_offset

    @property
    def marked_offset(self) -> int:
        return min(self.delivery.origin + self._samples, self.delivery.position)

    async def _reserve(self, lease: Lease, count: int) -> None:
        await self._writer.reserve(lease, self.delivery.sink.samples + count)

    async def _save_first_samples(self, _: int) -> None:
        """Save once a broker has samples, or their loss would go unnoticed."""
        if self._writer.path and self.delivery.sink.samples and not self._samples:
            await self.save()

    async def take_mark(self) -> None:
        """Have the sink make its data durable, and put its mark in the state."""
        if self._writer.path and not (self._lease and self._writer.is_reserving):
            is_whole = self.delivery.ending is Ending.WHOLE  # the mark may be of a later moment
            self._state.outputs[self.key] = await self.delivery.sink.mark()
            if is_whole and self.key not in self._state.done:
                self._state.done.append(self.key)

    async def save(self) -> None:
        await self.take_mark()
        await self._writer.save()

    def note(self) -> None:
        """Put in the state what needs no waiting."""
        self._state.destinations[self.key].origin = self.delivery.origin
        if self._lease and self._writer.is_reserving:
            self._state.outputs[self.key] = Mark(self._lease.limit)
