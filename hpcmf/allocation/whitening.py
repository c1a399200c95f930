"""Square roots of the groups' inverse correlation matrices.

Correlation matrices of good surrogates have eigenvalues near round-off. Their inverses cannot be added up
in floating point, but the roots can be stacked and factored.
"""

from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Bools, Floats, Group

# Added to the diagonal: a correlation known to round-off cannot promise a closer fit than this.
NUGGET = 2e-14
# Below this many operations, padding all groups to one size beats a pass for each size.
PADDED_WORK = 300_000


def standardise(covariance: Floats) -> tuple[Floats, Floats]:
    """Correlations and standard deviations. A constant or absent model has NaN for both."""
    variances = covariance.diagonal(axis1=-2, axis2=-1)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return covariance / deviations[..., :, None] / deviations[..., None, :], deviations


def membership(groups: Sequence[Group], size: int) -> Bools:
    """A row per group and a column per model."""
    members = np.zeros((len(groups), size), dtype=bool)
    members[[k for k, group in enumerate(groups) for _ in group], [i for group in groups for i in group]] = (
        True
    )
    return members


def stacked_roots(correlation: Floats, members: Bools) -> Floats:
    """`[output, row, model]`: group after group, a row for each member, the `W` with `WᵀW = Rᵀ C⁻¹ R`.

    Rows and columns are zero for a model that is constant, absent, or of unknown correlation with an earlier
    one in its group.
    """
    outputs, size, _ = correlation.shape
    matrices = correlation.transpose(1, 2, 0)
    if len(members) * outputs * size**3 < PADDED_WORK:
        return _inverse_roots(matrices[:, :, None], members.T[:, :, None]).transpose(3, 2, 0, 1)[:, members]
    sizes = members.sum(axis=1)
    starts = sizes.cumsum() - sizes
    stacked = np.zeros((outputs, sizes.sum(), size))
    for width in set(sizes.tolist()) - {0}:
        models = np.nonzero(members[sizes == width])[1].reshape(-1, width).T
        rows = starts[sizes == width] + np.arange(width)[:, None, None]
        roots = _inverse_roots(matrices[models[:, None], models], np.True_)
        stacked[:, rows, models] = roots.transpose(3, 0, 1, 2)
    return stacked


def _inverse_roots(blocks: Floats, usable: Bools | np.bool_) -> Floats:
    """The batch is on the last two axes: for thousands of tiny matrices that is far quicker than LAPACK."""
    size = len(blocks)
    identity = np.eye(size)[:, :, None, None]
    unknown = np.isnan(blocks)
    usable = usable & ~unknown[range(size), range(size)]
    if unknown.any():
        for i in range(1, size):
            usable[i] &= ~(unknown[i, :i] & usable[:i]).any(axis=0)
    both = usable & usable[:, None]
    blocks = np.where(both, blocks, identity)
    roots = _invert_cholesky(blocks + NUGGET * identity)
    indefinite = ~(roots[range(size), range(size)] < np.sqrt(4 / NUGGET)).all(axis=0)
    if indefinite.any():
        values, vectors = np.linalg.eigh(blocks[:, :, indefinite].T)
        roots[:, :, indefinite] = (vectors / np.sqrt(abs(values) + NUGGET)[:, None] @ vectors.mT).T
    return roots * both


def _invert_cholesky(work: Floats) -> Floats:
    """Gaussian elimination in place: the inverse factor grows on the left as the matrix shrinks."""
    with np.errstate(all="ignore"):
        for i in range(len(work)):
            scale = 1 / np.sqrt(work[i, i])
            work[i, i] = 1
            work[i] *= scale
            work[i + 1 :, i] = 0
            work[i + 1 :] -= work[i, i + 1 :, None] * work[i]
            work[i, i + 1 :] = 0
    return work
