"""Statistics beyond the mean, against the closed forms of a lognormal output and of a random field."""

import numpy as np
import pytest
from scipy import stats

import hpcmf

TRUTH = stats.lognorm(0.3)
EXACT = {
    "var(y)": TRUTH.var(),
    "sd(y)": TRUTH.std(),
    "P(y > 1.4)": TRUTH.sf(1.4),
    "P(y<=0.9)": TRUTH.cdf(0.9),
}


def lognormal():
    def fine(z):
        return np.exp(0.3 * z[:, 0])

    def biased(z):
        return 5 - 2 * np.exp(0.3 * z[:, 0] + 0.02 * z[:, 1])

    models = [
        hpcmf.Model("fine", fine, 1, vectorized=True),
        hpcmf.Model("biased", biased, 0.01, vectorized=True),
    ]
    return hpcmf.Problem({"a": stats.norm(), "b": stats.norm()}, ["y"], models)


def standardised(pairs):
    """Errors over their standard errors must look like standard normal numbers."""
    scores = np.array([error / stderr for error, stderr in pairs])
    assert abs(scores.mean()) < 0.1 + 3.3 / np.sqrt(len(scores))
    assert 0.7 < scores.std() < 1.3


def test_error_bars_of_variances_and_probabilities_hold():
    results = [hpcmf.run(lognormal(), budget=1000, quantities=list(EXACT), seed=seed) for seed in range(100)]
    for name, exact in EXACT.items():
        standardised((result.mean[name] - exact, result.stderr[name]) for result in results)
        assert np.median([result.to_dict()["saving"][name] for result in results]) > 2


@pytest.mark.parametrize("name", ["sd(y)", "P(y > 1.4)"])
def test_a_quantity_can_be_the_target(name):
    aimed = hpcmf.run(lognormal(), tolerance={name: "1%"})
    assert 0.007 < aimed.stderr[name] / EXACT[name] < 0.0104
    runs = [
        hpcmf.run(lognormal(), budget=3000, quantities=[name, "P(y > 1.4)"], targets=[each])
        for each in ("y", name)
    ]
    assert runs[1].evaluations["fine"] > runs[0].evaluations["fine"]


def test_an_event_that_the_pilot_missed_is_not_taken_for_impossible():
    name, exact = "P(y > 2.3)", TRUTH.sf(2.3)
    result = hpcmf.run(lognormal(), tolerance={name: 3e-4}, pilot=20)
    assert abs(result.mean[name] - exact) < 4 * result.stderr[name] < exact / 2
    never = hpcmf.run(lognormal(), budget=100, quantities=["P(y > 50)"])
    assert never.mean["P(y > 50)"] == 0 < never.stderr["P(y > 50)"]
    assert "too few samples fell on one side" in str(never.warnings)


def test_quantiles_and_the_distribution_function_hold():
    results = [hpcmf.run(lognormal(), budget=1500, seed=seed) for seed in range(40)]
    quantiles, points = (
        [each.quantile("y", 0.9) for each in results],
        [each.cdf("y", 1.1) for each in results],
    )
    standardised((point.value - TRUTH.ppf(0.9), point.stderr) for point in quantiles)
    standardised((point.value - TRUTH.cdf(1.1), point.stderr) for point in points)
    plain = hpcmf.run(lognormal(), budget=1500, method="mc")
    assert np.median([point.stderr for point in points]) < 0.8 * plain.cdf("y", 1.1).stderr
    assert plain.quantile("y", 0.99999).interval[1] == np.inf


