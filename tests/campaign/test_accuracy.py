import numpy as np
import pytest
import toy
from coverage_study import Case, measure, usual_coverage
from exact_problems import PROBLEMS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hpcmf

METHODS = ["mlblue", "acv-is", "mfmc", "mfmc-gruber", "mlmc", "mc"]


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc", "mc"])
def test_predicted_variance_matches_replicated_runs(method):
    exact, runs = PROBLEMS["multi-output"](), 150
    plan = hpcmf.allocate(exact.statistics(), budget=600, method=method)
    known = {"method": method, "budget": 600, "pilot": {"statistics": exact.statistics()}, "unbiased": True}
    results = [hpcmf.run(exact.problem, seed=seed, **known) for seed in range(runs)]
    assert results[0].evaluations == plan.evaluations
    errors = np.array([list(result.mean.values()) for result in results]) - exact.means
    low, high = stats.chi2.interval(0.999, runs)
    assert all(low < each < high for each in (errors**2).sum(axis=0) / plan.variance)
    reported = np.mean([np.square(list(result.stderr.values())) for result in results], axis=0)
    np.testing.assert_allclose(reported, plan.variance, rtol=0.1)


@pytest.mark.timeout(600)  # it computes for 90 s, on cores that it shares
def test_a_small_coverage_study_that_the_usual_interval_fails():
    """Each case meets the study's targets within three standard errors, and all together within one."""
    runs = 120
    cases = [
        Case("smooth", "mlblue", "10", "budget", 111),
        Case("skewed", "mlmc", "30", "tolerance", 333),
        Case("collinear", "mlblue", "10", "budget", 200),
        Case("multi-output", "mlblue", "10", "tolerance", 112),
        Case("switch", "mfmc"),
    ]
    found = [measure(case, runs) for case in cases]
    for case, figures in zip(cases[:-1], found, strict=False):
        assert figures.coverage.min() >= 0.93 - 3 * np.sqrt(0.05 * 0.95 / runs)
        assert np.abs(figures.bias).max() < 0.1 + 3 / np.sqrt(runs)
        assert figures.error.max() < (1.3 if case.goal == "budget" else 1.1**2) * (1 + 3 * np.sqrt(2 / runs))
    assert np.mean([figures.coverage.mean() for figures in found]) >= 0.92
    usual = [usual_coverage(case, runs).mean() for case in cases]
    assert np.mean(usual[:-1]) < 0.9 and usual[-1] < 0.5


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc", "mc"])
def test_an_offset_of_1e9_costs_no_accuracy(method):
    plain, offset = (hpcmf.run(toy.problem(shift=shift), budget=2e4, method=method) for shift in (0, 1e9))
    assert offset.stderr["q"] == pytest.approx(plain.stderr["q"], rel=1e-3 if method != "mc" else 1e-6)
    assert offset.mean["q"] - 1e9 == pytest.approx(plain.mean["q"], abs=0.01 * plain.stderr["q"])


@settings(max_examples=60)
@given(st.sampled_from(METHODS), st.floats(100, 3e4), st.integers(0, 99), st.booleans())
def test_the_budget_is_never_exceeded_and_the_accounts_add_up(method, budget, seed, unbiased):
    problem = toy.problem()
    result = hpcmf.run(problem, budget=budget, method=method, seed=seed, unbiased=unbiased)
    costs = {model.name: model.cost for model in problem.models}
    assert result.cost == pytest.approx(sum(costs[name] * n for name, n in result.evaluations.items()))
    assert budget - 105 < result.cost <= budget or method == "mfmc-gruber" and result.cost <= budget
    for name, count in result.evaluations.items():
        used = sum(group["samples"] for group in result.groups if name in group["models"])
        assert used == count or (unbiased and used < count)
    assert np.isfinite(result.mean["q"])
    assert np.isfinite(result.stderr["q"]) or "no error bar" in str(result.warnings)


@pytest.mark.parametrize(
    "tolerance, limit", [(0.004, 0.004), ("0.2%", 0.002 * toy.MEAN), ("0,01 SD", 0.00492)]
)
def test_a_tolerance_is_met_with_little_to_spare(tolerance, limit):
    result = hpcmf.run(toy.problem(), tolerance=tolerance)
    assert 0.85 * limit < result.stderr["q"] <= 1.05 * limit
    assert abs(result.mean["q"] - toy.MEAN) < 4 * result.stderr["q"]


def vectorised(*functions, outputs=("y",)):
    models = [hpcmf.Model(f"m{i}", f, 10.0**-i, vectorized=True) for i, f in enumerate(functions)]
    return hpcmf.Problem({"x": stats.uniform()}, outputs, models)


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc"])
@pytest.mark.parametrize("goal", [{"budget": 500}, {"tolerance": 0.003}])
@pytest.mark.parametrize(
    "surrogates",
    [
        [np.exp, np.exp],
        [lambda x: 0.1 + 0 * x, np.sqrt],
        [lambda x: -1e6 * np.sinh(x), lambda x: np.cos(200 * np.pi * x)],
        [lambda x: x > 0.98],
    ],
    ids=["duplicates", "constant", "negative-and-useless", "nearly-constant"],
)
def test_awkward_surrogates_do_no_harm(method, goal, surrogates):
    result = hpcmf.run(vectorised(np.exp, *surrogates), method=method, **goal)
    assert abs(result.mean["y"] - toy.MEAN) < 4 * result.stderr["y"]
    assert result.stderr["y"] ** 2 * result.cost < 1.4 * 0.242


@pytest.mark.parametrize("goal", [{"budget": 100}, {"tolerance": "1%"}])
def test_a_constant_output_is_exact_and_said_to_be_constant(goal):
    problem = vectorised(lambda x: np.c_[np.exp(x), 0.1 + 0 * x], lambda x: np.c_[x, x], outputs=["y", "c"])
    result = hpcmf.run(problem, **goal)
    assert (result.mean["c"], result.stderr["c"]) == (0.1, 0)
    assert "'c' did not vary" in str(result.warnings)


def test_heavy_tails_and_tiny_groups_are_warned_of():
    heavy = [hpcmf.run(vectorised(lambda x: x**-0.9), budget=300, seed=seed) for seed in range(10)]
    assert sum("heavy tail" in str(result.warnings) for result in heavy) >= 7
    assert "too few samples" in str(hpcmf.run(vectorised(np.exp), budget=4).warnings)
    assert not hpcmf.run(vectorised(np.exp, np.sinh), budget=300).warnings


def test_plain_monte_carlo_gives_students_interval():
    seen = []
    result = hpcmf.run(vectorised(lambda x: seen.extend(x[:, 0]) or x), budget=12)
    expected = stats.ttest_1samp(seen, 0).confidence_interval(0.9)
    assert result.interval(0.9)["y"] == pytest.approx(tuple(expected), rel=1e-12)
