"""The cylinder models against textbook FEniCSx: CPU time per solve, set-up and agreement.

python benchmarks/cylinders_speed.py [--samples N] [MESH ...]
"""

import argparse
import sys
import time

import numpy as np
from cylinders_textbook import Textbook
from figures import at_least, at_most, missed
from threadpoolctl import threadpool_limits

from hpcmf.models.addresses import Addresses
from hpcmf.problems.cylinders import MESHES, problem, unknowns

OUR_SAMPLES, PILOT = 100, 30


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def compare(mesh, samples):
    """The speed-up, the solves after which set-up has paid, and the largest relative difference."""
    ours, textbook = problem([mesh]), Textbook(mesh)
    addresses = Addresses(1, 0, 0, max(samples, OUR_SAMPLES))
    points = ours.inputs.draw(addresses)
    _, setup = timed(ours.prepare, 0)
    values, fast = timed(ours.evaluate_batch, 0, points, addresses)
    expected, slow = timed(lambda: np.array([textbook(x) for x in points[:samples]]))
    fast, slow = fast / len(points), slow / samples
    speedup, paid, difference = slow / fast, setup / (slow - fast), abs(values[:samples] / expected - 1).max()
    print(
        f"{mesh:14}{unknowns(mesh):9}{slow * 1e3:13.0f}{fast * 1e3:9.2f}{speedup:10.0f}"
        f"{setup:10.2f}{paid:12.1f}{difference:12.1e}",
        flush=True,
    )
    return speedup, paid, difference


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("meshes", nargs="*", default=MESHES)
    parser.add_argument("--samples", type=int, default=2, help="textbook solves on each mesh")
    options = parser.parse_args()
    problem([MESHES[-1]]).prepare(0)  # both solvers' forms compile here, unmeasured
    Textbook(MESHES[-1])
    print("mesh           unknowns  textbook/ms  ours/ms  speed-up  set-up/s  paid after  difference")
    speedup, paid, difference = np.transpose([compare(mesh, options.samples) for mesh in options.meshes])
    at_least("Least speed-up", speedup.min(), 5, "×")
    at_most("Set-up pays for itself after", paid.max(), PILOT, " solves")
    at_most("Largest difference", difference.max(), 1e-8)
    return bool(missed)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
