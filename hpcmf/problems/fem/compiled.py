"""Small C kernels, built once by the compiler that FEniCSx needs anyway, and cached."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import numpy as np

from hpcmf.errors import HpcmfError

DOUBLES = np.ctypeslib.ndpointer(np.float64, flags="C")
INTS = np.ctypeslib.ndpointer(np.int32, flags="C")

# Without fused multiply-adds, every vector width rounds alike: a value cannot depend on its lane or batch.
FLAGS = ("-O3", "-ffp-contract=off", "-fno-trapping-math", "-fopenmp-simd", "-shared", "-fPIC")


@cache
def compile_library(source: Path, **macros: int) -> ctypes.CDLL:
    """The build for this kind of processor, or on a node that cannot make one, that for any processor."""
    options = [*FLAGS, *(f"-D{name}={value}" for name, value in macros.items())]
    portable, tuned = (_cached(source, options, processor) for processor in ("", _processor()))
    if library := _loaded(tuned):
        return library
    try:
        try:
            library = _built(source, [*options, "-march=native"], tuned)
        except subprocess.CalledProcessError:  # not every compiler knows the flag
            library = _built(source, options, tuned)
        if not portable.exists() and tuned.exists():
            _built(source, options, portable)
        return library
    except subprocess.CalledProcessError as error:
        cause = error.stderr.strip() or f"{error.cmd[0]} ended with status {error.returncode}"
    except (OSError, ValueError) as error:
        cause = str(error)
    if library := library or _loaded(portable):
        return library
    raise HpcmfError(
        f"Could not build {source.name}: {cause}\n"
        "It needs a C compiler. Set CC to GCC or Clang, and TMPDIR to a folder from which programs may run. "
        f"Or run `hpcmf check` once on a node that has one and shares {portable.parent}."
    )


def _cached(source: Path, options: list[str], processor: str) -> Path:
    identity = repr((source.read_bytes(), options, platform.machine(), processor))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "hpcmf", f"{source.stem}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}.so")


@cache
def _processor() -> str:
    """Its instruction sets, or failing that the node's name."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _loaded(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path))
    except OSError:  # it is missing, or was built against a newer C library
        return None


def _built(source: Path, options: list[str], cached: Path) -> ctypes.CDLL:
    """It enters the cache by one rename, so neither other ranks nor a kill can leave half a library there."""
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    # NFS will not remove the folder of a loaded library.
    with TemporaryDirectory(prefix="hpcmf-", ignore_cleanup_errors=True) as folder:
        library = Path(folder, "kernel.so")
        command = [*compiler, *options, str(source), "-o", str(library)]
        subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
        with suppress(OSError):  # without a cache, each process builds its own
            cached.parent.mkdir(parents=True, exist_ok=True)
            with open(unfinished := cached.with_suffix(f".{uuid4().hex}"), "wb") as copy:
                copy.write(library.read_bytes())
                copy.flush()
                os.fsync(copy.fileno())
            unfinished.replace(cached)
        return _loaded(cached) or ctypes.CDLL(str(library))
