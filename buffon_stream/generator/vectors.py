"""Laws whose sample is a row of numbers."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.errors import ParameterError
from buffon_stream.generator.engine import Engine
from buffon_stream.generator.parameters import (
    COUNT,
    NOT_NEGATIVE,
    PROBABILITY,
    as_floats_or_exact,
    checked,
    new_array,
    result_shape,
)
from buffon_stream.laws import counts, reals
from buffon_stream.laws.samplers import sampler_of
from buffon_stream.laws.weights import as_reals, later_sums

_DIRICHLET, _MULTINOMIAL = sampler_of(reals.dirichlet), sampler_of(counts.multinomial)
_OVER, _UNDER = 1e-12, 1e-6  # how far from 1 rounded probabilities may sum


def _weights(numbers: NDArray[Any]) -> list[Any]:
    """Each, the sum of those after it, and how many a row has."""
    numbers = as_floats_or_exact(numbers)
    weights = as_reals(numbers if numbers.dtype == object else numbers.astype(float))
    return [weights, later_sums(weights, numbers.shape[-1]), numbers.shape[-1]]


def dirichlet(engine: Engine, alpha: Any, size: Any) -> NDArray[np.float64]:
    alphas, shape = checked("alpha", alpha, NOT_NEGATIVE), result_shape(size, [])
    if alphas.ndim != 1:
        raise ParameterError(f"alpha must be one row of numbers, not of the shape {alphas.shape}")
    out = new_array((*shape, len(alphas)), np.float64)
    if out.size:
        with engine.lock:
            rows = np.empty(math.prod(shape), np.int64)
            engine.rows.fill(_DIRICHLET, [*_weights(alphas), out.reshape(-1).view(np.int64)], rows)
    return out


def _with_remainder(pvals: NDArray[Any]) -> NDArray[Any]:
    """Shares that sum to about 1 are normalised. Otherwise the last takes the rest, as in NumPy."""
    floats = pvals.astype(float)
    if (others := floats[..., :-1].sum(-1).max(initial=0)) > 1 + _OVER:
        raise ParameterError(f"pvals sum to {others} without the last, but that must be at most 1")
    is_off = abs(floats.sum(-1) - 1) > (_UNDER if pvals.dtype == np.float32 else _OVER)
    if is_off.any():
        pvals = np.array(floats.tolist() if pvals.dtype != object else pvals, object)
        for place in np.argwhere(is_off):
            row = pvals[tuple(place)]
            row[-1] = max(1 - sum(map(Fraction, row[:-1])), Fraction(0))
    return pvals


def multinomial(engine: Engine, n: Any, pvals: Any, size: Any) -> NDArray[np.int64]:
    trials, shares = checked("n", n, COUNT), checked("pvals", pvals, PROBABILITY)
    if not shares.ndim or not shares.shape[-1]:
        raise ParameterError("pvals must have at least one probability in each row")
    shape, count = result_shape(size, [trials.shape, shares.shape[:-1]]), shares.shape[-1]
    out = new_array((*shape, count), np.int64)
    if out.size:
        starts = np.arange(0, shares.size, count).reshape(shares.shape[:-1])
        columns = (
            int(a.item()) if a.size == 1 else np.broadcast_to(a, shape).astype(np.int64).ravel()
            for a in (trials, starts)
        )
        values = [next(columns), *_weights(_with_remainder(shares)), next(columns), out.reshape(-1)]
        with engine.lock:
            engine.rows.fill(_MULTINOMIAL, values, np.empty(math.prod(shape), np.int64))
    return out
