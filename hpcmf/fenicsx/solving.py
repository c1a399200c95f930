"""A solve that raises whenever it fails.

PETSc's own `ksp_error_if_not_converged` reports only the first failure in a process (see models/petsc.py),
and no option reports a direct solve of a singular system.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from hpcmf.errors import InputError, ModelError

# A direct solve leaves a residual of about 10⁻¹⁶ times the condition number, relative to the load. One that
# is this large means a condition number beyond 10¹³, so the system is singular for all purposes.
DIRECT_RESIDUAL = 1e-3


def solve(problem: Any, *arguments: Any) -> Any:
    """Call `problem.solve(*arguments)`, and raise `hpcmf.ModelError` on all its ranks unless it converged.

    It also raises for a solution that is not finite, and for a direct solve that leaves a large residual,
    as a missing boundary condition does. A model may catch the error and try another solver.

    Args:
        problem: a `LinearProblem` or `NonlinearProblem` of DOLFINx, or a `KSP` or `SNES` of PETSc.
        arguments: for PETSc's own solvers, the right-hand side and the solution.

    Returns:
        What `problem.solve` returns.
    """
    solver = getattr(problem, "solver", problem)
    if not hasattr(solver, "getConvergedReason"):
        raise InputError(
            f"`solve` was given a {type(problem).__name__}. Give a LinearProblem, a NonlinearProblem, a "
            "KSP or a SNES."
        )
    nonlinear = hasattr(solver, "getKSP")
    linear = solver.getKSP() if nonlinear else solver
    solver.setErrorIfNotConverged(False)
    linear.setErrorIfNotConverged(False)
    solution = problem.solve(*arguments)
    kind, reason = "nonlinear" if nonlinear else "linear", solver.getConvergedReason()
    if reason <= 0:
        because = _named(solver)
        if nonlinear and reason == solver.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            because += f", {_named(linear)}"
        raise ModelError(
            f"The {kind} solve did not converge: {because} after {solver.getIterationNumber()} iterations."
        )
    values = solver.getSolution()
    # PETSc caches norms, and its maximum norm passes over NaN.
    if not solver.comm.tompi4py().allreduce(bool(np.isfinite(values.array_r).all()), MPI.LAND):
        raise ModelError(f"The {kind} solve gave NaN or infinity.")
    if not nonlinear and reason == solver.ConvergedReason.CONVERGED_ITS:
        _check_residual(solver)
    return solution


def _check_residual(solver: Any) -> None:
    """For a solver that PETSc calls converged just because it has run."""
    matrix, load = solver.getOperators()[0], solver.getRhs()
    if load == solver.getSolution():  # solved in place, so the load is gone
        return
    residual = load.duplicate()
    matrix.mult(solver.getSolution(), residual)
    residual.axpy(-1, load)
    if (null_space := matrix.getNullSpace()).handle:  # what a declared null space leaves of the load is meant
        null_space.remove(residual)
    left, size = residual.norm(), load.norm()
    residual.destroy()
    if not left <= DIRECT_RESIDUAL * size:
        raise ModelError(
            f"The linear solve left a residual of {left:.2g} for a load of {size:.2g}. The matrix is "
            "singular, as when a boundary condition is missing, or the preconditioner is no direct solver."
        )


def _named(solver: Any) -> str:
    reason = solver.getConvergedReason()
    names = (
        name for name, value in vars(solver.ConvergedReason).items() if name.isupper() and value == reason
    )
    return max(names, key=len, default=f"reason {reason}")
