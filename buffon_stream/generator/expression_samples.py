"""Samples an expression whose names are given numbers or arrays, for `Generator.sample`.

A formula, or an integer law of formulas, goes straight to a sampler. Anything else is planned: once
if all the elements have the same numbers, as a table's graph where that is allowed, and otherwise
element by element. The routes take different bits, so the choice is part of the seeded stream.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.domains import FINITE, Domain
from buffon_stream.algebra.intervals.float_balls import (
    BALL_BATCH,
    Ball,
    ball,
    less,
)
from buffon_stream.algebra.number_text import brief
from buffon_stream.blocks.rows import BadRow, Wanted
from buffon_stream.errors import BuffonWarning, ExpressionError, ParameterError, near_miss
from buffon_stream.generator.engine import Engine
from buffon_stream.generator.formula_values import in_floats_if_clear, in_one_row, names_in
from buffon_stream.generator.parameters import (
    as_floats_or_exact,
    checked,
    is_within,
    new_array,
    outside,
    read,
    result_shape,
)
from buffon_stream.generator.varying_parameters import Direct, Stepper, argument, direct, planned
from buffon_stream.graph.catalogue import REGISTERED
from buffon_stream.graph.nodes import Node
from buffon_stream.language.expressions import INF, Expression, expression, with_infinite_ends
from buffon_stream.language.syntax.parser import parse
from buffon_stream.laws.samplers.exact_weights import stacked
from buffon_stream.laws.samplers.sampler import Reals
from buffon_stream.operations.densities import lone_staircase
from buffon_stream.operations.law_names import LAWS
from buffon_stream.operations.terms import Dtype, widest
from buffon_stream.planner.coded_columns import as_codes
from buffon_stream.planner.given_numbers import GivenNumbers, as_typed, common_column_type
from buffon_stream.planner.namespace import MISPLACED_INFINITY
from buffon_stream.planner.scope import CONSTANTS, check_calls
from buffon_stream.planner.stream_versions import for_stream
from buffon_stream.runtime.executors.inline import answering

_FEW = 16  # rows, which are quicker one by one
_WORTH_A_PLAN = 1 << 15  # samples of one sampler at the same numbers
_LAWS_ON_COLUMNS = LAWS - {"race", "von_neumann"}
_INT64 = Domain("", -(1 << 63), (1 << 63) - 1)
Columns = Mapping[str, NDArray[Any]]
Types = Mapping[str, Dtype]
Shape = tuple[int, ...]


@lru_cache(256)
def _parsed(expr: str | Expression) -> Expression:
    check_calls(whole := parse(expr) if isinstance(expr, str) else expression(expr))
    return whole


_as_codes = lru_cache(256)(as_codes)
_names_of_ends = lru_cache(256)(Expression.names_of_ends)


def sample(engine: Engine, expr: str | Expression, size: Any, values: dict[str, Any]) -> Any:
    """Check the arguments of `Generator.sample`, and draw its result."""
    names = names_in(whole := _parsed(expr if isinstance(expr, str) else expression(expr)))
    if coded := _as_codes(whole):
        words = coded[1].take(sample(engine, coded[0], size, values))
        return words if isinstance(words, np.ndarray) else str(words)
    if size is None and "size" not in names:
        size = values.pop("size", None)
    for name in sorted(values.keys() - names):
        hint = " That is a built-in name" if name in CONSTANTS else near_miss(name, names)
        raise ParameterError(f"the expression needs no {name!r}.{hint}")
    if ends := _names_of_ends(whole) & names:
        if INF in ends:
            values = {INF: math.inf, **values}
        if names <= values.keys() and (signs := _infinite_signs(ends, values)):
            return _with_infinities(engine, whole, size, values, signs)
    if missing := sorted(names - values.keys()):
        hint = f". Otherwise, {MISPLACED_INFINITY}" if INF in missing else ""
        raise ParameterError(f"the expression needs a number for {', '.join(missing)}{hint}")
    arrays = {name: checked(name, values[name], FINITE) for name in sorted(names)}
    shape = result_shape(size, [array.shape for array in arrays.values()])
    if law := direct(whole, names):
        with engine.lock:
            out = _from_sampler(engine, whole, law, arrays, shape)
    else:
        meaning = _meaning(whole, len(REGISTERED))
        for warning in meaning.warnings:
            warnings.warn(warning, BuffonWarning, stacklevel=3)
        types = {name: _type_of_column(values[name], array) for name, array in arrays.items()}
        with engine.lock:
            out = _from_plans(engine, meaning, arrays, types, shape)
        if leak := meaning.leak_in(out, types):
            warnings.warn(leak, BuffonWarning, stacklevel=3)
    return out if shape or size is not None else out.item()


def _infinite_signs(ends: frozenset[str], values: Mapping[str, Any]) -> Columns:
    """Give 1 for inf, -1 for -inf and otherwise 0, for each end that is infinite somewhere."""
    arrays = {name: read(name, values[name]) for name in sorted(ends)}
    signs = {
        name: np.asarray(array == math.inf, np.int8) - np.asarray(array == -math.inf, np.int8)
        for name, array in arrays.items()
    }
    return {name: sign for name, sign in signs.items() if sign.any()}


def _with_infinities(
    engine: Engine, whole: Expression, size: Any, values: dict[str, Any], signs: Columns
) -> Any:
    """Sample with `inf` written for the infinite ends. Elements with like ends go together."""
    shape = result_shape(size, [read(name, value).shape for name, value in values.items()])

    def alike(pattern: Iterable[Any], count: Any, given: Mapping[str, Any]) -> Any:
        infinite = {name: int(sign) for name, sign in zip(signs, pattern, strict=True) if sign}
        finite = {name: value for name, value in given.items() if name not in infinite}
        return sample(engine, with_infinite_ends(whole, tuple(infinite.items())), count, finite)

    if all(sign.min() == sign.max() for sign in signs.values()):
        return alike([sign.flat[0] for sign in signs.values()], shape or size, values)
    columns = {name: np.broadcast_to(read(name, value), shape) for name, value in values.items()}
    kinds = sum(
        3**n * np.broadcast_to(s + 1, shape).astype(int) for n, s in enumerate(signs.values())
    )
    parts = []
    for kind in np.unique(kinds).tolist():
        pattern, where = [kind // 3**n % 3 - 1 for n in range(len(signs))], kinds == kind
        rows = {name: column[where] for name, column in columns.items()}
        try:
            parts.append((where, alike(pattern, int(np.sum(where)), rows)))
        except ParameterError as error:
            raise _renumbered(error, np.argwhere(where)) from None
    out = np.empty(shape, np.result_type(*(part for _, part in parts)))
    for where, part in parts:
        out[where] = part
    return out


def _renumbered(error: ParameterError, places: NDArray[Any]) -> ParameterError:
    """Make an error about one of some elements name its place among them all."""

    def place(match: re.Match[str]) -> str:
        return f"at element {places[int(match[1])].tolist()}"

    return type(error)(re.sub(r"^at element \[(\d+)\]", place, str(error)))


@lru_cache(256)
def _meaning(whole: Expression, _: int) -> GivenNumbers:
    """Read an expression once. The count of registered machines renews the cache."""
    return GivenNumbers(whole, names_in(whole))


def _type_of_column(given: Any, array: NDArray[Any]) -> Dtype:
    if array.dtype == object:
        return common_column_type(np.asarray(given, object).flat)
    return {"b": np.bool_, "f": np.float64}.get(array.dtype.kind, np.int64)


def _is_one_row(arrays: Columns, shape: Shape) -> bool:
    """Say whether many samples are wanted, all at the same numbers."""
    return math.prod(shape) > _FEW and all(array.size == 1 for array in arrays.values())


def _from_plans(
    engine: Engine, meaning: GivenNumbers, arrays: Columns, types: Types, shape: Shape
) -> NDArray[Any]:
    """Choose among three ways to sample. All have the same law, but each takes other bits."""
    if _is_one_row(arrays, shape):
        numbers = {name: as_typed(n, types[name]) for name, n in _row(arrays, 0).items()}
        out = _at_one_row(engine, meaning.whole, numbers, shape)
    elif (columns := _as_columns(engine, meaning, arrays, types)) and meaning.graph:
        root = for_stream(meaning.graph, 2, not engine.entropy.is_keyed)
        out = _from_columns(engine, root, columns, shape)
    else:
        out = _row_by_row(engine, meaning, arrays, types, shape)
    return out.astype(meaning.dtype(types, out.dtype.type), copy=False)


def _as_columns(
    engine: Engine, meaning: GivenNumbers, arrays: Columns, types: Types
) -> Columns | None:
    """Give the columns for a table's graph, which is the quick way, if that way may be taken."""
    called = {part.value for part, _ in meaning.whole.parts() if part.kind == "call"}
    has_law = not called.isdisjoint(_LAWS_ON_COLUMNS)
    if not (has_law or meaning.term):
        return None
    # Bits that can be had again must give the samples of generator 1, which planned some formulas,
    # and any numbers that a float cannot hold, row by row.
    is_repeatable = engine.entropy.seed is not None or not engine.entropy.is_keyed
    is_bound = is_repeatable and not (meaning.gives_a_count or "toss" in called)
    if is_bound and not has_law:
        return None
    columns = {}
    for name, array in arrays.items():
        if np.can_cast(array.dtype, np.int64):
            columns[name] = array.astype(types[name], copy=False)
        elif (column := as_floats_or_exact(array)).dtype == object and is_bound:
            return None
        elif types[name] is np.float64:
            columns[name] = column if column.dtype == object else column.astype(float, copy=False)
        elif is_within(array, _INT64):
            columns[name] = array.astype(types[name])
        else:
            return None
    return columns


