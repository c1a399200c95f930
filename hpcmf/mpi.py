"""Recognising a launcher, and reaching MPI, which is loaded only when something needs it."""

import atexit
import os
import re
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import Any

from hpcmf.children import hide_launcher
from hpcmf.errors import HpcmfError, InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")
# Only an mpiexec sets these, so they are not left over from a step of SLURM's.
_BY_MPIEXEC = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")
_LAUNCHED = (*_SIZES, *_RANKS, *_BY_MPIEXEC, "PMI_FD", "PMI_PORT", "SLURM_STEP_NUM_TASKS", "SLURM_MPI_TYPE")
_SHELLS = frozenset({"sh", "ash", "bash", "csh", "dash", "fish", "ksh", "tcsh", "zsh"})
# What the launcher had said in these variables, before they were hidden from the models' children.
_hidden: dict[str, str] = {}


def launched_tasks() -> int | None:
    """How many processes a launcher started: 1 with no launcher, None if it does not say."""
    said = _said()
    for name in (*_SIZES, "SLURM_STEP_NUM_TASKS"):
        # An mpiexec inside a job starts its own helpers as a step, whose size is not the world's.
        if said.get(name, "").isdigit() and (name in _SIZES or said.keys().isdisjoint(_BY_MPIEXEC)):
            return int(said[name])
    ranked = {name for name in _RANKS if name in said} - (set() if "PMI_PORT" in said else {"PMI_ID"})
    return None if ranked else 1


def srun_flavour() -> str | None:
    """If srun started this process, its `--mpi` flag, or an empty text for the site's default."""
    said = _said()
    if "SLURM_STEP_NUM_TASKS" not in said or not said.keys().isdisjoint(_BY_MPIEXEC):
        return None
    return said.get("SLURM_MPI_TYPE") or ("pmix" if "PMIX_RANK" in said else "pmi2" * ("PMI_FD" in said))


def _said() -> dict[str, str]:
    return _hidden or ({} if _in_interactive_step() else _own_variables())


def _own_variables() -> dict[str, str]:
    return {name: os.environ[name] for name in _LAUNCHED if name in os.environ}


def _in_interactive_step() -> bool:
    """The shell of salloc or `srun --pty` is a task of a step, but no other task runs what is typed in it."""
    if "SLURM_PTY_PORT" not in os.environ or not os.environ.keys().isdisjoint(_BY_MPIEXEC):
        return False
    # The variable is also there for `srun --pty hpcmf`, and for an srun that was typed in such a shell.
    try:
        line = Path(f"/proc/{os.environ['SLURM_TASK_PID']}/cmdline").read_text(errors="replace")
    except (KeyError, OSError):
        return True
    program, *arguments = line.rstrip("\0").split("\0")
    return Path(program).name.lstrip("-") in _SHELLS and all(each.startswith("-") for each in arguments)


def leave_interactive_step() -> None:
    """MPI would wait for the step's other tasks, which are idle shells. Call it before MPI starts."""
    if "mpi4py.MPI" not in sys.modules and _in_interactive_step():
        hide_launcher()
        for name in _LAUNCHED:
            os.environ.pop(name, None)
        os.environ.setdefault("SLURM_OVERLAP", "1")  # the shells hold the cores that mpiexec will ask for


def _leave_launcher() -> None:
    """Once MPI has started, or will start in this process alone, only a child would read its variables."""
    if (said := _said()) or library_version().startswith("Open MPI"):
        _hidden.update(said)
        hide_launcher()


def cut_off_launcher() -> None:
    """For a fork of a rank, in which MPI_Abort would otherwise have MPICH's launcher end the whole job."""
    if _hidden.get("PMI_FD", "").isdigit():
        os.dup2(os.open(os.devnull, os.O_RDWR), int(_hidden["PMI_FD"]))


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
            abort_at_exit(getattr(error, "status", 1))

    sys.excepthook = hook


def own_communicator() -> Any:
    """This process alone as a communicator, or None where there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    if launched_tasks() == 1:
        unlink_shared_memory()
    if MPI.Is_initialized():
        _leave_launcher()
    return MPI.COMM_SELF


def world(comm: Any = None) -> Any:
    """The ranks that run together, or None for this process alone."""
    found = _started_world() if comm is None else comm if comm.size > 1 else None
    _leave_launcher()
    return found


def _started_world() -> Any:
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
    later_rank = tasks is None and any(_said().get(name, "0") != "0" for name in _RANKS)
    if size == 1 and (tasks not in (1, None) or later_rank):
        raise InputError(
            f"{tasks or 'Several'} tasks were started, but each sees an MPI world of size 1, so each would "
            "run the whole campaign. With srun, add --mpi=pmi2 or --mpi=pmix (`srun --mpi=list` shows the "
            f"choices). With mpiexec, use the one that belongs to mpi4py's library, {library_version()}."
        )
    return MPI.COMM_WORLD if size > 1 else None


def library_version() -> str:
    """The MPI library in use, or nothing if none is loaded."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None:
        return ""
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


@cache
def unlink_shared_memory() -> None:
    """MPICH's file in /dev/shm outlives a SIGKILL, and breaks a later job that picks the same name.

    Once all ranks have mapped it, it needs no name.
    """
    with suppress(OSError):
        for name in set(re.findall(r"/dev/shm/mpich_shm_\S+", Path("/proc/self/maps").read_text())):
            Path(name).unlink(missing_ok=True)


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
