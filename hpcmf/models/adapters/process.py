"""Running a program so that nothing it starts outlives the evaluation."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

STDOUT, STDERR = "hpcmf.stdout", "hpcmf.stderr"
GRACE_SECONDS = 2

# Leads the program's process group and reads a pipe that only this process holds. The pipe closes
# however this process dies, even by SIGKILL, and the watchdog then ends the group.
_WATCHDOG = (
    f"trap '' HUP INT TERM USR1; read _; kill -TERM 0; sleep {GRACE_SECONDS}; rm -rf \"$0\"; kill -KILL 0"
)


def run_program(arguments: Sequence[str], folder: Path, environment: Mapping[str, str]) -> int:
    """Run in the scratch directory `folder`, with stdout and stderr saved there, and return the status."""
    program = None
    watchdog = subprocess.Popen(
        ["/bin/sh", "-c", _WATCHDOG, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )
    with watchdog, open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        try:
            program = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**environment, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                process_group=watchdog.pid,
            )
            return program.wait()
        finally:
            _end_group(watchdog.pid, program)


def _end_group(group: int, program: subprocess.Popen[bytes] | None) -> None:
    try:
        if program is not None and program.poll() is None:
            # SIGTERM first: a launcher such as mpiexec must end ranks that have groups of their own.
            os.killpg(group, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                program.wait(GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)
        if program is not None:
            program.kill()  # in case it left the group
            program.wait()
