"""Designs in a directory: reading, resuming, extending and refusing."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from sequential.designs import GRID, error, forrester_with, quick

import hpcmf
from hpcmf.problems import forrester, oscillator


def made(result):
    return [(run.model, run.inputs, run.value) for run in result.runs]


def signalled_at(count):
    """The Forrester problem, which sends the signal of a job's end during this evaluation."""
    calls = []

    def counted(name, u, value):
        calls.append(u)
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGUSR1)
        return value

    return forrester_with(counted), calls


def test_a_loaded_design_equals_the_one_returned(tmp_path):
    result = quick(directory=tmp_path, budget=7)
    loaded = hpcmf.load(tmp_path)
    assert (
        loaded.to_dict() == result.to_dict()
        and loaded.runs == result.runs == quick(directory=tmp_path, budget=7).runs
    )
    np.testing.assert_array_equal(loaded.exceedance(GRID), result.exceedance(GRID))
    assert loaded.at_cost(5).pareto() == result.at_cost(5).pareto()
    assert [path.name for path in tmp_path.iterdir()] == ["results.h5"]


@pytest.mark.parametrize(("count", "inference"), [(4, "map"), (12, "smc")])
def test_a_resumed_design_equals_an_unbroken_one(tmp_path, count, inference):
    options = {"budget": 9, "inference": inference, "verify": False}
    problem, calls = signalled_at(count)
    with pytest.raises(SystemExit, match="75"):
        quick(problem, tmp_path, **options)
    loaded = hpcmf.load(tmp_path)
    assert loaded.state == "stopped" and len(loaded.runs) == count
    assert (loaded.probability is None) == (count < 9) == ("no estimate" in str(loaded))
    resumed = quick(problem, tmp_path, **options)
    assert resumed.state == "complete" and len(calls) == len(resumed.runs)
    assert made(resumed) == made(quick(**options))


def test_noisy_runs_are_the_same_after_a_restart_and_fresh_in_a_sequel(tmp_path):
    options = {"threshold": -3, "initial": {"dt1": 8, "dt100": 4}, "levels": ["dt100"]}
    quick(oscillator.problem, tmp_path, budget=5.3, **options)
    extended = quick(oscillator.problem, tmp_path, budget=7.3, **options)
    assert made(extended) == made(quick(oscillator.problem, budget=7.3, **options))
    sequel = quick(oscillator.problem, budget=9.3, **options | {"initial": tmp_path})
    assert len({run.index for run in sequel.runs}) == 17


def test_a_larger_budget_extends_a_finished_design(tmp_path):
    first = quick(directory=tmp_path, budget=9)
    second = quick(directory=tmp_path, budget=13.5)
    assert second.runs[: len(first.runs)] == first.runs and second.cost == 13.5 and error(second) < 0.1
    assert hpcmf.load(tmp_path).to_dict() == second.to_dict()


@pytest.mark.parametrize(
    ("name", "state", "count", "probability"),
    [("finished", "complete", 19, 0.35175120207126354), ("unfinished", "stopped", 12, 0.2968751664018855)],
)
def test_designs_stored_in_format_1_open_and_go_on(tmp_path, name, state, count, probability):
    """These files are never regenerated, and the figures are those that hpcmf 0.1.0 read from them."""
    directory = shutil.copytree(Path(__file__).parent / "format-1" / name, tmp_path / name)
    before = hpcmf.load(directory)
    assert (before.state, len(before.runs), before.probability) == (state, count, probability)
    assert before.exceedance(before.measure.points).mean() == pytest.approx(probability, abs=1e-4)
    problem, calls = signalled_at(None)
    after = quick(problem, directory, budget=11, inference="smc", integration_points=64, verify=False)
    assert after.runs[:count] == before.runs and len(calls) == len(after.runs) - count
    assert after.history[len(before.history) - 1].probability == probability
    assert (after.state, after.cost) == ("complete", 11) and error(after) < 0.2


def test_failures_are_remembered(tmp_path):
    calls = []

    def crash(name, u, value):
        calls.append((name, u))
        if name == "low" and 0.55 < u < 0.8:
            raise RuntimeError("diverged")
        return value

    for budget in 9, 12:
        quick(forrester_with(crash), tmp_path, budget=budget, verify=False)
    loaded = hpcmf.load(tmp_path)
    assert len(set(calls)) == len(calls) == len(loaded.runs)
    assert loaded.failed and all("diverged" in run.error for run in loaded.runs if run.failed)


def test_a_damaged_file_costs_only_its_own_run(tmp_path):
    problem, calls = signalled_at(13)
    with pytest.raises(SystemExit):
        quick(problem, tmp_path, budget=9, verify=False)
    min((tmp_path / "segments").glob("*.h5"), key=os.path.getmtime).write_bytes(b"lost")
    result = quick(problem, tmp_path, budget=9, verify=False)
    assert result.cost == 9 and len(calls) == len(result.runs) + 1 and "damaged" in result.warnings[0]
    assert hpcmf.load(tmp_path).to_dict() == result.to_dict()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("design")
    return directory, quick(directory=directory, budget=9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"threshold": 11}, "`threshold` was 10.0 and is now 11.0"),
        ({"seed": 2}, "seed"),
        ({"initial": [2, 4]}, "initial design has changed"),
        ({"integration_points": 64}, "integration points"),
        ({"process": "additive"}, "process"),
        ({"problem": forrester_with(lambda name, u, value: value + 1)}, "has changed"),
    ],
)
def test_another_design_is_refused_and_nothing_is_lost(finished, change, message):
    directory, result = finished
    with pytest.raises(hpcmf.InputError, match=message):
        quick(directory=directory, **change)
    assert hpcmf.load(directory).to_dict() == result.to_dict()


@pytest.mark.parametrize("budget", [9, 13])
def test_a_new_design_can_start_from_the_runs_of_another(finished, tmp_path, budget):
    directory, first = finished
    second = quick(directory=tmp_path, threshold=15, budget=budget, initial=directory)
    assert second.runs[: len(first.runs)] == first.runs and second.cost == budget
    assert abs(second.probability - np.mean(forrester.high(GRID) > 15)) < 2 * second.deviation
    assert hpcmf.load(tmp_path).runs == second.runs
