"""Data-fit surrogates against closed forms, rates from theory and SciPy's own interpolator."""

import pickle
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import hpcmf
from hpcmf.models.addresses import Addresses
from hpcmf.models.surrogates.data_fit import SurrogateTable
from hpcmf.models.surrogates.fitting import train_in_process, training_runs
from hpcmf.models.surrogates.polynomial import monomials

BOX = {"x": stats.uniform(0, 1), "y": stats.uniform(1e3, 1e3)}
FRESH = Addresses(7, 0, 0, 2000)


def smooth(points):
    x, y = points[:, 0], points[:, 1] / 1e3
    return np.column_stack([np.sin(2 * x) * y, 1e6 * np.exp(x - y)])


def problem_with(function=smooth, inputs=BOX, outputs=("a", "b"), sampler=None, **keys):
    models = [hpcmf.Model("fine", function, vectorized=True), hpcmf.surrogate("fit", **{"of": "fine"} | keys)]
    return hpcmf.Problem(inputs, outputs, models, sampler=sampler)


def error_of(problem):
    """The largest root-mean-square error of an output on fresh samples, in standard deviations."""
    train_in_process(problem)
    points = problem.inputs.draw(FRESH)
    exact, fitted = (problem.evaluate_batch(model, points, FRESH) for model in (0, 1))
    return np.max(np.sqrt(np.mean((exact - fitted) ** 2, axis=0)) / exact.std(axis=0))


@pytest.mark.parametrize(("kind", "order"), [("linear", 2), ("cubic", 4)])
def test_interpolation_converges_at_its_order(kind, order):
    coarse, fine = (error_of(problem_with(kind=kind, nodes=nodes)) for nodes in (17, 33))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.4)


def test_linear_interpolation_equals_scipy_on_an_uneven_grid():
    problem = problem_with(kind="linear", nodes=[3, 5])
    train_in_process(problem)
    axes = np.linspace(0, 1, 3), np.linspace(1e3, 2e3, 5)
    values = np.array([[smooth(np.array([[x, y]]))[0] for y in axes[1]] for x in axes[0]])
    points = problem.inputs.draw(FRESH)
    expected = RegularGridInterpolator(axes, values)(points)
    np.testing.assert_allclose(problem.evaluate_batch(1, points, FRESH), expected, rtol=1e-9)


def test_a_spline_continues_along_its_tangent():
    problem = problem_with(lambda x: x**3, {"x": stats.norm()}, ["a"], kind="cubic", bounds={"x": [-1, 2]})
    train_in_process(problem)
    assert [problem.evaluate("fit", x)[0] for x in (-3, 0.5, 4)] == pytest.approx([-7, 0.125, 32])


def test_a_grid_avoids_the_singular_end_of_a_half_bounded_input():
    problem = problem_with(lambda x: 1 / x, {"x": stats.lognorm(0.5)}, ["a"], kind="linear")
    ends = training_runs(problem, 0)[0].points[[0, -1], 0]
    assert ends == pytest.approx(stats.lognorm(0.5).ppf([0.001, 0.999]))


def test_monomials_are_complete_and_distinct():
    products = monomials(np.array([[2.0, 3.0, 5.0]]), 4)[:, 0]
    powers = [(i, j, k) for i in range(5) for j in range(5 - i) for k in range(5 - i - j)]
    assert sorted(products) == sorted(2**i * 3**j * 5**k for i, j, k in powers)


def test_a_polynomial_is_recovered_with_its_degree_unknown():
    def cubic(points):
        x, y = points.T
        return np.column_stack([x**2 * y - y, 3 * x + 1])

    assert error_of(problem_with(cubic, {"x": stats.norm(), "y": stats.expon()})) < 1e-8


@pytest.mark.parametrize("kind", ["polynomial", "linear", "cubic", "svr"])
def test_a_value_does_not_depend_on_its_batch(kind):
    problem = problem_with(kind=kind)
    train_in_process(problem)
    points, fit = problem.inputs.draw(FRESH), problem.models[1].function
    parts = [fit(part) for part in np.split(points, [1, 2, 5, 18, 700])]
    np.testing.assert_array_equal(np.concatenate(parts), fit(points))


def test_cross_validation_does_not_fit_noise():
    noise = np.random.default_rng(0).normal(0, 0.03, 40)
    problem = problem_with(lambda x: x, {"x": stats.uniform()}, ["a"], samples=40)
    fit = problem.models[1].function
    points = fit.training_points(problem, 0)
    assert fit.fit(problem, points, points + noise[:, None]).predict.degree <= 3


@pytest.mark.parametrize(
    ("keys", "bound"),
    [
        ({}, 0.005),
        ({"degree": 6}, 1e-4),
        ({"kind": "svr", "samples": 64}, 0.03),
        ({"kind": "sklearn", "regressor": "sklearn.kernel_ridge.KernelRidge",
          "options": {"kernel": "rbf", "alpha": 1e-8}, "samples": 64}, 0.005),
    ],
)  # fmt: skip
def test_regressions_are_accurate_whatever_the_units(keys, bound):
    assert error_of(problem_with(**keys)) < bound