def test_a_fields_error_is_measured_in_its_inner_product():
    grid = np.linspace(0, 1, 9)
    mass = np.diag(1 + 9 * grid) + np.diag(np.full(8, 0.4), 1) + np.diag(np.full(8, 0.4), -1)

    def model(terms):
        return lambda z: sum((z * grid) ** k / np.prod(range(1, k + 1)) for k in range(terms))

    models = [hpcmf.Model("fine", lambda z: np.exp(z * grid), 1, vectorized=True)]
    models += [
        hpcmf.Model(f"taylor{n}", model(n), cost, vectorized=True) for n, cost in ((3, 0.1), (2, 0.01))
    ]
    problem = hpcmf.Problem({"z": stats.uniform()}, [hpcmf.Field("u", 9, mass)], models)
    exact = np.r_[1, np.expm1(grid[1:]) / grid[1:]]
    results = [hpcmf.run(problem, budget=200, seed=seed) for seed in range(100)]
    errors = np.array([result.mean["u"] - exact for result in results])
    reported = np.mean([result.stderr["u"] ** 2 for result in results])
    assert np.mean(((errors @ mass) * errors).sum(axis=1)) == pytest.approx(reported, rel=0.45)
    bands = np.array([result.interval()["u"] for result in results])
    assert 0.88 < np.mean((bands[:, 0, 1:] < exact[1:]) & (exact[1:] < bands[:, 1, 1:])) < 0.995


@pytest.mark.parametrize(
    "name, message",
    [("sd(z)", "Unknown output 'z'"), ("skew(y)", "not a quantity"), ("P(y > a)", "not a number")],
)
def test_a_malformed_quantity_is_refused(name, message):
    with pytest.raises(hpcmf.InputError, match=message):
        hpcmf.run(lognormal(), budget=100, quantities=[name])


def identity(distribution, **options):
    model = hpcmf.Model("m", lambda x: np.where(x == 0, np.nan, x), 1, vectorized=True)
    return hpcmf.run(hpcmf.Problem({"x": distribution}, ["y"], [model]), on_failure="drop", **options)


@pytest.mark.parametrize("probability", [0.05, 0.5, 0.99])
def test_quantiles_of_a_very_skewed_output(probability):
    truth, result = stats.lognorm(3), identity(stats.lognorm(3), budget=5000)
    point, exact = result.quantile("y", probability), truth.ppf(probability)
    assert abs(point.value - exact) < 3.5 * point.stderr
    assert point.stderr == pytest.approx(
        np.sqrt(probability * (1 - probability) / 5000) / truth.pdf(exact), rel=0.5
    )


def test_quantiles_of_a_discrete_output_and_of_too_few_samples():
    assert identity(stats.poisson(3), budget=5000).quantile("y", 0.5).interval == (3, 3)
    assert identity(stats.norm(), budget=1).quantile("y", 0.5).interval == (-np.inf, np.inf)


def test_surrogates_still_help_with_an_event_that_the_first_pilot_missed():
    name = "P(y > 1.8)"
    results = [hpcmf.run(lognormal(), budget=4000, pilot=10, targets=[name], seed=seed) for seed in range(8)]
    assert all(result.evaluations["biased"] > 10 * result.evaluations["fine"] for result in results)


def scaled(scale):
    models = [
        hpcmf.Model("fine", lambda x: scale * x[:, 0], 1, vectorized=True),
        hpcmf.Model("coarse", lambda x: scale * np.sin(x[:, 0]), 0.01, vectorized=True),
    ]
    return hpcmf.Problem({"a": stats.uniform()}, ["y"], models)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("goal", [{"budget": 200}, {"tolerance": "0.5%"}])
@pytest.mark.parametrize(
    "scale, name, power", [(1e90, "sd(y)", 1), (1e-90, "sd(y)", 1), (1e140, "sd(y)", 1), (1e-40, "var(y)", 2)]
)
def test_the_unit_of_an_output_does_not_matter(scale, name, power, goal):
    plain, extreme = (hpcmf.run(scaled(each), quantities=[name], **goal) for each in (1, scale))
    assert extreme.mean[name] / scale**power == pytest.approx(12 ** (-power / 2), abs=4 * plain.stderr[name])
    assert extreme.stderr[name] / scale**power == pytest.approx(plain.stderr[name], rel=0.05)
    assert extreme.warnings == plain.warnings


def test_scales_beyond_floating_point_are_named():
    with pytest.raises(hpcmf.InputError, match=r'Ask for "sd\(y\)"'):
        hpcmf.run(scaled(1e90), quantities=["var(y)"], budget=50)
    with pytest.raises(hpcmf.ModelError, match="a variance overflows"):
        hpcmf.run(scaled(-1e200), budget=50)
    assert "too small to square" in hpcmf.run(scaled(1e-200), budget=50).warnings[-1]
