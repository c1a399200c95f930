"""Linear elements for `−∇·(a ∇u) = f` on the unit square, a batch of samples at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from hpcmf.arrays import Floats
from hpcmf.models.addresses import Addresses
from hpcmf.problems.diffusion.common_grid import common_mesh
from hpcmf.problems.diffusion.matern import MaternField
from hpcmf.problems.diffusion.noise import white_noise
from hpcmf.problems.fem import assembly
from hpcmf.problems.fem.cholesky import AffineSystem
from hpcmf.problems.fem.norms import squared_norms


def bump(x: Any) -> Any:
    return ufl.exp(-((x[0] - 0.5) ** 2) - (x[1] - 0.5) ** 2)


class Poisson:
    """The equation for any nodal coefficient, with `u = θ₁x² + θ₂y² + 2θ₃xy` on the boundary."""

    def __init__(self, cells: int, source: Callable[[Any], Any] = bump) -> None:
        self.space = space = assembly.square_space(cells, "triangle")
        self.mass = assembly.mass_matrix(space)
        self.nodes = x, y = assembly.nodes_of(space)
        self._interior = interior = assembly.interior_of(space)
        forcing = source(ufl.SpatialCoordinate(space.mesh)) * ufl.TestFunction(space) * ufl.dx
        self._load = assembly.vector(forcing)[interior, None]
        shapes = np.array([x**2, y**2, 2 * x * y])
        shapes[:, interior] = 0
        self._boundary_values = sparse.csr_array(shapes.T)

        unknown = np.full(len(x), -1)
        unknown[interior] = np.arange(len(interior))
        shape = len(interior), len(x)
        rows, columns, terms, weights = assembly.coefficient_map(assembly.stiffness, space)
        rows = unknown[rows]
        free, lifted = (rows >= 0) & (unknown[columns] >= 0), (rows >= 0) & (unknown[columns] < 0)
        self._system = AffineSystem(rows[free], unknown[columns[free]], terms[free], weights[free], shape)
        # What each boundary shape takes from the load is linear in the coefficient too.
        self._liftings = [
            sparse.csr_array(((weights * values[columns])[lifted], (rows[lifted], terms[lifted])), shape)
            for values in shapes
        ]

    def solve(self, coefficient: Floats, theta: Floats) -> Floats:
        """Nodal values of `u`. Both arguments and the result have one column per sample."""
        load = self._load
        for lifting, amplitude in zip(self._liftings, theta, strict=True):
            load = load - amplitude * (lifting @ coefficient)
        u = self._boundary_values @ theta
        u[self._interior] = self._system.solve(coefficient, load)
        return u


class Diffusion:
    """One grid's model: from a sample's noise to `∫ u² dx`, followed by `u` on the common grid if any."""

    def __init__(self, cells: int, field_grid: int | None = None) -> None:
        self._cells = cells
        self._log_coefficient, self._poisson = MaternField(cells), Poisson(cells)
        self._to_common = None
        if field_grid is not None:
            self._to_common = assembly.values_at(self._poisson.space, common_mesh(field_grid).points)

    def __call__(self, theta: Floats, addresses: Addresses) -> Floats:
        z = self._log_coefficient(white_noise(self._cells, addresses))
        coefficient = np.ascontiguousarray(np.exp(z).reshape(len(theta), -1).T)
        u = self._poisson.solve(coefficient, np.ascontiguousarray(theta.T))
        integral = squared_norms(self._poisson.mass, u)
        return integral if self._to_common is None else np.column_stack([integral, (self._to_common @ u).T])
