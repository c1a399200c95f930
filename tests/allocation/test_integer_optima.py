import numpy as np
import pytest
from allocation.brute_force import every_allocation
from allocation.examples import SHORT_COLUMN, noisy_copies, relative_variance

from hpcmf import allocate

# Method, models, decades of cost, and the largest budget that brute force can afford.
SMALL = [("mlblue", 3, 1, 6), ("mlblue", 4, 0.8, 3.2), ("mfmc", 4, 1.3, 12), ("mlmc", 4, 1.3, 12)]
cases = pytest.mark.parametrize(("method", "size", "spread", "most"), SMALL)
seeds = pytest.mark.parametrize("seed", range(6))


def table(method, size, spread, most, seed):
    statistics = noisy_copies(seed, size, 1 + seed % 3, spread)
    costs, variances, evaluations = every_allocation(method, **statistics, budget=most)
    return statistics, costs, variances / statistics["covariance"][:, 0, 0], evaluations


@cases
@seeds
def test_budgets_and_tolerances_reach_the_brute_force_optimum(method, size, spread, most, seed):
    statistics, costs, variances, _ = table(method, size, spread, most, seed)
    for budget in np.linspace(1.05, most, 4):
        least = variances[costs <= budget].max(axis=1).min()
        found = allocate(statistics, method=method, budget=budget)
        assert found.cost <= budget
        assert relative_variance(found) == pytest.approx(least, rel=1e-6)

        cheapest = costs[variances.max(axis=1) <= 1.07 * least].min()
        found = allocate(statistics, method=method, tolerance=f"{np.sqrt(1.07 * least)}sd")
        assert found.cost == pytest.approx(cheapest, rel=1e-6)


@cases
@pytest.mark.parametrize("seed", [7, 8])
def test_caps_and_objectives_reach_the_brute_force_optimum(method, size, spread, most, seed):
    statistics, _, variances, evaluations = table(method, size, spread, most, seed)
    caps = {"f1": 2, f"f{size}": 7}
    allowed = (
        variances[(evaluations[:, 0] <= 2) & (evaluations[:, -1] <= 7)] * statistics["covariance"][:, 0, 0]
    )
    for objective, order in (("absolute", np.inf), ("sum", 1), ("norm", 2)):
        found = allocate(statistics, method=method, budget=most, max_samples=caps, objective=objective)
        least = np.linalg.norm(allowed, order, axis=1).min()
        assert np.linalg.norm(found.variance, order) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("budget", [100, 104, 110, 160, 200, 400, 800])
def test_mfmc_chooses_the_short_columns_subset_for_the_budget(budget):
    _, variances, _ = every_allocation("mfmc", **SHORT_COLUMN, budget=budget)
    found = allocate(SHORT_COLUMN, method="mfmc", budget=budget)
    assert found.variance[0] == pytest.approx(variances.min(), rel=1e-9)
