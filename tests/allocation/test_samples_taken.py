"""What a campaign relies on: allocations that build on a pilot, and weights for any counts."""

from dataclasses import replace

import numpy as np
import pytest
from allocation.brute_force import blue_variances
from allocation.examples import noisy_copies, relative_variance

from hpcmf import allocate
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.solve import estimator_weights, solve
from hpcmf.config.statistics import load_ensemble

METHODS = ["mlblue", "acv-is", "mfmc", "mlmc", "mc"]
ALL = ("f1", "f2", "f3", "f4")


@pytest.mark.parametrize("method", METHODS)
def test_replicated_estimates_are_unbiased_with_the_predicted_variance(method):
    statistics, rng = noisy_copies(1, 4), np.random.default_rng(0)
    found = allocate(statistics, method=method, budget=30, taken={ALL: 12})
    means, covariance = np.array([1.0, 3, -2, 7]), statistics["covariance"][0]
    estimates = sum(
        rng.multivariate_normal(means, covariance / count, 40_000)[:, group] @ weights[list(group)]
        for group, count, weights in zip(found.groups, found.counts, found.weights[0], strict=True)
    )
    assert abs(estimates.mean() - 1) < 4 * np.sqrt(found.variance[0] / 40_000)
    assert estimates.var() == pytest.approx(found.variance[0], rel=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", [0.2, 0.6, 0.999])
@pytest.mark.parametrize("quick", [False, True])
def test_a_later_round_completes_the_plan(method, share, quick):
    ensemble = load_ensemble(noisy_copies(2, 4, 3))
    request = Request(method, tolerance=Tolerance.parse("0.001sd"), taken={ALL: 30}, quick=quick)
    first = solve(ensemble, request)
    taken = {group: max(int(share * n), request.taken.get(group, 0)) for group, n in first.samples.items()}
    second = solve(ensemble, replace(request, taken=taken, chain=[ALL[i] for i in first.chain] or None))
    assert relative_variance(second) <= 1e-6
    assert second.cost == pytest.approx(first.cost, rel=0.02 if quick else 1e-4)
    assert all(second.samples[group] >= n for group, n in taken.items() if n)


@pytest.mark.parametrize(("size", "outputs", "largest"), [(5, 1, None), (12, 1, 4), (8, 24, 3)])
@pytest.mark.parametrize("goal", [{"budget": 70}, {"budget": 5000}, {"tolerance": Tolerance.parse("0.01sd")}])
def test_quick_solves_are_repeatable_and_within_two_percent(size, outputs, largest, goal):
    ensemble = load_ensemble(noisy_copies(3, size, outputs, 4))
    request = Request(max_group_size=largest, taken={ensemble.models: 30}, quick=True, **goal)
    quick, best = solve(ensemble, request), solve(ensemble, replace(request, quick=False, relaxed=True))
    assert quick.samples == solve(ensemble, request).samples
    assert relative_variance(quick) * quick.cost <= 1.02 * relative_variance(best) * best.cost


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", [{"budget": 5}, {"tolerance": "0.5sd"}])
def test_nothing_is_added_to_a_pilot_that_spent_the_budget_or_met_the_tolerance(method, goal):
    found = allocate(noisy_copies(0, 4), method=method, taken={ALL: 30}, **goal)
    assert found.samples == {ALL: 30}
    assert relative_variance(found) == pytest.approx(1 / 30)
    assert not found.gap


@pytest.mark.parametrize("method", ["mfmc", "mlmc"])
@pytest.mark.parametrize("size", [2, 4])
def test_an_imposed_chain_never_does_worse_than_its_pilot(method, size):
    statistics = noisy_copies(0, size)
    spent = 30 * statistics["costs"].sum()
    variances = [
        relative_variance(
            allocate(statistics, method=method, chain=ALL[:size], taken={ALL[:size]: 30}, budget=spent + more)
        )
        for more in (0, 0.02, 0.1, 0.5, 2, 10)
    ]
    assert variances[0] == pytest.approx(1 / 30)
    assert (np.diff(variances) <= 1e-12).all() and variances[-1] < variances[0] / 3


@pytest.mark.parametrize("method", METHODS)
def test_weights_for_a_stack_of_covariances_equal_those_for_each(method):
    stack = noisy_copies(4, 4, 6)["covariance"].reshape(2, 3, 4, 4)
    stack[0, 1, 2] = stack[0, 1, :, 2] = 0
    stack[1, 2, 0, 3] = stack[1, 2, 3, 0] = np.nan
    groups, counts = [(0, 1, 2, 3), (0, 1), (1, 2, 3), (2, 3), (3,)], [20, 0, 7, 50, 400]
    chain = range(4) if method in ("mfmc", "mlmc") else ()
    weights = estimator_weights(method, chain, groups, counts, stack)
    assert weights.sum(axis=2) == pytest.approx(np.broadcast_to([1, 0, 0, 0], (2, 3, 4)), abs=1e-13)
    assert not weights[:, :, 1].any()
    for index in np.ndindex(2, 3):
        assert weights[index] == pytest.approx(estimator_weights(method, chain, groups, counts, stack[index]))


def test_mlblue_counts_a_pilot_outside_the_allowed_groups():
    statistics = noisy_copies(5, 4, 2)
    found = allocate(statistics, budget=60, max_group_size=2, taken={ALL: 30}, max_samples={"f1": 31})
    assert found.samples[ALL] == 30 and found.evaluations["f1"] <= 31 and found.cost <= 60
    assert found.variance == pytest.approx(
        blue_variances(statistics["covariance"], found.groups, found.counts)
    )
