"""Which workers run a model together. Worker `w` is rank `w + 1`."""

import math
import socket
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.models.adapters.launching import Seat
from hpcmf.models.model import Model, Program
from hpcmf.parallel.collectives import poll

Members = tuple[int, ...]
# How long a rank whose model raised waits for its team, which may be stuck in a collective call without it.
TEAM_PATIENCE_SECONDS = 5.0


def team_layout(hosts: Sequence[str], size: int, threads: int = 1) -> list[Members]:
    """Teams stay inside a node if any node can hold one. The `threads` of one process always do."""
    nodes: dict[str, list[int]] = defaultdict(list)
    for worker, host in enumerate(hosts):
        nodes[host].append(worker)
    pools = [workers[: len(workers) // threads * threads] for workers in nodes.values()]
    if all(len(workers) < size for workers in pools):
        # The master's node, with a worker less, goes last, where it shifts no other team across a boundary.
        pools = [[worker for workers in sorted(pools, key=len, reverse=True) for worker in workers]]
    return [tuple(pool[at : at + size]) for pool in pools for at in range(0, len(pool) - size + 1, size)]


def team_layouts(models: Sequence[Model], hosts: Sequence[str]) -> dict[int, list[Members]]:
    """By size. Models of one size share their teams."""
    threads: dict[int, int] = {}
    for model in models:
        own = model.function.threads if isinstance(model.function, Program) else 1
        threads[model.ranks] = math.lcm(threads.get(model.ranks, 1), own)
    return {size: team_layout(hosts, size, threads[size]) for size in sorted(threads) if size > 1}


def require_teams(models: Sequence[Model], hosts: Sequence[str]) -> None:
    layouts = team_layouts(models, hosts)
    for model in sorted(models, key=lambda each: -each.ranks):
        cores = "cores" if isinstance(model.function, Program) else "ranks"
        if model.ranks > len(hosts):
            raise InputError(
                f"Model {model.name!r} needs {model.ranks} {cores}, and there are {len(hosts)} workers "
                f"besides the master. Use --workers {model.ranks} or more, or start at least "
                f"{model.ranks + 1} ranks."
            )
        if layouts.get(model.ranks) == []:
            raise InputError(
                f"The threads of model {model.name!r} do not fit the nodes: those of one rank need as many "
                "workers on one node. Start more ranks on each node, or lower `threads`."
            )


def hosts_of_workers(comm: Any) -> list[str]:
    """All ranks call it."""
    return comm.allgather(socket.gethostname())[1:]


class TeamBroken(BaseException):
    """One rank raised and the others never came out of the model."""


class Team:
    """`comm` is the model's. Agreement goes over a copy, where the model's messages cannot get in its way.

    Attributes:
        seats: where the members run. Only the leader knows.
        outermost: it is the first or the last team of its size.
    """

    def __init__(self, comm: Any, outermost: bool) -> None:
        self.comm, self._own, self.leads, self.outermost = comm, comm.Dup(), comm.rank == 0, outermost
        self.seats: list[Seat] = self._own.gather(Seat.own()) or []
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


def split_teams(comm: Any, models: Sequence[Model], hosts: Sequence[str]) -> dict[int, Team]:
    """This rank's team of each size. All ranks call it; the master and leftover workers get none."""
    from mpi4py import MPI

    teams, worker = {}, comm.rank - 1
    for size, layout in team_layouts(models, hosts).items():
        own = next((number for number, members in enumerate(layout) if worker in members), None)
        part = comm.Split(*(MPI.UNDEFINED, 0) if own is None else (own, layout[own].index(worker)))
        if own is not None:
            teams[size] = Team(part, own in (0, len(layout) - 1))
    return teams
