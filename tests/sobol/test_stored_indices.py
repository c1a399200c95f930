"""A sample of several runs, through any order of outcomes, restarts, workers and the tools."""

import csv
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import sobol_problems
from campaign.scrambling import scrambled_batches
from invoking import hpcmf as command
from invoking import hpcmf_json
from scipy import stats

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.models.adapters.seeds import draw_seed
from hpcmf.store.memory import KeptSamples
from hpcmf.study import Saved
from hpcmf.tasks import Outcome
from hpcmf.tools.estimate import estimate

ISHIGAMI = sobol_problems.ishigami().problem
SETTINGS = {"budget": 400, "quantities": ["sobol(y)"]}


def test_runs_in_any_order_and_restarts_at_any_run_give_one_result():
    campaign, shuffler, stored, restarts = define(ISHIGAMI, Settings(**SETTINGS)), random.Random(2), [], 0
    study = CampaignStudy(campaign, Saved())
    while not study.done:
        batches = scrambled_batches(study, study.ask(0), shuffler)
        state = study.state.to_json()
        kept = shuffler.randint(1, len(batches)) if batches and restarts < 25 else len(batches)
        for batch in batches[:kept]:
            study.tell(Outcome([batch]))
        stored += batches[:kept]
        if kept < len(batches):
            study = CampaignStudy(campaign, Saved(state, KeptSamples({}, state, stored).archive()))
            restarts += 1
    status, direct = study.status(), hpcmf.run(ISHIGAMI, **SETTINGS)
    assert restarts > 10 and (status["mean"], status["stderr"]) == (direct.mean, direct.stderr)
    assert sum(batch.count for batch in stored) == sum(direct.evaluations.values())


def test_a_failure_in_the_middle_of_a_sample_loses_no_run(tmp_path):
    calls, broken = Counter(), [True]

    def fine(x):
        if broken and len(calls) == 23:
            raise ArithmeticError("diverged")
        calls[tuple(x)] += 1
        return ISHIGAMI.models[0].function(x[None])[0]

    problem = hpcmf.Problem(ISHIGAMI.inputs, ["y"], [hpcmf.Model("m0", fine, 1), *ISHIGAMI.models[1:]])
    with pytest.raises(hpcmf.ModelError, match="diverged"):
        hpcmf.run(problem, tmp_path, **SETTINGS)
    broken.clear()
    result = hpcmf.run(problem, tmp_path, verify=False, **SETTINGS)
    assert set(calls.values()) == {1} and len(calls) == result.evaluations["m0"] and not result.failed
    assert result.mean == pytest.approx(hpcmf.run(ISHIGAMI, **SETTINGS).mean, abs=1e-9)


def test_an_extension_keeps_the_runs_and_recounting_gives_the_same(tmp_path):
    first = hpcmf.run(ISHIGAMI, tmp_path, **SETTINGS)
    second = hpcmf.run(ISHIGAMI, tmp_path, **SETTINGS | {"budget": 6400})
    assert second.cost <= 6400 and second.stderr["total(y, z1)"] < first.stderr["total(y, z1)"] / 2.5
    again = estimate(tmp_path, [], [], None)
    assert again.mean == pytest.approx(second.mean) and again.stderr == pytest.approx(second.stderr)
    assert again.to_dict()["saving"] == pytest.approx(second.to_dict()["saving"])
    assert str(hpcmf.load(tmp_path)) == str(second)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"quantities": []}, {}, "begun without them"),
        ({}, {"quantities": []}, "now asks for none"),
        ({}, {"input_groups": {"g": ["z1", "z2"]}}, "grouped otherwise"),
    ],
)
def test_samples_of_another_design_are_not_mixed_in(tmp_path, before, after, message):
    result = hpcmf.run(ISHIGAMI, tmp_path, **SETTINGS | before)
    with pytest.raises(hpcmf.InputError, match=f"{message}.*new directory"):
        hpcmf.run(ISHIGAMI, tmp_path, **SETTINGS | after)
    assert hpcmf.load(tmp_path).mean == result.mean
    if before:
        with pytest.raises(hpcmf.InputError, match="special design"):
            estimate(tmp_path, ["sobol(y)"], [], None)


