"""Sobol' indices against closed forms, brute force and SciPy."""

import numpy as np
import pytest
import sobol_problems
from scipy import stats
from sobol_study import campaigns, scipy_error

import hpcmf
from hpcmf.models.factors import Factors
from hpcmf.models.outputs import Layout
from hpcmf.statistics.moments import GroupSamples, merged, moments_of
from hpcmf.statistics.sobol import features_of, linearised, quantities_with_indices
from hpcmf.store.reading import Stored

ISHIGAMI = sobol_problems.ishigami()
NORMALS = {name: stats.norm() for name in "abc"}


def run(problem, *directory, quantities=("sobol(y)",), **settings):
    return hpcmf.run(problem, *directory, quantities=list(quantities), progress=False, **settings)


def assert_near(result, exact, stderr=0.03):
    for key, value in exact.items():
        assert abs(result.mean[key] - value) <= 4 * result.stderr[key] + 1e-12, key
        assert result.stderr[key] < stderr, key


def both(shares, output="y"):
    """The indices of a sum of terms."""
    whole = sum(shares.values())
    return {f"{kind}({output}, {x})": shares[x] / whole for x in shares for kind in ("first", "total")}


def of(*functions, inputs=NORMALS, outputs=("y",), **options):
    models = [hpcmf.Model(f"m{k}", f, 0.02**k, vectorized=True) for k, f in enumerate(functions)]
    return hpcmf.Problem(inputs, list(outputs), models, **options)


def test_the_closed_form_is_the_published_one():
    published = [0.40074, 0.28816, 0, 0.71184, 0.28816, 0.31110]
    assert list(ISHIGAMI.indices.values()) == pytest.approx(published, abs=5e-5)


def test_intervals_hold_and_the_error_is_far_below_one_models():
    errors, held, cost = campaigns(ISHIGAMI, 60, budget=500)
    assert cost <= 500 and 0.9 < held.mean() < 0.985
    assert 20 * (errors**2).sum(axis=1).mean() < scipy_error(ISHIGAMI, 500, 200)


def test_one_model_agrees_with_scipy_on_the_same_runs(tmp_path):
    count = 2**14
    result = run(ISHIGAMI.problem, tmp_path, budget=5 * count, method="mc")
    with Stored(tmp_path).archive() as archive:
        a, b, *picks = archive.read(*next(iter(archive.series)), 0, 5 * count).reshape(count, 5).T
    values = {"f_A": b[None], "f_B": a[None], "f_AB": np.array(picks)[:, None]}
    theirs = stats.sobol_indices(func={key: each.copy() for key, each in values.items()}, n=count)
    assert result.mean["y"] == pytest.approx(np.mean([a, b]), rel=1e-12)
    # The totals differ only in the estimate of the variance that they are divided by.
    rescale = np.var([a, b]) / np.mean((a - b) ** 2 / 2)
    for j, name in enumerate(ISHIGAMI.problem.inputs.names):
        assert result.mean[f"total(y, {name})"] == pytest.approx(theirs.total_order[j] * rescale, rel=1e-9)
        first = f"first(y, {name})"
        assert abs(result.mean[first] - theirs.first_order[j]) < 3 * result.stderr[first] < 0.03


def test_the_g_function_with_twenty_inputs():
    known = sobol_problems.g_function()
    result = run(known.problem, budget=8000)
    assert list(result.mean) == ["y", *(f"{k}(y, x{j})" for j in range(1, 21) for k in ("first", "total"))]
    assert_near(result, known.indices | {"y": known.mean}, 0.02)
    assert len(result.warnings) <= 1


def test_linearised_moments_are_those_of_the_linearised_samples():
    layout, factors = Layout(["y", "z"], [["y", "z"], ["z", "y"]], {}), Factors({"a": [0], "b": [1]})
    features = features_of(
        layout, quantities_with_indices(layout, ["sobol(z)", "sobol(y)"], factors), factors
    )
    fine = np.random.default_rng(0).lognormal(size=(300, 8))
    values = [fine, np.sqrt(fine)]
    features.calibrate((group := (0, 1))[0], group, values)
    rows = features.of(group, values)
    moments = merged(*(moments_of(part, features) for part in np.split(rows, [100], axis=2)), features)
    sampled = GroupSamples(group, moments, rows)
    linear = linearised([sampled], features, lambda found: found[0].moments.mean[:, 1])(sampled)
    assert linear.moments.mean == pytest.approx(linear.head.mean(axis=2))
    assert linear.moments.scatter == pytest.approx(np.array([299 * np.cov(each) for each in linear.head]))


