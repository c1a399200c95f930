"""Whole campaigns with scrambled points."""

import json

import numpy as np
import pytest
import toy
from exact_problems import PROBLEMS
from invoking import hpcmf_json
from qmc import sloped
from scipy import stats

import hpcmf
from hpcmf.campaign.scrambled_rounds import ScrambledPlanner
from hpcmf.campaign.state import CampaignState
from hpcmf.models.addresses import group_of
from hpcmf.report.prefixes import prefix_estimates
from hpcmf.store.reading import Stored
from hpcmf.tools.replay import replay


def run(problem=None, directory=None, **settings):
    settings = {"sampling": "qmc", "progress": False} | settings
    return hpcmf.run(problem or sloped.problem(), directory, **settings)


def near(result, name="y", exact=sloped.MEAN):
    return np.all(abs(result.mean[name] - exact) < 6 * result.stderr[name])


def numbers(result):
    return result.mean, result.stderr, result.groups


@pytest.mark.parametrize("method", ["mlblue", "mfmc", "mlmc", "mc", "acv-is", "mfmc-gruber"])
def test_every_method_gains_and_spends_its_budget(method):
    scrambled, usual = (run(budget=700, method=method, sampling=kind) for kind in ("qmc", "random"))
    assert near(scrambled) and scrambled.stderr["y"] < usual.stderr["y"] / 2
    assert 699 <= scrambled.cost <= 700 and not scrambled.warnings
    assert 'sampling = "qmc"' in repr(usual) and "advice" not in scrambled.to_dict()


def test_one_more_round_stops_at_powers_of_two_unless_the_rounds_are_set(monkeypatch):
    planned, plan = [], ScrambledPlanner._towards_budget
    monkeypatch.setattr(
        ScrambledPlanner, "_towards_budget", lambda *given: planned.append(plan(*given)) or planned[-1]
    )
    problem = PROBLEMS["ishigami"]().problem
    run(problem, budget=128, rounds=3)
    usual = len(planned)
    assert run(problem, budget=128).cost > 127 and len(planned) == 2 * usual + 1
    assert {count.bit_count() for count in planned[-2].targets.values()} == {1}


def test_the_error_bar_is_the_scatter_of_repeated_runs():
    results = [run(budget=256, method="mc", seed=seed) for seed in range(60)]
    errors = np.array([result.mean["y"] - sloped.MEAN for result in results])
    assert 0.8 < np.median([result.stderr["y"] for result in results]) / np.sqrt(np.mean(errors**2)) < 1.5
    assert abs(errors.mean()) < 3 * errors.std() / 60**0.5


@pytest.mark.parametrize("method", ["mlblue", "mlmc", "mc"])
def test_a_tolerance_costs_far_less(method):
    result = run(tolerance=1e-4, method=method)
    assert near(result) and result.stderr["y"] <= 1e-4 and not result.warnings
    assert result.cost < 10_000  # plain Monte Carlo takes 2.4e7


def test_a_tolerance_that_independent_samples_could_not_reach():
    result = run(tolerance=2e-7, method="mc")
    assert near(result) and result.stderr["y"] <= 2e-7


def test_a_mean_squared_error():
    exact = PROBLEMS["european"]()
    result = run(exact.problem, mse=1e-3)
    assert abs(result.mean["y"] - exact.limit) < 3 * 1e-3**0.5 and result.stderr["y"] ** 2 <= 1e-3


def test_noise_is_scrambled_too():
    scrambled, usual = (run(sloped.problem(noisy=True), budget=700, sampling=s) for s in ("qmc", "random"))
    assert near(scrambled) and scrambled.stderr["y"] < usual.stderr["y"] / 3


def test_quantities_and_tails():
    exact = {
        "var(y)": (np.e**2 - 1) / 2 - sloped.MEAN**2,
        "P(y > 2)": 1 - np.log(2),
        "quantile(y, 0.9)": np.e**0.9,
    }
    result = run(budget=700, quantities=list(exact))
    assert [name for name, value in exact.items() if not near(result, name, value)] == []


def test_sobol_indices():
    problem = PROBLEMS["ishigami"]().problem
    scrambled, usual = (
        run(problem, budget=4000, quantities=["sobol(y)"], sampling=s) for s in ("qmc", "random")
    )
    part = 25 / 8 / (25 / 8 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18 + 0.5)
    assert near(scrambled, "first(y, x1)", part) and near(scrambled, "first(y, x2)", 0)
    assert sum(scrambled.stderr.values()) < sum(usual.stderr.values()) / 1.5


