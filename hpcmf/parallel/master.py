"""The master's end of the protocol. Worker `w` is rank `w + 1`."""

import time
from typing import Any

from mpi4py import MPI

from hpcmf.mpi import abort_at_exit
from hpcmf.parallel.collectives import poll
from hpcmf.parallel.signals import ANSWER_SECONDS, GRACE_SECONDS, STOP
from hpcmf.tasks import Outcome, Tag, Task


class MpiPool:
    prefetch = True

    def __init__(self, comm: Any) -> None:
        self._comm, self.size = comm, comm.size - 1
        self._sends: list[Any] = []
        self._status = MPI.Status()
        self._heard = time.monotonic()
        self._owed = 0

    def send(self, worker: int, task: Task) -> None:
        self._owed += 1
        self._post(task, worker, Tag.TASK)

    def tell(self, tag: Tag, message: Any = None) -> None:
        for worker in range(self.size):
            self._post(message, worker, tag)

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

    def finish(self, ending: Any, status: int, patient: bool) -> None:
        """Hand every worker the ending. If one is stuck, the job is aborted as this process exits."""
        if self._owed and patient:
            self.tell(Tag.CANCEL)
            limit = time.monotonic() + ANSWER_SECONDS
            while self._owed and time.monotonic() < limit:
                self.receive(0.1)
        self.tell(Tag.FINISH, ending)
        if self._owed:
            poll(lambda: MPI.Request.Testall(self._sends), GRACE_SECONDS)
            abort_at_exit(status or 1)
            return
        poll(lambda: MPI.Request.Testall(self._sends))
        self._comm.Free()

    def _post(self, content: Any, worker: int, tag: Tag) -> None:
        """Without blocking, since the worker may be deep in an evaluation."""
        request = self._comm.isend(content, worker + 1, tag)
        if not request.Test():
            self._sends.append(request)
            if len(self._sends) > 4 * self.size:
                self._sends = [request for request in self._sends if not request.Test()]
