"""The Trio task that runs one use of a machine, and how much it asks of its feeds.

A task makes a block only when its reader asks. Its runner works in a greenlet, and when a buffer
runs dry the task waits on the channel (see `greenlets`).

Two sizes are kept apart. What a task *asks* of a shared sequential source is fixed by `read_ahead`,
since it decides who gets which bit. What it *shows* the kernel at a time is a portion of that,
sized by the clock to last one time slice. The rest waits in the feed, in order, so timing changes
no sample. Every loop of every machine takes bits, so even a machine that never halts comes back for
another portion, and can be paused or cancelled there.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from buffon_stream.blocks.bits import NO_BITS, Bits, Block
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import LANES
from buffon_stream.lanes.compiled_frame import Entry
from buffon_stream.lanes.frame_layout import NotCompilable
from buffon_stream.runtime import background_compiling
from buffon_stream.runtime.channels import Channel, Inbox
from buffon_stream.runtime.entropy.dealers import Tap
from buffon_stream.runtime.executors.greenlets import PausableCall, wait_in_task
from buffon_stream.runtime.executors.read_ahead import by_a_sixteenth
from buffon_stream.runtime.executors.runners import NOT_WORTH_COMPILING, NOT_WORTH_LOADING, Runner
from buffon_stream.runtime.kernel_runner import Kernel, Room
from buffon_stream.runtime.nurseries import wait_for
from buffon_stream.runtime.sampler_kernel_runner import kernel_for
from buffon_stream.runtime.snapshots import FeedState, TaskState
from buffon_stream.runtime.time_slicing import TIME_SLICE, Turns, give_way_if_due, in_thread

_FIRST_WISH = 1 << 10  # bits, while it is not yet known how many a sample takes
_LEISURELY_BLOCK = 256  # under a rate that gives such blocks, a kernel keeps up uncompiled
_SMALLEST_PORTION, _FIRST_PORTION, _LARGEST_PORTION = 1 << 10, 1 << 18, 1 << 24  # bits


@dataclass
class Feed:
    """One channel that a task reads, and what the task has had from it."""

    channel: Channel[Any] | Tap
    writer: MachineTask | str  # a source is known by its name
    is_dealt: bool  # whether a sequential source lies upstream
    is_shared: bool = True  # whether others read that source, so that what it asks for matters
    is_rows: bool = False  # whether that source is a table
    received: int = 0
    waiting: Bits = field(default_factory=lambda: NO_BITS)  # received, not yet shown to the kernel
    usual_rate: float | None = None  # bits a sample, in the segment before


class MachineTask:
    """What all tasks do: ask feeds for bits, give way to other tasks, and save their state.

    `samples` is the length of the whole run, where it is known. A subclass makes the `runner`.
    """

    runner: Runner
    is_live = False  # whether a small block is wanted at once, so that it runs uncompiled at first

    def __init__(self, node: Node, largest_block: int, samples: int | None, room: Room) -> None:
        self.feeds: list[Feed] = []
        self.inbox = Inbox()
        self._node = node
        self._largest_block = largest_block
        self._samples = samples
        self._room = room
        self._goal: int | None = None
        self._failure: Exception | None = None
        self._turns = Turns.current()
        self._portion = _FIRST_PORTION  # the bits that the kernel uses up in about a time slice
        self._last_fed = 0.0  # when it last got some
        self._made_before = 0  # samples made before the runner began to count the bits that it uses

    async def make(self, count: int) -> Block:
        """Make the next block. If a feed fails, the finished words come before the failure."""
        await self._work(count, self.runner.fill, count, self._room)
        block: Block = self.runner.take()
        if self._failure and not len(block):
            raise self._failure
        return block

    async def _work(self, count: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of the runner that makes `count` samples, and keep any failure."""
        if self._failure:
            raise self._failure
        if self._goal is None:
            await self._start()
        await self._prepare(count)
        self._goal = self.runner.made + count
        self._last_fed = time.perf_counter()
        try:
            with closing(PausableCall(function, *arguments)) as call:
                while not call.is_done:
                    await call.resume()
                return call.result
        except Exception as failure:
            self._failure = failure

    def uses(self, index: int) -> float:
        """Return the mean number of items that one sample has taken from a feed."""
        return float(self.runner.used(index) / max(self.runner.made - self._made_before, 1))

    def state(self) -> TaskState | None:
        """Describe the task between blocks. One that failed inside a word has no state."""
        if self._failure:
            return None
        feeds = []
        for index, feed in enumerate(self.feeds):
            unread, received = self._unread(index), feed.received
            if isinstance(feed.writer, str) and not feed.is_dealt:
                # A keyed source can make its whole bytes again.
                received -= unread.count // 8 * 8
                unread = unread[: unread.count % 8]
            feeds.append(FeedState(received, unread.count, unread.to_bytes()))
        return TaskState(self.runner.progress.tolist(), feeds)

    def restore(self, state: TaskState) -> None:
        """Go on from the state that an earlier run saved. Call it before the first block."""
        self.runner.progress[:] = state.progress
        self._made_before = self.runner.made
        for feed, kept in zip(self.feeds, state.feeds, strict=True):
            feed.received, feed.waiting = kept.received, Bits.from_bytes(kept.bits)[: kept.unread]

    def _unread(self, index: int) -> Bits:
        return Bits.join([self.runner.unread(index), self.feeds[index].waiting])

    def close(self) -> None:
        """Break the cycles, so that the buffers are freed at once."""
        self.runner.close()
        self.feeds.clear()

    async def until_compiled(self) -> None:
        """Wait for the compilers that it started, since exiting while LLVM runs may crash."""

    async def _start(self) -> None:
        """Give the runner its supplies, before its first block."""
        raise NotImplementedError

    async def _prepare(self, count: int) -> None:
        """Get ready to make a block of so many samples."""

    def _supply(self, index: int, need: int) -> Bits:
        """Give the kernel its next portion of a feed, asking the channel if none is waiting."""
        feed = self.feeds[index]
        growth = min(max(TIME_SLICE / (time.perf_counter() - self._last_fed + 1e-9), 0.125), 1.25)
        portion = int(self._portion * growth) // 64 * 64
        self._portion = min(max(portion, _SMALLEST_PORTION), _LARGEST_PORTION)
        # A sampler that runs dry starts its sample again, so a long one must get ever more at once.
        in_hand = self._bits_in_hand()
        if not feed.waiting.count:
            size = self._block_size(feed, need)
            size = size if feed.is_dealt else max(size, min(in_hand, _LARGEST_PORTION))
            if isinstance(feed.channel, Channel):
                feed.waiting = wait_in_task(partial(feed.channel.take, size))
            else:
                feed.waiting = feed.channel(size)
            feed.received += feed.waiting.count
        self.pause()
        shown = max(self._portion, in_hand // 64 * 64)
        bits, feed.waiting = feed.waiting[:shown], feed.waiting[shown:]
        self._last_fed = time.perf_counter()
        return bits

    def _bits_in_hand(self) -> int:
        """Count the flips that an unfinished sample will read again."""
        return 0

    @staticmethod
    def aside(work: Callable[[], Any]) -> Any:
        """From inside the runner, do slow work in a thread while other tasks go on."""
        return wait_in_task(partial(in_thread, work))

    def _block_size(self, feed: Feed, need: int) -> int:
        """Choose how many bits to ask of a feed. Only for a shared one does that decide samples."""
        if feed.is_dealt and feed.is_shared:
            return by_a_sixteenth(need, feed.received)
        made = self.runner.made
        missing = max((self._goal or 0) - made, 0) * 33 // 32 + 256
        if feed.is_dealt:  # then there is no reason to take more than this block is likely to use
            ahead = max((self._goal or 0) - made, LANES)  # a tiny block still makes a whole word
            likely = feed.received * ahead // made if made and self._goal else need
            return max(min(by_a_sixteenth(need, feed.received), likely), need)
        if feed.usual_rate:
            wish = int(feed.usual_rate * missing)
        else:
            wish = min(feed.received * missing // made, 64 * feed.received) if made else 0
            wish = max(wish, min(missing, _FIRST_WISH), 0 if made else feed.received)
        return max(min(max(wish, feed.received // 64, 64), self._largest_block), need)

    def pause(self) -> None:
        """From inside the runner, let other tasks run if the time slice is over."""
        if self._turns.is_due:
            wait_in_task(self._turns.give_way)


class KernelTask(MachineTask):
    """The task of a machine on lanes. It may start uncompiled, and switch between two blocks."""

    runner: Kernel

    def __init__(self, node: Node, largest_block: int, samples: int | None, room: Room) -> None:
        super().__init__(node, largest_block, samples, room)
        self.runner = kernel_for(node, self.aside)
        self._compiling: Future[Entry] | None = None

    async def until_compiled(self) -> None:
        if self._compiling:
            await wait_for(self._compiling)

    async def _prepare(self, count: int) -> None:
        if self.is_live and count > _LEISURELY_BLOCK:
            await self.until_compiled()
        if self._compiling and self._compiling.done():
            self._link(self._compiling.result())

    async def _start(self) -> None:
        samples, entry = self._samples or NOT_WORTH_COMPILING + 1, None
        with suppress(NotCompilable):
            if samples > NOT_WORTH_LOADING:
                entry = await background_compiling.cached(shape := self.runner.shape())
                if not entry and samples > NOT_WORTH_COMPILING:
                    self._compiling = background_compiling.compiled(shape)
        if self._compiling and self._largest_block > _LEISURELY_BLOCK and not self.is_live:
            await self.until_compiled()
        elif entry:
            self._link(entry)
        else:
            self.runner.interpret(self._supplies(), self.pause)

    def _supplies(self) -> list[Callable[[int], Bits]]:
        return [partial(self._supply, index) for index in range(len(self.feeds))]

    def _link(self, entry: Entry) -> None:
        """Switch to compiled code, which starts on the bits that were left unread."""
        for index, feed in enumerate(self.feeds):
            feed.waiting = self._unread(index)
        self._compiling, self._made_before = None, self.runner.made
        self.runner.link(entry, self._supplies(), self.pause)


class RelayTask(KernelTask):
    """The task of a graph that is only a source. It passes bits on, to the very last one."""

    async def make(self, count: int) -> Block:
        await give_way_if_due()
        channel = self.feeds[0].channel
        bits: Bits = await channel.take(count) if isinstance(channel, Channel) else channel(count)
        self.feeds[0].received += bits.count
        if not self.feeds[0].is_dealt:
            bits = Bits(bits.data.copy(), bits.count)  # a keyed source uses its buffer again
        return bits

    def uses(self, index: int) -> float:
        return 1.0


def spending(tasks: list[MachineTask]) -> dict[str, float]:
    """Work out the bits of each source in one sample of the first task. Readers come first.

    A task that read ahead is charged only for the share of its samples that were used.
    """
    uses = {tasks[0]: 1.0}
    spent: defaultdict[str, float] = defaultdict(float)
    for task in tasks:
        for index, feed in enumerate(task.feeds):
            share = uses[task] * task.uses(index)
            if isinstance(feed.writer, str) and feed.is_rows:
                continue
            if isinstance(feed.writer, str):
                spent[feed.writer] += share
            else:
                uses[feed.writer] = share
    return dict(spent)
