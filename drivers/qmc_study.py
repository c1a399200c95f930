"""What do scrambled points gain, and do their intervals cover? Many campaigns with each kind of sampling.

A budget is in high-fidelity runs, the pilot included. A tolerance is the error that the best allocation of
independent samples reaches on that budget.
"""

import numpy as np
from coverage_study import GOALS, campaign, print_table, study_parser
from threadpoolctl import threadpool_limits


def figures(case, seeds, sampling):
    """Per output: coverage, mean squared error, and the median stderr over the true one. Then the cost."""
    with threadpool_limits(1):
        found = [campaign(case, seed, sampling=sampling) for seed in seeds]
    errors, reported, covered, _, costs, _ = map(np.array, zip(*found, strict=True))
    squared = (errors**2).mean(axis=0)
    return covered.mean(axis=0), squared, np.median(reported, axis=0) / np.sqrt(squared), costs.mean()


def row(case, options):
    """With several outputs, each figure is the worst."""
    seeds = range(options.first_seed, options.first_seed + options.runs)
    (usual, before, _, spent), (covered, after, reported, cost) = (
        figures(case, seeds, sampling) for sampling in ("random", "qmc")
    )
    cells = [
        *(case.problem, case.method, case.goal, f"{case.budget:g}"),
        *(f"{100 * each.min():.0f}" for each in (usual, covered)),
        f"{(before / after).min():.3g}",
        f"{cost / spent:.2f}",
        f"{reported.min():.2f}",
    ]
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    parser = study_parser(__doc__, runs=200)
    parser.add_argument("--methods", nargs="+", choices=("mlblue", "mfmc", "mlmc", "mc"), default=["mlblue"])
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=["budget"])
    options = parser.parse_args()
    print("gain: the mean squared error of random over that of qmc; cost: that of qmc over that of random")
    print("stderr: the median of qmc over its true error\n")
    header = [
        "problem",
        "method",
        "goal",
        "budget",
        "random covered %",
        "qmc covered %",
        "gain",
        "cost",
        "stderr",
    ]
    print_table(header, row, options, ["auto"])