def test_a_field_beside_a_scalar():
    powers = np.arange(1, 5)

    def model(error):
        return lambda x: np.column_stack([x[:, 0], x[:, :1] ** powers + error * np.sin(5 * x[:, 1:])])

    models = [hpcmf.Model(f"m{k}", model(0.1 * k), 0.02**k, vectorized=True) for k in range(2)]
    problem = hpcmf.Problem({"a": stats.uniform(), "b": stats.uniform()}, ["y", hpcmf.Field("u", 4)], models)
    result = run(problem, budget=500, quantities=["sd(u)"], targets=["y", "u"])
    assert near(result, "y", 0.5) and near(result, "u", 1 / (powers + 1)) and result.stderr["u"] < 1e-3
    assert near(result, "sd(u)", np.sqrt(1 / (2 * powers + 1) - 1 / (powers + 1) ** 2))


def test_a_fitted_surrogate():
    exact = PROBLEMS["fitted"]()
    assert near(run(exact.problem, budget=300), exact=exact.means[0])


def test_a_jump_between_surrogates_is_expected_of_the_first_model_too():
    exact = PROBLEMS["cracked"]()
    results = [run(exact.problem, budget=128, seed=seed) for seed in range(12)]
    # Without the allowance 55% are covered, and 11 of 12 would be once in 120 times.
    assert sum(low < exact.means[0] < high for r in results for low, high in r.interval().values()) >= 11


def test_a_surrogates_failures_are_not_taken_for_jumps():
    exact = PROBLEMS["fragile"]()
    result = run(exact.problem, budget=400, **exact.settings)
    assert near(result, exact=2.5) and "partly a guess" not in str(result.warnings)


def test_a_tail_on_one_side_costs_degrees_of_freedom_and_tails_on_both_do_not(monkeypatch):
    def dof(tail):
        model = hpcmf.Model("m", lambda z: z[:, 0] / 20 + tail(z[:, 1] / 5), 1, vectorized=True)
        problem = hpcmf.Problem({"a": stats.norm(), "b": stats.norm()}, ["y"], [model])
        return run(problem, budget=4096).to_dict()["dof"]["y"]

    skewed, symmetric = dof(np.exp), dof(np.sinh)
    monkeypatch.setattr("hpcmf.statistics.error_bars.SKEW_COST", 0)
    assert skewed < 0.95 * dof(np.exp) and symmetric == pytest.approx(dof(np.sinh), rel=0.01)


def test_exact_agreement_is_still_distrusted():
    """The jump is on 2% of the inputs. Where no run meets it, the error bar must not be that of the rest."""
    exact = PROBLEMS["switch"]()
    results = [run(exact.problem, budget=30, seed=seed) for seed in range(6)]
    blind = [result for result in results if result.mean["y"] < exact.means[0] - 0.03]
    assert blind and all(r.stderr["y"] > 0.015 and "partly a guess" in str(r.warnings) for r in blind)


@pytest.mark.parametrize(
    "settings",
    [
        {"max_samples": {"m0": 140, "m1": 2100}},
        {"min_samples": {"m0": 300, "m1": 1111}},
        {"uncoupled": [["m0", "m2"]]},
        {"groups": [["m0", "m1"], ["m1"]], "pilot": 10},
        {"max_group_size": 2, "pilot": 10},
        {"method": "mlmc", "chain": ["m0", "m2"]},
        {"unbiased": True},
        {"rounds": 1},
        {"overlap": False},
    ],
    ids=lambda settings: next(iter(settings)),
)
@pytest.mark.parametrize("goal", [{"budget": 500}, {"tolerance": 0.003}], ids=["budget", "tolerance"])
def test_restrictions_hold(goal, settings):
    result = run(**goal, **settings)
    assert near(result) and result.cost <= goal.get("budget", np.inf)
    assert result.stderr["y"] <= goal.get("tolerance", 1) or "unbiased" in settings
    assert all(result.evaluations[name] <= n for name, n in settings.get("max_samples", {}).items())
    assert all(result.evaluations[name] >= n for name, n in settings.get("min_samples", {}).items())
    for group in (group["models"] for group in result.groups if group["samples"] > settings.get("pilot", 0)):
        assert len(group) <= settings.get("max_group_size", 3) and group in settings.get("groups", [group])
        assert not any(set(pair) <= set(group) for pair in settings.get("uncoupled", ()))


