"""Choosing the finest level for a target mean squared error (Peherstorfer, Gunzburger and Willcox 2018)."""

from dataclasses import asdict
from typing import Any

from hpcmf.arrays import Floats
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.priors import fidelities_of
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.rates import choose_level, fidelity_needed, fit_rates, level_biases


def finest_level(
    pilot: GroupSamples, campaign: Campaign, costs: Floats, mse: float
) -> tuple[int, dict[str, Any], list[str]]:
    """The coarsest model whose bias is small enough, a summary for the result, and notes if there is none."""
    problem, h = campaign.problem, fidelities_of(campaign.problem, pilot.group, "`mse`")
    values = {output: pilot.head[problem.outputs.index(output)].T for output in problem.outputs}
    biases = {output: level_biases(h, each) for output, each in values.items()}
    rates = {output: fit_rates(h, costs[list(pilot.group)], each) for output, each in values.items()}
    choices = {output: choose_level(h, biases[output], mse) for output in campaign.targets}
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
    return pilot.group[level], summary, notes
