"""The sections of a sequential design's report."""

from collections.abc import Sequence

import numpy as np

from hpcmf.allocation.result import figure
from hpcmf.campaign.tables import Table
from hpcmf.report.batches import batch_table
from hpcmf.report.design_history import history_plots
from hpcmf.report.design_levels import level_names, level_plot
from hpcmf.report.design_maps import maps
from hpcmf.report.design_view import view_of
from hpcmf.report.parts import Failure, Notice, Part, Report
from hpcmf.report.provenance import title_of, versions
from hpcmf.report.troubles import troubles
from hpcmf.report.utilisation import utilisation
from hpcmf.sequential.domain import CostModel
from hpcmf.sequential.result import DesignResult
from hpcmf.sequential.result import summary as as_text
from hpcmf.sequential.stored import load_design
from hpcmf.store.reading import Stored


def design_report(stored: Stored) -> Report:
    result = load_design(stored)
    summary = result.to_dict()
    cost_label = "cost, core-seconds" if result.frame.levels[0].cost is None else "cost"
    estimates: list[Part] = [as_text(summary).splitlines()[1]]
    if result.history and result.state != "complete":
        estimates.insert(0, Notice("The design is unfinished. This is the estimate so far."))
    failures = [
        Failure(
            f"{run.model}, run {run.index}: {(run.error.strip() or 'no value').splitlines()[-1]}",
            f"Inputs: {dict(zip(result.inputs, run.inputs, strict=True))}\n\n{run.error}",
        )
        for run in result.runs
        if run.failed
    ]
    view = view_of(result)
    sections: dict[str, Sequence[Part]] = {
        "Estimates": estimates,
        "Warnings and failures": troubles(summary, failures),
        "Emulator" if result.threshold is None else "Exceedance map": maps(result, view),
        "Design by level": [level_plot(result, view), _levels(result, cost_label)] if result.runs else [],
        "Uncertainty against cost": history_plots(result, cost_label),
        "Worker utilisation": utilisation(stored.record, batch_table(stored)),
        "Versions": versions(stored.record),
    }
    headline = f"Sequential design, {result.state}: cost {result.cost:,.6g} of {figure(result.budget)}"
    return Report(title_of(stored), headline, summary, sections)


def _levels(result: DesignResult, cost_label: str) -> Table:
    names, levels = level_names(result.frame), result.frame.levels_of(result.runs)
    counts = np.bincount(levels, minlength=len(names))
    costs = np.bincount(levels, CostModel(result.frame, result.runs).of(result.runs), len(names))
    rows = [
        [name, f"{count:,}", f"{cost:,.4g}"] for name, count, cost in zip(names, counts, costs, strict=True)
    ]
    return [["level", "runs", cost_label], *rows]
