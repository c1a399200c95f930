"""The master's real scheduler, driven by simulated workers on a virtual clock."""

import heapq
import math
import random
from typing import NamedTuple

import numpy as np

import hpcmf
from hpcmf.models.addresses import stream_of
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.tasks import Task, Timings


class MasterTimes(NamedTuple):
    """Seconds that the master spends."""

    message: float
    number: float  # on each value that it receives and stores
    commit: float  # once a second


class Simulated(NamedTuple):
    utilisation: float
    master_busy: float
    wall_seconds: float
    tasks: int
    done: dict  # the ranges of samples that each (stream, model) got


def hierarchy(slowest, ranks=1):
    """Seven models whose costs span 10⁶, with errors that give each level a share of the budget."""
    seconds, errors = slowest * 0.1 ** np.arange(7), 0.4 ** np.arange(6, -1, -1)
    steps = np.triu(np.ones((7, 7))) * errors
    models = [hpcmf.Model(f"m{i}", sum, cost, ranks=1 if i else ranks) for i, cost in enumerate(seconds)]
    return hpcmf.Problem([], ["y"], models), {"costs": seconds, "covariance": steps @ steps.T}


def simulate(workers, slowest, wall_seconds, master, ranks=1, keep_ranges=False):
    """One round of an MLBLUE plan, after a pilot of 30. Evaluation times scatter by 20%."""
    problem, statistics = hierarchy(slowest, ranks)
    plan, seconds = hpcmf.allocate(statistics, budget=workers * wall_seconds), statistics["costs"].tolist()
    timings, chance = Timings(len(seconds)), random.Random(0)
    for model, each in enumerate(seconds):
        timings.add(model, 30, 30 * each, cold=False)
    scheduler = Scheduler(problem, workers, timings, prefetch=True)
    for group, count in zip(plan.groups, plan.counts.tolist(), strict=True):
        scheduler.add(Task(stream_of(group), group, 0, count))

    now = working = master_busy = 0.0
    free_at, arrivals, tasks, done = [0.0] * workers, [], 0, {}
    stretch = 1 / (1 - min(master.commit, 0.99))
    while True:
        last = None
        for worker, task in scheduler.assign():
            if task is not last:  # the members of a team get the same task, and take the same time
                pace, last = max(chance.gauss(1, 0.2 / math.sqrt(task.samples)), 0.1), task
            took = (
                pace
                * task.samples
                * sum(seconds[model] for model in task.models)
                / scheduler.ranks[task.models[0]]
            )
            now += stretch * master.message / 2
            master_busy += stretch * master.message / 2
            free_at[worker] = max(free_at[worker], now) + took
            working += took
            heapq.heappush(arrivals, (free_at[worker], tasks := tasks + 1, worker, task, pace))
        if not arrivals:
            return Simulated(working / (workers * now), master_busy / now, now, tasks, done)
        arrival, _, worker, task, pace = heapq.heappop(arrivals)
        handling = stretch * (master.message / 2 + master.number * task.samples * len(task.models))
        now, master_busy = max(now, arrival) + handling, master_busy + handling
        for model in task.models if worker % scheduler.ranks[task.models[0]] == 0 else ():
            timings.add(model, task.samples, pace * task.samples * seconds[model], cold=False)
            if keep_ranges:
                done.setdefault((task.stream, model), []).append((task.start, task.start + task.samples))
        scheduler.finished(worker)
