"""A covariance from few samples of many models, that does not promise what the samples cannot support.

The sample covariance of 10 samples of 12 models says that some model is predicted exactly by the others, and
an optimiser will use that. Here each model is regressed on cheaper ones, which enter one at a time, the most
useful first. The fits along that path are averaged by their Akaike weights, and each residual variance is
that of predicting a new sample. Good surrogates keep their tiny residuals, as they would not under shrinkage.
"""

import numpy as np

from hpcmf.arrays import Floats

# Shares of a variance below this are round-off.
FLOOR = 1e-14
# What a regressor must gain in -2 log likelihood. Akaike's 2 is too little when the best of many is picked.
PENALTY = 3.0
# With this many samples per model the plain sample covariance is as good.
PLENTY = 30


def cautious_root(scatter: Floats, dof: Floats, costs: Floats) -> Floats:
    """A square root of the covariance for each of the scatter matrices `[batch, model, model]`."""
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
    """Slopes `[batch, model, regressor]` and residual shares of variance, by Gram-Schmidt with pivoting."""
    batch, size, _ = correlation.shape
    steps = int(max(min(size - 1, dof.min() - 2), 0))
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
