"""FEniCSx forms as NumPy and SciPy arrays, numbered along the grid whatever order DOLFINx chose."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse

from hpcmf.arrays import Floats, Ints
from hpcmf.fenicsx.locating import point_values

# isort: split
from dolfinx import fem, mesh

Space = Any
Form = Any


def interval_space(nodes: Floats) -> Space:
    """Linear elements between these increasing nodes."""
    line = mesh.create_interval(MPI.COMM_SELF, len(nodes) - 1, (0, len(nodes) - 1))
    line.geometry.x[:, 0] = nodes[line.geometry.x[:, 0].round().astype(int)]
    return fem.functionspace(line, ("Lagrange", 1))


def square_space(cells: int, shape: str) -> Space:
    """Linear or bilinear elements on the unit square. Triangles are cut from lower left to upper right."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, getattr(mesh.CellType, shape))
    return fem.functionspace(square, ("Lagrange", 1))


def grid_order(space: Space) -> Ints:
    """The space's unknowns sorted by x, then by y."""
    return np.lexsort(space.tabulate_dof_coordinates().round(10).T[::-1])


def nodes_of(space: Space) -> Floats:
    """Coordinates in grid order, one row per axis."""
    return space.tabulate_dof_coordinates()[grid_order(space), : space.mesh.geometry.dim].T


def interior_of(space: Space) -> Ints:
    """The nodes, in grid order, that are not on the boundary of the unit square."""
    return np.flatnonzero((np.abs(nodes_of(space) - 0.5) < 0.5 - 1e-10).all(axis=0))


def values_at(space: Space, points: Floats) -> sparse.csr_array:
    """From a function's values in grid order to those at `points[point, axis]`."""
    return point_values(space, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))[:, grid_order(space)]


def matrix(form: Form) -> sparse.csr_array:
    test, trial = (grid_order(argument.ufl_function_space()) for argument in form.arguments())
    return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())[test][:, trial]


def vector(form: Form) -> Floats:
    return fem.assemble_vector(fem.form(form)).array[grid_order(form.arguments()[0].ufl_function_space())]


def mass_matrix(space: Space) -> sparse.csr_array:
    return matrix(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)


def stiffness(coefficient: Any, space: Space) -> Form:
    gradients = ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space)))
    return coefficient * gradients * ufl.dx


def coefficient_map(form: Callable[[Any, Space], Form], space: Space) -> tuple[Ints, Ints, Ints, Floats]:
    """The matrix of `form(c, space)` as a linear function of a `c` in the same degree-one space.

    Returns `rows, columns, terms, weights`: entry `(row, column)` sums `weight * c[term]`.
    """
    # On the discontinuous twin of the space cells do not meet, so one assembly gives every cell's matrix.
    broken = fem.functionspace(space.mesh, ("Discontinuous Lagrange", 1))
    coefficient = fem.Function(broken)
    compiled = fem.form(form(coefficient, broken))
    local = broken.dofmap.list
    node = np.empty(local.size, dtype=np.int64)
    node[local] = np.argsort(grid_order(space))[space.dofmap.list]
    parts = []
    for corner in local.T:
        coefficient.x.array[:] = 0
        coefficient.x.array[corner] = 1
        term = np.empty_like(node)
        term[local] = node[corner, None]
        cells = fem.assemble_matrix(compiled).to_scipy().tocoo()
        kept = np.abs(cells.data) > 1e-12 * np.abs(cells.data).max()  # right angles give zeros
        rows, columns = cells.row[kept], cells.col[kept]
        parts.append((node[rows], node[columns], term[rows], cells.data[kept]))
    rows, columns, terms, weights = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, terms, weights
