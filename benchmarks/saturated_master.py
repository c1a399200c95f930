"""What a master that never waits spends on a task, on a value, on a block's moments, a commit and a plan.

The real loop, store and MPI calls run in one process, whose workers answer at once with zeros, by messages to
itself. With real workers on a few cores, most of the master's time would be polling.
"""

import pickle
import time
from collections import deque
from functools import partial
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from simulated_cluster import MasterTimes, hierarchy, problem_of, simulate

from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.driver.loop import Invocation, drive
from hpcmf.parallel import scheduler
from hpcmf.parallel.evaluator import ALWAYS_KEPT
from hpcmf.parallel.protocol import MpiPool, Tag
from hpcmf.statistics.moments import LARGEST_BLOCK, Moments
from hpcmf.store.archive import numbers_of, table_of
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.segment import write_batches
from hpcmf.tasks import Batch, Outcome

WORKERS, BLOCK, ZEROS = 16, LARGEST_BLOCK, np.zeros((scheduler.NUMBERS_PER_TASK, 1))


class Echo:
    """A communicator on which each task is followed by its outcome. Making that is charged to the master."""

    size = WORKERS + 1

    def __init__(self, keep_all):
        self.keep_all, self.sources, self.sends = keep_all, deque(), deque()

    def isend(self, task, rank, tag):
        pickle.dumps(task)
        if tag == Tag.TASK:
            whole = range(max(1, -(-task.start // BLOCK)), (task.start + task.samples) // BLOCK)
            batch = Batch(task.stream, 0, task.start, ZEROS[: task.samples], 1e-7 * task.samples)
            outcome = Outcome([batch], {at: Moments(BLOCK, ZEROS[:1], ZEROS[:1, None]) for at in whole})
            if not self.keep_all:
                outcome.summarise(ALWAYS_KEPT)
            self.sources.append(rank)
            self.sends.append(MPI.COMM_SELF.isend(outcome, 0, Tag.OUTCOME))
        return MPI.REQUEST_NULL

    def improbe(self, status):
        while self.sends and self.sends[0].Test():
            self.sends.popleft()
        if message := MPI.COMM_SELF.improbe(status=status):
            status.source = self.sources.popleft()
        return message


def master_seconds(directory, samples, keep="all"):
    """Of a stored campaign and its writing threads. Writing results.h5 keeps no worker waiting."""
    problem, settings = problem_of([1]), Settings(budget=samples, keep=keep)
    begin = partial(CampaignStudy, define(problem, settings))
    invocation = Invocation("campaign", problem, settings, begin, directory, None, time.monotonic(), False)
    began, echo = time.process_time(), Echo(settings.keeps_all)
    with patch.object(DirectoryStore, "finish"):
        drive(invocation, MpiPool(echo, ["here"] * WORKERS))
    MPI.Request.Waitall(list(echo.sends))
    return time.process_time() - began


def master_times(folder):
    with patch.object(scheduler, "NUMBERS_PER_TASK", 1):
        message = master_seconds(folder / "messages", 20_000) / 20_000
    number = master_seconds(folder / "numbers", 20_000_000) / 20_000_000
    block = master_seconds(folder / "blocks", 2**28, "costly") / 2**14
    batches, began = [Batch(4, 0, start, np.zeros((1, 1))) for start in range(100)], time.process_time()
    for _ in range(20):
        write_batches(folder / "segment.h5", table_of(batches), map(numbers_of, batches), {})
    commit, began = (time.process_time() - began) / 20, time.process_time()
    simulate(2, *hierarchy(1e-3), MasterTimes(0, 0, 0, 0, 0), budget=1)  # all its time goes on three plans
    return MasterTimes(message, number, block, commit, (time.process_time() - began) / 3)
