import re

import numpy as np
import pytest
import toy
from invoking import hpcmf as command
from invoking import hpcmf_json
from scipy import stats

import hpcmf


@pytest.mark.parametrize(
    "fault, message",
    [
        ("raise", "in _diverge.*ArithmeticError: Newton did not converge"),
        ("nan", "NaN or infinity"),
        ("infinity", "NaN or infinity"),
        ("shape", r"returned shape \(2,\)"),
        ("none", "returned None"),
        ("exit", r"called exit\(3\)"),
        ("slow", "timed out after 0.3 s"),
    ],
)
def test_a_failure_stops_the_campaign_and_is_recorded(tmp_path, fault, message):
    problem = toy.problem(fault=fault, above=0.8, timeout=0.3 if fault == "slow" else None)
    with pytest.raises(hpcmf.ModelError, match=f"(?s)'fine' failed 2 times on sample 28:.*{message}"):
        hpcmf.run(problem, tmp_path, budget=1e4, pilot=20)
    status = hpcmf.load(tmp_path).to_dict()
    (failure,) = status["failures"]
    assert (status["state"], status["failed"], failure["model"]) == ("failed", 1, "fine")
    assert failure["inputs"]["x"] > 0.8 and re.search(message, failure["traceback"], re.DOTALL)
    mended = hpcmf.run(toy.problem(), tmp_path, budget=1e4, pilot=20)
    assert (mended.failed, mended.mean) == (0, hpcmf.run(toy.problem(), budget=1e4, pilot=20).mean)


def single(function, **options):
    return hpcmf.Problem({"x": stats.uniform()}, ["y"], [hpcmf.Model("only", function, 1, **options)])


@pytest.mark.parametrize("retries", [0, 3])
def test_a_sample_is_tried_the_set_number_of_times_and_never_redrawn(retries):
    calls = []

    def model(x):
        calls.append(x[0])
        return 1 / float(x[0] < 0.9)

    result = hpcmf.run(single(model), budget=200, retries=retries, on_failure="drop")
    points, counts = np.unique(calls, return_counts=True)
    assert len(points) == 200 and np.array_equal(counts, np.where(points < 0.9, 1, retries + 1))
    assert result.failed == (points >= 0.9).sum() == 200 - result.groups[0]["samples"]


def test_a_passing_fault_is_retried_and_reported():
    calls = iter(range(1000))
    flaky = hpcmf.run(single(lambda x: float(x[0]) / bool(next(calls) % 50)), budget=90)
    assert flaky.mean == hpcmf.run(single(lambda x: x[0]), budget=90).mean
    assert flaky.failed == 0 and "2 evaluations failed at first" in flaky.warnings[0]


def raises_for_the_batch(x):
    if (x > 0.9).any():
        raise ValueError("out of range")
    return x


@pytest.mark.parametrize("function", [raises_for_the_batch, lambda x: np.where(x > 0.9, np.nan, x)])
def test_dropping_loses_only_the_failed_rows_of_a_batch(tmp_path, function):
    result = hpcmf.run(single(function, vectorized=True), tmp_path, budget=3000, on_failure="drop")
    assert abs(result.mean["y"] - 0.45) < 4 * result.stderr["y"] and abs(result.failed - 300) < 60
    assert f"{result.failed} evaluations failed" in repr(result) and "conditional on success" in repr(result)
    extended = hpcmf.run(single(function, vectorized=True), tmp_path, budget=4000, on_failure="drop")
    assert extended.failed + extended.groups[0]["samples"] == 4000


@pytest.mark.parametrize("goal", [{"budget": 1e4}, {"tolerance": 0.01}, {"budget": 1e3, "method": "mc"}])
def test_a_model_that_always_fails_ends_the_campaign_even_when_dropping(goal):
    with pytest.raises(hpcmf.ModelError, match="Newton did not converge"):
        hpcmf.run(toy.problem(fault="raise", above=0), on_failure="drop", **goal)


def test_the_printed_command_replays_a_failure(tmp_path):
    toy.campaign_file(tmp_path, fault="raise", above=0.8)
    failed = command("run", "campaign.toml", "--json", cwd=tmp_path, status=1)
    assert '"state": "failed"' in failed.stdout and "hpcmf/parallel" not in failed.stderr
    replay = re.search("hpcmf (replay .*)", failed.stderr)[1].split()
    assert "Newton did not converge" in command(*replay, cwd=tmp_path, status=1).stderr
    toy.campaign_file(tmp_path)
    replayed = hpcmf_json("replay", "runs/campaign", cwd=tmp_path)
    assert replayed["inputs"]["x"] > 0.8 and replayed["outputs"]["q"] == np.exp(replayed["inputs"]["x"])