def test_measured_costs_are_those_of_runs_and_keep_to_the_budget():
    models = [hpcmf.Model(each.name, each.function, vectorized=True) for each in ISHIGAMI.models]
    problem, seconds = hpcmf.Problem(ISHIGAMI.inputs, ["y"], models), [1, 0.05, 0.001]
    study = CampaignStudy(define(problem, Settings(**SETTINGS)), Saved())
    while not study.done:
        for batch in scrambled_batches(study, study.ask(0), random.Random(0)):
            study.tell(Outcome([replace(batch, seconds=batch.count * seconds[batch.model])]))
    status = study.status()
    assert list(status["model_costs"].values()) == pytest.approx(seconds)
    assert 380 < status["cost"] <= 400 and status["stderr"]["total(y, z1)"] < 0.05


def noisy(x, generator):
    return x[0] + 2 * x[1] + np.random.default_rng(draw_seed(generator)).normal()


def test_runs_made_elsewhere_get_the_noise_of_their_sample(tmp_path):
    inputs, settings = {"a": stats.norm(), "b": stats.norm()}, SETTINGS | {"budget": 100}
    problem = hpcmf.Problem(inputs, ["y"], [hpcmf.Model("fine", noisy, 1, stochastic=True)])
    study = hpcmf.Study(problem, tmp_path, **settings)
    while not study.done:
        with open(tmp_path / "requests.csv") as file:
            seeds = {row["id"]: int(row["seed"]) for row in csv.DictReader(file)}
        for request in study.ask():
            value = (
                request.inputs["a"] + 2 * request.inputs["b"] + np.random.default_rng(request.seed).normal()
            )
            assert request.evaluate(problem) == value and seeds[request.id] == request.seed
            study.tell(request, value)
    assert study.result().mean == pytest.approx(hpcmf.run(problem, **settings).mean)


MODELS = """
import hpcmf, numpy as np
from scipy import stats

def fine(x, generator):
    return [x[0] + 2 * x[1] + generator.normal(), x[0] * x[2]]

def coarse(x):
    return np.column_stack([x[:, 0] + 1.8 * x[:, 1], x[:, 0] * x[:, 2] + 0.1 * x[:, 1]])

models = [hpcmf.Model("fine", fine, 1, stochastic=True), hpcmf.Model("coarse", coarse, 0.05, vectorized=True)]
problem = hpcmf.Problem({name: stats.norm() for name in "abc"}, ["y", "z"], models)
"""
FILE = """
problem = "models.py:problem"
budget = 4000
quantities = ["sobol(y)"]
input_groups = { load = ["a", "b"] }
"""


def test_workers_and_the_tools(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    (tmp_path / "c.toml").write_text(FILE)
    result = hpcmf_json("run", "c.toml", "--workers", "2", cwd=tmp_path)
    assert result["mean"] == hpcmf_json("run", "c.toml", "--dir", "alone", cwd=tmp_path)["mean"]
    assert result["sobol"] == {"runs_per_sample": 5, "factors": {"load": ["a", "b"], "c": ["c"], "noise": []}}
    assert abs(result["mean"]["total(y, noise)"] - 1 / 6) < 4 * result["stderr"]["total(y, noise)"] < 0.1

    more = hpcmf_json("estimate", "runs/c", "--quantity", "sobol(z)", cwd=tmp_path)
    assert abs(more["mean"]["total(z, c)"] - 1) < 4 * more["stderr"]["total(z, c)"] < 0.3

    command("export", "runs/c", cwd=tmp_path)
    with open(tmp_path / "runs/c/samples.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == sum(result["evaluations"].values())
    fine = [row for row in rows if row["model"] == "fine"]
    assert all(float(row["z"]) == float(row["a"]) * float(row["c"]) for row in fine)
    replayed = hpcmf_json("replay", "runs/c", f"{fine[9]['stream']}:{fine[9]['index']}", cwd=tmp_path)
    assert replayed["outputs"]["y"] == float(fine[9]["y"])
