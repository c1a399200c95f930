"""A covariance from few samples of many models, that does not promise what the samples cannot support.

The sample covariance of 10 samples of 12 models says that some model is predicted exactly by the others, and
an optimiser will use that. Here each model is regressed on cheaper ones, which enter one at a time, the most
useful first. The fits along that path are averaged by their Akaike weights, and each residual variance is
that of predicting a new sample. Good surrogates keep their tiny residuals, as they would not under shrinkage.

The groups are then pooled, each correcting the covariance of its own models and keeping the other models'
regression on them. docs/derivations.md derives both steps, and the folds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.quantities import Features

# Shares of a variance below this, about 50 units of round-off, are noise.
FLOOR = 1e-14
# What a regressor must gain in -2 log likelihood. Tuned: Akaike's 2 is too little for the best of many.
PENALTY = 3.0
# With this many samples per model the plain sample covariance is as good: (D4) would add about 7% at most.
PLENTY = 30


def cautious_root(scatter: Floats, dof: Floats, costs: Floats) -> Floats:
    """A square root of the covariance for each of the scatter matrices `[batch, model, model]`: (D5)."""
    size = scatter.shape[-1]
    squares = np.maximum(scatter.diagonal(axis1=1, axis2=2), 0)
    norms = np.sqrt(np.where(squares > 0, squares, 1))
    correlation = scatter / norms[:, :, None] / norms[:, None, :]
    deviations = np.sqrt(squares / np.maximum(dof, 1)[:, None])[:, :, None]
    if dof.min() >= PLENTY * size:
        values, vectors = np.linalg.eigh(correlation)
        return deviations * vectors * np.sqrt(np.maximum(values, FLOOR))[:, None, :]
    rank = np.argsort(np.lexsort((-np.arange(size), costs)))
    slopes, residuals = _averaged_fits(correlation, dof, rank[None, :] < rank[:, None])
    return deviations * np.linalg.inv(np.eye(size) - slopes) * np.sqrt(residuals)[:, None, :]


def _averaged_fits(correlation: Floats, dof: Floats, allowed: np.ndarray) -> tuple[Floats, Floats]:
    """Slopes `[batch, model, regressor]` and residual shares of variance, by Gram-Schmidt with pivoting.

    `predictive` is (D4), and `score` is the small-sample form of Akaike's criterion given below it.
    """
    batch, size, _ = correlation.shape
    least = int(dof.min())
    steps = min(size - 1, max(least - 2, int(least >= 2)))
    matrix = np.repeat(np.arange(batch), size)
    each, own, nu = np.arange(batch * size), np.tile(np.arange(size), batch), np.maximum(dof, 1)[matrix]
    cross, left = correlation.reshape(-1, size).copy(), correlation.diagonal(axis1=1, axis2=2)[matrix]
    free = allowed[own]
    loadings, directions = np.zeros((2, len(each), steps, size))
    slopes, rss = np.zeros((steps + 1, len(each), size)), np.ones((steps + 1, len(each)))
    exhausted = np.zeros(rss.shape, dtype=bool)
    for step in range(steps):
        free &= left > 100 * FLOOR
        pick = np.where(free, cross**2 / np.maximum(left, FLOOR), -1).argmax(axis=1)
        exhausted[step + 1] = ~free[each, pick]
        scale = (free[each, pick] / np.sqrt(np.maximum(left[each, pick], FLOOR)))[:, None]
        earlier = loadings[each, :step, pick][:, None]
        loadings[:, step] = (correlation[matrix, pick] - (earlier @ loadings[:, :step])[:, 0]) * scale
        directions[:, step] = (np.eye(size)[pick] - (earlier @ directions[:, :step])[:, 0]) * scale
        gain = cross[each, pick, None] * scale
        slopes[step + 1], rss[step + 1] = (
            slopes[step] + gain * directions[:, step],
            rss[step] - gain[:, 0] ** 2,
        )
        cross -= gain * loadings[:, step]
        left -= loadings[:, step] ** 2
        free[each, pick] = False
    used, rss = np.arange(steps + 1)[:, None], np.maximum(rss, FLOOR)
    spare = np.maximum(nu - used - 1, 1)
    score = np.where(exhausted, np.inf, nu * np.log(rss) + PENALTY * used * nu / spare)
    weights = np.exp((score.min(axis=0) - score) / 2)
    weights /= weights.sum(axis=0)
    predictive = rss * nu / (nu - used) * (1 + used / spare)
    return (
        (weights[..., None] * slopes).sum(axis=0).reshape(batch, size, size),
        (weights * predictive).sum(axis=0).reshape(batch, size),
    )


# When new samples show that the old ones missed part of their models' range, the other models' regression
# on them was an extrapolation. Its residual is widened by this many times the excess leverage, (D8).
# Tuned: a linear relation would need under 1, but outside the range seen the relation itself may fail.
SURPRISE = 5.0
# Neither widening nor extrapolation may run away. In units of a model's largest deviation in any group, a
# residual stays within 1, which says that the model is unrelated to the others, and the rest within this.
WIDEST = 3.0


class Prior(NamedTuple):
    """A covariance `[feature, model, model]` known beforehand, and how many samples it is worth."""

    covariance: Floats
    dof: float


def pooled_covariance(
    groups: Sequence[Group], scatters: Sequence[Floats], dofs: Floats, costs: Floats, prior: Prior | None
) -> Floats:
    """`[fold, feature, model, model]` from each group's scatter in that layout, and `dofs[group, fold]`.

    It is NaN for a pair of models that no sample and no prior ties together. Each group applies (D6) to
    (D8) to a square root of the covariance, which keeps the tiny variances of differences between models.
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
        residual = root - explained @ basis.mT
        root = _at_most(surprise * residual, residual) + _at_most(explained @ target @ basis.mT, root, WIDEST)
    varies = np.sqrt(variances)[:, :, None] * np.sqrt(variances)[:, None, :]
    return np.where(known, (root @ root.mT).reshape(folds, features, size, size) * varies, np.nan)


