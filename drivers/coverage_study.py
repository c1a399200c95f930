"""Do 95% intervals cover 95% of the time? Many independent campaigns on problems with known answers.

A budget is in high-fidelity runs. A tolerance is the error that the method's best allocation reaches on that
budget, given the exact covariances.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from exact_problems import HELD_OUT, PROBLEMS, ROUGH, TUNING
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.models.addresses import Addresses

METHODS = ("mlblue", "acv-is", "mfmc", "mlmc")
GOALS = ("budget", "tolerance")
SETS = {"held-out": HELD_OUT, "tuning": TUNING, "rough": ROUGH}


class Case(NamedTuple):
    problem: str
    method: str = "mlblue"
    pilot: str = "auto"
    goal: str = "budget"
    budget: float = 128


class Figures(NamedTuple):
    """Arrays have one number per output. `error` is the mean squared error over the best allocation's."""

    coverage: np.ndarray
    bias: np.ndarray  # over the scatter of the estimates
    error: np.ndarray
    reported: np.ndarray  # the median standard error over the true one
    saving: np.ndarray
    printed_saving: np.ndarray  # the median
    cost: float  # over the budget
    warned: float


@cache
def best_allocation(case):
    return hpcmf.allocate(PROBLEMS[case.problem]().statistics(), budget=case.budget, method=case.method)


def tolerances(best):
    """The same share of each output's deviation, as the default objective of a budget has it."""
    deviations = np.sqrt(best.ensemble.variance)
    return dict(zip(best.stderr, deviations * (np.sqrt(best.variance) / deviations).max(), strict=True))


def campaign(case, seed, **more):
    exact = PROBLEMS[case.problem]()
    goal = case.budget if case.goal == "budget" else tolerances(best_allocation(case))
    settings = {case.goal: goal, "method": case.method, "pilot": case.pilot, **exact.settings}
    result = hpcmf.run(exact.problem, seed=seed, progress=False, **settings, **more)
    low, high = np.array(list(result.interval().values())).T
    return (
        np.array(list(result.mean.values())) - exact.means,
        list(result.stderr.values()),
        (low <= exact.means) & (exact.means <= high),
        [result.to_dict()["saving"].get(name, np.nan) for name in result.mean],
        result.cost,
        any("error bar" in warning for warning in result.warnings),
    )


def measure(case, runs, first_seed=0):
    with threadpool_limits(1):
        campaigns = [campaign(case, first_seed + seed) for seed in range(runs)]
    errors, reported, covered, savings, costs, warned = map(np.array, zip(*campaigns, strict=True))
    best, squared = best_allocation(case), (errors**2).mean(axis=0)
    return Figures(
        covered.mean(axis=0),
        errors.mean(axis=0) / errors.std(axis=0),
        squared / np.square(list(tolerances(best).values())),
        np.median(reported, axis=0) / np.sqrt(squared),
        best.ensemble.variance / squared / costs.mean(),
        np.nanmedian(savings, axis=0),
        costs.mean() / case.budget,
        warned.mean(),
    )


def usual_coverage(case, runs):
    """As in the papers: the pilot's covariances are taken as exact, and the interval is the predicted one."""
    exact, size = PROBLEMS[case.problem](), 20 if case.pilot == "auto" else int(case.pilot)
    problem, models = exact.problem, range(len(exact.problem.models))
    limit = {"max_group_size": 3} if case.method == "mlblue" and len(models) > 5 else {}
    left = case.budget - size * sum(model.cost for model in problem.models)

    def covers(seed):
        def values(group, stream, count):
            addresses = Addresses(seed, stream, 0, count)
            points = problem.inputs.draw(addresses)
            return np.array([problem.evaluate_batch(model, points, addresses) for model in group]).transpose(
                2, 0, 1
            )

        statistics = exact.statistics() | {"covariance": [np.cov(each) for each in values(models, 0, size)]}
        plan = hpcmf.allocate(statistics, budget=left, method=case.method, **limit)
        estimate = sum(
            (plan.weights[:, k][:, group] * values(group, k + 1, count).mean(axis=2)).sum(axis=1)
            for k, (group, count) in enumerate(zip(plan.groups, plan.counts.tolist(), strict=True))
        )
        return np.abs(estimate - exact.means) <= 1.96 * np.sqrt(plan.variance)

    return np.mean([covers(seed) for seed in range(runs)], axis=0)


def row(case, options):
    """With several outputs: the range of their coverages, the worst bias and error, the first's saving."""

    def percent(shares):
        return "–".join(dict.fromkeys(f"{100 * share:.1f}" for share in (min(shares), max(shares))))

    exact, figures = PROBLEMS[case.problem](), measure(case, options.runs, options.first_seed)
    whole = exact.covariance.shape[-1] == len(exact.problem.models)
    usual = options.usual_runs and whole and case.goal == "budget"
    error = figures.error.max() if case.goal == "budget" else figures.error.max() ** 0.5
    cells = [
        *case[:-1],
        f"{case.budget:g}",
        percent(figures.coverage),
        percent(usual_coverage(case, options.usual_runs)) if usual else "",
        f"{max(figures.bias, key=abs):+.2f}",
        f"{error:.2f}" if whole or case.goal == "tolerance" else "",
        f"{figures.reported.min():.2f}",
        f"{figures.printed_saving[0]:.3g} / {figures.saving[0]:.3g}",
        f"{figures.cost:.2f}",
        f"{figures.warned:.0%}",
    ]
    return "| " + " | ".join(cells) + " |"


def study_parser(description, runs):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--problems", nargs="+", choices=[*SETS, *PROBLEMS], default=["held-out"])
    parser.add_argument("--budgets", nargs="+", type=float, default=[128])
    parser.add_argument("--runs", type=int, default=runs, help="campaigns per figure")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    return parser


def print_table(header, row, options, pilots):
    """With the line `row(case, options)` for each case that the options ask for."""
    names = [name for given in options.problems for name in SETS.get(given, [given])]
    cases = [Case(*each) for each in product(names, options.methods, pilots, options.goals, options.budgets)]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    with ProcessPoolExecutor(options.processes, initializer=logging.disable) as pool:
        for line in pool.map(row, cases, [options] * len(cases)):
            print(line, flush=True)


if __name__ == "__main__":
    parser = study_parser(__doc__, runs=400)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--pilots", nargs="+", default=["auto"])
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=GOALS)
    parser.add_argument("--usual-runs", type=int, default=0, help="campaigns with the usual interval")
    options = parser.parse_args()
    print(
        "error: for a budget, the mean squared error over the best; for a tolerance, the true error over it"
    )
    print("bias and stderr: over the true error; saving: printed / true; cost: over the budget\n")
    header = [*Case._fields, "covered %", "usual %", "bias", "error", "stderr", "saving", "cost", "warned"]
    print_table(header, row, options, options.pilots)
