"""A whole graph as one uncompiled function with one lane: the paper's scalar machine.

Nothing is read ahead, so each coin is tossed only when the sample needs it.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from buffon_stream.graph.nodes import Node, Source, wire
from buffon_stream.lanes import LANES, Coin
from buffon_stream.lanes.interpreter import Port, assemble

More: TypeAlias = Callable[[int], tuple[int, int]]
Sample: TypeAlias = bool | int | float


def scalar_machine(
    root: Node, sources: Mapping[str, Coin], port: Callable[[More], Coin] = Port
) -> Callable[[], Sample]:
    """`sources` has a port for "flip" and for each input. `port` makes those between machines."""
    results = [0] * LANES

    def channel(node: Node) -> Coin:
        if isinstance(node, Source):
            return sources[node.name]
        if node not in channels:
            coin = assemble(wire(node), list(map(channel, node.feeds)))
            channels[node] = port(lambda _: (coin(1), 1))
        return channels[node]

    channels: dict[Node, Coin] = {}
    machine = assemble(wire(root), list(map(channel, root.feeds)), results)

    def number() -> Sample:
        machine(1)
        if root.machine.dtype is np.float64:
            return float(struct.unpack("d", struct.pack("q", results[0]))[0])
        return results[0]

    return (lambda: machine(1) == 1) if root.is_coin else number
