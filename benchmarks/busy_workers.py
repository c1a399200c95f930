"""How busy whole campaigns keep real MPI workers, with default settings and models that sleep.

The models take 4, 0.4 and 0.02 s, and a campaign lasts five high-fidelity run times per worker. Each rank
times its own sleeps, so the figure owes nothing to the driver's records. `overlap = false` is the baseline.
"""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from figures import at_least, missed
from simulated_cluster import hierarchy

import hpcmf

SECONDS, ROOT = np.array([4, 0.4, 0.02]), hierarchy(4, models=3)[1]
TARGETS = {"budget": 90, "tolerance": 90, "budget, measured": 85, "tolerance, measured": 85}


def campaign(comm, directory, case, overlap, seed):
    """The share of the workers' time, from the first evaluation to the last, that they spent in a model."""
    sleeps = []

    def model(level):
        def sleeping(x):
            began = time.time()
            time.sleep(SECONDS[level])
            sleeps.extend((began, time.time()))
            return ROOT[level] @ x

        return hpcmf.Model(f"m{level}", sleeping, None if "measured" in case else SECONDS[level])

    problem = hpcmf.Problem(
        ["a", "b", "c"],
        ["y"],
        [*map(model, range(3))],
        sampler=lambda generator, n: generator.normal(size=(n, 3)),
    )
    budget = 5 * SECONDS[0] * (comm.size - 1)
    best = hpcmf.allocate({"costs": SECONDS, "covariance": ROOT @ ROOT.T}, budget=budget)
    goal = {"budget": budget} if "budget" in case else {"tolerance": float(best.variance[0]) ** 0.5}
    hpcmf.run(problem, directory, seed=seed, overlap=overlap, progress=False, **goal)
    times = np.concatenate(comm.gather(sleeps) or [[0, 1]])
    return (times[1::2] - times[::2]).sum() / ((comm.size - 1) * np.ptp(times))


def on_ranks(options):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    logging.disable()
    for number, case in enumerate(options.cases):
        runs = [(True, seed) for seed in range(options.seeds)] + [(False, 0)]
        shares = [campaign(comm, Path(options.folder, f"{number}-{run}"), case, *run) for run in runs]
        if comm.rank == 0:
            print(json.dumps([case, shares]), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--cases", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.folder:
        sys.exit(on_ranks(options))
    for workers in options.workers:
        with tempfile.TemporaryDirectory() as folder:
            command = [Path(sys.executable).with_name("mpiexec"), "-n", str(workers + 1), sys.executable]
            with subprocess.Popen([*command, *sys.argv, "--folder", folder], stdout=subprocess.PIPE) as job:
                for case, (*shares, baseline) in map(json.loads, job.stdout):
                    each = ", ".join(f"{share:.1%}" for share in shares)
                    what = f"{workers} workers, {case} ({each}; {baseline:.1%} without overlap), median"
                    at_least(what, 100 * np.median(shares), TARGETS[case], "%")
        if job.returncode:
            sys.exit(job.returncode)
    sys.exit(bool(missed))
