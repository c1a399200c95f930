"""Handing a job to SLURM."""

import os
import re
import subprocess
from pathlib import Path

from hpcmf.errors import HpcmfError, InputError
from hpcmf.slurm.script import Job

PATIENCE_SECONDS = 120
# Default filters would hide the job from squeue, an array would be many jobs on one directory, and a job
# submitted from within another would count that one's restarts as its own.
_MISLEADING = re.compile(r"SQUEUE_\w+|SBATCH_ARRAY_INX|SBATCH_WAIT|SLURM_RESTART_COUNT")


def submit(job: Job) -> str:
    """Write the script beside the campaign's directory, submit it from there, and return the job's id."""
    listing = _slurm("squeue", "--noheader", f"--user={os.getuid()}", f"--name={job.name}", "--format=%i")
    if listing.returncode:
        raise HpcmfError(f"SLURM does not answer: {listing.stderr.strip()}")
    if queued := " ".join(listing.stdout.split()):
        raise InputError(
            f"Job {queued} already serves {job.directory}. Wait for it, or run: scancel {queued}"
        )
    try:
        job.script_path.parent.mkdir(parents=True, exist_ok=True)
        job.script_path.write_bytes(os.fsencode(job.script()))
    except OSError as error:
        raise InputError(f"Cannot write {job.script_path}: {error.strerror}. Give another --dir.") from None
    answer = _slurm(
        "sbatch", "--parsable", *job.arguments, job.script_path.name, folder=job.script_path.parent
    )
    if answer.returncode or not answer.stdout.strip():
        raise InputError(
            f"SLURM refused the job. Correct [slurm] in {job.campaign}.\n{answer.stderr.strip()}"
        )
    # A site's wrapper may print remarks first, and a federation adds ";cluster".
    return answer.stdout.split()[-1].partition(";")[0]


def _slurm(*command: str, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    environment = {name: value for name, value in os.environ.items() if not _MISLEADING.fullmatch(name)}
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=environment,
            capture_output=True,
            errors="replace",
            timeout=PATIENCE_SECONDS,
        )
    except FileNotFoundError:
        raise HpcmfError(
            f"There is no {command[0]} on PATH. Submit from the cluster's login node, "
            "or see the script with --dry-run."
        ) from None
    except subprocess.TimeoutExpired:
        raise HpcmfError(
            f"{command[0]} gave no answer in {PATIENCE_SECONDS} s. Look at squeue, then try again."
        ) from None
