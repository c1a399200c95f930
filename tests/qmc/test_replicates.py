"""The scrambles' means, the variance curves and the choice of sizes, against direct computation."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.optimize.rungs import best_rungs
from hpcmf.models.addresses import SCRAMBLED, Addresses, Use
from hpcmf.statistics.convergence import LEVELS, Convergence, imbalance
from hpcmf.statistics.error_bars import SKEW_COST, student_factor
from hpcmf.statistics.moments import Tally
from hpcmf.statistics.quantities import Features, quantities_of
from hpcmf.statistics.replicates import whole

LAYOUT = hpcmf.Problem({"x": stats.uniform()}, ["y"], [hpcmf.Model("m", abs, 1)]).layout
FEATURES = Features(LAYOUT, quantities_of(LAYOUT))


def unit(count, size, seed=0):
    return Addresses(seed, 4 | SCRAMBLED, 0, count).uniforms(Use.INPUTS, 0, size)


def tallied(values):
    tally = Tally(FEATURES, (0,), scrambled=True)
    tally.add(0, 0, values[:, None], {})
    return tally.samples()


@pytest.mark.parametrize("count", [17, 64, 3 * 2**14 + 5])
def test_scrambles_keep_their_samples_through_blocks_and_failures(count):
    values = np.random.default_rng(count).normal(size=count)
    values[[0, 11, count - 2]] = np.nan
    found = whole(tallied(values).moments.octaves)
    assert found.taken == count and found.counts.sum() == count - 3
    assert found.means[0, 0] == pytest.approx([np.nanmean(values[r::8]) for r in range(8)])


def test_the_variance_between_powers_of_two():
    sizes, level = (5, 8, 20, 24, 64, 67, 96, 112), np.arange(LEVELS)
    assert -np.diff(0.5**level, append=0) @ imbalance(sizes) == pytest.approx(1 / np.array(sizes))
    drawn = np.array([unit(112, 1, seed)[:, 0] for seed in range(400)])
    predicted = -np.diff(0.125**level / 12, append=0) @ imbalance(sizes)
    assert [drawn[:, :n].mean(axis=1).var() for n in sizes] == pytest.approx(predicted, rel=0.25)


@pytest.mark.parametrize(
    "function, rate",
    [
        (lambda x: np.exp(x[:, 0]), 3),
        (lambda x: 1.0 * (x[:, 0] ** 2 + x[:, 1] ** 2 < 0.7), 1.5),
        (lambda x: np.sin(1e9 * x[:, 0] * x[:, 1]), 1),
    ],
    ids=["smooth", "jump", "noise"],
)
def test_measured_rates_are_those_of_theory_drawn_towards_the_usual(function, rate):
    def measured(seed):
        sampled = tallied(function(unit(4096, 2, seed)))
        convergence = Convergence([sampled], FEATURES, np.ones((1, 1, 1)), np.zeros((1, 1)))
        return convergence.curves([(0,)], np.ones((1, 1, 1))).rates[0, 0]

    assert np.mean([measured(seed) for seed in range(10)]) == pytest.approx((10 * rate + 6) / 14, abs=0.2)


@pytest.mark.parametrize("seed", range(10))
def test_sizes_match_brute_force(seed):
    rng, sizes = np.random.default_rng(seed), 2.0 ** np.arange(9)
    costs = rng.lognormal(size=(3, 1)) * (sizes - 1)
    variances = (rng.lognormal(3, size=(3, 1)) * sizes ** -rng.uniform(1, 3, (3, 1)))[..., None]
    every, streams = np.array(list(product(range(9), repeat=3))), np.arange(3)
    spent, total = costs[streams, every].sum(axis=1), variances[streams, every, 0].sum(axis=1)
    best = best_rungs(costs, variances, Objective(100, 0))
    assert variances[streams, best].sum() == pytest.approx(total[spent <= 100].min())
    best = best_rungs(costs, variances, Objective(None, 0))
    assert costs[streams, best].sum() == pytest.approx(spent[total <= 1].min())


def test_the_cost_of_skewness_restores_students_coverage():
    count = 60
    samples = np.random.default_rng(0).exponential(size=(100_000, count))  # of skewness 2
    scores = abs(samples.mean(axis=1) - 1) / samples.std(axis=1, ddof=1) * count**0.5
    usual, dof = count - 1, 1 / (1 / (count - 1) + SKEW_COST * 2**2 / count)
    assert np.mean(scores < student_factor(0.95, usual)) < 0.94
    assert np.mean(scores < student_factor(0.95, dof)) == pytest.approx(0.95, abs=0.005)
