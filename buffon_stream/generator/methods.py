"""The laws that take numbers and give numbers: their parameters, and drawing an array of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra import certified
from buffon_stream.algebra.forms import as_form
from buffon_stream.errors import ParameterError, ParameterTypeError
from buffon_stream.generator.engine import BATCH, Engine
from buffon_stream.generator.parameters import (
    COUNT,
    EXACT_INTEGERS,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Domain,
    as_floats_or_exact,
    checked,
    is_within,
    new_array,
    read,
    refuse,
    result_shape,
    shape_of,
)
from buffon_stream.graph.catalogue import Scaled
from buffon_stream.graph.nodes import Node
from buffon_stream.language.versions import for_stream
from buffon_stream.laws import counts, integers, reals, selections, ziggurats
from buffon_stream.laws.samplers import (
    Reals,
    downwards,
    downwards_single,
    sampler_of,
    to_nearest,
    to_nearest_single,
)
from buffon_stream.laws.weights import as_reals, subset
from buffon_stream.machines.numbers import known

_WIDEST_LISTED = 500  # a spread, beyond which a table takes too long to make


class Listing(NamedTuple):
    """Many samples at one parameter are worth a table. Both take the parameters as fractions."""

    spread: Callable[..., Any]
    plan: Callable[..., Node]


class Relation(NamedTuple):
    """A rule among the parameters, which is reported at one of them."""

    name: str
    text: str
    holds: Callable[..., Any]


class Method:
    def __init__(
        self,
        law: Callable[..., Any],
        rounding: Any = to_nearest,
        *,
        relations: Sequence[Relation] = (),
        listing: Listing | None = None,
        dtype: type[np.generic] | None = None,
        **domains: Domain,
    ) -> None:
        self.sampler = sampler_of(law, rounding)
        self.dtype = dtype or (np.float64 if rounding else np.int64)
        self.relations = relations
        self.listing = listing
        self.domains = domains
        # Closed ranges of plain numbers that need no further look.
        self._easy = [
            (
                int if domain.is_whole else float,
                math.nextafter(domain.low, math.inf) if "(" in domain.open_ends else domain.low,
                math.nextafter(domain.high, -math.inf) if ")" in domain.open_ends else domain.high,
            )
            for domain in domains.values()
        ]

    def is_easy(self, values: Sequence[Any]) -> bool:
        for value, (kind, low, high) in zip(values, self._easy):  # noqa: B905 (it would be slower)
            is_plain = isinstance(value, kind) or (
                type(value) is int and abs(value) < EXACT_INTEGERS
            )
            if not (is_plain and low <= value <= high):
                return False
        return not self.relations or all(relation.holds(*values) for relation in self.relations)

    def draw(self, engine: Engine, size: Any, values: Sequence[Any], out: Any = None) -> Any:
        if not values or self.is_easy(values) or self.is_easy(values := [*map(_unboxed, values)]):
            if size is None and out is None:
                with engine.lock:
                    sample = engine.rows.one(self.sampler, values)
                return sample == 1 if self.dtype is np.bool_ else sample
            result = self._result(size, [], out)
            if out is None and result.size <= BATCH:
                engine.fill(self.sampler, values, result)
            else:
                self.fill(engine, values, result)
            return result
        arrays, passed = self._read(values)
        result = self._result(size, [array.shape for array in arrays], out)
        self.fill(engine, [self._value(array, result.shape) for array in arrays], result)
        for is_passed, array in passed:
            np.copyto(result, array, "unsafe", is_passed)
        return result.item() if size is None and out is None and not result.shape else result

    def _read(self, values: Sequence[Any]) -> tuple[list[NDArray[Any]], list[Any]]:
        """As NumPy has it, a real law passes a NaN on, and an infinite location too."""
        arrays, passed = [], []
        for (name, domain), value in zip(self.domains.items(), values, strict=True):
            if domain.is_whole:
                arrays.append(checked(name, value, domain).astype(np.int64, copy=False))
                continue
            if not is_within(array := read(name, value), domain):
                if self.sampler.rounding and not self.relations:
                    is_passed = np.asarray(array != array)
                    if domain is FINITE:
                        is_passed |= (array == math.inf) | (array == -math.inf)
                    kept = np.where(is_passed, array, 0).astype(float)
                    passed.append((is_passed, np.exp(kept) if self is LOGNORMAL else kept))
                    array = np.where(is_passed, 1, array)
                array = checked(name, array, domain)
            arrays.append(as_floats_or_exact(array))
        if self.relations:
            self._relate(arrays)
        return arrays, passed

    def _relate(self, arrays: list[NDArray[Any]]) -> None:
        result_shape(None, [array.shape for array in arrays])
        wide = [a.astype(float, copy=False) if a.dtype.kind in "fb" else a for a in arrays]
        for name, text, holds in self.relations:
            if not (is_good := np.asarray(holds(*wide), bool)).all():
                refuse(name, arrays[list(self.domains).index(name)], ~is_good, text)

    def _value(self, array: NDArray[Any], shape: tuple[int, ...]) -> Any:
        if array.size == 1:
            return array.item()
        if array.dtype != object:
            return array
        return broadcast_reals(as_reals(array), array.shape, shape)

    def _result(self, size: Any, shapes: list[tuple[int, ...]], out: Any) -> NDArray[Any]:
        if out is None:
            return new_array(result_shape(size, shapes), self.dtype)
        if not isinstance(out, np.ndarray) or out.dtype != self.dtype:
            raise ParameterTypeError(f"out must be an array of {np.dtype(self.dtype)}")
        if not (out.flags.forc and out.flags.writeable and out.flags.aligned):
            raise ParameterError("out must be contiguous, aligned and writable")
        if size is not None and shape_of(size) != out.shape:
            raise ParameterError(f"size is {size}, but out has the shape {out.shape}")
        result_shape(out.shape, shapes)
        return out

    def fill(self, engine: Engine, values: Sequence[Any], out: NDArray[Any]) -> None:
        """From values that have been checked: numbers, arrays that broadcast, or `Reals`."""
        is_aliased = any(isinstance(v, np.ndarray) and np.may_share_memory(v, out) for v in values)
        if not out.flags.c_contiguous or is_aliased:
            self.fill(engine, values, fresh := np.empty(out.shape, out.dtype))
            out[...] = fresh
        elif out.size > BATCH and (root := self._table(engine, values, out.size)):
            engine.fill_from_graph(root, out)
        else:
            engine.fill(self.sampler, list(map(_for_rows, values, self.sampler.kinds)), out)

    def _table(self, engine: Engine, values: Sequence[Any], count: int) -> Node | None:
        if not self.listing or not all(isinstance(v, int | float | Fraction) for v in values):
            return None
        exact = tuple(map(Fraction, values))
        spread = self.listing.spread(*exact)
        is_worth_it = 0 < spread <= _WIDEST_LISTED and count > BATCH + 4000 * spread
        return _planned(self.listing, exact, not engine.entropy.is_keyed) if is_worth_it else None


@lru_cache(16)
def _planned(listing: Listing, values: tuple[Fraction, ...], bits_are_dear: bool) -> Node:
    return for_stream(listing.plan(*values), 2, bits_are_dear)


def _unboxed(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "iuf" else value


def _for_rows(value: Any, kind: str) -> Any:
    is_wide = isinstance(value, int) and kind == "real" and abs(value) > EXACT_INTEGERS
    return Reals.of([value]) if isinstance(value, Fraction) or is_wide else value


def broadcast_reals(values: Reals, own: tuple[int, ...], shape: tuple[int, ...]) -> Reals:
    if own == shape or len(values.balls) == 1:
        return values
    return subset(values, np.broadcast_to(np.arange(len(values.balls)).reshape(own), shape).ravel())


_RATE = Domain("from 0 to about 9.2e18", 0, 2.0**63 - 10 * 2.0**31.5)
_SCALE = Domain("from 0 to 2**60", 0, 2.0**60)
_SUCCESS = Domain("above 0, and at most 1", 0, 1, "(")
_BELOW_ONE = Domain("at least 0, and below 1", 0, 1, ")")
_ITEMS = Domain("a whole number from 0 to 999,999,999", 0, 10**9 - 1, is_whole=True)
_LOCATED: dict[str, Any] = {"loc": FINITE, "scale": NOT_NEGATIVE}


def _has_room(n: Any, p: Any) -> Any:
    """NumPy's limit: ten standard deviations above the mean fit in int64."""
    return (1 - p) * (n + 10 * n**0.5) <= _RATE.high * p


