"""Recording the arithmetic that a sampler does along its likely path.

Along that path a sampler takes a fixed number of flips, and its ball arithmetic has no branch. So
many rows can follow it at once, with row i reading its flips at i times that number.

The sampler's own source is run on `Lanes`. Each operation on those is noted in a `LikelyPath`,
and is also carried out on some trial rows in NumPy. At a branch, the path follows most of those
rows. That, and each question that floats might not settle, becomes a condition for staying on the
path. The trial rows' flips are fixed and serve for nothing else, so they touch no sample.
"""

from __future__ import annotations

import hashlib
import operator
import random
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partialmethod
from types import FunctionType
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from buffon_stream import lanes
from buffon_stream.lanes import traced_floats
from buffon_stream.lanes.frame_layout import Shape, globals_used
from buffon_stream.lanes.traced_floats import Answer, Traced

Kind: TypeAlias = Literal["float", "integer", "truth"]
TRIAL_ROWS = 128
_LEAST_SHARE = 0.7  # of the rows that must stay on a path for vectors to pay
_MOST_INSTRUCTIONS = 6000
_DTYPES: dict[Kind, Any] = {"float": np.float64, "integer": np.int64, "truth": np.bool_}
_BY_WIDTH: list[Kind] = ["truth", "integer", "float"]


class NoLikelyPath(Exception):
    """The sampler's rows part ways too often, or it does something that vectors cannot."""


class Instruction(NamedTuple):
    """One operation. Its operands are the places of earlier instructions in the path."""

    name: str
    kind: Kind
    operands: tuple[int, ...] = ()
    detail: Any = None  # a constant's bytes, a table's bytes, or where flips or a column lie


class Argument(NamedTuple):
    """How one of a sampler's arguments lies in memory, with its values in the trial rows."""

    layout: Literal["shared", "packed", "spread"]  # one value, neighbouring ones, or any step
    parts: Sequence[NDArray[Any]]  # the value alone, or with a low part and a radius


