"""Finds a matrix L for which L times its transpose is a given covariance, exactly.

A positive semidefinite matrix has one Cholesky factor, once the columns of its zero pivots are left
out. So the way in which that factor is found decides no sample. Arb encloses it, and integers are
needed only to tell a pivot of 0 from a small one.

Any other matrix has no factor. It gets one of floats, from `_nearby_factor`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import as_ball, precision

FIRST_ACCURACY = 128  # bits of each entry of L, counted from its row's standard deviation
_TILE = 48  # rows and columns that Arb multiplies at once
Rows = list[list[arb]]


class _BadPivot(Exception):
    """The pivot at this place is not certainly positive."""

    def __init__(self, place: int, is_negative: bool) -> None:
        self.place, self.is_negative = place, is_negative


def _balls(numbers: NDArray[Any]) -> Rows:
    convert: Any = as_ball if numbers.dtype == object else arb
    return [list(map(convert, row)) for row in numbers.tolist()]


def _small_cholesky(rows: Rows, start: int) -> Rows:
    """Overwrite a lower triangle with its factor. `start` is its first pivot's place."""
    for i, row in enumerate(rows):
        for j in range(i + 1):
            rest, other = row[j], rows[j]
            for k in range(j):
                rest -= row[k] * other[k]
            if j == i and not rest > 0:
                raise _BadPivot(start + i, rest < 0)
            row[j] = rest.sqrt() if j == i else rest / other[j]
        row[i + 1 :] = [arb(0)] * (len(row) - i - 1)
    return rows


def _cholesky(columns: NDArray[Any]) -> Rows:
    """Enclose the factor of some columns of a covariance, whose own rows come first.

    Each row is given up to its diagonal, or whole if it has none.
    """
    count, rank = columns.shape
    if count == rank <= _TILE:
        return [row[: i + 1] for i, row in enumerate(_small_cholesky(_balls(columns), 0))]
    own = [slice(at, min(at + _TILE, rank)) for at in range(0, rank, _TILE)]
    bands = own + [slice(at, at + _TILE) for at in range(rank, count, _TILE)]
    rows: Rows = []
    transposed: list[list[arb_mat]] = []  # of each band of tiles, with its last tile inverted
    for number, band in enumerate(bands):
        tiles: list[arb_mat] = []
        for across, above in zip(own, transposed, strict=False):
            rest = arb_mat(_balls(columns[band, across]))
            for left, right in zip(tiles, above, strict=False):
                rest -= left * right
            tiles.append(rest * above[-1])
        parts = [tile.tolist() for tile in tiles]
        if number < len(own):
            rest, turned = arb_mat(_balls(columns[band, band])), [t.transpose() for t in tiles]
            for left, right in zip(tiles, turned, strict=True):
                rest -= left * right
            corner = _small_cholesky(rest.tolist(), band.start)
            transposed.append([*turned, arb_mat(_inverse_columns(corner))])
            parts.append([row[: i + 1] for i, row in enumerate(corner)])
        rows += ([x for part in row for x in part] for row in zip(*parts, strict=True))
    return rows


def _inverse_columns(triangle: Rows) -> Rows:
    """List the columns of a lower triangle's inverse."""
    columns = []
    for j in range(len(triangle)):
        column = [arb(0)] * j
        for i, row in enumerate(triangle[j:], j):
            rest = arb(int(i == j))
            for k in range(j, i):
                rest -= row[k] * column[k]
            column.append(rest / row[i])
        columns.append(column)
    return columns


def _independent_columns(matrix: NDArray[Any]) -> list[int]:
    """List the columns that are no exact combination of those before them."""
    rows = [[fmpq(*x.as_integer_ratio()) for x in row] for row in matrix.tolist()]
    echelon, rank = fmpq_mat(rows).rref()
    places, place = [], 0
    for row in range(rank):
        while echelon[row, place] == 0:
            place += 1
        places.append(place)
    return places


