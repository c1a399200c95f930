"""The weights that turn the groups' sample means into an unbiased estimate."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.allocation.levels import Chain, control_coefficients, feeds, is_nested, sampled_chain
from hpcmf.allocation.whitening import membership, stacked_roots, standardise
from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError

BLUE_METHODS = ("mlblue", "acv-is")


def estimator_weights(
    method: str, chain: Sequence[int], groups: Sequence[Group], counts: ArrayLike, covariance: Floats
) -> Floats:
    """Weights `[..., group, model]` for covariances `[..., model, model]`. Over groups they sum to e₁."""
    samples = np.asarray(counts, dtype=float)
    size = covariance.shape[-1]
    members = membership(groups, size) & (samples > 0)[:, None]
    if not members[:, 0].any():
        raise InputError("An estimate needs at least one sample of the high-fidelity model.")
    batch = covariance.reshape(-1, size, size)
    if method in BLUE_METHODS:
        weights = _blue(members, samples, batch)
    else:
        weights = _telescoping(method, tuple(chain) or (0,), groups, samples, batch)
    return weights.reshape(*covariance.shape[:-2], len(groups), size)


def estimator_variance(counts: Floats, covariance: Floats, weights: Floats) -> Floats:
    """`Σ βᵀ C β / n` per output. Unknown covariances meet only zero weights, or cancel as in MFMC."""
    known = np.nan_to_num(covariance)
    return np.maximum(((weights @ known) * weights).sum(axis=-1) @ (1 / counts), 0)


def _blue(members: Bools, samples: Floats, covariance: Floats) -> Floats:
    """With `A` the stacked `√n W`, the least-norm solution of `Aᵀ γ = e₁` gives the weights `√n Wᵀ γ`."""
    size = covariance.shape[-1]
    correlation, deviations = standardise(covariance)
    owner = np.nonzero(members)[0]
    stacked = stacked_roots(correlation, members) * np.sqrt(samples[owner])[:, None]
    idle = ~stacked.any(axis=1)
    q, r = np.linalg.qr(np.concatenate([stacked, idle[:, None] * np.eye(size)], axis=1))
    gamma = q[:, : len(owner)] @ np.linalg.inv(r)[:, 0, :, None]
    weights = (owner == np.arange(len(members))[:, None]) @ (stacked * gamma)
    weights *= np.where(idle | idle[:, :1], 0, deviations[:, :1] / deviations)[:, None]
    # What round-off leaves of e₁ goes to each model's own mean; so does all of it for a constant output.
    shares = members * samples[:, None] * np.where(idle[:, None], np.eye(size)[0], weights != 0)
    missing = np.eye(size)[0] - weights.sum(axis=1)
    return weights + shares * (missing / np.maximum(shares.sum(axis=1), 1e-300))[:, None]


def _telescoping(
    method: str, chain: Chain, groups: Sequence[Group], samples: Floats, covariance: Floats
) -> Floats:
    """Each model's mean on its own level, less its mean on the level before, times its coefficient."""
    pooled = feeds(method, chain, groups) * samples[:, None]
    sizes = pooled.sum(axis=0)
    if not sizes[0]:
        return _telescoping("mc", (0,), groups, samples, covariance)
    used = list(sampled_chain(chain, sizes))
    shares = pooled[:, : len(used)] / sizes[: len(used)]
    weights = np.zeros((len(groups), covariance.shape[-1]))
    weights[:, used] = shares
    weights[:, used[1:]] -= shares[:, :-1]
    if is_nested(method):
        return weights * control_coefficients(covariance)[:, None]
    varies = covariance.diagonal(axis1=1, axis2=2) > 0
    varies &= varies[:, :1]
    varies[:, 0] = True
    return weights * varies[:, None]