class LikelyPath:
    """The instructions of one path, the conditions for staying on it, and the flips it takes."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.conditions: list[int] = []
        self.flips = 0
        self.result = 0
        self._made: dict[Instruction, Lanes] = {}
        self._staying = np.ones(TRIAL_ROWS, bool)
        self._trial_flips = random.Random(0)

    def digest(self) -> str:
        """Identify the path by all that its code depends on."""
        facts = self.instructions, self.conditions, self.flips, self.result
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def note(self, instruction: Instruction, numbers: Any) -> Lanes:
        """Add an instruction whose values in the trial rows are `numbers`, unless it is there."""
        if instruction not in self._made:
            if len(self.instructions) == _MOST_INSTRUCTIONS:
                raise NoLikelyPath
            self._made[instruction] = Lanes(self, len(self.instructions), instruction.kind, numbers)
            self.instructions.append(instruction)
        return self._made[instruction]

    def as_lanes(self, value: Any, kind: Kind | None = None) -> Lanes:
        """Convert a number or a traced value to this kind, or else leave it its own."""
        if isinstance(value, Lanes):
            if kind in (None, value.kind):
                return value
            assert kind
            converted = value.numbers.astype(_DTYPES[kind])
            return self.note(Instruction("convert", kind, (value.place,)), converted)
        kind = kind or _kind_of(value)
        number = _DTYPES[kind](value)
        return self.note(Instruction("constant", kind, (), number.tobytes()), number)

    def require(self, condition: Any) -> None:
        """Keep only the lanes in which the condition holds."""
        holds = self.as_lanes(condition, "truth")
        self._staying &= holds.numbers
        if self._staying.mean() < _LEAST_SHARE:
            raise NoLikelyPath
        if holds.place not in self.conditions:
            self.conditions.append(holds.place)

    def usual_value(self, value: Lanes) -> Any:
        """Give the value that most trial rows have, and keep only the lanes that have it."""
        values, counts = np.unique(value.numbers[self._staying], return_counts=True)
        usual = values[counts.argmax()].item()
        self.require(value if usual is True else value == usual)
        return usual

    def take(self, count: Any) -> Lanes:
        count = operator.index(count)
        numbers = [self._trial_flips.getrandbits(count) for _ in range(TRIAL_ROWS)]
        self.flips += count
        return self.note(Instruction("flips", "integer", (), (self.flips - count, count)), numbers)


def _kind_of(value: Any) -> Kind:
    if isinstance(value, Lanes):
        return value.kind
    if isinstance(value, bool | np.bool_):
        return "truth"
    return "integer" if isinstance(value, int | np.integer) else "float"


def _widest(*values: Any, at_least: Kind = "truth") -> Kind:
    return max(at_least, *map(_kind_of, values), key=_BY_WIDTH.index)


class Lanes(Traced):
    """A number in each lane of a vector. Mixed kinds are widened, as they are in a kernel."""

    __array_ufunc__ = None

    def __init__(self, path: LikelyPath, place: int, kind: Kind, numbers: Any) -> None:
        self.path, self.place, self.kind = path, place, kind
        self.is_integer = kind == "integer"
        self.numbers = np.broadcast_to(np.asarray(numbers, _DTYPES[kind]), TRIAL_ROWS)

    def _apply(self, function: Any, kind: Kind, result: Kind, *operands: Any) -> Lanes:
        given = [self.path.as_lanes(operand, kind) for operand in operands]
        instruction = Instruction(function.__name__, result, tuple(o.place for o in given))
        return self.path.note(instruction, function(*(operand.numbers for operand in given)))

    def _binary(self, function: Any, at_least: Kind, is_swapped: bool, other: Any) -> Any:
        if hasattr(other, "__slots__") and not isinstance(other, Lanes):
            return NotImplemented  # a ball knows how
        kind = _widest(self, other, at_least=at_least)
        return self._apply(function, kind, kind, *((other, self) if is_swapped else (self, other)))

    def _compare(self, relation: Any, other: Any) -> Lanes:
        return self._apply(relation, _widest(self, other), "truth", self, other)

    __add__ = __radd__ = partialmethod(_binary, operator.add, "integer", False)
    __mul__ = __rmul__ = partialmethod(_binary, operator.mul, "integer", False)
    __sub__ = partialmethod(_binary, operator.sub, "integer", False)
    __rsub__ = partialmethod(_binary, operator.sub, "integer", True)
    __truediv__ = partialmethod(_binary, operator.truediv, "float", False)
    __rtruediv__ = partialmethod(_binary, operator.truediv, "float", True)
    __and__ = __rand__ = partialmethod(_binary, operator.and_, "truth", False)
    __or__ = __ror__ = partialmethod(_binary, operator.or_, "truth", False)
    __xor__ = partialmethod(_binary, operator.xor, "truth", False)
    __lshift__ = partialmethod(_binary, operator.lshift, "integer", False)
    __rshift__ = partialmethod(_binary, operator.rshift, "integer", False)
    __rrshift__ = partialmethod(_binary, operator.rshift, "integer", True)
    __lt__, __le__ = partialmethod(_compare, operator.lt), partialmethod(_compare, operator.le)
    __gt__, __ge__ = partialmethod(_compare, operator.gt), partialmethod(_compare, operator.ge)
    __eq__, __ne__ = partialmethod(_compare, operator.eq), partialmethod(_compare, operator.ne)

    def __bool__(self) -> bool:
        return bool(self.path.usual_value(self.path.as_lanes(self, "truth")))

    def __index__(self) -> int:
        if not self.is_integer:
            raise NoLikelyPath
        return int(self.path.usual_value(self))

    def __neg__(self) -> Lanes:
        kind = _widest(self, at_least="integer")
        return self._apply(operator.neg, kind, kind, self)

    def __abs__(self) -> Lanes:
        if self.kind != "float":
            return self.where(self < 0, -self, self)
        return self._apply(operator.abs, "float", "float", self)

    def where(self, condition: Any, a: Any, b: Any) -> Lanes:
        kind, path = _widest(a, b), self.path
        given = path.as_lanes(condition, "truth"), path.as_lanes(a, kind), path.as_lanes(b, kind)
        instruction = Instruction("where", kind, tuple(operand.place for operand in given))
        return path.note(instruction, np.where(*(operand.numbers for operand in given)))

    def entry(self, table: NDArray[np.float64], index: Lanes) -> Lanes:
        place = index & (len(table) - 1)
        instruction = Instruction("entry", "float", (place.place,), table.tobytes())
        return self.path.note(instruction, table[place.numbers])

    def to_integer(self, x: Lanes) -> Lanes:
        fitting = self.where(abs(x) < 2.0**63, x, 0.0)
        return self._apply(traced_floats.to_integer, "float", "integer", fitting)

    to_float = partialmethod(_apply, traced_floats.to_float, "integer", "float")
    bits_of = partialmethod(_apply, traced_floats.bits_of, "float", "integer")
    float_of = partialmethod(_apply, traced_floats.float_of, "integer", "float")
    square_root = partialmethod(_apply, traced_floats.square_root, "float", "float")
    whole_part = partialmethod(_apply, traced_floats.whole_part, "float", "float")
    nearest_float32 = partialmethod(_apply, traced_floats.nearest_float32, "float", "float")
    times_plus = partialmethod(_apply, traced_floats.times_plus, "float", "float")
    product_error = partialmethod(_apply, traced_floats.product_error, "float", "float")


class _Table:
    """An array argument, whose first word is its length. An index beyond that reads that word.

    Lanes that have left the path may hold any index, and must not overrun the array.
    """

    def __init__(self, path: LikelyPath, slot: int, words: NDArray[np.int64]) -> None:
        self._path, self._slot, self._words = path, slot, words

    def _read(self, index: Lanes) -> Lanes:
        instruction = Instruction("word", "integer", (index.place,), self._slot)
        return self._path.note(instruction, self._words[index.numbers])

    def __getitem__(self, index: Any) -> Lanes:
        place, length = self._path.as_lanes(index, "integer"), self._read(self._path.as_lanes(0))
        return self._read(place.where((place >= 0) & (place < length), place, 0))


class _Tracer:
    """Runs a sampler's wiring on one path, with each function swapped for its twin on floats."""

    def __init__(self, arguments: Sequence[Argument], has_bare_floats: bool) -> None:
        self.path = LikelyPath()
        self._arguments, self._has_bare_floats = arguments, has_bare_floats
        self._traced = cache(self._new_traced)
        self._slots: list[int] = []

    def _new_traced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if function is lanes.take:
            return lambda _, count: self.path.take(count)
        if twin := getattr(function, "twin", None):
            return lambda *operands: self._settled(twin(*map(self._operand, operands)))
        if function.__module__ == lanes.__name__ and function is not lanes.evaluate:
            return _refuse
        scope = {
            name: self._traced(value) if isinstance(value, FunctionType) else value
            for name, value in globals_used(function)
        }
        return FunctionType(function.__code__, scope)

    def _operand(self, value: Any) -> Any:
        return self.path.as_lanes(value) if isinstance(value, int | float | np.generic) else value

    def _settled(self, result: Any) -> Any:
        if not isinstance(result, Answer):
            return result
        self.path.require(result.is_settled)
        return result.value

    def run(self, sampler: Shape) -> LikelyPath:
        self._slots = [column.slot for column in _columns(sampler)]
        self.path.result = self.path.as_lanes(self._value(sampler), "integer").place
        return self.path

    def _value(self, shape: Shape) -> Any:
        match shape.kind:
            case "call":
                return self._traced(shape.function)(*map(self._value, shape.children))
            case "later":
                return lambda _: self._value(shape.children[0])
            case "port" | "row":
                return None  # both are only passed along
            case "array":
                [words] = self._arguments[self._slots.index(shape.slot)].parts
                return _Table(self.path, shape.slot, words)
            case "whole":
                return self._column(shape, "integer")[0]
            case "real":
                assert shape.function
                parts: list[Any] = self._column(shape, "float")
                if len(parts) == 1 and not self._has_bare_floats:
                    parts += 0.0, 0.0
                return shape.function(*parts)
        raise NoLikelyPath

    def _column(self, shape: Shape, kind: Kind) -> list[Lanes]:
        layout, parts = self._arguments[self._slots.index(shape.slot)]
        return [
            self.path.note(Instruction(layout, kind, (), (shape.slot, number)), numbers)
            for number, numbers in enumerate(parts)
        ]


def _refuse(*_: Any) -> None:
    raise NoLikelyPath


def _columns(shape: Shape) -> Iterator[Shape]:
    if shape.kind not in ("call", "later", "port"):
        yield shape
    for child in shape.children:
        yield from _columns(child)


def likely_path(
    sampler: Shape, arguments: Sequence[Argument], has_bare_floats: bool
) -> LikelyPath | None:
    """Find the path that most rows take at these arguments, or None if there is none.

    With `has_bare_floats`, the sampler can take a ball that has no low part and no radius.
    """
    try:
        with np.errstate(all="ignore"):
            return _Tracer(arguments, has_bare_floats).run(sampler)
    except (NoLikelyPath, TypeError):  # the latter is for an operator that `Lanes` lacks
        return None
