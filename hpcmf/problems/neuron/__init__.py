"""An excited nerve fibre, in twelve models (Croci, Willcox and Wright 2023, section 5.1.2)."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.problems.fem.lazy import LazySolver

OUTPUTS = ("peak", "membrane", "sodium", "potassium", "leakage")
CELLS = {"fine": 128, "medium": 32, "coarse": 8}
STEPS_PER_CELL = 50  # over 20 ms, so that Δt = 0.4 Δx
CHUNK = 32


def problem(measure_costs: bool = False) -> Problem:
    """Hodgkin–Huxley (`hh`) and FitzHugh–Nagumo (`fn`), as a `pde` and an `ode`, at three resolutions.

    Args:
        measure_costs: leave costs to be measured in the pilot. The declared ones count nodes times
            steps, in units of the cheapest model, which is roughly proportional to time.
    """
    models = []
    for space, kinetics, resolution in product(("pde", "ode"), ("hh", "fn"), CELLS):
        cells = CELLS[resolution] if space == "pde" else 0
        build = partial(_solver, kinetics == "fn", cells, STEPS_PER_CELL * CELLS[resolution])
        cost = (cells + 1) * CELLS[resolution] / CELLS["coarse"]
        name = f"{kinetics}-{space}-{resolution}"
        models.append(Model(name, LazySolver(build, CHUNK), None if measure_costs else cost, vectorized=True))
    spread = 1 + 0.2**2  # of a lognormal number whose deviation is a fifth of its mean
    inputs = {
        "capacitance": stats.chi2(1, loc=1, scale=0.2),
        "conductance": stats.lognorm(math.sqrt(math.log(spread)), scale=0.33616 / math.sqrt(spread)),
        "current": stats.loguniform(33.6 / 5, 33.6 * 5),
    }
    return Problem(inputs, OUTPUTS, models)


def _solver(reduced: bool, cells: int, steps: int) -> Callable[..., Floats]:
    from hpcmf.problems.neuron.cable import Cable

    return Cable(reduced, cells, steps)
