"""Taylor series of the flow in log(viscosity), which start Newton's method at its answer.

The equations are quadratic in the state, so one factorisation at an anchor gives every term
(the asymptotic numerical method).
"""

from dataclasses import dataclass
from math import copysign, exp, factorial, log

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from hpcmf.arrays import Floats
from hpcmf.problems.cylinders.equations import Equations

# These set the speed alone: Newton's residual test decides what counts as a solution.
ORDER = 30
TRUNCATION = 5e-14
STRIDE = 1.6  # between anchors, in reaches; under 2 because the reach shrinks as the flow gets faster
LEAST_STRIDE = 0.1
FIRST_REACH = 0.5
FARTHEST = 2.0  # reaches; a series diverges not far beyond


@dataclass(frozen=True)
class Series:
    """The state as a polynomial in `log(viscosity) - centre`."""

    centre: float
    terms: Floats
    reach: float  # the distance from the centre at which the last term is still negligible

    def distance(self, viscosity: float) -> float:
        """From the centre, in reaches."""
        return abs(log(viscosity) - self.centre) / self.reach

    def __call__(self, viscosity: float) -> Floats:
        offset = log(viscosity) - self.centre
        if self.distance(viscosity) > FARTHEST:
            offset = copysign(FARTHEST * self.reach, offset)
        return offset ** np.arange(len(self.terms)) @ self.terms


class Expansion:
    """Builds the series of one mesh."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        mesh, space = equations.channel.mesh, equations.channel.space
        rule = basix.ufl.quadrature_element("triangle", (2,), degree=5)  # exact for the convection term
        self._cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        self._state = fem.Function(space)
        self._convection = fem.Function(fem.functionspace(mesh, rule))
        u, v = ufl.split(self._state)[0], ufl.TestFunctions(space)[0]
        at_points = ufl.as_tensor([u, u.dx(0), u.dx(1)])
        self._at_points = fem.Expression(
            at_points, self._convection.function_space.element.interpolation_points
        )
        load = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(self._convection, v)
        self._load = fem.form(load * ufl.dx(degree=5))

    def about(self, centre: float, guess: Floats) -> Series:
        """Term k solves `J x_k = -viscosity K Σ x_j / (k-j)! - Σ N(x_j, x_(k-j))`, over earlier terms."""
        viscosity = exp(centre)
        terms = np.zeros((ORDER + 1, len(guess)))
        terms[0] = self.equations.newton(guess, viscosity)
        # Velocity, its x-derivative and its y-derivative; by term, component and quadrature point.
        fields = np.zeros((3, ORDER + 1, 2, len(self._convection.x.array) // 2))
        with self.equations.inverse_jacobian(terms[0], viscosity) as solve:
            terms[0] -= solve(self.equations.residual(terms[0], viscosity))  # down to rounding error
            for k in range(1, ORDER + 1):
                diffused = np.array([viscosity / factorial(k - j) for j in range(k)]) @ terms[:k]
                carrier, slopes = fields[0, 1:k], fields[1:, k - 1 : 0 : -1]
                terms[k] = -solve(self._assemble(diffused, np.einsum("jdp,djcp->cp", carrier, slopes)))
                fields[:, k] = self._evaluate(terms[k])
        sizes = np.linalg.norm(terms, axis=1)
        return Series(centre, terms, (TRUNCATION * sizes[0] / sizes[-1]) ** (1 / ORDER))

    def cover(self, lowest: float, highest: float) -> list[Series]:
        """Series that reach every viscosity in a range, each started from its more viscous neighbour."""
        chain = [self.about(log(highest) - FIRST_REACH, self.equations.at_rest)]
        while chain[-1].centre - chain[-1].reach > log(lowest):
            centre = max(chain[-1].centre - max(STRIDE * chain[-1].reach, LEAST_STRIDE), log(lowest))
            chain.append(self.about(centre, chain[-1](exp(centre))))
        return chain

    def _evaluate(self, state: Floats) -> Floats:
        self._state.x.array[:] = state
        return (
            self._at_points.eval(self.equations.channel.mesh, self._cells)
            .reshape(-1, 3, 2)
            .transpose(1, 2, 0)
        )

    def _assemble(self, diffused: Floats, convection: Floats) -> Floats:
        self._state.x.array[:] = diffused
        self._convection.x.array[:] = convection.T.ravel()
        load = np.zeros_like(diffused)
        fem.assemble_vector(load, self._load)
        load[self.equations.held] = 0
        return load
