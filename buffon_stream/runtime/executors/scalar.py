"""The scalar executor, which runs a graph uncompiled on one lane, as the paper's machines run.

Nothing is read ahead, so each coin is tossed only when the sample needs it.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import Wanted
from buffon_stream.graph.nodes import Node, Source
from buffon_stream.graph.wiring import wire
from buffon_stream.lanes import LANES, Coin
from buffon_stream.lanes.interpreter import More, Port, assemble
from buffon_stream.laws.samplers.sampler import Sampler
from buffon_stream.operations.operation_nodes import operate
from buffon_stream.operations.steps import MOST_TRIALS

_ONE = Wanted(1)
Sample: TypeAlias = bool | int | float


def scalar_machine(
    root: Node,
    sources: Mapping[str, Coin],
    port: Callable[[More], Coin] = Port,
    keeps_stream: bool = True,
) -> Callable[[], Sample]:
    """Return a function that makes one sample of a graph each time that it is called.

    `sources` has a coin for "flip" and for each input. `port` makes the coins between machines.
    Unless it `keeps_stream`, as a seed must, a truncated law is drawn directly where it can be.
    """
    channels: dict[Node, Coin] = {}
    work = _OnArb(sources, keeps_stream)

    def channel(node: Node) -> Coin:
        if isinstance(node, Source):
            return sources[node.name]
        if node not in channels:
            draw = machine(node)
            channels[node] = port(lambda _: (int(draw()), 1))
        return channels[node]

    def inlet(node: Node) -> _Inlet:
        return _Inlet(partial(channel(node), 1) if node.is_coin else machine(node), node)

    @cache
    def machine(node: Node) -> Callable[[], Sample]:
        if node.is_operation:
            inlets = list(map(inlet, node.children))
            return lambda: operate(node, work, inlets, _ONE)[0].item()
        results = [0] * LANES
        run = assemble(wire(node), list(map(channel, node.feeds)), results)

        def number() -> Sample:
            run(1)
            if node.machine.dtype is np.float64:
                return float(struct.unpack("d", struct.pack("q", results[0]))[0])
            return results[0]

        return (lambda: run(1) == 1) if node.is_coin else number

    return machine(root)


class _Inlet:
    """An operation's operand, whose samples are drawn one by one as they are needed."""

    def __init__(self, draw: Callable[[], Sample], node: Node) -> None:
        self._draw, self._dtype = draw, node.machine.dtype

    def __call__(self, rows: Wanted) -> NDArray[Any]:
        return np.array([self._draw() for _ in range(rows.count)], self._dtype)

    def first_inside(self, count: int, low: int, high: int) -> NDArray[Any]:
        def first() -> Sample | None:
            draws = (self._draw() for _ in range(MOST_TRIALS))
            return next((draw for draw in draws if low <= draw <= high), None)

        return np.fromiter(islice(iter(first, None), count), np.int64)


class _OnArb:
    """What runs an operation's samplers here: exact arithmetic, which needs no compiling."""

    def __init__(self, sources: Mapping[str, Coin], keeps_stream: bool) -> None:
        self._sources, self._keeps_stream = sources, keeps_stream

    @property
    def has_given_up(self) -> bool:
        """It never changes, as a copy of a machine takes over nothing but its place in the bits."""
        return not self._keeps_stream

    @has_given_up.setter
    def has_given_up(self, _: bool) -> None:
        pass

    def fill(self, sampler: Sampler, values: Sequence[Any], out: NDArray[Any]) -> None:
        flip = self._sources.get("flip")
        out.view(np.int64)[:] = [sampler.exactly(values, flip, row) for row in range(len(out))]
