"""The launchers of the two MPI libraries that are tested."""

import shutil

import pytest

OPEN_MPI = [
    *("env", "MPI4PY_LIBMPI=libmpi.so.40", "OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"),
    *(
        "mpiexec.openmpi",
        "--oversubscribe",
        "--mca",
        "btl",
        "self,vader",
        "--mca",
        "oob_tcp_if_include",
        "lo",
    ),
]
needs_open_mpi = pytest.mark.skipif(
    not shutil.which("mpiexec.openmpi"), reason="Open MPI is missing: run scripts/install-test-packages.sh"
)
launchers = pytest.mark.parametrize(
    "launcher",
    [pytest.param(["mpiexec"], id="mpich"), pytest.param(OPEN_MPI, id="openmpi", marks=needs_open_mpi)],
)
