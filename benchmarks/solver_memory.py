"""Growth of memory, PETSc objects and communicators over 5,000 solves of each PDE problem. Linux only.

python benchmarks/solver_memory.py
"""

import gc
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from hpcmf.models.addresses import Addresses
from hpcmf.problems import cylinders, diffusion, elliptic, neuron

WARM_UP, SOLVES = 1000, 5000
MEGABYTES = 5


def resident_megabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def live_petsc_objects():
    with tempfile.NamedTemporaryFile("r") as log:
        viewer = PETSc.Viewer().createASCII(log.name, comm=MPI.COMM_SELF)
        PETSc.Log.view(viewer)
        viewer.destroy()
        table = log.read().partition("Object Type")[2]
    counts = re.findall(r"^ *[A-Za-z][A-Za-z ]*? +(\d+) +(\d+)$", table, re.MULTILINE)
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


def reading():
    gc.collect()
    return np.array([live_petsc_objects(), -spare_communicators(), resident_megabytes()])


def growth(solve):
    for index in range(WARM_UP + SOLVES):
        if index == WARM_UP:
            before = reading()
        solve(index)
    return reading() - before


def solver(problem, model, unusual=None):
    """One sample a call. Every fiftieth is `unusual`, if given."""
    points = problem.inputs.draw(Addresses(1, 0, 0, WARM_UP + SOLVES))
    if unusual is not None:
        points[::50] = unusual
    return lambda index: problem.evaluate(model, points[index], seed=index)


def leaking(index, kept=[]):  # noqa: B006
    if index % 1000 == 0:
        kept.append((PETSc.Vec().createSeq(1), MPI.COMM_SELF.Dup(), np.ones(2**19)))


def main():
    PETSc.Log.begin()
    reading()
    solvers = {
        # Only outside the inputs' ranges does Newton's method make and free factorisations.
        "cylinders": solver(cylinders.problem(), "coarse-none", unusual=(0.01, 0.1)),
        "diffusion": solver(diffusion.problem(), "grid32"),
        "elliptic": solver(elliptic.problem(), "level5"),
        "neuron": solver(neuron.problem(), "hh-pde-coarse"),
    }
    limits, results = [0, 0, MEGABYTES], []
    print(f"{'growth in':<16}{'PETSc objects':>14}{'communicators':>15}{'memory/MB':>11}")
    print("{:<16}{:14}{:15}{:11}".format("target, at most", *limits))
    for name, solve in {**solvers, "a planted leak": leaking}.items():
        grown = growth(solve)
        results.append(np.all(grown > limits) if solve is leaking else np.all(grown <= limits))
        verdict = "MISSED" if not results[-1] else "detected" if solve is leaking else "met"
        print("{:<16}{:14.0f}{:15.0f}{:11.1f}  {}".format(name, *grown, verdict), flush=True)
    return not all(results)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
