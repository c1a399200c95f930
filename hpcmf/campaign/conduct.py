"""Casting the ranks: the first leads, the others serve, and all get the same ending."""

import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hpcmf.campaign.dispatcher import Pool
from hpcmf.campaign.session import Session
from hpcmf.config.settings import RunSettings
from hpcmf.errors import HpcmfError, InputError, Stopped
from hpcmf.models.problem import Problem
from hpcmf.parallel.collectives import on_all_ranks, split_teams, together
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.launch import tell_launcher
from hpcmf.parallel.local import LocalPool
from hpcmf.parallel.signals import STOP, Watchdog, listen, listening
from hpcmf.parallel.threads import one_thread
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.memory import MemoryStore
from hpcmf.tasks import Policy

Returned = TypeVar("Returned")


@dataclass(frozen=True)
class Venue:
    """Where and how a job runs.

    Attributes:
        comm: as `parallel.world.world` gives it: None for this process alone.
        source: the campaign file, for `hpcmf replay`.
        began: when the time limit started to count, by `time.monotonic`.
        arguments: those that the problem was built with.
    """

    directory: str | os.PathLike[str] | None = None
    comm: Any = None
    source: Path | None = None
    began: float | None = None
    arguments: object = None


def conduct(
    problem: Problem,
    settings: RunSettings,
    venue: Venue,
    lead: Callable[[Session], Returned],
    kind: str,
    drop: bool,
) -> Returned:
    """Call `lead` on the master. With `drop`, a failed evaluation is a row of NaN and not the end."""
    if not isinstance(problem, Problem):
        raise InputError(f"The problem is a {type(problem).__name__}. Give an hpcmf.Problem.")
    deadline = (venue.began or time.monotonic()) + (settings.max_time or math.inf)
    policy = Policy(settings.seed, settings.retries, drop)
    sessions: list[Session] = []

    def led(pool: Pool) -> Returned:
        # Absolute, since a model may change the working directory while the store's threads write.
        directory = None if venue.directory is None else Path(venue.directory).expanduser().absolute()
        with closing(MemoryStore() if directory is None else DirectoryStore(directory)) as store:
            sessions.append(
                session := Session(problem, kind, settings, pool, store, deadline, venue.arguments)
            )
            if venue.source is not None and directory is not None:
                store.record["source"] = os.path.relpath(venue.source.resolve(), directory.resolve())
            session.notes += [
                f"Model {model.name!r} asks for {model.ranks} ranks and ran on one, as there are no workers."
                for model in problem.models
                if model.ranks > pool.size
            ]
            return lead(session)

    with listening(), one_thread():
        if (comm := venue.comm) is None:
            with Watchdog(lambda: STOP.overdue() or time.monotonic() > deadline) as dog:
                return led(LocalPool(Evaluator(problem, policy, dog, 0, {})))
        return _on_ranks(comm, problem, policy, led, lambda: not any(s.dispatcher.gave_up for s in sessions))


def _on_ranks(
    comm: Any, problem: Problem, policy: Policy, led: Callable[[Pool], Returned], patient: Callable[[], bool]
) -> Returned:
    from hpcmf.parallel.master import MpiPool
    from hpcmf.parallel.worker import serve

    listen()
    together(comm, lambda: _require_teams(problem, comm.size - 1))
    own = comm.Dup()
    policy, teams = own.bcast(policy), split_teams(own, (model.ranks for model in problem.models))
    returned: Any = None
    error: BaseException | None = None
    if comm.rank:
        returned, error = serve(own, problem, policy, teams)
    else:
        tell_launcher("ready")
        pool = MpiPool(own)
        try:
            returned = led(pool)
        except BaseException as raised:
            error = raised
        told = (
            error
            if error is None or isinstance(error, HpcmfError)
            else HpcmfError(f"The master failed: {error!r}")
        )
        pool.finish((returned, told), getattr(error, "status", 1) if error else Stopped.status, patient())
    for team in teams.values():
        team.free()
    if error is not None:
        raise on_all_ranks(error, comm)
    return returned


def _require_teams(problem: Problem, workers: int) -> None:
    widest = max(problem.models, key=lambda model: model.ranks)
    if widest.ranks > workers:
        raise InputError(
            f"Model {widest.name!r} needs {widest.ranks} ranks, and there are {workers} workers besides the "
            f"master. Use --workers {widest.ranks} or more, or start at least {widest.ranks + 1} ranks."
        )
