"""A campaign's settings and its samples so far, as a request to the allocation."""

from collections import Counter

import numpy as np

from hpcmf.allocation.request import Request
from hpcmf.campaign.analysis import Analysis
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.pilot import supported_group_size
from hpcmf.campaign.sampler import Sampler


def request_for(
    brief: Brief, sampler: Sampler, analysis: Analysis, pilot_size: int | None, budget: float | None
) -> Request:
    """Training, failures and an unused pilot are not `taken`, so the budget and caps shrink by them."""
    settings, active = brief.settings, list(analysis.estimator.active)
    names = [brief.problem.model_names[model] for model in active]
    taken: Counter[tuple[str, ...]] = Counter()
    unused, cost_taken = np.array(sampler.session.timings.evaluations()), 0.0
    for group, count in zip(analysis.groups, analysis.counts.astype(int).tolist(), strict=True):
        taken[tuple(names[position] for position in group)] += count
        unused[[active[position] for position in group]] -= count
        cost_taken += count * float(analysis.costs[list(group)].sum())
    if budget is not None:
        budget = max(budget - float(unused @ np.nan_to_num(sampler.costs.each())), cost_taken, 1e-300)
    largest = settings.max_group_size
    if largest is None and pilot_size is not None and settings.method == "mlblue" and not settings.groups:
        largest = supported_group_size(len(names), pilot_size)
    return Request(
        method=settings.method,
        budget=budget,
        objective=settings.objective,
        output_weights={
            name: weight for name, weight in settings.output_weights.items() if name in brief.targets
        },
        max_group_size=largest,
        groups=settings.groups and [group for group in settings.groups if set(group) <= set(names)],
        uncoupled=[pair for pair in settings.uncoupled if set(pair) <= set(names)],
        max_samples={
            name: max(brief.caps[model] - int(unused[model]), 0)
            for model, name in zip(active, names, strict=True)
            if model in brief.caps
        },
        taken=taken,
        chain=settings.chain and [name for name in settings.chain if name in names],
    )
