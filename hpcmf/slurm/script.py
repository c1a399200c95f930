"""The job script of a campaign."""

import hashlib
import math
import os
import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from hpcmf.errors import InputError
from hpcmf.slurm.settings import SlurmSettings


@dataclass(frozen=True)
class Job:
    """Runs `hpcmf COMMAND CAMPAIGN --dir DIRECTORY`. Both paths are absolute."""

    settings: SlurmSettings
    command: str
    campaign: Path
    directory: Path

    @property
    def name(self) -> str:
        """The same for every job of this directory, and for no other's."""
        return f"{self._stem}-{hashlib.sha256(os.fsencode(self.directory.resolve())).hexdigest()[:6]}"

    @property
    def script_path(self) -> Path:
        return self.directory.with_name(f"{self._stem}.sbatch")

    @property
    def log_path(self) -> Path:
        return self.directory.with_name(f"{self._stem}.log")

    @property
    def arguments(self) -> list[str]:
        """The script's `#SBATCH` lines as words, since only sbatch's command line overrides `SBATCH_*`."""
        return [word for option in self._sbatch_options() for word in shlex.split(option, comments=True)]

    def script(self) -> str:
        settings = self.settings
        parts = {
            "directives": "\n".join(f"#SBATCH {option}" for option in self._sbatch_options()),
            "campaign": shlex.quote(str(self.campaign)),
            "folder": shlex.quote(str(self.campaign.parent)),
            "directory": shlex.quote(str(self.directory)),
            "hpcmf": shlex.join([sys.executable, "-P", "-m", "hpcmf"]),
            "limit": str(math.ceil(settings.time)),
            "margin": str(math.ceil(settings.margin_seconds)),
            "setup": "\n".join(settings.setup) or "# The lines of `setup` go here.",
            "launcher": shlex.join(self._launcher()),
            "options": shlex.join(self.arguments),
            "words": shlex.quote(str(self.directory.with_name(f".{self.name}.words"))),
            "run": self.command,
            "max_jobs": str(settings.max_jobs),
            "requeue": str(settings.chain == "requeue").lower(),
        }
        template = files(__package__).joinpath("job.sh.tmpl").read_text(encoding="utf-8")
        return re.sub(r"@(\w+)", lambda match: parts[match[1]], template)

    @property
    def _stem(self) -> str:
        return re.sub(r"^\W|[^\w.-]", "_", self.directory.name)[:80]

    def _sbatch_options(self) -> list[str]:
        settings = self.settings
        hours, minutes = divmod(math.ceil(settings.time / 60), 60)
        values = {
            "job-name": self.name,
            "nodes": settings.nodes,
            "ntasks": settings.ranks,
            "ntasks-per-node": settings.tasks_per_node,
            "time": f"{hours}:{minutes:02}:00",
            "partition": settings.partition,
            "account": settings.account,
            "output": _log_option(self.log_path),
            "open-mode": "append",
        }
        options = [f"--{key}={value}" for key, value in values.items() if value is not None]
        return [*options, *(["--requeue"] if settings.chain == "requeue" else []), *settings.options]

    def _launcher(self) -> list[str]:
        program, *flags = self.settings.launcher
        if program.endswith("srun"):
            # Ranks that wait for a dead one are ended, but not those about to follow one that exits with 75.
            flags[:0] = ["--kill-on-bad-exit=0", "--wait=10"]
            flags += [f"--mpi={self.settings.mpi}"] if self.settings.mpi else []
        elif Path(program).name.startswith(("mpiexec", "mpirun")):
            # One installed with Python belongs to the library that mpi4py loads.
            program = shutil.which(program, path=Path(sys.executable).parent) or program
            flags += [] if {"-n", "-np", "--np"} & {*flags} else ["-n", str(self.settings.ranks)]
        return [program, *flags]


def _log_option(path: Path) -> str:
    """SLURM expands `%j` and the like even in the directory that it puts before a relative name."""
    text = str(path)
    if "%" not in text and "\\" not in text:
        return path.name
    if not text.isprintable():
        raise InputError(f"SLURM cannot write its log to {text!r}. Give a plainer --dir.")
    # One backslash anywhere turns the expansion off. The #SBATCH line then needs escapes of its own.
    literal = text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")
    return '"' + re.sub(r'["\\]', r"\\\g<0>", literal) + '"'
