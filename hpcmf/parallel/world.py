"""Reaching MPI, which is loaded only when something needs it."""

import atexit
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from hpcmf.errors import HpcmfError, InputError
from hpcmf.parallel.launchers import launched_tasks
from hpcmf.parallel.polling import poll

# How long a rank that failed waits for the others, which may be stuck in a collective call without it.
PATIENCE_SECONDS = 10.0

Returned = TypeVar("Returned")


def own_communicator() -> Any:
    """This process alone as a communicator, or None where there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_SELF


def world(comm: Any = None) -> Any:
    """The ranks that run together, or None for this process alone."""
    if comm is not None:
        return comm if comm.size > 1 else None
    tasks = launched_tasks()
    if tasks == 1 and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise HpcmfError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load your site's MPI module, or "
            "run: pip install 'hpcmf[mpich]'."
        ) from None
    size = MPI.COMM_WORLD.size if MPI.Is_initialized() and not MPI.Is_finalized() else 1
    if size == 1 and tasks not in (1, None):
        raise InputError(
            f"{tasks} tasks were started, but each sees an MPI world of size 1, so each would run the whole "
            "campaign. With srun, add --mpi=pmi2 or --mpi=pmix (`srun --mpi=list` shows the choices). With "
            f"mpiexec, use the one that belongs to mpi4py's library, {library_version()}."
        )
    return MPI.COMM_WORLD if size > 1 else None


def library_version() -> str:
    """The MPI library in use, or nothing if none is loaded."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None:
        return ""
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def together(comm: Any, action: Callable[[], Returned]) -> Returned:
    """Run `action` on every rank. If it raises an HpcmfError on any, the first one is raised on all."""
    if comm is None:
        return action()
    own, request = None, None
    try:
        returned = action()
    except HpcmfError as error:
        own = error
    # MPI orders collective calls, and `action` may have made some on the other ranks, so tags are used.
    if comm.rank:
        request = comm.isend(own, 0, _REPORT)
        first = _await(comm, 0, _VERDICT, own)
        request.wait()
    else:
        first = own
        for _ in range(1, comm.size):
            first = _await(comm, None, _REPORT, first, or_else=first)
        for rank in range(1, comm.size):
            comm.send(first, rank, _VERDICT)
    if first is not None:
        raise on_all_ranks(first, comm)
    return returned


_REPORT, _VERDICT = 31001, 31002


def _await(comm: Any, source: int | None, tag: int, own: HpcmfError | None, or_else: Any = None) -> Any:
    where = {} if source is None else {"source": source}
    message = poll(lambda: comm.improbe(tag=tag, **where), float("inf") if own is None else PATIENCE_SECONDS)
    if not message:
        assert own is not None
        print(f"hpcmf: {own}", file=sys.stderr)
        abort(own.status)
    content = message.recv()
    return or_else or content


def on_all_ranks(error: BaseException, comm: Any) -> BaseException:
    """Mark an error that every rank raises, so that one prints it and none aborts the job."""
    error.raised_with_all_on_rank = comm.rank  # type: ignore[attr-defined]
    return error


def abort(status: int) -> None:
    """End every rank of the job."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    time.sleep(0.3)  # the launcher drops output that it has not yet forwarded
    with suppress(ImportError, RuntimeError):
        from mpi4py import MPI

        if not MPI.Is_finalized():
            MPI.COMM_WORLD.Abort(status)
    os._exit(status)


def abort_at_exit(status: int) -> None:
    atexit.register(abort, status)


def abort_unless_alone(status: int) -> None:
    """For an error that the other ranks may know nothing of."""
    from mpi4py import MPI

    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        abort(status)
