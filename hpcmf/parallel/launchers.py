"""Recognising `mpiexec` and `srun` from the environment, without loading MPI."""

import os
import sys
from types import TracebackType

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_tasks() -> int | None:
    """How many processes a launcher started: 1 with no launcher, None if it does not say."""
    for name in _SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    # An interactive shell of salloc or `srun --pty` is a step too, but only one of its tasks runs us.
    if os.environ.get("SLURM_STEP_NUM_TASKS", "").isdigit() and "SLURM_PTY_PORT" not in os.environ:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])
    return None if "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ else 1


def end_job_on_uncaught_errors() -> None:
    """Otherwise a rank that raises waits in MPI_Finalize for ranks that are waiting for it."""
    if launched_tasks() == 1:
        return
    earlier = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        rank = getattr(error, "raised_with_all_on_rank", None)
        if not rank:
            earlier(kind, error, frames)
        if rank is None:
            from hpcmf.parallel.world import abort_at_exit

            abort_at_exit(getattr(error, "status", 1))

    sys.excepthook = hook
