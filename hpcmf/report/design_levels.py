"""Where a design ran each level of fidelity."""

import numpy as np
from matplotlib.axes import Axes

from hpcmf.arrays import Floats
from hpcmf.report.canvas import COLOURS, INK, Entries, colour, label, legend_below, new_plot
from hpcmf.report.design_view import View
from hpcmf.report.parts import Plot
from hpcmf.sequential.domain import Domain
from hpcmf.sequential.result import DesignResult


def level_names(domain: Domain) -> list[str]:
    if domain.fidelity_input is None:
        return [level.model for level in domain.levels]
    return [f"{domain.fidelity_input} near {level.fidelity:.4g}" for level in domain.levels]


def draw_runs(axes: Axes, result: DesignResult, column: int, y: Floats) -> Entries:
    """Finer levels are larger, and on top. The initial design is hollow."""
    x, levels = np.array([run.inputs[column] for run in result.runs]), result.frame.levels_of(result.runs)
    failed, names = np.array([run.failed for run in result.runs]), level_names(result.frame)
    chosen = np.arange(len(x)) >= (result.history[0].count if result.history else len(x))
    entries: Entries = []
    for place, level in enumerate(np.unique(levels).tolist()):
        own, size = (levels == level) & ~failed, 6.5 - 3 * level / len(names)
        style = {
            "color": colour(place),
            "marker": "os^"[place // len(COLOURS) % 3],
            "ls": "",
            "ms": size,
            "zorder": 3 - level / len(names),
        }
        axes.plot(x[own & ~chosen], y[own & ~chosen], mfc="none", mew=0.8, **style)
        entries.append((label(names[level]), axes.plot(x[own & chosen], y[own & chosen], mew=0, **style)[0]))
    if np.isfinite(y[failed]).any():
        entries.append(("failed", axes.plot(x[failed], y[failed], "x", color=INK, ms=6)[0]))
    return entries


def level_plot(result: DesignResult, view: View) -> Plot:
    names = [label(result.inputs[column]) for column in view.columns]
    if len(names) == 1:
        figure, axes = new_plot("Runs by level", names[0], "order of the runs", height=3.6)
        axes.locator_params(axis="y", integer=True)
        y = np.arange(1.0, len(result.runs) + 1)
    else:
        figure, axes = new_plot("Runs by level", names[0], names[1], height=3.6)
        y = np.array([run.inputs[view.columns[1]] for run in result.runs])
    legend_below(figure, draw_runs(axes, result, view.columns[0], y))
    caption = "Hollow marks are the initial design and filled ones came later."
    return Plot("design", figure, caption + " The other inputs are not shown." * bool(view.hidden))