def _at_most(rows: Floats, before: Floats, norm: float = 1.0) -> Floats:
    """Scale down each row that is longer than both `norm` and what it was."""
    lengths, limits = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (rows, before))
    limits = np.maximum(limits, norm)
    return rows * (limits / np.maximum(lengths, limits))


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


# Sample `i` of every group's head is in fold `i % FOLDS`. Each fold costs a fit; with ten, a fit has 90% of
# the samples, so its weights are nearly as good as those in use.
FOLDS = 10
# Indicators that agreed on every sample so far may yet disagree: each is credited with this much of a miss.
# A half is what Jeffreys' prior adds to a count of events.
UNSEEN_EVENTS = 0.5
# Samples per coefficient, with which (D4) no more than about doubles a residual variance.
ENOUGH = 2


def fitted_covariance(
    sampled: Sequence[GroupSamples],
    features: Features,
    costs: Floats,
    prior: Prior | None,
    folded: bool = False,
    unseen: Floats | None = None,
    folds: int = FOLDS,
) -> Floats:
    """`[fold, feature, model, model]`. Unless `folded` there is one fold, which leaves nothing out.

    The scatter without a fold is (D10). `unseen[feature, model]` is added to each model's variance (D15).
    """
    # A group's first stream is fitted alone, and one too short for that would pass its large residuals on.
    sampled = sorted(sampled, key=lambda each: -min(each.moments.samples, ENOUGH * (len(costs) + 1)))
    scatters, dofs = [], []
    for group, (count, mean, scatter, _), head in sampled:
        scatter, counts = scatter[None], np.array([count])
        if folded:
            left_out = by_fold(head - mean[..., None], folds)
            kept = count - np.bincount(np.arange(head.shape[-1]) % folds, minlength=folds)
            shift = features.products(left_out.sum(axis=-1, keepdims=True))
            rest = scatter - features.products(left_out) - shift / np.maximum(kept, 1)[:, None, None, None]
            # What the subtraction leaves of a model that varied in one fold alone is round-off.
            varies = rest.diagonal(axis1=2, axis2=3) > 1e-13 * scatter.diagonal(axis1=2, axis2=3)
            rest *= varies[..., None] & varies[..., None, :]
            scatter, counts = rest, kept
        if features.indicators.any():
            scatter = scatter + UNSEEN_EVENTS * features.indicators[:, None, None] * np.eye(len(group))
        if unseen is not None and unseen.any():
            scatter = scatter + (count - 1) * unseen[:, group, None] * np.eye(len(group))
        scatters.append(scatter)
        dofs.append(np.maximum(counts - 1, 0))
    return pooled_covariance([each.group for each in sampled], scatters, np.array(dofs, float), costs, prior)


def by_fold(samples: Floats, folds: int = FOLDS) -> Floats:
    """From `[row, model, sample]` to `[fold, row, model, sample]`, padded with zeros."""
    count = samples.shape[-1]
    padded = np.zeros((*samples.shape[:2], -(-count // folds) * folds))
    padded[..., :count] = samples
    return np.ascontiguousarray(padded.reshape(*samples.shape[:2], -1, folds).transpose(3, 0, 1, 2))
