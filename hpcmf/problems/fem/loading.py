"""Loading FEniCSx and compiling forms on one rank, whatever the other ranks are doing."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

from hpcmf.errors import HpcmfError
from hpcmf.parallel.compile_cache import guarded_compile_cache


@contextmanager
def fenicsx_loaded() -> Iterator[None]:
    """Forms compiled inside are safe from other ranks and from kills, and a missing tool is named."""
    _import_alone()
    from cffi import VerificationError

    try:
        with guarded_compile_cache():
            yield
    except VerificationError as error:
        raise HpcmfError(
            f"FEniCSx could not compile a form ({error}). It needs a C compiler and Python's headers: "
            "install them, or set CC to GCC or Clang."
        ) from None


def _import_alone() -> None:
    try:
        from mpi4py import MPI

        if find_spec("petsc4py"):
            # Left to DOLFINx, PETSc starts on the whole world, and waits for ever for the master to join.
            # This does nothing if PETSc has started already.
            import_module("petsc4py").init(comm=MPI.COMM_SELF)
        import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        raise HpcmfError(
            f"This problem needs FEniCSx, which could not be loaded ({error}). Install it with "
            "pip install 'hpcmf[mpich,fenicsx]', or use fenics-dolfinx from conda-forge or Spack."
        ) from None
