"""Who does what: the first rank drives the study, the others evaluate, and all get the same ending."""

import atexit
import ctypes
import gc
import time
from typing import Any

from hpcmf.driver.loop import Invocation, drive
from hpcmf.errors import HpcmfError, Stopped
from hpcmf.parallel.collectives import on_all_ranks, together
from hpcmf.parallel.evaluator import Evaluator, LocalPool
from hpcmf.parallel.launch import tell_launcher
from hpcmf.parallel.signals import STOP, Watchdog, listen, listening
from hpcmf.parallel.teams import hosts_of_workers, require_teams, split_teams
from hpcmf.parallel.threads import one_thread
from hpcmf.tasks import Policy


def run_study(invocation: Invocation) -> Any:
    """Every rank calls it, and gets the result or the same error."""
    settings = invocation.settings
    policy = Policy(settings.seed, settings.retries, settings.drops_failures, settings.keeps_all)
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
    hosts = hosts_of_workers(comm)
    together(comm, lambda: require_teams(problem.models, hosts))
    own = comm.Dup()
    policy, teams = own.bcast(policy), split_teams(own, problem.models, hosts)
    returned: Any = None
    error: BaseException | None = None
    if comm.rank:
        returned, error = serve(own, problem, policy, teams)
    else:
        tell_launcher("ready")
        pool = MpiPool(own, hosts)
        try:
            returned = drive(invocation, pool)
        except BaseException as raised:
            error = raised
        told = error if isinstance(error, HpcmfError | None) else HpcmfError(f"The master failed: {error!r}")
        status = 0 if getattr(returned, "state", "") == "complete" else Stopped.status
        pool.finish((returned, told), getattr(error, "status", 1) if error else status)
    for team in teams.values():
        team.free()
    if teams:
        # Destroying a solver is collective, and Python's last collection takes them in any order.
        atexit.register(_never_destroy, problem)
    if error is not None:
        raise on_all_ranks(error, comm)
    return returned


def _never_destroy(problem: object) -> None:
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(problem))
    gc.freeze()
