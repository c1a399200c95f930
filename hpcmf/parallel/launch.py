"""`--workers N`: starting the same command again under `mpiexec`."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hpcmf.errors import STOPPED_STATUS, HpcmfError
from hpcmf.parallel.signals import STOP

# Names a file in which the master rank says that it is ready for signals, and who it is.
READY_VARIABLE = "HPCMF_READY_FILE"
TERMINAL_VARIABLE = "HPCMF_TERMINAL_COLUMNS"
_PR_SET_PDEATHSIG = 1


def launch(ranks: int, arguments: Sequence[str]) -> int:
    """Run `hpcmf ARGUMENTS` on so many ranks, and return its exit status."""
    beside = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside) if beside.exists() else shutil.which("mpiexec") or shutil.which("mpirun")
    if mpiexec is None:
        raise HpcmfError(
            "--workers needs mpiexec, and there is none on PATH. Load your site's MPI module, run "
            "pip install 'hpcmf[mpich]', or leave --workers out to run in one process."
        )
    with tempfile.NamedTemporaryFile("r") as ready:
        # The master mostly sleeps, so it needs no core of its own; Open MPI must be told.
        environment = {
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
            READY_VARIABLE: ready.name,
            **({TERMINAL_VARIABLE: str(shutil.get_terminal_size().columns)} if sys.stderr.isatty() else {}),
            **os.environ,
        }
        command = [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "hpcmf", *arguments]
        job = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, preexec_fn=_shielded_from_the_terminal
        )
        forwarded = False
        while job.poll() is None:
            time.sleep(0.02)
            # Launchers differ in what they do on SIGINT and SIGTERM, but all pass SIGUSR1 on to the ranks.
            if STOP.signal is not None and not forwarded and Path(ready.name).stat().st_size:
                job.send_signal(signal.SIGUSR1)
                forwarded = True
        said = ready.read().split()
    # Launchers also differ in how they combine the ranks' exit statuses.
    if said and said[-1].isdigit():
        return int(said[-1])
    return STOPPED_STATUS if STOP.signal is not None else job.returncode if job.returncode in (0, 2) else 1


def tell_launcher(word: object) -> None:
    """First that all ranks handle signals, then the exit status."""
    if path := os.environ.get(READY_VARIABLE):
        with suppress(OSError), open(path, "r+") as file:
            file.seek(0, os.SEEK_END)
            print(word, file=file)


def _shielded_from_the_terminal() -> None:
    """Ctrl-C then reaches this process alone. If it is killed, the job must not run on without it."""
    os.setsid()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
