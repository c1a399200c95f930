"""The error that each method would reach at each cost."""

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.result import figure as figure_text
from hpcmf.arrays import Floats
from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.report.canvas import COLOURS, GREY, INK, label, legend_below, logarithmic, new_plot
from hpcmf.report.front_curves import curves_of, requests_of
from hpcmf.report.parts import Part, Plot

# Each line is thinner than the one before, so all stay in sight where they coincide.
INKS = {"mc": GREY, "mlmc": COLOURS[3], "mfmc": COLOURS[2], "acv-is": COLOURS[1], "mlblue": COLOURS[0]}
# The lines go on to this many times the campaign's cost.
BEYOND = 10


def front(ensemble: Ensemble | None, state: CampaignState, result: Result, cost_label: str) -> list[Part]:
    if ensemble is None or len(ensemble.models) == 1:
        return []
    budget = BEYOND * max(result.cost, float(ensemble.costs.sum()))
    requests = requests_of(ensemble, state, budget)
    curves, refusals = curves_of(ensemble, requests)
    if not curves:
        return []
    alone = len(ensemble.outputs) == 1
    scale = 1 if alone else np.sqrt(ensemble.variance)
    error_label = f"stderr of {label(ensemble.outputs[0])}" if alone else "largest stderr / sd"
    figure, axes = new_plot("Predicted error of each method", cost_label, error_label, height=3.6)
    worst = {method: (errors / scale).max(axis=1) for method, (_, errors) in curves.items()}
    entries = [
        (method, axes.plot(costs, worst[method], color=INKS[method], lw=4 - 0.7 * place)[0])
        for place, (method, (costs, _)) in enumerate(curves.items())
    ]
    reached = (np.array([result.stderr.get(name, np.nan) for name in ensemble.outputs]) / scale).max()
    if reached > 0 and result.cost:
        entries.append(
            ("this campaign", axes.plot(result.cost, reached, "*", color=INK, ms=12, mec="white")[0])
        )
    logarithmic(axes.xaxis, axes.yaxis)
    legend_below(figure, entries)
    caption = (
        "Allocations in whole samples for the plotted outputs, as if the measured covariances were exact and "
        "no pilot were needed. "
    )
    if state.goal.get("sampling") == "qmc":
        caption += "The lines are for independent samples, so scrambled points can lie far below them."
    else:
        caption += "So a real campaign usually lies above its method's line."
    if (size := requests[-1].max_group_size or len(ensemble.models)) < len(ensemble.models):
        caption += f" MLBLUE's groups have at most {size} models, as in a campaign with these settings."
    table = [["method", "cost to reach this campaign's error"]]
    if reached > 0:
        table += [
            [method, _cost_for(reached, curves[method][0], worst[method], budget)]
            for method in reversed(curves)
        ]
    return [Plot("front", figure, caption), *([table] if table[1:] else []), *refusals]


def _cost_for(error: float, costs: Floats, errors: Floats, budget: float) -> str:
    """Read off the line, which is prolonged only if it has settled to 1 / √cost."""
    falling = errors <= np.minimum.accumulate(errors)
    x, y, goal = np.log(costs[falling]), -np.log(np.maximum(errors[falling], 1e-300)), -np.log(error)
    settled = len(x) > 1 and np.isclose(2 * (y[-1] - y[-2]), x[-1] - x[-2], rtol=0.02)
    capped = costs[-1] < budget * (1 - 1 / BEYOND)
    if goal > y[-1] and (capped or not settled):
        return f"over {_rounded(budget)}"
    return _rounded(np.exp(np.interp(goal, y, x) + 2 * max(goal - y[-1], 0)))


def _rounded(cost: float) -> str:
    return figure_text(float(f"{cost:.2g}"))
