"""`multivariate_normal` and `multivariate_hypergeometric`, against SciPy, mpmath and NumPy."""

import hashlib
import itertools
import json
import random
import subprocess
import sys
import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats
from support.helpers import ROOT

import buffon_stream as bs
from buffon_stream.algebra.intervals import cholesky
from buffon_stream.algebra.intervals.balls import as_ball, precision
from buffon_stream.laws.samplers import arb_fallback
from buffon_stream.laws.samplers.covariance_factors import Factor
from buffon_stream.laws.samplers.ziggurats import standard_normal

LEAST_P = 1e-4


def gram(rows, columns, seed=0):
    """Multiply a made-up matrix by its transpose, exactly, and round the result to floats."""
    source = random.Random(seed)
    a = np.array([[source.getrandbits(41) - 2**40 for _ in range(columns)] for _ in range(rows)])
    return (a.astype(object) @ a.T.astype(object)).astype(float) / 2.0**80


SCALES = np.array([1e-150, 1.0, 1e150])
SINGULAR = np.array([[2, 1, 3, 0, 2], [1, 5, 6, 0, 1], [3, 6, 9, 0, 3], [0] * 5, [2, 1, 3, 0, 2]])
COVARIANCES = {
    "definite": gram(3, 3),
    "twenty": gram(20, 20),
    "singular": SINGULAR * 1.0,
    "scaled": gram(3, 4) * SCALES * SCALES[:, None],
    "hilbert": 1 / (1.0 + np.add.outer(range(9), range(9))),
    "nearly singular": gram(7, 2),
}


@pytest.fixture(autouse=True)
def strict_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def normals(cov, size, seed=1, **options):
    return bs.default_rng(seed).multivariate_normal(np.zeros(len(cov)), cov, size, **options)


def covariance_of(factor):
    rows = np.zeros((len(factor.rows()), factor.rank))
    for row, entries in zip(rows, factor.rows(), strict=True):
        row[: len(entries)] = [float(entry) for entry in entries]
    return rows[factor.row_numbers] @ rows[factor.row_numbers].T


@pytest.mark.parametrize("name", COVARIANCES)
def test_coordinates_and_their_combinations_are_normal(name):
    cov = COVARIANCES[name]
    samples, keep = normals(cov, 20_000), cov.diagonal() > 0
    spread = np.sqrt(cov.diagonal()[keep])
    samples, cov = samples[:, keep] / spread, cov[keep][:, keep] / spread / spread[:, None]
    mixes = np.random.default_rng(0).normal(size=(4, len(cov)))
    for weights in [*np.eye(len(cov))[[0, -1]], *mixes]:
        scores = samples @ weights / np.sqrt(weights @ cov @ weights)
        assert stats.kstest(scores, "norm").pvalue > LEAST_P


def test_a_singular_covariance_keeps_its_samples_in_its_subspace():
    x, y, total, still, twin = (
        bs.default_rng(1).multivariate_normal([0, 0, 0, 0.1, 0], SINGULAR, 2000).T
    )
    assert (still == 0.1).all() and (twin == x).all()
    assert (abs(total - (x + y)) <= 2.0**-52 * (abs(x) + abs(y) + abs(total))).all()
    assert (total != x + y).any()  # it is the exact sum that is rounded


def textbook_factor(cov):
    """Eliminate on fractions, and take the square roots in mpmath."""
    rest, columns = np.array([[Fraction(x) for x in row] for row in cov.tolist()]), []
    for k in range(len(cov)):
        if pivot := rest[k, k]:
            columns.append([mpmath.mpmathify(x) / mpmath.sqrt(pivot) for x in rest[k]])
            rest = rest - np.outer(rest[k], rest[k]) / pivot
    return mpmath.matrix(columns).T


def as_mpf(ball):
    mantissa, exponent = map(int, ball.mid().man_exp())
    return mpmath.ldexp(mantissa, exponent)


@pytest.mark.parametrize("name", ["definite", "twenty", "singular", "scaled", "hilbert"])
def test_each_coordinate_is_the_exact_sum_rounded_once(name):
    cov = COVARIANCES[name]
    mean = [Fraction(k, 3) * Fraction(np.sqrt(cov[k, k])) for k in range(len(cov))]
    samples = bs.default_rng(5).multivariate_normal(mean, cov, 500)[:40]
    twin = bs.default_rng(5)
    port = twin._engine.rows.port
    port.buffer(200_000)
    with mpmath.workprec(400), precision(400):
        factor = textbook_factor(cov)
        for sample in samples:
            flips = arb_fallback._Replay(port)
            z = mpmath.matrix([as_mpf(standard_normal(flips)) for _ in range(factor.cols)])
            exact = factor * z + mpmath.matrix([mpmath.mpmathify(m) for m in mean])
            assert sample.tolist() == [float(x) for x in exact]


