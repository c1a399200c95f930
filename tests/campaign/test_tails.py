"""Probabilities, quantiles and tail means, against closed forms and replicated campaigns."""

import csv

import numpy as np
import pytest
import toy
from invoking import hpcmf as command
from invoking import hpcmf_json
from scipy import stats
from tail_study import Case, measure

import hpcmf

NORMAL = stats.norm()
EXACT = {
    "P(y > 2.3)": NORMAL.sf(2.3),
    "P(abs(y) >= 2.5)": 2 * NORMAL.sf(2.5),
    "P(2 < y <= 2.5)": NORMAL.sf(2) - NORMAL.sf(2.5),
    "P(-2 > y)": NORMAL.cdf(-2),
    "quantile(y, 0.99)": NORMAL.ppf(0.99),
    "quantile(y, 0.02)": NORMAL.ppf(0.02),
    "quantile(abs(y), 0.95)": NORMAL.ppf(0.975),
    "cvar(y, 0.95)": NORMAL.pdf(NORMAL.ppf(0.95)) / 0.05,
    "cvar(abs(y), 0.9)": NORMAL.pdf(NORMAL.ppf(0.95)) / 0.05,
}


def normal(costs=(1, 0.03, 0.001), cheapest=None):
    """A standard normal output, part of which is noise. The cheapest model is upside down and bent."""

    def fine(z, noise):
        return (z[:, 0] + 0.2 * noise.normal(1)[:, 0] + 0.03 * z[:, 1]) / np.sqrt(1.0409)

    models = [
        hpcmf.Model("fine", fine, costs[0], vectorized=True, stochastic=True),
        hpcmf.Model(
            "medium", lambda z, noise: fine(z * [1, 0], noise), costs[1], vectorized=True, stochastic=True
        ),
        hpcmf.Model("coarse", cheapest or (lambda z: -np.exp(z[:, 0] / 4)), costs[2], vectorized=True),
    ]
    return hpcmf.Problem({"a": NORMAL, "b": NORMAL}, ["y"], models)


def assert_right(result, names, within=4):
    for name in names:
        assert abs(result.mean[name] - EXACT[name]) < within * result.stderr[name], name


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tails")
    return hpcmf.run(normal(), directory, budget=400, quantities=list(EXACT)), directory


def test_every_kind_at_once_beats_plain_monte_carlo(everything):
    result, _ = everything
    assert list(result.mean) == ["y", *EXACT] and 399 < result.cost <= 400
    assert_right(result, EXACT)
    summary = result.to_dict()
    assert min(summary["saving"].values()) > 8 and summary["costliest"] in EXACT
    for name in EXACT:
        (low, high), (lower, higher) = result.interval()[name], result.interval(0.999)[name]
        assert -np.inf < lower < low < result.mean[name] < high < higher < np.inf


def test_stored_tails_are_computed_again_alike(everything):
    result, directory = everything
    assert hpcmf.load(directory).interval(0.9) == result.interval(0.9)
    again = hpcmf_json("estimate", directory, "--quantity", "P(y > 2)", "--quantile", "0.99", cwd=directory)
    assert {name: again["mean"][name] for name in result.mean} == pytest.approx(result.mean)
    assert again["quantiles"][0]["value"] == pytest.approx(result.mean["quantile(y, 0.99)"])
    assert abs(again["mean"]["P(y > 2)"] - NORMAL.sf(2)) < 4 * again["stderr"]["P(y > 2)"] < 0.01


