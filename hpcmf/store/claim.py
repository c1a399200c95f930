"""One writer per campaign, without file locks.

A writer creates the file `claim-N`, which only one can do, and touches it while it lives. A dead writer's
claim is taken over by creating `claim-N+1`. A writer that finds a later claim than its own stops writing.
"""

import json
import os
import socket
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hpcmf.errors import HpcmfError, InputError
from hpcmf.store.retrying import ReadFailed, names_in, retried

HEARTBEAT_SECONDS = 2.0
# A claim from another machine is dead after this long without a heartbeat.
SILENCE_SECONDS = 60.0


class Claim:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        while True:
            earlier = _claims(directory)
            for path in earlier.values():
                if holder := _living_holder(path):
                    raise InputError(
                        f"{directory} is in use by {holder}. Wait for it or stop it, or choose another "
                        "directory. `hpcmf status` works meanwhile."
                    )
            self.number = max(earlier, default=0) + 1
            self.path = directory / f"claim-{self.number}"
            with suppress(FileExistsError):
                self._create()
                with ExitStack() as undo:
                    undo.callback(self.path.unlink, missing_ok=True)
                    if _claims(directory).keys() <= {*earlier, self.number}:
                        undo.pop_all()
                        break
        for path in earlier.values():
            path.unlink(missing_ok=True)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def held(self) -> bool:
        return _content(self.path) == self._holder and max(_claims(self.directory), default=0) == self.number

    def confirm(self) -> None:
        if not self.held():
            raise HpcmfError(
                f"Another job has taken over {self.directory}, or it was removed. This one stops."
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError, ReadFailed):
            if _content(self.path) == self._holder:
                self.path.unlink()

    def _create(self) -> None:
        self._holder = _this_process()
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            os.write(descriptor, json.dumps(self._holder).encode())
        except OSError:
            self.path.unlink()
            raise
        finally:
            os.close(descriptor)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path)


def is_claimed(directory: Path) -> bool:
    """Whether a writer seems to be alive. This answers at once, so it may be a minute out of date."""
    for path in _claims(directory).values():
        with suppress(FileNotFoundError):
            alive = _known_to_live(_content(path))
            if alive or (alive is None and time.time() - path.stat().st_mtime < SILENCE_SECONDS):
                return True
    return False


def _living_holder(path: Path) -> str | None:
    """Nodes' clocks differ, so a claim from elsewhere is watched for a heartbeat unless it is very old."""
    began, stamp = time.monotonic(), None
    while True:
        holder = _content(path)
        try:
            with open(path) as file:  # opening makes NFS fetch the time stamp anew
                stamp, previous = os.fstat(file.fileno()).st_mtime, stamp
        except FileNotFoundError:
            return None
        alive = _known_to_live(holder)
        if alive or (alive is None and previous not in (None, stamp) and holder):
            job = f" (SLURM job {holder['job']})" if holder.get("job") else ""
            return f"process {holder.get('pid')} on {holder.get('host')}{job}"
        # An empty claim is being written at this moment, or its writer died in that moment.
        patience = SILENCE_SECONDS if holder else 2 * HEARTBEAT_SECONDS
        if (
            alive is False
            or time.monotonic() - began > patience
            or time.time() - stamp > 10 * SILENCE_SECONDS
        ):
            return None
        time.sleep(HEARTBEAT_SECONDS / 10)


def _known_to_live(holder: dict[str, Any]) -> bool | None:
    """None if only the heartbeat can tell."""
    own = _this_process()
    if holder.get("machine") == own["machine"] and own["started"] is not None:
        return _start_time(holder.get("pid", 0)) == holder.get("started")
    if own["job"] and holder.get("job") == own["job"] and holder.get("restarts") != own["restarts"]:
        return False  # SLURM requeues a job only after all its processes have ended
    return None


def _this_process() -> dict[str, Any]:
    machine = socket.gethostname()
    with suppress(OSError):
        machine += Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    return {
        "host": socket.gethostname(),
        "machine": f"{machine} {os.getuid()}",
        "pid": os.getpid(),
        "started": _start_time(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": os.environ.get("SLURM_RESTART_COUNT"),
    }


def _start_time(pid: int) -> str | None:
    """It tells a process from a later one with the same id. None if there is no such living process."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] in "ZX" else fields[19]


def _claims(directory: Path) -> dict[int, Path]:
    names = (name for name in names_in(directory) if name.startswith("claim-") and name[6:].isdigit())
    return {int(name[6:]): directory / name for name in names}


def _content(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(retried(path, path.read_text))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