def _from_columns(engine: Engine, root: Node, columns: Columns, shape: Any) -> NDArray[Any]:
    """Ask a table's graph for the samples, a batch of rows at a time."""
    count, parts = math.prod(shape), []
    with answering(root, engine.flips, count) as answer:
        for start in range(0, max(count, 1), BALL_BATCH):
            size = min(count - start, BALL_BATCH)
            rows = {
                n: np.resize(_batch_of(array, shape, start), size) for n, array in columns.items()
            }
            try:
                parts.append(answer(Wanted(size, rows)))
            except BadRow as error:
                if error.row is None:
                    raise
                place = np.unravel_index(start + error.row, shape)
                raise _at_element(error, _row(rows, error.row), place) from None
    return np.concatenate(parts).reshape(shape)


def _row(columns: Columns, index: int) -> dict[str, Any]:
    row = {name: column.item(index % column.size) for name, column in columns.items()}
    return {
        name: int(item) if item is True or item is False else item for name, item in row.items()
    }


def _at_one_row(
    engine: Engine, whole: Expression, numbers: dict[str, Any], shape: Shape
) -> NDArray[Any]:
    """Plan the expression at one setting of its numbers, and draw all the samples from that."""
    try:
        root = for_stream(planned(whole, (), numbers), 2, not engine.entropy.is_keyed)
    except ExpressionError as error:
        raise _at_element(error, numbers, ()) from None
    out = new_array(shape, root.machine.dtype)
    if formula := lone_staircase(root):  # it needs no graph, through which flips would be copied
        return formula.values(engine, [], Wanted(out.size)).reshape(shape)
    engine.fill_from_graph(root, out)
    return out


