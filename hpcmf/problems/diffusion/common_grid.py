"""The grid on which all models report the solution. Node `(i, j)` is number `i · (cells + 1) + j`."""

import numpy as np
from scipy import sparse


def mass_matrix(cells: int) -> sparse.csr_array:
    """Of linear elements, in closed form, so that building the problem needs no FEniCSx."""
    node = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    halves = [np.stack([node[:-1, :-1], third, node[1:, 1:]], -1) for third in (node[1:, :-1], node[:-1, 1:])]
    triangles = np.reshape(halves, (-1, 3))
    rows, columns = np.repeat(triangles, 3), np.tile(triangles, 3).ravel()
    return sparse.csr_array(((1 + (rows == columns)) / (24 * cells**2), (rows, columns)))


def interpolation(cells: int, target: int) -> sparse.csr_array:
    """Evaluates a linear-element function on `cells` squares a side at the nodes of the `target` grid."""
    position = np.indices((target + 1, target + 1)).reshape(2, -1) * cells / target
    corner = np.minimum(position.astype(int), cells - 1)
    x, y = position - corner
    first = corner[0] * (cells + 1) + corner[1]
    nodes = [first, first + np.where(x > y, cells + 1, 1), first + cells + 2]
    weights = [1 - np.maximum(x, y), np.abs(x - y), np.minimum(x, y)]
    rows = np.tile(np.arange(len(x)), 3)
    return sparse.csr_array((np.ravel(weights), (rows, np.ravel(nodes))), (len(x), (cells + 1) ** 2))
