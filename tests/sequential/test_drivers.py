"""The published studies' set-ups. The studies themselves are too long to run here."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import hpcmf
from hpcmf.config.file import read_campaign
from hpcmf.sequential.domain import CostModel
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.setup import setup_of

DRIVERS = Path(__file__).parents[2] / "drivers"


@pytest.mark.parametrize(("name", "cost"), [("forrester", 4.5), ("oscillator", 9.88)])
def test_the_initial_designs_cost_what_the_paper_says(name, cost):
    source = read_campaign(DRIVERS / f"{name}.toml")
    settings = source.checked(DesignSettings)
    setup = setup_of(source.problem(), settings)
    assert CostModel(setup.domain, []).of(setup.initial).sum() == pytest.approx(cost, abs=0.005)


def test_the_smoke_study_integrates_over_correlated_weather(monkeypatch):
    monkeypatch.syspath_prepend(DRIVERS / "smoke")
    study = runpy.run_path(str(DRIVERS / "smoke/study.py"))
    problem, fire = study["problem"], study["FIRE"]
    options = {
        "initial": {"50cm": 8, "33cm": 4},
        "max_runs": 14,
        "integration_points": 1024,
        "inference": "map",
    }
    result = hpcmf.design(problem, threshold=study["THRESHOLD"], budget=3, fixed=fire, **options)
    points = result.measure.points
    assert np.corrcoef(points[:, 0], points[:, 2])[0, 1] == pytest.approx(0.8, abs=0.01)
    assert (points[:, 3:] == list(fire.values())).all() and result.runs[-1].inputs[3:] == (*fire.values(),)
    assert (
        result.failed == 0 and len({problem.evaluate("50cm", points[0], seed=s)[0] for s in (0, 0, 1)}) == 2
    )
