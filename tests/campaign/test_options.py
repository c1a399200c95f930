import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
import toy
from exact_problems import PROBLEMS
from scipy import stats

import hpcmf
from hpcmf.parallel import evaluator
from hpcmf.store.reading import Stored, stored_statistics


def groups(result):
    return {tuple(group["models"]): group["samples"] for group in result.groups}


def sound(result, exact=toy.MEAN, output="q"):
    return abs(result.mean[output] - exact) < 4 * result.stderr[output]


def test_an_earlier_campaign_or_a_file_replaces_the_pilot(tmp_path):
    hpcmf.run(toy.problem(), tmp_path / "first", budget=3e4)
    (tmp_path / "known.json").write_text(json.dumps(stored_statistics(tmp_path / "first") | {"costs": None}))
    plan = hpcmf.allocate(tmp_path / "first", budget=900)
    for source in ("first", "known.json"):
        result = hpcmf.run(toy.problem(), budget=900, pilot=tmp_path / source, seed=8)
        assert groups(result) == plan.samples and sound(result)


def test_wrong_known_statistics_do_not_reach_the_error_bar():
    exact = PROBLEMS["skewed"]()
    honest, flattering = (
        hpcmf.run(
            exact.problem, budget=500, pilot={"statistics": exact.statistics() | {"covariance": covariance}}
        )
        for covariance in (exact.covariance, exact.covariance / 100)
    )
    assert flattering.stderr["y"] == pytest.approx(honest.stderr["y"], rel=0.15)


def test_plan_only_stops_after_the_pilot_and_changes_nothing(tmp_path):
    planned = hpcmf.run(toy.problem(sleep=0.002), tmp_path, budget=1e4, pilot=15, plan_only=True)
    plan = planned.to_dict()["plan"]
    assert planned.state == "stopped" and set(planned.evaluations.values()) == {15}
    assert plan["core_hours"] * 3600 == pytest.approx(plan["wall_seconds"])
    assert plan["wall_seconds"] > 0.002 * (plan["evaluations"]["fine"] - 15)
    finished = hpcmf.run(toy.problem(sleep=0.002), tmp_path, budget=1e4, pilot=15)
    assert finished.mean == hpcmf.run(toy.problem(), budget=1e4, pilot=15).mean
    assert plan["stderr"]["q"] == pytest.approx(finished.stderr["q"], rel=0.5)


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc"])
@pytest.mark.parametrize("unbiased", [False, True])
def test_caps_bind_the_pilot_too(method, unbiased):
    caps = {"fine": 8, "medium": 500}
    result = hpcmf.run(
        toy.problem(), budget=1e4, pilot=30, max_samples=caps, method=method, unbiased=unbiased
    )
    assert all(result.evaluations[name] <= cap for name, cap in caps.items()) and sound(result)


def test_a_surrogate_capped_at_one_sample_is_left_out():
    result = hpcmf.run(toy.problem(), tolerance=0.02, max_samples={"medium": 1})
    assert result.evaluations["medium"] == 0 and result.stderr["q"] <= 0.02


def test_a_tolerance_beyond_the_caps_names_the_least_possible():
    with pytest.raises(hpcmf.InputError, match="least"):
        hpcmf.run(toy.problem(), tolerance=1e-4, max_samples={"fine": 10})


def test_restrictions_hold():
    problem = toy.problem()
    apart = hpcmf.run(problem, budget=2e4, uncoupled=[["fine", "coarse"]])
    assert (
        not any({"fine", "coarse"} <= set(group) for group in groups(apart)) and apart.evaluations["coarse"]
    )
    assert hpcmf.run(problem, budget=2e4, models=["fine", "coarse"]).evaluations["medium"] == 0
    pairs = groups(hpcmf.run(problem, budget=2e4, pilot=10, max_group_size=2))
    assert pairs.pop(("fine", "medium", "coarse")) == 10 and max(map(len, pairs)) == 2
    allowed = [["fine", "coarse"], ["coarse"]]
    assert list(map(list, groups(hpcmf.run(problem, budget=2e4, groups=allowed)))) == allowed
    assert sound(apart)


