"""The mean of each output that is a field."""

from collections.abc import Sequence

import numpy as np

from hpcmf.campaign.result import Result
from hpcmf.report.canvas import BLUE, label, new_plot
from hpcmf.report.parts import Plot

MOST_DRAWN_AS_LINES = 2000


def field_plots(result: Result, plotted: Sequence[str]) -> list[Plot]:
    plots, intervals = [], result.interval()
    for number, name in enumerate(plotted, 1):
        if np.ndim(mean := result.mean.get(name, 0)):
            figure, axes = new_plot(label(name), "entry", "mean")
            entries, many = np.arange(len(mean)), len(mean) > MOST_DRAWN_AS_LINES
            axes.fill_between(entries, *intervals[name], color=BLUE, alpha=0.25, lw=0, rasterized=many)
            axes.plot(entries, mean, color=BLUE, lw=1, marker="o" if len(mean) < 30 else "", rasterized=many)
            plots.append(
                Plot(f"field-{number}", figure, f"The mean of {name}, with each entry's 95% interval.")
            )
    return plots
