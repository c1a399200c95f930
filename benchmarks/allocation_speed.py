"""MLBLUE allocation against BLUEST if it is installed, and otherwise against the paper's plain SDP.

    python benchmarks/allocation_speed.py
    python benchmarks/allocation_speed.py statistics.json --max-group-size 7 --goal tolerance

The tolerance is 0.001sd. The budget is 10,000 high-fidelity solves, for the largest absolute variance.
With 12 models and groups of up to 7, either baseline takes minutes a case. hpcmf and BLUEST round their
counts; the plain SDP does not.
"""

import argparse
import contextlib
import io
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from allocation_hierarchy import hierarchy
from allocation_textbook import all_groups, plain_sdp
from threadpoolctl import threadpool_limits

from hpcmf import allocate
from hpcmf.config.statistics import load_ensemble

TARGETS, TARGET_GROUPS = {"default": 200, "cvxopt": 100}, 3301  # 12 models in groups of up to 7


def ours(ensemble, largest, budget, tolerances, solver):
    if budget:
        goal = {"budget": budget, "objective": "absolute"}
    else:
        goal = {"tolerance": dict(zip(ensemble.outputs, tolerances, strict=True))}
    allocation = allocate(ensemble, max_group_size=largest, solver=solver, **goal)
    return allocation.cost, allocation.variance


def bluest(ensemble, largest, budget, tolerances):
    from bluest import BLUEProblem

    with contextlib.redirect_stdout(io.StringIO()):
        problem = BLUEProblem(
            len(ensemble.models),
            C=list(ensemble.covariance.copy()),
            costs=ensemble.costs,
            n_outputs=len(ensemble.outputs),
            verbose=False,
        )
        found = problem.setup_solver(K=largest, budget=budget, eps=None if budget else list(tolerances))
    return found["total_cost"], found["errors"] ** 2


def textbook(ensemble, largest, budget, tolerances):
    groups = all_groups(len(ensemble.models), largest)
    counts, variances = plain_sdp(ensemble.costs, ensemble.covariance, groups, budget, tolerances)
    return counts @ [ensemble.costs[list(group)].sum() for group in groups], variances


def timed(solver, *case):
    start = time.process_time()
    try:
        answer = solver(*case)
    except Exception as error:
        if solver is ours:
            raise
        answer = error
    return time.process_time() - start, answer


def compare(name, ensemble, largest, goal, baseline, route):
    budget = 1e4 * ensemble.costs[0] if goal == "budget" else None
    tolerances = 1e-3 * np.sqrt(ensemble.variance)
    case = (ensemble, largest, budget, tolerances)
    fast, slow = (
        sorted((timed(ours, *case, route) for _ in range(3)), key=lambda run: run[0])[1],
        timed(baseline, *case),
    )
    groups = len(all_groups(len(ensemble.models), largest))
    print(f"{name}, {goal}, {groups:,} groups of up to {largest}")
    for solver, (seconds, answer) in (("hpcmf", fast), (baseline.__name__, slow)):
        if isinstance(answer, Exception):
            result = f"failed: {answer}"
        elif budget:
            result = f"cost / budget {answer[0] / budget:.6f}, largest variance {answer[1].max():.6e}"
        else:
            result = f"cost {answer[0]:,.1f}, stderr / tolerance {(answer[1] ** 0.5 / tolerances).max():.6f}"
        print(f"  {solver:<9}{seconds:>9.3f} s  {result}")
    ratio, target = slow[0] / fast[0], TARGETS[route]
    met = ratio >= target or groups < TARGET_GROUPS
    verdict = f"from {TARGET_GROUPS:,} groups" if groups < TARGET_GROUPS else "met" if met else "MISSED"
    print(f"  ratio of CPU times {ratio:.0f} (target {target}: {verdict})", flush=True)
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", help="statistics; by default 12 made-up models with 6 outputs")
    parser.add_argument("--max-group-size", type=int, nargs="+", default=[4])
    parser.add_argument("--goal", choices=["tolerance", "budget"], nargs="+", default=["tolerance", "budget"])
    parser.add_argument("--textbook", action="store_true", help="the plain SDP even if BLUEST is installed")
    parser.add_argument("--solver", choices=TARGETS, default="default")
    options = parser.parse_args()
    baseline = bluest if find_spec("bluest") and not options.textbook else textbook
    if baseline is bluest:
        __import__(
            "bluest"
        )  # outside the timing, and before the thread limit so that it covers its libraries
    ensembles = {Path(file).name: load_ensemble(file) for file in options.files}
    with threadpool_limits(1):
        results = [
            compare(name, ensemble, largest, goal, baseline, options.solver)
            for name, ensemble in (ensembles or {"made-up hierarchy": hierarchy(12, 6)}).items()
            for largest in options.max_group_size
            for goal in options.goal
        ]
    sys.exit(not all(results))