def _at_element(error: Exception, numbers: dict[str, Any], place: Any) -> Exception:
    """Give an error that also names the element at fault, and its numbers."""
    if not numbers:
        return error
    given = ", ".join(f"{name}={brief(value)}" for name, value in numbers.items())
    element = f"at element [{', '.join(map(str, place))}], " if place else ""
    return ParameterError(f"{element}with {given}: {error}")


def _draw(stepper: Stepper, numbers: dict[str, Any], index: int, shape: Shape) -> Any:
    try:
        return stepper.draw(numbers)
    except ExpressionError as error:
        raise _at_element(error, numbers, np.unravel_index(index, shape)) from None


def _row_by_row(
    engine: Engine, meaning: GivenNumbers, arrays: Columns, types: Types, shape: Shape
) -> NDArray[Any]:
    stepper, out = Stepper(engine, meaning), new_array(shape, meaning.dtype(types))
    for start in range(0, out.size, BALL_BATCH):
        columns = {name: _batch_of(array, shape, start) for name, array in arrays.items()}
        indexes = range(start, min(start + BALL_BATCH, out.size))
        samples = [_draw(stepper, _row(columns, n - start), n, shape) for n in indexes]
        dtype = meaning.dtype(types, widest(out.dtype.type, common_column_type(samples)))
        out = out.astype(dtype, copy=False)
        out.reshape(-1)[start : start + BALL_BATCH] = samples
    return out


