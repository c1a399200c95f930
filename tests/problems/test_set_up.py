"""What the PDE problems need of a machine: FEniCSx, a compiler and their data files, on any rank."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from invoking import eventually, hpcmf, hpcmf_json

from hpcmf.errors import HpcmfError
from hpcmf.problems import neuron
from hpcmf.problems.fem.compiled import compile_library

ROOT = Path(__file__).parents[2]
PYTHON = [sys.executable, "-c"]
EVALUATE = """
from hpcmf.problems.neuron import problem
print(problem().evaluate("hh-pde-coarse", [1.2, 0.3, 40])[0].hex(), end=" ", flush=True)
"""
# Rank 0 never loads FEniCSx, as in a campaign.
ON_WORKERS = f"""
import time
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    exec({EVALUATE!r})
finished = MPI.COMM_WORLD.Ibarrier()
while not finished.Test():
    time.sleep(0.05)
"""
STALLING_COMPILER = """#!/bin/sh
case "$*" in *cable.c*)
    echo "half a library" >"$(echo "$TMPDIR"/hpcmf-*)/kernel.so"
    touch "$TMPDIR/stalled"
    sleep 60 ;;
esac
exec cc "$@"
"""


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def test_workers_start_cold_without_the_master_and_after_a_kill(tmp_path):
    (tmp_path / "stalling-cc").write_text(STALLING_COMPILER)
    (tmp_path / "stalling-cc").chmod(0o755)
    cold = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "first"), "TMPDIR": str(tmp_path)}
    killed = subprocess.Popen(
        [*PYTHON, EVALUATE], env=cold | {"CC": str(tmp_path / "stalling-cc")}, start_new_session=True
    )
    eventually(lambda: (tmp_path / "stalled").exists() or killed.poll() is not None, 100)
    os.killpg(killed.pid, signal.SIGKILL)
    assert killed.wait() == -signal.SIGKILL and list(tmp_path.glob("hpcmf-*/kernel.so"))

    done = run(
        "mpiexec", "-n", "4", *PYTHON, ON_WORKERS, env=cold | {"XDG_CACHE_HOME": str(tmp_path / "second")}
    )
    assert done.returncode == 0, done.stderr
    # The ranks' lines may run into one another.
    assert (
        "".join(done.stdout.split())
        == neuron.problem().evaluate("hh-pde-coarse", [1.2, 0.3, 40])[0].hex() * 3
    )


@pytest.mark.parametrize(
    ("compiler", "cause"), [("absent-cc", "absent-cc"), ("false", "status 1"), ("'cc", "quot")]
)
def test_a_kernel_without_a_working_compiler_says_what_to_set(tmp_path, monkeypatch, compiler, cause):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(HpcmfError, match=f"(?s){cause}.*Set CC"):
        compile_library(ROOT / "hpcmf/problems/fem/cholesky.c", LANES=2)


def test_nodes_without_a_compiler_work_after_a_check(tmp_path):
    (tmp_path / "c.toml").write_text('problem = "m.py:problem"\nbudget = 3\nmethod = "mc"\n')
    (tmp_path / "m.py").write_text(
        "import os\nfrom dataclasses import replace\nfrom hpcmf.problems import neuron\n"
        "from hpcmf.problems.fem import compiled\n"
        "if 'PROCESSOR' in os.environ:\n    compiled._processor = lambda: os.environ['PROCESSOR']\n"
        "import hpcmf\nwhole = neuron.problem()\nlevel = whole.models[whole.index('hh-pde-coarse')]\n"
        "problem = hpcmf.Problem(whole.inputs, whole.outputs, [replace(level, cost=1)])"
    )
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    hpcmf("check", "c.toml", cwd=tmp_path, environment=cache)
    means = [
        hpcmf_json("run", "c.toml", f"--dir={len(node)}", cwd=tmp_path, environment=cache | node)["mean"]
        for node in ({"CC": "absent-cc"}, {"CC": "absent-cc", "PROCESSOR": "another kind"})
    ]
    assert means[0] == means[1]


def test_a_form_without_a_compiler_says_what_to_install(tmp_path):
    done = run(*PYTHON, EVALUATE, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path), "CC": "absent-cc"})
    assert "HpcmfError: FEniCSx could not compile a form" in done.stderr and "C compiler" in done.stderr


def test_without_fenicsx_the_problems_build_and_their_set_up_says_what_to_install():
    script = """
import sys
sys.modules["dolfinx"] = None
from hpcmf.errors import HpcmfError
from hpcmf.problems import cylinders, diffusion, elliptic, neuron
for built in [cylinders.problem(), diffusion.problem(field_grid=4), elliptic.problem(), neuron.problem()]:
    try:
        built.prepare(0)
    except HpcmfError as error:
        print(error)
"""
    assert run(*PYTHON, script).stdout.count("pip install 'hpcmf[mpich,fenicsx]'") == 4
