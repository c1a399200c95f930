"""Matérn correlations of half-integer smoothness ν, as functions of the squared scaled distance."""

import numpy as np

from hpcmf.arrays import Floats


def correlation(squared: Floats, smoothness: float) -> Floats:
    s = np.sqrt(2 * smoothness * squared)
    decay = np.exp(-s)
    if smoothness == 1.5:
        decay *= 1 + s
    elif smoothness == 2.5:
        decay *= 1 + s * (1 + s * (1 / 3))
    return decay


def slope(squared: Floats, smoothness: float) -> Floats:
    """The correlation's derivative with respect to the squared distance."""
    s = np.sqrt(2 * smoothness * squared)
    if smoothness == 0.5:
        # Unbounded at zero, where it only ever multiplies a zero distance.
        return np.exp(-s) / (-2 * np.maximum(s, 1e-150))
    return np.exp(-s) * (-1.5 if smoothness == 1.5 else (1 + s) * (-5 / 6))
