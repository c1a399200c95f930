"""Running the `hpcmf` command as a user would."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.executable).parent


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


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.1)
    return outcome
