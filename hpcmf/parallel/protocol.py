"""Both ends of what the master and its workers say to each other. Worker `w` is rank `w + 1`.

The master sends tasks, and each is answered by one outcome, also if it is cancelled. The last message to
every worker is the job's ending. A worker that gets a stop signal tells the master.
"""

import sys
import time
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from mpi4py import MPI

from hpcmf.errors import users_traceback
from hpcmf.models.problem import Problem
from hpcmf.mpi import abort_at_exit
from hpcmf.parallel.collectives import Team, poll
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import GRACE_SECONDS, STOP, Watchdog
from hpcmf.tasks import Outcome, Policy, Precautions, Shared, Task


class Tag(IntEnum):
    TASK, SHARED, CANCEL, FINISH, OUTCOME, SIGNAL = range(6)


class MpiPool:
    remote = True

    def __init__(self, comm: Any) -> None:
        self._comm, self.size = comm, comm.size - 1
        self._sends: list[Any] = []
        self._status = MPI.Status()
        self._heard = time.monotonic()
        self._owed = 0

    def send(self, worker: int, task: Task) -> None:
        self._owed += 1
        self._post(task, worker, Tag.TASK)

    def share(self, shared: Shared | Precautions) -> None:
        self._tell_all(shared, Tag.SHARED)

    def cancel(self) -> None:
        self._tell_all(None, Tag.CANCEL)

    def receive(self, timeout: float) -> tuple[int, Outcome] | None:
        """A worker and its outcome. A worker's news of a signal becomes the master's own request to stop."""
        message = poll(lambda: self._comm.improbe(status=self._status), timeout, self._heard)
        if not message:
            return None
        content, self._heard = message.recv(), time.monotonic()
        if self._status.tag == Tag.SIGNAL:
            STOP.make(content)
            return None
        self._owed -= 1
        return self._status.source - 1, content

    def finish(self, ending: Any, status: int) -> None:
        """Hand every worker the ending. If one is stuck, the job is aborted as this process exits."""
        self._tell_all(ending, Tag.FINISH)
        if self._owed:
            poll(lambda: MPI.Request.Testall(self._sends), GRACE_SECONDS)
            abort_at_exit(status or 1)
            return
        poll(lambda: MPI.Request.Testall(self._sends))
        self._comm.Free()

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
        while True:
            content = poll(look).recv()
            if status.tag == Tag.FINISH:
                return content
            if status.tag == Tag.TASK:
                outcome = evaluator.run(content)
                report_signal()
                comm.send(outcome, 0, Tag.OUTCOME)
            elif status.tag == Tag.SHARED:
                evaluator.adopt(content)
