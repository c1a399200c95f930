"""Worker utilisation over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcmf.campaign.tables import Table
from hpcmf.report.activity import Activity, activity_of
from hpcmf.report.canvas import COLOURS, INK, label, legend_below, new_plot
from hpcmf.report.parts import Part, Plot

UNITS = {"hours": 3600, "minutes": 60, "seconds": 1}


def utilisation(record: Mapping[str, Any], batches: np.ndarray) -> list[Part]:
    if not batches["seconds"].sum() or not record.get("jobs"):
        return []
    activity = activity_of(batches, record["jobs"])
    unit = next((name for name, size in UNITS.items() if activity.edges[-1] > 3 * size), "seconds")
    figure, axes = new_plot("Busy workers", f"running time, {unit}", "workers")
    totals = activity.busy.sum(axis=1)
    order = [model for model in np.argsort(-totals, kind="stable") if totals[model] > 0]
    count = len(order) if len(order) <= len(COLOURS) else len(COLOURS) - 1
    named, others = order[:count], order[count:]
    layers = [(label(record["models"][model]), activity.busy[model]) for model in sorted(named)]
    layers += [(f"{len(others)} others", activity.busy[others].sum(axis=0))] if others else []
    entries, below, edges = [], np.zeros(activity.busy.shape[1]), activity.edges / UNITS[unit]
    for (name, busy), colour in zip(layers, COLOURS, strict=False):
        entries.append(
            (name, axes.stairs(below + busy, edges, baseline=below, fill=True, color=colour, lw=0))
        )
        below = below + busy
    available = axes.stairs(activity.workers, activity.jobs / UNITS[unit], baseline=None, color=INK, ls="--")
    axes.vlines(activity.jobs[1:-1] / UNITS[unit], 0, activity.workers[1:], color=INK, lw=0.6)
    axes.set(xlim=(0, edges[-1]), ylim=(0, 1.06 * activity.workers.max()))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure, [*entries, ("available", available)])
    caption = "Workers are busy while in a model. The rest is set-up, planning and waiting."
    caption += " The jobs are set end to end, without the time between them." * (len(activity.workers) > 1)
    return [Plot("utilisation", figure, caption), _jobs(activity, unit)]


def _jobs(activity: Activity, unit: str) -> Table:
    jobs = zip(activity.workers, np.diff(activity.jobs), activity.worked, strict=True)
    rows = [
        [str(number), f"{workers:,.0f}", f"{seconds / UNITS[unit]:,.4g}", f"{worked / workers / seconds:.0%}"]
        for number, (workers, seconds, worked) in enumerate(jobs, 1)
    ]
    return [["job", "workers", unit, "busy"], *rows]
