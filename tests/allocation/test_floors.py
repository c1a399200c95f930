"""`min_samples`, a floor on a model's evaluations."""

import numpy as np
import pytest
from allocation.brute_force import all_counts, blue_variances, every_allocation
from allocation.examples import SHORT_COLUMN, noisy_copies, relative_variance
from random_ensembles import trial_with_floors

from hpcmf import InputError, allocate
from hpcmf.allocation.methods import METHODS

STATISTICS = noisy_copies(1, 3)
# Method, models, decades of cost, and the largest budget that brute force can afford.
SMALL = [("mlblue", 3, 1, 6), ("mfmc", 4, 1.3, 10), ("mlmc", 4, 1.3, 10)]
FLOORS = [{"f1": 4}, {"f2": 9}, {"f1": 2, "f2": 6, "f3": 11}]


def meet(evaluations, floors):
    return np.all([evaluations[:, int(name[1:]) - 1] >= n for name, n in floors.items()], axis=0)


@pytest.mark.parametrize(("method", "size", "spread", "most"), SMALL)
@pytest.mark.parametrize("seed", range(3))
def test_floors_reach_the_brute_force_optimum(method, size, spread, most, seed):
    statistics = noisy_copies(seed, size, 1 + seed, spread)
    costs, variances, evaluations = every_allocation(method, **statistics, budget=most)
    risks = (variances / statistics["covariance"][:, 0, 0]).max(axis=1)
    for floors, caps in [*((floors, {}) for floors in FLOORS), ({"f1": 3, "f3": 5}, {"f1": 3, "f3": 7})]:
        allowed = meet(evaluations, floors) & meet(-evaluations, {name: -n for name, n in caps.items()})
        options = {"method": method, "min_samples": floors, "max_samples": caps}
        found = allocate(statistics, budget=most, **options)
        assert found.cost <= most and all(found.evaluations[name] >= n for name, n in floors.items())
        assert relative_variance(found) == pytest.approx(risks[allowed].min(), rel=1e-6)
        for risk in (1.2 * risks[allowed].min(), 100):
            found = allocate(statistics, tolerance=f"{np.sqrt(risk)}sd", **options)
            assert found.cost == pytest.approx(costs[allowed & (risks <= risk)].min(), rel=1e-6)


@pytest.mark.parametrize(
    ("seed", "floors", "caps"),
    [
        (25, {"f3": 9, "f4": 3}, {"f4": 3}),
        (31, {"f2": 5, "f4": 1}, {"f1": 1, "f2": 7, "f4": 4}),
        (70, {"f1": 3, "f3": 6, "f4": 2}, {"f2": 0}),
    ],
)
def test_mfmc_may_put_a_poor_model_with_a_floor_before_a_better_one(seed, floors, caps):
    statistics = noisy_copies(seed, 4, 1 + seed % 2, 1.3)
    _, variances, evaluations = every_allocation("mfmc", **statistics, budget=10)
    allowed = meet(evaluations, floors) & meet(-evaluations, {name: -n for name, n in caps.items()})
    least = (variances[allowed] / statistics["covariance"][:, 0, 0]).max(axis=1).min()
    options = {"method": "mfmc", "budget": 10, "min_samples": floors, "max_samples": caps}
    assert relative_variance(allocate(statistics, **options)) == pytest.approx(least, rel=1e-6)
    assert relative_variance(allocate(statistics, relaxed=True, **options)) <= least * (1 + 1e-6)


