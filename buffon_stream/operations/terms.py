"""Defines terms: formulas of laws and columns, as trees that have not yet been cut into tasks.

The leaves are known numbers, columns and other tasks' samples. Each other node is a `Step`. A
term's `key` goes into the digest of its task, so its format must not change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream import limits
from buffon_stream.algebra.symbolic.form_text import show
from buffon_stream.algebra.symbolic.forms import Form, short_key
from buffon_stream.errors import ExpressionError
from buffon_stream.graph.nodes import Node
from buffon_stream.stored_names import stored_name

Dtype: TypeAlias = type[np.generic]
_WIDTHS: list[Dtype] = [np.bool_, np.int64, np.float64]


def widest(*dtypes: Dtype) -> Dtype:
    return max(dtypes, key=_WIDTHS.index)


class Term:
    """A part of a formula. Each mention of a random term is an independent draw."""

    key: str
    text = ""  # as it was written. A step that nobody wrote, such as a check, has none
    operands: tuple[Term, ...] = ()
    columns: frozenset[str] = frozenset()
    inputs: frozenset[str] = frozenset()
    is_random = False
    is_real = False  # whether its value holds the endless digits of a real law
    rational: Fraction | None = None  # its value, if it is plainly a known rational
    size = 1

    def dtype(self, columns: Mapping[str, Dtype] | Dtype) -> Dtype:
        """Give the type of the term's values, given the type of each column, or one for all."""
        return np.int64

    @property
    def is_coin(self) -> bool:
        return self.is_random and self.dtype(np.float64) is np.bool_

    @property
    def is_law(self) -> bool:
        return self.is_random and not self.is_coin

    @property
    def is_always_whole(self) -> bool:
        return self.dtype(np.float64) is not np.float64

    @property
    def whole(self) -> int | None:
        """Give the term's value if it is plainly a known whole number, and otherwise None."""
        value = self.rational
        return int(value) if value is not None and value.denominator == 1 else None

    def leaves(self) -> Iterator[Term]:
        """Yield each mention of a leaf, from left to right."""
        if not self.operands:
            yield self
        for operand in self.operands:
            yield from operand.leaves()


# For a parameter of a built-in name, these say how its argument is read.
Toss: TypeAlias = Annotated[Term, "one toss of a coin"]
Chance: TypeAlias = Annotated[Term, "a chance of heads, which may be random"]
End: TypeAlias = Term | float  # of a range. The float is inf or -inf


class Known(Term):
    """A known number. It counts as an integer if it is whole, unless `is_float` says otherwise."""

    def __init__(self, form: Form, is_float: bool = False) -> None:
        self.form, self.key, self.text = form, form.key, show(form)
        self.rational, self._is_float = form.rational, is_float

    def dtype(self, columns: Any) -> Dtype:
        return np.float64 if self._is_float or self.whole is None else np.int64


class Field(Term):
    """A column's value in the row."""

    def __init__(self, name: str) -> None:
        self.name = self.text = name
        self.key, self.columns = f"column {name!r}", frozenset([name])

    def dtype(self, columns: Mapping[str, Dtype] | Dtype) -> Dtype:
        return columns[self.name] if isinstance(columns, Mapping) else columns


class Task(Term):
    """A sample from another task's channel."""

    is_random = True

    def __init__(self, node: Node) -> None:
        self.node, self.key, self.text = node, node.digest, str(node)
        self.columns, self.inputs = node.columns, node.inputs
        self.is_real = node.machine.dtype is np.float64

    def dtype(self, columns: Any) -> Dtype:
        return self.node.machine.dtype


class Plain(Term):
    """An operand that a step takes as it is: a small integer, or the text of an error."""

    def __init__(self, value: int | str, key: str | None = None) -> None:
        self.value = value
        self.key = key or ("rule" if isinstance(value, str) else str(value))


class Held(Plain):
    """An object that a step takes as it is. Compiled code is given `words`, or else cannot run.

    The first word is the number of words.
    """

    value: Any

    def __init__(self, value: Any, key: str, words: NDArray[np.int64] | None = None) -> None:
        self.value, self.key, self.words = value, key, words


# These operands stand for the task's fair bits, and for the number of the row.
FLIPS, ROW = Plain(0, "flips"), Plain(0, "row")
FLIPS.is_random = True
SWITCH = Plain(0, "switch")  # a word that holds the first row in which nothing is drawn again


class Step(Term):
    """A function applied to other terms.

    Its type is `least`, or that of a `carried` operand if wider. Those are given by their places.
    With no function, it only puts off its operand until the step above asks for it. With
    `has_first_key`, it has the key of its first operand, and so leaves digests as they were.
    """

    def __init__(
        self,
        function: Callable[..., Any] | None,
        operands: Sequence[Term],
        least: Dtype = np.int64,
        carried: Sequence[int] = (),
        has_first_key: bool = False,
    ) -> None:
        self.function, self.operands = function, tuple(operands)
        self._least, self._carried, self._has_first_key = least, carried, has_first_key
        self.columns = frozenset().union(*(operand.columns for operand in operands))
        self.inputs = frozenset().union(*(operand.inputs for operand in operands))
        self.is_random = any(operand.is_random for operand in operands)
        self.is_real = any(operands[place].is_real for place in carried) or (
            operands[0] is FLIPS and least is np.float64
        )
        self.size = 1 + sum(operand.size for operand in operands)
        self.key = short_key(f"{self.name}({', '.join(operand.key for operand in operands)})")
        if has_first_key:
            self.key = operands[0].key
        if self.size > limits.STEPS:
            raise ExpressionError(f"a formula of laws may have at most {limits.STEPS:,} steps")

    @property
    def name(self) -> str:
        return stored_name(self.function) if self.function else "later"

    def dtype(self, columns: Mapping[str, Dtype] | Dtype) -> Dtype:
        return widest(self._least, *(self.operands[n].dtype(columns) for n in self._carried))

    def on(self, operands: Sequence[Term]) -> Step:
        """Make the same step on other operands."""
        twin = Step(self.function, operands, self._least, self._carried, self._has_first_key)
        twin.text = self.text
        return twin


def later(term: Term) -> Step:
    """Put off a term, so that the step above may work it out any number of times, or never."""
    return Step(None, [term], np.bool_, [0])
