"""Unfolding a graph into a tree with one branch for each use of a machine.

A node that two machines mention must give each of them tosses of its own, so it runs twice. Every
channel from a source gets a number, counted breadth first over the tree. That number goes into the
reader's key and into tapes, and snapshots list the tasks in the same order, so the order must never
change. Trio tasks and small runs both take it from here, and so read the same bits.

The branches of a table's `where` and `pace` come last, in that order, so that adding one changes no
number before it.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from buffon_stream.graph.nodes import Node, Source


class SourceFeed(NamedTuple):
    """A channel from a source, with the number of its reader."""

    source: Source
    number: int


@dataclass(eq=False)
class Use:
    """One use of a machine, with an entry in `feeds` for each of its node's feeds."""

    node: Node
    feeds: list[Use | SourceFeed] = field(default_factory=list)
    sources: set[str] = field(default_factory=set)  # all that it reads, directly or not


class Unfolded(NamedTuple):
    """The uses of a graph, breadth first from its root, and each source's count of readers."""

    uses: list[Use]
    readers: Counter[str]


def unfold(root: Node) -> Unfolded:
    """List each use of a machine in a graph, and number the readers of its sources."""
    uses, readers = [Use(root)], Counter[str]()
    early = len(root.feeds) - root.late_feeds
    for branches in (root.feeds[:early], *([late] for late in root.feeds[early:])):
        pending = [(uses[0], node) for node in branches]
        for use, node in pending:  # the list grows meanwhile
            if isinstance(node, Source):
                use.feeds.append(SourceFeed(node, readers.total()))
                readers[node.name] += 1
            else:
                uses.append(Use(node))
                use.feeds.append(uses[-1])
                pending += [(uses[-1], feed) for feed in node.feeds]
    for use in reversed(uses):
        for feed in use.feeds:
            use.sources |= feed.sources if isinstance(feed, Use) else {feed.source.name}
    return Unfolded(uses, readers)


def flip_readers(graph: Unfolded) -> list[int]:
    """List the numbers of the graph's readers of fair bits, in order."""
    feeds = (feed for use in graph.uses for feed in use.feeds if isinstance(feed, SourceFeed))
    return [feed.number for feed in feeds if feed.source.name == "flip"]
