"""Sequential design: scoring candidates, a whole Forrester design, and two asynchronous workers against one.

python benchmarks/design_speed.py [--seeds N] [--seconds-per-cost S]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr, owens_t
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.problems import forrester
from hpcmf.sequential.criterion import Criterion
from hpcmf.sequential.goals import Exceedance
from hpcmf.sequential.kernels import Additive
from hpcmf.sequential.posterior import Posterior
from hpcmf.sequential.process import Prior

# The simulators wait rather than compute, as they do where each worker has its own node.
SLOW_MODELS = """
import time
import hpcmf
from hpcmf.problems import forrester

def slowed(model):
    def function(points):
        time.sleep({seconds} * model.cost)
        return model.function(points)
    return hpcmf.Model(model.name, function, model.cost, vectorized=True)

models = [slowed(model) for model in forrester.problem.models]
problem = hpcmf.Problem(forrester.problem.inputs.marginals, ["f"], models)
"""
GRID = (np.arange(10_000)[:, None] + 0.5) / 10_000


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def report(text, met):
    print(f"{text}: {'met' if met else 'MISSED'}", flush=True)
    return met


def printed_formula(posterior, targets, candidates):
    """Equation 11 as it stands, for a threshold of zero, vectorised with Owen's T."""
    at, runs = posterior.at(targets), posterior.at(candidates)
    total = at.variance + at.noise
    a = at.mean / np.sqrt(total)
    rho = posterior.covariance(runs, at) ** 2 / np.outer(runs.variance + runs.noise, total)
    return (ndtr(a) - 2 * owens_t(a, np.sqrt((1 - rho) / (1 + rho))) - ndtr(a) ** 2).mean(axis=1)


def scoring():
    rng, fidelities = np.random.default_rng(0), np.geomspace(0.01, 1, 10)
    prior = Prior(Additive(2, fidelities, (True,) * 10))
    sites, candidates, targets = (
        np.column_stack([rng.random((count, 2)), rng.choice(levels, count)])
        for count, levels in [(300, fidelities), (1000, fidelities), (2500, fidelities[:1])]
    )
    values = 0.2 * np.sin(5 * sites[:, 0]) * sites[:, 1] + 0.1 * rng.standard_normal(300)

    def fitted():
        return Posterior(prior.process(np.zeros(len(prior))), sites, values)

    weights = np.full(2500, 1 / 2500)
    gains, seconds = timed(lambda: Criterion(fitted(), Exceedance(0), targets, weights).gains(candidates))
    expected, baseline = timed(lambda: printed_formula(fitted(), targets, candidates))
    difference = np.abs(gains - expected).max() / expected.max()
    return report(
        f"1,000 candidates, 2,500 points, 300 runs: {seconds:.2f} s (target under 1 s), "
        f"{baseline / seconds:.1f} times as fast as with Owen's T and equal to {difference:.0e}",
        seconds < 1 and difference < 1e-6,
    )


def whole_design():
    with tempfile.TemporaryDirectory() as folder:
        _, seconds = timed(
            hpcmf.design,
            forrester.problem,
            f"{folder}/run",
            threshold=10,
            budget=13.5,
            seed=1,
            progress=False,
        )
    return report(
        f"A stored Forrester design: {seconds:.1f} s, {seconds / 10:.2f} of the 10 s target", seconds < 10
    )


def slow_design(folder, workers, seed):
    """Seconds for the whole command, start-up included, and the L² error of its result."""
    directory = folder / f"run-{workers}-{seed}"
    command = [sys.executable, "-m", "hpcmf", "design", folder / "design.toml", "--dir", directory, "--json"]
    command += ["--workers", str(workers), "--seed", str(seed)]
    done, seconds = timed(subprocess.run, command, capture_output=True, text=True, timeout=3600, check=True)
    assert json.loads(done.stdout)["state"] == "complete"
    misfit = hpcmf.load(directory).exceedance(GRID) - (forrester.high(GRID) > 10)
    return seconds, np.sqrt(np.mean(misfit**2))


def two_workers(seeds, seconds_per_cost):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "slow.py").write_text(SLOW_MODELS.format(seconds=seconds_per_cost))
        (folder / "design.toml").write_text('problem = "slow.py:problem"\nthreshold = 10\nbudget = 13.5\n')
        one, two = (
            np.median([slow_design(folder, n, seed) for seed in range(seeds)], axis=0) for n in (1, 2)
        )
    speedup = one[0] / two[0]
    return report(
        f"Two workers: {speedup:.2f} times as fast as one (target 1.7), "
        f"with an error of {two[1]:.3f} against {one[1]:.3f} (target: at most 1.25 times)",
        speedup >= 1.7 and two[1] <= 1.25 * one[1],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--seconds-per-cost", type=float, default=4.0)
    options = parser.parse_args()
    with threadpool_limits(1):
        return not all([scoring(), whole_design(), two_workers(options.seeds, options.seconds_per_cost)])


if __name__ == "__main__":
    sys.exit(main())
