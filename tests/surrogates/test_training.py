"""Surrogates in real campaigns: what training costs, where it is kept, and that it adds no bias."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin

import hpcmf
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.models.surrogates.fitting import train_in_process
from hpcmf.store.reading import Stored

INPUTS = {"x": stats.uniform(), "y": stats.uniform()}
MEAN = (np.exp(3) - 1) / 3 + 0.25
TRAINING = stream_of((0,), Purpose.TRAINING)


class Fine:
    """It notes every point, and fails where x is beyond `limit`."""

    def __init__(self, limit=np.inf):
        self.seen, self.limit = [], limit

    def __call__(self, points):
        self.seen += map(tuple, points)
        x, y = points.T
        return np.where(x > self.limit, np.nan, np.exp(3 * x) + x * y)


def problem_of(fine, *surrogates, cost=10.0):
    fits = [hpcmf.surrogate(f"fit{k}", "fine", **{"cost": 0.05} | keys) for k, keys in enumerate(surrogates)]
    return hpcmf.Problem(INPUTS, ["q"], [hpcmf.Model("fine", fine, cost, vectorized=True), *fits])


def run(problem, directory=None, **options):
    return hpcmf.run(problem, directory, **{"budget": 1500, "progress": False} | options)


def test_training_is_shared_stored_and_paid_for_but_not_sampled(tmp_path):
    fine = Fine()
    result = run(problem_of(fine, {"samples": 8}, {"samples": 20}, {"kind": "linear", "nodes": 3}), tmp_path)
    assert result.to_dict()["training_cost"] == 10 * (20 + 9)
    assert result.evaluations["fine"] == len(fine.seen) == len(set(fine.seen))
    assert (
        sum(group["samples"] for group in result.groups if "fine" in group["models"]) == len(fine.seen) - 29
    )
    paid = sum(count * (10 if name == "fine" else 0.05) for name, count in result.evaluations.items())
    assert 1450 < result.cost == pytest.approx(paid) and result.cost <= 1500
    with Stored(tmp_path).archive() as archive:
        stored = np.concatenate([batch.points for batch in archive.batches(TRAINING, 0)])
    assert sorted(map(tuple, stored)) == sorted(fine.seen[:29])
    assert abs(result.mean["q"] - MEAN) < 4 * result.stderr["q"]


def test_training_outside_a_campaign_gives_the_same_function():
    inside, outside = problem_of(Fine(), {}), problem_of(Fine(), {})
    run(inside, seed=5)
    train_in_process(outside, 5)
    assert inside.evaluate("fit0", [0.3, 0.6]) == outside.evaluate("fit0", [0.3, 0.6])


@pytest.mark.parametrize("options", [{"method": "mfmc"}, {"unbiased": True}])
@pytest.mark.parametrize("keys", [{"kind": "linear", "nodes": 2}, {"samples": 6, "degree": 2}])
def test_a_poor_surrogate_leaves_the_estimate_unbiased(keys, options):
    # Both pass through their training runs, which would look like perfect samples if they were reused.
    problem, results, own_errors = problem_of(Fine(), keys), [], []
    for seed in range(100):
        results.append(run(problem, budget=600, pilot=10, seed=seed, **options))
        own_errors.append(
            problem.models[1].function(np.random.default_rng(0).random((4000, 2))).mean() - MEAN
        )
    errors = np.array([result.mean["q"] - MEAN for result in results])
    assert abs(errors.mean()) < 3.5 * errors.std() / 10
    assert np.mean(np.square(own_errors)) > 2 * errors.var()
    assert errors.var() == pytest.approx(np.mean([result.stderr["q"] ** 2 for result in results]), rel=0.5)


def test_an_extended_campaign_trains_no_more(tmp_path):
    run(problem_of(first := Fine(), {}), tmp_path)
    result = run(problem_of(second := Fine(), {}), tmp_path, budget=3000, verify=False)
    assert not set(first.seen) & set(second.seen)
    assert result.evaluations["fine"] == len(first.seen) + len(second.seen)
    assert result.to_dict()["training_cost"] == 300


def test_only_surrogates_in_use_are_trained_and_the_others_may_follow(tmp_path):
    def training_cost(directory=None, **options):
        problem = problem_of(Fine(), {"samples": 8}, {"samples": 20})
        return run(problem, directory, **options).to_dict()["training_cost"]

    assert training_cost(method="mc") == 0
    assert training_cost(tmp_path, models=["fine", "fit0"]) == 80
    assert training_cost(tmp_path, budget=3000) == 200
    assert training_cost(tmp_path, budget=4000, models=["fine", "fit0"]) == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 250}, "costs 300"),
        ({"budget": 340}, "leaves too little"),
        ({"max_samples": {"fine": 30}}, "takes 30 runs of 'fine'"),
    ],
)
def test_training_that_cannot_pay_is_refused_before_any_run(options, message):
    with pytest.raises(hpcmf.InputError, match=message):
        run(problem_of(fine := Fine(), {}), **options)
    assert not fine.seen


def test_training_counts_against_a_cap():
    assert run(problem_of(Fine(), {}), max_samples={"fine": 38}).evaluations["fine"] == 38


def test_a_measured_budget_that_runs_out_keeps_the_runs(tmp_path):
    problem = problem_of(fine := Fine(), {"cost": None}, cost=None)
    with pytest.raises(hpcmf.InputError, match="ran out while the surrogates were trained"):
        run(problem, tmp_path, budget=1e-9)
    result = run(problem, tmp_path, budget=None, tolerance=0.05, verify=False)
    assert result.evaluations["fine"] == len(fine.seen) == len(set(fine.seen))
    assert 0 < result.to_dict()["training_cost"] < result.cost


def test_a_regression_does_without_failed_runs_but_a_grid_cannot():
    assert run(problem := problem_of(Fine(limit=0.9), {}), on_failure="drop").failed >= 3
    assert problem.evaluate("fit0", [0.5, 0.5]) == pytest.approx(np.exp(1.5) + 0.25, rel=0.005)
    with pytest.raises(hpcmf.ModelError, match="4 of the 16 training runs"):
        run(problem_of(Fine(limit=0.9), {"kind": "linear"}), on_failure="drop")
    with pytest.raises(hpcmf.ModelError, match="Model 'fine' failed"):
        run(problem_of(Fine(limit=0.9), {}))


def test_a_changed_recipe_is_another_campaign(tmp_path):
    run(problem_of(Fine(), {}), tmp_path)
    with pytest.raises(hpcmf.InputError, match="model 'fit0' had version"):
        run(problem_of(Fine(), {"degree": 2}), tmp_path, budget=3000)


class Unrepeatable(RegressorMixin, BaseEstimator):
    def fit(self, points, values):
        self.shift_ = np.random.default_rng().normal()
        return self

    def predict(self, points):
        return points[:, 0] + self.shift_


def test_a_fit_that_comes_out_differently_is_not_mixed_with_the_stored_samples(tmp_path):
    keys = {"kind": "sklearn", "regressor": Unrepeatable()}
    run(problem_of(Fine(), keys), tmp_path)
    with pytest.raises(hpcmf.InputError, match="fit surrogate 'fit0' differently"):
        run(problem_of(Fine(), keys), tmp_path, budget=3000)
