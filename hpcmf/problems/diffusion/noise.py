"""One white noise seen by every grid, through its coefficients in a nested orthonormal basis.

The basis orthonormalises the hat functions from the coarsest grid to the finest, in one dimension, and
products of two span the square. A grid's basis is the start of every finer one's, and so is its noise.
"""

from functools import cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hpcmf.arrays import Floats
from hpcmf.models.addresses import Addresses

# Holding the field at zero this far away lowers its variance by 0.3% on the sides of the unit square.
PADDING = 0.25


@cache
def padded_nodes(cells: int) -> Floats:
    """The multiples of `1 / cells` inside the padded interval, and its two ends."""
    return np.unique(np.clip(np.arange(-cells, 2 * cells + 1) / cells, -PADDING, 1 + PADDING))


def levels_up_to(cells: int) -> list[int]:
    return [2**level for level in range(1, cells.bit_length())]


def orthonormal_basis(cells: int, mass: Floats) -> Floats:
    """Values `[node, function]` at the padded interval's inner nodes, whose mass matrix is `mass`."""
    hats: dict[float, Floats] = {}
    for level in levels_up_to(cells):
        nodes = padded_nodes(level)
        for node in nodes[1:-1]:
            hats.setdefault(node, np.interp(padded_nodes(cells)[1:-1], nodes, nodes == node))
    values = np.array(list(hats.values()))
    return solve_triangular(cholesky(values @ mass @ values.T, lower=True), values, lower=True).T


def white_noise(cells: int, addresses: Addresses) -> Floats:
    """Coefficients `[sample, i, j]`. Each level has its own channel, and finer ones are not drawn."""
    samples, side, old = len(addresses), len(padded_nodes(cells)) - 2, 0
    noise = np.empty((samples, side, side))
    for level in levels_up_to(cells):
        new = len(padded_nodes(level)) - 2
        below, beside = np.hsplit(addresses.normal(new**2 - old**2, channel=level), [(new - old) * new])
        noise[:, old:new, :new] = below.reshape(samples, new - old, new)
        noise[:, :old, old:new] = beside.reshape(samples, old, new - old)
        old = new
    return noise
