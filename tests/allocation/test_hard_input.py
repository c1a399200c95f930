import re

import numpy as np
import pytest
from allocation.examples import PLATE, noisy_copies

from hpcmf import InputError, allocate

pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mlmc"])
PAIR = {"costs": [10, 1], "covariance": [[1, 0.9], [0.9, 1]]}


@every_method
@pytest.mark.parametrize(
    "statistics",
    [
        pytest.param({"costs": [10], "covariance": [[1]]}, id="one model"),
        pytest.param({"costs": [10, 1], "covariance": [[1, 0], [0, 0]]}, id="constant"),
        pytest.param({"costs": [10, 1], "covariance": [[1, 0], [0, 1]]}, id="uncorrelated"),
        pytest.param({"costs": [10, 1], "covariance": [[1, None], [None, 1]]}, id="unknown"),
        pytest.param({"costs": [10, 30], "covariance": [[1, 0.999], [0.999, 1]]}, id="dearer"),
    ],
)
def test_useless_surrogates_leave_plain_monte_carlo(statistics, method):
    assert allocate(statistics, method=method, budget=1005).samples == {("f1",): 100}
    assert allocate(statistics, method=method, tolerance=0.01).samples == {("f1",): 10_000}


@every_method
def test_a_dearer_duplicate_changes_nothing(method):
    doubled = {"costs": [10, 2, 1], "covariance": [[1, 0.9, 0.9], [0.9, 1, 1], [0.9, 1, 1]]}
    found = allocate(doubled, method=method, budget=1000)
    assert found.variance == pytest.approx(allocate(PAIR, method=method, budget=1000).variance)
    assert found.evaluations["f2"] == 0 and "singular" in found.notes[0]


@every_method
def test_a_perfect_surrogate_needs_one_high_fidelity_sample(method):
    found = allocate({"costs": [10, 1], "covariance": np.ones((2, 2))}, method=method, budget=1000)
    assert found.evaluations == {"f1": 1, "f2": 990}
    assert found.variance[0] == pytest.approx(1 / 990, rel=2e-3)


@every_method
@pytest.mark.parametrize("goal", [{"budget": 1000}, {"tolerance": "0.01sd"}])
def test_a_constant_output_has_no_say_and_no_error(method, goal):
    both = {**PAIR, "covariance": [PAIR["covariance"], [[0, 0], [0, 3]]]}
    found = allocate(both, method=method, **goal)
    assert found.samples == allocate(PAIR, method=method, **goal).samples
    assert found.stderr["output2"] == 0 and "'output2' is constant" in found.notes[0]


@every_method
def test_a_pilot_smaller_than_the_ensemble_is_called_singular(method):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(4, 1)) + 0.1 * rng.normal(size=(4, 6))
    found = allocate(
        {"costs": np.logspace(0, -3, 6), "covariance": np.cov(samples.T)}, method=method, budget=50
    )
    assert found.cost <= 50 and 0 < found.variance[0] < samples[:, 0].var(ddof=1) / 50
    assert "singular" in found.notes[0]


def test_a_slightly_indefinite_covariance_is_repaired_aloud():
    rounded = [[1, 0.99, 0.95], [0.99, 1, 0.995], [0.95, 0.995, 1]]
    found = allocate({"costs": [10, 1, 0.1], "covariance": rounded}, budget=1000)
    assert "slightly indefinite" in found.notes[0]
    assert 1 / 10_000 < found.variance[0] < 1 / 100  # between the cheapest model's error and Monte Carlo's


@pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mfmc-gruber", "mlmc", "mc"])
def test_a_budget_too_small_names_the_least_that_works(method):
    statistics = noisy_copies(0, 4)
    with pytest.raises(InputError, match="too small") as refusal:
        allocate(statistics, method=method, budget=0.5)
    least = float(re.search(r"would work is (\S+)\.$", str(refusal.value))[1])
    assert allocate(statistics, method=method, budget=least).cost <= least
    with pytest.raises(InputError, match="too small"):
        allocate(statistics, method=method, budget=0.999 * least)


@every_method
def test_a_tolerance_out_of_reach_names_the_least_that_works(method):
    options = {"method": method, "max_samples": {"f1": 10}}
    with pytest.raises(InputError, match="cannot be reached") as refusal:
        allocate(PAIR, tolerance=0.01, **options)
    least = float(re.search(r"output=(\S+)\.$", str(refusal.value))[1])
    assert least == pytest.approx(np.sqrt((0.2 if method == "mlmc" else 0.19) / 10), rel=0.01)
    assert allocate(PAIR, tolerance=least, **options).stderr["output"] <= least


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1, 1.5], [1.5, 1]]}, "correlation beyond"),
        ({"covariance": [[1, 0.9], [0.2, 1]]}, "two different covariances"),
        ({"covariance": [[1, 0], [0, -1]]}, "negative variance"),
        ({"covariance": [[None, 0], [0, 1]]}, "has no variance"),
        ({"covariance": [[1, 0.9], [0.9]]}, "square matrix"),
        (
            {"costs": [9, 3, 1], "covariance": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]},
            "far from positive",
        ),
        ({"costs": [10, 0]}, "positive cost"),
        ({"costs": [10]}, "1 entries for 2 models"),
        ({"costs": np.ones(49), "covariance": np.eye(49)}, "48"),
    ],
)
def test_wrong_statistics_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        allocate(PAIR | change, budget=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a budget or a tolerance"),
        ({"budget": 100, "tolerance": 0.1}, "not both"),
        ({"budget": float("nan")}, "positive number"),
        ({"budget": 1e30}, "limit"),
        ({"tolerance": 1e-9}, "limit"),
        ({"tolerance": "1%"}, "needs the mean"),
        ({"tolerance": "tight"}, "not a tolerance"),
        ({"tolerance": {"outptu": 0.1}}, "Did you mean 'output'"),
        ({"tolerance": 0.1, "objective": "sum"}, "go with a budget"),
        ({"tolerance": 0.1, "method": "mfmc-gruber"}, "takes a budget"),
        ({"budget": 100, "method": "mlbleu"}, "Did you mean 'mlblue'"),
        ({"budget": 100, "models": ["f2"]}, "must include the high-fidelity"),
        ({"budget": 100, "max_samples": {"f1": 0}}, "no way to sample"),
        ({"budget": 100, "groups": [["f2"]]}, "no way to sample"),
        ({"budget": 100, "groups": ["f1", "f2"]}, "lists of model names"),
        ({"budget": 100, "max_samples": {"f1": 2.5}}, "whole number"),
        ({"budget": 100, "max_group_size": 0}, "whole number"),
        ({"budget": 100, "chain": ["f1", "f2"]}, "for MFMC and MLMC"),
        ({"budget": 100, "method": "mlmc", "chain": ["f2", "f1"]}, "must start with"),
    ],
)
def test_wrong_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        allocate(PAIR, **options)


def test_mlmc_refuses_a_level_whose_variance_is_unknown():
    with pytest.raises(InputError, match="covariance of 'f2' and 'f5'"):
        allocate(PLATE, method="mlmc", budget=100, chain=["f1", "f2", "f5"])


def test_too_many_groups_are_refused():
    with pytest.raises(InputError, match="Allow groups of up to 5"):
        allocate(noisy_copies(0, 30), budget=100, max_group_size=9)
