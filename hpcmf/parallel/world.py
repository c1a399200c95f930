"""Reaching MPI, which is loaded only when something needs it."""

from typing import Any


def own_communicator() -> Any:
    """This process alone as a communicator, or None where there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_SELF
