"""Integers in a range, permutations, and choices among items."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import NDArray

from buffon_stream.algebra.float_balls import Ball
from buffon_stream.errors import ParameterError, ParameterTypeError
from buffon_stream.generator.engine import BATCH, Engine
from buffon_stream.generator.parameters import (
    FINITE,
    NOT_NEGATIVE,
    Domain,
    as_floats_or_exact,
    checked,
    new_array,
    refuse,
    result_shape,
)
from buffon_stream.language.versions import for_stream
from buffon_stream.laws import integers as integer_laws
from buffon_stream.laws import selections
from buffon_stream.laws.samplers import Reals, sampler_of
from buffon_stream.laws.weights import as_reals, exponentials, running_sums, stacked, subset

UP_TO, _UP_TO_HALVES = sampler_of(selections.up_to), sampler_of(selections.up_to_halves)
_SHUFFLE, _PICK = sampler_of(selections.shuffle_step), sampler_of(selections.pick)
_BERNOULLI = sampler_of(selections.bernoulli, None)
NARROW = (1 << 63) - 2  # the largest top that `up_to` takes


def _limits(dtype: Any) -> tuple[np.dtype[Any], int, int]:
    try:
        kind = np.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "biu" or not kind.isnative:
        raise ParameterTypeError(f"dtype must be bool or an integer type, not {dtype!r}")
    return (
        (kind, 0, 1)
        if kind.kind == "b"
        else (kind, int(np.iinfo(kind).min), int(np.iinfo(kind).max))
    )


def _ends(name: str, given: Any, least: int, most: int) -> NDArray[Any]:
    """A float is cut towards zero, as NumPy does."""
    array = checked(name, given, FINITE._replace(low=-math.inf, high=math.inf, open_ends="()"))
    if array.dtype.kind in "fO" or not array.ndim:
        array = np.array(np.frompyfunc(int, 1, 1)(array), object)
    return checked(name, array, Domain(f"from {least} to {most}, for its dtype", least, most))


def _words(array: NDArray[Any], shift: int) -> NDArray[np.uint64]:
    """array - shift, modulo 2**64."""
    if array.dtype == object:
        return np.array((array - shift) % (1 << 64), np.uint64)
    return np.asarray(array.astype(np.uint64) - np.uint64(shift))


def fill_up_to(engine: Engine, top: Any, out: NDArray[Any]) -> None:
    """Uniform on 0 … top, which is an int or an array of uint64. Wider values wrap into `out`."""
    if np.max(top, initial=0) > NARROW:
        halves = top >> selections.HALF_WORD, top & (1 << selections.HALF_WORD) - 1
        engine.fill(_UP_TO_HALVES, halves, out)
    elif isinstance(top, int) and top and out.size > BATCH:
        die = for_stream(integer_laws.uniform(top + 1), 2, not engine.entropy.is_keyed)
        engine.fill_from_graph(die, out)
    else:
        engine.fill(UP_TO, [top], out)


def integers(engine: Engine, low: Any, high: Any, size: Any, dtype: Any, endpoint: bool) -> Any:
    kind, least, most = _limits(dtype)
    if high is None:
        low, high = 0, low
    beyond = int(not endpoint)
    if size is not None and not math.prod(shape := result_shape(size, [])):
        return new_array(shape, kind)
    if type(low) is type(high) is int and least <= low <= high - beyond <= most:
        first: Any = low % (1 << 64)
        top: Any = high - beyond - low
        shape = result_shape(size, [])
    else:
        lows, highs = _ends("low", low, least, most), _ends("high", high, least, most + beyond)
        shape = result_shape(size, [lows.shape, highs.shape])
        if np.any(is_empty := highs <= lows if beyond else highs < lows):
            refuse("high", highs, is_empty, "above low" if beyond else "at least low")
        with np.errstate(over="ignore"):
            first = _words(lows, 0)
            top = np.asarray(_words(highs, beyond) - first)
        top = top.item() if top.size == 1 else top
    out = new_array(shape, kind)
    fill_up_to(engine, top, out)
    if np.any(first):  # it wraps, as the offsets did
        np.add(out, np.asarray(first, np.uint64).astype(kind), out=out)
    if shape or size is not None:
        return out
    return out.item() if dtype in (int, bool) else out[()]


def permutations(engine: Engine, count: int, length: int) -> NDArray[np.int64]:
    """So many rows, each a uniform permutation of 0 … length - 1."""
    out = new_array((count * length,), np.int64)
    if out.size:
        with engine.lock:
            engine.rows.fill(_SHUFFLE, [length, out], out)
    return out.reshape(count, length)


def _first_seen(values: NDArray[np.int64]) -> NDArray[np.int64]:
    return values[np.sort(np.unique(values, return_index=True)[1])]


def distinct(engine: Engine, population: int, count: int) -> NDArray[np.int64]:
    """Without replacement, in the order drawn. Passing over a repeat is drawing again."""
    if 8 * count >= population:
        return permutations(engine, 1, population)[0, :count].copy()
    drawn = np.empty(0, np.int64)
    while len(drawn) < count:
        fill_up_to(engine, population - 1, more := np.empty(count - len(drawn), np.int64))
        drawn = _first_seen(np.concatenate([drawn, more]))
    return drawn


def fill_with_picks(engine: Engine, weights: Reals, out: NDArray[np.int64]) -> None:
    edges, count = running_sums(weights), len(weights.balls)

    def exact_step(_: int) -> arb:
        return edges.exact(count - 1) / count

    with np.errstate(all="ignore"):
        step = Reals(stacked(Ball(*edges.balls[-1:].T) / float(count)), exact_step)
        hints = np.searchsorted(edges.balls[:-1, 0], np.arange(count) * step.balls[0, 0])
    engine.fill(_PICK, [edges, step, count, hints.astype(np.int64, copy=False)], out)


def _weights(
    population: int, p: Any, weights: Any, logits: Any
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The numbers of the items that may be drawn, and those items."""
    ways = {"p": p, "weights": weights, "logits": logits}
    name, *others = (name for name, given in ways.items() if given is not None)
    if others:
        raise ParameterError("give only one of p, weights and logits")
    domain = Domain("finite, or -inf for never", -math.inf) if name == "logits" else NOT_NEGATIVE
    numbers = checked(name, ways[name], domain)
    if numbers.shape != (population,):
        raise ParameterError(
            f"{name} has the shape {numbers.shape}, but there are {population} items"
        )
    if name == "p":
        kind: Any = numbers.dtype if numbers.dtype.kind == "f" else np.dtype(float)
        if abs((whole := numbers.astype(float, copy=False).sum()) - 1) > math.sqrt(
            np.finfo(kind).eps
        ):
            raise ParameterError(
                f"p sums to {whole}, not to 1. For any other weights, use weights="
            )
    possible = np.flatnonzero(numbers > (-math.inf if name == "logits" else 0))
    if not len(possible):
        raise ParameterError(f"by its {name}, no item can be drawn")
    numbers = as_floats_or_exact(numbers if len(possible) == population else numbers[possible])
    return numbers if numbers.dtype == object else numbers.astype(float, copy=False), possible


