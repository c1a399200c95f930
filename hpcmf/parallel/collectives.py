"""What ranks do together: waiting without spinning, failing as one, and running a model as a team.

A blocking MPI call would spin, and would wait for ever for a rank that has raised an exception.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from hpcmf.errors import HpcmfError
from hpcmf.mpi import abort, unlink_shared_memory

SHORTEST_NAP, LONGEST_NAP = 5e-5, 1e-2
# A nap lasts this share of the time waited so far, so it delays an answer by no more than that share.
NAP_SHARE = 0.05

Found = TypeVar("Found")


def poll(look: Callable[[], Found], timeout: float = math.inf, since: float | None = None) -> Found:
    """The first true result of `look`, or its last one. `since` is when the wait really began."""
    began = time.monotonic()
    # MPI may need one call to move a message along and another to see it.
    while not (found := look() or look()):
        now = time.monotonic()
        if now > began + timeout:
            break
        time.sleep(min(max((now - (since or began)) * NAP_SHARE, SHORTEST_NAP), LONGEST_NAP))
    return found


# How long a rank that failed waits for the others, which may be stuck in a collective call without it.
PATIENCE_SECONDS = 10.0
# The step may have made collective calls on some ranks and not on others, so agreement uses plain messages.
_REPORT, _VERDICT = 31001, 31002

Returned = TypeVar("Returned")


def together(comm: Any, action: Callable[[], Returned]) -> Returned:
    """Run `action` on every rank. If it raises an HpcmfError on any, one such error is raised on all."""
    if comm is None:
        return action()
    error = None
    try:
        returned = action()
    except HpcmfError as raised:
        error = raised
    if comm.rank:
        request = comm.isend(error, 0, _REPORT)
        error = _received(comm, _VERDICT, error)
        request.wait()
    else:
        for _ in range(1, comm.size):
            reported = _received(comm, _REPORT, error)
            error = error or reported
        for rank in range(1, comm.size):
            comm.send(error, rank, _VERDICT)
    unlink_shared_memory()
    if error is not None:
        raise on_all_ranks(error, comm)
    return returned


def on_all_ranks(error: BaseException, comm: Any) -> BaseException:
    """Mark an error that every rank raises, so that one prints it and none aborts the job."""
    error.raised_with_all_on_rank = comm.rank  # type: ignore[attr-defined]
    return error


def _received(comm: Any, tag: int, known: HpcmfError | None) -> HpcmfError | None:
    message = poll(lambda: comm.improbe(tag=tag), math.inf if known is None else PATIENCE_SECONDS)
    if not message and known is not None:
        print(f"hpcmf: {known}", file=sys.stderr)
        abort(known.status)
    return message.recv()


# How long a rank whose model raised waits for its team, which may be stuck in a collective call without it.
TEAM_PATIENCE_SECONDS = 5.0


class TeamBroken(BaseException):
    """One rank raised and the others never came out of the model."""


class Team:
    """`comm` is the model's. Agreement goes over a copy, where the model's messages cannot get in its way."""

    def __init__(self, comm: Any) -> None:
        self.comm, self._own, self.leads = comm, comm.Dup(), comm.rank == 0
        self._buffers = np.zeros((2, 1))

    def first(self, news: Any) -> Any:
        """The news of the lowest rank that has any, on every rank."""
        self._buffers[0] = news is not None
        request = self._own.Iallreduce(*self._buffers)
        if not poll(request.Test, math.inf if news is None else TEAM_PATIENCE_SECONDS):
            raise TeamBroken(news)
        if not self._buffers[1, 0]:
            return None
        return next(each for each in self._own.allgather(news) if each is not None)

    def free(self) -> None:
        self._own.Free()


def team_members(team: int, size: int) -> range:
    return range(team * size, (team + 1) * size)


def split_teams(comm: Any, sizes: Iterable[int]) -> dict[int, Team]:
    """This rank's team of each size. All ranks call it; the master and leftover workers get none."""
    from mpi4py import MPI

    teams, worker = {}, comm.rank - 1
    for size in sorted(set(sizes) - {1}):
        inside = 0 <= worker < (comm.size - 1) // size * size
        part = comm.Split(worker // size if inside else MPI.UNDEFINED, worker)
        if inside:
            teams[size] = Team(part)
    return teams
