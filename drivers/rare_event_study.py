"""How many high-fidelity runs does a probability of 10⁻⁴ take, to a relative error of 20%?

The beam's surrogate is 10⁵ times as cheap as its fine model. The reference is by quadrature: given the other
inputs, the beam fails where its normal load passes a limit.
"""

import argparse
import logging

import numpy as np
from exact_problems import at_sobol_points, beam
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import hpcmf

PROBABILITY, TOLERANCE = 1e-4, "20%"


def threshold_of(problem):
    laws = list(problem.inputs.marginals.values())
    per_load = at_sobol_points(laws, lambda x: problem.models[0].function(x) / x[:, 1], 2**18)
    return brentq(lambda limit: laws[1].sf(limit / per_load).mean() - PROBABILITY, 0, 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    logging.disable()
    problem, rows = beam(cost=1e-5).problem, []
    name = f"P(y > {threshold_of(problem)!r})"
    with threadpool_limits(1):
        for seed in range(parser.parse_args().runs):
            result = hpcmf.run(problem, tolerance={name: TOLERANCE}, seed=seed, progress=False)
            low, high = result.interval()[name]
            rows.append((result.mean[name], low <= PROBABILITY <= high, result.evaluations["m0"]))
    found, covered, runs = np.array(rows).T
    error = np.sqrt(np.mean((found / PROBABILITY - 1) ** 2))
    print(f"relative error {error:.1%}, covered {covered.mean():.0%}")
    print(f"high-fidelity runs: median {np.median(runs):.0f}, most {runs.max():.0f}")
