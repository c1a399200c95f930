"""The cylinders as a FEniCSx tutorial solves them: one NonlinearProblem, and Newton from zero each time.

It shares the mesh and its space with the package, but works in physical units and with its own forms.
"""

import numpy as np

from hpcmf.problems.cylinders.channel import Channel

# isort: split
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import NonlinearProblem

OPTIONS = {
    "snes_rtol": 1e-13,  # at 1e-11 the lift is still wrong by 5e-8
    "snes_stol": 0,
    "snes_linesearch_type": "none",
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def cells_at(mesh, points):
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2, padding=1e-9), points)
    holding = geometry.compute_colliding_cells(mesh, near, points)
    return [holding.links(point)[0] for point in range(len(points))]


class Textbook:
    def __init__(self, mesh):
        self.channel = channel = Channel(mesh)
        self.profile = channel.inflow.x.array.copy()
        self.nu, self.state = fem.Constant(channel.mesh, 1.0), fem.Function(channel.space)
        (u, p), (v, q) = ufl.split(self.state), ufl.TestFunctions(channel.space)
        stress = self.nu * ufl.grad(u) - p * ufl.Identity(2)
        weak = ufl.inner(stress, ufl.grad(v)) + ufl.inner(ufl.dot(u, ufl.nabla_grad(u)), v) + q * ufl.div(u)
        self.problem = NonlinearProblem(
            weak * ufl.dx,
            self.state,
            bcs=[channel.condition],
            petsc_options_prefix="textbook_",
            petsc_options=OPTIONS,
        )
        traction = -stress * ufl.FacetNormal(channel.mesh)
        self.obstacles = []
        for obstacle in channel.obstacles:
            forces = [fem.form(traction[axis] * channel.surface(obstacle)) for axis in (0, 1)]
            probes = np.pad(obstacle.probes, [(0, 0), (0, 1)])
            self.obstacles.append((2 * obstacle.radius, forces, probes, cells_at(channel.mesh, probes)))

    def __call__(self, x):
        self.nu.value, u_in = x
        self.channel.inflow.x.array[:] = u_in * self.profile
        self.state.x.array[:] = 0
        self.problem.solve()
        outputs = []
        for diameter, forces, probes, cells in self.obstacles:
            outputs += [2 * fem.assemble_scalar(force) / ((2 / 3 * u_in) ** 2 * diameter) for force in forces]
            front, back = self.state.sub(1).eval(probes, np.array(cells, dtype=np.int32)).ravel()
            outputs.append(front - back)
        return np.array(outputs)