def test_a_tolerance_beyond_the_caps_is_refused():
    with pytest.raises(hpcmf.InputError, match="cannot be reached"):
        run(tolerance=1e-7, max_samples={"m0": 30, "m1": 100})


@pytest.mark.parametrize("budget", [2, 5, 12, 40])
def test_tiny_budgets(budget):
    result = run(budget=budget)
    assert result.state == "complete" and 0.9 * budget < result.cost <= budget


def test_known_statistics_and_measured_costs():
    exact = PROBLEMS["ishigami"]()
    known = run(exact.problem, budget=500, pilot={"statistics": exact.statistics()})
    assert near(known, exact=2.5) and known.stderr["y"] < 0.005
    assert near(run(sloped.problem(measured=True), budget=0.05))


def test_dropped_samples_are_reported():
    result = run(sloped.problem(fails_above=0.9), budget=300, method="mc", on_failure="drop")
    assert near(result, exact=np.expm1(0.9) / 0.9) and "balance" in result.warnings[0]


def test_a_forecast_says_that_it_is_rough():
    assert "may be off by a factor" in str(run(tolerance=1e-4, plan_only=True).warnings)


def test_a_sampler_is_refused():
    with pytest.raises(hpcmf.InputError, match="`transform`"):
        run(toy.problem(), budget=1e4)
    assert "advice" not in run(toy.problem(), budget=1e4, sampling="random").to_dict()


def test_restart_and_extension(tmp_path):
    with pytest.raises(hpcmf.ModelError):
        run(sloped.problem(fails_above=0.995), tmp_path, budget=1500)
    first = run(None, tmp_path, budget=1500)
    assert numbers(first) == numbers(run(budget=1500)) == numbers(hpcmf.load(tmp_path))
    more = run(None, tmp_path, budget=6000)
    assert near(more) and more.stderr["y"] < first.stderr["y"] / 2 and more.cost <= 6000


@pytest.mark.parametrize("kinds", [("random", "qmc"), ("qmc", "random")])
def test_the_kind_of_sampling_can_change(tmp_path, kinds):
    first, second = (
        run(None, tmp_path, budget=b, sampling=s) for b, s in zip((200, 600), kinds, strict=True)
    )
    assert near(second) and second.stderr["y"] < first.stderr["y"] and 599 < second.cost <= 600


def test_moments_kept_without_their_values(tmp_path):
    goal = {"budget": 2**19, "method": "mc"}
    assert numbers(run(None, tmp_path, keep="costly", **goal)) == numbers(run(**goal))
    assert (tmp_path / "results.h5").stat().st_size < 2**21
    goal["budget"] *= 2
    assert numbers(run(None, tmp_path, keep="costly", **goal)) == numbers(run(**goal))


def test_workers_change_nothing_and_the_tools_read_the_samples(tmp_path):
    (tmp_path / "campaign.toml").write_text(
        f'problem = {json.dumps(sloped.__file__ + ":problem")}\nsampling = "qmc"\nbudget = 3000\n'
        "[arguments]\nnoisy = true\n"
    )
    found = hpcmf_json("run", "campaign.toml", "--dir", "run", "--workers", "2", cwd=tmp_path)
    assert (found["mean"], found["stderr"], found["groups"]) == numbers(
        run(sloped.problem(noisy=True), budget=3000)
    )
    again = hpcmf_json("estimate", "run", cwd=tmp_path)
    assert again["stderr"]["y"] == pytest.approx(found["stderr"]["y"], rel=1e-4)
    with Stored(tmp_path / "run").archive() as archive:
        stream = max(archive.streams())
        value = archive.read(stream, group_of(stream)[0], 9, 10)[0, 0]
    assert replay(tmp_path / "run", f"{stream}:9", None, None)["outputs"]["y"] == pytest.approx(
        value, rel=1e-14
    )


def test_the_report_shows_how_the_error_fell(tmp_path):
    result = run(None, tmp_path, budget=3000)
    points = prefix_estimates(stored := Stored(tmp_path), CampaignState.from_json(stored.state))
    errors = [point["stderr"]["y"] for point in points]
    assert len(errors) > 4 and errors[0] > 10 * errors[-1] > 10 * result.stderr["y"]
