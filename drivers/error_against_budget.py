"""Mean squared error against budget for Monte Carlo, MFMC and MLBLUE, measured and predicted.

Every model is first evaluated on a pool of samples, which gives the covariance, the reference mean and any
undeclared cost. As in the papers, the pool is not charged to the budget. Each error is then measured twice:
by campaigns that take the pool's statistics as known, and by many more repeats of the allocation alone.
Both draw from the pool, whose mean is then exact, except that the short column's campaigns run its models.
"""

import argparse
import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from coupled import statistics_of
from scipy import stats
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.models.addresses import Addresses, Purpose, stream_of
from hpcmf.models.surrogates.fitting import train_in_process, training_runs
from hpcmf.problems import burgers, plate, reactor, short_column
from hpcmf.problems.plate.solvers import SNAPSHOTS
from hpcmf.problems.reactor.reduced import SNAPSHOT_RUNS

SMALL_BUDGETS, LARGE_BUDGETS = (2, 4, 8, 16, 32, 64), (1000, 100_000)
BATCH = 20_000
# A measured error further than this many of its standard errors from the prediction fails the study.
AGREEMENT = 4.5


@dataclass(frozen=True)
class Study:
    problem: Callable[[], hpcmf.Problem]
    pool: int
    correlations: tuple[float, ...]  # this and the next two as printed
    costs: tuple[float, ...] = ()
    errors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    chain: tuple[str, ...] | None = None
    snapshots: int = 0
    fresh: bool = False


STUDIES = {
    "short-column": Study(
        short_column.gruber,
        4_000_000,
        (0.99994645, 0.6980721, 0.92928154, 0.99863737),
        errors={
            "mc": (25.29e-6, 11.18e-6, 5.712e-6, 2.837e-6, 1.426e-6, 0.7223e-6),
            "mfmc-gruber": (4.893e-6, 1.055e-6, 0.4860e-6, 0.2372e-6, 0.1032e-6, 0.05554e-6),
        },
        chain=("f1", "f2", "f5"),
        fresh=True,
    ),
    "burgers": Study(
        burgers.problem,
        20_000,
        (0.99766585, 0.98343683, 0.99999507, 0.99999882),
        errors={
            "mc": (36.96e-3, 17.20e-3, 7.302e-3, 3.945e-3, 1.979e-3, 0.9885e-3),
            "mfmc-gruber": (17.20e-3, 3.716e-3, 2.440e-3, 0.7427e-3, 0.3649e-3, 0.1651e-3),
        },
        chain=("f1", "f4", "f2"),
        snapshots=burgers.SNAPSHOT_RUNS,
    ),
    "plate": Study(
        plate.problem,
        1000,
        (0.999999983, 0.999999216, 0.999954506, 0.998971009, 0.997555261),
        costs=(4.0894e-1, 4.9890e-3, 1.3264e-3, 2.9550e-4, 2.2260e-5, 1.5048e-6),
        snapshots=SNAPSHOTS,
    ),
    "reactor": Study(
        reactor.problem,
        300,
        (0.9999882, 0.9999743, 0.9958253),
        costs=(44.395, 0.68409, 0.29937, 1.9908e-4),
        snapshots=SNAPSHOT_RUNS,
    ),
}


def evaluate(problem, group, addresses):
    """Values with one column per model, and each model's CPU seconds per sample."""
    values, seconds = np.empty((len(addresses), len(group))), np.zeros(len(group))
    for first in range(0, len(addresses), BATCH):
        batch = addresses.part(first, first + BATCH)
        points = problem.inputs.draw(batch)
        for column, model in enumerate(group):
            problem.prepare(model)
            start = time.process_time()
            values[first : first + BATCH, column] = problem.evaluate_batch(model, points, batch)[:, 0]
            seconds[column] += time.process_time() - start
    return values, seconds / len(addresses)


class Pool:
    """A study's models on common samples, and what follows from them."""

    def __init__(self, study):
        self.study, problem = study, study.problem()
        train_in_process(problem)
        everyone = tuple(range(len(problem.models)))
        addresses = Addresses(0, stream_of(everyone, Purpose.PILOT), 0, study.pool)
        self.values, seconds = evaluate(problem, everyone, addresses)
        self.costs = np.array([model.cost or cpu for model, cpu in zip(problem.models, seconds, strict=True)])
        self.mean, self.covariance = self.values[:, 0].mean(), np.cov(self.values.T, ddof=0)
        self.statistics = statistics_of(problem, self.costs, [self.covariance])
        self.training = study.snapshots + sum(len(runs.points) for runs in training_runs(problem, 0))
        self.problem = problem if study.fresh else self._replayed(problem)

    def _replayed(self, problem):
        """The problem whose one input picks a sample of the pool."""
        models = [
            hpcmf.Model(name, partial(lambda v, x: v[x[:, 0].astype(int)], column), cost, vectorized=True)
            for name, column, cost in zip(problem.model_names, self.values.T, self.costs, strict=True)
        ]
        return hpcmf.Problem({"row": stats.uniform(0, len(self.values))}, problem.outputs, models)

    def goal(self, method, solves):
        chain = {"chain": list(self.study.chain)} if method == "mfmc-gruber" else {}
        return {"method": method, "budget": solves * self.costs[0], **chain}

    def campaign_errors(self, goal, seeds):
        known = {"statistics": self.statistics}
        results = (hpcmf.run(self.problem, pilot=known, seed=seed, progress=False, **goal) for seed in seeds)
        return np.array([result.mean[self.problem.outputs[0]] for result in results]) - self.mean

    def repeat_errors(self, allocation, repeats, seed):
        estimates, generator, size = np.zeros(repeats), np.random.default_rng(seed), len(self.values)
        for n, weights in zip(allocation.counts, allocation.weights[0], strict=True):
            terms = self.values @ weights
            if n < size:
                estimates += terms[generator.integers(size, size=(repeats, n))].mean(axis=1)
            else:
                estimates += generator.multinomial(n, np.full(size, 1 / size), repeats) @ terms / n
        return estimates - self.mean