@pytest.mark.parametrize(
    "settings",
    [{"method": method} for method in ("mfmc", "mlmc", "acv-is", "mfmc-gruber")]
    + [{"unbiased": True}, {"uncoupled": [["m0", "m2"]]}, {"objective": "sum"}],
)
def test_every_estimator_serves_them(settings):
    result = run(ISHIGAMI.problem, budget=3000, **settings)
    assert_near(result, ISHIGAMI.indices | {"y": 2.5})
    assert result.cost <= 3000


@pytest.mark.parametrize("tolerance", [{"sobol(y)": 0.01}, "1%", {"sobol(y)": 0.02, "total(y,z2)": 0.01}])
def test_a_tolerance_is_met_and_not_by_far(tolerance):
    result = run(ISHIGAMI.problem, tolerance=tolerance)
    assert_near(result, ISHIGAMI.indices, 0.02)
    keys = ["total(y, z2)"] if "total(y,z2)" in tolerance else ISHIGAMI.indices
    assert 0.006 < max(result.stderr[key] for key in keys) <= 0.01


def test_the_plan_foretells_the_cost(tmp_path):
    settings = {"tolerance": {"sobol(y)": 0.005}, "pilot": 200}
    planned = run(ISHIGAMI.problem, tmp_path, plan_only=True, **settings)
    plan = planned.to_dict()["plan"]
    assert plan["cost"] == pytest.approx(np.dot(list(plan["evaluations"].values()), [1, 0.05, 0.001]))
    assert f"with {plan['evaluations']['m0']:,} runs of m0" in str(planned)
    assert run(ISHIGAMI.problem, tmp_path, **settings).cost == pytest.approx(plan["cost"], rel=0.25)


def test_one_model_has_a_plan_too():
    settings = {"budget": 50_000, "method": "mc"}
    predicted = run(ISHIGAMI.problem, plan_only=True, **settings).to_dict()["plan"]["stderr"]
    found = run(ISHIGAMI.problem, **settings).stderr
    assert predicted == pytest.approx(found, rel=0.4)


def test_the_terminal_ranks_the_inputs():
    lines = str(run(ISHIGAMI.problem, budget=20_000)).splitlines()
    top = next(row for row, line in enumerate(lines) if line.startswith("Sobol' indices of y"))
    cells = [line.split() for line in lines[top + 1 : top + 4]]
    assert [row[0] for row in cells] == ["z1", "z3", "z2"]
    assert [float(row[1]) for row in cells] == pytest.approx([0.712, 0.311, 0.288], abs=0.012)


def test_correlated_inputs_in_a_group():
    # Normal inputs with this rank correlation have the ordinary one 1/2.
    rho = 6 / np.pi * np.arcsin(0.25)
    correlation = {"inputs": ["a", "b"], "matrix": [[1, rho], [rho, 1]]}
    problem = of(lambda x: x.sum(axis=1), lambda x: x @ [1, 0.9, 1.1], rank_correlation=correlation)
    assert_near(run(problem, budget=3000, input_groups={"a, b": ["a", "b"]}), both({"a, b": 3, "c": 1}))


@pytest.mark.parametrize("vectorized", [True, False])
def test_noise_is_one_more_factor(vectorized):
    def fine(x, noise):
        drawn = noise.normal(2)[:, 1] if vectorized else noise.normal(size=2)[1]
        return x[..., 0] * (1 + drawn) + x[..., 1]

    models = [
        hpcmf.Model("fine", fine, 1, vectorized=vectorized, stochastic=True),
        hpcmf.Model("calm", lambda x: x.sum(axis=1), 0.01, vectorized=True),
    ]
    result = run(hpcmf.Problem({"a": stats.norm(), "b": stats.norm()}, ["y"], models), budget=20_000)
    exact = {"first(y, a)": 1 / 3, "total(y, a)": 2 / 3, "first(y, noise)": 0, "total(y, noise)": 1 / 3}
    assert_near(result, exact | {"first(y, b)": 1 / 3, "total(y, b)": 1 / 3})


