"""Whole campaigns of the real study and scheduler, on simulated workers and a virtual clock."""

import heapq
import math
import random
from collections import Counter
from typing import NamedTuple

import numpy as np

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.models.addresses import group_of
from hpcmf.parallel.evaluator import ALWAYS_KEPT
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.statistics.moments import block_size
from hpcmf.study import Saved
from hpcmf.tasks import Batch, Outcome, Summary, Timings


class MasterTimes(NamedTuple):
    """Seconds that the master spends."""

    message: float
    number: float  # on each value that it receives and stores
    block: float  # on the moments of each block that comes without its values
    commit: float  # once a second
    plan: float  # whenever the study asks for new work


class Simulated(NamedTuple):
    """`utilisation` is from the first evaluation to the last."""

    utilisation: float
    master_busy: float
    wall_seconds: float
    result: dict


def hierarchy(slowest, models=7, ratio=10, growth=2.5):
    """Each model's seconds, and a root of a covariance that gives each level a share of the budget."""
    errors = growth ** -np.arange(models - 1.0, -1, -1)
    return slowest / ratio ** np.arange(float(models)), np.triu(np.ones((models, models))) * errors


def problem_of(seconds, ranks=1, declared=True):
    models = [
        hpcmf.Model(f"m{i}", sum, cost if declared else None, ranks=1 if i else ranks)
        for i, cost in enumerate(seconds)
    ]
    return hpcmf.Problem([], ["y"], models)


class Values:
    """Normal values with the given covariance. A sample's depend on its address alone.

    Billions cannot be drawn here, so beyond the first block of a stream the moments of whole blocks are drawn
    instead, and the study hears of them all at once, when the last of those that it asked for has come.
    """

    def __init__(self, problem, root, seed):
        self.layout, self.root, self.seed = problem.layout, root, seed
        self._open, self._cached = {}, {}

    def asked(self, task):
        size = block_size(self.layout, group_of(task.stream))
        start, stop = max(-(-task.start // size), 1) * size, (task.start + task.samples) // size * size
        if start < stop:
            self._open.setdefault(task.stream, []).append(
                [start, stop, (stop - start) * len(task.models), Counter()]
            )

    def outcomes(self, task, seconds):
        """`seconds` are those of each model, per sample."""
        start, stop, pieces = task.start, task.start + task.samples, []
        for bulk in self._open.get(task.stream, ()):
            if (inside := min(stop, bulk[1]) - max(start, bulk[0])) > 0:
                pieces, start = [*pieces, (start, bulk[0])], bulk[1]
                bulk[2] -= inside * len(task.models)
                for model in task.models:
                    bulk[3][model] += inside * seconds[model]
                if not bulk[2]:
                    yield Outcome(summary=self._summary(task.stream, *bulk))
        for low, high in [*pieces, (start, stop)]:
            if low < high:
                values = self._drawn(task.stream, low, high)
                each = ((m, values[:, m : m + 1], (high - low) * seconds[m]) for m in task.models)
                yield Outcome([Batch(task.stream, model, low, *rest) for model, *rest in each])

    def _drawn(self, stream, low, high, chunk=2**12):
        for index in (indices := range(low // chunk, (high - 1) // chunk + 1)):
            if (stream, index) not in self._cached:
                normal = np.random.default_rng([self.seed, stream, index]).normal(
                    size=(chunk, len(self.root))
                )
                self._cached[stream, index] = normal @ self.root.T
        parts = [self._cached[stream, index] for index in indices]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[low % chunk :][: high - low]

    def _summary(self, stream, start, stop, _, seconds):
        group = group_of(stream)
        size, root = block_size(self.layout, group), self.root[list(group)]
        blocks = (stop - start) // size
        normal = np.random.default_rng([self.seed, stream, start, 1]).normal(size=(blocks, root.shape[1]))
        fixed = np.tile([size, *(seconds[model] / blocks for model in group)], (blocks, 1))
        scatter = np.tile((size - 1) * (root @ root.T).ravel(), (blocks, 1))
        return Summary(stream, start // size, np.hstack([fixed, normal @ root.T / math.sqrt(size), scatter]))


def master_seconds(master, task, size, keep_all):
    """For the values that a task returns, or the moments in their place."""
    blocks = 0
    if not keep_all and task.models == group_of(task.stream):
        blocks = max((task.start + task.samples) // size + max(task.start, ALWAYS_KEPT) // -size, 0)
    return master.block * blocks + master.number * (task.samples - blocks * size) * len(task.models)


def simulate(workers, seconds, root, master, ranks=1, declared=True, scatter=0.2, **settings):
    """Evaluation times scatter normally by the share `scatter`. The network takes no time."""
    problem, settings = problem_of(seconds, ranks, declared), Settings(**settings)
    study = CampaignStudy(define(problem, settings), Saved(), workers)
    values, chance, seconds = (
        Values(problem, root, settings.seed),
        random.Random(settings.seed),
        list(seconds),
    )
    timings = Timings(len(seconds))  # the study's own would lack the samples that it has yet to hear of
    scheduler = Scheduler(problem, workers, timings, True, study.affordable)
    now = working = master_busy = last = 0.0
    free_at, arrivals, sent, sizes, first, told = [0.0] * workers, [], 0, {}, None, True
    stretch = 1 / (1 - min(master.commit, 0.99))
    while not study.done:
        if told or not scheduler.busy:
            if tasks := study.ask(scheduler.busy + scheduler.waiting):
                now, master_busy = now + master.plan, master_busy + master.plan
            for task in tasks:
                scheduler.add(task)
                values.asked(task)
                sizes[task.stream] = block_size(problem.layout, group_of(task.stream))
        previous = None
        for worker, task in scheduler.assign():
            if task is not previous:  # the members of a team get the same task, and take the same time
                pace, previous = max(chance.gauss(1, scatter / math.sqrt(task.samples)), 0.1), task
            took = (
                pace * task.samples * sum([seconds[m] for m in task.models]) / scheduler.ranks[task.models[0]]
            )
            now, master_busy = now + stretch * master.message / 2, master_busy + stretch * master.message / 2
            first = now if first is None else first
            free_at[worker] = max(free_at[worker], now) + took
            working, last = working + took, max(last, free_at[worker])
            heapq.heappush(arrivals, (free_at[worker], sent := sent + 1, worker, task, pace))
        told = False
        if not arrivals:
            scheduler.clear()  # the budget allows no more
            continue
        arrival, _, worker, task, pace = heapq.heappop(arrivals)
        handling = master.message / 2
        if scheduler.leads(worker, task):
            handling += master_seconds(master, task, sizes[task.stream], settings.keeps_all)
            each = {model: pace * seconds[model] for model in task.models}
            for model in task.models:
                timings.add(model, task.samples, task.samples * each[model], cold=False)
            for outcome in values.outcomes(task, each):
                study.tell(outcome)
                told = True
        now, master_busy = max(now, arrival) + stretch * handling, master_busy + stretch * handling
        scheduler.finished(worker)
    return Simulated(working / (workers * (last - first)), master_busy / now, last - first, study.status())
