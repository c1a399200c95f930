"""Campaigns driven by hand: no driver, no workers, no files."""

import json
import random

import numpy as np
import pytest
import toy
from campaign.scrambling import scrambled_batches
from scipy import stats

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.campaign.state import CampaignState, Phase
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.store.memory import KeptSamples
from hpcmf.study import Saved
from hpcmf.tasks import Outcome


def problem(fitted=False):
    models = [
        hpcmf.Model("fine", lambda x: np.exp(x[:, 0]), 100.0, vectorized=True),
        hpcmf.Model("coarse", lambda x: 1 + 1.7 * x[:, 0] + 0.1 * x[:, 1], 0.1, vectorized=True),
    ]
    if fitted:
        models.append(hpcmf.surrogate("spline", of="fine", kind="cubic", nodes=4, cost=1.0))
    return hpcmf.Problem({"x": stats.uniform(), "y": stats.uniform()}, ["q"], models)


CASES = [
    (False, {"budget": 20000}),
    (False, {"budget": 20000, "method": "mfmc", "quantities": ["sd(q)"]}),
    (False, {"budget": 20000, "unbiased": True}),
    (False, {"tolerance": 0.003}),
    (True, {"budget": 20000}),
]


@pytest.mark.parametrize(("fitted", "settings"), CASES)
def test_outcomes_in_any_order_give_the_drivers_result(fitted, settings):
    study, shuffler, phases = (
        CampaignStudy(define(problem(fitted), Settings(**settings)), Saved()),
        random.Random(1),
        [],
    )
    while tasks := study.ask(0):
        phases.append(study.state.phase)
        batches = scrambled_batches(study, tasks, shuffler)
        while batches:
            assert study.ask(len(batches)) == [] and not study.done
            study.tell(Outcome([batches.pop()]))
    assert study.done
    assert list(dict.fromkeys(phases)) == [Phase.TRAINING] * fitted + [Phase.PILOT, Phase.ROUNDS]
    result, driven = study.result(study.status(), None), hpcmf.run(problem(fitted), **settings)
    assert result.state == "complete" and abs(result.mean["q"] - toy.MEAN) < 4 * result.stderr["q"]
    assert (result.mean, result.stderr, result.groups) == (driven.mean, driven.stderr, driven.groups)


@pytest.mark.parametrize(("fitted", "settings"), CASES)
def test_the_state_and_the_samples_are_enough_to_go_on_from_at_any_point(fitted, settings):
    shuffler, state, told, studies = random.Random(2), {}, [], 0
    while True:
        saved = Saved(json.loads(json.dumps(state)), KeptSamples({}, {}, told).archive())
        study = CampaignStudy(define(problem(fitted), Settings(**settings)), saved)
        if not (tasks := study.ask(0)):
            break
        state, studies, batches = (
            study.state.to_json(),
            studies + 1,
            scrambled_batches(study, tasks, shuffler),
        )
        assert CampaignState.from_json(state).to_json() == state
        told += batches[: shuffler.randint(1, len(batches))]
    result, driven = study.result(study.status(), None), hpcmf.run(problem(fitted), **settings)
    assert studies > 4
    assert (result.mean, result.stderr, result.groups) == (driven.mean, driven.stderr, driven.groups)
