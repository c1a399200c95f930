"""A problem and its settings, checked and resolved into what the planner needs."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.problem import Problem
from hpcmf.sequential import initial
from hpcmf.sequential.costs import Costs
from hpcmf.sequential.earlier import earlier_runs
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.ladder import Level, continuous_levels, levels_of
from hpcmf.sequential.measures import weighted_points
from hpcmf.sequential.runs import Run
from hpcmf.sequential.settings import MAX_INPUTS, DesignSettings
from hpcmf.sequential.space import Measure, Space

SLACK = 1 + 1e-9  # lets costs that add up to the budget do so despite rounding


class Draw(IntEnum):
    """What random numbers are for. Each use has its own generator, so a restart draws the same ones."""

    MEASURE, INITIAL, FIT, SEARCH = range(4)


def generator(seed: int, draw: Draw, step: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, draw, step])


@dataclass(frozen=True)
class Study:
    settings: DesignSettings
    budget: float
    frame: Frame
    space: Space
    measure: Measure
    allowed: Floats  # the fidelities at which runs may be added
    sizes: list[int]  # of the initial design, per level
    initial: list[Run]
    earlier: list[Run]


def study_of(
    problem: Problem, settings: DesignSettings, budget: float, sizes: list[int] | None = None
) -> Study:
    """`sizes` are those of a design that has begun, whose default a larger budget must not change."""
    space = Space(problem.inputs, settings.fixed)
    frame = _frame(problem, settings, space)
    if settings.measure is not None:
        measure = space.given(*weighted_points(frame, settings))
    elif settings.weights is not None:
        raise InputError("`weights` needs the points that they belong to, as `measure`.")
    else:
        measure = space.distribution(settings.integration_points, generator(settings.seed, Draw.MEASURE))
    earlier = earlier_runs(frame, settings.initial) if isinstance(settings.initial, Path) else []
    if isinstance(settings.initial, Path):
        sizes = [0] * len(frame.levels)
    elif settings.initial is not None:
        sizes = initial.given_sizes(frame, settings.initial)
    elif sizes is None:
        sizes = initial.default_sizes(frame, budget, settings.max_runs)
    if (count := sum(sizes) + len(earlier)) > settings.max_runs:
        raise InputError(f"The initial design has {count} runs. Raise `max_runs` from {settings.max_runs}.")
    planned = initial.hypercube_runs(frame, space, sizes, generator(settings.seed, Draw.INITIAL))
    costs = Costs(frame, earlier)
    if (cost := costs.of(earlier if costs.measured else earlier + planned).sum()) > budget * SLACK:
        raise InputError(
            f"The initial design costs {cost:.6g}, and counts towards the budget of {budget:.6g}. "
            "Raise the budget, or give fewer runs as `initial`."
        )
    return Study(settings, budget, frame, space, measure, _allowed(frame, settings), sizes, planned, earlier)


def _frame(problem: Problem, settings: DesignSettings, space: Space) -> Frame:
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
        levels, parametric = levels_of(problem, output)
    ladder = settings.fidelity is not None or (parametric and len(levels) > 2)
    process = settings.process or ("additive" if ladder else "autoregressive")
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
    return Frame(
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


def _allowed(frame: Frame, settings: DesignSettings) -> Floats:
    chosen = [_fidelity_of(name, frame.levels) for name in settings.levels or ()]
    return np.unique(chosen) if chosen and frame.fidelity_input is None else frame.choices


def _fidelity_of(model: str, levels: list[Level]) -> float:
    for level in levels:
        if level.model == model:
            return level.fidelity
    raise unknown_name("model", model, [level.model for level in levels])
