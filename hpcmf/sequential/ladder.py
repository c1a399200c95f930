"""A problem's levels of fidelity, from the finest to the coarsest."""

from dataclasses import dataclass

import numpy as np

from hpcmf.errors import InputError, unknown_name
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.sequential.settings import DesignSettings

_CONTINUOUS_LEVELS = 3


@dataclass(frozen=True)
class Level:
    model: str
    fidelity: float  # δ: the model's own parameter where all have one, and otherwise its rank from 0
    noisy: bool
    cost: float | None


def levels_of(problem: Problem, output: str) -> tuple[list[Level], bool]:
    """A level for each model that gives the output, and whether their δ are true fidelity parameters."""
    models = [model for index, model in enumerate(problem.models) if output in problem.outputs_of(index)]
    if len({model.cost is None for model in models}) > 1:
        missing = next(model.name for model in models if model.cost is None)
        raise InputError(
            f"Model {missing!r} has no cost. Give every model one, or none to have them measured."
        )
    given = {model.fidelity for model in models}
    if None not in given and len(given) == len(models):
        levels = [_level(model, model.fidelity or 0.0) for model in models]
        return sorted(levels, key=lambda level: level.fidelity), True
    ranked = [models[0], *sorted(models[1:], key=lambda model: -(model.cost or 0))]
    return [_level(model, rank) for rank, model in enumerate(ranked)], False


def continuous_levels(problem: Problem, settings: DesignSettings, name: str) -> list[Level]:
    """Where an input is the fidelity parameter: the levels of the initial design, which span its range."""
    if name not in problem.inputs.names:
        raise unknown_name("input given as `fidelity`:", name, problem.inputs.names)
    if len(problem.models) > 1 or settings.process == "autoregressive":
        raise InputError("An input as `fidelity` needs a problem with one model, and the additive process.")
    model, marginal = problem.models[0], problem.inputs.marginals.get(name)
    finest, coarsest = (0, 0) if marginal is None else marginal.support()
    if not 0 < finest < coarsest < np.inf:
        raise InputError(
            f"Give the fidelity input {name!r} a positive range, such as stats.uniform(0.1, 0.9)."
        )
    if (model.cost is None) != (settings.cost_exponent is None):
        raise InputError(
            f"Give both the model's cost at the least {name!r} and `cost_exponent`, for a cost that goes as "
            f"{name}^-cost_exponent; or give neither, to have costs measured."
        )
    count = max(len(settings.initial), 2) if isinstance(settings.initial, list) else _CONTINUOUS_LEVELS
    exponent = settings.cost_exponent or 0
    return [
        Level(model.name, delta, model.stochastic, model.cost and model.cost * (finest / delta) ** exponent)
        for delta in np.geomspace(finest, coarsest, count).tolist()
    ]


def _level(model: Model, fidelity: float) -> Level:
    return Level(model.name, float(fidelity), model.stochastic, model.cost and float(model.cost))
