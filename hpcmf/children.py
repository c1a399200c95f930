"""What a model's child processes must not inherit: our signal handlers, and the launcher's variables.

With the variables, a child that uses MPI would try to join the campaign's own world. This module imports
nothing heavy.
"""

import ctypes
import itertools
import os
import signal
import threading
from collections.abc import Mapping
from contextlib import suppress

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_MPI_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE"),
    *("I_MPI_HYDRA_", "I_MPI_INFO_", "I_MPI_PMI", "MV2_COMM_WORLD_", "PALS_", "ALPS_APP_"),
    *("HPCMF_READY_FILE", "HPCMF_TERMINAL_COLUMNS"),
)
_STEP_PREFIXES = (
    *("SLURM_STEP", "SLURM_PMI", "SLURM_SRUN_COMM", "SLURM_MPI_TYPE", "SLURM_PROCID", "SLURM_LOCALID"),
    *("SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_LAUNCH_NODE", "SLURM_CPU_BIND"),
)
_KEPT_PREFIXES = ("SLURM_CONF", "OMPI_ALLOW_RUN_AS_ROOT")
# These join nobody to a world. Models read them to pick a GPU or a folder, and the last is our own.
_READABLE_SUFFIXES = (
    "LOCAL_RANK",
    "WORLD_RANK",
    "PMI_RANK",
    "LOCALRANKID",
    "LOCALID",
    "PROCID",
    "TERMINAL_COLUMNS",
)

_HANDLED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_forking = threading.local()


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment of a program that is a model. It knows nothing of the SLURM job either."""
    return {
        name: value
        for name, value in environment.items()
        if name.startswith(_KEPT_PREFIXES) or not name.startswith((*_MPI_PREFIXES, "SLURM", "SRUN_"))
    }


def hide_launcher() -> None:
    """For good, so MPI must have started. The SLURM job's own variables stay, since `srun` needs them."""
    for name in {*os.environ, *_variables_of_c()}:
        if name.startswith((*_MPI_PREFIXES, *_STEP_PREFIXES)) and not name.startswith(_KEPT_PREFIXES):
            os.unsetenv(name)  # this alone leaves `os.environ` as it is
            if not name.endswith(_READABLE_SUFFIXES):
                os.environ.pop(name, None)


def _variables_of_c() -> list[str]:
    """Open MPI sets some as it starts, which `os.environ` does not show."""
    with suppress(OSError, ValueError):
        entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
        filled = itertools.takewhile(bool, (entries[index] for index in itertools.count()))
        return [os.fsdecode(entry).partition("=")[0] for entry in filled]
    return []


def reset_handlers_in_forks() -> None:
    """Otherwise a forked child takes SIGTERM as a request to stop, and `multiprocessing` waits for ever."""
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_reset)


def _hold() -> None:
    """Python discards a signal that reaches the child before its handlers are reset, unless it is blocked."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)


def _release() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _reset() -> None:
    for number in _HANDLED:
        if str(getattr(signal.getsignal(number), "__module__", "")).startswith("hpcmf."):
            signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
    _release()
