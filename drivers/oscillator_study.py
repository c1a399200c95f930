"""Section 4.3 of Stroh et al. 2022: MR-SUR against SUR at one time step, on the random oscillator.

python drivers/oscillator_study.py [--repetitions 20] [--inference map] [--single dt100 dt50 ...]
"""

import argparse
import logging

import numpy as np

import hpcmf
from hpcmf.problems import oscillator

INITIAL = {"dt1": 180, "dt2": 60, "dt3": 20, "dt4": 10, "dt5": 5}
COSTS = [10, 11, 12, 14, 16, 18, 20]
_CENTRES = (np.arange(40) + 0.5) / 40
GRID = np.array([(30 * omega, zeta) for omega in _CENTRES for zeta in _CENTRES])


def reference(paths=2000):
    """The chance of exceedance on the grid at the finest time step, by plain Monte Carlo."""
    normals = np.random.default_rng(0).standard_normal((paths, 100 * oscillator.DURATION))

    def chance(point):
        def peaks(rows):
            return np.log(np.abs(oscillator.displacements(*point, 0.01, rows)).max(axis=1))

        first = peaks(normals[:50])
        settled = abs(first.mean() - oscillator.THRESHOLD) > 5 * first.std()
        return np.mean((first if settled else peaks(normals)) > oscillator.THRESHOLD)

    return np.array([chance(point) for point in GRID])


def errors(truth, seed, inference, level):
    """L² errors at each cost. SUR at one level also predicts at that level, as in the paper."""
    result = hpcmf.design(
        oscillator.problem,
        threshold=oscillator.THRESHOLD,
        budget=20,
        seed=seed,
        initial=INITIAL,
        inference=inference,
        integration_points=2048,
        levels=level and [level],
        reference=level,
        progress=False,
    )
    return [np.sqrt(np.mean((result.at_cost(cost).exceedance(GRID) - truth) ** 2)) for cost in COSTS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=20)
    parser.add_argument("--inference", choices=["map", "smc"], default="smc")
    parser.add_argument("--single", nargs="*", default=["dt100"], help="levels for single-level SUR")
    options = parser.parse_args()
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    truth, seeds = reference(), range(options.repetitions)
    print(f"Integrated probability by Monte Carlo: {truth.mean():.4f}")
    print(f"{'median error at cost':22}" + "".join(f"{cost:8}" for cost in COSTS))
    found = {}
    for level in [None, *options.single]:
        found[level] = np.array([errors(truth, seed, options.inference, level) for seed in seeds])
        name = f"SUR at {level}" if level else "MR-SUR"
        print(
            f"{name:22}" + "".join(f"{value:8.3f}" for value in np.median(found[level], axis=0)), flush=True
        )
        if level:
            print(
                f"{'  MR-SUR ahead in':22}"
                + "".join(f"{n:8}" for n in (found[None] < found[level]).sum(axis=0))
            )


if __name__ == "__main__":
    main()
