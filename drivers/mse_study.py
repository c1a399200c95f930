"""Does `mse` reach its target on the two options, whose limits are known? Many independent campaigns."""

import argparse
import logging
from collections import Counter

import numpy as np
from exact_problems import PROBLEMS
from threadpoolctl import threadpool_limits

import hpcmf

TARGETS = ("digital", 0.25), ("european", 0.001)


def measure(name, mse, runs, method="mlblue"):
    """The mean squared error over the target, the share called insufficient, and the levels chosen."""
    exact = PROBLEMS[name]()
    with threadpool_limits(1):
        results = [
            hpcmf.run(exact.problem, mse=mse, method=method, seed=seed, progress=False)
            for seed in range(runs)
        ]
    levels = [result.to_dict()["multilevel"] for result in results]
    return (
        np.mean([(result.mean["y"] - exact.limit) ** 2 for result in results]) / mse,
        np.mean([not each["sufficient"] for each in levels]),
        Counter(each["finest"] for each in levels),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--method", default="mlblue")
    options = parser.parse_args()
    logging.disable()
    for name, mse in TARGETS:
        error, insufficient, levels = measure(name, mse, options.runs, options.method)
        print(
            f"{name}, mse = {mse}: {error:.2f} of the target, {insufficient:.1%} insufficient, {dict(levels)}"
        )