def test_several_outputs_beside_a_field_and_other_quantities():
    def fine(x):
        return np.column_stack([x[:, :2] + 1, x @ [1, 2, 0], x @ [0, 1, 3]])

    models = [
        hpcmf.Model("fine", fine, 1, vectorized=True),
        hpcmf.Model("z only", lambda x: 7 - x @ [0.1, 1, 2.8], 0.01, vectorized=True, outputs=["z"]),
    ]
    problem = hpcmf.Problem(NORMALS, [hpcmf.Field("u", 2), "y", "z"], models)
    result = run(problem, budget=20_000, quantities=["sobol(y)", "sd(z)", "SOBOL( z )", "P(y > 0)"])
    exact = both({"a": 1, "b": 4, "c": 0}) | both({"a": 0, "b": 1, "c": 9}, "z")
    assert_near(result, exact | {"sd(z)": 10**0.5, "P(y > 0)": 0.5, "y": 0})
    assert result.mean["u"] == pytest.approx([1, 1], abs=4 * result.stderr["u"])
    assert ["exactly 0" in warning for warning in result.warnings] == [True, True]
    value, stderr, _ = result.quantile("z", stats.norm.cdf(1))
    assert abs(value - 10**0.5) < 4 * stderr and stderr < 0.1  # what 3,000 plain runs would give


def test_the_mean_is_judged_against_plain_runs():
    result = run(of(lambda x: x @ [3, 0, 4]), tolerance={"y": "0.01sd"})
    assert result.stderr["y"] == pytest.approx(0.05, rel=0.1)
    assert result.to_dict()["saving"]["y"] == pytest.approx(2 / 5, rel=0.02)


@pytest.mark.parametrize("sampling", ["random", "qmc"])
def test_an_idle_input_that_the_surrogate_lacks_does_not_decide_the_allocation(sampling):
    result = run(of(lambda x: x @ [1, 1, 0.01], lambda x: x @ [1, 1.02, 0]), budget=2000, sampling=sampling)
    assert result.to_dict()["saving"]["total(y, a)"] > 15


@pytest.mark.parametrize(("scale", "shift"), [(1e90, 0), (1e-90, 0), (1, 1e7)])
def test_units_change_nothing(scale, shift):
    def result(scale, shift):
        functions = (lambda x, w=w: shift + scale * (x @ w) for w in ([1, 2, 1], [1, 1.8, 1.3]))
        return run(of(*functions), budget=500, targets=["sobol(y)"])

    assert result(scale, shift).mean["first(y, b)"] == pytest.approx(
        result(1, 0).mean["first(y, b)"], abs=2e-3
    )


def test_an_output_of_one_input_and_a_constant_one():
    functions = (lambda x, p=p: np.column_stack([np.exp(p * x[:, 0]), np.ones(len(x))]) for p in (0.3, 0.4))
    result = run(of(*functions, outputs=["y", "one"]), budget=1000, quantities=["sobol(y)", "sobol(one)"])
    assert_near(result, both({"a": 1, "b": 0, "c": 0}), 0.01)
    assert result.mean["total(one, a)"] == 0 and any("'one' did not vary" in each for each in result.warnings)


def test_words_and_whole_numbers():
    inputs = {"metal": {"distribution": "choice", "values": ["steel", "tin"]}, "n": stats.randint(0, 3)}
    models = [hpcmf.Model("only", lambda x: 2.0 * (x[0] == "tin") + x[1], 1)]
    assert_near(run(hpcmf.Problem(inputs, ["y"], models), budget=12_000), both({"metal": 1, "n": 2 / 3}))


def test_caps_floors_and_training_count_runs():
    problem = ISHIGAMI.problem
    problem = problem.with_models([hpcmf.surrogate("fit", of="m0", kind="cubic", nodes=7, cost=0.001)])
    result = run(problem, budget=1500, max_samples={"m0": 502}, min_samples={"m1": 12_001})
    runs, summary = result.evaluations, result.to_dict()
    assert summary["training_cost"] == 7**3 and 7**3 < runs["m0"] <= 502 and runs["m1"] >= 12_001
    assert 1490 < result.cost == pytest.approx(np.dot(list(runs.values()), [1, 0.05, 0.001, 0.001]))
    assert result.cost <= 1500 and summary["model_costs"]["m1"] == pytest.approx(0.05)
    assert_near(result, ISHIGAMI.indices)


def test_a_surrogate_that_fails_biases_nothing():
    problem = of(lambda x: x @ [1, 2, 1], lambda x: np.where(x[:, 0] > 2.5, np.nan, x @ [1, 1.8, 1.3]))
    result = run(problem, budget=4000, on_failure="drop", retries=0)
    assert result.failed > 100
    assert_near(result, both({"a": 1, "b": 4, "c": 1}))


