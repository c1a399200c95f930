"""The sections of a Monte Carlo campaign's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.campaign.ranking import index_keys, ranked_table, rankings
from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.tables import headline, remarks, tables
from hpcmf.errors import InputError, unknown_name
from hpcmf.report.answer import answer, estimate_sentences, halving_sentence, index_sentence
from hpcmf.report.batches import batch_table
from hpcmf.report.convergence import convergence
from hpcmf.report.correlations import correlations
from hpcmf.report.fields import field_plots
from hpcmf.report.findings import Findings
from hpcmf.report.first_look import look_sentence
from hpcmf.report.front import front
from hpcmf.report.indices import indices
from hpcmf.report.parts import Failure, Part, Report
from hpcmf.report.prefixes import is_small
from hpcmf.report.provenance import title_of, versions
from hpcmf.report.spending import spending
from hpcmf.report.troubles import troubles
from hpcmf.report.utilisation import utilisation
from hpcmf.store.reading import Stored

PLOTTED, MOST_PLOTTED, DISTRIBUTIONS = 6, 24, 3


def campaign_report(stored: Stored, plot: Sequence[str], result: Result | None = None) -> Report:
    """`result` may hold more quantities and quantiles than the campaign's own."""
    result = result or Result(stored.status, stored.directory)
    summary, record, state = result.to_dict(), stored.record, CampaignState.from_json(stored.state)
    outputs, ranked, keys = record["layout"]["outputs"], rankings(summary), index_keys(summary)
    own = state.quantities or outputs
    names, targets = [name for name in own if name not in keys], _targets(state.goal) or own
    leaders = [rows[0].total for rows in ranked.values() if rows[0].total in own]
    plotted = _plotted(own, plot) or sorted(names, key=lambda name: name not in targets)[:PLOTTED]
    drawn = [name for name in plotted if name in outputs] or outputs[:1]
    batches = batch_table(stored)
    most = len(plot) or (DISTRIBUTIONS if state.estimator and is_small(state, batches) else 1)
    found = Findings(stored, state, result, list(dict.fromkeys([*plotted, *drawn])), most)
    statistics = stored.status.get("statistics")
    # Methods are compared on what the campaign was for, which with indices is the one known least well.
    worst = sorted(keys & set(own), key=lambda key: (-(summary["stderr"][key] or 0), key))[:1]
    ensemble = _ensemble(statistics, worst or plotted)
    models = [table for table in tables(summary) if table[0][0] == "model"]
    elsewhere = [*models, *(ranked_table(summary, *each) for each in ranked.items())]
    estimates: list[Part] = [table for table in tables(summary) if table not in elsewhere]
    if not plot and len(plotted) < len(names):
        estimates.append(
            f"The figures show {len(plotted)} of these {len(names)}. --plot NAME chooses others."
        )
    told = [*plotted, *(name for name in result.mean if name not in own)]
    matters = [index_sentence(summary, name, ranked[name]) for name in list(ranked)[:PLOTTED]]
    matters += [look_sentence(found.hand, look) for look in found.looks.values() if look.output not in ranked]
    unit, scrambled = summary.get("cost_unit"), state.goal.get("sampling") == "qmc"
    cost_label = f"cost, {unit}" if unit else "cost"
    groups = [[", ".join(group["models"]), f"{group['samples']:,}"] for group in result.groups]
    sections: dict[str, Sequence[Part]] = {
        "The answer": answer(
            summary,
            estimate_sentences(summary, told, outputs, list(found.distributions.values())),
            matters,
            halving_sentence(summary, ensemble, state.goal.get("max_samples", {}), scrambled),
            targets,
            scrambled,
        ),
        "Estimates": [*estimates, *remarks(summary)],
        "Warnings and failures": troubles(summary, [_failure(each) for each in summary.get("failures", ())]),
        "Fields": field_plots(result, plotted, record),
        "Sobol' indices": indices(summary, plotted),
        "Distribution": found.distribution_section(),
        "First look at the inputs": found.first_look_section(bool(ranked)),
        "Inputs": found.inputs_section(),
        "Model correlations": correlations(_ensemble(statistics, drawn), cost_label),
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
        "Convergence": convergence(
            stored, state, batches, plotted if plot else [*plotted, *leaders][:PLOTTED], cost_label
        ),
        "Cost against error": front(ensemble, state, result, cost_label),
        "Worker utilisation": utilisation(record, batches),
        "Versions": versions(record),
    }
    return Report(title_of(stored), headline(summary), summary, sections)


def _targets(goal: Mapping[str, Any]) -> Sequence[str]:
    """Those that the allocation served, if it did not serve all."""
    tolerance = goal.get("tolerance")
    return list(tolerance) if isinstance(tolerance, dict) else goal.get("targets", ())


def _plotted(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    for name in wanted:
        if name not in names:
            raise unknown_name("output", name, names)
    if len(set(wanted)) > MOST_PLOTTED:
        raise InputError(f"A report plots up to {MOST_PLOTTED} outputs. Write several, with --output.")
    return list(dict.fromkeys(wanted))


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
