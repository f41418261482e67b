"""The flips that `buffon machines` states for each law, beside a count of them."""

import re

import pytest

import buffon_stream as bs
from buffon_stream.generator.methods import METHODS
from buffon_stream.laws.families import FAMILIES

# Parameters for the first clause of each statement, and for the one after "or".
PARAMETERS = {
    "gamma": ([(1, 1), (50, 3)], [(0.01, 1), (0.9, 1)]),
    "standard_gamma": ([(1,)], [(0.5,)]),
    "chisquare": ([(2,), (9,)], [(1,)]),
    "standard_t": ([(2,), (30,)], [(1,)]),
    "beta": ([(1, 1), (20, 30)], [(0.5, 2), (0.1, 0.1)]),
    "f": ([(9, 30)], [(2, 2), (1, 5), (1, 1)]),
    "noncentral_chisquare": ([(9, 50)], [(1, 50), (0.5, 1), (2, 0)]),
    "noncentral_f": ([(4, 4, 2)], [(1, 5, 50), (0.5, 1, 1)]),
    "vonmises": ([(0, 0), (0, 0.4), (1, 15), (9, 1e9)], []),
    "zipf": ([(1.001,), (1.022,), (1.024,), (2,), (50,)], []),
    "triangular": ([(0, 1, 3)], []),
    "logseries": ([(0.01,), (0.999999,)], []),
    "negative_binomial": ([(5, 0.5), (50, 0.5), (0.5, 1e-6), (0.9, 0.01)], []),
    "hypergeometric": ([(0, 5, 2), (7, 3, 5), (10**8, 10**8, 10**7)], []),
}
COUNT = 400


def stated_ranges(name):
    clauses = FAMILIES[name].flips.split(", or ")
    found = (re.search(r"(\d+)(?: to (\d+))?", clause.replace(",", "")) for clause in clauses)
    return [(0.9 * int(match[1]), 1.1 * int(match[2] or match[1])) for match in found]


@pytest.mark.parametrize("name", [name for name in FAMILIES if FAMILIES[name].flips])
def test_a_sampler_takes_the_flips_that_are_stated(name):
    usual = [(2.0,) * len(FAMILIES[name].domains)]
    for (low, high), cases in zip(stated_ranges(name), PARAMETERS.get(name, [usual]), strict=False):
        for parameters in cases:
            rng = bs.default_rng(1)
            METHODS[name].draw(rng._engine, COUNT, parameters)
            assert low <= rng.__getstate__()["position"] / COUNT <= high, parameters


@pytest.mark.parametrize("name", ["normal", "exponential"])
def test_the_standard_laws_take_fewer_under_version_1(name):
    compiled = bs.compile(f"{name}()", seed=1)
    for _ in range(COUNT):
        compiled.draw()
    low, high = stated_ranges(name)[1]
    assert low <= 8 * compiled.__getstate__()[0] / COUNT <= high
