"""CVXOPT on the semidefinite program, against the interior-point method, and each as the other's fallback."""

from dataclasses import replace

import numpy as np
import pytest
from allocation.examples import noisy_copies
from random_ensembles import check, excess, merit, random_ensemble, random_request, solved

from hpcmf import InputError, allocate
from hpcmf.allocation.optimize import interior, semidefinite
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.solve import solve
from hpcmf.config.statistics import load_ensemble

STATISTICS = noisy_copies(1, 7, 3, 3)  # 127 groups, so columns are generated
TOLERANCE = Tolerance.parse("0.005sd")


@pytest.mark.parametrize(
    "asked",
    [
        Request(tolerance=TOLERANCE),
        *(Request(budget=500, objective=objective) for objective in ("relative", "absolute", "sum", "norm")),
        Request(budget=500, objective="norm", output_weights={"output1": 30}, max_group_size=2),
        Request(budget=500, max_samples={"f1": 5, "f7": 1000}, min_samples={"f2": 400}),
        Request(tolerance=TOLERANCE, max_samples={"f1": 400}, min_samples={"f2": 3000}),
        Request(tolerance=TOLERANCE, taken={("f1", "f2", "f5"): 300}, uncoupled=[["f6", "f7"]]),
        Request(budget=500, groups=[["f1", "f4"], ["f4", "f7"], ["f7"]]),
        Request(budget=500, models=["f1", "f3", "f6"], method="acv-is"),
    ],
    ids=lambda asked: "",
)
def test_the_solvers_agree_and_each_ones_bound_holds_for_the_other(asked):
    ensemble, asked = load_ensemble(STATISTICS), replace(asked, relaxed=True)
    default, cvxopt = (solve(ensemble, replace(asked, solver=name)) for name in ("default", "cvxopt"))
    check(cvxopt, asked)
    assert not cvxopt.notes and cvxopt.gap < 1e-5
    if not asked.output_weights:
        assert merit(cvxopt, asked) == pytest.approx(merit(default, asked), rel=1e-5)
        assert merit(cvxopt, asked) * (1 - cvxopt.gap) <= merit(default, asked) * (1 + 1e-9)
    assert cvxopt.variance == pytest.approx(default.variance, rel=0.01)


def test_whole_counts_agree():
    default, cvxopt = (allocate(STATISTICS, tolerance="0.001sd", solver=s) for s in ("default", "cvxopt"))
    assert cvxopt.counts.dtype.kind == "i" and cvxopt.gap < 1e-4
    assert cvxopt.cost == pytest.approx(default.cost, rel=1e-4)


@pytest.mark.parametrize(
    ("solver", "module", "note"),
    [
        ("default", interior, "As the default solver could not certify its answer, CVXOPT took over."),
        ("cvxopt", semidefinite, "As CVXOPT could not certify its answer, the default solver took over."),
    ],
)
@pytest.mark.parametrize("goal", [{"budget": 500}, {"tolerance": "0.005sd"}])
def test_a_solver_that_runs_out_of_steps_is_relieved(monkeypatch, solver, module, note, goal):
    expected = allocate(STATISTICS, relaxed=True, **goal)
    monkeypatch.setattr(module, "MAX_STEPS", 2)
    found = allocate(STATISTICS, relaxed=True, solver=solver, **goal)
    assert found.notes == (note,) and found.gap < 1e-5
    assert found.cost == pytest.approx(expected.cost, rel=1e-5)
    assert found.variance == pytest.approx(expected.variance, rel=0.01)


def test_a_tolerance_out_of_reach_is_refused_alike():
    messages = set()
    for solver in ("default", "cvxopt"):
        with pytest.raises(InputError, match="cannot be reached") as refusal:
            allocate(noisy_copies(1, 4), tolerance="0.001sd", max_samples={"f1": 3}, solver=solver)
        messages.add(str(refusal.value))
    assert len(messages) == 1


def test_the_choice_is_checked_and_its_limits_are_told():
    with pytest.raises(InputError, match="Did you mean 'cvxopt'"):
        allocate(STATISTICS, budget=500, solver="cvxop")
    assert "no effect" in allocate(STATISTICS, budget=500, method="mlmc", solver="cvxopt").notes[0]


@pytest.mark.parametrize("seed", range(12))
def test_random_ill_conditioned_ensembles(seed):
    rng = np.random.default_rng(seed)
    ensemble = random_ensemble(rng)
    asked = replace(random_request(rng, ensemble), relaxed=True)
    default, cvxopt = (solved(ensemble, replace(asked, solver=s)) for s in ("default", "cvxopt"))
    assert (default is None) == (cvxopt is None)
    assert default is None or (abs(excess(cvxopt, default, asked)) < 1e-4 and cvxopt.gap < 1e-4)
