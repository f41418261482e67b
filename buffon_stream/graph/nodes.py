"""Graphs of machines, and walking through them.

A node is a machine applied to arguments. It runs as a task of its own, unless it mentions the
variable of an enclosing integral, or is a law that another law draws from: then it runs inside
its parent's task.

An *operation* is a machine whose last parameter is `rows` and not `lanes`. It works on arrays, and
each mention of a child, coin or law, is a channel of its own.

A node's *digest* is made from its machine's stored name, its arguments and its drive. Nodes are
equal when their digests are, so those three never change once a node is made. Digests, prices and
the order of `feeds` decide the order of tosses, and tapes and checkpoints hold digests, so the way
that each is worked out must never change either.
"""

from __future__ import annotations

import copy
import hashlib
import inspect
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from buffon_stream import lanes, limits
from buffon_stream.errors import ExpressionError
from buffon_stream.lanes import Coin, Register, RoundNumber, Step, toss
from buffon_stream.lanes.drivers import Drive
from buffon_stream.lanes.task_parts import Constant, Memory, Shortcut


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return a function's signature, with its annotations evaluated as types.

    The types of `lanes` need not be imported where the function is written.
    """
    return inspect.signature(function, globals=vars(lanes) | function.__globals__, eval_str=True)


@dataclass(frozen=True, eq=False)
class Machine:
    """A kernel, and what is known of it.

    `value`, `rounds` and `mass` are for reports. They take each coin's bias as a float or an
    array, and each constant's meaning. `formula` is a template over the same arguments.
    """

    name: str
    function: Callable[..., Any]
    formula: str | Callable[..., str]
    value: Callable[..., Any]  # the probability of heads, or a law's mean
    rounds: Callable[..., Any] | None = None  # the mean length of a loop that may be endless
    mass: Callable[..., Any] | None = None  # of a law, at the integer given as first argument
    dtype: type[np.generic] = np.bool_
    round: Callable[..., Step] | None = None  # where the function has a loop of its own around it
    words: Callable[..., Step] | None = None  # quicker than `play_words`, with the same samples
    driver: Callable[..., None] | None = None  # a quicker one that makes the very same samples

    @cached_property
    def parameters(self) -> list[inspect.Parameter]:
        """List the kernel's parameters, except the lanes and the round's number before them."""
        listed = list(signature_of(self.function).parameters.values())[:-1]
        return [parameter for parameter in listed if parameter.annotation != RoundNumber]

    @cached_property
    def is_operation(self) -> bool:
        return "rows" in inspect.signature(self.function).parameters

    @cached_property
    def quickest_drive(self) -> Drive:
        """Choose sifting for a trial and peeling for a round. Any other machine can only loop."""
        signature = signature_of(self.round or self.function)
        if signature.return_annotation != Step:
            return Drive.LOOP
        return Drive.PEEL if len(signature.parameters) > len(self.parameters) + 1 else Drive.SIFT


@dataclass(frozen=True)
class Variable:
    """The variable of an integral, known by a number. `binds` marks the machine that owns it."""

    number: int
    binds: bool = False

    @property
    def key(self) -> str:
        """Return the text that digests hold for this variable, which must never change."""
        return f"Variable(number={self.number}, binds={self.binds})"


Argument: TypeAlias = "Node | tuple[Node, ...] | int | Constant | Memory | Variable"


def is_supplied(parameter: inspect.Parameter) -> bool:
    """Say whether the runtime fills in a parameter, so that it is not a node's argument.

    It supplies the fair coin, a law's results, an operation's `work` and private registers.
    """
    return parameter.name in ("flip", "out", "work") or parameter.annotation == Register


def _key(argument: Argument) -> str:
    """Return the text that stands for an argument in its node's digest."""
    if isinstance(argument, tuple):
        return repr([_key(node) for node in argument])
    if isinstance(argument, Node):
        return argument.digest
    return argument.key if isinstance(argument, Constant | Memory | Variable) else repr(argument)


