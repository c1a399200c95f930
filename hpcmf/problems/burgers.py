"""Inviscid Burgers flow with a source, and its POD models (Gruber et al. 2022).

w_t + (w²/2)_x = 0.02 exp(growth x) on [0, 100] × [0, 10], with w(0, t) = inflow and w(x, 0) = 1.
A state has one column per sample and one row per node after the inflow node.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import stats

from hpcmf.arrays import Floats
from hpcmf.models.inputs import Inputs
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.projection import pod_basis

INPUTS = {"inflow": stats.uniform(0.5, 3), "growth": stats.uniform(2e-4, 1.8e-3)}
CELLS, STEPS = 256, 100
DX, DT = 100 / CELLS, 10 / STEPS
X = DX * np.arange(1, CELLS + 1)
SNAPSHOT_RUNS = 50
# The paper's names and its costs, in seconds.
FULL_COST = 30.5625e-4
REDUCED = {"f2": (3, 5.5174e-4), "f3": (5, 5.8633e-4), "f4": (10, 6.3854e-4), "f5": (15, 7.4522e-4)}
# Samples are advanced in blocks of about this many numbers, which stay in cache for all the steps.
_BLOCK = 2**15


def _gain(z: Floats) -> Floats:
    """What one step adds whatever the state: the source, and the flux through the inflow."""
    inflow, growth = z.T
    gain = DT * 0.02 * np.exp(np.outer(X, growth))
    gain[0] += DT / DX * inflow**2 / 2
    return gain


def states(z: Floats) -> Iterator[Floats]:
    """The state after each upwind Euler step. One array is updated in place."""
    gain = _gain(z)
    w, flux = np.ones_like(gain), np.empty_like(gain)
    for _ in range(STEPS):
        np.square(w, out=flux)
        flux *= DT / DX / 2
        w += gain
        w -= flux
        w[1:] += flux[:-1]
        yield w


def _mean_in_blocks(node_sum: Callable[[Floats], Floats], size: int, z: Floats) -> Floats:
    blocks = np.array_split(z, 1 + len(z) * size // _BLOCK)
    return (z[:, 0] + np.concatenate([node_sum(block) for block in blocks])) / (CELLS + 1)


def _full_sum(z: Floats) -> Floats:
    return deque(states(z), maxlen=1)[0].sum(axis=0)


@cache
def _modes() -> Floats:
    z = Inputs(INPUTS).from_unit(np.random.default_rng(0).random((SNAPSHOT_RUNS, 2)))
    snapshots = np.concatenate([w.T - 1 for w in states(z)])
    return pod_basis(snapshots, max(size for size, _ in REDUCED.values()))


class Reduced:
    """The Galerkin projection of the scheme on w = 1 + U a, which is quadratic in (1, a)."""

    def __init__(self, size: int) -> None:
        self.size = size

    def setup(self, comm: Any) -> None:
        self.basis = _modes()[:, : self.size]
        shapes = np.column_stack([np.ones(CELLS), self.basis])
        products = np.einsum("xi,xj->xij", shapes, shapes).reshape(CELLS, -1)
        self.loss = DT / DX / 2 * self.basis.T @ np.diff(products, axis=0, prepend=0)

    def __call__(self, z: Floats) -> Floats:
        return _mean_in_blocks(self._node_sum, self.loss.shape[1], z)

    def _node_sum(self, z: Floats) -> Floats:
        gain = self.basis.T @ _gain(z)
        a = np.zeros((1 + self.size, len(z)))
        a[0] = 1
        for _ in range(STEPS):
            a[1:] += gain - self.loss @ (a[:, None] * a).reshape(-1, len(z))
        return CELLS + self.basis.sum(axis=0) @ a[1:]


def problem() -> Problem:
    """The mean of w over the nodes at the final time."""
    full = Model("f1", partial(_mean_in_blocks, _full_sum, CELLS), FULL_COST, vectorized=True)
    reduced = [Model(name, Reduced(size), cost, vectorized=True) for name, (size, cost) in REDUCED.items()]
    return Problem(INPUTS, ["mean_velocity"], [full, *reduced])
