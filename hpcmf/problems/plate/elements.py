"""The Reissner-Mindlin plate in FEniCSx: MITC4 elements on the unit square, clamped all round.

A node has a deflection and two rotations, and a cell has one thickness.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)

# isort: split
import ufl
from dolfinx import fem

from hpcmf.arrays import Floats, Ints
from hpcmf.problems.fem.assembly import square_space

YOUNG, POISSON, SHEAR_CORRECTION = 10920.0, 0.3, 5 / 6
RIGIDITY = YOUNG / (12 * (1 - POISSON**2))  # the bending stiffness at unit thickness: 1000
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Elements(NamedTuple):
    """Cells are sorted by x, then by y."""

    unknowns: Ints  # twelve for each cell; -1 where clamped
    matrices: Floats  # each cell's bending matrix, then each cell's shear matrix, at unit thickness
    load: Floats  # of unit pressure; its product with a state is the mean deflection
    deflections: Ints  # the unknowns that are deflections


def _rotation(state: Any) -> Any:
    return ufl.as_vector([state[1], state[2]])


def bending(space: Any) -> Any:
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    k, m = (ufl.sym(ufl.grad(_rotation(each))) for each in (trial, test))
    return RIGIDITY * ((1 - POISSON) * ufl.inner(k, m) + POISSON * ufl.tr(k) * ufl.tr(m)) * ufl.dx


def shear(space: Any) -> Any:
    """On rectangles, MITC4 reads each shear strain midway along its own direction. That prevents locking."""
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    energy = 0
    for axis in (0, 1):
        points = np.insert(GAUSS[:, None], axis, 0.5, axis=1)
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": points,
            "quadrature_weights": np.full(2, 0.5),
        }
        side = ufl.Jacobian(space.mesh.ufl_domain())[:, axis]  # a cell's first axis need not be x
        strain, virtual = (ufl.dot(ufl.grad(each[0]) - _rotation(each), side) for each in (trial, test))
        energy += strain * virtual / ufl.dot(side, side) * ufl.dx(metadata=rule)
    return SHEAR_CORRECTION * YOUNG / (2 * (1 + POISSON)) * energy


def elements(cells: int) -> Elements:
    nodal = square_space(cells, "quadrilateral")
    nodes = nodal.tabulate_dof_coordinates()[:, :2]
    order = np.lexsort(nodes[nodal.dofmap.list].mean(axis=1).round(10).T[::-1])
    free = (np.abs(nodes - 0.5) < 0.5 - 1e-10).all(axis=1)
    numbers = np.full((len(nodes), 3), -1)
    numbers[free] = np.arange(3 * free.sum()).reshape(-1, 3)

    # On the discontinuous twin of the space cells do not meet, so one assembly gives every cell's matrix.
    broken = fem.functionspace(nodal.mesh, ("Discontinuous Lagrange", 1, (3,)))
    local = (3 * broken.dofmap.list[order, :, None] + np.arange(3)).ravel()
    assembled = [fem.assemble_matrix(fem.form(form(broken))).to_scipy().tocsr() for form in (bending, shear)]
    matrices = np.concatenate([matrix[local][:, local].tobsr((12, 12)).data for matrix in assembled])

    load = np.zeros(numbers.max() + 1)
    load[numbers[free, 0]] = fem.assemble_vector(fem.form(ufl.TestFunction(nodal) * ufl.dx)).array[free]
    return Elements(numbers[nodal.dofmap.list[order]].reshape(-1, 12), matrices, load, numbers[free, 0])