def test_a_failed_high_fidelity_run_drops_its_sample_with_a_warning():
    problem = of(lambda x: np.where(x[:, 2] > 1.5, np.nan, x[:, 0] + 2 * x[:, 1]))
    result = run(problem, budget=10_000, on_failure="drop", retries=0)
    assert result.groups[0]["samples"] == pytest.approx(2000 * stats.norm.cdf(1.5) ** 2, rel=0.03)
    assert "conditional on success" in result.warnings[0]
    assert_near(result, both({"a": 1, "b": 4, "c": 0}))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"quantities": ["sobol(Y)"]}, "Did you mean 'y'"),
        ({"quantities": ["total(y, z4)"]}, "Unknown input or group"),
        ({"quantities": ["first(y)"]}, r'Write "first\(y, z1\)"'),
        ({"quantities": ["sobel(y)"]}, r'"sobol\(y\)"'),
        ({"quantities": [], "input_groups": {"g": ["z1"]}}, "are for Sobol' indices"),
        ({"input_groups": {"g": []}}, "input_groups"),
        ({"max_samples": {"m0": 9}}, "takes 5 runs"),
        ({"pilot": {"statistics": {"costs": [1], "covariance": [[1]]}}}, "pilot of their own"),
        ({"budget": 4}, "Raise the budget"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(hpcmf.InputError, match=message):
        run(ISHIGAMI.problem, **{"budget": 100} | settings)


def test_more_indices_than_outputs_are_allowed_up_to_a_limit():
    def problem(size):
        weights = 1 / np.arange(1, size + 1)
        inputs = {f"x{k}": stats.uniform() for k in range(size)}
        return of(lambda x: x @ weights, lambda x: x @ weights**1.05, inputs=inputs)

    whole = (1 / np.arange(1, 121) ** 2).sum()
    assert_near(run(problem(120), budget=10_000), {"total(y, x0)": 1 / whole, "first(y, x1)": 0.25 / whole})
    with pytest.raises(hpcmf.InputError, match="1,002 Sobol' indices, and the limit is 1,000"):
        run(problem(501), budget=10_000)


def test_a_surrogate_of_other_physics_takes_no_part_in_the_indices(tmp_path):
    def other(x):
        return x @ [1, 2, 1] + 50 * (x[:, 1] - x[:, 2] > 3)

    problem = of(lambda x: x @ [1, 2, 1], lambda x: x @ [1, 1.8, 1.3], other)
    assert_near(run(problem, tmp_path, budget=4000, pilot=200), both({"a": 1, "b": 4, "c": 1}))
    variances = np.array(Stored(tmp_path).status["statistics"]["covariance"]).diagonal(axis1=1, axis2=2)
    assert variances[0].all() and variances[1:, :2].all() and not variances[1:, 2].any()


def test_tails_come_from_independent_runs_alone(tmp_path):
    problem = of(lambda x: x @ [3, 0, 4])
    names = ["sobol(y)", "quantile(y, 0.5)", "P(abs(y) > 5)", "P(y > 5)"]
    result, beyond = run(problem, tmp_path, budget=10_000, quantities=names), stats.norm.sf(1)
    assert_near(result, {"quantile(y, 0.5)": 0, "P(abs(y) > 5)": 2 * beyond, "P(y > 5)": beyond}, 0.2)
    assert hpcmf.load(tmp_path).cdf("y", 0).stderr == pytest.approx(0.5 / 2000**0.5, rel=0.05)


def test_scrambled_points_serve_them_and_the_noise_too():
    def fine(x, noise):
        return x[:, 0] + 2 * x[:, 1] + noise.uniform(1)[:, 0]

    models = [hpcmf.Model("fine", fine, 1, vectorized=True, stochastic=True)]
    problem = hpcmf.Problem({"a": stats.uniform(), "b": stats.uniform()}, ["y"], models)
    random, scrambled = (run(problem, budget=5 * 2**13, sampling=kind) for kind in ("random", "qmc"))
    exact = both({"a": 1, "b": 4, "noise": 1})
    assert_near(scrambled, exact)
    assert all(scrambled.stderr[key] < random.stderr[key] / 3 for key in exact)


def test_scrambled_points_with_cheap_models():
    assert_near(run(ISHIGAMI.problem, budget=1000, sampling="qmc"), ISHIGAMI.indices | {"y": 2.5}, 0.02)


def test_an_output_whose_indices_are_well_known_does_not_decide_the_allocation():
    def values(x, fine):
        return np.column_stack([x @ [1, 1 + 0.02 * fine, 0], x @ [1, 0.1 * fine, 0]])

    problem = of(lambda x: values(x, 1), lambda x: values(x, 0), outputs=["y", "z"])
    result = run(problem, budget=2000, quantities=["sobol(y)", "sobol(z)"])
    assert result.to_dict()["saving"]["total(y, a)"] > 5
