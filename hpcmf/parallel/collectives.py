"""What ranks do together: waiting without spinning, and failing as one.

A blocking MPI call would spin, and would wait for ever for a rank that has raised an exception.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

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