def _nearby_factor(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Run Cholesky's method in floats, on the largest variance that is left at each step.

    No entry may take more than is left of its row's variance, beyond a rounding error. So no pivot
    magnifies anything, and the variances stay as they are. A row with only such an error left is
    never a pivot. Each step is one IEEE operation on each item, which all CPUs round alike.
    """
    rest, count = matrix.copy(), len(matrix)
    errors = matrix.diagonal() * (count * 2.0**-50)
    factor, is_open, rank = np.zeros((count, count)), np.ones(count, bool), 0
    with np.errstate(all="ignore"):
        while (is_large := is_open & (rest.diagonal() > errors)).any():
            left = rest.diagonal()
            pivot = np.where(is_large, left, 0.0).argmax()
            most = np.sqrt(np.clip(left + errors, 0.0, np.finfo(float).max)) * is_open
            column = np.clip(rest[pivot] / math.sqrt(left[pivot]), -most, most)
            rest -= column[:, None] * column
            factor[:, rank], is_open[pivot], rank = column, False, rank + 1
    return factor[:, :rank]


class Factor:
    """The factor of a symmetric matrix of floats or of exact numbers.

    Coordinates whose variance is not positive get no row, and equal ones share a row.

    Attributes:
        varying: The coordinates that have a row.
        row_numbers: The number of the row of each of those.
        rank: The number of columns.
        is_exact: Whether the matrix is positive semidefinite, so that this is its own factor.
    """

    def __init__(self, matrix: NDArray[Any]) -> None:
        self.varying: list[int] = []
        self.row_numbers: list[int] = []
        self.is_exact = True
        numbers: dict[tuple[Any, ...], int] = {}
        firsts = []
        for place, row in enumerate(matrix.tolist()):
            if row[place] > 0:
                self.varying.append(place)
                self.row_numbers.append(numbers.setdefault(tuple(row), len(numbers)))
                if len(numbers) > len(firsts):
                    firsts.append(place)
            elif any(row):
                self.is_exact = False
        self._matrix = matrix.take(firsts, 0).take(firsts, 1)
        self._basis: Sequence[int] = range(len(firsts))
        self._is_basis_known = False
        self._lost_bits = 32 + len(firsts) // 8  # a guess, which grows as need be
        self._known: dict[int, Rows] = {}
        self.is_exact = self.is_exact and self._enclose(FIRST_ACCURACY)
        self.rank = len(self._basis)
        if not self.is_exact:
            floats = _nearby_factor(self._matrix.astype(float))
            self.rank = floats.shape[1]
            self._known[FIRST_ACCURACY] = [list(map(arb, np.trim_zeros(r, "b"))) for r in floats]

    def rows(self, accuracy: int = FIRST_ACCURACY) -> Rows:
        """Give the rows, less their last zeros. No radius is over 2**-accuracy of a row's norm."""
        if not self.is_exact:
            return self._known[FIRST_ACCURACY]
        if accuracy not in self._known:
            self._enclose(accuracy)
        return self._known[accuracy]

    def _enclose(self, accuracy: int) -> bool:
        """Work out the rows, or give False on a proof that the matrix is not semidefinite.

        A symmetric matrix is semidefinite just if it is definite on a basis of its columns. Then
        each pivot of that basis is positive, and enough precision shows it.
        """
        while True:
            basis = self._basis
            order = [*basis, *sorted(set(range(len(self._matrix))).difference(basis))]
            columns = self._matrix.take(order, 0).take(basis, 1)
            try:
                with precision(accuracy + self._lost_bits):
                    rows = [row for _, row in sorted(zip(order, _cholesky(columns), strict=True))]
                    variances = self._matrix.diagonal().tolist()
                    if all(map(_is_narrow, rows, variances, [accuracy] * len(rows))):
                        self._known[accuracy] = rows
                        return True
            except _BadPivot as bad:
                if bad.is_negative:
                    return False
                corner = columns[: bad.place + 1, : bad.place + 1]
                if len(_independent_columns(corner)) < len(corner):
                    if self._is_basis_known:
                        return False
                    self._basis, self._is_basis_known = _independent_columns(self._matrix), True
                    continue
            self._lost_bits = 2 * self._lost_bits + accuracy


def _is_narrow(row: list[arb], variance: Any, accuracy: int) -> bool:
    reach = sum(row, arb(0)).rad() * (1 << accuracy)
    return bool(reach * reach < as_ball(variance))