def test_picks_are_exported_with_their_own_inputs(tmp_path):
    toy.campaign_file(tmp_path, 'budget = 8000\nquantities = ["quantile(q, 0.95)"]')
    command("run", "campaign.toml", "--dir", "run", cwd=tmp_path)
    command("export", "run", cwd=tmp_path)
    with open(tmp_path / "run/samples.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["purpose"], row["model"]) == ("picked", "fine")]
    x, q = (np.array([float(row[key]) for row in rows]) for key in "xq")
    assert np.allclose(np.exp(x), q) and np.median(x) > 0.85
    replayed = hpcmf_json(
        "replay", "run", f"{rows[3]['stream']}:{rows[3]['index']}", "--model", "fine", cwd=tmp_path
    )
    assert replayed["outputs"]["q"] == q[3]


@pytest.mark.timeout(240)
def test_workers_stops_and_lost_samples_change_nothing(tmp_path):
    goal = {"budget": 8000, "quantities": ["P(q > 2.65)", "cvar(q, 0.9)"]}
    whole = hpcmf.run(toy.problem(), seed=3, **goal)
    toy.campaign_file(tmp_path, "\n".join(f"{key} = {value!r}" for key, value in goal.items()))
    assert hpcmf_json("run", "campaign.toml", "--workers", "2", cwd=tmp_path)["mean"] == whole.mean
    for above in (0.5, 0.9, 0.97, 0.99):
        with pytest.raises(hpcmf.ModelError):
            hpcmf.run(toy.problem(fault="raise", above=above), tmp_path / "run", verify=False, seed=3, **goal)
    max((tmp_path / "run/segments").iterdir(), key=lambda path: path.stat().st_mtime_ns).unlink()
    result = hpcmf.run(toy.problem(), tmp_path / "run", seed=3, **goal)
    assert (result.mean, result.stderr, result.cost) == (whole.mean, whole.stderr, whole.cost)


def test_a_one_percent_probability_saves_much_and_its_interval_holds():
    figures = measure(Case("beam"), 60)
    assert figures.saving > 20 and figures.coverage > 0.87 and 0.75 < figures.reported < 1.35


def test_a_failure_region_that_the_surrogate_misses_leaves_no_bias():
    figures = measure(Case("half-blind", tail=0.02, budget=400), 40)
    assert abs(figures.bias) < 0.45 and figures.saving > 0.25


def test_one_in_ten_thousand_from_few_runs():
    name, exact = f"P(y > {NORMAL.isf(1e-4)})", 1e-4
    result = hpcmf.run(normal((1, 0.01, 1e-5)), tolerance={name: "20%"})
    assert abs(result.mean[name] - exact) < 3.5 * result.stderr[name] < 3.5 * 0.2 * result.mean[name]
    assert result.evaluations["fine"] < 300 and not result.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"unbiased": True},
        {"method": "mc"},
        {"method": "mlmc", "rounds": 1},
        {"max_samples": {"fine": 40}},
        {"uncoupled": [["fine", "coarse"]]},
        {"min_samples": {"fine": 200}},
        {"budget": None, "tolerance": "0.05sd"},
        {"budget": None, "tolerance": {"y": 0.01, "cvar(y, 0.95)": 0.05}},
    ],
    ids=str,
)
def test_other_settings_hold_for_tails_too(options):
    names = ["P(-2 > y)", "cvar(y, 0.95)"]
    result = hpcmf.run(normal(), **{"budget": 300, "quantities": names} | options)
    assert_right(result, names)
    assert result.cost <= 300 or result.stderr["cvar(y, 0.95)"] < 0.055
    fine = result.evaluations["fine"]
    assert (
        options.get("min_samples", {}).get("fine", 0)
        <= fine
        <= options.get("max_samples", {}).get("fine", fine)
    )


def test_a_surrogate_that_fails_in_the_tail_still_finds_it():
    problem = normal(cheapest=lambda z: np.where(z[:, 0] > 2, np.nan, z[:, 0]))
    result = hpcmf.run(problem, budget=300, quantities=["P(y > 2.3)"], on_failure="drop")
    assert_right(result, ["P(y > 2.3)"])
    assert result.to_dict()["saving"]["P(y > 2.3)"] > 3


def test_adding_a_tail_extends_a_finished_campaign(tmp_path):
    name, first = "quantile(y, 0.99)", hpcmf.run(normal(), tmp_path, budget=100)
    spent = hpcmf.run(normal(), tmp_path, budget=100, quantities=[name])
    assert spent.cost <= 100 and "raise the budget" in str(spent.warnings)
    more = hpcmf.run(normal(), tmp_path, budget=250, quantities=[name])
    assert more.evaluations["coarse"] >= first.evaluations["coarse"] and name not in str(more.warnings)
    tight = hpcmf.run(normal(), tmp_path, tolerance={name: more.stderr[name] / 2})
    assert tight.stderr[name] <= more.stderr[name] / 2
    assert_right(tight, [name])


