"""The sections of a Monte Carlo campaign's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.tables import headline, remarks, tables
from hpcmf.errors import InputError, unknown_name
from hpcmf.report.batches import batch_table
from hpcmf.report.convergence import convergence
from hpcmf.report.correlations import correlations
from hpcmf.report.fields import field_plots
from hpcmf.report.front import front
from hpcmf.report.parts import Failure, Notice, Part, Report
from hpcmf.report.provenance import title_of, versions
from hpcmf.report.spending import spending
from hpcmf.report.troubles import troubles
from hpcmf.report.utilisation import utilisation
from hpcmf.store.reading import Stored

PLOTTED, MOST_PLOTTED = 6, 24


def campaign_report(stored: Stored, plot: Sequence[str]) -> Report:
    result = Result(stored.status, stored.directory)
    summary, record, state = result.to_dict(), stored.record, CampaignState.from_json(stored.state)
    names = state.quantities or record["layout"]["outputs"]
    plotted = _plotted(names, state.goal, plot)
    ensemble = _ensemble(stored.status.get("statistics"), plotted)
    models = [table for table in tables(summary) if table[0][0] == "model"]
    estimates: list[Part] = [table for table in tables(summary) if table not in models]
    if not result.mean:
        estimates.insert(0, "There is no estimate yet.")
    elif result.state != "complete":
        estimates.insert(0, Notice("The campaign is unfinished. These are the estimates so far."))
    if len(plotted) < len(names):
        estimates.append(
            f"The figures show {len(plotted)} of these {len(names)}. --plot NAME chooses others."
        )
    unit = summary.get("cost_unit")
    cost_label = f"cost, {unit}" if unit else "cost"
    groups = [[", ".join(group["models"]), f"{group['samples']:,}"] for group in result.groups]
    batches = batch_table(stored)
    sections: dict[str, Sequence[Part]] = {
        "Estimates": [*estimates, *remarks(summary)],
        "Warnings and failures": troubles(summary, [_failure(each) for each in summary.get("failures", ())]),
        "Fields": field_plots(result, plotted, record),
        "Model correlations": correlations(ensemble, cost_label),
        "Where the cost went": [
            *spending(
                {
                    name: count * (summary["model_costs"][name] or 0)
                    for name, count in result.evaluations.items()
                },
                cost_label,
            ),
            *models,
            *([[["group", "samples"], *groups]] if groups else []),
        ],
        "Convergence": convergence(stored, state, batches, plotted, cost_label),
        "Cost against error": front(ensemble, state, result, cost_label),
        "Worker utilisation": utilisation(record, batches),
        "Versions": versions(record),
    }
    return Report(title_of(stored), headline(summary), summary, sections)


def _plotted(names: Sequence[str], goal: Mapping[str, Any], wanted: Sequence[str]) -> list[str]:
    """Unless the user chooses, those that the allocation served come first."""
    for name in wanted:
        if name not in names:
            raise unknown_name("output", name, names)
    if len(set(wanted)) > MOST_PLOTTED:
        raise InputError(f"A report plots up to {MOST_PLOTTED} outputs. Write several, with --output.")
    tolerance = goal.get("tolerance")
    targets = tolerance if isinstance(tolerance, dict) else goal.get("targets", ())
    return list(dict.fromkeys(wanted)) or sorted(names, key=lambda name: name not in targets)[:PLOTTED]


def _ensemble(statistics: Mapping[str, Any] | None, plotted: Sequence[str]) -> Ensemble | None:
    """Of the plotted quantities that vary."""
    if statistics is None:
        return None
    known = dict(zip(statistics["outputs"], statistics["covariance"], strict=True))
    outputs = tuple(name for name in plotted if name in known and known[name][0][0])
    if not outputs:
        return None
    covariance = np.array([known[name] for name in outputs], dtype=float)
    return Ensemble(statistics["models"], outputs, statistics["costs"], covariance)


def _failure(failure: Mapping[str, Any]) -> Failure:
    return Failure(
        f"{failure['model']}, sample {failure['address']}: {failure['message']}",
        f"Inputs: {failure['inputs']}\n\n{failure['traceback']}",
    )
