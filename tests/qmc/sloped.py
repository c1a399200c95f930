"""Smooth models with the mean `e - 1`, which can be given noise or failures."""

import numpy as np
from scipy import stats

import hpcmf

MEAN = np.e - 1


def problem(fails_above=2.0, measured=False, noisy=False):
    def model(level):
        def function(x, noise=None):
            y = np.exp(x[:, 0]) + 0.1 * level**2 * np.sin(7 * x[:, 1] + level)
            y += 0 if noise is None else noise.normal(3, channel=2)[:, 0] * x[:, 1]
            return np.where((x[:, 0] > fails_above) & (level == 0), np.nan, y)

        cost = None if measured else 20.0**-level
        return hpcmf.Model(f"m{level}", function, cost, vectorized=True, stochastic=noisy)

    return hpcmf.Problem({"a": stats.uniform(), "b": stats.uniform()}, ["y"], [model(k) for k in range(3)])
