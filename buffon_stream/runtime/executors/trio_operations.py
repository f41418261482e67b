"""The Trio tasks of operations and tables, whose feeds carry numbers and rows as well as bits.

An operation's samplers run on Arb until their compiled code is ready. Both give the same sample
from the same flips, so the moment of the switch does not matter.
"""

from __future__ import annotations

from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from buffon_stream.blocks.bits import NO_BITS, Bits
from buffon_stream.blocks.rows import Batch, Wanted
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import LANES
from buffon_stream.lanes.compiled_frame import Entry
from buffon_stream.laws.samplers.sampler import Sampler
from buffon_stream.runtime import background_compiling
from buffon_stream.runtime.channels import Channel
from buffon_stream.runtime.executors.greenlets import wait_in_task
from buffon_stream.runtime.executors.runners import NOT_WORTH_COMPILING
from buffon_stream.runtime.executors.trio_tasks import MachineTask
from buffon_stream.runtime.kernel_runner import Room
from buffon_stream.runtime.nurseries import wait_for
from buffon_stream.runtime.operation_runner import Operator
from buffon_stream.runtime.sampler_runner import NOT_WORTH_LOADING_SAMPLER, shape_of
from buffon_stream.runtime.snapshots import TaskState

_WORTH_WAITING = 256  # samples in one block. Fewer are made on Arb while the compiler works
_DEALT_AT_ONCE = 1024  # samples, on dear flips. It is part of the stream's version
_ROWS_AT_ONCE = 1 << 16


class OperationTask(MachineTask):
    """The task of an operation. It is also the `Host` that finds its samplers' code."""

    runner: Operator

    def __init__(self, node: Node, largest_block: int, samples: int | None, room: Room) -> None:
        super().__init__(node, largest_block, samples, room)
        self.runner = Operator(node)
        self._count = 0
        self._looked_up: set[Sampler] = set()
        self._compilers: dict[Sampler, Future[Entry]] = {}

    async def _start(self) -> None:
        if any(feed.is_dealt for feed in self.feeds):
            self.runner.most_at_once = LANES if self._node.inputs else _DEALT_AT_ONCE
        supplies = [
            partial(self._supply if self.runner.is_flips(index) else self._operand, index)
            for index in range(len(self.feeds))
        ]
        self.runner.connect(supplies, self)

    async def answer(self, rows: Wanted) -> Any:
        """Make a sample for each row, for an operation that reads columns."""
        samples = await self._work(rows.count, self.runner.answer, rows)
        if self._failure:
            raise self._failure
        return samples

    def _bits_in_hand(self) -> int:
        return self.runner.flips_held

    def state(self) -> TaskState | None:
        """Describe the task. One that has given up on drawing again adds a 1 to its progress."""
        if (state := super().state()) and self.runner.has_given_up:
            state.progress.append(1)
        return state

    def restore(self, state: TaskState) -> None:
        self.runner.has_given_up = len(state.progress) > 1
        super().restore(TaskState(state.progress[:1], state.feeds))

    def _operand(self, index: int, wish: Any) -> Any:
        """Fetch an operand's next block. `wish` is a count, or the rows to answer for."""
        feed, dtype = self.feeds[index], self._node.feeds[index].machine.dtype
        self.pause()
        if feed.waiting.count:  # what an earlier run left unread
            bits, feed.waiting = feed.waiting, NO_BITS
            return bits if dtype is np.bool_ else np.frombuffer(bits.to_bytes(), dtype)
        if isinstance(feed.channel, Channel):
            block = wait_in_task(partial(feed.channel.take, wish))
        else:
            block = feed.channel(wish)
        feed.received += block.count if isinstance(block, Bits) else len(block)
        return block

    def entry(self, sampler: Sampler, count: int) -> Entry | None:
        """Return a sampler's compiled code for `count` more samples, or None to use Arb."""
        self._count += count
        if sampler not in self._looked_up and self._count > NOT_WORTH_LOADING_SAMPLER:
            self._looked_up.add(sampler)
            if entry := wait_in_task(partial(background_compiling.cached, shape_of(sampler))):
                return entry
        if sampler not in self._compilers and self._count > NOT_WORTH_COMPILING:
            self._compilers[sampler] = background_compiling.compiled(shape_of(sampler))
        if (compiler := self._compilers.get(sampler)) and count > _WORTH_WAITING:
            wait_in_task(partial(wait_for, compiler))
        return compiler.result() if compiler and compiler.done() else None

    async def until_compiled(self) -> None:
        for compiler in self._compilers.values():
            await wait_for(compiler)


class TableTask(OperationTask):
    """The task of a table's output, which gives a block for each batch as soon as it comes."""

    rows_at_once = _ROWS_AT_ONCE
    _rest: Batch | None = None

    async def make(self, count: int) -> Any:
        table = self.feeds[0]
        assert isinstance(table.channel, Channel)
        if self._rest is None or not len(self._rest):
            self._rest = await table.channel.take(count)
        rows, self._rest = self._rest[: self.rows_at_once], self._rest[self.rows_at_once :]
        changed = await self._work(len(rows), self.runner.answer, rows)
        if self._failure:
            raise self._failure
        return changed
