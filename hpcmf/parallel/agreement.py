"""Steps that every rank takes, and that must fail on all if they fail on any."""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from hpcmf.errors import HpcmfError
from hpcmf.parallel.polling import poll
from hpcmf.parallel.world import abort, unlink_shared_memory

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
