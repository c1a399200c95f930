"""What one model gains from an automatic surrogate: drivers/cylinders_surrogates.toml, run many times.

Errors are measured against Gauss quadrature, which also gives plain Monte Carlo's variance at equal cost.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from scipy.special import roots_legendre

import hpcmf
from hpcmf.config.file import read_campaign
from hpcmf.models.addresses import Addresses

TARGET = 100


def moments(problem, nodes=12):
    roots, weights = roots_legendre(nodes)
    levels = np.stack(np.meshgrid(roots, roots), axis=-1).reshape(-1, 2) / 2 + 0.5
    values = problem.evaluate_batch(0, problem.inputs.from_unit(levels), Addresses(0, 0, 0, len(levels)))
    weights = np.outer(weights, weights).ravel() / 4
    return weights @ values, weights @ (values - weights @ values) ** 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=24, help="each takes 200 solves")
    campaigns = max(parser.parse_args().campaigns, 2)
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    file = read_campaign(Path(__file__).with_suffix(".toml"))
    problem, budget = file.problem(), file.settings.budget.amount
    mean, variance = moments(problem)
    results = [hpcmf.run(problem, budget=budget, seed=seed, progress=False) for seed in range(campaigns)]

    squares = (np.array([list(result.mean.values()) for result in results]) - mean) ** 2
    reported = np.array([list(result.stderr.values()) for result in results]) ** 2
    gains = variance / budget / squares.mean(axis=0)
    spreads = gains * squares.std(axis=0, ddof=1) / squares.mean(axis=0) / np.sqrt(campaigns)
    costs, training = [result.cost for result in results], results[0].to_dict()["training_cost"]
    print(f"{campaigns} campaigns cost {min(costs):.1f} to {max(costs):.1f} solves, {training:g} to train.")
    print(f"Monte Carlo's variance at {budget:g} solves over each campaign's squared error:")
    print("output        mean        measured  reported  least reported  intervals that hold the mean")
    for k, name in enumerate(problem.outputs):
        covered = sum(low <= mean[k] <= high for low, high in (r.interval()[name] for r in results))
        print(
            f"{name:7}{mean[k]:11.6f}{gains[k]:9.0f} ±{spreads[k]:5.0f}",
            f"{variance[k] / budget / reported[:, k].mean():9.0f}",
            f"{variance[k] / budget / reported[:, k].max():15.0f}  {covered}",
        )
    worst = min(gain for name, gain in zip(problem.outputs, gains, strict=True) if "drag" in name)
    sys.exit(f"The drag gains less than {TARGET} times." if worst < TARGET else 0)


if __name__ == "__main__":
    main()
