"""Starting a program on the cores that are reserved for it, with srun, mpiexec or another launcher."""

import os
import re
import shutil
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from hpcmf.children import THREAD_VARIABLES
from hpcmf.errors import Unavailable
from hpcmf.mpi import launched_tasks, srun_flavour

HOSTFILE = "hpcmf.hosts"
# srun refuses more tasks than its host file has lines, and a script may ask for more than it has declared.
HOSTFILE_LINES = 1024
_LAUNCHER = re.compile(r"(?<![\w.$-])(srun|mpiexec|mpirun|aprun|ibrun|jsrun|sbatch|salloc)(?![\w/-])")
_COUNT_FLAG = re.compile(r"-n\d*|--?np|--ntasks(?:=.*)?")
# Each rank moves to its own cores. Launchers' own flags for that differ, and none takes a list for each node.
_PIN = (
    'shift "${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-${PMIX_RANK:-${SLURM_PROCID:-0}}}}"; cores=$1; '
    'while [ "$1" != -- ]; do shift; done; shift; exec taskset -c "$cores" "$@"'
)
_OPEN_MPI = {
    # The cores are ours to count and to bind.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Seat(NamedTuple):
    """Where one worker runs. `cpus` are those that it may use."""

    host: str
    cpus: frozenset[int]

    @classmethod
    def own(cls) -> "Seat":
        # SLURM's name for a node need not be its host name.
        own = srun_flavour() is not None or launched_tasks() == 1  # mpiexec hands on that of the first node
        named = os.environ.get("SLURMD_NODENAME") if own else None
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return cls(named or socket.gethostname().partition(".")[0], frozenset(cpus))


@dataclass(frozen=True)
class Placement:
    """Each rank takes `threads` consecutive seats, which are on one host."""

    ranks: int
    threads: int
    seats: Sequence[Seat]

    @property
    def hosts(self) -> list[str]:
        """Of each rank."""
        return [seat.host for seat in self.seats[:: self.threads]]

    @property
    def spans_nodes(self) -> bool:
        return len(set(self.hosts)) > 1

    def placeholders(self) -> dict[str, int | str]:
        hosts = ",".join(f"{host}:{count}" for host, count in Counter(self.hosts).items())
        return {"ranks": self.ranks, "threads": self.threads, "hosts": hosts}

    def command(self, launcher: Sequence[str] | None, arguments: Sequence[str]) -> list[str]:
        """`launcher` is None for the default, and empty for a program that needs none or calls its own."""
        if launcher is None:
            launcher = _default_launcher(arguments[0]) if self.ranks > 1 else ()
        name = Path(launcher[0]).name if launcher else ""
        if re.match(r"srun|mpiexec|mpirun", name) and not any(map(_COUNT_FLAG.fullmatch, launcher)):
            hosts = ["-host", str(self.placeholders()["hosts"])] * (self.spans_nodes and name != "srun")
            return [*launcher, "-n", str(self.ranks), *hosts, *self._each_rank_pinned(), *arguments]
        local = [seat for seat in self.seats if seat.host == self.seats[0].host]
        return [*(["taskset", "-c", _cpu_list(local)] if self._pinned() else []), *launcher, *arguments]

    def variables(self, folder: Path, calls: Collection[str]) -> dict[str, str]:
        """For the environment of a program that `calls` these launchers.

        In a SLURM job they make any srun start a step on these seats, unless the program queues jobs itself.
        """
        added = dict.fromkeys(THREAD_VARIABLES, str(self.threads)) if len(self.seats) > 1 else {}
        added |= _OPEN_MPI if self.ranks > 1 else {}
        if not {"sbatch", "salloc"}.isdisjoint(calls) or not (job := os.environ.get("SLURM_JOB_ID")):
            return added
        if self.spans_nodes and not {"mpiexec", "mpirun"}.isdisjoint(calls):
            # It reaches other nodes through an srun of its own, for which it must see the job.
            return added | _job_variables(os.environ) | {"SLURM_OVERLAP": "1", "SLURM_WHOLE": "1"}
        (folder / HOSTFILE).write_text("\n".join(self.hosts * -(-HOSTFILE_LINES // self.ranks)) + "\n")
        step = {
            "SLURM_JOB_ID": job,
            # The shell of salloc may be on a login node, which is not in the job.
            "SLURM_HOSTFILE": str(folder / HOSTFILE) if "SLURMD_NODENAME" in os.environ else "",
            "SLURM_NTASKS": str(self.ranks),
            # The workers' own step holds the cores, and SLURM would not pick the very ones that are free.
            "SLURM_OVERLAP": "1",
            "SLURM_WHOLE": "1",
            "SLURM_CPU_BIND": "none",
            "SLURM_KILL_BAD_EXIT": "1",
            "SLURM_MPI_TYPE": srun_flavour() or "",
        }
        return added | {name: value for name, value in step.items() if value}

    def _pinned(self) -> bool:
        """Whether each worker has cores of its own. If they share them, so do the program's ranks."""
        places = [(seat.host, cpu) for seat in self.seats for cpu in seat.cpus]
        return len(self.seats) > 1 and 0 < len(places) == len(set(places)) and bool(shutil.which("taskset"))

    def _each_rank_pinned(self) -> list[str]:
        firsts = range(0, len(self.seats), self.threads)
        lists = [_cpu_list(self.seats[first : first + self.threads]) for first in firsts]
        return ["/bin/sh", "-c", _PIN, "hpcmf", *lists, "--"] if self._pinned() else []


def launchers_in(text: str) -> set[str]:
    """Those that a script or a command line calls."""
    return set(_LAUNCHER.findall(re.sub(r"(?m)(?:^|\s)#.*", "", text)))


def _cpu_list(seats: Sequence[Seat]) -> str:
    return ",".join(str(cpu) for seat in seats for cpu in sorted(seat.cpus))


def _job_variables(environment: Mapping[str, str]) -> dict[str, str]:
    wanted = re.compile(r"SLURM_(?:JOB_?ID|(?:JOB_)?NODELIST|NNODES|JOB_NUM_NODES|\w*_PER_NODE)")
    return {
        name: value for name, value in environment.items() if wanted.fullmatch(name) and "MEM" not in name
    }


@cache
def _default_launcher(program: str) -> tuple[str, ...]:
    """The kind that started hpcmf, unless the program's MPI is another: its ranks would each run alone."""
    library, flavour = _mpi_library(program), srun_flavour()
    is_open_mpi = library and bool(re.search(r"libmpi\.so\.[24]0", library))
    if flavour is not None and (not is_open_mpi or flavour.startswith("pmix")):
        return ("srun", "--mpi=pmi2") if is_open_mpi is False and flavour.startswith("pmix") else ("srun",)
    folders = [str(Path(library).parents[1] / "bin")] if library else []
    path = os.pathsep.join([*folders, os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
    names = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.hydra")
    found = [
        at for folder in path.split(os.pathsep) for name in names if (at := shutil.which(name, path=folder))
    ]
    if not found:
        raise Unavailable(
            "A command with `ranks` needs mpiexec, and there is none on PATH. Load your site's MPI module, "
            "or give the model a `launcher`."
        )
    fitting = (each for each in found if _belongs_to_open_mpi(each) == is_open_mpi)
    return (next(fitting, found[0]) if library else found[0],)


def _belongs_to_open_mpi(mpiexec: str) -> bool:
    return bool(re.search(r"Open ?(?:MPI|RTE)", _printed_by(mpiexec, "--version")))


def _mpi_library(program: str) -> str | None:
    """None for a script, or for a program that is linked statically."""
    linked = re.search(
        r"=> (/\S*/libmpi(?:ch)?\.so\S*)", _printed_by("ldd", shutil.which(program) or program)
    )
    return linked[1] if linked else None


def _printed_by(*command: str) -> str:
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=60
        ).stdout
    return ""
