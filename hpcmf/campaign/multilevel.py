"""Choosing the finest level for a target mean squared error (Peherstorfer, Gunzburger and Willcox 2018)."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

from hpcmf.arrays import Floats
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.priors import fidelities_of
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.rates import choose_level, fidelity_needed, fit_rates, level_biases


class Verdict(NamedTuple):
    """`tolerance` is the standard error that the bias of model `finest` leaves room for."""

    finest: int
    sufficient: bool
    tolerance: dict[str, float]
    summary: dict[str, Any]
    notes: list[str]


def judge_levels(pilot: GroupSamples, brief: Brief, costs: Floats, mse: float) -> Verdict:
    problem, h = brief.problem, fidelities_of(brief.problem, pilot.group, "`mse`")
    values = {output: pilot.head[problem.outputs.index(output)].T for output in problem.outputs}
    biases = {output: level_biases(h, each) for output, each in values.items()}
    rates = {output: fit_rates(h, costs[list(pilot.group)], each) for output, each in values.items()}
    choices = {output: choose_level(h, biases[output], mse) for output in brief.targets}
    level = min((choice.level for choice in choices.values()), key=lambda each: h[each])
    name, bias = (
        problem.model_names[pilot.group[level]],
        {key: float(each[level]) for key, each in biases.items()},
    )
    notes = []
    for output in (output for output, choice in choices.items() if not choice.sufficient):
        needed = fidelity_needed(h[level], bias[output], rates[output].alpha, mse)
        fix = (
            f"Add a level of fidelity {needed:.2g} or finer."
            if needed
            else "The levels do not seem to converge."
        )
        notes.append(
            f"The finest level, {name!r}, is not enough for a mean squared error of {mse:g}: the bias of "
            f"{output!r} is about {bias[output]:.2g}. {fix}"
        )
    summary = {
        "finest": name,
        "sufficient": not notes,
        "bias": bias,
        "rates": {output: asdict(each) for output, each in rates.items()},
    }
    tolerance = {output: math.sqrt(max(mse - bias[output] ** 2, mse / 2)) for output in brief.targets}
    return Verdict(pilot.group[level], not notes, tolerance, summary, notes)