def test_asked_afterwards_ten_fine_runs_of_a_close_surrogate_are_enough():
    models = [
        hpcmf.Model("fine", lambda z: z[:, 0] + 0.001 * np.sin(9 * z[:, 1]), 1, vectorized=True),
        hpcmf.Model("coarse", lambda z: 0.95 * z[:, 0], 0.01, vectorized=True),
    ]
    problem, name = hpcmf.Problem({"a": NORMAL, "b": NORMAL}, ["y"], models), "P(y > 1.84)"
    result = hpcmf.run(problem, budget=16, pilot=10, quantities=[name, "quantile(y, 0.99999)"], targets=["y"])
    low, high = result.interval()[name]
    assert 0.01 < low < NORMAL.sf(1.84) < high < 0.07 and "It assumes" in str(result.warnings)
    assert "cannot bound 'quantile(y, 0.99999)'" in str(result.warnings)
    assert result.interval()["quantile(y, 0.99999)"][1] == np.inf
    points = [result.cdf("y", value) for value in np.linspace(-5, 5, 200)]
    heights = np.array([point.value for point in points])
    assert heights[0] == 0 and heights[-1] == 1 and np.all(np.diff(heights) >= 0)
    assert all(0 <= low <= value <= high <= 1 for value, _, (low, high) in points)


def test_an_output_that_is_mostly_zero():
    models = [
        hpcmf.Model(name, lambda z, start=start: np.maximum(z[:, 0] - start, 0), cost, vectorized=True)
        for name, start, cost in (("fine", 2, 1), ("coarse", 1.8, 0.005))
    ]
    result = hpcmf.run(hpcmf.Problem({"a": NORMAL}, ["y"], models), budget=300, quantities=["P(y > 0)"])
    assert abs(result.mean["P(y > 0)"] - NORMAL.sf(2)) < 4 * result.stderr["P(y > 0)"] < 0.02
    assert result.quantile("y", 0.5).value == 0


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_two_outputs_of_any_size_with_a_model_that_gives_only_one(scale):
    models = [
        hpcmf.Model("fine", lambda z: z * [1, scale], 1, vectorized=True),
        hpcmf.Model("both", lambda z: z + 0.1 * np.sin(5 * z[:, ::-1]), 0.005, vectorized=True),
        hpcmf.Model("first", lambda z: z[:, 0] ** 3, 0.001, vectorized=True, outputs=["x"]),
    ]
    problem = hpcmf.Problem({"a": NORMAL, "b": NORMAL}, ["x", "y"], models)
    result = hpcmf.run(problem, budget=300, quantities=["quantile(x, 0.99)", "cvar(y, 0.95)"])
    for name, exact in (
        ("quantile(x, 0.99)", NORMAL.ppf(0.99)),
        ("cvar(y, 0.95)", scale * EXACT["cvar(y, 0.95)"]),
    ):
        assert abs(result.mean[name] - exact) < 4 * result.stderr[name] < 0.15 * exact


def test_tails_with_measured_costs():
    result = hpcmf.run(toy.problem(sleep=0.004, measured=True), tolerance={"quantile(q, 0.9)": 0.02})
    assert abs(result.mean["quantile(q, 0.9)"] - np.exp(0.9)) < 5 * result.stderr["quantile(q, 0.9)"] < 0.15


def test_an_impossible_event_is_given_up():
    result = hpcmf.run(normal((1, 0.1, 0.01)), tolerance={"P(y > 50)": "10%"})
    assert result.mean["P(y > 50)"] == 0 and "too few samples fell" in str(result.warnings)
    assert result.evaluations["fine"] < 4000


@pytest.mark.parametrize(
    "name, message",
    [
        ("quantile(y, 99)", "not between 0 and 1"),
        ("cvar(z, 0.9)", "Unknown output 'z'"),
        ("P(3 < y < 2)", "not a range"),
        ("P(1 < y > 2)", "not a range"),
        ("quantile(y)", "not a quantity"),
    ],
)
def test_a_malformed_tail_is_refused(name, message):
    with pytest.raises(hpcmf.InputError, match=message):
        hpcmf.run(normal(), budget=100, quantities=[name])
