"""Models that agree on the pilot and differ on something rare, and the guards against them."""

import numpy as np
import pytest
import toy
from coverage_study import Case, measure
from exact_problems import PROBLEMS
from mse_study import measure as measure_mse
from scipy import stats

import hpcmf


def pair(fine, coarse):
    models = [
        hpcmf.Model("fine", fine, 1, vectorized=True),
        hpcmf.Model("coarse", coarse, 0.01, vectorized=True),
    ]
    return hpcmf.Problem({"x": stats.uniform(), "z": stats.uniform()}, ["y"], models)


def smooth(x):
    return np.exp(x[:, 0])


def close(x):
    return smooth(x) + 1e-3 * np.sin(9 * x[:, 1])


@pytest.mark.parametrize(
    "coarse",
    [
        smooth,
        lambda x: 3 - 0.7 * smooth(x),
        lambda x: smooth(x).astype(np.float32),
        lambda x: smooth(x).round(5),
    ],
    ids=["same", "rescaled", "single-precision", "printed"],
)
def test_exact_agreement_is_credited_with_half_a_jump(coarse):
    result = hpcmf.run(pair(smooth, coarse), budget=128)
    runs = result.evaluations["fine"]
    assert result.stderr["y"] > 0.8 * np.sqrt(0.5 * 4 * 0.242) / runs
    assert "agreed exactly" in str(result.warnings) and "singular" not in str(result.warnings)


def test_a_close_but_inexact_surrogate_is_trusted():
    result = hpcmf.run(PROBLEMS["borehole"]().problem, budget=128)
    assert result.to_dict()["saving"]["y"] > 70 and not result.warnings


@pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mlmc"])
def test_the_high_fidelity_runs_grow_with_the_budget(method):
    runs = [
        hpcmf.run(pair(smooth, close), budget=b, method=method).evaluations["fine"] for b in (128, 1024, 1e4)
    ]
    assert runs == pytest.approx([21, 170, 1000], abs=1)


def test_they_grow_with_a_tolerance_too():
    result = hpcmf.run(pair(smooth, close), tolerance=0.002)
    assert result.cost / 7.5 < result.evaluations["fine"] < result.cost / 5


def test_a_contradiction_of_the_pilot_changes_the_plan():
    """The pilot of 45 misses the jump in two campaigns of five, and the floor then finds it."""
    results = [hpcmf.run(PROBLEMS["switch-inexact"]().problem, budget=1024, seed=seed) for seed in range(20)]
    assert sum(result.evaluations["m0"] > 500 for result in results) >= 18


@pytest.mark.parametrize("goal", [{"budget": 300}, {"tolerance": 0.01}])
@pytest.mark.parametrize("method", ["mlblue", "acv-is", "mfmc", "mlmc"])
def test_floors_are_met(goal, method):
    result = hpcmf.run(pair(smooth, close), method=method, min_samples={"fine": 200, "coarse": 5000}, **goal)
    assert result.evaluations["fine"] >= 200 and result.evaluations["coarse"] >= 5000
    assert (
        result.cost <= goal.get("budget", 260) and abs(result.mean["y"] - toy.MEAN) < 4 * result.stderr["y"]
    )


def test_a_floor_of_the_users_replaces_ours_and_extends_a_campaign(tmp_path):
    problem, settings = pair(smooth, close), {"tolerance": 0.002, "pilot": 20}
    assert hpcmf.run(problem, tmp_path, min_samples={"fine": 0}, **settings).evaluations["fine"] < 25
    assert hpcmf.run(problem, tmp_path, min_samples={"fine": 60}, **settings).evaluations["fine"] == 60


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"min_samples": {"fine": 200}}, "alone costs 200"),
        ({"min_samples": {"fin": 2}}, "Unknown model"),
        ({"min_samples": {"fine": 20}, "max_samples": {"fine": 10}}, "above its `max_samples`"),
        ({"min_samples": {"coarse": 20}, "method": "mc"}, "rule out"),
    ],
)
def test_floors_that_cannot_be_met_are_refused(settings, message):
    with pytest.raises(hpcmf.InputError, match=message):
        hpcmf.run(pair(smooth, close), budget=100, **settings)


def test_the_blind_spot_is_the_share_that_the_runs_miss_one_time_in_twenty(tmp_path):
    result = hpcmf.run(pair(smooth, close), tmp_path, budget=600)
    assert stats.binom.pmf(0, result.evaluations["fine"], result.blind_spot) == pytest.approx(0.05)
    assert hpcmf.load(tmp_path).to_dict()["blind_spot"] == result.blind_spot
    assert f"on {100 * result.blind_spot:.2g}% of the inputs" in repr(result)


@pytest.mark.parametrize("problem", ["digital", "fragile"])
def test_intervals_hold_for_a_digital_payoff_and_a_failing_surrogate(problem):
    figures = measure(Case(problem), 50)
    assert figures.coverage[0] >= 0.86 and 0.5 < figures.printed_saving[0] / figures.saving[0] < 2


def test_a_failing_surrogate_loses_no_sample_and_is_reported(tmp_path):
    exact = PROBLEMS["fragile"]()
    result = hpcmf.run(exact.problem, tmp_path, budget=500, quantities="sd(y)", on_failure="drop")
    assert result.evaluations["m2"] == sum(
        each["samples"] for each in result.groups if "m2" in each["models"]
    )
    assert "stands in" in str(result.warnings) and "conditional" not in str(result.warnings)
    assert abs(result.mean["sd(y)"] - 10.8446**0.5) < 4 * result.stderr["sd(y)"]
    assert abs(hpcmf.load(tmp_path).cdf("y", 2.5).value - 0.5) < 0.05


def test_a_budget_of_five_runs_still_gains():
    figures = measure(Case("ishigami", budget=5), 100)
    assert figures.saving[0] > 5 and figures.coverage[0] >= 0.85


@pytest.mark.parametrize("method", ["mlblue", "mlmc", "mc"])
def test_levels_that_agree_on_the_pilot_are_not_converged(method):
    error, insufficient, levels = measure_mse("digital", 0.25, 6, method)
    assert error < stats.chi2.ppf(0.999, 6) / 6 and not insufficient
    assert not levels.keys() & {"n1", "n2", "n4"}


def test_a_level_that_fails_is_not_taken_as_the_finest():
    def level(n):
        def function(x):
            return np.where((n <= 16) & (x[:, 0] > 0.7), np.nan, x[:, 0] + x[:, 1] / n**2)

        return hpcmf.Model(f"n{n}", function, n**2, vectorized=True, fidelity=1 / n)

    problem = hpcmf.Problem(
        {"x": stats.uniform(), "z": stats.uniform()}, ["y"], [level(2**k) for k in range(8, 1, -1)]
    )
    result = hpcmf.run(problem, mse=1e-4, on_failure="drop")
    assert result.to_dict()["multilevel"]["finest"] == "n32" and abs(result.mean["y"] - 0.5) < 0.03
