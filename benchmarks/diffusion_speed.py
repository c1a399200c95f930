"""The diffusion models against their textbook FEniCSx version: values, and CPU time per sample.

python benchmarks/diffusion_speed.py
"""

import argparse
import sys
import time

import numpy as np
from diffusion_textbook import Textbook
from threadpoolctl import threadpool_limits

from hpcmf.models.addresses import Addresses
from hpcmf.problems.diffusion import problem

TARGETS = {2: 10, 4: 10, 8: 10, 128: 2}


def seconds(task):
    start = time.process_time()
    task()
    return time.process_time() - start


def compare(cells, repeats):
    ours, textbook = problem([cells]), Textbook(cells)
    many = Addresses(1, 0, 0, 4 * max(4, 2**15 // cells**2))
    few = many.part(0, max(2, min(200, 2**13 // cells**2)))
    thetas = ours.inputs.draw(many)
    tasks = [
        lambda: ours.evaluate_batch(0, thetas, many),
        lambda: textbook(thetas[: len(few)], few),
        lambda: [textbook.problem.solve() for _ in range(len(few))],
    ]
    difference = np.abs(tasks[0]()[: len(few), 0] / tasks[1]() - 1).max()
    best = np.min([[seconds(task) for task in tasks] for _ in range(repeats)], axis=0)
    fast, whole, solve = 1e6 * best / [len(many), len(few), len(few)]
    met = difference <= 1e-8 and whole / fast >= TARGETS.get(cells, 0)
    print(
        f"{cells:>4} {fast:>10.2f} {whole:>12.0f} {whole / fast:>9.1f} {TARGETS.get(cells, '-'):>7}"
        f" {solve / fast:>15.1f} {difference:>11.0e}  {'met' if met else 'MISSED'}"
    )
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="timings per figure; the best counts")
    repeats = parser.parse_args().repeats
    with threadpool_limits(1):
        print(
            "Per sample: noise, field, solve and output. 'vs solve alone' counts only the textbook's solve."
        )
        print("grid  hpcmf, µs textbook, µs  speed-up  target  vs solve alone  difference (target 1e-8)")
        results = [compare(2**level, repeats) for level in range(1, 8)]
    sys.exit(not all(results))