def test_coordinates_share_the_further_digits_of_their_normals():
    """A mean that cancels the first 53 bits leaves too few of the 85 to round by."""
    first = normals([[2.0]], None, 3).item()
    rng = bs.default_rng(3)
    x, y, z = rng.multivariate_normal([-first, -2 * first, 0], [[2, 4, 2], [4, 8, 4], [2, 4, 2]])
    assert rng._engine.rows.exact_samples == 1
    assert 0 < abs(x) <= np.spacing(abs(first)) / 2 and y == 2 * x and z == first
    assert np.frexp(x)[0] * 2.0**40 % 1  # its last digits are there


@pytest.mark.parametrize("name", COVARIANCES)
def test_arb_alone_gives_the_same_normals(name, monkeypatch):
    rng, cov = bs.default_rng(1), COVARIANCES[name]
    compiled = rng.multivariate_normal(np.zeros(len(cov)), cov, 1000)
    assert rng._engine.rows.exact_samples <= 1
    monkeypatch.setenv("BUFFON_FILTER", "off")
    assert (normals(cov, 60) == compiled[:60]).all()


@pytest.mark.parametrize("name", ["definite", "twenty", "hilbert"])
def test_floats_and_arb_agree_where_floats_barely_settle_a_rounding(name, monkeypatch):
    cov, means, on_arb = COVARIANCES[name], np.zeros((80, len(COVARIANCES[name]))), 0
    normals(cov, 500)  # so that the code is compiled
    for seed, mean in enumerate(means):
        mean[-1] = -normals(cov, None, seed)[-1] * (1 + 2.0 ** -(22 + seed % 12))
    compiled = []
    for seed, mean in enumerate(means):
        compiled.append((rng := bs.default_rng(seed)).multivariate_normal(mean, cov, 2))
        on_arb += rng._engine.rows.exact_samples
    assert 10 < on_arb < 70
    monkeypatch.setenv("BUFFON_FILTER", "off")
    for seed, mean in enumerate(means):
        assert (bs.default_rng(seed).multivariate_normal(mean, cov, 2) == compiled[seed]).all()


def test_calls_may_be_split_and_methods_agree():
    rng, cov = bs.default_rng(1), COVARIANCES["definite"]
    methods = "svd", "eigh", "cholesky"
    singles = [rng.multivariate_normal([0, 0, 0], cov, method=method) for method in methods]
    assert (singles == normals(cov, (3, 1))[:, 0]).all()
    assert normals(cov, (0, 2)).shape == (0, 2, 3)


def test_independent_coordinates_are_those_of_normal():
    samples = bs.default_rng(1).multivariate_normal([1, 1e9], np.diag([4, 2.0**-1000]), 500)
    assert (samples == bs.default_rng(1).normal([1, 1e9], [2, 2.0**-500], (500, 2))).all()


@pytest.mark.parametrize(
    ("cov", "is_exact", "rank"),
    [
        ([[1, 1], [1, 1 + 2.0**-52]], True, 2),
        ([[1, 1], [1, 1 - 2.0**-53]], False, 1),
        ([[3, 6], [6, 12]], True, 1),
        ([[3, 3, 0], [3, 3, 1e-300], [0, 1e-300, 1]], False, 2),
        ([[3, 3, 1e-300], [3, 3, 2e-300], [1e-300, 2e-300, 1]], False, 2),
        ([[0, 1e-30], [1e-30, 1]], False, 1),
        ([[5e-324, 0], [0, 1.7e308]], True, 2),
        ([[1.7e308, -1.79e308], [-1.79e308, 1.7e308]], False, 1),
        ([[Fraction(1, 3), 1], [1, 3]], True, 1),
        ([[0]], True, 0),
    ],
)
def test_the_rank_and_the_sign_of_a_matrix_are_exact(cov, is_exact, rank):
    factor = Factor(np.array(cov))
    assert (factor.is_exact, factor.rank) == (is_exact, rank)
    assert np.isfinite(normals(cov, 3, check_valid="ignore")).all()


@pytest.mark.parametrize(("kind", "rank"), [("definite", 110), ("whole", 55), ("rounded", 55)])
def test_matrices_of_several_tiles(kind, rank):
    a = np.random.default_rng(0).integers(-9, 10, (110, 130 if kind == "definite" else 55))
    a[3] = a[1] - a[2]  # so that the basis has a gap
    cov = (a @ a.T + np.eye(110) * (kind == "definite")) / (7 if kind == "rounded" else 1)
    factor = Factor(cov)
    assert (factor.is_exact, factor.rank) == (kind != "rounded", rank)
    assert abs(covariance_of(factor) - cov).max() < 1e-12 * cov.max()


