"""Diffusion through a lognormal Matérn medium (Croci, Willcox and Wright 2023, section 5.2.1)."""

from collections.abc import Callable, Sequence
from functools import partial

from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.models.model import Model
from hpcmf.models.outputs import Field
from hpcmf.models.problem import Problem
from hpcmf.problems.diffusion.common_grid import common_mesh, mass_matrix
from hpcmf.problems.fem.choices import finest_first
from hpcmf.problems.fem.lazy import LazySolver, chunk_for

# Cells a side, and the time of one sample in a batch relative to the coarsest grid.
COSTS = {2: 1, 4: 2.5, 8: 9, 16: 45, 32: 230, 64: 1400, 128: 8000, 256: 60_000}
MAX_FIELD_GRID = 64


def problem(
    grids: Sequence[int] = (128, 64, 32, 16, 8, 4, 2),
    measure_costs: bool = False,
    field_grid: int | None = None,
) -> Problem:
    """The problem, with the output `u_squared`, the integral of the squared solution.

    Args:
        grids: cells a side of each model: powers of two from 2 to 256.
        measure_costs: leave costs to be measured in the pilot.
        field_grid: add the output `u`, the solution at the nodes of a grid with this many cells a side.
    """
    outputs: list[str | Field] = ["u_squared"]
    if field_grid is not None:
        if not isinstance(field_grid, int) or not 1 <= field_grid <= MAX_FIELD_GRID:
            raise InputError(f"`field_grid` is {field_grid!r}; give 1 to {MAX_FIELD_GRID} cells a side.")
        outputs.append(
            Field("u", (field_grid + 1) ** 2, mass_matrix(field_grid), mesh=common_mesh(field_grid))
        )
    models = [
        Model(
            f"grid{cells}",
            LazySolver(partial(_solver, cells, field_grid), chunk_for((cells + 1) ** 2)),
            None if measure_costs else COSTS[cells],
            vectorized=True,
            stochastic=True,
            fidelity=1 / cells,
        )
        for cells in finest_first("grids", grids, list(COSTS))
    ]
    return Problem({f"theta{i}": stats.norm(0, 0.25) for i in (1, 2, 3)}, outputs, models)


def _solver(cells: int, field_grid: int | None) -> Callable[..., Floats]:
    from hpcmf.problems.diffusion.solver import Diffusion

    return Diffusion(cells, field_grid)
