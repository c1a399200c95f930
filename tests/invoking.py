"""Running the `hpcmf` command as a user would."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from hpcmf import load

BIN = Path(sys.executable).parent


def hpcmf(*arguments, cwd, status=0, environment=None, launcher=()):
    done = subprocess.run(
        [*launcher, BIN / "hpcmf", *arguments],
        cwd=cwd,
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or status == 1
    return done


def hpcmf_json(*arguments, **options):
    return json.loads(hpcmf(*arguments, "--json", **options).stdout)


def status_of(directory):
    """What `hpcmf status --json` prints, without the second that a new interpreter takes."""
    return json.loads(json.dumps(load(directory).to_dict()))


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def eventually(condition, seconds=30, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)
    return outcome
