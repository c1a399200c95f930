"""The estimates and their errors against the cost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import HpcmfError
from hpcmf.report.canvas import BLUE, GREY, colour, label, legend_below, logarithmic, new_plot
from hpcmf.report.parts import Notice, Part, Plot
from hpcmf.report.prefixes import is_small, prefix_estimates
from hpcmf.statistics.error_bars import student_factor
from hpcmf.store.reading import Stored

Points = Sequence[Mapping[str, Any]]


def convergence(
    stored: Stored, state: CampaignState, batches: np.ndarray, plotted: Sequence[str], cost_label: str
) -> list[Part]:
    status = stored.status
    if not status.get("mean") or not status["cost"]:
        return []
    points = [point for point in state.history if 0 < point["cost"] < status["cost"]]
    source: Part = "The points are the estimates after each round, and now."
    if state.estimator and is_small(state, batches):
        try:
            points = prefix_estimates(stored, state)
            source = (
                "Each earlier point is estimated again from the pilot and a leading share of every group's "
                "samples. The points share samples, so their errors are not independent."
            )
        except HpcmfError as error:
            source = Notice(f"The points are the estimates after each round, and now. {error}")
    points = [*points, status]
    if len(points) == 1:
        return []
    means = [
        _mean(points, name, number, cost_label)
        for number, name in enumerate(plotted, 1)
        if name not in status["pointwise"] and status["stderr"].get(name)
    ]
    return [source, *_errors(points, plotted, cost_label), *means]


def _series(points: Points, key: str, name: str) -> Floats:
    return np.array([point[key].get(name) for point in points], dtype=float)


def _mean(points: Points, name: str, number: int, cost_label: str) -> Plot:
    costs, mean = [point["cost"] for point in points], _series(points, "mean", name)
    # JSON has no infinity, so a variance that is known exactly has null degrees of freedom.
    dof = np.nan_to_num(_series(points, "dof", name), nan=np.inf)
    reach = student_factor(0.95, dof) * _series(points, "stderr", name)
    figure, axes = new_plot(label(name, 40), cost_label, "estimate")
    axes.fill_between(costs, mean - reach, mean + reach, color=BLUE, alpha=0.18, lw=0)
    axes.axhline(mean[-1], color=GREY, ls=":")
    axes.plot(costs, mean, "o-", color=BLUE)
    logarithmic(axes.xaxis)
    # The pilot's interval alone can be a hundred times as wide as the others.
    later = (abs(mean - mean[-1]) + reach)[1:]
    if len(points) > 2 and 0 < (limit := 1.6 * np.nan_to_num(later).max()) < reach[0]:
        axes.set_ylim(mean[-1] - limit, mean[-1] + limit)
    return Plot(f"convergence-{number}", figure, f"The estimate of {name}, with its 95% interval.")


def _errors(points: Points, plotted: Sequence[str], cost_label: str) -> list[Plot]:
    costs = np.array([point["cost"] for point in points])
    errors = {name: series for name in plotted if (series := _series(points, "stderr", name))[-1] > 0}
    if not errors:
        return []
    alone, entries = len(errors) == 1, []
    figure, axes = new_plot("Standard error", cost_label, "stderr" if alone else "stderr over its last value")
    for index, (name, series) in enumerate(errors.items()):
        shown = np.where(series > 0, series, np.nan) / (1 if alone else series[-1])
        entries.append((label(name), axes.plot(costs, shown, "o-", color=colour(index))[0]))
    entries.append(
        ("1 / √cost", axes.plot(costs, shown[-1] * np.sqrt(costs[-1] / costs), ":", color=GREY)[0])
    )
    logarithmic(axes.xaxis, axes.yaxis)
    legend_below(figure, entries)
    caption = "The dotted line has the slope that independent samples settle to once the pilot is paid for."
    return [Plot("stderr", figure, caption)]
