"""Real FEniCSx forms compiled by real MPI ranks, through a C compiler that counts and can stall."""

import importlib.util
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from invoking import eventually

from hpcmf.parallel import compile_cache

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="FEniCSx is not installed")

# FFCx's own patience is cut from ten seconds to one, so that a compile of two seconds outlasts it.
SCRIPT = """
import contextlib, sys
from hpcmf.parallel import compile_cache

compile_cache.SILENCE_SECONDS = 1.5
with compile_cache.guarded_compile_cache() if sys.argv[1] == "guarded" else contextlib.nullcontext():
    from mpi4py import MPI
    import dolfinx, ufl

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    integrand = ufl.SpatialCoordinate(mesh)[0] ** 2
    MPI.COMM_WORLD.barrier()
    form = dolfinx.fem.form(integrand * ufl.dx, jit_options={"timeout": 1})
    sys.stdout.write(f"{dolfinx.fem.assemble_scalar(form)}\\n")
"""
COMPILER = """#!/bin/sh
case " $* " in *" -c "*) echo compile >>"$XDG_CACHE_HOME/compiles"; sleep "$STALL" ;; esac
exec cc "$@"
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "solve.py").write_text(SCRIPT)
    (tmp_path / "slow-cc").write_text(COMPILER)
    (tmp_path / "slow-cc").chmod(0o755)

    def started(mode, ranks=1, stall=0):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        settings = {"XDG_CACHE_HOME": str(tmp_path), "CC": str(tmp_path / "slow-cc"), "STALL": str(stall)}
        return subprocess.Popen(
            [*launcher, sys.executable, tmp_path / "solve.py", mode],
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    return started


def integrals(process):
    stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == 0, stderr
    return [float(line) for line in stdout.split()]


def compiles(cache):
    return len((cache / "compiles").read_text().split()) if (cache / "compiles").exists() else 0


def kill_while_compiling(process, cache):
    before = compiles(cache)
    eventually(lambda: compiles(cache) > before or process.poll() is not None, 120)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate(timeout=30)
    assert compiles(cache) == before + 1


def test_many_ranks_share_one_slow_cold_compile(start, tmp_path):
    assert integrals(start("guarded", ranks=4, stall=2.5)) == pytest.approx([1 / 3] * 4)
    assert compiles(tmp_path) == 1


def test_kills_during_compiles_do_not_block_later_runs(start, tmp_path):
    kill_while_compiling(start("plain", stall=60), tmp_path)
    assert "JIT compilation timed out" in start("plain").communicate(timeout=120)[1]
    kill_while_compiling(start("guarded", stall=60), tmp_path)

    assert integrals(start("guarded", ranks=2)) == pytest.approx([1 / 3] * 2)
    assert compiles(tmp_path) == 3
    assert not list(tmp_path.rglob("*.building"))


def test_the_guard_loads_nothing_and_is_removed_afterwards():
    script = """
import sys
from hpcmf.parallel.compile_cache import guarded_compile_cache
with guarded_compile_cache(), guarded_compile_cache():
    assert "ffcx" not in sys.modules
    import ffcx.codegeneration.jit as jit
    original = jit.compile_forms.__wrapped__
assert jit.compile_forms is original and not hasattr(original, "__wrapped__")
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


def test_a_builder_is_not_given_up_because_time_stamps_are_cached(tmp_path, monkeypatch):
    """NFS answers `stat` from a cache for 30 s. There is none to mount here, so `stat` is made to do that."""
    monkeypatch.setattr(compile_cache, "SILENCE_SECONDS", 2)
    real, cached, home = os.stat, {}, tmp_path / "form"
    monkeypatch.setattr(os, "stat", lambda path, **keys: cached.setdefault(str(path), real(path, **keys)))
    build = compile_cache._claim(home)
    with ThreadPoolExecutor() as pool:
        with compile_cache._heartbeat(build):
            waiting = pool.submit(compile_cache._claim, home)
            time.sleep(3)
            compile_cache._publish(build, home)
        assert waiting.result() is None
