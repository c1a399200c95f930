"""The two-level test function of Forrester et al. 2007, as used by Stroh et al. 2022, section 4.2."""

import numpy as np
from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem

THRESHOLD = 10.0


def high(points: Floats) -> Floats:
    return _wave(points[:, 0]) + 10


def low(points: Floats) -> Floats:
    return _wave(points[:, 0]) / 2 + 10 * (points[:, 0] - 0.5)


def _wave(u: Floats) -> Floats:
    return (6 * u - 2) ** 2 * np.sin(12 * u - 4)


problem = Problem(
    inputs={"u": stats.uniform(0, 1)},
    outputs=["f"],
    models=[Model("high", high, 1.0, vectorized=True), Model("low", low, 0.25, vectorized=True)],
)
