from itertools import combinations

import numpy as np
import pytest
from allocation.brute_force import blue_variances
from allocation.examples import noisy_copies, relative_variance
from allocation_textbook import all_groups, plain_sdp

from hpcmf import allocate


def price(statistics, groups, counts):
    return counts @ [statistics["costs"][list(group)].sum() for group in groups]


@pytest.mark.parametrize(
    ("size", "outputs", "largest"), [(3, 1, 3), (5, 2, 2), (7, 3, 7), (9, 4, 3), (6, 30, 4)]
)
def test_real_counts_equal_the_semidefinite_program(size, outputs, largest):
    statistics, groups = noisy_copies(size, size, outputs, 3), all_groups(size, largest)
    tolerances = np.linspace(2e-3, 4e-3, outputs)
    counts, _ = plain_sdp(**statistics, groups=groups, tolerances=tolerances)
    statistics_named = {**statistics, "outputs": [f"q{s}" for s in range(outputs)]}
    by_name = dict(zip(statistics_named["outputs"], tolerances, strict=True))
    found = allocate(statistics_named, tolerance=by_name, max_group_size=largest, relaxed=True)
    assert found.cost == pytest.approx(price(statistics, groups, counts), rel=1e-4)
    assert found.gap < 1e-5
    assert (np.sqrt(found.variance) <= tolerances).all()
    assert found.variance == pytest.approx(
        blue_variances(statistics["covariance"], found.groups, found.counts)
    )

    whole = allocate(statistics_named, tolerance=by_name, max_group_size=largest)
    assert whole.cost * (1 - whole.gap) >= found.cost * (1 - 1e-5)
    assert found.cost * (1 - 1e-6) <= whole.cost <= found.cost * 1.001

    _, variances = plain_sdp(**statistics, groups=groups, budget=500)
    found = allocate(statistics, budget=500, objective="absolute", max_group_size=largest, relaxed=True)
    assert found.variance.max() == pytest.approx(variances.max(), rel=1e-4)


def test_two_models_give_the_control_variate_formula():
    found = allocate({"costs": [1, 0.01], "covariance": [[4, 5.4], [5.4, 9]]}, budget=1000, relaxed=True)
    assert found.variance[0] == pytest.approx(4 * (np.sqrt(1 - 0.9**2) + 0.9 * 0.1) ** 2 / 1000, rel=1e-6)


@pytest.mark.parametrize("restriction", ["groups", "uncoupled", "unknown", "models"])
def test_a_restriction_gives_the_optimum_over_the_groups_it_leaves(restriction):
    statistics = noisy_copies(3, 4, 2)
    groups = [group for group in all_groups(4, 4) if not {0, 1} <= set(group)]
    given, options = {**statistics, "covariance": statistics["covariance"].copy()}, {}
    if restriction == "groups":
        options["groups"] = [[f"f{i + 1}" for i in group] for group in groups]
    elif restriction == "uncoupled":
        options["uncoupled"] = [["f2", "f1"]]
    elif restriction == "unknown":
        given["covariance"][:, 0, 1] = given["covariance"][:, 1, 0] = np.nan
    else:
        options["models"], groups = ["f1", "f3", "f4"], [group for group in groups if 1 not in group]
    found = allocate(given, budget=300, objective="absolute", relaxed=True, **options)
    assert set(found.groups) <= set(groups)
    # An unused model would make the textbook's matrix singular.
    _, variances = plain_sdp(**statistics, groups=list({*groups, (1,)}), budget=300)
    assert found.variance.max() == pytest.approx(variances.max(), rel=1e-4)
    assert found.variance.max() > 1.05 * allocate(statistics, budget=300, objective="absolute").variance.max()


def test_a_model_that_lacks_an_output_serves_only_the_others():
    statistics = noisy_copies(4, 4, 2)
    statistics["covariance"][1, 3] = statistics["covariance"][1, :, 3] = np.nan
    found = allocate(statistics, tolerance="0.003sd")
    assert found.weights[0, :, 3].any() and not found.weights[1, :, 3].any()
    without = [tuple(i for i in group if i != 3) for group in found.groups]
    kept = [k for k, group in enumerate(without) if group]
    expected = blue_variances(
        statistics["covariance"][1:, :3, :3], [without[k] for k in kept], found.counts[kept]
    )
    assert found.variance[1] == pytest.approx(expected[0])


def test_each_objective_is_best_by_its_own_measure():
    statistics = noisy_copies(2, 5, 3)
    weights = {"output1": 5, "output3": 0.2}
    measures = [
        ({}, lambda v: (v / statistics["covariance"][:, 0, 0]).max()),
        ({"objective": "absolute"}, np.max),
        ({"objective": "norm"}, np.linalg.norm),
        ({"objective": "sum"}, np.sum),
        ({"objective": "sum", "output_weights": weights}, lambda v: v @ [5, 1, 0.2]),
    ]
    results = [allocate(statistics, budget=1e3, relaxed=True, **options).variance for options, _ in measures]
    for k, (_, measure) in enumerate(measures):
        assert np.argmin([measure(variances) for variances in results]) == k


@pytest.mark.parametrize("seed", range(3))
def test_acv_is_finds_the_best_shared_group(seed):
    statistics = noisy_copies(seed, 5, 2)
    found = allocate(statistics, method="acv-is", budget=1e3, objective="absolute", relaxed=True)
    assert [len(group) > 1 for group in found.groups] == [0 in group for group in found.groups]
    assert sum(0 in group for group in found.groups) == 1
    least = min(
        plain_sdp(**statistics, groups=[(0, *shared), *((i,) for i in range(1, 5))], budget=1e3)[1].max()
        for k in range(1, 5)
        for shared in combinations(range(1, 5), k)
    )
    assert found.variance.max() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("budget", [2.5, 40, 3000])
def test_the_leftover_budget_buys_no_more_samples(budget):
    statistics = noisy_copies(5, 6, 2, 3)
    found = allocate(statistics, budget=budget)
    assert 0 <= budget - found.cost < min(statistics["costs"][list(group)].sum() for group in found.groups)
    assert len(found.groups) <= 12  # of 63: an optimum needs no more than models × outputs


def test_group_size_is_limited_only_past_thirteen_models():
    assert not allocate(noisy_copies(0, 13, 1, 4), budget=1e4).notes
    statistics = noisy_copies(0, 20, 1, 5)
    limited = allocate(statistics, budget=1e4)
    assert "limited to 4 models" in limited.notes[0]
    assert relative_variance(limited) < relative_variance(allocate(statistics, budget=1e4, method="mfmc"))
    assert 0 < limited.gap < 1e-4
