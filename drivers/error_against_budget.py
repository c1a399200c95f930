"""Mean squared error against budget for Monte Carlo, MFMC and MLBLUE, measured and predicted.

    python drivers/error_against_budget.py [short-column gruber burgers plate reactor] [--replicates N]

Every model is first evaluated on a pool of samples, which gives the covariance, the reference mean and any
undeclared cost. As in the papers, the pool is not charged to the budget. Cheap problems then repeat each
estimate on fresh samples. The plate and the reactor draw from the pool, whose own mean is then the exact one.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

import hpcmf
from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request
from hpcmf.allocation.solve import solve
from hpcmf.models.addresses import Addresses, Purpose, stream_of
from hpcmf.models.surrogates.fitting import train_in_process, training_runs
from hpcmf.problems import burgers, plate, reactor, short_column
from hpcmf.problems.plate.solvers import SNAPSHOTS
from hpcmf.problems.reactor.reduced import SNAPSHOT_RUNS

SMALL_BUDGETS = (2, 4, 8, 16, 32, 64)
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
    fresh: bool = True


STUDIES = {
    "short-column": Study(short_column.problem, 4_000_000, (0.9905, 0.8251, 0.7183)),
    "gruber": Study(
        short_column.gruber,
        4_000_000,
        (0.99994645, 0.6980721, 0.92928154, 0.99863737),
        errors={
            "mc": (25.29e-6, 11.18e-6, 5.712e-6, 2.837e-6, 1.426e-6, 0.7223e-6),
            "mfmc-gruber": (4.893e-6, 1.055e-6, 0.4860e-6, 0.2372e-6, 0.1032e-6, 0.05554e-6),
        },
        chain=("f1", "f2", "f5"),
    ),
    "burgers": Study(
        burgers.problem,
        100_000,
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
        fresh=False,
    ),
    "reactor": Study(
        reactor.problem,
        300,
        (0.9999882, 0.9999743, 0.9958253),
        costs=(44.395, 0.68409, 0.29937, 1.9908e-4),
        snapshots=SNAPSHOT_RUNS,
        fresh=False,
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


def repeated_estimates(study, problem, pool, allocation, replicates, seed):
    estimates, generator = np.zeros(replicates), np.random.default_rng(seed)
    for group, count, weights in zip(
        allocation.groups, allocation.counts, allocation.weights[0], strict=True
    ):
        if study.fresh:
            values, _ = evaluate(
                problem, group, Addresses(seed, stream_of(group), 0, int(count) * replicates)
            )
            estimates += values.reshape(replicates, count, -1).mean(axis=1) @ weights[list(group)]
        else:
            picks = generator.multinomial(count, np.full(len(pool), 1 / len(pool)), replicates)
            estimates += picks @ (pool @ weights) / count
    return estimates


def saving(ensemble, method, solves, chain=None):
    """The allocation for a budget of so many solves, and Monte Carlo's variance over its own."""
    allocation = solve(ensemble, Request(method, budget=solves * ensemble.costs[0], chain=chain))
    return allocation, ensemble.variance[0] / solves / allocation.variance[0]


def compare_errors(study, problem, pool, ensemble, replicates):
    """Print the table, and return its largest disagreement in standard errors."""
    training = study.snapshots + sum(len(runs.points) for runs in training_runs(problem, 0))
    methods = ["mc", *(["mfmc-gruber"] if study.chain else []), "mfmc", "mlblue"]
    print(f"Training takes {training} solves; for the last saving, Monte Carlo gets those as well.")
    print(
        "solves method        published  measured predicted   ratio      saving  with training  evaluations"
    )
    worst = 0.0
    for row, solves in enumerate(SMALL_BUDGETS if study.fresh else (*SMALL_BUDGETS, 1000, 10_000)):
        for column, method in enumerate(methods):
            allocation, gain = saving(ensemble, method, solves, study.chain if "gruber" in method else None)
            estimates = repeated_estimates(
                study, problem, pool, allocation, replicates, 1 + 10 * row + column
            )
            squares = (estimates - pool[:, 0].mean()) ** 2
            ratio, spread = squares.mean() / allocation.variance[0], squares.std() / squares.mean()
            spread /= np.sqrt(replicates)
            worst = max(worst, abs(np.log(ratio)) / spread)
            published = f"{study.errors[method][row]:.3e}" if method in study.errors else "-"
            share = 1 if method == "mc" else solves / (solves + training)
            print(
                f"{solves:6} {method:13}{published:>10}{squares.mean():10.3e}{allocation.variance[0]:10.3e}",
                f"{ratio:5.2f}±{spread:.2f}{gain:9.1f}{gain * share:15.1f} ",
                *allocation.evaluations.values(),
            )
    return worst


def explain_saving(study, ensemble):
    """MFMC's saving at a large budget, as the paper's costs and correlations replace ours."""
    correlations = np.array([1, *study.correlations])
    printed = np.outer(correlations, correlations) + np.diag(1 - correlations**2)
    cases = {
        "our correlations and costs": ensemble,
        "our correlations, the paper's costs": replace(ensemble, costs=study.costs),
        "the paper's correlations and costs": replace(ensemble, costs=study.costs, covariance=[printed]),
    }
    for name, case in cases.items():
        print(f"MFMC's saving at 10,000 solves with {name}: {saving(case, 'mfmc', 10_000)[1]:.0f}")


def run(study, replicates):
    problem = study.problem()
    train_in_process(problem)
    everyone = tuple(range(len(problem.models)))
    pool, seconds = evaluate(
        problem, everyone, Addresses(0, stream_of(everyone, Purpose.PILOT), 0, study.pool)
    )
    costs = np.array([model.cost or cpu for model, cpu in zip(problem.models, seconds, strict=True)])
    ensemble = Ensemble(problem.model_names, problem.outputs, costs, [np.cov(pool.T, ddof=0)])
    print(f"Mean {pool[:, 0].mean():.6g} and variance {ensemble.variance[0]:.4g} from {study.pool} samples")
    print("model  relative cost    correlation    published")
    rows = zip(
        problem.model_names, costs / costs[0], np.corrcoef(pool.T)[0], (1, *study.correlations), strict=True
    )
    for name, cost, ours, theirs in rows:
        print(f"{name:7}{cost:13.3g}{ours:15.11f}{theirs:13.9f}")
    worst = compare_errors(study, problem, pool, ensemble, replicates)
    if study.costs:
        explain_saving(study, ensemble)
    print(f"Measured and predicted errors differ by at most {worst:.1f} standard errors.", flush=True)
    return worst <= AGREEMENT


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", default=list(STUDIES))
    parser.add_argument("--replicates", type=int, default=2000)
    arguments = parser.parse_args()
    if not set(arguments.studies) <= set(STUDIES) or arguments.replicates < 100:
        parser.error(f"choose studies from {', '.join(STUDIES)}, and at least 100 replicates")
    agreed = []
    for name in arguments.studies:
        print(f"\n== {name}")
        agreed.append(run(STUDIES[name], arguments.replicates))
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
