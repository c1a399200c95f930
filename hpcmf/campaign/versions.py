"""The versions of the software that a campaign ran on."""

import platform
import sys

from hpcmf import __version__
from hpcmf.mpi import library_version

_PACKAGES = ("numpy", "scipy", "h5py", "mpi4py", "dolfinx", "petsc4py", "sklearn")


def versions() -> dict[str, str]:
    """Of packages, only those that are loaded."""
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in _PACKAGES if name in sys.modules
    }
    found = {"hpcmf": __version__, "python": platform.python_version(), **loaded, "MPI": library_version()}
    return {name: version for name, version in found.items() if version}