def semidefinite_rank(matrix):
    """Eliminate on fractions, and give None for an indefinite matrix."""
    rest, rank = np.array([[Fraction(x) for x in row] for row in matrix.tolist()]), 0
    for k in range(len(rest)):
        if rest[k, k] > 0:
            rest, rank = rest - np.outer(rest[k], rest[k]) / rest[k, k], rank + 1
        elif rest[k].any():
            return None
    return rank


@pytest.mark.parametrize("few_rows", [0, 32])
def test_matrices_at_the_edge_are_judged_as_fractions_judge_them(few_rows, monkeypatch):
    monkeypatch.setattr(cholesky, "_FEW_ROWS", few_rows)
    monkeypatch.setattr(cholesky, "_TILE", 2)
    source, ranks = np.random.default_rng(0), set()
    for _ in range(120):
        a = source.integers(-2, 3, (5, source.integers(1, 7)))
        nudge = np.zeros((5, 5))
        nudge[tuple(source.integers(0, 5, 2))] = source.choice([0, 1e-15, -1e-15, 1e-90, 1])
        scales = 2.0 ** source.integers(-300, 300, 5)
        cov = (a @ a.T + nudge + nudge.T) * scales * scales[:, None]
        factor = Factor(cov)
        assert (factor.rank if factor.is_exact else None) == (rank := semidefinite_rank(cov))
        ranks.add(rank)
    assert ranks == {None, 1, 2, 3, 4, 5}


@pytest.mark.parametrize("accuracy", [128, 512])
def test_a_large_factor_holds_the_true_one(accuracy, monkeypatch):
    """If neighbours correlate by r, entry (i, j) is r**(i - j) * √(1 - r**2), but for j = 0."""
    monkeypatch.setattr(cholesky, "_TILE", 16)
    r, scales = 1 - Fraction(1, 2**80), [Fraction(10) ** (i - 30) for i in range(60)]
    cov = [[r ** abs(i - j) * a * b for j, b in enumerate(scales)] for i, a in enumerate(scales)]
    rows = Factor(np.array(cov)).rows(accuracy)
    with precision(2000):
        ratio = as_ball(r)
        for i, (row, scale) in enumerate(zip(rows, map(as_ball, scales), strict=True)):
            assert len(row) == i + 1 and sum(row).rad() < scale / 2**accuracy
            for j, entry in enumerate(row):
                assert entry.contains(scale * ratio ** (i - j) * (1 - ratio**2 * (j > 0)).sqrt())


def test_a_matrix_that_is_valid_within_tol_is_sampled_quietly_from_one_nearby():
    scales = 10.0 ** np.arange(-12, 2, 2)
    tiny_pivots = np.array([[1, 0, 0], [0, 1e-20, 1e-9], [0, 1e-9, 1e-20]])
    for cov in (
        gram(7, 2),
        gram(7, 3) * scales * scales[:, None],
        gram(30, 9).round(10),
        tiny_pivots,
    ):
        normals(cov, 2, check_valid="raise")
        near = covariance_of(Factor(cov))
        assert abs(near - cov).max() < 1e-8
        assert np.allclose(near.diagonal(), cov.diagonal(), 1e-12, 0)
    assert (normals([[2, 1 + 1e-12], [1, 2]], 5) == normals([[2, 1], [1, 2]], 5)).all()
    twins = normals(gram(7, 2)[[0, 1, 2, 3, 4, 5, 6, 1]][:, [0, 1, 2, 3, 4, 5, 6, 1]], 50)
    assert (twins[:, 1] == twins[:, 7]).all()


def test_an_indefinite_matrix_keeps_its_variances():
    with pytest.warns(RuntimeWarning, match="positive-semidefinite") as caught:
        x, y, z = normals([[1, 2, 0], [2, 1, 0], [0, 0, -1]], 2000).T
    assert caught[0].filename == __file__
    assert np.allclose(x, y) and not z.any() and stats.kstest(y, "norm").pvalue > LEAST_P


def outcome(rng, name, *arguments, **options):
    try:
        return getattr(rng, name)(*arguments, **options).shape
    except (TypeError, ValueError, RuntimeWarning) as error:
        return error


def assert_as_numpy(*arguments, **options):
    ours, theirs = (outcome(m.default_rng(1), *arguments, **options) for m in (bs, np.random))
    assert ours == theirs if type(theirs) is tuple else isinstance(ours, type(theirs)), arguments


