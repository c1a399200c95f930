"""Small C kernels, built at set-up by the compiler that FEniCSx needs anyway."""

import ctypes
import os
import shlex
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hpcmf.errors import HpcmfError

DOUBLES = np.ctypeslib.ndpointer(np.float64, flags="C")
INTS = np.ctypeslib.ndpointer(np.int32, flags="C")

# Without fused multiply-adds, every vector width rounds alike: a value cannot depend on its lane or batch.
FLAGS = ("-O3", "-ffp-contract=off", "-fno-trapping-math", "-fopenmp-simd", "-shared", "-fPIC")


@cache
def compile_library(source: Path, **macros: int) -> ctypes.CDLL:
    """Each process builds its own copy: ranks cannot race, and each gets code for its own processor."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    defines = [f"-D{name}={value}" for name, value in macros.items()]
    with TemporaryDirectory(prefix="hpcmf-") as folder:
        library = str(Path(folder, "kernel.so"))
        command = [*compiler, *FLAGS, *defines, str(source), "-o", library]
        try:
            for tuning in (["-march=native"], []):  # not every compiler knows the flag
                built = subprocess.run([*command, *tuning], capture_output=True, text=True)
                if built.returncode == 0:
                    return ctypes.CDLL(library)
            cause = built.stderr.strip()
        except OSError as error:
            cause = str(error)
    raise HpcmfError(
        f"Could not build {source.name}: {cause}\n"
        "Set CC to GCC or Clang, and TMPDIR to a folder from which programs may run."
    )
