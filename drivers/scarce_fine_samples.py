"""MLBLUE when the two finest grids may be solved only a few times (Croci, Willcox and Wright 2023, 5.2.1).

Covariances come from (a) that few samples of all grids, or (b) 16 samples of the others and extrapolation.
Efficiency is the variance of the best estimator without caps over the variance reached, at one budget.
Both follow from the estimators' weights and a reference covariance, so no estimator has to be run.
"""

import argparse

import numpy as np
from coupled import pilot_values, statistics_of
from threadpoolctl import threadpool_limits

from hpcmf import allocate
from hpcmf.allocation.solve import estimator_variance
from hpcmf.problems import diffusion
from hpcmf.statistics.richardson import extrapolate_covariance

CAPS = (2, 4, 8, 16)
SCARCE = 2
PILOT = 16


def study(finest, samples, pilots):
    problem = diffusion.problem([2**level for level in range(1, finest.bit_length())])
    h = np.array([model.fidelity for model in problem.models])
    costs = (1 / h + 1) ** 2  # the paper's: the number of unknowns
    reference = np.cov(pilot_values(problem, samples, seed=0)[0].T)

    def plan(covariance, cap=None):
        caps = {} if cap is None else dict.fromkeys(problem.model_names[:SCARCE], cap)
        statistics = statistics_of(problem, costs, [covariance])
        return allocate(statistics, budget=128 * costs.sum(), max_group_size=4, max_samples=caps)

    def true_variance(allocation):
        return estimator_variance(allocation.counts, reference[None], allocation.weights)[0]

    def row(label, covariances_for):
        cells = []
        for cap in CAPS:
            efficiencies = [
                true_variance(best) / true_variance(plan(each, cap)) for each in covariances_for(cap)
            ]
            cells.append("{:8.2f} ({:5.2f})".format(*np.quantile(np.log10(efficiencies), [0.5, 0.1])))
        print(f"{label:<18}", *cells, flush=True)

    best = plan(reference)
    drawn = [pilot_values(problem, PILOT, seed)[0] for seed in range(1, pilots + 1)]
    coarse = [np.where(np.arange(len(h)) < SCARCE, np.nan, values) for values in drawn]
    print("Evaluations without caps:", *(f"{model} {n:g}" for model, n in best.evaluations.items()), sep="  ")
    print(f"log10 of efficiency: median (worst tenth) of {pilots} pilots. 0 is the best without caps.")
    print(f"{'fine samples':<18}", *(f"{cap:8}{'':8}" for cap in CAPS))
    row("exact covariance", lambda cap: [reference])
    row("a", lambda cap: [np.cov(values[:cap].T) for values in drawn])
    for reach in range(1, len(h) - SCARCE):
        extrapolated = [extrapolate_covariance(h, values, reach) for values in coarse]
        row(f"b, reach {reach}", lambda cap, same=extrapolated: same)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finest", type=int, choices=(32, 64, 128, 256), default=128, help="cells a side")
    parser.add_argument("--samples", type=int, default=1000, help="for the reference covariance")
    parser.add_argument("--pilots", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="the same as --samples 300 --pilots 8")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        study(arguments.finest, *((300, 8) if arguments.quick else (arguments.samples, arguments.pilots)))
