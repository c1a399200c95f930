"""What do picked runs save on tails, and do their intervals hold? Many campaigns with known answers.

A saving is plain Monte Carlo's mean squared error at the same cost over the campaigns'. For a quantile and a
tail mean, that of plain Monte Carlo is found by drawing as many samples from the reference values.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from exact_problems import PROBLEMS, at_sobol_points
from threadpoolctl import threadpool_limits

import hpcmf

SETS = {
    "held-out": ("beam", "borehole", "ishigami", "unrelated", "half-blind"),
    "tuning": ("skewed", "circuit", "resonance", "pareto", "shock"),
}


class Case(NamedTuple):
    problem: str
    kind: str = "probability"
    tail: float = 0.01
    budget: float = 128
    mode: str = "beside"  # the mean, which is a target too; `alone`; or asked `afterwards`


class Figures(NamedTuple):
    saving: float
    coverage: float
    bias: float  # over the scatter of the estimates
    reported: float  # the root mean square standard error over the true one
    finite: float
    runs: float
    mean_variance: float  # of the output's mean, over that of campaigns without the tail


@cache
def reference(name):
    problem = PROBLEMS[name]().problem
    laws = list(problem.inputs.marginals.values())
    return np.sort(at_sobol_points(laws, problem.models[0].function, 2**22))


def plain(values, case):
    """From `[..., sample]`."""
    if case.kind == "probability":
        return (values > threshold(case)).mean(axis=-1)
    quantile = np.quantile(values, 1 - case.tail, axis=-1, keepdims=True)
    excess = np.maximum(values - quantile, 0).mean(axis=-1) / case.tail
    return quantile[..., 0] + excess * (case.kind == "cvar")


@cache
def threshold(case):
    return float(np.quantile(reference(case.problem), 1 - case.tail))


def name_of(case):
    return (
        f"P(y > {threshold(case)!r})" if case.kind == "probability" else f"{case.kind}(y, {1 - case.tail:g})"
    )


def campaign(case, seed):
    exact, name = PROBLEMS[case.problem](), name_of(case)
    targets = {"beside": [], "alone": [name], "afterwards": ["y"]}[case.mode]
    settings = {"budget": case.budget, "quantities": [name], "targets": targets, **exact.settings}
    result = hpcmf.run(exact.problem, seed=seed, progress=False, **settings)
    runs = result.evaluations[exact.problem.model_names[0]]
    return result.mean[name], result.stderr[name], *result.interval()[name], runs, result.mean["y"]


def measure(case, runs, first_seed=0, with_mean=False):
    exact, values = PROBLEMS[case.problem](), reference(case.problem)
    seeds = range(first_seed, first_seed + runs)
    with threadpool_limits(1):
        found, stderr, low, high, used, means = np.array([campaign(case, seed) for seed in seeds]).T
        without = [
            hpcmf.run(exact.problem, budget=case.budget, seed=seed, progress=False).mean["y"]
            for seed in (seeds if with_mean else ())
        ]
    truth = plain(values, case)
    squared = np.mean((found - truth) ** 2)
    baseline = truth * (1 - truth) / case.budget
    if case.kind != "probability":
        draws = np.random.default_rng(0).choice(values, (2**22 // int(case.budget), int(case.budget)))
        baseline = np.mean((plain(draws, case) - truth) ** 2)
    finite = np.isfinite(high - low)
    return Figures(
        baseline / squared,
        np.mean((low <= truth) & (truth <= high)),
        np.mean(found - truth) / found.std(),
        np.sqrt(np.mean(stderr[finite] ** 2) / squared) if finite.any() else np.nan,
        finite.mean(),
        used.mean(),
        np.var(means) / np.var(without) if with_mean else np.nan,
    )


def row(case, options):
    figures = measure(case, options.runs, options.first_seed, options.with_mean)
    formats = ".3g", ".1%", "+.2f", ".2f", ".0%", ".0f", ".2f"
    return "| " + " | ".join([*map(str, case), *map(format, figures, formats)]) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=[*SETS, *PROBLEMS], default=["held-out"])
    parser.add_argument("--kinds", nargs="+", default=["probability:0.01", "quantile:0.01", "cvar:0.05"])
    parser.add_argument("--budgets", nargs="+", type=float, default=[128])
    parser.add_argument("--modes", nargs="+", choices=["beside", "alone", "afterwards"], default=["beside"])
    parser.add_argument("--with-mean", action="store_true", help="also run the campaigns without the tail")
    parser.add_argument("--runs", type=int, default=400, help="campaigns per row")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    names = [name for given in options.problems for name in SETS.get(given, [given])]
    kinds = [(kind, float(tail)) for kind, tail in (each.split(":") for each in options.kinds)]
    cases = [Case(n, *k, b, m) for n, k, b, m in product(names, kinds, options.budgets, options.modes)]
    header = [*Case._fields, *Figures._fields]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    with ProcessPoolExecutor(options.processes, initializer=logging.disable) as pool:
        for line in pool.map(row, cases, [options] * len(cases)):
            print(line, flush=True)
