"""Samples that run ahead of the decisions, and samples of which only moments are kept."""

import random

import numpy as np
import pytest
import toy
from invoking import hpcmf as command
from qmc import sloped

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import Watchdog
from hpcmf.store.archive import Archive, batch_of
from hpcmf.store.memory import _InMemory
from hpcmf.study import Saved
from hpcmf.tasks import Policy
from hpcmf.tools.export import export

KEYS = ("mean", "stderr", "evaluations", "groups", "cost", "failed")


def in_any_order(problem, seed, **options):
    """Tasks are cut at random and finish in any order, promised ones too. Now and then the job is killed."""
    settings, chance = Settings(**options), random.Random(seed)
    policy = Policy(settings.seed, 0, settings.drops_failures, settings.keeps_all)
    state, stored, restarts = {}, [], 0
    while True:
        study = CampaignStudy(define(problem, settings), Saved(state, Archive([_InMemory(stored)])), 64)
        evaluator, waiting = Evaluator(problem, policy, Watchdog(bool), 0, {}), []
        while not study.done and (restarts > 12 or chance.random() > 0.04):
            if tasks := study.ask(len(waiting)):
                state, waiting = study.state.to_json(), waiting + tasks
                evaluator.adopt(study.shared)
            if waiting:
                task = waiting.pop(chance.randrange(len(waiting)))
                task, rest = task.cut(chance.randint(-(-task.samples // 2), task.samples))
                waiting += [rest] if rest.samples else []
                if len(task.models) > 1 and task.samples < 100:
                    waiting += [task._replace(models=(model,)) for model in task.models]
                    continue
                study.tell(outcome := evaluator.run(task))
                stored += outcome.batches + ([batch_of(outcome.summary)] if outcome.summary else [])
        if study.done:
            assert not waiting
            return study.status()
        restarts += 1


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 1e5},
        {"budget": 1e6, "keep": "costly"},
        {"budget": 2e5, "quantities": ["sd(q)"], "keep": "costly"},
        {"budget": 3e4, "on_failure": "drop"},
        {"budget": 3e4, "method": "mfmc"},
        {"budget": 3e4, "max_samples": {"fine": 40}},
        {"tolerance": 0.001},
        {"tolerance": "0.2%", "pilot": 6, "method": "mlmc"},
    ],
    ids=str,
)
def test_neither_order_nor_restarts_change_a_bit(options):
    problem = toy.problem(fault="nan", above=0.97 if "on_failure" in options else 2)
    expected = hpcmf.run(problem, **options | {"keep": "all"}).to_dict()
    for seed in range(3):
        found = in_any_order(problem, seed, **options)
        assert [found[key] for key in KEYS] == [expected[key] for key in KEYS]
    assert expected["cost"] <= options.get("budget", np.inf)


@pytest.mark.parametrize("options", [{"budget": 3000, "quantities": ["sd(y)"]}, {"tolerance": 2e-4}], ids=str)
def test_nor_do_they_with_scrambled_points(options):
    expected = hpcmf.run(sloped.problem(), sampling="qmc", **options).to_dict()
    found = in_any_order(sloped.problem(), 0, sampling="qmc", **options)
    assert [found[key] for key in KEYS] == [expected[key] for key in KEYS]


def useless(scale=1.0):
    models = [
        hpcmf.Model("fine", lambda x: x[:, 0], 1, vectorized=True),
        hpcmf.Model("other", lambda x: scale * x[:, 1], 0.01, vectorized=True),
    ]
    return hpcmf.Problem(["x", "y"], ["q"], models, sampler=lambda generator, n: generator.random((n, 2)))


def test_a_useless_surrogate_wastes_no_more_than_the_head_start():
    with_it, without = (hpcmf.run(useless(), budget=2000, overlap=each) for each in (True, False))
    assert 0.8 * without.evaluations["fine"] < with_it.evaluations["fine"] < without.evaluations["fine"]


def test_a_surrogate_in_other_units_does_not_run_away_with_a_tolerance():
    assert hpcmf.run(useless(1e6), tolerance=0.05).cost < 150


def test_only_the_costly_samples_are_stored_and_the_campaign_can_be_extended(tmp_path):
    whole = hpcmf.run(toy.problem(), tmp_path / "all", budget=2e6)
    lean = hpcmf.run(toy.problem(), tmp_path / "lean", budget=2e6, keep="costly")
    assert (lean.mean, lean.stderr, lean.evaluations) == (whole.mean, whole.stderr, whole.evaluations)
    sizes = [(tmp_path / name / "results.h5").stat().st_size for name in ("lean", "all")]
    assert sizes[0] < sizes[1] / 3
    assert whole.evaluations["fine"] < export(tmp_path / "lean", tmp_path / "x.h5", f"{toy.__file__}:problem")
    command("report", "lean", cwd=tmp_path)
    median = hpcmf.load(tmp_path / "lean").quantile("q", 0.5)
    assert abs(median.value - np.exp(0.5)) < 4 * median.stderr < 0.02
    more = [hpcmf.run(toy.problem(), tmp_path / name, budget=3e6) for name in ("lean", "all")]
    assert more[0].mean == more[1].mean and more[0].cost == more[1].cost
    with pytest.raises(hpcmf.InputError, match="kept only the moments of q"):
        hpcmf.run(toy.problem(), tmp_path / "lean", budget=3e6, quantities=["sd(q)"])
