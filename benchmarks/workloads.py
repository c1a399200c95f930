"""Campaigns that the benchmarks time, each in fresh processes. Run as a script, this is one of them."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

import hpcmf

INPUTS = {"x": stats.uniform(0, 1), "y": stats.norm(0, 2)}


def vectorised(points):
    return np.exp(points[:, 0]) + np.sin(points[:, 1])


def single(function, **options):
    return hpcmf.Problem(INPUTS, ["q"], [hpcmf.Model("only", function, 1, **options)])


def burning(seconds):
    def model(x):
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return x[0] + seconds**0.5 * x[1]

    return model


def busy(directory, slowest, budget):
    models = [hpcmf.Model(f"m{i}", burning(each), each) for i, each in enumerate((slowest, 1e-3))]
    return hpcmf.run(hpcmf.Problem(INPUTS, ["q"], models), directory, budget=budget, progress=False)


def trivial(directory, samples):
    return hpcmf.run(single(lambda x: x[0]), directory, budget=samples, progress=False)


def bulk(directory, samples, **options):
    return hpcmf.run(
        single(vectorised, vectorized=True), directory, budget=samples, progress=False, **options
    )


def sleeping(directory, samples):
    return hpcmf.run(single(lambda x: time.sleep(2) or x[0]), directory, budget=samples, progress=False)


def timed(name, directory, workers=0, **arguments):
    """The master's wall seconds, CPU seconds and peak memory in MB, without start-up and imports."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(workers + 1)] if workers else []
    command = [*launcher, sys.executable, __file__, name, str(directory), json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=600).stdout)


if __name__ == "__main__":
    from hpcmf.mpi import world

    hpcmf.run(single(lambda x: x[0]), budget=10)
    wall, cpu = time.perf_counter(), time.process_time()
    globals()[sys.argv[1]](sys.argv[2], **json.loads(sys.argv[3]))
    if world() is None or world().rank == 0:
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            json.dumps(
                {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu, "memory": memory}
            )
        )
