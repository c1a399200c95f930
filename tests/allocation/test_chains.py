import numpy as np
import pytest
from allocation.brute_force import all_chains, level_variances
from allocation.examples import noisy_copies, relative_variance
from scipy.optimize import minimize

from hpcmf import allocate


def least_cost(method, costs, levels):
    """For variances of at most 1. SciPy varies the reciprocal sizes, in which the problem is convex."""
    prices = costs if method == "mfmc" else costs + np.append(costs[1:], 0)
    unit = 1 / abs(levels).sum(axis=1).max()
    rows = levels * unit
    nested = np.diff(np.eye(len(costs)), axis=0) if method == "mfmc" else np.zeros((1, len(costs)))
    answer = minimize(
        lambda logs: np.log(prices @ np.exp(-logs)),
        np.zeros(len(costs)),
        method="SLSQP",
        bounds=[(-15, 15)] * len(costs),
        constraints={"type": "ineq", "fun": lambda logs: np.append(1 - rows @ np.exp(logs), -nested @ logs)},
        options={"ftol": 1e-10},
    )
    return np.exp(answer.fun) / unit if (rows @ np.exp(answer.x)).max() < 1 + 1e-7 else np.inf


@pytest.mark.parametrize("method", ["mfmc", "mlmc"])
@pytest.mark.parametrize("seed", range(4))
def test_selection_for_several_outputs_equals_trying_every_order(method, seed):
    statistics = noisy_copies(seed, 4, 3)
    # The last output ranks the surrogates differently, so some of MFMC's levels add to its variance.
    statistics["covariance"][-1] = statistics["covariance"][-1][[0, 2, 1, 3]][:, [0, 2, 1, 3]]
    costs, scaled = statistics["costs"], statistics["covariance"] / statistics["covariance"][:, :1, :1] * 1e6
    least = {
        tuple(chain): least_cost(method, costs[chain], level_variances(method, scaled, chain))
        for chain in all_chains(4)
    }
    options = {"method": method, "tolerance": "0.001sd", "relaxed": True}
    assert allocate(statistics, **options).cost == pytest.approx(min(least.values()), rel=1e-5)
    imposed = allocate(statistics, chain=["f1", "f2", "f3", "f4"], **options)
    assert imposed.cost == pytest.approx(least[0, 1, 2, 3], rel=1e-5)


def test_mlmc_counts_follow_the_square_root_rule_and_pay_for_both_models():
    covariance = [[1, 0.995, 0.97], [0.995, 1, 0.98], [0.97, 0.98, 1]]
    variances, prices = np.array([0.01, 0.04, 1]), np.array([110, 11, 1])
    found = allocate(
        {"costs": [100, 10, 1], "covariance": covariance}, method="mlmc", tolerance=0.001, relaxed=True
    )
    spread = np.sqrt(variances * prices).sum()
    assert found.counts == pytest.approx(1e6 * spread * np.sqrt(variances / prices))
    assert found.cost == pytest.approx(1e6 * spread**2)


@pytest.mark.parametrize("method", ["mfmc", "mlmc"])
def test_selection_over_twenty_models_equals_trying_every_subset(method):
    statistics = noisy_copies(1, 20, 1, 5)
    costs, covariance = statistics["costs"], statistics["covariance"]
    order = np.argsort(-(covariance[0, 0] ** 2) / covariance[0].diagonal() if method == "mfmc" else -costs)
    lengths = {0: 0.0}  # the least sum of √(V c) over the levels before each model
    for j in order[1:]:
        lengths[j] = min(
            length + np.sqrt(level_variances(method, covariance, [0, i, j])[0, 1] * price)
            for i, length in lengths.items()
            for price in [costs[i] + (method == "mlmc") * costs[j]]
        )
    least = min(
        length + np.sqrt(level_variances(method, covariance, [0, i])[0, 1] * costs[i])
        for i, length in lengths.items()
    )
    found = allocate(statistics, method=method, budget=1e4, relaxed=True)
    assert found.variance[0] == pytest.approx(least**2 / 1e4, rel=1e-6)


@pytest.mark.parametrize("method", ["mfmc", "mlmc"])
def test_chains_keep_to_the_restrictions(method):
    statistics = noisy_copies(0, 5, 2, 3)
    free = allocate(statistics, method=method, budget=500)
    pair = [f"f{i + 1}" for i in free.chain[:2]]
    apart = allocate(statistics, method=method, budget=500, uncoupled=[pair])
    assert not any(set(pair) <= set(group) for group in apart.samples)
    assert relative_variance(apart) > relative_variance(free)
    assert allocate(statistics, method=method, budget=500, max_group_size=1).samples == {("f1",): 500}
    listed = [("f1", "f4"), ("f4",)]
    assert list(allocate(statistics, method=method, budget=500, groups=listed).samples) == listed
