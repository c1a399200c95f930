"""What existing high-fidelity runs are worth: many independent campaigns, each with runs of its own.

By default they are random and no new one is allowed. With --guiding they only guide the plan, and the
campaigns are compared with those that lack them.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
from exact_problems import PROBLEMS
from scipy.stats import qmc

import hpcmf
from hpcmf.models.addresses import Addresses


def with_runs(problem, unit, random, **options):
    points = problem.inputs.from_unit(unit)
    values = problem.evaluate_batch(0, points, Addresses(options["seed"], 0, 0, len(points)))
    with tempfile.TemporaryDirectory() as folder:
        header, path = ",".join([*problem.inputs.names, *problem.outputs]), Path(folder, "runs.csv")
        np.savetxt(path, np.hstack([points, values]), "%.17g", ",", header=header, comments="")
        return hpcmf.run(problem, existing=[{"file": path, "random": random}], progress=False, **options)


def study(name, given):
    exact = PROBLEMS[name]()
    problem, truth, (output, *_) = exact.problem, exact.means[0], exact.problem.outputs
    errors, plain, covered, doubted = [], [], [], []
    for seed in range(given.campaigns):
        rng, shape = np.random.default_rng([seed, 1]), (given.runs, len(problem.inputs))
        unit = qmc.LatinHypercube(shape[1], seed=rng).random(shape[0]) if given.latin else rng.random(shape)
        options = {"budget": given.budget * problem.models[0].cost, "seed": seed}
        if given.guiding:
            result = with_runs(problem, 0.1 + 0.8 * unit, False, **options)
            plain.append(hpcmf.run(problem, progress=False, **options).mean[output] - truth)
        else:
            result = with_runs(problem, unit, True, max_samples={problem.model_names[0]: 0}, **options)
        low, high = result.interval()[output]
        errors.append(result.mean[output] - truth)
        covered.append(low <= truth <= high)
        doubted.append(any("do not look like" in warning for warning in result.warnings))
    before = np.mean(np.square(plain)) if given.guiding else exact.covariance[0, 0, 0] / given.runs
    bias = np.mean(errors) / np.std(errors)
    print(
        f"{name:14}coverage {np.mean(covered):.1%}  bias {bias:+.3f} ± {len(errors) ** -0.5:.3f} deviations  "
        f"squared error {before / np.mean(np.square(errors)):.3g} times lower  doubted {np.sum(doubted)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["borehole"])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--budget", type=float, default=100, help="in high-fidelity runs")
    parser.add_argument("--campaigns", type=int, default=1000)
    parser.add_argument("--latin", action="store_true", help="the runs are a Latin hypercube")
    parser.add_argument(
        "--guiding", action="store_true", help="they also leave out each input's outer tenths"
    )
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in given.problems:
        study(name, given)
