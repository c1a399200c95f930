"""Finished runs in a campaign."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from existing.finished import (
    CLOSED,
    FUNCTIONS,
    INPUTS,
    MEAN,
    MODELS,
    PROBLEM,
    points,
    run,
    samples,
    table,
    written,
)
from invoking import hpcmf as command
from invoking import hpcmf_json

import hpcmf
from hpcmf.tools.estimate import estimate
from hpcmf.tools.export import export

NO_NEW = {"problem": CLOSED, "max_samples": {"fine": 0}}


def is_right(result, within):
    return abs(result.mean["y"] - MEAN) < 4 * result.stderr["y"] < 4 * within


@pytest.fixture
def forty(tmp_path):
    return table(tmp_path / "runs.csv", points(40))


def test_intervals_cover_and_the_variance_falls_with_no_new_run(tmp_path):
    """The tables are sorted by output, and the budget lets `medium` run on only a part of each."""
    scores, errors = [], []
    for seed in range(80):
        x = points(60, seed)
        given = table(tmp_path / "runs.csv", x[FUNCTIONS["fine"](x).argsort()])
        result = run(given, seed=seed, budget=6, rounds=1, **NO_NEW)
        assert samples(result, "fine", "coarse") == 60 > samples(result, "fine", "medium") > 0
        errors.append(result.mean["y"] - MEAN)
        scores.append(errors[-1] / result.stderr["y"])
    assert abs(np.mean(scores)) < 0.35 and np.mean(np.abs(scores) < 2) > 0.87
    assert np.mean(np.square(errors)) < FUNCTIONS["fine"](points(10**5)).var() / 60 / 6


def test_they_cost_nothing_and_count_against_no_cap(forty):
    result = run(forty, budget=400, max_samples={"fine": 5}, min_samples={"fine": 5})
    assert (result.evaluations["fine"], samples(result, "fine"), result.warnings) == (5, 45, [])
    assert result.cost == pytest.approx(np.dot(list(result.evaluations.values()), [1, 0.05, 0.002]))
    assert 399 < result.cost <= 400 and result.to_dict()["existing"] == {"fine": 40, "medium": 0, "coarse": 0}
    assert run(forty, plan_only=True, **NO_NEW).to_dict()["plan"]["cost"] == pytest.approx(40, abs=0.1)


def test_alone_they_give_their_mean_and_its_textbook_error(forty):
    values = FUNCTIONS["fine"](points(40))
    for options in ({"method": "mc"}, {"budget": 0.001}):
        result = run(forty, **NO_NEW | options)
        assert (result.mean["y"], result.cost) == (pytest.approx(values.mean()), 0)
        assert result.stderr["y"] == pytest.approx(values.std(ddof=1) / 40**0.5, rel=0.05)
    assert "'coarse' is not used" in result.warnings[1]


@pytest.mark.parametrize(
    "options",
    [
        NO_NEW | {"method": "mfmc"},
        NO_NEW | {"method": "mlmc"},
        NO_NEW | {"method": "acv-is"},
        NO_NEW | {"tolerance": 0.005},
        NO_NEW | {"uncoupled": [["medium", "coarse"]]},
        NO_NEW | {"quantities": ["sd(y)", "P(y > 2.5)"]},
        {"tolerance": 0.003},
        {"method": "mfmc-gruber"},
        {"unbiased": True},
        {"pilot": 50},
        {"max_samples": {"medium": 10}},
        {"problem": hpcmf.Problem(INPUTS, ["y"], [replace(m, cost=None) for m in MODELS]), "tolerance": 0.02},
    ],
    ids=lambda options: "-".join(list(options)[-1:]),
)
def test_other_settings(forty, options):
    result = run(forty, **options)
    assert is_right(result, options.get("tolerance", 0.03)) and samples(result, "fine") >= 40
    assert result.to_dict()["existing"]["fine"] == 40 and result.cost <= (
        result.to_dict()["budget"] or np.inf
    )


@pytest.mark.parametrize("options", [NO_NEW, {}], ids=["no-new", "picks"])
def test_a_tail(forty, options):
    name = "quantile(y, 0.9)"
    result = run(forty, quantities=[name], **options)
    truth = np.quantile(FUNCTIONS["fine"](points(10**6)), 0.9)
    assert abs(result.mean[name] - truth) < 4 * result.stderr[name] < 0.4 and is_right(result, 0.03)


def test_two_models_at_the_same_points_share_samples_and_repeats_count_once(tmp_path, forty):
    rounded = np.array([[float(f"{value:.9g}") for value in row] for row in points(40)[::-1]])
    medium = table(tmp_path / "medium.csv", np.vstack([rounded, points(100, 1), rounded[:3]]), "medium")
    result = run(forty, medium, problem=CLOSED, max_samples={"fine": 0, "medium": 0})
    assert (samples(result, "fine", "medium"), samples(result, "medium")) == (40, 140)
    assert result.evaluations["medium"] == 0 and "3 runs of 'medium'" in result.warnings[0]
    with pytest.raises(hpcmf.InputError, match="line 2: an earlier run of 'fine' has the same inputs"):
        run(forty, medium | {"model": "fine"})
    with pytest.raises(hpcmf.InputError, match="both with and without"):
        run(forty, forty | {"random": False})


def test_a_failed_run_is_dropped_and_reported(tmp_path):
    rows = np.column_stack([points(40), FUNCTIONS["fine"](points(40))]).tolist()
    rows[0][2], rows[7][2] = "FAIL", ""
    result = run({"file": written(tmp_path / "r.csv", rows), "random": True}, **NO_NEW)
    assert (result.failed, samples(result, "fine")) == (
        2,
        38,
    ) and "conditional on success" in result.warnings[0]
    assert is_right(result, 0.02)


def test_other_runs_train_surrogates_and_stay_out_of_the_estimate(tmp_path, forty):
    fit = hpcmf.surrogate("fit", of="fine", cost=0.001, degree=2)
    options = NO_NEW | {"problem": hpcmf.Problem(INPUTS, ["y"], [CLOSED.models[0], fit]), "budget": 20}
    design = table(tmp_path / "design.csv", points(50, 1) * [1, 1.5] + [0, 1], random=False)
    result = run(forty, design, **options)
    assert is_right(result, 0.02) and samples(result, "fine") == 40 and result.to_dict()["training_cost"] == 0
    assert not result.warnings
    with pytest.raises(hpcmf.InputError, match="train surrogates only without random"):
        run(forty, **options)
    with pytest.raises(hpcmf.InputError, match="only with random = true"):
        run(design, **options)
    more = hpcmf.Problem(
        INPUTS, ["y"], [MODELS[0], hpcmf.surrogate("fit", of="fine", cost=0.001, samples=60)]
    )
    assert run(design, problem=more).to_dict()["training_cost"] == 10


def test_other_runs_guide_the_plan_and_do_not_bias_it(tmp_path):
    """Four samples cannot show how good `medium` is. Sixty runs off to one side can."""
    covariance = np.cov([function(points(10**5)) for function in FUNCTIONS.values()])
    best = hpcmf.allocate({"costs": [1, 0.05, 0.002], "covariance": covariance}, budget=400).stderr["output"]
    design = table(tmp_path / "design.csv", points(60, 1) + [0, 0.5], random=False)
    unexplained = []
    for seed in range(8):
        guided, blind = (
            run(*given, budget=400, pilot=4, seed=seed, plan_only=True) for given in ([design], [])
        )
        assert (guided.mean, guided.stderr) == (blind.mean, blind.stderr)
        deviation = np.sqrt(blind._status["statistics"]["covariance"][0][0][0] / covariance[0, 0])
        unexplained.append([each.to_dict()["plan"]["stderr"]["y"] / deviation for each in (guided, blind)])
    guided, blind = np.abs(np.log(np.array(unexplained) / best)).mean(axis=0)
    assert guided < blind / 1.5
    assert is_right(run(design, budget=100), 0.02)


def test_resuming_adding_and_changing(tmp_path, forty):
    where = {"directory": tmp_path / "run", **NO_NEW}
    run(forty, plan_only=True, **where)
    moved = forty | {"file": shutil.copy(forty["file"], tmp_path / "moved.csv")}
    first = run(moved, **where)
    assert first.mean == run(forty, **NO_NEW).mean == estimate(tmp_path / "run", [], [], None).mean
    assert first.to_dict()["saving"] == pytest.approx(
        estimate(tmp_path / "run", [], [], None).to_dict()["saving"]
    )
    more = table(tmp_path / "more.csv", np.vstack([points(40)[:5], points(25, 1)]))
    second = run(forty, more, budget=60, **where)
    assert samples(second, "fine", "coarse") == 65 and second.stderr["y"] < first.stderr["y"]
    for changed in ([forty], [more, forty], [table(tmp_path / "other.csv", points(40, 2)), more]):
        with pytest.raises(hpcmf.InputError, match="existing runs have changed"):
            run(*changed, budget=60, **where)


def test_more_runs_than_one_block_holds(tmp_path):
    x = points(20_000)
    where = {"directory": tmp_path / "run", "quantities": ["sd(y)"], "budget": 900, **NO_NEW}
    run(given := table(tmp_path / "runs.csv", x), plan_only=True, **where)
    result = run(given, **where)
    assert samples(result, "fine", "coarse") == 20_000 and is_right(result, 0.003) and not result.warnings
    assert result.mean == run(given, **where | {"directory": None}).mean


@pytest.mark.parametrize("name", ["old.csv", "old.h5"])
def test_our_own_export_with_another_seed(tmp_path, name):
    fitted = PROBLEM.with_models([hpcmf.surrogate("fit", of="fine", cost=0.01, samples=15)])
    old = run(problem=fitted, directory=tmp_path / "old", budget=60)
    export(tmp_path / "old", tmp_path / name, None)
    given = {"file": tmp_path / name, "random": True}
    with pytest.raises(hpcmf.InputError, match="such as seed = 1"):
        run(given)
    new = run(given, problem=fitted, seed=1, budget=20, max_samples={"fine": 0})
    assert new.to_dict()["existing"] == {
        name: samples(old, name) * (name != "fit") for name in old.evaluations
    }
    assert samples(new, "fine", "medium", "coarse") == samples(old, "fine") and is_right(new, old.stderr["y"])
    assert run(given | {"model": "fine"}, seed=1).to_dict()["existing"]["coarse"] == 0


def test_a_campaign_file_with_a_dakota_table_and_every_command(tmp_path):
    rows = "".join(
        f"{k:<9}NO_ID      {a:<15.10g}{b:<15.10g}{a + b * b:<15.10g}\n"
        for k, (a, b) in enumerate(points(30), 1)
    )
    (tmp_path / "case").mkdir()
    (tmp_path / "case/tabular.dat").write_text(f"%eval_id interface k_1  k_2  y\n{rows}")
    (tmp_path / "case/m.py").write_text("def coarse(x):\n    return x[:, 0] + 0.9 * x[:, 1] ** 2\n")
    (tmp_path / "case/c.toml").write_text("""
outputs = ["y"]
budget = 50
max_samples = { fine = 0 }
[inputs]
k = [{ distribution = "uniform", low = 0, high = 1 }, { distribution = "normal", mean = 0, sd = 1 }]
[[models]]
name = "fine"
command = ["false", "{k}"]
cost = 1
[[models]]
name = "coarse"
function = "m.py:coarse"
vectorized = true
cost = 0.01
[[existing]]
file = "tabular.dat"
model = "fine"
random = true
""")
    assert [model["name"] for model in hpcmf_json("check", "case/c.toml", cwd=tmp_path)["models"]] == [
        "coarse"
    ]
    found = hpcmf_json("run", "case/c.toml", "--workers", "2", cwd=tmp_path)
    assert abs(found["mean"]["y"] - 1.5) < 4 * found["stderr"]["y"] < 0.12
    command("report", "case/runs/c", cwd=tmp_path)
    export(tmp_path / "case/runs/c", tmp_path / "all.csv", None)
    assert (tmp_path / "all.csv").read_text().count(",fine,") == 30
