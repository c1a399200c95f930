"""Estimates from stored samples alone, with the reduction split over the ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmf.campaign.analysis import Analysis, Estimator
from hpcmf.campaign.ledger import Ledger, anchor_of, stored_blocks
from hpcmf.campaign.runs import whole_samples
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import InputError
from hpcmf.models.addresses import group_of, is_sampled
from hpcmf.models.outputs import Layout
from hpcmf.statistics.moments import Moments, merged
from hpcmf.statistics.sobol import features_of, quantities_with_indices
from hpcmf.store.archive import Archive
from hpcmf.store.memory import KeptSamples
from hpcmf.store.reading import Stored


def estimator_of(state: CampaignState) -> Estimator:
    if state.estimator is None:
        raise InputError("The campaign has not finished its pilot, so there is nothing to estimate from yet.")
    return state.estimator


def recount(
    stored: Stored | KeptSamples,
    status: Mapping[str, Any],
    archive: Archive,
    names: Sequence[str],
    comm: Any = None,
) -> Analysis | None:
    """Of the outputs' means and the quantities `names`. Only the first rank gets it."""
    record, state = stored.record, CampaignState.from_json(stored.state)
    estimator, layout = estimator_of(state), Layout.from_dict(record["layout"])
    features = features_of(layout, quantities_with_indices(layout, names, state.factors), state.factors)
    archive = whole_samples(archive, state.factors)
    if features.quantities != quantities_with_indices(layout, state.quantities, state.factors):
        # Neither known covariances nor the pilot's weights say anything of other quantities.
        estimator = replace(estimator, unbiased=False, prior=None)
    ledger = Ledger(features, archive)
    counts = {
        stream: archive.complete(stream, group_of(stream))
        for stream in archive.streams()
        if is_sampled(stream)
    }
    if comm is not None:  # a running job may have added samples between one rank's look and another's
        seen = comm.allgather(counts)
        counts = {stream: min(each.get(stream, 0) for each in seen) for stream in seen[0]}
    if not any(count and estimator.active[0] in group_of(stream) for stream, count in counts.items()):
        raise InputError("No high-fidelity sample is stored yet, so there is nothing to estimate from.")
    ledger.calibrate(estimator.active[0], *state.anchor or anchor_of(counts, features, estimator.active[0]))
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    blocks = {stream: max(count // ledger.tally(stream).size, 1) for stream, count in counts.items()}
    own: dict[int, Moments] = {}
    for stream, count in blocks.items():
        first, stop = (1 + (count - 1) * share // size for share in (rank, rank + 1))
        for reduced in stored_blocks(archive, features, stream, first, stop):
            for moments in reduced.values():
                own[stream] = merged(own.get(stream), moments, features)

    def combined(left: dict[int, Moments], right: dict[int, Moments]) -> dict[int, Moments]:
        return left | {
            stream: merged(left.get(stream), moments, features) for stream, moments in right.items()
        }

    total = own if comm is None else comm.reduce(own, op=combined)
    if rank:
        return None
    for stream, count in blocks.items():
        if stream in total:
            ledger.tally(stream).add_merged(count - 1, total[stream])
        ledger.restore_beyond(stream, count)
    costs = np.array([status.get("model_costs", {}).get(name) or 1.0 for name in record["models"]])
    return Analysis(ledger, estimator, costs * (state.factors.runs if state.factors else 1))
