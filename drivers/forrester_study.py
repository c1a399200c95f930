"""Section 4.2 of Stroh et al. 2022: MR-SUR against SUR at one level, on the Forrester function.

python drivers/forrester_study.py [--repetitions 60]
"""

import argparse
import logging
from collections import Counter

import numpy as np

import hpcmf
from hpcmf.problems import forrester

STRATEGIES = {"MR-SUR": None, "high only": ["high"], "low only": ["low"]}
COSTS = [4.5, 6.5, 8.5, 10.5, 13.5]
GRID = (np.arange(10_000)[:, None] + 0.5) / 10_000


def error(result):
    """The L² distance between the posterior probability and the true set's indicator."""
    return np.sqrt(np.mean((result.exceedance(GRID) - (forrester.high(GRID) > forrester.THRESHOLD)) ** 2))


def repetition(seed, levels):
    result = hpcmf.design(
        forrester.problem,
        threshold=forrester.THRESHOLD,
        budget=13.5,
        seed=seed,
        levels=levels,
        progress=False,
    )
    return [error(result.at_cost(cost)) for cost in COSTS], result.evaluations["high"] - 3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=60)
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    seeds = range(parser.parse_args().repetitions)
    print(f"{'median error at cost':22}" + "".join(f"{cost:8}" for cost in COSTS))
    errors, added = {}, {}
    for name, levels in STRATEGIES.items():
        errors[name], added[name] = map(
            np.array, zip(*(repetition(seed, levels) for seed in seeds), strict=True)
        )
        print(
            f"{name:22}" + "".join(f"{value:8.3f}" for value in np.median(errors[name], axis=0)), flush=True
        )
    wins = np.sum(errors["MR-SUR"][:, -1] < errors["high only"][:, -1])
    print(f"MR-SUR ends ahead of high only in {wins} of {len(seeds)} repetitions.")
    print("High-fidelity runs that MR-SUR added (the paper: mostly 2 to 5), and how often:")
    print("   ".join(f"{runs}: {count}" for runs, count in sorted(Counter(added["MR-SUR"].tolist()).items())))


if __name__ == "__main__":
    main()