def test_a_random_regressor_fits_the_same_function_twice_and_travels_between_ranks():
    from sklearn.ensemble import ExtraTreesRegressor

    problem = problem_with(kind="sklearn", regressor=ExtraTreesRegressor(5))
    points = problem.inputs.draw(FRESH)
    train_in_process(problem)
    sent = pickle.loads(pickle.dumps(problem.models[1].function))
    train_in_process(problem)
    np.testing.assert_array_equal(sent(points), problem.models[1].function(points))


@pytest.mark.parametrize("kind", ["polynomial", "cubic"])
def test_inputs_from_a_sampler(kind):
    def sampler(generator, count):
        return generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], count)

    problem = problem_with(lambda p: p[:, 0] - 2 * p[:, 1], ["x", "y"], ["a"], sampler, kind=kind)
    assert error_of(problem) < 1e-9


def test_some_outputs_of_a_model_with_a_field():
    def profile(x):
        return np.hstack([x, x * [1, 2, 3], x**2])

    outputs = ["a", hpcmf.Field("u", 3), "b"]
    fine = hpcmf.Model("fine", profile, vectorized=True)
    problem = hpcmf.Problem(
        {"x": BOX["x"]}, outputs, [fine, hpcmf.surrogate("fit", "fine", outputs=["b", "u"])]
    )
    train_in_process(problem)
    assert problem.evaluate("fit", 0.5) == pytest.approx([0.25, 0.5, 1, 1.5])


def test_a_table_takes_its_outputs_from_its_source():
    fine, part = hpcmf.Model("fine", smooth), hpcmf.Model("part", sum, outputs=["b"])
    problem = hpcmf.Problem(BOX, ["a", "b"], [fine, part])
    assert SurrogateTable(name="fit").build(problem).function.source == "fine"
    assert SurrogateTable(name="fit", of="part").build(problem).outputs == ["b"]


def test_surrogates_share_runs():
    fits = [
        hpcmf.surrogate("few", "fine", samples=10),
        hpcmf.surrogate("many", "fine", "svr", samples=30),
        hpcmf.surrogate("linear", "fine", "linear"),
        hpcmf.surrogate("cubic", "fine", "cubic"),
    ]
    problem = hpcmf.Problem(BOX, ["a", "b"], [hpcmf.Model("fine", smooth), *fits])
    (runs,) = training_runs(problem, 3)
    assert len(runs.points) == 30 + 16
    for model, rows in runs.rows.items():
        np.testing.assert_array_equal(runs.points[rows], fits[model - 1].function.training_points(problem, 3))


def test_the_version_follows_the_recipe_but_not_the_cost():
    versions = [hpcmf.surrogate("s", "f", **keys).version for keys in ({}, {"cost": 2}, {"samples": 9})]
    assert versions[0] == versions[1] != versions[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "spline"}, "Unknown kind 'spline'"),
        ({"sample": 9}, "Did you mean 'samples'"),
        ({"of": "Fin"}, "Did you mean 'fine'"),
        ({"of": "fit"}, "is a surrogate too"),
        ({"nodes": 4}, "does not apply"),
        ({"degree": 3, "samples": 9}, "to 10 or more"),
        ({"kind": "cubic", "nodes": 3}, "at least 4"),
        ({"kind": "linear", "nodes": [3]}, "each of the 2 inputs"),
        ({"kind": "linear", "nodes": 10**6}, "fewer `nodes`"),
        ({"kind": "linear", "bounds": {"z": [0, 1]}}, "Unknown input 'z'"),
        ({"kind": "linear", "bounds": {"x": [1, 0]}}, "lower first"),
        ({"kind": "linear", "inputs": {"n": stats.randint(0, 5)}}, "discrete"),
        ({"kind": "sklearn"}, "needs a `regressor`"),
        ({"kind": "sklearn", "regressor": "sklearn.svm.SVC"}, "no regressor"),
        ({"kind": "sklearn", "regressor": "Ridge"}, "Cannot use regressor"),
        ({"kind": "sklearn", "regressor": "sklearn.svm.SVR", "options": {"c": 1}}, "Cannot use regressor"),
        ({"kind": "sklearn", "regressor": "sklearn.svm.SVR", "options": {"C": -1}}, "'C' parameter"),
        ({"cost": 0}, "cost: 0 will not do"),
        ({"samples": True}, "give a number"),
        ({"kind": "svr", "samples": 10_000}, "at most 2000"),
        ({"inputs": dict.fromkeys("abcde", stats.norm()), "degree": 6, "samples": 10**5}, "times its terms"),
    ],
)
def test_mistakes_are_named_before_any_run(keys, message):
    with pytest.raises(hpcmf.InputError, match=message):
        training_runs(problem_with(**keys), 0)


def test_an_untrained_surrogate_says_so():
    with pytest.raises(hpcmf.InputError, match="not trained"):
        problem_with().evaluate("fit", [0.5, 1500])


def test_missing_scikit_learn_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(hpcmf.InputError, match=r"hpcmf\[surrogates\]"):
        hpcmf.surrogate("fit", "fine", "svr")