def _standard(
    law: Callable[..., Any], roundings: Any = None, **domains: Domain
) -> dict[Any, Method]:
    """For each dtype."""
    double, single = roundings or (to_nearest, to_nearest_single)
    return {
        np.float64: Method(law, double, **domains),  # type: ignore[arg-type]
        np.float32: Method(law, single, dtype=np.float32, **domains),  # type: ignore[arg-type]
    }


RANDOM = _standard(certified.uniform, (downwards, downwards_single))
STANDARD_NORMAL = _standard(ziggurats.standard_normal)
STANDARD_EXPONENTIAL = _standard(ziggurats.standard_exponential)
STANDARD_GAMMA = _standard(reals.standard_gamma, shape=NOT_NEGATIVE)
UNIFORM = Method(
    reals.between, downwards, low=FINITE, high=FINITE,
    relations=[Relation("high", "at least low", lambda low, high: low <= high)],
)  # fmt: skip
NORMAL, LAPLACE = Method(reals.normal, **_LOCATED), Method(reals.laplace, **_LOCATED)
GUMBEL, LOGISTIC = Method(reals.gumbel, **_LOCATED), Method(reals.logistic, **_LOCATED)
LOGNORMAL = Method(reals.lognormal, mean=FINITE, sigma=NOT_NEGATIVE)
EXPONENTIAL = Method(reals.exponential, scale=NOT_NEGATIVE)
RAYLEIGH = Method(reals.rayleigh, scale=NOT_NEGATIVE)
GAMMA = Method(reals.gamma, shape=NOT_NEGATIVE, scale=NOT_NEGATIVE)
BETA = Method(reals.beta, a=POSITIVE, b=POSITIVE)
CHISQUARE, STANDARD_T = Method(reals.chisquare, df=POSITIVE), Method(reals.standard_t, df=POSITIVE)
PARETO, POWER = Method(reals.pareto, a=POSITIVE), Method(reals.power, a=POSITIVE)
WEIBULL = Method(reals.weibull, a=NOT_NEGATIVE)
STANDARD_CAUCHY = Method(reals.standard_cauchy)
TRIANGULAR = Method(
    reals.triangular, left=FINITE, mode=FINITE, right=FINITE,
    relations=[
        Relation("mode", "from left to right", lambda a, mode, b: (a <= mode) & (mode <= b)),
        Relation("right", "above left", lambda a, mode, b: a < b),
    ],
)  # fmt: skip

