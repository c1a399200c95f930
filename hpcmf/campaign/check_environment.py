"""What `hpcmf check` finds out about the ranks and the campaign's directory."""

import os
import platform
import shutil
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

from threadpoolctl import threadpool_info

from hpcmf import __version__
from hpcmf.errors import HpcmfError
from hpcmf.parallel.agreement import together
from hpcmf.parallel.world import library_version, own_communicator
from hpcmf.store.atomic import write_json


@dataclass
class Findings:
    """An error would stop a campaign or spoil its result. A warning might."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def from_all(comm: Any, own: Any) -> list[Any]:
    """Every rank's value, on every rank. Those that come early sleep, so timings are not disturbed."""
    together(comm, lambda: None)
    return [own] if comm is None else comm.allgather(own)


def survey_ranks(comm: Any, findings: Findings) -> dict[str, Any]:
    """Call it after the models have run, so that their libraries are loaded."""
    own_communicator()
    software = {
        "hpcmf": __version__,
        "python": platform.python_version(),
        "mpi": library_version() or None,
        "fenicsx": getattr(sys.modules.get("dolfinx"), "__version__", None),
    }
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    ranks = from_all(comm, (socket.gethostname(), software, threads, cores))
    for name in software:
        versions = {its[name]: host for host, its, _, _ in ranks if its[name]}
        software[name] = next(iter(versions), None)
        if len(versions) > 1:
            found = ", ".join(f"{version} on {host}" for version, host in versions.items())
            findings.errors.append(f"The ranks differ in {name}: {found}. Use one shared environment.")
    nodes: dict[str, tuple[int, set[int]]] = {}
    for rank, (host, _, threads, cores) in enumerate(ranks):
        busy, usable = nodes.get(host, (0, set()))
        nodes[host] = busy + (threads if rank or comm is None else 0), usable | cores  # the master sleeps
    for host, (busy, usable) in nodes.items():
        if busy > len(usable):
            findings.warnings.append(
                f"On {host} the workers run {busy} threads on {len(usable)} cores, which distorts measured "
                "costs. Use fewer workers or threads, or look at the launcher's binding."
            )
            break
    if software["mpi"] is None:
        findings.warnings.append(
            "There is no MPI library, so only one process can work. Load your site's MPI module, "
            "or run: pip install 'hpcmf[mpich]'."
        )
    return software | {"ranks": len(ranks), "nodes": len(nodes), "threads": max(each[2] for each in ranks)}


def survey_directory(comm: Any, directory: Path, findings: Findings) -> dict[str, Any]:
    """Write a file as a campaign would, in the directory or the nearest one above it that exists."""
    existing = next(path for path in (directory, *directory.absolute().parents) if os.path.exists(path))
    probe, failure = existing / f".hpcmf-check-{uuid4().hex}", None
    if comm is None or comm.rank == 0:
        try:
            write_json(probe, "hpcmf check")
        except HpcmfError as error:
            reason = getattr(error.__context__, "strerror", error)
            failure = f"Cannot write in {existing}: {reason}. Correct that, or give another --dir."
    try:
        probe, failure = from_all(comm, (probe, failure))[0]
        blind = {host for host in from_all(comm, not os.path.exists(probe) and socket.gethostname()) if host}
    finally:
        with suppress(OSError):
            probe.unlink()
    if failure:
        findings.errors.append(failure)
    elif blind:
        findings.warnings.append(
            f"{min(blind)} does not see the files in {existing}, so a job that starts there could not resume "
            "the campaign. Give a --dir on a shared file system."
        )
    free = shutil.disk_usage(existing).free
    return {"directory": str(directory), "writable": failure is None, "free_bytes": free}
