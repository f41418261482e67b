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
from flint import arb, fmpq, fmpq_mat
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.cholesky import Indefinite, Rows, enclosed_factor

FIRST_ACCURACY = 128  # bits of each entry of L, counted from its row's standard deviation
_FIRST_DEPTH = 64  # bits, below the variances, at which the least eigenvalue is first sought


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
        firsts: list[int] = []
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
        self._depth = _FIRST_DEPTH
        self._known: dict[int, Rows] = {}
        self.is_exact = self.is_exact and self._enclose(FIRST_ACCURACY)
        self.rank = len(self._basis)
        if not self.is_exact:
            floats = _nearby_factor(self._matrix.astype(float))
            self.rank = floats.shape[1]
            self._known[FIRST_ACCURACY] = [list(map(arb, np.trim_zeros(r, "b"))) for r in floats]

    def rows(self, accuracy: int = FIRST_ACCURACY) -> Rows:
        """Give the rows, less their last zeros. A row's radii sum to under 2**-accuracy of it."""
        if not self.is_exact:
            return self._known[FIRST_ACCURACY]
        if accuracy not in self._known:
            self._enclose(accuracy)
        return self._known[accuracy]

    def _enclose(self, accuracy: int) -> bool:
        """Work out the rows, or give False on a proof that the matrix is not semidefinite.

        A symmetric matrix is semidefinite just if it is definite on a basis of its columns. No
        eigenvalue is 0 there, so enough depth tells.
        """
        while True:
            basis = self._basis
            order = [*basis, *sorted(set(range(len(self._matrix))).difference(basis))]
            columns = self._matrix.take(order, 0).take(basis, 1)
            variances = self._matrix.diagonal().take(order).tolist()
            try:
                rows = enclosed_factor(columns, variances, accuracy, self._depth) if basis else []
            except Indefinite:
                return False
            if rows is not None:
                self._known[accuracy] = [row for _, row in sorted(zip(order, rows, strict=True))]
                return True
            if not self._is_basis_known:
                self._basis, self._is_basis_known = _independent_columns(self._matrix), True
            if len(self._basis) == len(basis):
                self._depth *= 2
