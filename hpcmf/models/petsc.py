"""Making PETSc report unconverged solves again after its first error.

`KSPSolve_Private`, in PETSc's src/ksp/ksp/interface/itfunc.c, counts nested solves in a static variable, and
reports too many iterations only at depth 1. An error leaves the function without counting down. From then on
every solver in the process, even a new one, passes for an inner solver and ignores
`ksp_error_if_not_converged` (seen in PETSc 3.25). No call resets the count and it has no exported name, so
it is recognised by how it changes, and trusted only if resetting it has the right effect.
"""

import ctypes
import struct
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_MODULE = "petsc4py.PETSc"
_ELF_64, _LOADED, _WRITABLE = b"\x7fELF\x02", 1, 2


def uses_petsc() -> bool:
    petsc = sys.modules.get(_MODULE)
    return petsc is not None and petsc.Sys.isInitialized() and not petsc.Sys.isFinalized()


def rearm_petsc() -> bool:
    """Call it after a failure, outside any solve. False if PETSc's count is out of reach."""
    if not uses_petsc():
        return True
    if (depth := _depth(sys.modules[_MODULE])) is not None:
        depth[0] = 0
    return depth is not None


def silenced_petsc(error: BaseException | None) -> bool:
    """Whether this error is PETSc's, and has left it unable to report the next for good."""
    while error is not None and not type(error).__module__.startswith("petsc4py"):
        error = error.__context__
    return error is not None and not rearm_petsc() and not _reports(sys.modules[_MODULE])


@cache
def _depth(petsc: Any) -> np.ndarray | None:
    """A view of the one static integer that is 1 higher inside a solve, and 2 inside a nested one."""
    statics, seen = _statics(petsc), []

    def nest(depth: int) -> None:
        seen.append(statics.copy())
        if depth < 2:
            _solve(petsc, lambda: nest(depth + 1))

    nest(0)
    found = np.flatnonzero((seen[1] - seen[0] == 1) & (seen[2] - seen[0] == 2) & (statics == seen[0]))
    if len(found) != 1:
        return None
    depth = statics[found[0] : found[0] + 1]
    depth[0] = 0
    if _reports(petsc):
        return depth
    depth[0] = seen[0][found[0]]
    return None


def _reports(petsc: Any) -> bool:
    try:
        _solve(petsc, lambda: None, strict=True)
    except petsc.Error:
        return True
    return False


def _solve(petsc: Any, meanwhile: Callable[[], None], strict: bool = False) -> None:
    """One step of conjugate gradients on diag(1, 2), which needs two."""
    matrix = petsc.Mat().createAIJ(2, csr=([0, 1, 2], [0, 1], [1.0, 2.0]), comm=petsc.COMM_SELF)
    solution, load = matrix.createVecs()
    load.set(1)
    solver = petsc.KSP().create(petsc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("none")
    solver.setTolerances(max_it=1)
    solver.setErrorIfNotConverged(strict)
    solver.setMonitor(lambda _, step, residual: None if step else meanwhile())
    solver.solve(load, solution)


def _statics(petsc: Any) -> np.ndarray:
    """The variables of PETSc's library that start as zero, as integers. It must be a 64-bit ELF file."""
    place = (ctypes.c_void_p * 4)()  # a Dl_info, whose second field is the library's address
    solve = getattr(ctypes.CDLL(petsc.__file__), "KSPSolve", None)
    if solve is not None and ctypes.CDLL(None).dladdr(solve, place) and (base := place[1]):
        magic, table, size, count = struct.unpack("=5s27xQ14xHH", ctypes.string_at(base, 58))
        for entry in range(count if magic == _ELF_64 else 0):
            header = ctypes.string_at(base + table + entry * size, 48)
            kind, flags, address, stored, whole = struct.unpack("=II8xQ8xQQ", header)
            if kind == _LOADED and flags & _WRITABLE and whole > stored:
                first, stop = (base + address + stored + 3) // 4, (base + address + whole) // 4
                return np.frombuffer((ctypes.c_int * (stop - first)).from_address(4 * first), np.intc)
    return np.zeros(0, np.intc)
