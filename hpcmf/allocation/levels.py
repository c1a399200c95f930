"""The levels of MFMC and MLMC: which groups a chain of models samples, and what each level contributes.

With `n_l` samples on level `l`, both have the variance `Σ V_l / n_l`. An MLMC level is one group. An MFMC
level is one model, and its samples are those of every group up to its own.
"""

from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats, Group

Chain = tuple[int, ...]


def is_nested(method: str) -> bool:
    return method.startswith("mfmc")


def chain_groups(method: str, chain: Chain) -> list[Group]:
    width = len(chain) if is_nested(method) else 2
    return [tuple(sorted(chain[level : level + width])) for level in range(len(chain))]


def feeds(method: str, chain: Chain, groups: Sequence[Group]) -> Floats:
    """1 at `[k, l]` if group `k` serves level `l`: it counts as the largest chain group that it contains."""
    own = [set(group) for group in chain_groups(method, chain)]
    fed = np.zeros((len(groups), len(chain)))
    for k, group in enumerate(groups):
        level = next((level for level, models in enumerate(own) if models.issubset(group)), None)
        if level is not None:
            fed[k, level : None if is_nested(method) else level + 1] = 1
    return fed


def control_coefficients(covariance: Floats) -> Floats:
    """MFMC's `α = ρ σ₁ / σ` for every model; 0 for one that is constant, absent or of unknown correlation."""
    variances = covariance.diagonal(axis1=-2, axis2=-1)
    alphas = covariance[..., 0, :] / np.where(variances > 0, variances, np.nan)
    alphas[np.isnan(alphas)] = 0
    alphas[..., 0] = 1
    return alphas


def varying_part(covariance: Floats) -> Floats:
    """With zeros for models that are constant or lack the output. They get no weight."""
    varies = covariance.diagonal(axis1=1, axis2=2) > 0
    return np.where(varies[:, :, None] & varies[:, None, :], covariance, 0)


def level_variances(method: str, covariance: Floats) -> Floats:
    """`V[s, i, j]` for a level of model `i` followed by model `j`. The last `j` ends the chain."""
    outputs, size, _ = covariance.shape
    padded = np.zeros((outputs, size + 1, size + 1))
    padded[:, :size, :size] = varying_part(covariance)
    if is_nested(method):
        explained = np.minimum(control_coefficients(padded) * padded[:, 0], padded[:, 0, :1])
        return explained[:, :size, None] - explained[:, None, :]
    variances = padded.diagonal(axis1=1, axis2=2)
    return np.maximum(variances[:, :size, None] - 2 * padded[:, :size] + variances[:, None, :], 0)


def sampled_chain(chain: Chain, sizes: Floats) -> Chain:
    """The chain up to its first level without samples, where the telescoping sum has to stop."""
    return chain if sizes.all() else chain[: int(np.argmin(sizes > 0))]
