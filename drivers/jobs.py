"""Commands left running in the background, to be watched, signalled and killed."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

BIN = Path(sys.executable).parent


@contextmanager
def started(*command, cwd):
    """Whatever is left of it and its descendants at the end is killed."""
    job = subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        stdin=subprocess.DEVNULL,
    )
    try:
        yield job
    finally:
        if job.poll() is None:
            kill([*descendants(job.pid), job.pid])
        job.communicate(timeout=60)


def descendants(pid):
    parents = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parents[int(status.parent.name)] = int(status.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for parent in found:
        found += [child for child in parents if parents[child] == parent]
    return found[1:]


def ranks_of(job):
    """Process ids by MPICH rank."""
    ranks = {}
    for pid in descendants(job.pid):
        with suppress(OSError):
            for entry in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                if entry.startswith(b"PMI_RANK="):
                    ranks.setdefault(int(entry[9:]), pid)
    return ranks


def kill(pids, number=signal.SIGKILL):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)
