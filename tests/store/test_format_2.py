"""Campaigns as format 2 stores them. The files are never regenerated: each format version keeps its own."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.tools.estimate import estimate

GOALS = {
    "tails": {"budget": 80, "quantities": ["sd(y)", "P(y > 3.4)", "quantile(y, 0.95)"]},
    "scrambled": {"budget": 150, "sampling": "qmc"},
    "indices": {"budget": 300, "quantities": ["sobol(y)"]},
}
MEAN = np.e - 1 / 2
# The stored estimate is 0.016 standard errors from this, as a stream of two samples spoilt its weights.
CORRECTED = {"scrambled": {"y": 2.2179247}}


def problem(on_call=lambda: None):
    def fine(x):
        on_call()
        return np.exp(x[0]) + x[1]

    coarse = hpcmf.Model("coarse", lambda x: 1 + 1.7 * x[:, 0] + x[:, 1], 0.05, vectorized=True)
    inputs = {"a": stats.uniform(), "b": stats.uniform()}
    return hpcmf.Problem(inputs, ["y"], [hpcmf.Model("fine", fine, 1), coarse])


def stored(tmp_path, name):
    return shutil.copytree(Path(__file__).parent / "format-2" / name, tmp_path / name)


@pytest.mark.parametrize("kind", GOALS)
def test_a_finished_campaign_gives_its_estimates_again_and_can_be_extended(tmp_path, kind):
    before = hpcmf.load(directory := stored(tmp_path, f"{kind}-finished"))
    assert estimate(directory, (), (), None).mean == pytest.approx(CORRECTED.get(kind, before.mean))
    after = hpcmf.run(problem(), directory, **GOALS[kind] | {"budget": 4 * GOALS[kind]["budget"]})
    assert abs(after.mean["y"] - MEAN) < 4 * after.stderr["y"] < 4 * before.stderr["y"]


@pytest.mark.parametrize("kind", GOALS)
def test_a_stopped_campaign_resumes_with_all_its_samples(tmp_path, kind):
    before, calls = hpcmf.load(directory := stored(tmp_path, f"{kind}-unfinished")), []
    after = hpcmf.run(problem(lambda: calls.append(1)), directory, **GOALS[kind])
    assert (before.state, after.state) == ("stopped", "complete")
    assert len(calls) == after.evaluations["fine"] - before.evaluations["fine"] + 1  # one is a spot check
    assert after.mean == pytest.approx(hpcmf.load(stored(tmp_path, f"{kind}-finished")).mean, abs=0.05)
