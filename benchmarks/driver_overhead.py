"""What the driver costs: parallel speed-up, time per evaluation, bulk throughput, memory, small campaigns."""

import logging
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import workloads
from figures import at_least, at_most, missed

import hpcmf
from hpcmf.models.addresses import Addresses

REPEATS = 3


def best(name, repeats=REPEATS, **arguments):
    """The quickest of a few runs, each stored in a new directory."""
    runs = []
    for _ in range(repeats):
        folder = tempfile.mkdtemp()
        runs.append(workloads.timed(name, Path(folder, "run"), **arguments))
        shutil.rmtree(folder)
    return min(runs, key=lambda run: run["wall"])


def quickest(function):
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def speed_up():
    for slowest in (0.002, 0.1):
        alone, shared = (best("busy", 1, workers=workers, slowest=slowest, budget=12) for workers in (0, 2))
        at_least(
            f"2 workers against in process, models of 1 and {1000 * slowest:g} ms",
            alone["wall"] / shared["wall"],
            1.8,
            "×",
        )


def per_evaluation(samples=2_000_000):
    points, model = np.random.default_rng(0).random((samples, 2)), lambda x: x[0]
    bare = quickest(lambda: [model(x) for x in points])
    for workers in (0, 1):
        added = (best("trivial", workers=workers, samples=samples)["wall"] - bare) / samples
        at_most(f"Added per evaluation of a trivial model, {workers} workers", 1e6 * added, 2, " µs")


def throughput(samples=20_000_000, chunk=2**16):
    inputs = workloads.single(sum).inputs

    def bare():
        np.empty(2**21)  # as the driver does, so that the loop pays for no page faults either
        for start in range(0, samples, chunk):
            workloads.vectorised(inputs.draw(Addresses(0, 4, start, chunk)))

    large, small = best("bulk", samples=samples), best("bulk", 1, samples=samples // 10)
    at_most("2×10⁷ stored samples against a bare loop", large["wall"] / quickest(bare), 2, "×")
    at_most("Peak memory at 2×10⁷ samples against 2×10⁶", large["memory"] / small["memory"], 1.2, "×")


def small_campaign():
    models = [
        hpcmf.Model(f"m{i}", lambda x, power=5 - i: x[:, 0] ** power, 0.2**i, vectorized=True)
        for i in range(5)
    ]
    problem, times = hpcmf.Problem(workloads.INPUTS, ["q"], models), []
    for seed in range(30):
        began = time.perf_counter()
        result = hpcmf.run(problem, budget=100, seed=seed)
        times.append(time.perf_counter() - began)
    at_most(
        f"A campaign of 5 models and {sum(result.evaluations.values()):,} evaluations",
        np.median(times),
        0.1,
        " s",
    )


if __name__ == "__main__":
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    for benchmark in (speed_up, per_evaluation, throughput, small_campaign):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
    sys.exit(bool(missed))
