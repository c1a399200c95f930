"""Who does what: the first rank drives the study, the others evaluate, and all get the same ending."""

import time
from typing import Any

from hpcmf.driver.loop import Invocation, drive
from hpcmf.errors import HpcmfError, InputError, Stopped
from hpcmf.models.problem import Problem
from hpcmf.parallel.collectives import on_all_ranks, split_teams, together
from hpcmf.parallel.evaluator import Evaluator, LocalPool
from hpcmf.parallel.launch import tell_launcher
from hpcmf.parallel.signals import STOP, Watchdog, listen, listening
from hpcmf.parallel.threads import one_thread
from hpcmf.tasks import Policy


def run_study(invocation: Invocation) -> Any:
    """Every rank calls it, and gets the result or the same error."""
    settings = invocation.settings
    policy = Policy(settings.seed, settings.retries, settings.drops_failures)
    with listening(), one_thread():
        if invocation.comm is not None:
            return _on_ranks(invocation, policy)
        with (
            Watchdog(lambda: STOP.overdue() or time.monotonic() > invocation.deadline) as dog,
            Evaluator(invocation.problem, policy, dog, 0, {}) as evaluator,
        ):
            return drive(invocation, LocalPool(evaluator))


def _on_ranks(invocation: Invocation, policy: Policy) -> Any:
    from hpcmf.parallel.protocol import MpiPool, serve

    comm, problem = invocation.comm, invocation.problem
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
            returned = drive(invocation, pool)
        except BaseException as raised:
            error = raised
        told = error if isinstance(error, HpcmfError | None) else HpcmfError(f"The master failed: {error!r}")
        pool.finish((returned, told), getattr(error, "status", 1) if error else Stopped.status)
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
