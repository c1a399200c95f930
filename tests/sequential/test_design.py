"""Whole designs in one process, against problems whose answers are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sequential.designs import GRID, TRUE_SET, UNIT, error, forrester_with, quick

import hpcmf
from hpcmf.problems import forrester


@pytest.fixture(scope="module")
def standard():
    return hpcmf.design(forrester.problem, threshold=10.0, budget=13.5, seed=1)


def test_forrester_set_and_probability(standard):
    assert standard.state == "complete" and standard.warnings == []
    assert standard.cost == 13.5 == standard.evaluations["high"] + standard.evaluations["low"] / 4
    assert (standard.history[0].count, standard.history[0].cost) == (9, 4.5)
    assert error(standard) < 0.08 < error(standard.at_cost(4.5))
    assert standard.probability == pytest.approx(standard.exceedance(GRID).mean(), abs=1e-3)
    assert abs(standard.probability - TRUE_SET.mean()) < math.sqrt(standard.uncertainty) < 0.08


def test_the_emulators_mean_and_percentiles_are_those_of_the_function():
    result, exact = (
        quick(budget=20, threshold=None),
        np.array([forrester.problem.evaluate("high", x) for x in GRID]),
    )
    assert result.emulated_mean == pytest.approx(exact.mean(), abs=0.05)
    assert result.emulated_quantile(0.9) == pytest.approx(np.quantile(exact, 0.9), abs=0.3)
    assert result.to_dict()["emulated_quantiles"]["0.5"] == pytest.approx(np.median(exact), abs=0.1)
    assert "Of the emulator, with no error bar" in str(result)


def test_single_level_designs_do_worse(standard):
    high, low = (quick(budget=13.5, levels=[name]) for name in ("high", "low"))
    assert high.evaluations == {"high": 12, "low": 6} and low.evaluations == {"high": 3, "low": 42}
    assert error(standard) < error(high) < error(low)
    assert "only 3 good runs of 'high'" in low.warnings[0]


def test_pareto_front_trades_cost_for_uncertainty(standard):
    early = standard.at_cost(6)
    front = early.pareto()
    assert [(option.model, option.cost) for option in front] == [("low", 0.25), ("high", 1.0)]
    assert early.uncertainty > front[0].uncertainty > front[1].uncertainty > 0


def test_units_do_not_matter():
    def rescaled(model):
        return replace(
            model, function=lambda x: 1e-9 * model.function((x - 5e6) / 1e3) + 1e-4, cost=60 * model.cost
        )

    problem = hpcmf.Problem({"x": stats.uniform(5e6, 1e3)}, ["f"], [*map(rescaled, forrester.problem.models)])
    plain, scaled = quick(budget=6), quick(problem, threshold=1e-8 + 1e-4, budget=360)
    assert scaled.evaluations == plain.evaluations
    np.testing.assert_allclose(scaled.exceedance(5e6 + 1e3 * GRID), plain.exceedance(GRID), atol=0.02)


@pytest.mark.parametrize("process", ["autoregressive", "additive"])
def test_without_a_threshold_it_builds_an_emulator(process):
    result = quick(threshold=None, budget=16, process=process)
    mean, deviation = result.predict(GRID)
    assert result.probability is None
    assert result.uncertainty == pytest.approx(np.mean(deviation**2), rel=0.02)
    assert (
        np.mean((mean - forrester.high(GRID)) ** 2)
        < 2 * result.uncertainty
        < 0.01 * forrester.high(GRID).var()
    )
    assert np.mean((result.exceedance(GRID, threshold=10) > 0.5) == TRUE_SET) > 0.9


def noisy_plane(mesh, cost):
    def function(x, rng):
        return x[0] + x[1] + mesh**2 * math.cos(x[0]) + 0.5 * rng.standard_normal()

    return hpcmf.Model(f"h={mesh}", function, cost, stochastic=True, fidelity=mesh)


@pytest.mark.parametrize("given", ["fixed", "sampler", "points", "table"])
def test_stochastic_probability_over_a_measure(given, tmp_path):
    """With a ~ N(0, 1), b = 0.5 and noise of deviation 0.5, the output is N(0.5, 1.25)."""
    models = [noisy_plane(0.01, 1), noisy_plane(0.3, 0.3), noisy_plane(1.0, 0.1)]
    problem = hpcmf.Problem({"a": stats.norm(), "b": stats.uniform(-1, 2)}, ["y"], models)
    options = {"fixed": {"b": 0.5}}
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    if given == "sampler":
        problem = hpcmf.Problem(["a", "b"], ["y"], models, sampler=lambda rng, n: rng.standard_normal((n, 2)))
    elif given == "points":
        options = {"measure": np.column_stack([nodes, np.full(30, 0.5)]), "weights": weights}
    elif given == "table":
        np.savetxt(
            tmp_path / "m.csv",
            np.column_stack([weights, nodes]),
            delimiter=",",
            header="weight,a",
            comments="",
        )
        options["measure"] = tmp_path / "m.csv"
    result = quick(problem, threshold=1.5, budget=25, **options)
    exact = stats.norm(0.5, math.sqrt(1.25)).sf(1.5)
    assert abs(result.probability - exact) < 2 * math.sqrt(result.uncertainty) < 0.1
    if "fixed" in options:
        assert {run.inputs[1] for run in result.runs[result.history[0].count :]} == {0.5}


def test_a_continuous_fidelity_is_chosen_run_by_run():
    model = hpcmf.Model("solver", lambda x: math.sin(9 * x[0]) + x[1] ** 2 * math.cos(25 * x[0]), cost=1)
    problem = hpcmf.Problem(UNIT | {"h": stats.uniform(0.1, 0.9)}, ["y"], [model])
    options = {"threshold": 0.5, "fidelity": "h", "cost_exponent": 2, "initial": [1, 4, 8]}
    result = quick(problem, budget=4, **options)
    meshes = np.array([run.inputs[1] for run in result.runs])
    assert result.cost == pytest.approx(np.sum((0.1 / meshes) ** 2)) and result.cost <= 4 + 1e-6
    assert meshes.min() >= 0.1 and meshes.max() <= 1 and len(set(meshes)) > 10
    finest = np.sin(9 * GRID) + 0.01 * np.cos(25 * GRID)
    assert abs(result.probability - np.mean(finest > 0.5)) < math.sqrt(result.uncertainty) < 0.15
    # The ideal simulator cannot be run, so the doubt about it stays even where the finest mesh has been.
    ideal = quick(problem, budget=1.48, reference=0, **options)
    u = ideal.runs[0].inputs[0]
    mean, deviation = ideal.predict([u])
    assert 10 * result.predict([u])[1] < abs(mean - math.sin(9 * u)) < 3 * deviation


def test_failed_runs_are_kept_paid_for_and_avoided():
    def crash(name, u, value):
        if name == "low" and 0.55 < u < 0.8:
            raise RuntimeError("diverged")
        return value

    result = quick(forrester_with(crash), budget=13.5)
    failed = [run for run in result.runs if run.failed]
    assert 0 < len(failed) == result.failed <= 8 and result.cost == 13.5
    assert all("diverged" in run.error for run in failed) and "diverged" in result.warnings[0]
    assert np.diff(np.sort([run.inputs[0] for run in failed])).min() > 1e-3
    assert error(result) < 0.15


def test_a_model_that_never_works_is_given_up():
    result = quick(
        forrester_with(lambda name, u, value: value * (np.nan if name == "low" else 1)), budget=13.5
    )
    assert result.evaluations == {"high": 12, "low": 6} and result.failed == 6
    with pytest.raises(hpcmf.ModelError, match="(?s)9 of the 9 initial runs failed.*NaN"):
        quick(forrester_with(lambda name, u, value: value * np.nan))


def test_a_region_that_the_initial_design_misses_is_found():
    model = hpcmf.Model("bump", lambda x: x[0] + 20 * max(1 - ((x[0] - 0.5) / 0.04) ** 2, 0) ** 3, cost=1)
    result = quick(hpcmf.Problem(UNIT, ["y"], [model]), budget=30, initial=[4])
    assert result.history[0].probability < 1e-6
    assert result.probability == pytest.approx(0.08 * math.sqrt(1 - (9.5 / 20) ** (1 / 3)), rel=0.1)


def test_a_constant_output_and_discrete_inputs_end_cleanly():
    constant = quick(hpcmf.Problem(UNIT, ["y"], [hpcmf.Model("flat", lambda x: 3.0, cost=1)]))
    assert constant.probability == 0 and "integration points" in constant.warnings[-1]
    dice = hpcmf.Problem(
        {"n": stats.randint(1, 7)}, ["y"], [hpcmf.Model("square", lambda x: x[0] ** 2, cost=1)]
    )
    result = quick(dice, budget=50, initial=[3])
    assert result.cost <= 6 and result.probability == pytest.approx(0.5, abs=0.01)


def test_max_runs_goes_to_the_best_runs_whatever_they_cost():
    result = quick(budget=1e6, max_runs=24)
    assert len(result.runs) == 24 and error(result) < 0.12 and "`max_runs`" in result.warnings[0]


def test_measured_costs_are_the_run_times():
    problem = hpcmf.Problem(UNIT, ["f"], [replace(model, cost=None) for model in forrester.problem.models])
    result = quick(problem, budget="1 core-hour", max_runs=24)
    assert (result.budget, len(result.runs)) == (3600, 24) and error(result) < 0.12
    assert result.cost == pytest.approx(sum(run.seconds for run in result.runs)) and result.cost > 0


@pytest.mark.parametrize(("factor", "offset"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
def test_a_coarse_model_may_have_units_of_its_own(factor, offset):
    problem = forrester_with(lambda name, u, value: value * factor + offset if name == "low" else value)
    assert error(quick(problem, budget=13.5)) < 0.08


def test_the_chosen_output_is_followed_in_models_that_give_it():
    high, low = (model.function for model in forrester.problem.models)
    models = [
        hpcmf.Model("high", lambda u: np.column_stack([u, u, high(u)]), 1, vectorized=True),
        hpcmf.Model("other", lambda u: [0, 0], 0.5, outputs=["shape"]),
        hpcmf.Model("low", low, 0.25, vectorized=True, outputs=["f"]),
    ]
    result = quick(hpcmf.Problem(UNIT, [hpcmf.Field("shape", 2), "f"], models), output="f", budget=6)
    assert result.to_dict() == quick(budget=6).to_dict()


def test_too_few_integration_points_for_a_rare_event_are_reported():
    model = hpcmf.Model("sum", lambda x: x.sum(), cost=1)
    problem = hpcmf.Problem({name: stats.norm() for name in "abcd"}, ["y"], [model])
    few, many = (quick(problem, threshold=4, budget=30, integration_points=n) for n in (1024, 2**15))
    assert "Raise `integration_points`" in few.warnings[-1] and many.warnings == []
    assert abs(many.probability - stats.norm.sf(2)) < 3 * many.deviation < 0.002


def earlier_table(path, extra=""):
    lines = [
        f"{model.name};{u};{model.function(np.array([[u]]))[0]}"
        for model, points in zip(
            forrester.problem.models, [(0.1, 0.5, 0.9), (0.1, 0.3, 0.5, 0.7, 0.9)], strict=True
        )
        for u in points
    ]
    path.write_text("\n".join(["Model;u;f", *lines, extra]))
    return path


def test_earlier_runs_replace_the_initial_design(tmp_path):
    repeats = "\n".join(f"high;{u!r};{forrester.high(np.array([[u]]))[0]}" for u in (0.5, 0.5 + 1e-12))
    calls = []
    problem = forrester_with(lambda name, u, value: calls.append(u) or value)
    result = quick(problem, budget=15, initial=earlier_table(tmp_path / "runs.csv", f"{repeats}\nlow;0.95;"))
    assert result.history[0].cost == 6.5 and len(calls) == len(result.runs) - 11
    assert result.failed == 1 and len(result.warnings) == 1 and error(result) < 0.1


def test_earlier_runs_that_disagree_are_reported(tmp_path):
    result = quick(budget=6, initial=earlier_table(tmp_path / "runs.csv", "low;0.3;1.0"))
    assert any("stochastic=True" in warning for warning in result.warnings)


def test_a_region_missed_after_a_tiny_initial_design_is_suspected():
    result = quick(budget=13.5, initial=[2, 4], seed=15)
    assert error(result) < 0.15 or "may have been missed" in result.warnings[0]


def test_a_jump_is_reported():
    problem = hpcmf.Problem(UNIT, ["y"], [hpcmf.Model("step", lambda x: x[0] + 20.0 * (x[0] > 0.37), cost=1)])
    result = quick(problem, budget=40, initial=[40])
    assert any("standard deviations" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2}, "initial design costs 2.5"),
        ({"budget": -1}, "budget"),
        ({"budget": "2 core-hours"}, "declares a cost"),
        ({"threshold": math.nan}, "threshold"),
        ({"treshold": 3}, "Did you mean 'threshold'"),
        ({"output": "g"}, "Unknown output"),
        ({"levels": ["hihg"]}, "Did you mean 'high'"),
        ({"initial": {"lo": 4}}, "Did you mean 'low'"),
        ({"initial": [4]}, "needs 2 counts"),
        ({"initial": [1, 0]}, "at least 2 runs"),
        ({"initial": [2, 10**9]}, "max_runs"),
        ({"initial": "missing.csv"}, "missing.csv"),
        ({"max_runs": 10**6}, "2000"),
        ({"reference": 0}, "additive"),
        ({"smoothness": 2}, "0.5, 1.5 or 2.5"),
        ({"fixed": {"v": 1}}, "Unknown input"),
        ({"measure": np.ones((3, 2))}, "columns u"),
        ({"measure": [0.1, 0.2], "weights": [1, -1]}, "none negative"),
        ({"weights": [1]}, "needs the points"),
        ({"cost_exponent": 2}, "needs `fidelity`"),
    ],
)
def test_bad_settings_are_refused_before_any_run(options, message):
    calls = []
    with pytest.raises(hpcmf.InputError, match=message):
        quick(forrester_with(lambda *run: calls.append(run)), **options)
    assert not calls


def test_bad_points_are_refused(standard):
    for points in [[0.1, 0.2]], [np.nan], "many":
        with pytest.raises(hpcmf.InputError, match="array of points"):
            standard.exceedance(points)
    assert standard.exceedance(np.empty((0, 1))).shape == (0,)
