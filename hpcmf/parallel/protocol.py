"""Both ends of what the master and its workers say to each other. Worker `w` is rank `w + 1`.

The master sends tasks, and each is answered by one outcome, also if it is cancelled. The last message to
every worker is the job's ending, which it acknowledges. A worker tells the master of a stop signal, and of
each set-up. The master never waits for one worker, which may have frozen.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import Any

from mpi4py import MPI

from hpcmf.errors import users_traceback
from hpcmf.models.problem import Problem
from hpcmf.mpi import abort_at_exit
from hpcmf.parallel.collectives import poll
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import GRACE_SECONDS, STOP, Watchdog
from hpcmf.parallel.stragglers import ranks_named
from hpcmf.parallel.teams import Team
from hpcmf.tasks import Outcome, Policy, Precautions, Shared, Task

# A worker that has not acknowledged the ending after this long a silence has frozen.
FAREWELL_SECONDS = 15.0
# A long message moves only while the master asks after it. The largest usual one needs less than this.
TRANSFER_SECONDS = 2e-3


class Tag(IntEnum):
    TASK, SHARED, CANCEL, FINISH, OUTCOME, SIGNAL, SET_UP, FAREWELL = range(8)


class MpiPool:
    remote = True

    def __init__(self, comm: Any, hosts: Sequence[str]) -> None:
        self._comm, self.size, self.hosts = comm, comm.size - 1, hosts
        self.on_set_up: Callable[[int, bool], None] = lambda worker, begins: None
        self._arriving: dict[int, tuple[int, Any]] = {}  # by worker, the tag and request of a long message
        self._arrived: deque[tuple[int, int, Any]] = deque()
        self._sends: list[Any] = []
        self._status = MPI.Status()
        self._heard = time.monotonic()
        self._owed = [0] * self.size

    def send(self, worker: int, task: Task) -> None:
        self._owed[worker] += 1
        self._post(task, worker, Tag.TASK)

    def share(self, shared: Shared | Precautions) -> None:
        self._tell_all(shared, Tag.SHARED)

    def cancel(self, worker: int | None = None) -> None:
        for each in range(self.size) if worker is None else (worker,):
            self._post(None, each, Tag.CANCEL)

    def receive(self, timeout: float) -> tuple[int, Outcome] | None:
        """A worker and its outcome. A worker's news of a signal becomes the master's own request to stop."""
        if (message := self._next(timeout)) is None:
            return None
        worker, tag, content = message
        if tag == Tag.OUTCOME:
            return worker, content
        if tag == Tag.SIGNAL:
            STOP.make(content)
        else:
            self.on_set_up(worker, content)
        return None

    def finish(self, ending: Any, status: int) -> None:
        """Hand every worker the ending. If one is stuck, the job is aborted as this process exits."""
        self._tell_all(ending, Tag.FINISH)
        silent = set(range(self.size))
        # Those that owe an outcome have been cancelled, and waited for, already.
        while silent and (
            message := self._next(GRACE_SECONDS if all(self._owed[w] for w in silent) else FAREWELL_SECONDS)
        ):
            silent -= {message[0]} if message[1] == Tag.FAREWELL else set()
        if silent:
            who = ranks_named(sorted(silent), self.hosts)
            print(f"hpcmf: No answer from {who}. The job ends with an abort.", file=sys.stderr, flush=True)
            abort_at_exit(status)
            return
        poll(lambda: MPI.Request.Testall(self._sends))
        self._comm.Free()

    def _next(self, timeout: float) -> tuple[int, int, Any] | None:
        """A worker, and the tag and content of its next message."""
        if not poll(self._look, timeout, self._heard):
            return None
        self._heard = time.monotonic()
        worker, tag, content = self._arrived.popleft()
        self._owed[worker] -= tag == Tag.OUTCOME
        return worker, tag, content

    def _look(self) -> bool:
        """The rest of a long message comes only while its sender runs, so it is not waited for."""
        newest, until = None, 0.0
        if not self._arrived and (message := self._comm.improbe(status=self._status)):
            if earlier := self._arriving.pop(worker := self._status.source - 1, None):
                self._arrived.append((worker, earlier[0], earlier[1].wait()))  # its sender has gone on
            self._arriving[worker] = self._status.tag, message.irecv()
            newest, until = worker, time.monotonic() + TRANSFER_SECONDS
        for worker, (tag, request) in list(self._arriving.items()):
            whole, content = request.test()
            while not whole and worker == newest and time.monotonic() < until:
                whole, content = request.test()
            if whole:
                del self._arriving[worker]
                self._arrived.append((worker, tag, content))
        return bool(self._arrived)

    def _tell_all(self, content: Any, tag: Tag) -> None:
        for worker in range(self.size):
            self._post(content, worker, tag)

    def _post(self, content: Any, worker: int, tag: Tag) -> None:
        """Without blocking, since the worker may be deep in an evaluation."""
        request = self._comm.isend(content, worker + 1, tag)
        if not request.Test():
            self._sends.append(request)
            if len(self._sends) > 4 * self.size:
                self._sends = [request for request in self._sends if not request.Test()]


def serve(comm: Any, problem: Problem, policy: Policy, teams: Mapping[int, Team]) -> Any:
    """Work until the master sends the ending, and return that."""
    try:
        ending = _serve(comm, problem, policy, teams)
    except BaseException as error:
        print(f"hpcmf: rank {comm.rank} failed:\n{users_traceback(error)}", file=sys.stderr, flush=True)
        comm.Abort(1)
    comm.Free()
    return ending


def _serve(comm: Any, problem: Problem, policy: Policy, teams: Mapping[int, Team]) -> Any:
    threaded = MPI.Query_thread() == MPI.THREAD_MULTIPLE
    status, reported = MPI.Status(), False

    def cancelled() -> bool:
        return STOP.overdue() or (threaded and (comm.Iprobe(0, Tag.CANCEL) or comm.Iprobe(0, Tag.CANCEL)))

    def report_signal() -> None:
        nonlocal reported
        if STOP.signal is not None and not reported:
            reported = True
            comm.send(STOP.signal, 0, Tag.SIGNAL)

    def look() -> Any:
        report_signal()
        return comm.improbe(0, status=status)

    with Watchdog(cancelled) as dog, Evaluator(problem, policy, dog, comm.rank - 1, teams) as evaluator:
        evaluator.on_set_up = lambda begins: comm.send(begins, 0, Tag.SET_UP)
        while True:
            content = poll(look).recv()
            if status.tag == Tag.FINISH:
                break
            if status.tag == Tag.TASK:
                outcome = evaluator.run(content)
                report_signal()
                comm.send(outcome, 0, Tag.OUTCOME)
            elif status.tag == Tag.SHARED:
                evaluator.adopt(content)
    comm.send(None, 0, Tag.FAREWELL)
    return content
