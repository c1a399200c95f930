"""Covariances of fine models too costly for a pilot, extrapolated from the coarser ones.

This is approach b of Croci 2023, section 5.2.1, steps 3 and 4: differences between levels keep their
pattern and shrink as a power of the mesh size. Extrapolating entry by entry, as they do, often gives an
indefinite matrix. Here the regression of each step between levels on the next coarser ones is carried over
instead, which is the same when the pattern holds exactly, and always gives a valid covariance.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.statistics.rates import fit_order, sort_levels


def extrapolate_covariance(
    fidelities: ArrayLike, values: ArrayLike, reach: int = 2, order: float | None = None
) -> Floats:
    """The covariance of all levels, in the order given.

    Args:
        values: `[sample, level]`, one output on shared samples. A level with any NaN is extrapolated, and
            must be finer than the rest.
        reach: how many coarser levels each extrapolated one is tied to directly (the paper's d̄).
        order: the power of the mesh size at which errors fall (its r). Left out, it is fitted to `values`.
    """
    h, levels = sort_levels(fidelities)
    known = _known_levels(np.asarray(values, dtype=float), levels, reach)
    scarce = len(h) - known.shape[1]
    steps = -np.diff(known)
    if order is None:
        order = fit_order(h[scarce:], steps.std(axis=0))
    if not order > 0:
        raise InputError("The coarse levels do not converge, so nothing can be extrapolated from them.")

    # A level is a row of coordinates whose inner products are covariances. Each new one adds a dimension.
    centred = (known - known.mean(axis=0)) / math.sqrt(len(known) - 1)
    rows = np.pad(centred.T, ((scarce, 0), (0, scarce)))
    scales = np.diff((h / h[scarce]) ** order) if order < math.inf else np.ones(len(h) - 1)

    def predictors(level: int) -> Floats:
        coarser = -np.diff(rows[level + 1 : level + 1 + reach], axis=0)
        return np.vstack([rows[level + 1], coarser / scales[level + 1 : level + reach, None]])

    step = (rows[scarce] - rows[scarce + 1]) / scales[scarce]
    slopes = np.linalg.lstsq(predictors(scarce).T, step)[0]
    # Fitting the slopes used up `reach` degrees of freedom of the residual.
    freedom = (len(known) - 1) / (len(known) - 1 - reach)
    residual = np.linalg.norm(step - slopes @ predictors(scarce)) * math.sqrt(freedom)
    for level in reversed(range(scarce)):
        rows[level] = rows[level + 1] + scales[level] * (slopes @ predictors(level))
        rows[level, len(known) + level] = scales[level] * residual
    given_order = rows[np.argsort(levels)]
    return given_order @ given_order.T


def _known_levels(values: Floats, levels: np.ndarray, reach: int) -> Floats:
    if values.ndim != 2 or values.shape[1] != len(levels):
        raise InputError(f"Give values of shape (samples, {len(levels)}), with NaN for the scarce levels.")
    complete = np.isfinite(values[:, levels]).all(axis=0)
    if np.any(complete[:-1] & ~complete[1:]):
        raise InputError("Only the finest levels can be extrapolated. Sample every coarser one in the pilot.")
    if reach < 1:
        raise InputError(f"The reach is {reach}; give 1 or more.")
    if complete.sum() < max(3, reach + 1) or len(values) < reach + 2:
        raise InputError(
            f"Extrapolation with a reach of {reach} needs {reach + 2} shared samples of at least "
            f"{max(3, reach + 1)} coarser levels; there are {len(values)} of {complete.sum()}."
        )
    return values[:, levels[complete]]
