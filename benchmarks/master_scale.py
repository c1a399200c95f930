"""How far one master goes: simulated thousands of workers, its use of a core while waiting, 10⁸ samples."""

import pickle
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import workloads
from figures import at_least, at_most, missed
from simulated_cluster import MasterTimes, hierarchy, problem_of, simulate

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.models.addresses import stream_of
from hpcmf.statistics.moments import block_size
from hpcmf.store.archive import numbers_of, table_of
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.segment import write_batches
from hpcmf.study import Saved
from hpcmf.tasks import Batch, Outcome, Summary


def master_times(folder):
    """From real runs with one worker. The master's CPU time includes its polling and its writer thread."""
    message = workloads.timed("one_by_one", folder / "messages", workers=1, samples=20_000)["cpu"] / 20_000
    number = workloads.timed("bulk", folder / "numbers", workers=1, samples=20_000_000)["cpu"] / 20_000_000
    # A master that mostly waits is charged for its polling, so the blocks are timed in a loop of their own.
    block = block_seconds(folder)
    batches, began = [Batch(4, 0, start, np.zeros((1, 1))) for start in range(100)], time.process_time()
    for _ in range(20):
        write_batches(folder / "segment.h5", table_of(batches), map(numbers_of, batches), {})
    return MasterTimes(message, number, block, (time.process_time() - began) / 20, plan_seconds())


def plan_seconds():
    """A third of all that a small campaign of these models takes, which has three rounds."""
    began = time.process_time()
    simulate(2, *hierarchy(1e-3), MasterTimes(0, 0, 0, 0, 0), budget=1)
    return (time.process_time() - began) / 3


def block_seconds(folder, tasks=500, blocks=8):
    """To unpack, store and merge the moments of one block of two models."""
    problem, stream = problem_of([10, 1]), stream_of((0, 1))
    study = CampaignStudy(define(problem, Settings(budget=1e9, keep="costly")), Saved())
    rows = np.tile([block_size(problem.layout, (0, 1)), 1, 1, 0, 0, 2, 1, 1, 2.0], (blocks, 1))
    messages = [pickle.dumps(Outcome(summary=Summary(stream, 1 + blocks * k, rows))) for k in range(tasks)]
    began = time.process_time()
    with closing(DirectoryStore(folder / "blocks")) as store:
        for outcome in map(pickle.loads, messages):
            store.add(outcome)
            study.tell(outcome)
    return (time.process_time() - began) / (tasks * blocks)


# A task of the 1 ms model is shorter than a block on 10,000 workers, so there `keep` changes nothing.
CASES = ((10, "costly"), (100, "costly"), (10, "all"), (100, "all"), (1000, "all"))


def utilisation(folder, workers=10_000, cases=CASES):
    master = master_times(folder)
    print(
        f"The master takes {1e6 * master.message:.0f} µs a task, {1e9 * master.number:.1f} ns a value, "
        f"{1e6 * master.block:.0f} µs for the moments of a block, {1e3 * master.commit:.1f} ms a commit "
        f"and {master.plan:.2f} s a plan."
    )
    for slowest, keep in cases:
        run = simulate(workers, *hierarchy(slowest), master, budget=5 * slowest * workers, keep=keep)
        what = f"{workers:,} workers, models of {slowest / 1e3:g} ms to {slowest} s, keep = {keep}"
        what += f", master {run.master_busy:.0%} busy: utilisation"
        if workers == 10_000 and (keep == "costly" or slowest == 1000):
            at_least(what, 100 * run.utilisation, 90, "%")
        else:
            print(f"{what}: {run.utilisation:.1%}", flush=True)


def largest(folder):
    utilisation(folder, 100_000, [(slowest, "costly") for slowest in (10, 100, 1000)])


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
        for benchmark in (utilisation, largest, waiting, resuming):
            if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
                benchmark(Path(scratch))
    sys.exit(bool(missed))