def test_covariances_are_checked_as_numpy_checks_them():
    matrices = (
        [[1, 2], [2, 1]], [[1, 2], [1, 2]], [[1, 1], [1, 1]], [[2, 1], [1, 2]], [[1, 0], [0, -1e-9]],
        [[1, 0], [0, -1e-6]], [[0, 0], [0, 0]], [[1j, 0], [0, 1]], np.eye(3), np.ones((2, 3)), [1, 1],
    )  # fmt: skip
    for cov, method, check, tol in itertools.product(
        matrices, ["svd", "eigh", "cholesky", "qr"], ["warn", "raise", "ignore", "x"], [1e-8, 1e-4]
    ):
        assert_as_numpy("multivariate_normal", [0, 0], cov, 2, check, tol, method=method)
    for mean, size in (
        ([[0, 0]], 1),
        (0, 1),
        ([0j, 0], 1),
        ([0, 0], -1),
        ([0, 0], 1.5),
        ([0, 0], ()),
    ):
        assert_as_numpy("multivariate_normal", mean, np.eye(2), size)
    assert_as_numpy("multivariate_normal", [], np.eye(0))


def test_a_mean_may_be_infinite_but_a_covariance_may_not():
    sample = bs.default_rng(1).multivariate_normal([np.nan, -np.inf, 0], np.eye(3))
    np.testing.assert_equal(sample, [np.nan, -np.inf, normals(np.eye(3), None)[2]])
    with pytest.raises(np.linalg.LinAlgError, match=r"cov\[0, 1\] is nan"):
        normals([[1, np.nan], [0, 1]], 1)


@pytest.mark.parametrize(
    ("colors", "drawn"),
    [
        ([5, 0, 3, 7, 2], 8),
        ([5, 3, 7], 11),
        ([3, 0, 90, 110], 100),
        ([500, 20, 9], 400),
        ([4, 10**6, 7], 10**5),
    ],
)
def test_the_counts_of_colors_have_scipys_masses(colors, drawn):
    law = stats.multivariate_hypergeom(colors, drawn)
    samples = bs.default_rng(1).multivariate_hypergeometric(colors, drawn, 50_000)
    rows, seen = np.unique(samples, axis=0, return_counts=True)
    expected = law.pmf(rows) * len(samples)
    common = expected > max(10, expected.min())
    cells = [[*x[common], len(samples) - x[common].sum()] for x in (seen, expected)]
    assert expected.all() and stats.chisquare(*cells).pvalue > LEAST_P


@pytest.mark.parametrize(("unit", "size"), [(10**8, 5000), (10**17, 300)])
def test_the_counts_of_vast_colors(unit, size):
    colors = [unit, 3 * unit, 5 * unit]
    samples = bs.default_rng(1).multivariate_hypergeometric(colors, 3 * unit, size, "count")
    assert (samples.sum(axis=1) == 3 * unit).all()
    for counts, color in zip(samples.T, colors, strict=True):
        share = color / (9 * unit)
        scores = (counts - color // 3) / np.sqrt(2 * unit * share * (1 - share))
        assert stats.kstest(scores, "norm").pvalue > LEAST_P


@pytest.mark.parametrize("drawn", [20, 400_000])
def test_arb_alone_gives_the_same_counts(drawn, monkeypatch):
    colors = [4, 10**6, 0, 300, 700]
    compiled = bs.default_rng(1).multivariate_hypergeometric(colors, drawn, 500)
    monkeypatch.setenv("BUFFON_FILTER", "off")
    assert (bs.default_rng(1).multivariate_hypergeometric(colors, drawn, 50) == compiled[:50]).all()


def test_one_long_row_is_worth_compiled_code():
    script = """
import buffon_stream as bs
rng = bs.default_rng(1)
assert rng.multivariate_hypergeometric([9] * 5000, 20).sum() == 20
assert rng._engine.rows.exact_samples == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_colors_are_checked_as_numpy_checks_them():
    for arguments in (
        (10, 4), ([2, 3], -1), ([-1, 2], 1), ([2, 3], 6), ([], 1), ([], 0), ([], 0, 2), ([2, 3], 1.0),
        ([999999999, 101], 5), ([2**60 - 100, 101], 5, 1, "count"), ([2**63 - 1] * 2, 1), ([1.5], 1),
        ([2, 3], 1, 1, "other"), ([[2, 3]], 1), ([0, 0], 0, (2, 3)), ([2**70], 1), ([2, 3], 5, 0),
    ):  # fmt: skip
        assert_as_numpy("multivariate_hypergeometric", *arguments)


def seeded_digests():
    samples = {name: normals(cov, 500, 2024) for name, cov in COVARIANCES.items()}
    samples["indefinite"] = normals(gram(6, 6) - np.eye(6) / 2, 500, 2024, check_valid="ignore")
    for colors in [16, 8, 0, 4], [10**6, 500, 10**8]:
        counts = bs.default_rng(2024).multivariate_hypergeometric(colors, sum(colors) // 3, 500)
        samples[str(colors)] = counts
    return {name: hashlib.sha256(x.tobytes()).hexdigest()[:32] for name, x in samples.items()}


def test_seeds_give_their_released_samples():
    assert seeded_digests() == json.loads((ROOT / "tests/stored/multivariate-1.json").read_text())
