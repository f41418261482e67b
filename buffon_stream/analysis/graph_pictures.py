"""Drawing a graph as a tree of text, as DOT and as Mermaid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from buffon_stream.analysis.graph_formulas import formulas
from buffon_stream.graph.catalogue import CATALOGUE
from buffon_stream.graph.nodes import Node, Source
from buffon_stream.lanes.drivers import Drive


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def captions(root: Node) -> dict[Node, str]:
    """Give each node's formula. A law of coins keeps its typed text, which reads better."""
    texts = formulas(root)
    laws = (node for node in texts if node.children and not node.is_coin)
    return texts | {node: node.label for node in laws if not node.label.endswith("(…)")}


def describe(root: Node) -> dict[Node, str]:
    """Give a line for each node: its value as a formula and, for a coin, the machine's name."""
    lines: dict[Node, str] = {}
    for node, formula in captions(root).items():
        name = node.label if node.closed_form else node.title
        is_named = root.is_coin or name in CATALOGUE or bool(node.closed_form)
        if isinstance(node, Source):
            lines[node] = node.name
        elif node.is_coin and is_named and not node.is_operation:
            lines[node] = f"{name}: {shorten(formula, 70)}"
        else:
            lines[node] = shorten(formula, 70)
    return lines


def tree(root: Node) -> Iterator[str]:
    """Yield the lines of the graph's tree. A machine that was shown in full is not opened again."""
    lines, opened = describe(root), set()
    stack = [(root, "", "", False)]
    while stack:
        node, lead, indent, is_inside = stack.pop()
        again = node in opened and bool(node.children)
        line = f"{lead}{lines[node]}"
        if is_inside:
            line += "  (in its parent's task)"
        if node.drive is not Drive.LOOP:
            line += f"  ({node.drive.value})"
        yield f"{line}  (as above)" if again else line
        opened.add(node)
        for place, child in enumerate(reversed(node.children) if not again else ()):
            marks = ("├─ ", "│  ") if place else ("└─ ", "   ")
            stack.append((child, indent + marks[0], indent + marks[1], node.holds(child)))


def tasks(root: Node) -> list[Node]:
    """List every task of the graph, each before those that feed it."""
    found, stack = [], [root]
    while stack:
        found.append(node := stack.pop())
        stack += [feed for feed in reversed(node.feeds) if not isinstance(feed, Source)]
    return found


class Picture:
    """Boxes with labels, and the arrows between them, each as the numbers of its two boxes."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.edges: list[tuple[int, int]] = []
        self.keyed: dict[str, int] = {}  # such as "input x" and "output a"

    def box(self, label: str, key: str | None = None) -> int:
        """Add a box, unless there is one with this key, and give its number."""
        number = len(self.labels) if key is None else self.keyed.setdefault(key, len(self.labels))
        if number == len(self.labels):
            self.labels.append(label)
        return number

    def add_graphs(
        self, outputs: Mapping[str, Node], entropy: str, origins: Mapping[str, str]
    ) -> None:
        """Add a box for each task of the outputs' graphs, and an arrow for each channel.

        `entropy` labels what the flips come from. `origins` gives the key of the box that stands
        for a source of rows.
        """
        for name, root in outputs.items():
            lines = describe(root)
            stack = [(root, self.box(f"output {name}", f"output {name}"))]
            while stack:
                node, reader = stack.pop()
                if isinstance(node, Source):
                    number = self.box(node.name, origins.get(node.name, f"input {node.name}"))
                else:
                    number = self.box(lines[node])
                    stack += [(feed, number) for feed in reversed(node.feeds)]
                self.edges.append((number, reader))
        if (flips := self.keyed.get("input flip")) is not None:
            self.edges.append((self.box(entropy), flips))


def dot(picture: Picture) -> str:
    def quoted(label: str) -> str:
        escapes = {"\\": "\\\\", '"': '\\"', "&": "&amp;"}
        return '"' + "".join(escapes.get(c, c if c.isprintable() else " ") for c in label) + '"'

    lines = ["rankdir=LR;", "node [shape=box];"]
    lines += [f"n{number} [label={quoted(label)}];" for number, label in enumerate(picture.labels)]
    lines += [f"n{start} -> n{end};" for start, end in picture.edges]
    return "digraph buffon {\n" + "".join(f"  {line}\n" for line in lines) + "}"


def mermaid(picture: Picture) -> str:
    def quoted(label: str) -> str:
        return (
            '"'
            + "".join(c if c.isalnum() or c in " (),./+-:" else f"#{ord(c)};" for c in label)
            + '"'
        )

    lines = [f"n{number}[{quoted(label)}]" for number, label in enumerate(picture.labels)]
    lines += [f"n{start} --> n{end}" for start, end in picture.edges]
    return "flowchart LR" + "".join(f"\n  {line}" for line in lines)


STYLES = {"dot": dot, "mermaid": mermaid}
