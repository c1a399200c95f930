"""Checking a problem and its settings, and resolving them into the set-up of a design."""

from pathlib import Path

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.sequential.domain import SLACK, CostModel, Domain, Level
from hpcmf.sequential.initial import default_sizes, existing_runs, given_sizes, hypercube_runs
from hpcmf.sequential.settings import MAX_INPUTS, DesignSettings, Draw
from hpcmf.sequential.space import Space, weighted_points
from hpcmf.sequential.state import DesignSetup

_CONTINUOUS_LEVELS = 3  # the ends of δ's range, and one between to show the error's order


def setup_of(problem: Problem, settings: DesignSettings, sizes: list[int] | None = None) -> DesignSetup:
    """`sizes` are those of a design that has begun, whose default a larger budget must not change."""
    budget, space = settings.budget.amount_for(problem), Space(problem.inputs, settings.fixed)
    domain = _domain(problem, settings, space)
    if settings.measure is not None:
        measure = space.given(*weighted_points(domain, settings))
    elif settings.weights is not None:
        raise InputError("`weights` needs the points that they belong to, as `measure`.")
    else:
        measure = space.distribution(settings.integration_points, settings.generator(Draw.MEASURE))
    existing = existing_runs(domain, settings.initial) if isinstance(settings.initial, Path) else []
    if isinstance(settings.initial, Path):
        sizes = [0] * len(domain.levels)
    elif settings.initial is not None:
        sizes = given_sizes(domain, settings.initial)
    elif sizes is None:
        sizes = default_sizes(domain, budget, settings.max_runs)
    if (count := sum(sizes) + len(existing)) > settings.max_runs:
        raise InputError(f"The initial design has {count} runs. Raise `max_runs` from {settings.max_runs}.")
    planned = hypercube_runs(domain, space, sizes, settings.generator(Draw.INITIAL))
    costs = CostModel(domain, existing)
    if (cost := costs.of(existing if costs.measured else existing + planned).sum()) > budget * SLACK:
        raise InputError(
            f"The initial design costs {cost:.6g}, and counts towards the budget of {budget:.6g}. "
            "Raise the budget, or give fewer runs as `initial`."
        )
    allowed = _allowed(domain, settings)
    return DesignSetup(problem, settings, budget, domain, space, measure, allowed, sizes, planned, existing)


def _domain(problem: Problem, settings: DesignSettings, space: Space) -> Domain:
    if not 0 < len(problem.inputs) - (settings.fidelity is not None) <= MAX_INPUTS:
        raise InputError(f"A design needs a problem with 1 to {MAX_INPUTS} inputs besides its fidelity.")
    output = _output(problem, settings.output)
    if settings.fidelity is not None:
        if settings.fidelity in settings.fixed:
            raise InputError(
                f"The design chooses {settings.fidelity!r}. Move it from `fixed` to `reference`."
            )
        levels, parametric = continuous_levels(problem, settings, settings.fidelity), True
    elif settings.cost_exponent is not None:
        raise InputError("`cost_exponent` needs `fidelity`, the name of the input that sets the accuracy.")
    else:
        levels, parametric = model_levels(problem, output)
    hierarchy = settings.fidelity is not None or (parametric and len(levels) > 2)
    process = settings.process or ("additive" if hierarchy else "autoregressive")
    reference = problem.model_names[0] if settings.reference is None else settings.reference
    if isinstance(reference, str):
        reference = _fidelity_of(reference, levels)
    elif not (parametric and process == "additive"):
        raise InputError(
            'A number as `reference` needs process = "additive" and a different `fidelity` on every model. '
            "Otherwise give a model's name."
        )
    centres, spans = space.extent()
    names, threshold = list(problem.inputs.names), settings.threshold
    return Domain(
        names, output, threshold, centres, spans, levels, parametric, settings.fidelity, reference, process,
        settings.smoothness,
    )  # fmt: skip


def _output(problem: Problem, name: str | None) -> str:
    if name is None and len(problem.outputs) > 1:
        raise InputError(
            f"A design follows one output. Set `output` to one of: {', '.join(problem.outputs)}."
        )
    output = problem.outputs[0] if name is None else name
    if output not in problem.outputs:
        raise unknown_name("output", output, problem.outputs)
    if output in problem.fields:
        raise InputError(
            f"A design needs a scalar output, and {output!r} is a field. Add one, such as its peak."
        )
    return output


def _allowed(domain: Domain, settings: DesignSettings) -> Floats:
    chosen = [_fidelity_of(name, domain.levels) for name in settings.levels or ()]
    return np.unique(chosen) if chosen and domain.fidelity_input is None else domain.choices


def _fidelity_of(model: str, levels: list[Level]) -> float:
    for level in levels:
        if level.model == model:
            return level.fidelity
    raise unknown_name("model", model, [level.model for level in levels])


def model_levels(problem: Problem, output: str) -> tuple[list[Level], bool]:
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
