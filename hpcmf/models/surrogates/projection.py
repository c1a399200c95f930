"""Proper orthogonal decomposition and discrete empirical interpolation, for reduced models."""

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError


def pod_basis(snapshots: ArrayLike, size: int) -> Floats:
    """The `size` orthonormal columns whose span is nearest to the snapshots, which are rows.

    The most energetic comes first, so the leading columns are the bases of every smaller size.
    """
    states = np.asarray(snapshots, dtype=float)
    if states.ndim != 2 or not states.size or not np.isfinite(states).all():
        raise InputError("Give the snapshots as a matrix of finite numbers with one state in each row.")
    # The triangular factor has the same right singular vectors, and is small however many rows there are.
    _, singular_values, modes = np.linalg.svd(np.linalg.qr(states, mode="r"), full_matrices=False)
    rank = np.count_nonzero(singular_values > singular_values[0] * min(states.shape) * np.finfo(float).eps)
    if not 1 <= size <= rank:
        raise InputError(f"The snapshots span {rank} dimensions; they cannot give a basis of size {size}.")
    return np.ascontiguousarray(modes[:size].T)


def deim(basis: Floats) -> tuple[Ints, Floats]:
    """Entries to sample and the matrix that restores the rest: `g ≈ lift @ g[entries]`.

    This is the greedy choice of Chaturantabut and Sorensen. It is exact for `g` in the span of `basis`.
    """
    if basis.ndim != 2 or np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise InputError("DEIM needs a basis of independent columns, such as `pod_basis` returns.")
    entries: list[int] = []
    for known, mode in enumerate(basis.T):
        residual = mode - basis[:, :known] @ np.linalg.solve(basis[entries, :known], mode[entries])
        entries.append(int(np.argmax(np.abs(residual))))
    return np.array(entries), np.linalg.solve(basis[entries].T, basis.T).T
