"""One covariance from the samples of all groups, by iterative proportional scaling.

Groups are taken from the least informed to the best. Each one resets the covariance of its own models to a
blend of its samples and what was known before, and keeps the regression of the other models on them. For
nested groups that is the maximum-likelihood estimate. Working on a square root keeps it positive definite.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.statistics.regressions import FLOOR, cautious_root

# When new samples show that the old ones missed part of their models' range, the other models' regression
# on them was an extrapolation. Its residual is widened by this many times the excess leverage.
SURPRISE = 5.0


class Prior(NamedTuple):
    """A covariance `[feature, model, model]` known beforehand, and how many samples it is worth."""

    covariance: Floats
    dof: float


def pooled_covariance(
    groups: Sequence[Group], scatters: Sequence[Floats], dofs: Floats, costs: Floats, prior: Prior | None
) -> Floats:
    """`[fold, feature, model, model]` from each group's scatter in that layout, and `dofs[group, fold]`.

    It is NaN for a pair of models that no sample and no prior ties together.
    """
    size, (folds, features) = len(costs), scatters[0].shape[:2]
    members = np.zeros((len(groups), size), dtype=bool)
    variances = np.zeros((features, size))
    for k, group in enumerate(groups):
        members[k, group] = True
        own = scatters[k].diagonal(axis1=2, axis2=3).max(axis=0) / max(dofs[k].max(), 1)
        variances[:, group] = np.maximum(variances[:, group], own)
    informed = members[dofs.max(axis=1) > 0]
    known = np.broadcast_to(informed.T @ informed, (features, size, size))
    if prior is not None:
        variances = np.fmax(variances, prior.covariance.diagonal(axis1=1, axis2=2))
        known = known | ~np.isnan(prior.covariance)
    units = np.sqrt(np.where(variances > 0, variances, 1))
    squared_units = units[:, :, None] * units[:, None, :]
    start = np.eye(size) if prior is None else _completed_root(prior.covariance / squared_units)
    root = np.broadcast_to(start, (folds, features, size, size)).reshape(-1, size, size)

    contains = (members[:, None] <= members[None]).all(axis=2)
    # Of two streams of one group, the later counts the earlier as known.
    contains &= ~(contains.T & np.tri(len(groups), dtype=bool).T)
    before = contains @ dofs + (prior.dof if prior else 0)
    for k in np.lexsort((-members.sum(axis=1), (before + dofs).sum(axis=1))):
        if not dofs[k].any():
            continue
        group, dof, earlier = groups[k], np.repeat(dofs[k], features), np.repeat(before[k], features)
        scatter = (scatters[k] / squared_units[:, group][:, :, group]).reshape(-1, len(group), len(group))
        basis, upper = np.linalg.qr(root[:, group].mT)
        whiten = np.linalg.inv(upper + FLOOR**2 * np.eye(len(group))).mT
        surprise = np.ones((len(root), 1, 1))
        if earlier.min() > 0:
            blend = whiten @ scatter @ whiten.mT + earlier[:, None, None] * np.eye(len(group))
            target = _root(blend / (earlier + dof)[:, None, None])
            excess = np.maximum((target**2).sum(axis=(1, 2)) - len(group), 0)
            surprise[:, 0, 0] = 1 + SURPRISE * excess / (earlier + len(group))
        else:
            target = whiten @ _never_singular(cautious_root(scatter, dof, costs[list(group)]))
        explained = root @ basis
        root = surprise * (root - explained @ basis.mT) + explained @ target @ basis.mT
    varies = np.sqrt(variances)[:, :, None] * np.sqrt(variances)[:, None, :]
    return np.where(known, (root @ root.mT).reshape(folds, features, size, size) * varies, np.nan)


def _never_singular(root: Floats) -> Floats:
    """A model that was constant on these samples may vary on others, so it keeps a direction of its own."""
    constant = ~root.any(axis=2)
    if not constant.any():
        return root
    extra = constant[:, :, None] * np.eye(root.shape[-1]) * np.sqrt(FLOOR)
    return np.linalg.qr(np.concatenate([root, extra], axis=2).mT, mode="r").mT


def _completed_root(correlation: Floats) -> Floats:
    """Unknown entries are filled as if the two models were related through the first alone."""
    size = correlation.shape[-1]
    first = np.nan_to_num(correlation[:, 0]) / np.sqrt(np.fmax(correlation[:, :1, 0], FLOOR))
    filled = np.where(np.isnan(correlation), first[:, :, None] * first[:, None, :], correlation)
    filled[:, range(size), range(size)] = np.nan_to_num(correlation.diagonal(axis1=1, axis2=2), nan=1)
    return _root(filled + FLOOR * np.eye(size))


def _root(matrices: Floats) -> Floats:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.sqrt(np.abs(values) + FLOOR)[:, None, :]
