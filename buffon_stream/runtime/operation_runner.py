"""Running one operation, which works on arrays of its operands' samples.

Each operand is read in order, and what a block leaves over is held for the next. So every sample of
an operand is used at most once, and where its blocks end changes no result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.analysis.endless_loops import halting
from buffon_stream.blocks.bits import Bits, Block, as_array
from buffon_stream.blocks.rows import Wanted
from buffon_stream.graph.nodes import Node
from buffon_stream.lanes import Coin, each
from buffon_stream.lanes.interpreter import More, Port
from buffon_stream.laws.samplers.sampler import Sampler
from buffon_stream.operations.operation_nodes import Inlet, operate
from buffon_stream.runtime.executors.scalar import scalar_machine
from buffon_stream.runtime.kernel_runner import unread_bits
from buffon_stream.runtime.sampler_runner import Host, Rows

_LARGEST_BLOCK = 1 << 15  # samples, whose arrays then stay in the cache
_MOST_MISSES = 1 << 24  # in a row. A short run is not compiled, and takes half a minute over them
_ONE = Wanted(1)


class _Inlet:
    """The reading end of an operand's channel, which gives exactly the samples asked for.

    `supply` is given the rows themselves where the feed has columns, and otherwise a count.
    """

    def __init__(self, feed: Node, supply: Callable[[Any], Any]) -> None:
        self.used = 0
        self.held: NDArray[Any] = np.zeros(0, feed.machine.dtype)
        self._feed, self._supply = feed, supply

    def __call__(self, rows: Wanted) -> NDArray[Any]:
        self.used += rows.count
        if self._feed.columns:
            answer: NDArray[Any] = self._supply(rows)
            return answer
        pieces, count = [self.held], len(self.held)
        while count < rows.count:
            # Copied, as the writer may use its room again.
            pieces.append(np.array(as_array(self._supply(rows.count - count))))
            count += len(pieces[-1])
        pieces = pieces[1:] if len(pieces) > 1 and not len(self.held) else pieces
        joined = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        self.held = joined[rows.count :]
        return joined[: rows.count]

    def first_inside(self, count: int, low: int, high: int) -> NDArray[Any]:
        """Take the next `count` samples from low to high, or fewer after too many misses."""
        kept, misses, run = [np.zeros(0, np.int64)], 0, 0
        while count and run < _MOST_MISSES:
            draws = self(Wanted(min(count + misses // 2, _LARGEST_BLOCK, _MOST_MISSES - run)))
            inside = np.flatnonzero((draws >= low) & (draws <= high))[:count]
            kept.append(draws[inside])
            count, misses = count - len(inside), misses + len(draws) - len(inside)
            run = len(draws) - 1 - int(inside[-1]) if len(inside) else run + len(draws)
            if not count:  # those after the last have decided nothing, and are the next to be read
                self.held = np.concatenate([spare := draws[inside[-1] + 1 :], self.held])
                self.used -= len(spare)
        return np.concatenate(kept)


class Operator:
    """The runner of an operation.

    Call `connect`, and then `answer`, or `fill` and `take`, for each block.

    Where `most_at_once` is set, the order in which it reads its channels depends only on its count
    of samples, so that a source which they share is dealt alike in every run.
    """

    def __init__(self, node: Node) -> None:
        self.progress = np.zeros(1, np.int64)
        self.most_at_once: int | None = None
        self.has_given_up = False  # see `formula_sampler.Work`
        self._node = node
        self._first_child = len(node.feeds) - len(node.children)  # the fair coin may come before
        self._inlets: list[_Inlet] = []
        self._rows: Rows | None = None
        self._blocks: list[NDArray[Any]] = []

    def connect(self, supplies: Sequence[Callable[[Any], Any]], host: Host | None = None) -> None:
        """Set a supply for each feed. A task passes itself as the `host` of the samplers."""
        self._supplies, self._host = supplies, host
        self._inlets = list(map(_Inlet, self._node.feeds, supplies))

    @property
    def made(self) -> int:
        return int(self.progress[0])

    @property
    def flips_held(self) -> int:
        return self._rows.port.held if self._rows else 0

    def is_flips(self, feed: int) -> bool:
        """Say whether the feed of this number is the operation's own fair coin."""
        return feed < self._first_child

    def used(self, feed: int) -> int:
        if self.is_flips(feed):
            return self._rows.port.used if self._rows else 0
        return self._inlets[feed].used if self._inlets else 0

    def unread(self, feed: int) -> Bits:
        """Return what a feed has supplied unused. Numbers come as the bits of their words."""
        if self.is_flips(feed) and self._rows:
            return unread_bits(self._rows.port)
        held = self._inlets[feed].held if self._inlets else np.zeros(0, bool)
        return Bits.from_bools(held) if held.dtype == bool else Bits.from_bytes(held.tobytes())

    def answer(self, rows: Any) -> Any:
        """Run the operation once, and return a result for each of these rows."""
        work = _Work(self._samplers, self.has_given_up)
        result = operate(self._node, work, self._inlets[self._first_child :], rows)
        self.has_given_up = work.has_given_up
        self.progress[0] += len(result)
        return result

    def _samplers(self, arguments: int) -> Rows:
        self._rows = self._rows or Rows(
            self._supplies[0] if self._first_child else _no_flips, arguments, self._host
        )
        return self._rows

    def fill(self, count: int, _: object = None) -> None:
        goal = self.made + count
        while self.made < goal:
            size = min(goal - self.made, _LARGEST_BLOCK)
            if self.most_at_once:
                size = min(self.made // 16 + 1, self.most_at_once)
            self._blocks.append(self.answer(Wanted(size)))

    def take(self) -> Block:
        """Return the samples that `fill` finished, even if it failed after them."""
        blocks, self._blocks = self._blocks, []
        values = blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros(0, bool), *blocks])
        return Bits.from_bools(values) if self._node.is_coin else values

    def close(self) -> None:
        if self._rows:
            self._rows.close()
        self._supplies, self._host = (), None
        for inlet in self._inlets:
            inlet._supply = _no_flips


def _no_flips(_: int) -> Bits:
    raise AssertionError("this channel does not exist")


class _Work:
    """What an operation calls to run a sampler, or a graph that was planned for one row."""

    def __init__(self, samplers: Callable[[int], Rows], has_given_up: bool) -> None:
        self._samplers, self.has_given_up = samplers, has_given_up

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        self._samplers(len(values)).fill(sampler, values, out)

    def one(self, root: Node, inputs: Mapping[str, Inlet]) -> Any:
        """Make one sample of a graph, on the operation's own flips and these inputs."""

        def coin(inlet: Inlet) -> Coin:
            # Even one sample may ask for many tosses at once, as a count of heads does.
            return lambda lanes: sum(int(inlet(_ONE)[0]) << lane for lane in each(lanes))

        def pausing(more: More) -> Port:
            """Make a port that gives way, so that a machine that takes long can be cancelled."""

            def supply(need: int) -> tuple[int, int]:
                rows.pause()
                return more(need)

            return Port(supply)

        rows = self._samplers(0)
        rows.pause()
        sources = {name: coin(inlet) for name, inlet in inputs.items()}
        flips = Port(lambda need: (rows.port((1 << need) - 1), need))  # one that laws can peek at
        return scalar_machine(halting(root), {**sources, "flip": flips}, pausing)()
