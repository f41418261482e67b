"""Laws within a range: infinite ends, far tails, and the switch from drawing again."""

import hashlib
import json
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.helpers import buffon_here

import buffon_stream as bs
from buffon_stream.lanes.interpreter import Port
from buffon_stream.runtime import snapshots

INF = np.inf
COUNT = 3000


def gamma_in_logs(shape, anchor):
    """Give the log density of x, for an integration that does not underflow."""
    return lambda x: (shape - 1) * mp.log(x / anchor) - (x - anchor)


def by_integration(log_density, samples, low, high):
    """Test samples against a density, which mpmath integrates between their own deciles."""
    cuts = np.quantile(samples[:200], np.linspace(0.1, 0.9, 9))
    rest, spread = samples[200:], cuts[-1] - cuts[0]
    edges = [max(low, cuts[0] - 30 * spread), *cuts, min(high, cuts[-1] + 30 * spread)]
    peak = log_density(mp.mpf(cuts[4]))
    areas = [
        float(mp.quad(lambda u: mp.exp(log_density(a + u * (b - a)) - peak), [0, 0.1, 0.9, 1])) * (b - a)  # noqa: B023
        for a, b in zip(map(mp.mpf, edges), map(mp.mpf, edges[1:]), strict=False)
    ]  # fmt: skip
    shares = np.array(areas, float) / float(sum(areas))
    seen = np.bincount(np.searchsorted(cuts, rest), minlength=10)
    return stats.chisquare(seen, shares / shares.sum() * len(rest)).pvalue


def drawn(law, low, high, count=COUNT, **parameters):
    """Draw with a bound in each row. Dummy finite ends keep to one compiled kernel for each law."""
    rng = bs.default_rng(5)
    text = (
        f"truncated({law}, {'-inf' if low == -INF else 'low'}, {'inf' if high == INF else 'high'})"
    )
    ends = {n: np.full(count, x) for n, x in (("low", low), ("high", high)) if np.isfinite(x)}
    samples = rng.sample(text, **ends, **{n: float(x) for n, x in parameters.items()})
    assert low <= samples.min() and samples.max() <= high
    return samples


@pytest.mark.parametrize(
    ("low", "high"),
    [(0, INF), (5, INF), (1000, INF), (-INF, -40), (-INF, 0.5), (-0.5, 3), (-3, 1e-5), (-INF, INF),
     (10, 11), (-1e-9, 2e-9), (7, 7 + 1e-9), (-2.5, -0.1)],
)  # fmt: skip
def test_truncated_normal_has_its_law(low, high):
    samples = bs.default_rng(1).truncated_normal(3, 2, 3 + 2 * low, 3 + 2 * high, 20_000)
    assert by_integration(lambda z: -z * z / 2, (samples - 3) / 2, low, high) > 1e-4


def test_truncated_normal_broadcasts_bounds_that_hold_infinities():
    low, high = np.array([-INF, 0, 30, -INF]), np.array([-8, 1, INF, INF])
    samples = bs.default_rng(2).truncated_normal([[0.0], [1.0]], 1, low, high, (2000, 2, 4))
    loc = np.array([[0.0], [1.0]])
    levels = stats.truncnorm.cdf(samples, low - loc, high - loc, loc).reshape(2000, 8)
    assert stats.kstest(levels, "uniform").pvalue.min() > 1e-4
    assert isinstance(bs.default_rng(2).truncated_normal(low=2), float)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, [0, 2], 2), r"high\[1\] is 2.*empty"),
        ((0, 1, INF, INF), "low is inf"),
        ((0, 1, np.nan), "low is nan"),
        ((0, 0), "scale is 0"),
        ((INF,), "loc is inf"),
        ((0, 1, [0, 1], [2, 3, 4]), "do not broadcast"),
    ],
)
def test_truncated_normal_refuses_bad_arguments(arguments, message):
    with pytest.raises(bs.ParameterError, match=message):
        bs.default_rng(1).truncated_normal(*arguments)


@pytest.mark.parametrize(
    ("shape", "low", "high"),
    [(2, 1, INF), (2, 2, INF), (2, 2000, INF), (2, -INF, 1e-30), (2, -INF, 5), (0.3, 1e-3, INF),
     (0.3, 40, INF), (1e6, 1e6, INF), (1e6, 2e6, INF), (1e6, -INF, 9e5), (1e6, 998_000, INF),
     (50, 300, 301), (50, 1, 1 + 1e-9), (1e6, 5e5, 6e5)],
)  # fmt: skip
def test_gamma_has_its_law_in_any_range(shape, low, high):
    samples = drawn("gamma(a, s)", 4 * low, 4 * high, a=shape, s=4) / 4
    density = gamma_in_logs(shape, float(np.median(samples)))
    assert by_integration(density, samples, max(low, 0), high) > 1e-4


