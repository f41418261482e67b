"""Checks the arguments of the multivariate normal and hypergeometric laws, and draws from them."""

from __future__ import annotations

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.algebra.domains import COUNT, FINITE
from buffon_stream.errors import BuffonWarning, ParameterError, ParameterTypeError
from buffon_stream.generator.engine import BATCH, Engine
from buffon_stream.generator.parameters import (
    array_of,
    as_floats_or_exact,
    checked,
    count_of,
    new_array,
    read,
    result_shape,
)
from buffon_stream.laws.samplers.color_counts import color_by_color, item_by_item
from buffon_stream.laws.samplers.correlated_normals import CORRELATED_NORMALS, Table
from buffon_stream.laws.samplers.covariance_factors import Factor
from buffon_stream.laws.samplers.exact_weights import as_reals
from buffon_stream.laws.samplers.sampler import Sampler, sampler_of

_SMALL_MATRIX = 64  # rows, up to which many factors are kept
_MOST_ITEMS = {"marginals": 10**9 - 1, "count": (2**63 - 1) // 8}  # as in NumPy
_STEPS_FOR_A_COLOR = 44  # down the tree of `item_by_item`, at equal cost. Seeds rest on this


class CovarianceError(ParameterError, np.linalg.LinAlgError):
    """A covariance that NumPy may refuse with a LinAlgError."""


class CovarianceWarning(BuffonWarning, RuntimeWarning):
    """A matrix that is no covariance. NumPy's warning is a RuntimeWarning."""


def _check_choice(name: str, given: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(given, str) or given not in choices:
        listed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
        raise ParameterError(f"{name} must be {listed}, not {given!r:.40}")


def _fill_rows(engine: Engine, sampler: Sampler, values: list[Any], out: NDArray[Any]) -> None:
    """Draw each row of `out` with a sampler that takes the words of the rows after `values`."""
    rows = out.reshape(-1, out.shape[-1]).view(np.int64)
    with engine.lock:
        engine.rows.expect(sampler, out.size - len(rows))  # `fill` counts one for each row
        for start in range(0, len(rows), BATCH):
            run = rows[start : start + BATCH]
            engine.rows.fill(sampler, [*values, run.ravel()], np.empty(len(run), np.int64))


class _Covariance:
    """A square matrix that was given as a covariance, with the factor of its lower triangle."""

    def __init__(self, items: bytes | tuple[Any, ...], count: int) -> None:
        flat = np.frombuffer(items) if isinstance(items, bytes) else np.array(items, object)
        try:
            self._matrix = matrix = checked("cov", flat.reshape(count, count), FINITE)
        except ParameterError as error:
            raise CovarianceError(str(error)) from None
        self._is_symmetric = bool((matrix == matrix.T).all())
        if not self._is_symmetric:
            matrix = np.where(np.tri(count, dtype=bool), matrix, matrix.T)
        self.factor = Factor(matrix)
        self.table = Table.of(self.factor)
        self._verdict: tuple[str, float, bool] | None = None

    def is_valid(self, method: str, tol: float) -> bool:
        """Pass a true covariance, and put any other matrix to NumPy's test. It moves no sample."""
        if self._is_symmetric and self.factor.is_exact:
            return True
        if not (verdict := self._verdict) or verdict[:2] != (method, tol):
            matrix = self._matrix.astype(float)
            with np.errstate(all="ignore"):
                if method == "eigh":
                    is_near = not (np.linalg.eigh(matrix)[0] < -tol).any()
                else:
                    _, sizes, axes = np.linalg.svd(matrix)
                    is_near = np.allclose((axes.T * sizes) @ axes, matrix, tol, tol)
            self._verdict = verdict = method, tol, is_near
        return verdict[2]


_small_covariance, _large_covariance = lru_cache(64)(_Covariance), lru_cache(2)(_Covariance)


def _numbers(name: str, given: Any) -> NDArray[Any]:
    """Read an argument as float64, or as Python's numbers if that would round it."""
    if type(given) is np.ndarray and given.dtype == float:
        return given
    if array_of(name, given).dtype.kind == "c":
        raise ParameterTypeError("mean and cov must not be complex")
    numbers = as_floats_or_exact(read(name, given))
    return numbers if numbers.dtype == object else numbers.astype(float)


def _checked_covariance(matrix: NDArray[Any], check_valid: Any, tol: Any, method: str) -> Table:
    items = tuple(matrix.flat) if matrix.dtype == object else matrix.tobytes()
    count = len(matrix)
    covariance = (_small_covariance if count <= _SMALL_MATRIX else _large_covariance)(items, count)
    if method == "cholesky":
        if not covariance.factor.is_exact or covariance.factor.rank < count:
            raise CovarianceError(
                "cov is not positive definite, as method='cholesky' needs. Use method='svd'"
            )
    elif not (isinstance(check_valid, str) and check_valid == "ignore"):
        _check_choice("check_valid", check_valid, ("warn", "raise", "ignore"))
        if type(tol) is not float:
            if (tolerance := read("tol", tol)).size != 1:
                raise ParameterTypeError("tol must be one number")
            tol = float(tolerance.item())
        if not covariance.is_valid(method, tol):
            text = f"covariance is not symmetric positive-semidefinite, within tol={tol}"
            if check_valid == "raise":
                raise ParameterError(text)
            warnings.warn(f"{text}. The samples have another covariance", CovarianceWarning, 4)
    return covariance.table


def multivariate_normal(
    engine: Engine, mean: Any, cov: Any, size: Any, check_valid: Any, tol: Any, method: Any
) -> NDArray[np.float64]:
    _check_choice("method", method, ("svd", "eigh", "cholesky"))
    means, matrix = _numbers("mean", mean), _numbers("cov", cov)
    if means.ndim != 1:
        raise ParameterError(f"mean must be 1 dimensional, not of the shape {means.shape}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ParameterError(f"cov must be 2 dimensional and square, not {matrix.shape}")
    if (count := len(means)) != len(matrix):
        raise ParameterError(f"mean and cov must have same length, not {count} and {len(matrix)}")
    if not count:
        raise ParameterError("mean must have at least one number")
    out = new_array((*result_shape(size, []), count), np.float64)
    table = _checked_covariance(matrix, check_valid, tol, method)
    varying, rank = table.factor.varying, table.factor.rank
    try:
        near = means.astype(float, copy=False)
    except OverflowError:
        raise ParameterError("mean has a number that is too large for a float") from None
    is_finite = all(map(math.isfinite, near.tolist()))
    if len(varying) == count and is_finite:
        drawn = out
    else:
        means, out[...] = np.where(np.isfinite(near), means, 0.0)[varying], near
        drawn = new_array((*out.shape[:-1], len(varying)), np.float64)
    if drawn.size:
        values = [as_reals(means), table, len(varying), rank, np.empty(2 * rank, np.int64)]
        _fill_rows(engine, CORRELATED_NORMALS, values, drawn)
    if drawn is not out:
        np.copyto(drawn, near[varying], where=~np.isfinite(near[varying]))
        out[..., varying] = drawn
    return out


def multivariate_hypergeometric(
    engine: Engine, colors: Any, nsample: Any, size: Any, method: Any
) -> NDArray[np.int64]:
    _check_choice("method", method, ("marginals", "count"))
    drawn, counts = count_of("nsample", nsample), checked("colors", colors, COUNT)
    if counts.ndim != 1:
        raise ParameterError(f"colors must be one row of counts, not of the shape {counts.shape}")
    counts = counts.astype(np.int64)
    if (total := sum(counts.tolist())) > (most := _MOST_ITEMS[method]):
        raise ParameterError(f"colors sum to {total:,}, but method={method!r} takes up to {most:,}")
    if drawn > total:
        raise ParameterError(f"nsample must be at most the sum of colors, which is {total:,}")
    out = new_array((*result_shape(size, []), len(counts)), np.int64)
    if out.size:
        values, levels = [counts, len(counts), total, drawn], (len(counts) - 1).bit_length()
        if min(drawn, total - drawn) * (levels + 2) <= _STEPS_FOR_A_COLOR * (len(counts) - 1):
            values += 1 << levels, np.zeros(2 << levels, np.int64)
            _fill_rows(engine, sampler_of(item_by_item), values, out)
        else:
            _fill_rows(engine, sampler_of(color_by_color), values, out)
    return out
