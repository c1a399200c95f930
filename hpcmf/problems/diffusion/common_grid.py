"""The grid on which all models report the solution. Node `(i, j)` is number `i · (cells + 1) + j`."""

import numpy as np
from scipy import sparse

from hpcmf.models.meshes import FieldMesh


def common_mesh(cells: int) -> FieldMesh:
    node = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    corners = [node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]]
    triangles = np.concatenate([np.stack(corners, -1)[..., half] for half in ([0, 1, 2], [0, 2, 3])])
    return FieldMesh(np.indices(node.shape).reshape(2, -1).T / cells, triangles.reshape(-1, 3), "triangle")


def mass_matrix(cells: int) -> sparse.csr_array:
    """Of linear elements, in closed form, so that building the problem needs no FEniCSx."""
    triangles = common_mesh(cells).cells
    rows, columns = np.repeat(triangles, 3), np.tile(triangles, 3).ravel()
    return sparse.csr_array(((1 + (rows == columns)) / (24 * cells**2), (rows, columns)))
