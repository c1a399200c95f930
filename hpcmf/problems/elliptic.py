"""An elliptic equation with nine random conductivities (Peherstorfer, Gunzburger and Willcox 2018)."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse, stats

from hpcmf.arrays import Floats
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.problems.fem.choices import finest_first
from hpcmf.problems.fem.cholesky import AffineSystem
from hpcmf.problems.fem.lazy import LazySolver, chunk_for
from hpcmf.problems.fem.norms import squared_norms

CENTRES = np.array([[0.5, 0.2, 0.8, 0.8, 0.2, 0, 0.5, 1, 0.5], [0.5, 0.2, 0.2, 0.8, 0.8, 0.5, 0, 0.5, 1]]).T
SQUARED_WIDTH = 0.045
SOURCE = 10.0

# The time of one sample in a batch, relative to level 1.
COSTS = {1: 1, 2: 8, 3: 40, 4: 250, 5: 2000, 6: 16_000, 7: 130_000, 8: 1_000_000}


def problem(levels: Sequence[int] = (8, 7, 6, 5, 4, 3, 2, 1), measure_costs: bool = False) -> Problem:
    """The problem, with the output `u_norm`, the solution's L² norm.

    Args:
        levels: from 1 to 8. Level `l` has bilinear elements on `2^l` cells a side.
        measure_costs: leave costs to be measured in the pilot.
    """
    models = [
        Model(
            f"level{level}",
            LazySolver(partial(_solver, 2**level), chunk_for((2**level + 1) ** 2)),
            None if measure_costs else COSTS[level],
            vectorized=True,
            fidelity=2.0**-level,
        )
        for level in finest_first("levels", levels, list(COSTS))
    ]
    return Problem({f"z{i}": stats.uniform(1e-4, 0.1 - 1e-4) for i in range(1, 10)}, ["u_norm"], models)


def _solver(cells: int) -> Callable[[Floats], Floats]:
    """Solves `−∇·(k ∇u) = 10`, `u = 0` on the boundary. The matrix is linear in the inputs, as `k` is."""
    from hpcmf.problems.fem import assembly
    from hpcmf.problems.fem.assembly import fem, ufl

    space = assembly.square_space(cells, "quadrilateral")
    interior = assembly.interior_of(space)
    centre = fem.Constant(space.mesh, np.zeros(2))
    offset = ufl.SpatialCoordinate(space.mesh) - centre
    form = assembly.stiffness(ufl.exp(-ufl.dot(offset, offset) / SQUARED_WIDTH), space)
    parts = []
    for term, point in enumerate(CENTRES):
        centre.value = point
        part = sparse.tril(assembly.matrix(form)[interior][:, interior])
        parts.append((part.row, part.col, np.full(part.nnz, term), part.data))
    rows, columns, terms, weights = map(np.concatenate, zip(*parts, strict=True))
    system = AffineSystem(rows, columns, terms, weights, (len(interior), len(CENTRES)))
    mass = assembly.mass_matrix(space)[interior]
    load, mass = SOURCE * mass.sum(axis=1)[:, None], mass[:, interior]

    def norms(z: Floats) -> Floats:
        return np.sqrt(squared_norms(mass, system.solve(np.ascontiguousarray(z.T), load)))

    return norms
