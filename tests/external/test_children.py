"""Processes that a Python model forks or starts."""

import shutil

import pytest
from invoking import hpcmf_json

MODELS = """
import multiprocessing, os, signal, subprocess, sys, time
from scipy import stats
import hpcmf

def forked(x):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[20])
    child.start()
    child.terminate()
    child.join()
    return -child.exitcode

def started(x):
    code = [sys.executable, "-c", "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"]
    environment = {**os.environ, "EXTRA": "1"} if x[0] < 0.5 else None
    size = float(subprocess.check_output(code, env=environment, timeout=60))
    names = subprocess.check_output("env", text=True).split()
    local_rank = os.environ.get("MPI_LOCALRANKID") or os.environ["OMPI_COMM_WORLD_LOCAL_RANK"]
    return size, sum(name.startswith(("PMI", "OMPI_COMM", "HYDRA")) for name in names), float(local_rank)

def problem(name, outputs):
    return hpcmf.Problem({"a": stats.uniform()}, outputs, [hpcmf.Model(name, globals()[name], 1)])
"""
OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def means(folder, name, outputs, budget, *arguments, **options):
    (folder / "m.py").write_text(MODELS)
    (folder / "c.toml").write_text(
        f'problem = "m.py"\nbudget = {budget}\npilot = 4\nretries = 0\n'
        f'[arguments]\nname = "{name}"\noutputs = {outputs}'
    )
    return hpcmf_json("run", "c.toml", *arguments, cwd=folder, **options)["mean"]


def test_sigterm_ends_a_forked_child_however_soon_it_comes(tmp_path):
    assert means(tmp_path, "forked", ["signal"], 20) == {"signal": pytest.approx(15)}


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_a_child_starts_an_mpi_world_of_its_own(tmp_path, library):
    if library == "Open MPI" and not shutil.which("mpiexec.openmpi"):
        pytest.skip("Open MPI is not installed; scripts/install-test-packages.sh installs it")
    arguments, options = ["--workers", "1"], {}
    if library == "Open MPI":
        launcher = ["mpiexec.openmpi", "--oversubscribe", "-n", "2"]
        # A file keeps the children on loopback too, since they inherit no OMPI_ variable.
        (tmp_path / ".openmpi").mkdir()
        (tmp_path / ".openmpi/mca-params.conf").write_text("btl = self,vader\noob_tcp_if_include = lo\n")
        arguments, options = [], {"launcher": launcher, "environment": OPEN_MPI | {"HOME": str(tmp_path)}}
    found = means(tmp_path, "started", ["size", "inherited", "local_rank"], 4, *arguments, **options)
    assert found == pytest.approx({"size": 1, "inherited": 0, "local_rank": 1})
