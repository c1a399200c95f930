"""What a smaller campaign would have found: estimates from the leading samples of each group."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.campaign.recount import estimator_of, recount
from hpcmf.campaign.state import CampaignState
from hpcmf.models.addresses import (
    EXISTING,
    PICK_FREEZE,
    SCRAMBLED,
    Purpose,
    group_of,
    has_sampled_runs,
    purpose_of,
)
from hpcmf.store.archive import Archive, sizes
from hpcmf.store.reading import Stored

POINTS, FEWEST_SAMPLES = 8, 10
# Past any of these, estimating again so many times would take more than a few seconds.
MOST_NUMBERS, MOST_BATCHES, MOST_COVARIANCES = 2e7, 5e4, 5e3


class _Leading(Archive):
    """The same files, read no further than so many samples in each stream."""

    def __init__(self, archive: Archive, counts: Mapping[int, int]) -> None:
        vars(self).update(vars(archive))
        self._counts = counts

    def ranges(self, stream: int, model: int) -> list[tuple[int, int]]:
        return [(0, count)] if (count := self._counts.get(stream)) else []


def is_small(state: CampaignState, table: np.ndarray) -> bool:
    covariances = len(state.quantities) * len(estimator_of(state).active) ** 2
    return (
        sizes(table).sum() <= MOST_NUMBERS and len(table) <= MOST_BATCHES and covariances <= MOST_COVARIANCES
    )


def prefix_estimates(stored: Stored, state: CampaignState) -> list[dict[str, Any]]:
    """In the form of the state's `history`, at costs in geometric steps short of the whole.

    The pilot stays whole, every other group keeps one share of its samples, and the weights are fitted anew.
    """
    record, status = stored.record, stored.status
    points: list[dict[str, Any]] = []
    each = np.array([status["model_costs"][name] or 0 for name in record["models"]])
    with stored.archive() as archive:
        streams = list(filter(has_sampled_runs, archive.streams()))
        whole = np.array([archive.complete(stream, group_of(stream)) for stream in streams])
        prices = np.array([each[list(group_of(stream))].sum() for stream in streams])
        least = np.minimum(whole, _always_kept(dict(zip(streams, whole, strict=True)), state))
        # Existing runs are all kept, and what was paid at their inputs counts as overhead.
        existing = np.array(streams) & EXISTING > 0
        prices, least = np.where(existing, 0, prices), np.where(existing, whole, least)
        # Training and incomplete samples. A running job may have stored more than its status counts.
        overhead = max(status["cost"] - whole @ prices, 0)
        scrambled, runs = np.array(streams) & SCRAMBLED > 0, state.factors.runs if state.factors else 1
        first = max(overhead + least @ prices, status["cost"] / 1000)
        for goal in np.geomspace(first, status["cost"], POINTS + 1)[:-1]:
            share = max(goal - overhead - least @ prices, 0) / ((whole - least) @ prices or 1)
            counts = least + np.floor(share * (whole - least)).astype(int)
            # Scrambled points are balanced at powers of two, which a smaller campaign would have taken.
            samples = np.maximum(counts // runs, 1)
            counts = np.where(scrambled, np.maximum(runs * 2 ** np.log2(samples).astype(int), least), counts)
            counts = np.minimum(counts, whole)
            cost = float(overhead + counts @ prices)
            if cost >= status["cost"] or (points and cost <= points[-1]["cost"]):
                continue
            leading = _Leading(archive, dict(zip(streams, counts.tolist(), strict=True)))
            analysis = recount(stored, status, leading, state.quantities)
            if analysis is not None and analysis.has_estimate:
                points.append(_point(cost, analysis.estimates()))
    return points


def _always_kept(counts: Mapping[int, int], state: CampaignState) -> list[int]:
    """The pilot, which is a stream apart or the start of the reference model's largest group."""
    reference, runs = estimator_of(state).active[0], state.factors.runs if state.factors else 1
    kept = {stream: count for stream, count in counts.items() if purpose_of(stream) == Purpose.PILOT}
    if holding := [s for s, count in counts.items() if count and s not in kept and reference in group_of(s)]:
        size = None if kept else state.planned_pilot
        kept[max(holding, key=lambda stream: (stream & ~SCRAMBLED).bit_count())] = runs * (
            size or FEWEST_SAMPLES
        )
    anchor, count = state.anchor or (None, 0)
    return [max(kept.get(stream, 0), runs * count * (stream & ~PICK_FREEZE == anchor)) for stream in counts]


def _point(cost: float, estimates: Mapping[str, Any]) -> dict[str, Any]:
    known = {name: estimate for name, estimate in estimates.items() if math.isfinite(estimate.stderr)}
    return {
        "cost": cost,
        "mean": {name: estimate.value for name, estimate in known.items()},
        "stderr": {name: estimate.stderr for name, estimate in known.items()},
        "dof": {name: estimate.dof for name, estimate in known.items()},
    }
