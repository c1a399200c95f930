"""The two solvers for MLBLUE's real counts. Each takes over when the other cannot certify its answer."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.optimize.columns import Solver, relax_all
from hpcmf.allocation.optimize.interior import Relaxed, relax
from hpcmf.allocation.optimize.program import Program
from hpcmf.allocation.optimize.semidefinite import relax_semidefinite
from hpcmf.arrays import Ints
from hpcmf.errors import InputError

_SOLVERS: dict[str, Solver] = {"default": relax, "cvxopt": relax_semidefinite}
_TITLES = {"default": "the default solver", "cvxopt": "CVXOPT"}
# A gap of 0.01% is far below the error of any estimated covariance, and above what round-off leaves.
CERTIFIED = 1e-4


def relax_certified(
    program: Program, core: Ints, accuracy: float, cutoff: float, first: str
) -> tuple[Relaxed, tuple[str, ...]]:
    """The best counts and the best bound of the solvers tried, and a note if the second did better."""
    second = next(name for name in _SOLVERS if name != first)
    found = _attempt(first, program, core, accuracy, cutoff)
    if found and (found.bound >= cutoff or _gap(found) <= max(CERTIFIED, 2 * accuracy)):
        return found, ()
    other = _attempt(second, program, core, accuracy, cutoff)
    if found and other:
        better = other if other.value < found.value else found
        other = replace(better, bound=max(found.bound, other.bound))
    if found and not (other and (other.bound >= cutoff or _gap(other) < _gap(found))):
        return found, ()
    if not other:
        raise InputError(
            "Neither solver can work with these statistics. Leave out models that nearly repeat others, "
            "or use mfmc."
        )
    return other, (f"As {_TITLES[first]} could not certify its answer, {_TITLES[second]} took over.",)


def _attempt(name: str, program: Program, core: Ints, accuracy: float, cutoff: float) -> Relaxed | None:
    try:
        return relax_all(program, core, accuracy, cutoff, solver=_SOLVERS[name])
    except (ArithmeticError, np.linalg.LinAlgError):
        return None


def _gap(found: Relaxed) -> float:
    return 1 - found.bound / found.value if found.value < np.inf else np.inf
