"""How far one master goes: simulated thousands of workers, its use of a core while waiting, 10⁸ samples."""

import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest.mock import patch

import workloads
from figures import at_least, at_most, missed
from saturated_master import master_times
from simulated_cluster import MasterTimes, hierarchy, simulate

import hpcmf
from hpcmf.parallel import scheduler

# A task of the 1 ms model is shorter than a block on 10,000 workers, so there `keep` changes nothing.
CASES = ((10, "costly"), (100, "costly"), (10, "all"), (100, "all"), (1000, "all"))


def scaled(workers, slowest, keep, master, scale):
    """A `scale` times smaller cluster whose master is as many times slower is far quicker to simulate."""
    slower = MasterTimes(*(scale * seconds for seconds in master[:3]), *master[3:])
    with patch.object(scheduler, "MASTER_SECONDS", scale * scheduler.MASTER_SECONDS):
        workers //= scale
        return simulate(workers, *hierarchy(slowest), slower, budget=5 * slowest * workers, keep=keep)


def utilisation(folder, workers=10_000, cases=CASES, scale=1):
    master = master_times(folder)
    print(
        f"The master takes {1e6 * master.message:.0f} µs a task, {1e9 * master.number:.1f} ns a value, "
        f"{1e6 * master.block:.0f} µs for the moments of a block, {1e3 * master.commit:.1f} ms a commit "
        f"and {master.plan:.2f} s a plan."
    )
    for slowest, keep in cases:
        run = scaled(workers, slowest, keep, master, scale)
        what = f"{workers:,} workers, models of {slowest / 1e3:g} ms to {slowest} s, keep = {keep}"
        what += f", master {run.master_busy:.0%} busy: utilisation"
        if workers == 10_000 and (keep == "costly" or slowest == 1000):
            at_least(what, 100 * run.utilisation, 90, "%")
        else:
            print(f"{what}: {run.utilisation:.1%}", flush=True)


def largest(folder):
    utilisation(folder, 100_000, [(slowest, "costly") for slowest in (10, 100, 1000)], scale=100)


def waiting(folder):
    run = workloads.timed("sleeping", folder / "waiting", workers=2, samples=12)
    at_most("A waiting master's share of a core", 100 * run["cpu"] / run["wall"], 5, "%")


def resuming(folder, samples=10**8):
    directory, counts, done, calls = folder / "large", [], threading.Event(), []

    def count_files():
        while not done.wait(0.05):
            counts.append(sum(1 for _ in directory.rglob("*")))

    def failing_late(points):
        calls.append((time.perf_counter(), len(points)))
        if sum(size for _, size in calls) > samples:
            raise RuntimeError("the end of the first job")
        return workloads.vectorised(points)

    threading.Thread(target=count_files, daemon=True).start()
    problem = workloads.single(failing_late, vectorized=True)
    options = {"budget": 1.01 * samples, "progress": False}
    try:
        hpcmf.run(problem, directory, **options)
    except hpcmf.ModelError:
        print(f"Stopped with {hpcmf.load(directory).evaluations['only']:,} samples stored.")
    calls.clear()
    began = time.perf_counter()
    hpcmf.run(problem, directory, **options)
    done.set()
    at_most("Resuming, to the first new batch", next(at for at, size in calls if size > 1) - began, 10, " s")
    at_most("Files in the directory", max(counts), 200)


if __name__ == "__main__":
    for benchmark in (utilisation, largest, waiting, resuming):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            # In a shared folder, a timed campaign would be found complete and take no time.
            with tempfile.TemporaryDirectory() as scratch:
                benchmark(Path(scratch))
    sys.exit(bool(missed))
