"""For your own FEniCSx models: fields as outputs, random fields as inputs, and a solve that is checked."""

from mpi4py import MPI  # noqa: F401  DOLFINx must find MPI loaded

from hpcmf.fenicsx.field_output import FieldOutput, Transfer
from hpcmf.fenicsx.matern import MaternField
from hpcmf.fenicsx.solving import solve

__all__ = ["FieldOutput", "MaternField", "Transfer", "solve"]
