"""Nested Latin hypercubes (Qian 2009), spread out by exchanges that raise the least distance."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from hpcmf.arrays import Floats

_EXCHANGES_PER_POINT = 10


def nested_hypercube(sizes: Sequence[int], dimension: int, rng: np.random.Generator) -> Floats:
    """Points of the unit cube whose first n rows are a Latin hypercube, for each n in `sizes`.

    That is exact where each size divides the next. Otherwise two inherited points may share a stratum.
    """
    points = np.empty((0, dimension))
    for size in sorted(set(sizes) - {0}):
        fixed = len(points)
        strata = [
            rng.permutation(np.setdiff1d(np.arange(size), (column * size).astype(int)))[: size - fixed]
            for column in points.T
        ]
        # Staying off the strata's edges keeps neighbours apart, which no exchange could do in one dimension.
        added = (np.transpose(strata) + rng.uniform(0.1, 0.9, (size - fixed, dimension))) / size
        points = np.concatenate([points, added])
        _spread(points, fixed, rng)
    return points


def _spread(points: Floats, fixed: int, rng: np.random.Generator) -> None:
    """Exchange coordinates among the rows from `fixed` on, in place, which keeps the hypercube Latin."""
    count, dimension = points.shape
    if dimension == 1 or count - fixed < 2:
        return
    crowding = _crowding(points, np.arange(count))
    for _ in range(_EXCHANGES_PER_POINT * (count - fixed)):
        worst = fixed + np.argmax(crowding[fixed:].sum(axis=1) * rng.random(count - fixed) ** 4)
        pair, column = np.array([worst, rng.integers(fixed, count)]), rng.integers(dimension)
        points[pair, column] = points[pair[::-1], column]
        changed = _crowding(points, pair)
        if changed.sum() < crowding[pair].sum():
            crowding[pair], crowding[:, pair] = changed, changed.T
        else:
            points[pair, column] = points[pair[::-1], column]


def _crowding(points: Floats, rows: np.ndarray) -> Floats:
    """Morris and Mitchell's smooth stand-in for the maximin distance: a high power of inverse distances."""
    squared = cdist(points[rows], points, "sqeuclidean")
    squared[np.arange(len(rows)), rows] = np.inf
    return squared**-8.0
