"""A worker's end of the protocol."""

import sys
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from hpcmf.errors import users_traceback
from hpcmf.models.problem import Problem
from hpcmf.parallel.collectives import Team, poll
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import STOP, Watchdog
from hpcmf.tasks import Policy, Tag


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

    with Watchdog(cancelled) as dog:
        evaluator = Evaluator(problem, policy, dog, comm.rank - 1, teams)
        while True:
            content = poll(look).recv()
            if status.tag == Tag.FINISH:
                return content
            if status.tag == Tag.TASK:
                outcome = evaluator.run(content)
                report_signal()
                comm.send(outcome, 0, Tag.OUTCOME)
            elif status.tag != Tag.CANCEL:
                evaluator.learn(Tag(status.tag), content)
