"""A clamped plate with local damage, and five surrogates of it (Peherstorfer et al. 2016)."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.data_fit import surrogate
from hpcmf.problems.fem.lazy import LazySolver, chunk_for
from hpcmf.problems.plate.parameters import INPUTS, MODES

if TYPE_CHECKING:
    from hpcmf.problems.plate.solvers import Plate

FEWEST_CELLS, MOST_CELLS = 8, 128


@cache
def _plate(cells: int) -> "Plate":
    from hpcmf.problems.plate.solvers import Plate

    return Plate(cells)


def _reduced(cells: int, size: int) -> Callable[[Floats], Floats]:
    from hpcmf.problems.plate.solvers import Reduced

    return Reduced(_plate(cells), size)


def problem(cells: int = 32) -> Problem:
    """The plate's mean deflection, on `cells` × `cells` elements. Costs are measured."""
    if not isinstance(cells, int) or not FEWEST_CELLS <= cells <= MOST_CELLS:
        raise InputError(f"`cells` is {cells!r}; give a whole number from {FEWEST_CELLS} to {MOST_CELLS}.")
    builders = {"f1": partial(_plate, cells)} | {
        name: partial(_reduced, cells, size) for name, size in MODES.items()
    }
    solved = [
        Model(name, LazySolver(build, chunk_for(cells**2)), vectorized=True, version=f"{cells} cells")
        for name, build in builders.items()
    ]
    fitted = [surrogate("f5", "f1", "linear", nodes=4), surrogate("f6", "f1", "svr", samples=256)]
    return Problem(INPUTS, ["mean_deflection"], [*solved, *fitted])
