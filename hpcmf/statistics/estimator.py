"""The estimate and its error, from the samples actually taken and weights fitted to those same samples.

Weights fitted to a sample flatter it, and would shrink the error bar. So the error comes from out-of-fold
residuals: each fold of the samples under the weights that the other folds give. The estimate itself uses
the weights from all samples; its bias is small, and removing it by folds costs more in variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Bools, Floats
from hpcmf.statistics.features import Features
from hpcmf.statistics.folds import UNSEEN_EVENTS
from hpcmf.statistics.tally import Evidence

# A group with fewer samples than this also learns its variance from groups that contain it.
SELF_SUFFICIENT = 200
# Where samples give fewer degrees of freedom than this, a covariance known beforehand makes up the rest.
FEWEST_DOF = 3


@dataclass(frozen=True)
class Spread:
    """How one group's term of the estimator varies from sample to sample.

    Attributes:
        residuals: `[row, sample]`, on the first samples of the group and of those that contain it.
        squares: their squared norms, `[feature, sample]`.
        variance: per feature, from all samples; NaN if nothing tells.
        samples: how many the group has.
        seen: how many the variance rests on.
        active: per feature, whether the group has any weight.
    """

    residuals: Floats
    squares: Floats
    variance: Floats
    samples: int
    seen: int
    active: Bools


def weighted_mean(evidence: Sequence[Evidence], weights: Floats, features: Features) -> Floats:
    """One number per row, for `weights[feature, group, model]`."""
    # The weights of each surrogate sum to zero, so taking off any one of its means changes only round-off.
    origin = np.zeros((len(features.owner), weights.shape[-1]))
    for group, moments, _ in evidence:
        origin[:, group] = moments.mean
    total = np.zeros(len(origin))
    for k, (group, moments, _) in enumerate(evidence):
        total += (weights[:, k, group][features.owner] * (moments.mean - origin[:, group])).sum(axis=1)
    return origin[:, 0] + total


def spreads(
    evidence: Sequence[Evidence], weights: Floats, features: Features, known: Floats | None
) -> list[Spread]:
    """One per group, for `weights[fold, feature, group, model]`. `known` is a covariance to fall back on."""
    return [_spread(k, evidence, weights[:, :, k], features, known) for k in range(len(evidence))]


def _spread(
    k: int, evidence: Sequence[Evidence], weights: Floats, features: Features, known: Floats | None
) -> Spread:
    group, count = evidence[k].group, evidence[k].moments.samples
    own = weights[:, :, group]
    typical, per_row = own.mean(axis=0), own[:, features.owner]
    sources = [evidence[k]]
    if count < SELF_SUFFICIENT:
        sources = [restricted(each, group) for each in evidence if set(group) <= set(each.group)]
    seen = sum(source.moments.samples for source in sources)
    means = np.array([source.moments.mean for source in sources])
    centre = means[0] + np.average(
        means - means[0], axis=0, weights=[each.moments.samples for each in sources]
    )
    residuals = np.hstack([_combined(per_row, source.head - centre[..., None]) for source in sources])
    squares = features.squares(residuals)
    total = squares.sum(axis=1) + UNSEEN_EVENTS * features.indicators * (typical**2).max(axis=1)
    for _, moments, head in sources:
        if moments.samples > head.shape[-1]:
            beyond = moments.scatter - features.products(head - centre[..., None])
            beyond += moments.samples * features.products((moments.mean - centre)[..., None])
            total += np.maximum(_quadratic(typical, beyond), 0)
    dof = seen - 1
    if known is not None and dof < FEWEST_DOF:
        total += (FEWEST_DOF - dof) * _quadratic(typical, np.nan_to_num(known[:, group][:, :, group]))
        dof = FEWEST_DOF
    active = own.any(axis=(0, 2))
    return Spread(
        residuals, squares, total / dof if dof else np.where(active, np.nan, 0), count, seen, active
    )


def restricted(evidence: Evidence, group: Sequence[int]) -> Evidence:
    """The same samples, of some of their models only."""
    if tuple(group) == evidence.group:
        return evidence
    keep = [evidence.group.index(model) for model in group]
    moments = evidence.moments
    moments = moments._replace(mean=moments.mean[:, keep], scatter=moments.scatter[:, keep][:, :, keep])
    return Evidence(tuple(group), moments, evidence.head[:, keep])


def _combined(weights: Floats, centred: Floats) -> Floats:
    """Each sample `[row, model, sample]` under its fold's `weights[fold, row, model]`."""
    folds = np.arange(centred.shape[-1]) % len(weights)
    return np.einsum("nrm,rmn->rn", weights[folds], centred)


def _quadratic(weights: Floats, matrices: Floats) -> Floats:
    return np.einsum("si,sij,sj->s", weights, matrices, weights)