def test_a_model_may_lack_outputs_and_give_the_rest_in_its_own_order():
    models = [
        hpcmf.Model("fine", lambda x: [np.exp(x[0]), x[0] ** 2, np.sin(x[0])], 1),
        hpcmf.Model("partial", lambda x: np.c_[x, x**2 + 0.1 * x], 0.01, vectorized=True, outputs=["c", "b"]),
    ]
    result = hpcmf.run(
        hpcmf.Problem({"x": stats.uniform()}, ["a", "b", "c"], models), budget=400, targets=["b"]
    )
    assert all(sound(result, *pair) for pair in ((toy.MEAN, "a"), (1 / 3, "b"), (1 - np.cos(1), "c")))
    assert result.to_dict()["saving"]["b"] > 30


def test_stochastic_models_share_their_noise():
    models = [
        hpcmf.Model("fine", lambda x, generator: 2 + generator.normal(), 1, stochastic=True),
        hpcmf.Model("coarse", lambda x, generator: np.tanh(0.1 * generator.normal()), 0.01, stochastic=True),
    ]
    result = hpcmf.run(hpcmf.Problem({}, ["q"], models), budget=100)
    assert sound(result, 2) and result.to_dict()["saving"]["q"] > 30


@pytest.mark.parametrize("seed", range(5))
def test_measured_costs_leave_out_set_up_and_compilation_and_respect_the_budget(monkeypatch, seed):
    """The models advance the clock themselves, by times that scatter by half and drift upwards."""
    spent, chance = [], np.random.default_rng(seed)
    monkeypatch.setattr(evaluator, "time", SimpleNamespace(perf_counter=lambda: sum(spent), time=time.time))

    def taking(seconds, function):
        def model(x):
            spent.append(
                500 if len(spent) == 1 else seconds * chance.uniform(0.5, 1.5) * (1 + len(spent) / 1e5)
            )
            return function(x[0])

        return model

    fine = hpcmf.Model("fine", taking(20, np.exp), setup=lambda comm: spent.append(300))
    problem = hpcmf.Problem({"x": stats.uniform()}, ["q"], [fine, hpcmf.Model("coarse", taking(0.5, float))])
    result = hpcmf.run(problem, budget="1 core-hour", seed=seed)
    assert result.to_dict()["model_costs"] == pytest.approx({"fine": 20, "coarse": 0.5}, rel=0.2)
    assert 0.95 * 3600 < result.cost <= 3600 and sound(result)
    assert result.cost == pytest.approx(sum(spent[2:]) + 20, abs=6)


def test_an_unbiased_campaign_plans_once_with_measured_costs_too(tmp_path):
    models = [
        hpcmf.Model("fine", lambda x: time.sleep(1e-3) or np.exp(x[0])),
        hpcmf.Model("coarse", lambda x: x[0]),
    ]
    result = hpcmf.run(
        hpcmf.Problem({"x": stats.uniform()}, ["q"], models), tmp_path, budget=0.3, unbiased=True
    )
    assert len(Stored(tmp_path).state["plans"]) == 1 and sound(result)


def hierarchy(levels=9):
    """Bias h², a random error h² cos(πy), and cost 1/h²."""

    def level(h):
        return lambda x: x[:, 0] + h**2 * (1 + np.cos(np.pi * x[:, 1]) + h * np.cos(2 * np.pi * x[:, 1]))

    sizes = 0.5 ** np.arange(levels, 0, -1)
    models = [hpcmf.Model(f"h{round(1 / h)}", level(h), h**-2, vectorized=True, fidelity=h) for h in sizes]
    return hpcmf.Problem({"x": stats.uniform(), "y": stats.uniform()}, ["q"], models)


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc", "mc"])
def test_the_multilevel_mode_meets_a_mean_squared_error_without_the_finest_levels(method):
    results = [hpcmf.run(hierarchy(), mse=4e-6, method=method, seed=seed) for seed in range(12)]
    found = results[0].to_dict()["multilevel"]
    assert found["finest"] == "h32" and found["sufficient"] and results[0].evaluations["h64"] == 0
    assert found["rates"]["q"] == pytest.approx({"alpha": 2, "beta": 4, "gamma": 2}, rel=0.1)
    assert found["bias"]["q"] == pytest.approx(32**-2, rel=0.5)
    assert (
        np.mean([(result.mean["q"] - 0.5) ** 2 for result in results]) < 4e-6 * stats.chi2.ppf(0.999, 12) / 12
    )


