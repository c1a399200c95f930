"""Covariances from all the evidence, and from all but one fold of it at a time."""

from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.features import Features
from hpcmf.statistics.pooling import Prior, pooled_covariance
from hpcmf.statistics.tally import Evidence

# Sample `i` of every group is in fold `i % FOLDS`.
FOLDS = 10
# Indicators that agreed on every sample so far may yet disagree: each is credited with this much of a miss.
UNSEEN_EVENTS = 0.5


def fitted_covariance(
    evidence: Sequence[Evidence], features: Features, costs: Floats, prior: Prior | None, folded: bool = False
) -> Floats:
    """`[fold, feature, model, model]`. Unless `folded` there is one fold, which leaves nothing out."""
    scatters, dofs = [], []
    for group, (count, mean, scatter), head in evidence:
        scatter, counts = scatter[None], np.array([count])
        if folded:
            left_out = by_fold(head - mean[..., None])
            kept = count - np.bincount(np.arange(head.shape[-1]) % FOLDS, minlength=FOLDS)
            shift = features.products(left_out.sum(axis=-1, keepdims=True))
            rest = scatter - features.products(left_out) - shift / np.maximum(kept, 1)[:, None, None, None]
            # What the subtraction leaves of a model that varied in one fold alone is round-off.
            varies = rest.diagonal(axis1=2, axis2=3) > 1e-13 * scatter.diagonal(axis1=2, axis2=3)
            rest *= varies[..., None] & varies[..., None, :]
            scatter, counts = rest, kept
        if features.indicators.any():
            unseen = features.indicators[:, None]
            scatter = scatter + UNSEEN_EVENTS * unseen[..., None] * np.eye(len(group))
        scatters.append(scatter)
        dofs.append(np.maximum(counts - 1, 0))
    return pooled_covariance([each.group for each in evidence], scatters, np.array(dofs, float), costs, prior)


def by_fold(samples: Floats) -> Floats:
    """From `[row, model, sample]` to `[fold, row, model, sample]`, padded with zeros."""
    count = samples.shape[-1]
    padded = np.zeros((*samples.shape[:2], -(-count // FOLDS) * FOLDS))
    padded[..., :count] = samples
    return np.ascontiguousarray(padded.reshape(*samples.shape[:2], -1, FOLDS).transpose(3, 0, 1, 2))