@pytest.mark.parametrize(("shape", "low", "high"), [(0.01, -INF, 2), (1e-6, 1e-30, INF)])
def test_gamma_of_a_tiny_shape_has_its_law(shape, low, high):
    samples, law = drawn("gamma(a, s)", low, high, a=shape, s=1), stats.gamma(shape)
    levels = (law.sf(low) - law.sf(samples)) / (law.sf(low) - law.sf(high))
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("rate", "low", "high"),
    [(3, 0, INF), (3, 2.5, INF), (3, 100, INF), (0.01, 1, INF), (1000, -INF, 300), (40, -INF, 45),
     (1e6, 2e6, INF), (1e6, -INF, 995_000), (1e12, 1e12, INF), (30, 20, INF)],
)  # fmt: skip
def test_poisson_has_its_law_in_any_range(rate, low, high):
    samples = drawn("poisson(r)", low, high, r=rate)
    first, last = samples.min(), samples.max()
    values = np.arange(
        max(np.ceil(low), 0, 2 * first - last - 9), min(high, 2 * last - first + 9) + 1
    )
    logs = np.cumsum(np.log(rate / np.maximum(values, 1)))
    masses = np.exp(logs - logs.max())
    through = np.cumsum(masses) / masses.sum()
    places = (samples - values[0]).astype(int)
    levels = (
        through[places] - np.random.default_rng(0).random(COUNT) * masses[places] / masses.sum()
    )
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_the_other_direct_laws_have_their_laws():
    logs = (np.log(drawn("lognormal(m, s)", 1e40, INF, m=1, s=2)) - 1) / 2
    assert stats.kstest(logs, stats.truncnorm((np.log(1e40) - 1) / 2, INF).cdf).pvalue > 1e-4
    logs = np.log(drawn("lognormal(m, s)", -INF, 2, m=0, s=1))
    assert stats.kstest(logs, stats.truncnorm(-INF, np.log(2)).cdf).pvalue > 1e-4
    assert stats.kstest(drawn("exponential(s)", 3000, INF, s=3), "expon", (3000, 3)).pvalue > 1e-4
    near = drawn("exponential(s)", -INF, 3, s=3)
    assert stats.kstest(near, "truncexpon", (1, 0, 3)).pvalue > 1e-4
    far = drawn("laplace(m, s)", -INF, -2000, m=1, s=2)
    assert stats.kstest(-far, "expon", (2000, 2)).pvalue > 1e-4
    law = stats.laplace(1, 2)
    levels = law.sf(drawn("laplace(m, s)", -1, INF, m=1, s=2)) / law.sf(-1)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_an_infinite_end_of_any_other_law_draws_again():
    samples, law = bs.sample("truncated(gumbel(), 1, inf)", 300, seed=1), stats.gumbel_r
    assert stats.kstest(law.sf(samples) / law.sf(1), "uniform").pvalue > 1e-4
    samples = bs.sample("truncated(geometric(1/2), 3, inf)", 3000, seed=1)
    assert samples.min() == 3 and stats.binomtest((samples == 3).sum(), 3000).pvalue > 1e-4


def test_a_random_parameter_is_truncated_with_its_law():
    mixed = bs.sample("truncated(normal(10*toss(flip), 1), 5, inf)", 100, seed=1)
    assert mixed.min() > 6
    each = bs.sample("truncated_normal(10*toss(flip), 1, 5, inf)", 100, seed=1)
    assert 30 < (each < 6).sum() < 70


@pytest.mark.parametrize(("low", "high"), [(6, 7), (10, 11), (0.5, 0.5 + 1e-12)])
def test_a_finite_range_that_is_never_hit_gives_samples(low, high):
    samples = drawn("normal()", low, high)
    assert by_integration(lambda z: -z * z / 2, samples, low, high) > 1e-4


def test_a_wide_range_far_in_the_poisson_tail_gives_samples():
    samples = bs.sample("truncated(poisson(3), 100, 10**6)", 300, seed=1)
    assert samples.min() == 100 and 0 < (samples > 100).sum() < 25


