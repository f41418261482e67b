"""Reading what users pass for a parameter, exactly, and refusing what NumPy refuses."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.scalars import plain
from buffon_stream.errors import ParameterError, ParameterTypeError

EXACT_INTEGERS = 1 << 53  # up to here, a float64 holds every one
_LARGEST = sys.float_info.max


class Domain(NamedTuple):
    """The values that a parameter may have. `open_ends` has "(" or ")" for an end that it may
    not."""

    text: str
    low: float = -_LARGEST
    high: float = _LARGEST
    open_ends: str = ""
    is_whole: bool = False

    def holds(self, value: Any) -> Any:
        above = value > self.low if "(" in self.open_ends else value >= self.low
        return above & (value < self.high if ")" in self.open_ends else value <= self.high)


FINITE = Domain("finite")
NOT_NEGATIVE = Domain("finite and not negative", 0)
POSITIVE = Domain("finite and positive", 0, open_ends="(")
PROBABILITY = Domain("from 0 to 1", 0, 1)
COUNT = Domain("a whole number from 0 to 2**63 - 1", 0, (1 << 63) - 1, is_whole=True)


def _exact(name: str, item: Any) -> int | float | Fraction:
    item = plain(item)
    if isinstance(item, Decimal | np.floating) and not isinstance(item, float):
        is_finite = item.is_finite() if isinstance(item, Decimal) else np.isfinite(item)
        item = Fraction(*item.as_integer_ratio()) if is_finite else float(item)
    if not isinstance(item, int | float | Fraction):
        raise ParameterTypeError(f"{name} must be a real number, not {str(item)[:40]!r}")
    return item


def read(name: str, given: Any) -> NDArray[Any]:
    """An array that float64 holds exactly, one of integers, or one of Python's exact numbers."""
    if np.ma.is_masked(given):
        raise ParameterError(f"{name} has masked values. Fill them in first")
    try:
        array = np.asarray(given)
    except ValueError:
        raise ParameterError(f"{name} is ragged: its rows differ in length") from None
    if (
        isinstance(given, list | tuple)
        and array.dtype == float
        and (abs(array) >= EXACT_INTEGERS).any()
    ):
        array = np.array(given, object)  # NumPy may have rounded an integer among the floats
    if array.dtype.kind in "biuf" and array.dtype.itemsize <= 8:
        return array
    if array.dtype.kind not in "Of":
        raise ParameterTypeError(f"{name} must be real numbers, not {array.dtype}")
    exact = np.empty(array.shape, object)
    exact.reshape(-1)[:] = [_exact(name, item) for item in array.reshape(-1)]
    return exact


def refuse(name: str, values: Any, is_bad: Any, rule: str) -> NoReturn:
    """Names the first element that is."""
    values, is_bad = np.broadcast_arrays(values, np.asarray(is_bad, bool))
    place = tuple(map(int, np.unravel_index(is_bad.argmax(), is_bad.shape)))
    index = f"[{', '.join(map(str, place))}]" * bool(place)
    value = values[place]
    shown = str(value) if abs(value) < 1e30 or isinstance(value, float) else "out of range"
    raise ParameterError(f"{name}{index} is {shown[:40]}, but it must be {rule}")


def is_within(array: NDArray[Any], domain: Domain) -> bool:
    """In two passes and no copy. A NaN spreads to both."""
    if array.dtype == object or array.size <= 1:
        return all(map(domain.holds, array.reshape(-1).tolist()))
    return bool(domain.holds(array.min().item()) and domain.holds(array.max().item()))


def outside(array: NDArray[Any], domain: Domain) -> NDArray[np.bool_]:
    with np.errstate(all="ignore"):
        return ~np.asarray(
            domain.holds(array.astype(float) if array.dtype.kind == "f" else array), bool
        )


def checked(name: str, given: Any, domain: Domain) -> NDArray[Any]:
    array = read(name, given)
    if not is_within(array, domain):
        refuse(name, array, outside(array, domain), domain.text)
    if domain.is_whole and array.dtype.kind in "fO" and np.any(is_odd := array % 1 != 0):
        refuse(name, array, is_odd, domain.text)
    return array.astype(np.int64) if domain.is_whole and array.dtype == object else array


def as_floats_or_exact(array: NDArray[Any]) -> NDArray[Any]:
    """Of objects only where float64 cannot hold every item."""
    if array.dtype == object:
        is_exact = all(abs(item) <= _LARGEST and float(item) == item for item in array.flat)
        return array.astype(float) if is_exact else array
    exact = Domain("", -EXACT_INTEGERS, EXACT_INTEGERS)
    return (
        array.astype(object) if array.dtype.kind in "iu" and not is_within(array, exact) else array
    )


def shape_of(size: Any) -> tuple[int, ...]:
    try:
        shape = tuple(map(operator.index, size if np.iterable(size) else [size]))
    except TypeError:
        raise ParameterTypeError(f"size must be an integer or some, not {size!r}") from None
    if any(length < 0 for length in shape):
        raise ParameterError(f"size is {size}, but no length may be negative")
    return shape


def result_shape(size: Any, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    wanted, distinct = None if size is None else shape_of(size), set(filter(None, shapes))
    if len(distinct | {wanted} - {None}) <= 1 and (wanted is None or not distinct - {wanted}):
        return wanted if wanted is not None else next(iter(distinct), ())
    try:
        shape = np.broadcast_shapes(*shapes, *[wanted] * (wanted is not None))  # type: ignore[arg-type]
    except ValueError:
        shape = None
    if shape is None or wanted not in (None, shape):
        to = "together" if wanted is None else f"to the size {wanted}"
        raise ParameterError(f"the shapes {', '.join(map(str, shapes))} do not broadcast {to}")
    return shape


def new_array(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    try:
        return np.empty(shape, dtype)
    except ValueError:
        raise ParameterError(f"{math.prod(shape):,} samples are too many for one array") from None
