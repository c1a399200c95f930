"""Problems whose Sobol' indices are known in closed form."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import hpcmf


class Known(NamedTuple):
    problem: hpcmf.Problem
    indices: dict  # by key of the result
    mean: float


def _known(inputs, functions, costs, first, total, mean):
    pairs = enumerate(zip(functions, costs, strict=True))
    models = [hpcmf.Model(f"m{k}", function, cost, vectorized=True) for k, (function, cost) in pairs]
    indices = {
        f"{kind}(y, {name})": float(value)
        for kind, values in (("first", first), ("total", total))
        for name, value in zip(inputs, values, strict=True)
    }
    return Known(hpcmf.Problem(inputs, ["y"], models), indices, mean)


def _ishigami(z, a, b, power):
    return np.sin(z[:, 0]) * (1 + b * (z[:, 2] ** 2) ** (power // 2)) + a * np.sin(z[:, 1]) ** 2


def ishigami():
    """The three models and costs of Qian, Peherstorfer, O'Malley, Vesselinov and Willcox (2018)."""
    shapes = (5, 0.1, 4), (4.75, 0.1, 4), (3, 0.9, 2)
    functions = [partial(_ishigami, a=a, b=b, power=power) for a, b, power in shapes]
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 5**2 / 8, 0.1**2 * np.pi**8 * 8 / 225
    first, total = np.array([[v1, v2, 0], [v1 + v13, v2, v13]]) / (v1 + v2 + v13)
    inputs = {f"z{k}": stats.uniform(-np.pi, 2 * np.pi) for k in (1, 2, 3)}
    return _known(inputs, functions, [1, 0.05, 0.001], first, total, 2.5)


def _g(x, a):
    return ((np.abs(4 * x[:, : len(a)] - 2) + a) / (1 + a)).prod(axis=1)


def g_function(size=20):
    """Sobol's g-function with `a = 0, 1, 2, ...`.

    One surrogate has each `1 + a` a tenth too large, and the cheapest also knows only half of the inputs.
    """
    a = np.arange(size, dtype=float)
    parts = 1 / (3 * (1 + a) ** 2)
    whole = (1 + parts).prod()
    functions = [partial(_g, a=each) for each in (a, 1.1 * a + 0.1, (1.1 * a + 0.1)[: -(-size // 2)])]
    first, total = parts / (whole - 1), parts / (1 + parts) * whole / (whole - 1)
    inputs = {f"x{k + 1}": stats.uniform() for k in range(size)}
    return _known(inputs, functions, [1, 0.02, 0.002], first, total, 1.0)


def _lognormal(x, slopes):
    return np.exp(x @ slopes)


def lognormal():
    """`exp(b · x)` of normal inputs: a skewed output, of which one input makes most and one nothing."""
    slopes = np.array([0.4, 0.12, 0.05, 0])
    functions = [
        partial(_lognormal, slopes=slopes + off) for off in (0, np.array([0.03, -0.02, -0.05, 0.01]))
    ]
    parts, whole = slopes**2, slopes @ slopes
    first, total = np.expm1(parts) / np.expm1(whole), 1 - np.expm1(whole - parts) / np.expm1(whole)
    inputs = {f"x{k + 1}": stats.norm() for k in range(len(slopes))}
    return _known(inputs, functions, [1, 0.01], first, total, float(np.exp(whole / 2)))
