"""Means and a covariance from samples on which only some of the models ran.

A covariance put together from samples of different sizes can be indefinite, and the samples common to all
models may be few. This is the restricted maximum-likelihood estimate for normal outputs, which uses every
value and is positive semidefinite. With `n_k` samples of the models in group `k`, whose covariance is `C_k`
and whose scatter about the best linear unbiased means is `S_k`, it minimises the deviance

    Σ_k (n_k log det C_k + tr(C_k⁻¹ S_k)) + log det Σ_k n_k R_kᵀ C_k⁻¹ R_k.

Without gaps that is the sample covariance. For nested groups it is the sample covariance of the models that
ran most, extended to the others by their regression on them, which needs no normality. It assumes that gaps
have nothing to do with the missing values.

Fisher scoring finds it in a few steps, where EM would need about as many as the largest count over the least.
"""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Bools, Floats

# Added to each variance, as a share of it: round-off, but it bounds the likelihood if models coincide.
RIDGE = 1e-15
MAX_STEPS = 200  # A guard. Nested groups take a few steps, and scattered gaps a few dozen.
CONVERGED = 1e-7  # as a relative change in the variance of any combination of the models
# A step shrinks no such variance by more than this share, so the covariance stays positive definite.
TO_BOUNDARY = 0.9


class _Groups(NamedTuple):
    """Indexed by group first, with zeros for absent models. `roots @ roots.mT` is the scatter."""

    members: Bools
    counts: Floats
    means: Floats
    roots: Floats


class _Fit(NamedTuple):
    """In coordinates where the covariance is the identity, a group sees the part `projectors[k]`."""

    deviance: float
    means: Floats
    projectors: Floats
    score: Floats


def estimate_with_gaps(values: Floats) -> tuple[Floats, Floats]:
    """From `values[sample, model]` with NaN for gaps. Two models that share no sample get NaN."""
    present = ~np.isnan(values)
    # Shifting by a sample first makes a constant's variance exactly zero.
    origin = values[present.argmax(axis=0), np.arange(values.shape[1])]
    if present.all():
        return values.mean(axis=0), np.atleast_2d(np.cov(values - origin, rowvar=False))
    units = np.nanstd(values - origin, axis=0)
    means, covariance, varies = origin.copy(), np.zeros((len(units), len(units))), units > 0
    if varies.any():
        shift, root = _most_likely((values - origin)[:, varies] / units[varies])
        means[varies] += shift * units[varies]
        covariance[np.ix_(varies, varies)] = root @ root.T * np.outer(units[varies], units[varies])
    return means, np.where(present.T @ present, covariance, np.nan)


def widest_groups(present: Bools) -> Bools:
    """The sets of models that ran together, other than those within a larger one; the largest first."""
    left, widest = np.unique(present, axis=0), []
    while left.any():
        widest.append(group := left[left.sum(axis=1).argmax()])
        left = left[(left > group).any(axis=1)]
    return np.array(widest, dtype=bool).reshape(-1, present.shape[1])


def _most_likely(values: Floats) -> tuple[Floats, Floats]:
    """The means, and a square root of the covariance, which keeps the tiny variances of differences."""
    groups = _grouped(values)
    widest = groups.members.sum(axis=1).argmax()
    start = np.hstack(
        [groups.roots[widest] / np.sqrt(groups.counts[widest]), np.diag(~groups.members[widest])]
    )
    root = np.linalg.qr(start.T, mode="r").T
    fit = _fit(groups, root)
    for _ in range(MAX_STEPS):
        changes, directions = np.linalg.eigh(_scoring_step(fit, groups.counts))
        changes *= TO_BOUNDARY / max(TO_BOUNDARY, -changes[0])
        while abs(changes).max() > CONVERGED:
            moved = root @ directions * np.sqrt(1 + changes)
            if (tried := _fit(groups, moved)).deviance < fit.deviance:
                root, fit = moved, tried
                break
            changes /= 2
        else:
            break
    return fit.means, root


def _grouped(values: Floats) -> _Groups:
    size = values.shape[1]
    values = values[~np.isnan(values).all(axis=1)]
    members, which, counts = np.unique(~np.isnan(values), axis=0, return_inverse=True, return_counts=True)
    means, roots = np.empty((len(members), size)), np.empty((len(members), size, size))
    for k, rows in enumerate(np.split(np.nan_to_num(values)[which.ravel().argsort()], counts.cumsum()[:-1])):
        means[k] = rows.mean(axis=0)
        ridge = np.diag(members[k] * np.sqrt(RIDGE * len(rows)))
        roots[k] = np.linalg.qr(np.vstack([rows - means[k], ridge]), mode="r").T
    return _Groups(members, counts.astype(float), means, roots)


def _fit(groups: _Groups, root: Floats) -> _Fit:
    """The deviance at the covariance `root @ root.T`, and minus its gradient as the `score`."""
    size, counts, members = len(root), groups.counts, groups.members[:, :, None]
    basis, upper = np.linalg.qr(np.concatenate([members * root, ~members * np.eye(size)], axis=2).mT)
    basis = basis[:, :size]
    projectors = basis @ basis.mT
    white = basis @ np.linalg.solve(upper.mT, np.concatenate([groups.means[..., None], groups.roots], axis=2))
    information = np.tensordot(counts, projectors, 1)
    centre = np.linalg.solve(information, counts @ white[..., 0])
    white[..., 0] = np.sqrt(counts)[:, None] * (white[..., 0] - projectors @ centre)
    scatter = (white @ white.mT).sum(axis=0)
    # The information on the means is `information` in these coordinates, hence the root's determinant.
    volume = 2 * counts @ np.log(abs(upper.diagonal(axis1=1, axis2=2))).sum(axis=1)
    volume += np.linalg.slogdet(information)[1] - 2 * np.linalg.slogdet(root)[1]
    of_means = np.tensordot(counts, projectors @ np.linalg.inv(information) @ projectors, 1)
    return _Fit(float(volume + scatter.trace()), root @ centre, projectors, scatter + of_means - information)


def _scoring_step(fit: _Fit, counts: Floats) -> Floats:
    """The relative change `Δ` in the covariance that solves `Σ_k n_k P_k Δ P_k = score`."""
    shape, projectors = fit.score.shape, fit.projectors

    def information(change: Floats) -> Floats:
        change = change.reshape(shape)
        # The last term fixes the entries that no sample bears on. It slows the others by a millionth.
        return (np.tensordot(counts, projectors @ change @ projectors, 1) + 1e-6 * change).ravel()

    from scipy.sparse.linalg import LinearOperator, cg  # slow to load

    operator = LinearOperator((fit.score.size, fit.score.size), information, dtype=float)
    return cg(operator, fit.score.ravel(), rtol=1e-8, maxiter=1000)[0].reshape(shape)