def describe(pool):
    print(f"Mean {pool.mean:.6g} and variance {pool.covariance[0, 0]:.4g} from {len(pool.values)} samples.")
    print(f"A solve costs {pool.costs[0]:.3g}, and building the surrogates takes {pool.training} solves.")
    print("model  relative cost    correlation    published")
    correlations = np.corrcoef(pool.values.T)[0], (1, *pool.study.correlations)
    for name, cost, ours, theirs in zip(pool.problem.model_names, pool.costs, *correlations, strict=True):
        print(f"{name:7}{cost / pool.costs[0]:13.3g}{ours:15.11f}{theirs:13.9f}")


class Ratio(NamedTuple):
    """Measured over predicted squared error."""

    value: float
    stderr: float

    @classmethod
    def of(cls, squares, repeats):
        """A few campaigns often miss a heavy tail, so the spread is that of the repeats."""
        return cls(np.mean(squares), np.std(repeats) / np.sqrt(np.size(squares)))

    def __str__(self):
        return f"{self.value:.2f}±{self.stderr:.2f}"


def compare_errors(pool, method, campaigns, repeats, first_seed):
    """Print a method's rows. Returns whether measurement and prediction agree."""
    by_campaigns, by_repeats, published = [], [], pool.study.errors.get(method)
    for row, solves in enumerate(SMALL_BUDGETS + (LARGE_BUDGETS if pool.study.costs else ())):
        goal, seed = pool.goal(method, solves), first_seed + row * campaigns
        allocation = hpcmf.allocate(pool.statistics, **goal)
        predicted, measured = allocation.variance[0], "-"
        by_repeats.append(pool.repeat_errors(allocation, repeats, seed) ** 2 / predicted)
        if solves in SMALL_BUDGETS:
            by_campaigns.append(pool.campaign_errors(goal, range(seed, seed + campaigns)) ** 2 / predicted)
            measured = Ratio.of(by_campaigns[-1], by_repeats[-1])
        saving = pool.covariance[0, 0] / solves / predicted
        # With training counted, Monte Carlo gets those solves as well.
        share = 1 if method == "mc" else solves / (solves + pool.training)
        print(
            f"{method:12}{solves:7}{f'{published[row]:.3e}' if published else '-':>10}{predicted:10.3e}",
            f"{measured!s:>10}  {Ratio.of(by_repeats[-1], by_repeats[-1])}",
            f"{saving:9.1f}{saving * share:14.2f} ",
            *allocation.evaluations.values(),
            flush=True,
        )
    overall = Ratio.of(by_campaigns, by_repeats[: len(by_campaigns)]), Ratio.of(by_repeats, by_repeats)
    print(f"{method:12}{'all':>7}{'':20}  {overall[0]}  {overall[1]}")
    ratios = [*overall, *(Ratio.of(squares, squares) for squares in by_repeats)]
    return all(abs(ratio.value - 1) <= AGREEMENT * ratio.stderr for ratio in ratios)


def explain_saving(pool):
    """MFMC's saving at a large budget, as the paper's costs and correlations replace ours."""
    correlations, costs = np.array([1, *pool.study.correlations]), pool.study.costs
    printed = np.outer(correlations, correlations) + np.diag(1 - correlations**2)
    cases = {
        "our correlations and costs": (pool.costs, pool.covariance),
        "our correlations and the paper's costs": (costs, pool.covariance),
        "the paper's correlations and costs": (costs, printed),
    }
    for name, (costs, covariance) in cases.items():
        statistics, solves = statistics_of(pool.problem, costs, [covariance]), LARGE_BUDGETS[-1]
        variance = hpcmf.allocate(statistics, method="mfmc", budget=solves * costs[0]).variance[0]
        print(f"MFMC's saving at {solves} solves with {name}: {covariance[0, 0] / solves / variance:.0f}")


def run(study, campaigns, repeats):
    describe(pool := Pool(study))
    print(f"{'':21}squared error       measured / predicted")
    print(
        "method       solves published predicted  campaigns    repeats    saving with training  evaluations"
    )
    methods = ["mc", *(["mfmc-gruber"] if study.chain else []), "mfmc", "mlblue"]
    agreed = [
        compare_errors(pool, m, campaigns, repeats, 1 + 10 * campaigns * k) for k, m in enumerate(methods)
    ]
    if study.costs:
        explain_saving(pool)
    return all(agreed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--campaigns", type=int, default=50, help="for each method and budget")
    parser.add_argument("--repeats", type=int, default=5000, help="of each allocation alone")
    arguments = parser.parse_args()
    if not set(arguments.studies) <= set(STUDIES) or arguments.campaigns < 10 or arguments.repeats < 1000:
        parser.error(f"choose from {', '.join(STUDIES)}, with at least 10 campaigns and 1000 repeats")
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    failed = []
    for name in arguments.studies:
        print(f"\n== {name}")
        if not run(STUDIES[name], arguments.campaigns, arguments.repeats):
            failed.append(name)
    sys.exit(f"Measured and predicted errors disagree: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
