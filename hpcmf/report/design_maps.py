"""The emulator, and the chance of exceedance, over one or two inputs."""

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.report.canvas import BLUE, COLOURS, INK, label, legend_below, new_plot
from hpcmf.report.design_levels import draw_runs
from hpcmf.report.design_view import View
from hpcmf.report.parts import Part, Plot
from hpcmf.sequential.result import DesignResult

LINE_POINTS, MAP_POINTS = 400, 64


def maps(result: DesignResult, view: View) -> list[Part]:
    if not result.history:
        return []
    parts: list[Part] = []
    if view.hidden:
        held = ", ".join(f"{result.inputs[column]} = {view.held[column]:.4g}" for column in view.hidden)
        parts.append(f"This is a slice along the inputs that matter most, at {held}.")
    return [*parts, *(_curves if len(view.columns) == 1 else _surfaces)(result, view)]


def _chance(result: DesignResult) -> str:
    return f"P({label(result.output)} > {result.threshold:.6g})"


def _curves(result: DesignResult, view: View) -> list[Plot]:
    (x,), points = view.grid(LINE_POINTS)
    name, plots = label(result.inputs[view.columns[0]]), []
    if result.threshold is not None:
        figure, axes = new_plot(_chance(result), name, "probability", height=3.4)
        axes.fill_between(x, chance := result.exceedance(points), color=COLOURS[3], alpha=0.2, lw=0)
        axes.plot(x, chance, color=COLOURS[3])
        axes.set_ylim(-0.03, 1.03)
        plots.append(
            Plot(
                "exceedance", figure, "The chance that a run at the reference fidelity exceeds the threshold."
            )
        )
    mean, sd = result.predict(points)
    figure, axes = new_plot("Emulator", name, label(result.output))
    axes.fill_between(x, mean - 2 * sd, mean + 2 * sd, color=BLUE, alpha=0.18, lw=0)
    entries = [("mean", axes.plot(x, mean, color=BLUE)[0])]
    if result.threshold is not None:
        entries.append(("threshold", axes.axhline(result.threshold, color=INK, ls=":")))
    if not view.hidden:
        entries += draw_runs(axes, result, view.columns[0], np.array([run.value for run in result.runs]))
    legend_below(figure, entries)
    return [*plots, Plot("emulator", figure, "The mean output, with two standard deviations to either side.")]


def _surfaces(result: DesignResult, view: View) -> list[Plot]:
    lines, points = view.grid(MAP_POINTS)
    mean, sd = result.predict(points)

    def surface(
        name: str, title: str, values: Floats, levels: Floats | int, colours: str, caption: str
    ) -> Plot:
        x, y = (label(result.inputs[column]) for column in view.columns)
        figure, axes = new_plot(title, x, y, height=3.8, grid=False)
        filled = axes.contourf(*lines, values.reshape(MAP_POINTS, -1), levels, cmap=colours)
        figure.colorbar(filled, aspect=30, pad=0.02).ax.tick_params(labelsize=8.5)
        if result.threshold is not None and mean.min() < result.threshold < mean.max():
            axes.contour(*lines, mean.reshape(MAP_POINTS, -1), [result.threshold], colors=INK, linestyles="-")
            caption += " On the dark line the mean output equals the threshold."
        return Plot(name, figure, caption)

    output = label(result.output)
    emulator = surface("emulator", f"Mean of {output}", mean, 12, "YlGnBu", "The emulator's mean output.")
    if result.threshold is None:
        caption = "The standard deviation of the emulator's mean."
        return [emulator, surface("emulator-sd", f"Uncertainty of {output}", sd, 12, "OrRd", caption)]
    caption = "The chance that a run at the reference fidelity exceeds the threshold."
    chance = result.exceedance(points)
    return [surface("exceedance", _chance(result), chance, np.linspace(0, 1, 11), "OrRd", caption), emulator]
