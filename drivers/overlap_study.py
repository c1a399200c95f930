"""What promising samples ahead costs in accuracy: the same campaigns with `overlap` on and off.

With a budget, the figure is the variance that the samples taken would give under the exact covariances, which
is far less noisy than a mean squared error. With a tolerance it is the cost.
"""

import argparse
import logging

import numpy as np
from coverage_study import SETS, Case, best_allocation, tolerances
from exact_problems import PROBLEMS

import hpcmf


def campaign(case, overlap, seed):
    exact = PROBLEMS[case.problem]()
    goal = case.budget if case.goal == "budget" else tolerances(best_allocation(case))
    settings = {case.goal: goal, "overlap": overlap, **exact.settings}
    result = hpcmf.run(exact.problem, seed=seed, progress=False, **settings)
    low, high = np.array(list(result.interval().values())).T
    covered = ((low <= exact.means) & (exact.means <= high)).mean()
    if case.goal == "tolerance":
        return result.cost, covered
    names, worst = list(exact.statistics()["models"]), 0.0
    for covariance in exact.covariance:
        information = np.zeros(covariance.shape)
        for group in result.to_dict()["groups"]:
            rows = np.ix_(*[[names.index(name) for name in group["models"]]] * 2)
            information[rows] += group["samples"] * np.linalg.pinv(covariance[rows], 1e-14, hermitian=True)
        worst = max(worst, np.linalg.pinv(information, 1e-18, hermitian=True)[0, 0] / covariance[0, 0])
    return worst, covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=[*SETS, *PROBLEMS], default=["held-out"])
    parser.add_argument("--goals", nargs="+", default=["budget", "tolerance"])
    parser.add_argument("--budgets", nargs="+", type=float, default=[128, 4096])
    parser.add_argument("--runs", type=int, default=50)
    options = parser.parse_args()
    logging.disable()
    names = [name for given in options.problems for name in SETS.get(given, [given])]
    names = [name for name in names if name != "fitted"]  # its surrogate has no exact covariance
    for goal, budget in ((goal, budget) for goal in options.goals for budget in options.budgets):
        ratios, coverages = [], []
        for case in (Case(name, goal=goal, budget=budget) for name in names):
            on, off = (
                np.mean([campaign(case, overlap, seed) for seed in range(options.runs)], axis=0)
                for overlap in (True, False)
            )
            ratios, coverages = [*ratios, on[0] / off[0]], [*coverages, (on[1], off[1])]
            print(f"{case.problem}, {goal} {budget:g}: {ratios[-1]:.3f} times as much", flush=True)
        covered = "{:.1%} against {:.1%}".format(*np.mean(coverages, axis=0))
        print(
            f"Median {np.median(ratios):.3f}, worst {max(ratios):.3f}; intervals cover {covered}\n",
            flush=True,
        )