def test_a_poisson_task_that_gives_up_goes_on_directly():
    samples, law = bs.sample("truncated(poisson(3), 25, 10**6)", 600, seed=1), stats.poisson(3)
    assert samples.min() == 25
    assert stats.binomtest((samples == 25).sum(), 600, law.pmf(25) / law.sf(24)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("truncated_normal(1, 2, 61)", stats.truncnorm(30, INF, 1, 2).mean()),
        ("truncated(laplace(), -inf, -1000)", -1001),
        ("truncated(gamma(2, 3), 3000, inf)", 3 * (1000**2 + 2 * 1000 + 2) / 1001),
        ("truncated(poisson(3), 1, inf)", 3 / (1 - np.exp(-3))),
    ],
)
def test_explain_and_verify_know_far_tails(text, mean):
    report = bs.verify(text, n=300, seed=1)
    assert report["ok"] and report["value"] == pytest.approx(mean, rel=1e-9)
    assert not any("as typed" in part for part in report["untested"])


@pytest.mark.parametrize("law", ["truncated(normal(), 6, 7)", "truncated(poisson(3), 25, 10**6)"])
def test_the_switch_survives_a_snapshot(law, here, monkeypatch):
    def run(count, name, **options):
        output = f'machine = "{law}"\nto = "{name}"\ncount = {count}'
        (here / "p.toml").write_text(f"entropy.seed = 1\n[outputs.value]\n{output}")
        bs.run("p.toml", **options)
        return np.load(name)

    monkeypatch.setattr(snapshots, "SPACING", 0)
    monkeypatch.setattr("buffon_stream.runtime.operation_runner._MOST_MISSES", 1000)
    unbroken = run(150, "unbroken.npy")
    run(100, "a.npy")
    assert np.array_equal(run(150, "a.npy", resume=True), unbroken)


def test_the_switch_does_not_depend_on_the_sizes_of_batches(monkeypatch):
    def samples():
        lows = np.where(np.arange(600) == 250, 6.5, 0.5)
        return bs.default_rng(1).sample("truncated(normal(), low, high)", low=lows, high=lows + 1)

    expected = samples()
    monkeypatch.setattr("buffon_stream.generator.expression_samples.BALL_BATCH", 7)
    assert np.array_equal(samples(), expected)


@pytest.mark.parametrize(
    ("formula", "kept"),
    [
        ("truncated(gamma(2), -inf, x)", [1, 2]),
        ("truncated(gamma(2), -5, x)", [1, 2]),
        ("truncated_normal(0, 1, 1, x)", [2]),
        ("truncated(normal(x, 0), 0, inf)", [0, 1, 2]),
        ("truncated(poisson(3), -inf, x - 1/2)", [1, 2]),
    ],
)
def test_an_empty_range_names_its_row_or_is_skipped(formula, kept, here):
    table = pd.DataFrame({"x": [2, -1, 1, 0]})
    with pytest.raises(bs.BuffonError, match=r"row at position 1.*empty"):
        bs.apply(table, {"y": formula}, seed=1)
    table.to_csv("t.csv", index=False)
    buffon_here("apply", "t.csv", "--set", f"y = {formula}", "--on-error", "skip", "-o", "o.csv")
    assert sorted(pd.read_csv("o.csv").x) == kept


@pytest.mark.parametrize("text", ["truncated(normal(), inf, 0)", "truncated_normal(0, 1, 2, 2)"])
def test_a_known_empty_range_is_refused(text):
    with pytest.raises(bs.ExpressionError, match="empty"):
        bs.sample(text, 1)


STORED = json.loads((Path(__file__).parents[1] / "stored" / "truncation-1.json").read_text())


def digest_of(text):
    rng, x = bs.default_rng(1), np.linspace(-3, 30, 450)
    samples = rng.sample(text, x=x) if text else rng.truncated_normal(x, 2, 0, 20)
    return hashlib.sha256(samples.tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("text", STORED)
@pytest.mark.parametrize("wish", ["on", "off"])
def test_seeded_samples_are_the_stored_ones_with_and_without_floats(text, wish, monkeypatch):
    monkeypatch.setenv("BUFFON_FILTER", wish)
    assert digest_of(text) == STORED[text]


def test_a_few_unseeded_samples_in_a_tail_are_not_drawn_again(monkeypatch):
    taken, real = [], Port.__call__
    monkeypatch.setattr(Port, "__call__", lambda *call: taken.append(1) or real(*call))
    samples = bs.default_rng().sample("truncated(normal(), 6, 7)", 3)
    assert ((samples >= 6) & (samples <= 7)).all()
    assert 0 < len(taken) < 10_000  # the limit of drawing again alone is 131,072 trials
