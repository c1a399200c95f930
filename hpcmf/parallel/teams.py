"""Workers that run one evaluation together. For each size they are split into teams of neighbours."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hpcmf.parallel.polling import poll

# How long a rank whose model raised waits for its team, which may be stuck in a collective call without it.
PATIENCE_SECONDS = 5.0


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
        if not poll(request.Test, math.inf if news is None else PATIENCE_SECONDS):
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