BERNOULLI = Method(
    selections.bernoulli, None, dtype=np.bool_, p=PROBABILITY, listing=Listing(lambda p: 1, known)
)
POISSON = Method(
    counts.poisson, None, lam=_RATE,
    listing=Listing(math.sqrt, lambda rate: integers.poisson(Scaled(as_form(rate), None))),
)  # fmt: skip
BINOMIAL = Method(
    counts.binomial, None, n=COUNT, p=PROBABILITY,
    listing=Listing(
        lambda n, p: math.sqrt(n * p * (1 - p)) * (n < 1 << 60),
        lambda n, p: integers.binomial(int(n), as_form(p)),
    ),
)  # fmt: skip
DISCRETE_GAUSSIAN = Method(
    counts.discrete_gaussian, None, sigma=_SCALE,
    listing=Listing(lambda s: s * (s > 0.1), lambda s: integers.discrete_gaussian(as_form(s))),
)  # fmt: skip
DISCRETE_LAPLACE = Method(
    counts.discrete_laplace, None, scale=_SCALE,
    listing=Listing(lambda s: 4 * s * (s > 0.1), lambda s: integers.discrete_laplace(as_form(s))),
)  # fmt: skip
TRIALS = Method(counts.trials, None, p=_SUCCESS)
FAILURES = Method(counts.geometric, None, x=_BELOW_ONE)
LOGSERIES = Method(counts.logseries, None, p=_BELOW_ONE)
NEGATIVE_BINOMIAL = Method(
    counts.negative_binomial, None, n=POSITIVE, p=_SUCCESS,
    relations=[Relation("p", "larger, or n smaller, for the samples to fit in int64", _has_room)],
)  # fmt: skip
HYPERGEOMETRIC = Method(
    counts.hypergeometric, None, ngood=_ITEMS, nbad=_ITEMS, nsample=COUNT,
    relations=[Relation("nsample", "at most ngood + nbad", lambda good, bad, n: n <= good + bad)],
)  # fmt: skip