def test_a_finest_level_that_is_not_enough_is_reported():
    result = hpcmf.run(hierarchy(3), mse=1e-5)
    assert not result.to_dict()["multilevel"]["sufficient"]
    assert "'h8', is not enough" in result.warnings[0] and "Add a level" in result.warnings[0]


def test_extrapolated_models_stay_out_of_the_pilot():
    options = {
        "budget": 2e5,
        "max_samples": {"h64": 2},
        "pilot": {"samples": 30, "extrapolate": ["h64", "h32"]},
    }
    assert hpcmf.run(hierarchy(6), plan_only=True, **options).evaluations["h32"] == 0
    results = [hpcmf.run(hierarchy(6), seed=seed, **options) for seed in range(30)]
    assert {result.evaluations["h64"] for result in results} <= {1, 2}
    assert 0.6 < np.std([(result.mean["q"] - 0.5 - 64**-2) / result.stderr["q"] for result in results]) < 1.4


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "Give a `budget` or a `tolerance`"),
        ({"budget": 1e4, "tolerance": 0.1}, "not both"),
        ({"budget": -1}, "not a budget"),
        ({"budget": 1e30}, "limit"),
        ({"budget": "2 core-hours"}, "declares a cost"),
        ({"budget": 50}, "costs 100"),
        ({"budget": 1000, "pilot": 30}, "at least 3123"),
        ({"budget": 1e4, "method": "mlbleu"}, "Did you mean 'mlblue'"),
        ({"budget": 1e4, "max_sample": {}}, "Did you mean 'max_samples'"),
        ({"budget": 1e4, "max_samples": {"fine": 1}}, "extrapolate"),
        ({"budget": 1e4, "models": ["coarse"]}, "rule out the high-fidelity"),
        ({"tolerance": 0.1, "method": "mfmc-gruber"}, "takes a budget"),
        ({"tolerance": "small"}, "not a tolerance"),
        ({"tolerance": {"z": 1}}, "Unknown output"),
        ({"mse": 1e-3}, "needs a `fidelity`"),
    ],
)
def test_bad_settings_are_refused_before_any_evaluation(options, message, tmp_path):
    with pytest.raises(hpcmf.InputError, match=message):
        hpcmf.run(toy.problem(log=tmp_path / "log"), **options)
    assert not toy.logged(tmp_path / "log")


def test_known_statistics_of_a_standard_deviation_plan_for_it(tmp_path):
    goal = {"tolerance": {"sd(q)": 0.004}}
    first = hpcmf.run(toy.problem(), tmp_path, **goal)
    plan = hpcmf.run(toy.problem(), pilot=tmp_path, plan_only=True, **goal).to_dict()["plan"]
    assert plan["cost"] == pytest.approx(first.cost, rel=0.3)


def test_a_cheap_vectorised_model_is_timed_on_more_than_the_pilot():
    models = [
        hpcmf.Model("fine", lambda x: np.exp(x[0])),
        hpcmf.Model("coarse", lambda x: x, vectorized=True),
    ]
    problem = hpcmf.Problem({"x": stats.uniform()}, ["q"], models)
    planned = hpcmf.run(problem, tolerance=0.01, pilot=10, plan_only=True)
    assert planned.to_dict()["model_costs"]["coarse"] * planned.evaluations["coarse"] >= 0.005
