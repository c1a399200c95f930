"""The channel in FEniCSx: its mesh, Taylor-Hood space, boundary conditions and outputs."""

from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from hpcmf.arrays import Floats
from hpcmf.fenicsx.locating import point_values
from hpcmf.problems.cylinders.layout import HEIGHT, LENGTH, OBSTACLES, Obstacle, read_mesh

MEAN_INFLOW = 2 / 3  # of a parabola with peak 1


class Channel:
    """One mesh, on this process alone, with an inflow of peak speed 1."""

    def __init__(self, name: str) -> None:
        points, triangles = read_mesh(name)
        shape = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, triangles, shape, points)
        self.mesh.topology.create_connectivity(1, 2)
        velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
        pressure = basix.ufl.element("Lagrange", "triangle", 1)
        self.space = fem.functionspace(self.mesh, basix.ufl.mixed_element([velocity, pressure]))
        self.obstacles = [obstacle for obstacle in OBSTACLES if len(self._wall(obstacle))]

        velocities, _ = self.space.sub(0).collapse()
        self.inflow = fem.Function(velocities)
        self.inflow.interpolate(lambda x: [(x[0] < 1e-9) * 4 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[1]])
        outlet = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[0], LENGTH))
        held = np.setdiff1d(mesh.exterior_facet_indices(self.mesh.topology), outlet)
        dofs = fem.locate_dofs_topological((self.space.sub(0), velocities), 1, held)
        self.condition = fem.dirichletbc(self.inflow, dofs, self.space.sub(0))

    def surface(self, obstacle: Obstacle) -> Any:
        """The measure on an obstacle's wall."""
        tags = mesh.meshtags(self.mesh, 1, self._wall(obstacle), 1)
        return ufl.Measure("ds", self.mesh, subdomain_data=tags, subdomain_id=1)

    def output_maps(self) -> tuple[Any, Any]:
        """Matrices from a state to each obstacle's drag, lift and pressure difference.

        The first gives the viscous part, at unit viscosity, and the second the pressure's part.
        """
        v, q = ufl.TestFunctions(self.space)
        inward = -ufl.FacetNormal(self.mesh)
        viscous, pressure = [], []
        for obstacle in self.obstacles:
            ds = self.surface(obstacle)
            for axis in np.eye(2):
                weight = fem.Constant(self.mesh, axis / (MEAN_INFLOW**2 * obstacle.radius))
                viscous.append(_assembled(ufl.dot(ufl.grad(v) * inward, weight) * ds))
                pressure.append(_assembled(-q * ufl.dot(inward, weight) * ds))
            front, back = map(self._pressure_at, obstacle.probes)
            viscous.append(np.zeros_like(front))
            pressure.append(front - back)
        return sparse.csr_array(np.array(viscous)), sparse.csr_array(np.array(pressure))

    def _pressure_at(self, probe: tuple[float, float]) -> Floats:
        pressures, unknowns = self.space.sub(1).collapse()
        row = np.zeros(self.space.dofmap.index_map.size_local)
        row[np.ravel(unknowns)] = point_values(pressures, np.array([[*probe, 0.0]])).toarray()[0]
        return row

    def _wall(self, obstacle: Obstacle) -> Any:
        def on_wall(x: Floats) -> Any:
            return np.hypot(x[0] - obstacle.x, x[1] - obstacle.y) < 1.01 * obstacle.radius

        return mesh.locate_entities_boundary(self.mesh, 1, on_wall)


def _assembled(form: Any) -> Floats:
    return fem.assemble_vector(fem.form(form)).array.copy()
