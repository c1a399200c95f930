"""Running the `hpcmf` command as a user would."""

import json
import os
import subprocess
import time
from pathlib import Path

from jobs import BIN


def hpcmf(*arguments, cwd, status=0, environment=None, launcher=()):
    done = subprocess.run(
        [*launcher, BIN / "hpcmf", *arguments],
        cwd=cwd,
        env=os.environ | {"no_proxy": "127.0.0.1"} | (environment or {}),
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or status == 1
    return done


def hpcmf_json(*arguments, **options):
    return json.loads(hpcmf(*arguments, "--json", **options).stdout)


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
