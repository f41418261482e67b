"""Encloses the Cholesky factor of a symmetric matrix, or proves that it has none.

Balls that are carried through the elimination may lose several bits in each row. So a large matrix
is factored on the middles alone, and the error is bounded afterwards, from what the factor's
product with its transpose lacks. Every norm here is Frobenius's, and ' is the transpose.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from flint import arb, arb_mat
from numpy.typing import NDArray

from buffon_stream.algebra.intervals.balls import as_ball, precision

_TILE = 96  # rows and columns that Arb multiplies at once
_FEW_ROWS = 32  # up to which balls are first carried through
Rows = list[list[arb]]


class Indefinite(Exception):
    """The matrix certainly has a negative eigenvalue."""


def _eliminate(rows: Rows, on_middles: bool) -> arb:
    """Overwrite a lower triangle with its factor, and give the last pivot.

    At a pivot that is not certainly positive, write 0, and drop the later rows.
    """
    for i, row in enumerate(rows):
        del row[i + 1 :]
        for j in range(i + 1):
            rest, other = row[j], rows[j]
            for k in range(j):
                rest -= row[k] * other[k]
            if j == i and not rest > 0:
                row[i] = arb(0)
                del rows[i + 1 :]
                return rest
            entry = rest.sqrt() if j == i else rest / other[j]
            row[j] = entry.mid() if on_middles else entry
    return rest


def _carried_through(matrix: NDArray[Any], accuracy: int) -> Rows | None:
    with precision(accuracy + 64):
        numbers = matrix.tolist()
        rows = [list(map(as_ball, row[: i + 1])) for i, row in enumerate(numbers)]
        if (pivot := _eliminate(rows, on_middles=False)) < 0:
            raise Indefinite
        for i, row in enumerate(rows):
            reach = sum(row, arb(0)).rad() * (1 << accuracy)
            if not reach * reach < as_ball(numbers[i][i]):
                return None
        return rows if pivot > 0 else None


class _Approximation(NamedTuple):
    """An approximate factor F of a matrix A, as the tiles of each band of rows.

    If it is complete, F*F' is within `error` of A. Otherwise a leading block of A is that near to a
    matrix that is not positive definite.
    """

    bands: list[list[arb_mat]]
    error: arb
    is_complete: bool


def _square(rows: Rows) -> arb_mat:
    return arb_mat([row + [arb(0)] * (len(rows) - len(row)) for row in rows])


def _squared_norm(tile: arb_mat) -> arb:
    line = arb_mat(1, len(entries := tile.entries()), entries)
    return (line * line.transpose())[0, 0].abs_upper()


def _approximate(columns: NDArray[Any], scales: list[arb], shift: arb) -> _Approximation:
    """Factor the columns, with each row and column scaled, and `shift` added to the diagonal."""
    count, rank = columns.shape
    convert: Any = as_ball if columns.dtype == object else arb

    def given(band: slice, across: slice) -> arb_mat:
        return arb_mat([
            [convert(x) * scale * other for x, other in zip(row, scales[across], strict=True)]
            for row, scale in zip(columns[band, across].tolist(), scales[band], strict=False)
        ])  # fmt: skip

    own = [slice(at, min(at + _TILE, rank)) for at in range(0, rank, _TILE)]
    bands: list[list[arb_mat]] = []
    transposes: list[list[arb_mat]] = []
    inverses: list[arb_mat] = []  # of the last of each band's transposes
    squares = arb(0)
    for band in own + [slice(at, at + _TILE) for at in range(rank, count, _TILE)]:
        tiles: list[arb_mat] = []
        bands.append(tiles)
        for across, above, inverse in zip(own, transposes, inverses, strict=False):
            rest = given(band, across)
            for left, right in zip(tiles, above, strict=False):
                rest -= left * right
            tiles.append((rest.mid() * inverse).mid())
            squares += 2 * _squared_norm(rest - tiles[-1] * above[-1])
        if band.start < rank:
            rest, turned = given(band, band) + shift, [tile.transpose() for tile in tiles]
            for left, right in zip(tiles, turned, strict=True):
                rest -= left * right
            pivot = _eliminate(rows := rest.mid().tolist(), on_middles=True)
            corner, size = _square(rows), len(rows)
            rest = (
                arb_mat([row[:size] for row in rest.tolist()[:size]]) - corner * corner.transpose()
            )
            if not pivot > 0:  # the product is singular, and a lower last entry cannot mend that
                rest[size - 1, size - 1] = rest[size - 1, size - 1].upper().max(0)
            squares += _squared_norm(rest)
            if not pivot > 0:
                return _Approximation(bands, squares.sqrt(), False)
            tiles.append(corner)
            transposes.append([*turned, corner.transpose()])
            identity = arb_mat(size, size) + 1
            inverses.append(corner.transpose().solve(identity, algorithm="approx").mid())
    return _Approximation(bands, squares.sqrt(), True)


def _power_near_root(variance: Any) -> int:
    """Give a k for which variance / 4**k lies between 1/2 and 4."""
    top, bottom = variance.as_integer_ratio()
    return int(top.bit_length() - bottom.bit_length()) // 2


def enclosed_factor(
    columns: NDArray[Any], variances: list[Any], accuracy: int, depth: int
) -> Rows | None:
    """Enclose the factor of a basis of a symmetric matrix's columns, whose own rows come first.

    The radii of a row sum to under 2**-accuracy of its norm. A row ends at its diagonal, if it has
    one. Give None if the least eigenvalue of the scaled basis may be within about 2**-depth of 0.

    Let S = L*L' be the scaled basis, whose eigenvalues are at least m, and let g = error/m ≤ 1/4.
    The approximation is L*(I + X), for a lower triangle X with X + X' + X*X' of norm at most g. So
    √2*|X| ≤ g + |X|**2. As the error grows from 0, |X| then never reaches g. A row of L has a norm
    under 2, so it moves by under 2*g. A later row f has f*(I + X)' within error/√m ≤ g of the true
    one, so it is off by under 3*g/(1 - g) ≤ 4*g.

    Raises:
        Indefinite: The basis has a negative eigenvalue.
    """
    count, rank = columns.shape
    if count == rank <= _FEW_ROWS and (rows := _carried_through(columns, accuracy)) is not None:
        return rows
    powers = list(map(_power_near_root, variances))
    scales, least = [arb((1, -power)) for power in powers], arb((1, -depth))
    with precision(3 * depth):
        lowered = _approximate(columns[:rank], scales, -2 * least)
        if not (lowered.is_complete and lowered.error < least):
            raised = _approximate(columns[:rank], scales, least)
            if not raised.is_complete and raised.error < least:
                raise Indefinite
            return None
    with precision(accuracy + 2 * depth):
        bands, error, is_complete = _approximate(columns, scales, arb(0))
        reach = 4 * error / least
        if not (is_complete and reach * (4 * rank << accuracy) < 1):
            return None
        rows, doubt = [], arb(0, reach.upper())
        for tiles in bands:
            for parts in zip(*(tile.tolist() for tile in tiles), strict=True):
                row = [entry for part in parts for entry in part][: len(rows) + 1]
                scale = arb((1, powers[len(rows)]))
                rows.append([(entry + doubt) * scale for entry in row])
        return rows
