"""Steady Navier-Stokes equations at unit inflow, and Newton's method for them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.problems.cylinders.channel import Channel

RELATIVE_RESIDUAL = 1e-12
MAX_STEPS = 15


class Equations:
    """`viscosity * K x + pressure and continuity terms + N(x, x) = 0` for a state `x` of (u, p)."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._state = fem.Function(channel.space)
        self._viscosity = fem.Constant(channel.mesh, 1.0)
        (u, p), (v, q) = ufl.split(self._state), ufl.TestFunctions(channel.space)
        diffusion, convection = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.dot(ufl.grad(u) * u, v)
        residual = (self._viscosity * diffusion + convection - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
        self._residual = fem.form(residual)
        self._jacobian = fem.form(ufl.derivative(residual, self._state))
        self.held = channel.condition.dof_indices()[0]
        self.at_rest = np.zeros_like(self._state.x.array)
        channel.condition.set(self.at_rest)
        self._tolerance = RELATIVE_RESIDUAL * np.linalg.norm(self.residual(self.at_rest, 0.0))

    def residual(self, state: Floats, viscosity: float) -> Floats:
        self._state.x.array[:], self._viscosity.value = state, viscosity
        residual = np.zeros_like(state)
        fem.assemble_vector(residual, self._residual)
        residual[self.held] = 0
        return residual

    @contextmanager
    def inverse_jacobian(self, state: Floats, viscosity: float) -> Iterator[Callable[[Floats], Floats]]:
        """A fresh factorisation, freed on leaving, so that nothing carries over from solve to solve."""
        self._state.x.array[:], self._viscosity.value = state, viscosity
        matrix = assemble_matrix(self._jacobian, bcs=[self.channel.condition])
        matrix.assemble()
        given, found = matrix.createVecs()
        lu = PETSc.PC().create(matrix.comm)

        def solve(right_side: Floats) -> Floats:
            given.array[:] = right_side
            lu.apply(given, found)
            return found.array.copy()

        try:
            lu.setOperators(matrix)
            lu.setType("lu")
            lu.setFactorSolverType("mumps")
            lu.setFactorSetUpSolverType()
            factors = lu.getFactorMatrix()
            factors.setMumpsIcntl(7, 2)  # minimum-fill ordering: the fastest here, and repeatable
            factors.destroy()
            lu.setUp()
            yield solve
        finally:
            for each in (lu, given, found, matrix):
                each.destroy()

    def newton(self, guess: Floats, viscosity: float) -> Floats:
        state = guess
        for _ in range(MAX_STEPS):
            residual = self.residual(state, viscosity)
            size = np.linalg.norm(residual)
            if size <= self._tolerance:
                return state
            if not np.isfinite(size):
                break
            with self.inverse_jacobian(state, viscosity) as solve:
                state = state - solve(residual)
        raise ModelError(f"Newton's method did not converge at u_in / nu = {1 / viscosity:.6g}.")
