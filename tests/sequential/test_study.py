"""Designs driven by `ask` and `tell` alone, with no workers and no files."""

import subprocess
import sys

import numpy as np
import pytest
from sequential.designs import GRID, error

import hpcmf
from hpcmf.problems.forrester import problem
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.setup import setup_of
from hpcmf.sequential.state import Phase
from hpcmf.sequential.study import DesignStudy
from hpcmf.study import Saved
from hpcmf.tasks import Batch, Outcome

OPTIONS = {"threshold": 10, "budget": 13.5, "seed": 1, "inference": "map", "integration_points": 512}


def new_study(workers, **options):
    return DesignStudy(setup_of(problem, DesignSettings(**OPTIONS | options)), Saved(), workers)


def outcome_of(task):
    values = problem.models[task.models[0]].function(task.points).reshape(1, 1)
    return Outcome([Batch(task.stream, task.models[0], task.start, values, points=task.points)])


def all_that_is_asked(study):
    tasks = []
    while more := study.ask(len(tasks)):
        tasks += more
    return tasks


def made(result):
    return sorted((run.index, run.model, run.inputs, run.value) for run in result.runs)


@pytest.mark.parametrize("inference", ["map", "smc"])
def test_an_initial_design_told_out_of_order_gives_the_result_of_design(inference):
    study = new_study(workers=9, inference=inference, budget=9)
    initial, order = all_that_is_asked(study), np.random.default_rng(0).permutation(9).tolist()
    assert len(initial) == 9 and order != sorted(order)
    for place in order:
        study.tell(outcome_of(initial[place]))
    assert study.state.phase is Phase.INITIAL and study.status()["probability"] is None
    while tasks := study.ask(0):
        assert study.state.to_json()["phase"] == "sequential" and not study.done
        study.tell(outcome_of(*tasks))
    result = study.result(study.status())
    expected = hpcmf.design(problem, **OPTIONS | {"inference": inference, "budget": 9})
    assert study.done and [run.index for run in result.runs[:9]] == order
    assert result.to_dict() == expected.to_dict() and made(result) == made(expected)
    np.testing.assert_array_equal(result.exceedance(GRID), expected.exceedance(GRID))


def test_runs_that_overtake_each_other_throughout_spend_the_budget_well():
    study, rng, running, most = new_study(workers=3), np.random.default_rng(0), [], 0
    while not study.done:
        if tasks := study.ask(len(running)):
            running += tasks
            most = max(most, len(running))
        elif running:
            study.tell(outcome_of(running.pop(rng.integers(len(running)))))
    result = study.result(study.status())
    order = [run.index for run in result.runs]
    assert most == 3 and order[9:] != sorted(order[9:]) and sorted(order) == list(range(len(order)))
    assert (result.state, result.cost, result.history[-1].count) == ("complete", 13.5, len(order))
    assert error(result) < 0.1 and study.ask(0) == []


def test_a_lost_run_is_asked_for_again():
    study = new_study(workers=2)
    lost, kept = all_that_is_asked(study)
    study.tell(outcome_of(kept))
    (again,) = study.ask(0)
    assert (again.start, again.models, again.points.tolist()) == (
        lost.start,
        lost.models,
        lost.points.tolist(),
    )


def test_a_result_stays_as_it_was_while_the_study_goes_on():
    study = new_study(workers=1)
    study.tell(outcome_of(*study.ask(0)))
    result = study.result(study.status())
    study.tell(outcome_of(*study.ask(0)))
    assert (len(result.runs), study.status()["progress"]) == (1, 2)


def test_the_study_loads_neither_mpi_nor_hdf5():
    code = (
        "import sys, hpcmf.sequential.study; sys.exit(str({'mpi4py', 'h5py'} & set(sys.modules) or '') or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
