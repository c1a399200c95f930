"""Steady Navier-Stokes flow past two cylinders on twelve meshes (Croci, Willcox and Wright 2023)."""

from collections.abc import Callable, Sequence
from functools import partial

from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.errors import check_names, unknown_name
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.problems.cylinders.layout import MESHES, NU, U_IN, unknowns
from hpcmf.problems.fem.lazy import LazySolver

__all__ = ["MESHES", "problem", "unknowns"]


def _flow(mesh: str) -> Callable[[Floats], Floats]:
    from hpcmf.problems.cylinders.flow import Flow

    return Flow(mesh)


def _model(mesh: str) -> Model:
    solver = LazySolver(partial(_flow, mesh), chunk=1024)
    return Model(mesh, solver, unknowns(mesh) / unknowns(MESHES[0]), vectorized=True)


def problem(models: Sequence[str] = MESHES) -> Problem:
    """Drag, lift and pressure difference of both cylinders, under a random viscosity and inflow.

    Args:
        models: the meshes to use, the high-fidelity one first.

    A solve's time is proportional to its unknowns, and so is its cost; one solve on `fine-both` costs 1.
    """
    for name in check_names("model", models):
        if name not in MESHES:
            raise unknown_name("mesh", name, MESHES)
    return Problem(
        inputs={name: stats.uniform(low, high - low) for name, (low, high) in [("nu", NU), ("u_in", U_IN)]},
        outputs=["drag1", "lift1", "dp1", "drag2", "lift2", "dp2"],
        models=[_model(name) for name in models],
    )
