"""Other libraries take `as_numpy()`, and draw from its stream and from nothing else."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation
from scipy.stats import qmc, sampling

import buffon_stream as bs

DATA = np.arange(20.0)
TABLE = pd.DataFrame({"x": DATA, "group": DATA % 2})
BOX = [(-1, 1)] * 2


class Bell:
    def pdf(self, x):
        return np.exp(-x * x / 2)

    def dpdf(self, x):
        return -x * self.pdf(x)


def bowl(point):
    return (point**2).sum()


def gap(first, second):
    return first.mean() - second.mean()


CALLS = {
    "gamma": lambda g: stats.gamma.rvs(2, size=3, random_state=g),
    "truncnorm": lambda g: stats.truncnorm.rvs(1, 2, size=3, random_state=g),
    "urn, in C": lambda g: stats.nchypergeom_fisher.rvs(200, 70, 120, 2, size=9, random_state=g),
    "bootstrap": lambda g: stats.bootstrap((DATA,), np.mean, n_resamples=50, method="basic", rng=g).standard_error,
    "permutation_test": lambda g: stats.permutation_test((DATA, DATA), gap, n_resamples=9, rng=g).null_distribution,
    "monte_carlo_test": lambda g: stats.monte_carlo_test(DATA, g.normal, np.mean, n_resamples=9).null_distribution,
    "gaussian_kde": lambda g: stats.gaussian_kde(DATA).resample(3, seed=g),
    "Sobol": lambda g: qmc.Sobol(2, rng=g).random(2),
    "UNU.RAN": lambda g: sampling.TransformedDensityRejection(Bell(), random_state=g).rvs(3),
    "special_ortho_group": lambda g: stats.special_ortho_group.rvs(3, random_state=g),
    "differential_evolution": lambda g: optimize.differential_evolution(bowl, BOX, maxiter=1, polish=False, rng=g).x,
    "dual_annealing": lambda g: optimize.dual_annealing(bowl, BOX, maxiter=3, no_local_search=True, rng=g).x,
    "random_array": lambda g: sparse.random_array((5, 5), density=0.3, rng=g).toarray(),
    "Rotation": lambda g: Rotation.random(2, rng=g).as_quat(),
    "kmeans2": lambda g: kmeans2(DATA, 5, iter=1, minit="++", rng=g)[0],
    "weighted sample": lambda g: TABLE.sample(9, replace=True, weights="x", random_state=g),
    "groupby": lambda g: TABLE.groupby("group").sample(4, random_state=g),
    "RandomState": lambda g: np.random.RandomState(g.bit_generator).randn(2),
    "Dask": lambda g: dask.compute(*(dask.delayed(child).normal() for child in g.spawn(2))),
}  # fmt: skip


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_follows_the_seed_and_moves_the_stream_on(call):
    rng = bs.default_rng(1)
    first, second = call(rng.as_numpy()), call(rng.as_numpy())
    assert np.array_equal(first, call(bs.default_rng(1).as_numpy()))
    assert not np.array_equal(first, second)


def test_libraries_that_call_the_methods_get_our_samples():
    adapter, twin = bs.default_rng(1).as_numpy(), bs.default_rng(1)
    assert (stats.poisson.rvs(40, size=9, random_state=adapter) == twin.poisson(40, 9)).all()
    assert (TABLE.sample(9, random_state=adapter).index == twin.choice(20, 9, False)).all()
