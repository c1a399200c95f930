"""The cylinder models against textbook FEniCSx: time per solve, set-up, agreement, memory and leaks.

python benchmarks/cylinders_speed.py [--samples N] [MESH ...]
"""

import argparse
import gc
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from cylinders_textbook import Textbook
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from hpcmf.models.addresses import Addresses
from hpcmf.problems.cylinders import MESHES, problem, unknowns

OUR_SAMPLES, PILOT = 100, 30


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def verdict(label, figure, target, met):
    print(f"{label}: {figure} (target {target}): {'met' if met else 'MISSED'}")
    return met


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


def resident_megabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def live_petsc_objects():
    with tempfile.NamedTemporaryFile("r") as log:
        viewer = PETSc.Viewer().createASCII(log.name, comm=MPI.COMM_SELF)
        PETSc.Log.view(viewer)
        viewer.destroy()
        table = log.read().partition("Object Type")[2]
    counts = re.findall(r"^ *[A-Za-z][A-Za-z ]*? +(\d+) +(\d+)$", table, re.MULTILINE)
    assert counts, "PETSc's log has no table of objects"
    return sum(int(created) - int(destroyed) for created, destroyed in counts)


def spare_communicators():
    """MPI has a fixed stock, so take it all and count."""
    taken = []
    try:
        while len(taken) < 2**17:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def growth():
    """Over 5,000 solves. One in 50 lies outside the inputs' ranges, where Newton must factorise."""
    PETSc.Log.begin()
    ours, addresses = problem([MESHES[-1]]), Addresses(1, 0, 0, 1000)
    points = ours.inputs.draw(addresses)
    points[::50] = 0.01, 0.1
    readings = []
    for _ in range(6):
        ours.evaluate_batch(0, points, addresses)
        gc.collect()
        readings.append((live_petsc_objects(), -spare_communicators(), resident_megabytes()))
    return np.subtract(readings[-1], readings[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("meshes", nargs="*", default=MESHES)
    parser.add_argument("--samples", type=int, default=2, help="textbook solves on each mesh")
    options = parser.parse_args()
    objects, communicators, megabytes = growth()  # first, while both solvers' forms compile unmeasured
    Textbook(MESHES[-1])
    print("mesh           unknowns  textbook/ms  ours/ms  speed-up  set-up/s  paid after  difference")
    speedup, paid, difference = np.transpose([compare(mesh, options.samples) for mesh in options.meshes])
    results = [
        verdict("least speed-up", f"{speedup.min():.0f}", "at least 5", speedup.min() >= 5),
        verdict("set-up paid after", f"{paid.max():.1f} solves", f"a pilot of {PILOT}", paid.max() <= PILOT),
        verdict("largest difference", f"{difference.max():.1e}", "1e-8", difference.max() <= 1e-8),
        verdict("memory growth over 5,000 solves", f"{megabytes:.1f} MB", "under 5 MB", megabytes < 5),
        verdict("PETSc objects leaked", f"{objects:.0f}", "0", objects == 0),
        verdict("communicators leaked", f"{communicators:.0f}", "0", communicators == 0),
    ]
    return not all(results)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
