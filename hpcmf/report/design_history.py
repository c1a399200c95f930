"""A design's estimate and uncertainty against the cost."""

import numpy as np

from hpcmf.report.canvas import BLUE, logarithmic, new_plot
from hpcmf.report.parts import Plot
from hpcmf.sequential.result import DesignResult


def history_plots(result: DesignResult, cost_label: str) -> list[Plot]:
    if not result.history:
        return []
    costs = [step.cost for step in result.history]
    spread = np.sqrt([max(step.uncertainty, 0) for step in result.history])
    style = "o-" if len(costs) < 60 else "-"
    figure, axes = new_plot("Uncertainty", cost_label, "√H")
    axes.plot(costs, spread, style, color=BLUE)
    if spread.min() > 0:
        logarithmic(axes.yaxis)
    of = "mean output" if result.threshold is None else "chance of exceedance"
    plots = [Plot("uncertainty", figure, f"H is the integrated posterior variance of the {of}.")]
    if result.threshold is not None:
        chance = np.array([step.probability for step in result.history])
        figure, axes = new_plot("Probability of exceedance", cost_label, "probability")
        axes.fill_between(
            costs, (chance - spread).clip(0), (chance + spread).clip(max=1), color=BLUE, alpha=0.18, lw=0
        )
        axes.plot(costs, chance, style, color=BLUE)
        plots.append(
            Plot(
                "probability",
                figure,
                "The band is √H to either side. It leaves out the error of the integration.",
            )
        )
    return plots
