"""The diffusion model as a FEniCSx tutorial would write it: two LinearProblems, built once and re-solved."""

import numpy as np
import ufl
from mpi4py import MPI

from hpcmf.problems.diffusion.matern import KAPPA, LOG_MEAN, NOISE_SCALE, MaternField
from hpcmf.problems.diffusion.noise import padded_nodes, white_noise
from hpcmf.problems.fem.assembly import grid_order

# isort: split
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def dirichlet_problem(bilinear, linear, boundary_values):
    space = boundary_values.function_space
    space.mesh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    return LinearProblem(
        bilinear,
        linear,
        bcs=[fem.dirichletbc(boundary_values, boundary)],
        petsc_options_prefix="textbook_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )


class TextbookField:
    """White noise, projected on the padded grid, to the coefficient's nodal values in grid order."""

    def __init__(self, cells):
        nodes = padded_nodes(cells)
        side = len(nodes) - 1
        padded = mesh.create_unit_square(MPI.COMM_SELF, side, side, mesh.CellType.quadrilateral)
        padded.geometry.x[:, :2] = nodes[(padded.geometry.x[:, :2] * side).round().astype(int)]
        space = fem.functionspace(padded, ("Lagrange", 1))
        z, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.noise = fem.Function(space)
        operator = (KAPPA**2 * z * v + ufl.inner(ufl.grad(z), ufl.grad(v))) * ufl.dx
        self.problem = dirichlet_problem(operator, NOISE_SCALE * self.noise * v * ufl.dx, fem.Function(space))
        order = grid_order(space).reshape(side + 1, side + 1)
        inside = np.abs(nodes - 0.5) <= 0.5
        self.inner, self.unit_square = order[1:-1, 1:-1], order[inside][:, inside].ravel()
        self.basis = MaternField(cells).basis

    def __call__(self, noise):
        self.noise.x.array[self.inner] = self.basis @ noise @ self.basis.T
        return np.exp(LOG_MEAN + self.problem.solve().x.array[self.unit_square])


class Textbook:
    def __init__(self, cells):
        self.cells, self.field = cells, TextbookField(cells)
        space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, cells), ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
        self.a, self.g = fem.Function(space), fem.Function(space)
        f = ufl.exp(-((x[0] - 0.5) ** 2) - (x[1] - 0.5) ** 2)
        operator = self.a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.problem = dirichlet_problem(operator, f * v * ufl.dx, self.g)
        self.integral = fem.form(self.problem.u**2 * ufl.dx)
        self.order = grid_order(space)
        x, y, _ = space.tabulate_dof_coordinates().T
        self.shapes = np.array([x**2, y**2, 2 * x * y])

    def sample(self, theta, noise):
        self.a.x.array[self.order] = self.field(noise)
        self.g.x.array[:] = theta @ self.shapes
        self.problem.solve()
        return fem.assemble_scalar(self.integral)

    def __call__(self, thetas, addresses):
        return np.array(list(map(self.sample, thetas, white_noise(self.cells, addresses))))
