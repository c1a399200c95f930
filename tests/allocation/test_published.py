import numpy as np
import pytest
from allocation.brute_force import all_chains, level_variances
from allocation.examples import BURGERS, PLATE, REACTOR, SHORT_COLUMN, TIED, from_correlations

from hpcmf import allocate

# Gruber et al. 2022: budget in high-fidelity solves, and the modified counts.
TABLE_1 = {2: (1, 1, 10), 4: (1, 1, 50), 8: (1, 1, 120), 16: (1, 4, 258), 32: (1, 8, 529), 64: (2, 17, 1059)}
TABLE_2 = {2: (1, 1, 4), 4: (1, 1, 15), 8: (1, 2, 36), 16: (1, 4, 77), 32: (1, 10, 159), 64: (1, 20, 325)}


def used(allocation):
    return {model: count for model, count in allocation.evaluations.items() if count}


@pytest.mark.parametrize(("solves", "counts"), TABLE_1.items())
def test_grubers_table_1(solves, counts):
    found = allocate(SHORT_COLUMN, method="mfmc-gruber", budget=100 * solves)
    assert used(found) == dict(zip(["f1", "f2", "f5"], counts, strict=True))


@pytest.mark.parametrize(("solves", "counts"), TABLE_2.items())
def test_grubers_table_2_on_its_subset(solves, counts):
    budget = BURGERS["costs"][0] * solves
    found = allocate(BURGERS, method="mfmc-gruber", budget=budget, models=["f1", "f2", "f4"])
    assert used(found) == dict(zip(["f1", "f4", "f2"], counts, strict=True))


def test_the_integer_optimum_beats_grubers_counts():
    best, printed = (allocate(SHORT_COLUMN, method=name, budget=800) for name in ("mfmc", "mfmc-gruber"))
    same_models = allocate(SHORT_COLUMN, method="mfmc", budget=800, chain=["f1", "f2", "f5"])
    assert used(same_models) == {"f1": 1, "f2": 2, "f5": 120}
    assert same_models.variance[0] / printed.variance[0] == pytest.approx(0.88, abs=0.005)
    assert used(best) == {"f1": 2, "f5": 120} and best.variance[0] < same_models.variance[0]


@pytest.mark.parametrize("method", ["mfmc", "mfmc-gruber"])
@pytest.mark.parametrize("statistics", [PLATE, REACTOR, SHORT_COLUMN, BURGERS, TIED])
def test_real_counts_follow_peherstorfers_theorem(statistics, method):
    costs, covariance = statistics["costs"], statistics["covariance"]
    budget = 1e5 * costs[0]
    spreads = {}
    for chain in all_chains(len(costs)):
        levels = level_variances("mfmc", covariance, chain)[0]
        if (levels > 0).all() and (np.diff(levels / costs[chain]) > 0).all():
            spreads[np.sqrt(levels * costs[chain]).sum()] = chain, np.sqrt(levels / costs[chain])
    chain, ratios = spreads[spread := min(spreads)]

    found = allocate(statistics, method=method, budget=budget, relaxed=True)
    assert list(found.chain) == chain
    assert found.counts.cumsum() == pytest.approx(budget * ratios / spread, rel=1e-6)
    assert found.variance[0] == pytest.approx(spread**2 / budget, rel=1e-6)


def test_the_plate_gains_the_published_four_orders_of_magnitude():
    mfmc, plain = (allocate(PLATE, method=name, tolerance="0.00001sd") for name in ("mfmc", "mc"))
    assert 1e4 < plain.cost / mfmc.cost < 1e5


def test_the_sign_of_a_correlation_does_not_matter_to_mfmc():
    plus, minus = (from_correlations([100, 5, 1], [1, sign * 0.99, 0.9]) for sign in (1, -1))
    positive, negative = (allocate(statistics, method="mfmc", budget=1e4) for statistics in (plus, minus))
    assert positive.samples == negative.samples
    assert negative.weights == pytest.approx(positive.weights * [1, -1, 1])
    assert negative.variance == pytest.approx(positive.variance)


def test_correlations_alone_fall_back_to_mfmc_and_say_so():
    found = allocate(PLATE, budget=100)
    assert found.method == "mfmc"
    assert found.samples == allocate(PLATE, budget=100, method="mfmc").samples
    assert "Covariances between surrogates are unknown" in str(found)