class Node:
    """A machine applied to its arguments.

    Equal nodes have the same law, but each use of one is still an independent toss. `children` are
    the nodes among its arguments, and `feeds` are those that its task reads over channels. `free`
    holds the variables of enclosing integrals that it mentions. `size` counts the machines inside
    its task, and `tasks` counts the tasks of its whole graph.
    """

    def __init__(self, machine: Machine, *arguments: Argument, drive: Drive = Drive.LOOP) -> None:
        self.machine = machine
        self.drive = drive
        self.arguments = arguments
        self.label = f"{machine.name}(…)"
        self.title = machine.name  # in reports. A version's second machine keeps the first one's
        self.versions: dict[object, Node] = {}  # what other stream versions have made of it
        self.warnings: dict[object, str | None] = {}  # of its cost, by the promises
        self.replan: Callable[[], Node | None] | None = None  # seeks a cheaper graph of this law
        self.closed_form: str | None = None  # where its parts' formulas would not simplify to it
        keys = [_key(argument) for argument in arguments if not isinstance(argument, Shortcut)]
        if drive is not Drive.LOOP:
            keys.append(drive.value)
        identity = repr([machine.name, *keys])
        self.digest = hashlib.sha256(identity.encode()).hexdigest()
        self.children = [
            child
            for argument in arguments
            for child in (argument if isinstance(argument, tuple) else [argument])
            if isinstance(child, Node)
        ]
        variables = [argument for argument in arguments if isinstance(argument, Variable)]
        mentioned = frozenset(v.number for v in variables).union(*(c.free for c in self.children))
        self.free: frozenset[int] = mentioned - {v.number for v in variables if v.binds}
        self.inputs: frozenset[str] = frozenset().union(*(c.inputs for c in self.children))
        self.is_operation = machine.is_operation
        self.columns: frozenset[str] = frozenset().union(
            *(part.columns for part in (*self.children, *arguments) if hasattr(part, "columns"))
        )
        self.as_steps: Callable[[], Any] | None = None  # the same law, inside another's formula
        if self.is_operation and self.free:
            raise ExpressionError("a formula of laws cannot mention the variable of an integral")
        self.size: int = 1 + sum(child.size for child in self.children if self.holds(child))
        # A rough price of one toss, so that a product can toss its cheap coins first. It is part of
        # the seeded stream, and is not the estimate of `planner.prices`.
        self.price: int = 1 + sum(child.price for child in self.children)
        self.feeds: list[Node] = list(
            self._feeds() if self.is_operation else dict.fromkeys(self._feeds())
        )
        self.tasks: int = 1 + sum(feed.tasks for feed in self.feeds)
        if max(self.size, len(self.feeds)) > limits.INLINED:
            raise ExpressionError(f"one task may hold or read at most {limits.INLINED} machines")
        if self.price > limits.MENTIONS:
            raise ExpressionError(
                f"written out in full, this would mention over {limits.MENTIONS:,} coins"
            )
        if self.tasks > limits.TASKS:
            raise ExpressionError(f"the graph would have more than {limits.TASKS:,} machines")

    def _feeds(self) -> Iterator[Node]:
        """Yield what the task reads: the fair coin, its children, and what inlined ones read."""
        if any(parameter.name == "flip" for parameter in self.machine.parameters):
            yield FLIP
        for child in self.children:
            yield from child.feeds if self.holds(child) else [child]

    def holds(self, child: Node) -> bool:
        """Say whether a child runs inside this node's task."""
        return child.is_inlined and not self.is_operation

    @property
    def is_coin(self) -> bool:
        return self.machine.dtype is np.bool_

    @property
    def gives_rows(self) -> bool:
        return self.machine.dtype is np.void

    @property
    def late_feeds(self) -> int:
        """Count the last feeds whose readers are numbered after all others, and so move none."""
        return sum(getattr(argument, "late_feeds", 0) for argument in self.arguments)

    @property
    def is_inlined(self) -> bool:
        """Say whether this node runs inside its parent's task, where the parent is a kernel."""
        return bool(self.free) or not self.is_coin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __str__(self) -> str:
        return self.label

    def with_replan(self, replan: Callable[[], Node | None]) -> Node:
        """Return a copy with this `replan`, since the node may be part of what that finds."""
        twin = copy.copy(self)
        twin.versions, twin.warnings, twin.replan = {}, {}, replan
        return twin

    def known_as(self, label: str, closed_form: str) -> Node:
        """Set the label and the formula that reports show for this node, and return it."""
        self.label, self.closed_form = label, closed_form
        return self


def _copy(source: Coin, lanes: int) -> int:
    return toss(source, lanes)


class Source(Node):
    """The fair coin, or a user's input: a channel that no machine writes."""

    def __init__(self, name: str, price: int) -> None:
        super().__init__(Machine(f"source {name}", _copy, name, lambda: 0.5))
        self.name = self.label = name
        self.inputs = frozenset([name] if name != "flip" else [])
        self.price = price
        self.tasks = 0
        self.feeds = [self]  # as a whole graph, it is copied by a task


FLIP = Source("flip", 1)


def table_source(name: str) -> Source:
    """Make the source that stands for a table's rows."""
    table = Source(name, 1)
    table.inputs, table.machine = frozenset(), replace(table.machine, dtype=np.void)
    return table


def input_coin(name: str) -> Source:
    """Make the source that stands for a user's coin."""
    return Source(name, 8)  # its tosses may be precious


def bottom_up(root: Node, skipped: Container[Node] = ()) -> list[Node]:
    """List each distinct node once, after its children, without entering those `skipped`.

    It does not recurse, since a chain of named machines may be too deep for that.
    """
    order: dict[Node, None] = {}
    stack = [(root, False)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order[node] = None
        elif node not in order and node not in skipped:
            stack += [(node, True), *((child, False) for child in reversed(node.children))]
    return list(order)


def rebuilt(
    root: Node, change: Callable[[Node], Node], given: Mapping[Node, Node] | None = None
) -> Node:
    """Return the graph with `change` applied to each node, children first.

    `given` holds the nodes whose replacements are settled.
    """
    twins = dict(given or {})

    def twin(argument: Argument) -> Argument:
        if isinstance(argument, tuple):
            return tuple(twins[node] for node in argument)
        return twins[argument] if isinstance(argument, Node) else argument

    for node in bottom_up(root, given or ()):
        same = node
        if any(twins[child] != child for child in node.children):
            same = Node(node.machine, *map(twin, node.arguments), drive=node.drive)
        twins[node] = changed = change(same)
        if changed is not node and not isinstance(node, Source):
            changed.label, changed.closed_form = node.label, node.closed_form
            changed.title, changed.as_steps = node.title, node.as_steps
    return twins[root]


def substituted(root: Node, coins: Mapping[str, Node]) -> Node:
    """Return the same graph, with these machines in the place of inputs."""
    return rebuilt(root, lambda n: coins.get(n.name, n) if isinstance(n, Source) else n)
