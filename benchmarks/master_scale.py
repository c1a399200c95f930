"""How far one master goes: simulated thousands of workers, its use of a core while waiting, 10⁸ samples."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import workloads
from figures import at_least, at_most, missed
from simulated_cluster import MasterTimes, simulate

import hpcmf
from hpcmf.store.archive import numbers_of, table_of
from hpcmf.store.segment import write_batches
from hpcmf.tasks import Batch


def master_times(folder):
    """From real runs with one worker. The master's CPU time includes its polling and its writer thread."""
    message = workloads.timed("one_by_one", folder / "messages", workers=1, samples=20_000)["cpu"] / 20_000
    number = workloads.timed("bulk", folder / "numbers", workers=1, samples=20_000_000)["cpu"] / 20_000_000
    batches, began = [Batch(4, 0, start, np.zeros((1, 1))) for start in range(100)], time.perf_counter()
    for _ in range(20):
        write_batches(folder / "segment.h5", table_of(batches), map(numbers_of, batches), {})
    return MasterTimes(message, number, (time.perf_counter() - began) / 20)


def utilisation(folder):
    master = master_times(folder)
    print(f"The master takes {1e6 * master.message:.0f} µs a task and {1e9 * master.number:.1f} ns a value,")
    print(
        f"so it serves at most {1 / master.message:,.0f} tasks or {1 / master.number:.1e} values a second. "
        f"A commit takes {1e3 * master.commit:.1f} ms."
    )
    for workers, slowest in ((10_000, 1000), (10_000, 100), (10_000, 10)):
        # No round can be shorter than its slowest evaluation, which among thousands is 1.7 times the mean.
        run = simulate(workers, slowest, 3 * slowest, master)
        what = f"{workers:,} workers, models of {slowest / 1e3:g} ms to {slowest} s"
        what += f", master {run.master_busy:.0%} busy: utilisation"
        if (workers, slowest) == (10_000, 1000):
            at_least(what, 100 * run.utilisation, 95, "%")
        else:
            print(f"{what}: {run.utilisation:.1%}", flush=True)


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
    with tempfile.TemporaryDirectory() as scratch:
        for benchmark in (utilisation, waiting, resuming):
            if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
                benchmark(Path(scratch))
    sys.exit(bool(missed))
