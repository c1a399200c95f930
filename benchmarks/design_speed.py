"""Sequential design: scoring candidates, a whole Forrester design, and two asynchronous workers against one.

python benchmarks/design_speed.py [scoring] [whole_design] [two_workers_time] [two_workers_error]
"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import ndtr, owens_t
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.problems import forrester
from hpcmf.sequential.criterion import Criterion, Exceedance
from hpcmf.sequential.gp.kernels import Additive
from hpcmf.sequential.gp.posterior import Posterior
from hpcmf.sequential.gp.process import ParameterPrior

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
    prior = ParameterPrior(Additive(2, fidelities, (True,) * 10))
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


def slow_designs(cases, seconds_per_cost, at_once):
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(at_once) as pool:
        folder = Path(name)
        (folder / "slow.py").write_text(SLOW_MODELS.format(seconds=seconds_per_cost))
        (folder / "design.toml").write_text('problem = "slow.py:problem"\nthreshold = 10\nbudget = 13.5\n')
        return np.array(list(pool.map(lambda case: slow_design(folder, *case), cases))).T


def two_workers_time():
    one, two = slow_designs([(1, 0), (2, 0)], seconds_per_cost=4, at_once=1)[0]
    return report(f"Two workers: {one / two:.2f} times as fast as one (target 1.7)", one / two >= 1.7)


def two_workers_error(seeds=16):
    """One design's error varies severalfold with its seed, so this takes many, with shorter waits."""
    one = slow_designs([(0, seed) for seed in range(seeds)], seconds_per_cost=0, at_once=2)[1]
    two = slow_designs([(2, seed) for seed in range(seeds)], seconds_per_cost=2, at_once=4)[1]
    return report(
        f"Two workers: median error {np.median(two):.3f} against {np.median(one):.3f} run by run, "
        f"smaller in {np.sum(two < one)} of {seeds} designs (target: at most 1.25 times)",
        np.median(two) <= 1.25 * np.median(one),
    )


def main():
    parts = {part.__name__: part for part in (scoring, whole_design, two_workers_time, two_workers_error)}
    with threadpool_limits(1):
        met = [parts[name]() for name in sys.argv[1:] or parts]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
