"""Each envelope lies over its law, and each squeeze under it."""

import math

import pytest
from flint import arb

from buffon_stream.algebra.intervals.balls import precision
from buffon_stream.laws.samplers import log_concave, ziggurats


@pytest.fixture(autouse=True)
def _precise():
    with precision(400):
        yield


@pytest.mark.parametrize("law", [ziggurats.EXPONENTIAL, ziggurats.NORMAL])
def test_layers_cover_the_density_with_equal_areas(law):
    def density(x):
        return (-(arb(x) ** 2) / 2 if law == ziggurats.NORMAL else -arb(x)).exp()

    widths, inner = ziggurats._layers(law)
    roofs = [ziggurats.roof(law + k) for k in range(len(widths))]
    assert roofs[0].overlaps(density(r := inner[0])) and roofs[-1] > 1
    assert (arb(widths[0]) - r) * (r if law == ziggurats.NORMAL else 1) >= 1
    for k in range(1, len(widths)):
        assert abs((roofs[k] - roofs[k - 1]) * widths[k] - roofs[0] * widths[0]) < 1e-100
        assert density(widths[k]) < roofs[k - 1] + 1e-100
        assert inner[k] == 0 or density(inner[k]) > roofs[k]


def test_the_gamma_bound_and_squeeze():
    sizes = [2 ** (k / 8) for k in range(-400, 100)]
    for t in map(arb, sizes + [t for s in sizes if s < 1 for t in (-s, s - 1)]):
        assert -(t**4) / (4 * min(1, 1 + t)) < t.log1p() - t + t**2 / 2 - t**3 / 3 < 0


def assert_under_the_stairs(log_mass, mode, spread, top):
    width = log_concave.step_width(spread)
    for step in [0, *range(2, 40), 1000]:
        for j in step * width, step * width + 1, -1 - step * width:
            if 0 <= mode + j <= top:
                assert log_mass(mode + j) - log_mass(mode) < 2.0**-10 - max(step - 1, 0) * math.log(
                    2
                )


def log_factorials(*numbers):
    return sum(arb(n + 1).lgamma() for n in numbers)


@pytest.mark.parametrize("size", [int(1.9**k) + 41 for k in range(0, 66, 2)])
def test_the_staircase(size):
    for mode in size - 1, size, size + (size > 2**53):  # both are modes, and floats may miss
        assert_under_the_stairs(
            lambda k: k * arb(size).log() - log_factorials(k), mode, (mode + 1) ** 0.5, math.inf
        )
    for p in 0.5, max(0.01, 20 / size), 20 / size:
        mode = int(p * (size + 1.0))
        spread = (1 / (mode + 1) + 1 / (size - mode + 1)) ** -0.5
        odds = (p / (1 - arb(p))).log()
        assert_under_the_stairs(
            lambda k, odds=odds: k * odds - log_factorials(k, size - k), mode, spread, size
        )
    n = size % 10**9
    for good in 1, 7, n // 3, n:
        mode = (n + 1) * (good + 1) // (good + n + 2)
        spread = (2 / (mode + 1) + 1 / (good - mode + 1) + 1 / (n - mode + 1)) ** -0.5
        assert_under_the_stairs(
            lambda k, good=good: -log_factorials(k, k, good - k, n - k), mode, spread, good
        )
    for sigma in size / 50, 1 / size:
        assert_under_the_stairs(lambda k, s=sigma: -((arb(k) / s) ** 2) / 2, 0, sigma, math.inf)


@pytest.mark.parametrize("c", [1, 8, 9, 63, 64, 1000, 10**9, 10**18])
def test_a_bend_and_its_parabola(c):
    for size in {0, c - 1, c // 2, *(min(3**k, c - 1) for k in range(38))}:
        for j in size, -size:
            truth = arb(c + j).lgamma() - arb(c).lgamma() - j * arb(c).log()
            assert abs(log_concave.bend(c, j) - truth) < 1e-80
            doubt = arb(size + 1) ** 3 / (6 * c * (c - size))
            assert abs(truth - arb(j * (j - 1)) / (2 * c)) < doubt
