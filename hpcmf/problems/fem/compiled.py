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
    defines = [f"-D{name}={value}" for name, value in macros.items()]
    try:
        compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
        # NFS will not remove the folder of a loaded library.
        with TemporaryDirectory(prefix="hpcmf-", ignore_cleanup_errors=True) as folder:
            library = str(Path(folder, "kernel.so"))
            command = [*compiler, *FLAGS, *defines, str(source), "-o", library]
            for tuning in (["-march=native"], []):  # not every compiler knows the flag
                built = subprocess.run([*command, *tuning], capture_output=True, text=True, errors="replace")
                if built.returncode == 0:
                    return ctypes.CDLL(library)
        cause = built.stderr.strip() or f"{compiler[0]} ended with status {built.returncode}"
    except (OSError, ValueError) as error:
        cause = str(error)
    raise HpcmfError(
        f"Could not build {source.name}: {cause}\n"
        "It needs a C compiler. Set CC to GCC or Clang, and TMPDIR to a folder from which programs may run."
    )