@pytest.mark.parametrize("floors", FLOORS)
def test_acv_is_and_samples_taken_reach_the_brute_force_optimum(floors):
    statistics = noisy_copies(3, 3, 1, 1)

    def least(groups, taken):
        members = np.array([[i in group for i in range(3)] for group in groups])
        prices = members @ statistics["costs"]
        counts = all_counts(prices, 6 - taken * prices[0]) + taken * np.eye(len(groups))[0]
        counts = counts[meet(counts @ members, {"f1": 1} | floors)]
        return blue_variances(statistics["covariance"], groups, counts).min()

    shared = [(0, 1, 2), (0, 1), (0, 2), (0,)]
    found = allocate(statistics, budget=6, method="acv-is", min_samples=floors)
    assert found.variance[0] == pytest.approx(min(least([g, (1,), (2,)], 0) for g in shared), rel=1e-6)
    found = allocate(statistics, budget=6, taken={("f1", "f2", "f3"): 1}, min_samples=floors)
    assert found.variance[0] == pytest.approx(least([*shared, (1, 2), (1,), (2,)], 1), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_floor_that_is_met_anyway_changes_nothing(method):
    free = allocate(STATISTICS, budget=200, method=method)
    floored = allocate(STATISTICS, budget=200, method=method, min_samples=free.evaluations)
    assert floored.to_dict() == free.to_dict()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("relaxed", [False, True])
def test_a_floor_may_take_the_whole_budget(method, relaxed):
    if method == "mfmc-gruber":  # Its chain ignores the budget, so each sample costs all three models.
        found = allocate(SHORT_COLUMN, budget=1550, method=method, min_samples={"f1": 10}, relaxed=relaxed)
        assert [found.evaluations[name] for name in ("f1", "f2", "f5")] == pytest.approx([10, 10, 10])
    else:
        found = allocate(STATISTICS, budget=100, method=method, min_samples={"f1": 100}, relaxed=relaxed)
        assert found.evaluations == pytest.approx({"f1": 100, "f2": 0, "f3": 0}, abs=1e-4)


@pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mlmc", "mc"])
def test_a_floor_adds_to_samples_that_meet_the_tolerance_already(method):
    taken = {("f1", "f2", "f3"): 30}
    found = allocate(STATISTICS, tolerance="1sd", method=method, taken=taken, min_samples={"f1": 45})
    assert found.samples == taken | {("f1",): 15}


def test_gruber_fixes_a_count_at_its_floor_and_shares_the_rest():
    found = allocate(SHORT_COLUMN, budget=8000, method="mfmc-gruber", min_samples={"f1": 20}, relaxed=True)
    # The second level is held up by the first, and the last gets what is left.
    assert [found.evaluations[name] for name in ("f1", "f2", "f5")] == pytest.approx([20, 20, 1000])


@pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mfmc-gruber", "mlmc"])
def test_a_model_that_would_not_be_selected_gets_its_floor(method):
    statistics = noisy_copies(1, 3)
    statistics["costs"][1] = 3
    assert allocate(statistics, budget=500, method=method).evaluations["f2"] == 0
    found = allocate(statistics, budget=500, method=method, min_samples={"f2": 50})
    assert found.evaluations["f2"] >= 50 and 495 < found.cost <= 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_samples": {"f1": 9}, "max_samples": {"f1": 8}}, "over its cap. Lower `min_samples` to 8"),
        ({"min_samples": {"f1": 101}}, "to meet `min_samples` for 'f1'. The least that would work is 101."),
        ({"min_samples": {"f1": 101}, "taken": {("f1",): 100}}, "The least that would work is 101."),
        ({"min_samples": {"f2": 1}, "models": ["f1", "f3"]}, "allow it in `models`"),
        ({"min_samples": {"f2": 1}, "groups": [["f1", "f3"]]}, "allow it in `groups`"),
        ({"min_samples": {"f2": 1}, "method": "mc"}, "mc has no way to meet `min_samples` for 'f2'"),
        ({"min_samples": {"f2": 1}, "method": "mfmc", "chain": ["f1", "f3"]}, "mfmc has no way"),
        ({"min_samples": {"f1": 9}, "max_samples": {"f2": 8}, "groups": [["f1", "f2"]]}, "has no way"),
        ({"min_samples": {"f4": 1}}, "Unknown model 'f4'"),
        ({"min_samples": {"f1": 2.5}}, "The floor on 'f1' must be a whole number"),
        ({"min_samples": {"f1": -1}}, "The floor on 'f1' must be a whole number"),
        ({"min_samples": 100}, "Give `min_samples` as a mapping"),
    ],
)
def test_contradictory_floors_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        allocate(STATISTICS, budget=100, **options)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 7])
def test_random_ill_conditioned_ensembles_keep_their_floors(seed):
    trial_with_floors(seed)