def _from_sampler(
    engine: Engine, whole: Expression, law: Direct, arrays: Columns, shape: Shape
) -> NDArray[Any]:
    """Sample a formula with no coin in it, or a law of such formulas, by the generator's method."""
    if _is_one_row(arrays, shape):
        numbers = _row(arrays, 0)
        values = [argument(*pair, numbers) for pair in law.arguments]
        if None in values or (math.prod(shape) > _WORTH_A_PLAN and Reals in map(type, values)):
            return _at_one_row(engine, whole, numbers, shape)
        law.method.fill(engine, values, out := new_array(shape, law.method.dtype))
        return out
    stepper = Stepper(engine, _meaning(whole, len(REGISTERED)))
    out = new_array(shape, law.method.dtype)
    for start in range(0, out.size, BALL_BATCH):
        columns = {name: _batch_of(array, shape, start) for name, array in arrays.items()}
        part = out.reshape(-1)[start : start + BALL_BATCH]
        rows = _draw_clear_rows(engine, law, columns, part) if out.size > _FEW else range(len(part))
        part[list(rows)] = [_draw(stepper, _row(columns, n), start + n, shape) for n in rows]
    return out


def _batch_of(array: NDArray[Any], shape: tuple[int, ...], start: int) -> NDArray[Any]:
    """Give one batch of an array's items, broadcast to the shape. A single item stays single."""
    if array.size == 1:
        return array.reshape(1)
    is_whole = array.shape == shape and array.flags.c_contiguous
    rows = array.reshape(-1) if is_whole else np.broadcast_to(array, shape).flat
    return rows[start : start + BALL_BATCH]


def _as_ball(column: NDArray[Any]) -> Ball:
    column = as_floats_or_exact(column)
    if column.dtype == object:
        return Ball(*Reals.of(column.tolist()).balls.T)
    return ball(column.astype(float, copy=False))


def _is_inside(value: Ball, domain: Domain) -> Any:
    """Mark the balls that are certainly in the domain."""
    with np.errstate(all="ignore"):
        if value.radius is None:
            return domain.holds(value.high)
        above, below = less(float(domain.low), value), less(value, float(domain.high))
    return above[0] & above[1] & below[0] & below[1]


def _draw_clear_rows(engine: Engine, law: Any, columns: Columns, out: NDArray[Any]) -> list[int]:
    """Draw the rows whose arguments are certainly in their domains, and list the others."""
    balls = {name: _as_ball(column) for name, column in columns.items()}
    is_clear, values = np.ones(len(out), bool), []
    value: Any
    for formula, domain in law.arguments:
        if domain.is_whole and formula.kind == "name" and formula.value in columns:
            value = columns[formula.value]
            is_clear &= ~outside(value, domain) & (value % 1 == 0)
        elif domain.is_whole:
            value = None if names_in(formula) else argument(formula, domain, {})
            is_clear &= value is not None
        else:
            value = in_floats_if_clear(formula, balls, partial(_is_inside, domain=domain))
            is_clear &= _is_inside(value, domain)
        values.append(value)
    rows = np.flatnonzero(is_clear)
    kept = slice(None) if len(rows) == len(out) else rows

    def for_sampler(formula: Expression, value: Any) -> Any:
        if not isinstance(value, Ball):
            return np.broadcast_to(value, len(out))[kept].astype(np.int64)
        if value.radius is None:
            return np.broadcast_to(value.high, len(out))[kept]
        parts = np.broadcast_to(stacked(value), (len(out), 3))[kept]
        return Reals(parts, lambda index: in_one_row(formula, _row(columns, int(rows[index]))))

    if len(rows):
        given = [
            for_sampler(pair[0], value) for pair, value in zip(law.arguments, values, strict=True)
        ]
        engine.fill(law.method.sampler, given, drawn := np.empty(len(rows), out.dtype))
        out[kept] = drawn
    return list(np.flatnonzero(~is_clear))
