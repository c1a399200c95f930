"""What a master that never waits spends on a task, on a value, on a block's moments, a commit and a plan.

The real loop, store and MPI calls run in one process, whose workers answer at once by messages to itself.
Their evaluations are taken off its CPU time. With real workers on a few cores, most of that would be polling.
"""

import pickle
import time
from collections import deque
from functools import partial
from unittest.mock import patch

import numpy as np
import workloads
from mpi4py import MPI
from simulated_cluster import MasterTimes, hierarchy, simulate

from hpcmf.campaign.definition import define
from hpcmf.campaign.study import CampaignStudy
from hpcmf.config.settings import Settings
from hpcmf.driver.loop import Invocation, drive
from hpcmf.parallel import scheduler
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.protocol import MpiPool, Tag
from hpcmf.parallel.signals import Watchdog
from hpcmf.store.archive import numbers_of, table_of
from hpcmf.store.segment import write_batches
from hpcmf.tasks import Batch, Policy, Shared

WORKERS = 16


class Echo:
    """A communicator on which each task is followed by its outcome."""

    size = WORKERS + 1

    def __init__(self, evaluator):
        self.evaluator, self.sources, self.workers_seconds = evaluator, deque(), 0.0

    def isend(self, content, rank, tag):
        packed = pickle.dumps(content)
        began, content = time.thread_time(), pickle.loads(packed)
        if isinstance(content, Shared):
            self.evaluator.adopt(content)
        outcome = self.evaluator.run(content) if tag == Tag.TASK else None
        self.workers_seconds += time.thread_time() - began
        if outcome is None:
            return MPI.REQUEST_NULL
        # Sending the outcome is a worker's job, but it is left in, for the sending of the task.
        self.sources.append(rank)
        return MPI.COMM_SELF.isend(outcome, 0, Tag.OUTCOME)

    def improbe(self, status):
        if message := MPI.COMM_SELF.improbe(status=status):
            status.source = self.sources.popleft()
        return message


def master_seconds(directory, samples, keep="all"):
    """Of a stored campaign, its writing threads included."""
    problem, settings = (
        workloads.single(lambda x: x[:, 0], vectorized=True),
        Settings(budget=samples, keep=keep),
    )
    begin = partial(CampaignStudy, define(problem, settings))
    invocation = Invocation("campaign", problem, settings, begin, directory, None, time.monotonic(), False)
    echo = Echo(Evaluator(problem, Policy(0, keep_all=settings.keeps_all), Watchdog(bool), 0, {}))
    began = time.process_time()
    drive(invocation, MpiPool(echo, ["here"] * WORKERS))
    return time.process_time() - began - echo.workers_seconds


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
