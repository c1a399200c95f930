"""A short rectangular column under bending and axial force (Peherstorfer et al. 2016, Gruber et al. 2022)."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.errors import unknown_name
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem

INPUTS = {
    "width": stats.uniform(5, 10),
    "depth": stats.uniform(15, 10),
    "yield_stress": stats.lognorm(0.5, scale=np.exp(5)),
    "moment": stats.norm(2000, 400),
    "force": stats.norm(500, 100),
}


def _limit_state(z: Floats, bending: float, axial: Floats | float) -> Floats:
    """The models differ only in the factors on the bending and the axial term."""
    width, depth, yield_stress, moment, force = z.T
    strength = width * depth * yield_stress
    return 1 - bending * moment / (depth * strength) - (axial * force / strength) ** 2


def exact(z: Floats) -> Floats:
    return _limit_state(z, 4, 1)


def nearly_exact(z: Floats) -> Floats:
    return _limit_state(z, 3.8, 1 + (z[:, 3] - 2000) / 4000)


def less_bending(z: Floats) -> Floats:
    return _limit_state(z, 1, 1)


def coupled_loads(z: Floats) -> Floats:
    return _limit_state(z, 1, 1 + z[:, 3])


def coupled_loads_without_width(z: Floats) -> Floats:
    return _limit_state(z, 1, (1 + z[:, 3]) * z[:, 0])


# Names and costs are those that the papers assign.
_VARIANTS: dict[str, list[tuple[str, Callable[[Floats], Floats], float]]] = {
    "2016": [
        ("f1", exact, 1),
        ("f2", less_bending, 0.1),
        ("f3", coupled_loads, 0.1),
        ("f4", coupled_loads_without_width, 0.1),
    ],
    "2016-cheap": [
        ("f1", exact, 1),
        ("f5", less_bending, 1e-5),
        ("f6", coupled_loads, 1e-5),
        ("f7", coupled_loads_without_width, 1e-5),
    ],
    "gruber": [
        ("f1", exact, 100),
        ("f2", nearly_exact, 50),
        ("f3", coupled_loads_without_width, 20),
        ("f4", coupled_loads, 10),
        ("f5", less_bending, 5),
    ],
}


def problem(variant: str = "2016") -> Problem:
    """The mean limit state. `variant` is "2016", "2016-cheap" (surrogates cost 1e-5) or "gruber"."""
    if variant not in _VARIANTS:
        raise unknown_name("variant of the short column", variant, _VARIANTS)
    return Problem(INPUTS, ["limit_state"], [Model(*row, vectorized=True) for row in _VARIANTS[variant]])


def gruber() -> Problem:
    return problem("gruber")
