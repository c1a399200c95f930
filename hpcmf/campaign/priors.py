"""Covariances that do not come from sampling the models: known statistics, and Richardson extrapolation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble, repaired
from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.problem import Problem
from hpcmf.statistics.covariance import Prior
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.quantities import Features
from hpcmf.statistics.richardson import extrapolate_covariance

# How many samples each is worth, against those that the campaign goes on to take.
KNOWN_DOF, EXTRAPOLATED_DOF = 100.0, 5.0


def known_prior(
    known: Ensemble, problem: Problem, active: Sequence[int], features: Features
) -> tuple[Prior, list[float], list[str]]:
    """The prior, the quantities' means or NaN, and notes on any repair."""
    models = _own_names(known.models, problem.model_names)
    outputs = _own_names(known.outputs, problem.outputs)
    for name in models:
        if name not in problem.model_names:
            raise unknown_name("model in the known statistics:", name, problem.model_names)
    wanted = [problem.model_names[model] for model in active]
    if wanted[0] not in models:
        raise InputError(f"The known statistics lack the high-fidelity model {wanted[0]!r}. Add it.")
    covariance, notes = repaired(known, note_repeats=False)
    padded = np.pad(covariance, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan)
    order = [models.index(name) if name in models else -1 for name in wanted]
    notes += [
        f"The known statistics lack model {name!r}, so it is not used."
        for name in wanted
        if name not in models
    ]
    by_feature: dict[Any, Floats] = {}
    for quantity in features.quantities:
        if quantity.name in outputs and (quantity.kind != "sd" or known.means is not None):
            s = outputs.index(quantity.name)
            scale = 4 * known.means[s] ** 2 if quantity.kind == "sd" and known.means is not None else 1
            by_feature.setdefault(quantity.feature, padded[s][np.ix_(order, order)] * scale)
    for quantity in features.quantities:
        if quantity.feature not in by_feature:
            raise InputError(
                f"The known statistics cover {', '.join(outputs)}, but not {quantity.name!r}. Use a pilot, "
                "or the statistics of a campaign that estimated it."
            )
    given = {} if known.means is None else dict(zip(outputs, known.means, strict=True))
    means = [float(given.get(quantity.name, np.nan)) for quantity in features.quantities]
    return Prior(np.array([by_feature[feature] for feature in features.all]), KNOWN_DOF), means, notes


def _own_names(given: Sequence[str], own: Sequence[str]) -> list[str]:
    """Statistics that name nothing are taken to be in the problem's order."""
    unnamed = all(name in (f"f{i}", f"output{i}", "output") for i, name in enumerate(given, 1))
    return list(own if unnamed and len(given) == len(own) and not set(given) & set(own) else given)


def fidelities_of(problem: Problem, models: Sequence[int], purpose: str) -> Floats:
    for model in models:
        if problem.models[model].fidelity is None:
            raise InputError(
                f"{purpose} needs a `fidelity`, the mesh size, on model {problem.model_names[model]!r}."
            )
    return np.array([problem.models[model].fidelity for model in models])


def extrapolated_prior(pilot: GroupSamples, problem: Problem, active: Sequence[int]) -> Prior:
    """For the active models that are not in the pilot's group."""
    values = np.full((len(pilot.head), len(active), pilot.head.shape[-1]), np.nan)
    values[:, [active.index(model) for model in pilot.group]] = pilot.head
    fidelities = fidelities_of(problem, active, "`extrapolate`")
    return Prior(np.array([extrapolate_covariance(fidelities, each.T) for each in values]), EXTRAPOLATED_DOF)


def extrapolated_costs(costs: Floats, problem: Problem, active: Sequence[int]) -> Floats:
    """Costs not yet measured follow the power law through the two finest that are."""
    timed = [model for model in active if not np.isnan(costs[model])]
    if (
        len(timed) == len(active)
        or len(timed) < 2
        or not all(problem.models[model].fidelity for model in active)
    ):
        return costs
    h = np.array([model.fidelity or np.nan for model in problem.models])
    finest, coarser = sorted(timed, key=lambda model: h[model])[:2]
    power = max(np.log(costs[finest] / costs[coarser]) / np.log(h[coarser] / h[finest]), 1)
    return np.where(np.isnan(costs), costs[finest] * (h[finest] / h) ** power, costs)