def weighted(
    engine: Engine, population: int, count: int, replace: bool, p: Any, weights: Any, logits: Any
) -> NDArray[np.int64]:
    numbers, items = _weights(population, p, weights, logits)
    if not replace and count > len(items):
        raise ParameterError(f"only {len(items)} items can be drawn, so {count} need replace=True")
    left, out, made = as_reals(numbers), new_array((count,), np.int64), 0
    while made < count:
        fill_with_picks(engine, left if logits is None else exponentials(left), picks := out[made:])
        if replace:
            return picks if len(items) == population else items.take(picks, out=picks, mode="clip")
        # Passing over a repeat is drawing from the rest. A later round has only the rest.
        new = _first_seen(picks)
        out[made : made + len(new)], made = items[new], made + len(new)
        rest = np.delete(np.arange(len(items)), new)
        left, items = subset(left, rest), items[rest]
    return out


def choice(
    engine: Engine, a: Any, size: Any, replace: bool, axis: int, p: Any, weights: Any, logits: Any
) -> Any:
    items, shape = np.asarray(a), result_shape(size, [])
    if items.ndim:
        population = items.shape[axis := np.lib.array_utils.normalize_axis_index(axis, items.ndim)]
    elif isinstance(population := items.item(), bool) or not isinstance(population, int):
        raise ParameterError(f"a must be a sequence or an integer, not {type(a).__name__}")
    count = math.prod(shape)
    if count and not 0 < population <= NARROW + 1:
        raise ParameterError(
            f"a must have from 1 to 2**63 - 1 items to draw from, not {population}"
        )
    if not replace and count > max(population, 0):
        raise ParameterError(f"there are {population} items, so {count} need replace=True")
    with engine.lock:
        if not (p is None and weights is None and logits is None):
            picks = weighted(engine, population, count, replace, p, weights, logits)
        elif replace:
            fill_up_to(engine, max(population - 1, 0), picks := new_array((count,), np.int64))
        else:
            picks = distinct(engine, population, count) if count else np.empty(0, np.int64)
    if size is None:
        return items.take(picks[0], axis) if items.ndim else picks.item()
    if not items.ndim:
        return picks.reshape(shape)
    return items.take(picks, axis).reshape(items.shape[:axis] + shape + items.shape[axis + 1 :])


def bernoullis(engine: Engine, p: NDArray[np.float64]) -> NDArray[np.bool_]:
    """A float's digits in base 256 are exact. A fair byte settles all but one in 256 by the
    first."""
    scaled = p * 256
    digits = np.minimum(scaled, 255).astype(np.uint8)  # so 1 is 0.FFF…
    fair = engine.take_bytes(len(p))
    heads = fair < digits
    undecided = np.flatnonzero(fair == digits)
    if len(undecided):
        engine.fill(_BERNOULLI, [scaled[undecided] - digits[undecided]], later := heads[undecided])
        heads[undecided] = later
    return heads
