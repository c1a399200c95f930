"""Allocations by each method over a range of costs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Request
from hpcmf.allocation.solve import pareto_front
from hpcmf.arrays import Floats
from hpcmf.campaign.pilot import supported_group_size
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import InputError
from hpcmf.limits import MAX_SAMPLES

COMPARED = ("mc", "mlmc", "mfmc", "acv-is", "mlblue")
POINTS = 8
# Allocating is slow for many models and outputs, so their lines have fewer points.
LARGE, FEWER_POINTS = 100, 4


def requests_of(ensemble: Ensemble, state: CampaignState, budget: float) -> list[Request]:
    """One for each method, under the campaign's own restrictions."""
    goal, models = state.goal, set(ensemble.models)
    common = Request(
        budget=budget,
        max_group_size=goal["max_group_size"],
        uncoupled=[pair for pair in goal["uncoupled"] if models.issuperset(pair)],
        max_samples={name: cap for name, cap in goal["max_samples"].items() if name in models},
        quick=True,
    )
    groups = goal["groups"] and [group for group in goal["groups"] if models.issuperset(group)]
    supported = None if groups else supported_group_size(len(models), state.planned_pilot or MAX_SAMPLES)
    blue = replace(common, groups=groups, max_group_size=common.max_group_size or supported)
    return [replace(blue if METHODS[method].free_groups else common, method=method) for method in COMPARED]


def curves_of(
    ensemble: Ensemble, requests: Sequence[Request]
) -> tuple[dict[str, tuple[Floats, Floats]], list[str]]:
    """Each method's costs and standard errors `[point, output]`, and why any has none."""
    count = POINTS if len(ensemble.models) * len(ensemble.outputs) <= LARGE else FEWER_POINTS
    curves, refusals = {}, []
    for request in requests:
        try:
            points = pareto_front(ensemble, request, count)
        except InputError as error:
            refusals.append(f"There is no line for {request.method}. {error}")
        else:
            curves[request.method] = np.array([p.cost for p in points]), np.sqrt([p.variance for p in points])
    return curves, refusals
