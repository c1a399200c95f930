"""Scrambled points: the time to draw them, and with `--figure` the error against the cost on `ishigami`."""

import argparse
import logging
import sys
import time
from pathlib import Path

import figures
import numpy as np
from scipy.stats import qmc

import hpcmf
from hpcmf.models.addresses import SCRAMBLED, Addresses, Use

BATCH, BUDGETS = 2**14, (32, 128, 512, 2048, 8192)


def seconds_to_draw(stream, inputs):
    """The processor time for about a million numbers, in batches from far along the stream."""
    began = time.process_time()
    for batch in range(max(2**20 // (BATCH * inputs), 1)):
        Addresses(0, stream, 10**7 + batch * BATCH, BATCH).uniforms(Use.INPUTS, 0, inputs)
    return time.process_time() - began


def errors(exact, budget, seed):
    problem = exact.problem

    def campaign(**settings):
        return hpcmf.run(problem, budget=budget, seed=seed, progress=False, **settings).mean["y"]

    points = problem.inputs.from_unit(qmc.Sobol(len(problem.inputs), seed=seed).random(budget))
    means = {
        "Monte Carlo": campaign(method="mc"),
        "Sobol' points alone": problem.models[0].function(points).mean(),
        "MLBLUE": campaign(),
        "MLBLUE with scrambled points": campaign(sampling="qmc"),
    }
    return {name: mean - exact.means[0] for name, mean in means.items()}


def draw_figure(path, runs):
    from matplotlib.figure import Figure

    sys.path.append(str(Path(__file__).parents[1] / "drivers"))
    from exact_problems import PROBLEMS

    found = [[errors(PROBLEMS["ishigami"](), budget, seed) for seed in range(runs)] for budget in BUDGETS]
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(found[0][0], "os^D", strict=True):
        rms = [np.sqrt(np.mean([run[name] ** 2 for run in each])) for each in found]
        print(f"{name}: " + ", ".join(f"{error:.2g}" for error in rms))
        axes.loglog(BUDGETS, rms, marker=marker, label=name)
    axes.set(xlabel="cost, in high-fidelity runs", ylabel="root mean square error")
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="the image to write")
    parser.add_argument("--runs", type=int, default=20, help="campaigns per point of the figure")
    options = parser.parse_args()
    logging.disable()
    np.empty(2**21)  # as a worker does, so that batches do not pay for page faults
    for inputs in 3, 20, 100:
        pairs = [[seconds_to_draw(stream, inputs) for stream in (4 | SCRAMBLED, 4)] for _ in range(7)]
        scrambled, independent = np.min(pairs, axis=0)
        figures.at_most(
            f"scrambled over independent points, {inputs} inputs", scrambled / independent, 2, "×"
        )
    if options.figure:
        draw_figure(options.figure, options.runs)
    sys.exit(bool(figures.missed))
