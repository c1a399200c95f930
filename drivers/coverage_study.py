"""Do 95% intervals cover 95% of the time? Many independent campaigns on problems with exact answers.

The budget is ten times the pilot's cost; the automatic pilot gets that of a pilot of 30. The tolerance is
the error that the method's best allocation reaches on that budget, given the exact covariances.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from exact_problems import PROBLEMS
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.models.addresses import Addresses

METHODS = ("mlblue", "mfmc", "mlmc")
PILOTS = ("10", "30", "auto")
GOALS = ("budget", "tolerance")


class Case(NamedTuple):
    problem: str
    method: str
    pilot: str
    goal: str


class Figures(NamedTuple):
    """One number per output. `error` is the mean squared error over that of the best allocation."""

    coverage: np.ndarray
    bias: np.ndarray  # in standard errors
    error: np.ndarray
    cost: float  # over the budget
    warned: float
    usual_coverage: np.ndarray | None


@cache
def setting(case):
    exact = PROBLEMS[case.problem]()
    budget = 10 * (10 if case.pilot == "10" else 30) * sum(model.cost for model in exact.problem.models)
    return exact, budget, hpcmf.allocate(exact.statistics(), budget=budget, method=case.method)


def campaign(case, seed):
    exact, budget, best = setting(case)
    goal = {"budget": budget} if case.goal == "budget" else {"tolerance": tolerances(best)}
    result = hpcmf.run(exact.problem, method=case.method, pilot=case.pilot, seed=seed, progress=False, **goal)
    low, high = np.array(list(result.interval().values())).T
    errors = np.array(list(result.mean.values())) - exact.means
    warned = any("unreliable" in warning for warning in result.warnings)
    return errors, (low <= exact.means) & (exact.means <= high), result.cost / budget, warned


def tolerances(best):
    """The same share of each output's deviation, as the default objective of a budget has it."""
    deviations = np.sqrt(best.ensemble.variance)
    return dict(zip(best.stderr, deviations * (np.sqrt(best.variance) / deviations).max(), strict=True))


def usual_campaign_covers(case, seed):
    """As in the papers: the pilot's covariances are taken as exact, and the interval is the predicted one."""
    exact, budget, _ = setting(case)
    problem, models = exact.problem, range(len(exact.problem.models))

    def values(group, stream, count):
        addresses = Addresses(seed, stream, 0, count)
        points = problem.inputs.draw(addresses)
        return np.array([problem.evaluate_batch(model, points, addresses) for model in group]).transpose(
            2, 0, 1
        )

    statistics = exact.statistics() | {
        "covariance": [np.cov(each) for each in values(models, 0, int(case.pilot))]
    }
    limit = {"max_group_size": 3} if case.method == "mlblue" and len(models) > 5 else {}
    plan = hpcmf.allocate(statistics, budget=0.9 * budget, method=case.method, **limit)
    estimate = sum(
        (plan.weights[:, k][:, group] * values(group, k + 1, count).mean(axis=2)).sum(axis=1)
        for k, (group, count) in enumerate(zip(plan.groups, plan.counts.tolist(), strict=True))
    )
    return np.abs(estimate - exact.means) <= 1.96 * np.sqrt(plan.variance)


def measure(case, runs, usual_runs=0, first_seed=0):
    with threadpool_limits(1):
        campaigns = [campaign(case, first_seed + seed) for seed in range(runs)]
        usual = range(usual_runs if case.goal == "budget" and case.pilot != "auto" else 0)
        usual = [usual_campaign_covers(case, first_seed + seed) for seed in usual]
    errors, covered, costs, warned = map(np.array, zip(*campaigns, strict=True))
    limits = np.array(list(tolerances(setting(case)[2]).values()))
    return Figures(
        covered.mean(axis=0),
        errors.mean(axis=0) / errors.std(axis=0),
        (errors**2).mean(axis=0) / limits**2,
        costs.mean(),
        warned.mean(),
        np.mean(usual, axis=0) if usual else None,
    )


def row(case, figures):
    """With several outputs: the range of their coverages, and the worst of the other figures."""

    def percent(shares):
        return (
            ""
            if shares is None
            else "–".join(dict.fromkeys(f"{100 * x:.1f}" for x in (min(shares), max(shares))))
        )

    error = figures.error.max() if case.goal == "budget" else figures.error.max() ** 0.5
    cells = [
        *case,
        percent(figures.coverage),
        percent(figures.usual_coverage),
        f"{max(figures.bias, key=abs):+.2f}",
    ]
    return "| " + " | ".join([*cells, f"{error:.2f}", f"{figures.cost:.2f}", f"{figures.warned:.0%}"]) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in {"problems": PROBLEMS, "methods": METHODS, "pilots": PILOTS, "goals": GOALS}.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--runs", type=int, default=1000, help="campaigns per row")
    parser.add_argument("--usual-runs", type=int, default=200, help="campaigns with the usual interval")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    cases = [
        Case(*rest, goal)
        for goal, *rest in product(options.goals, options.problems, options.methods, options.pilots)
    ]
    print(
        "error: for a budget, the mean squared error over the best; for a tolerance, the true error over it"
    )
    print("bias: over the standard error; cost: over the budget\n")
    print("| problem | method | pilot | goal | coverage % | usual % | bias | error | cost | warned |")
    print("| --- " * 10 + "|")
    with ProcessPoolExecutor(options.processes, initializer=logging.disable) as pool:
        jobs = [
            pool.submit(measure, case, options.runs, options.usual_runs, options.first_seed) for case in cases
        ]
        for case, job in zip(cases, jobs, strict=True):
            print(row(case, job.result()), flush=True)
