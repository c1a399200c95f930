"""Finding points in a mesh, and the matrix that evaluates a function there.

A point on the border of several cells gets the average over all of them, and a point outside the mesh the
value at the nearest point inside. Neither depends on how the mesh is numbered or split over ranks.
"""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from scipy import sparse

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError

# Cells are equally near if their distances differ by less than this share of the smallest cell.
TIE = 1e-9
# Newton's method starts at the cell's centre, from where a valid curved cell needs four or five steps.
NEWTON_STEPS = 8
PAIRS_AT_ONCE = 2**15


class Located(NamedTuple):
    """A row for each pair of a point and one of this rank's cells. A point's shares sum to 1."""

    points: Ints
    cells: Ints
    reference: Floats
    shares: Floats


def cell_nodes(mesh: Any) -> Floats:
    """`[cell, node, axis]` for the cells that this rank owns."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]].astype(float)


def cell_sizes(nodes: Floats) -> Floats:
    return np.linalg.norm(np.ptp(nodes, axis=1), axis=1)


def locate(mesh: Any, points: Floats, reach: float = 0.0) -> Located:
    """All ranks of the mesh call it with the same `points[point, 3]`.

    A point may lie outside by `reach`, or by the size of the mesh's largest cell if that is more.
    """
    comm, nodes = mesh.comm, cell_nodes(mesh)
    sizes, element = cell_sizes(nodes), mesh.ufl_domain().ufl_coordinate_element().basix_element
    smallest = comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)
    reach = max(reach, comm.allreduce(sizes.max(initial=0), MPI.MAX))
    tie = TIE * smallest + 64 * float(np.finfo(mesh.geometry.x.dtype).eps) * np.abs(points).max()
    # Most points are inside. For the others the search widens, until no cell beyond it could be nearer.
    wanted, radius, found = np.arange(len(points)), tie, []
    while len(wanted):
        rows, cells = _candidates(mesh, len(nodes), points[wanted], radius + tie)
        reference, distances = np.empty((len(rows), mesh.topology.dim)), np.empty(len(rows))
        for first in range(0, len(rows), PAIRS_AT_ONCE):
            part = slice(first, first + PAIRS_AT_ONCE)
            reference[part], distances[part] = _nearest(
                element, nodes[cells[part]], points[wanted[rows[part]]], outside=radius > tie
            )
        nearest = np.full(len(wanted), np.inf)
        np.minimum.at(nearest, rows, distances)
        comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        kept = (nearest[rows] <= radius) & (distances <= nearest[rows] + tie)
        found.append((wanted[rows[kept]], cells[kept], reference[kept]))
        wanted = wanted[nearest > radius]
        if len(wanted) and radius >= reach:
            example = ", ".join(f"{x:.6g}" for x in points[wanted[0], : mesh.geometry.dim])
            raise InputError(
                f"{len(wanted):,} of {len(points):,} points, such as ({example}), lie over {reach:.3g} "
                "outside the model's mesh. Check that both meshes are of one body, in one unit. If the model "
                "leaves out a part of it on purpose, give `reach`, the distance to allow."
            )
        radius = min(max(4 * radius, smallest / 4), reach)
    rows, cells, reference = map(np.concatenate, zip(*found, strict=True))
    counts = np.bincount(rows, minlength=len(points))
    comm.Allreduce(MPI.IN_PLACE, counts)
    return Located(rows, cells, reference, 1 / counts[rows])


def evaluation_matrix(
    located: Located, element: Any, columns: Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    """For a scalar Basix element, whose coefficients in the cell of each pair are `columns[pair]`."""
    if not len(located.points):
        return sparse.csr_array(shape)
    weights = _tabulated(element, located.reference, 0)[0] * located.shares[:, None]
    return sparse.csr_array((weights.ravel(), (located.points.repeat(element.dim), columns.ravel())), shape)


def point_values(space: Any, points: Floats, reach: float = 0.0) -> sparse.csr_array:
    """From the nodes of a Lagrange space on this rank to its share of the values at `points[point, 3]`."""
    located, numbering = locate(space.mesh, points, reach), space.dofmap.index_map
    shape = len(points), numbering.size_local + numbering.num_ghosts
    return evaluation_matrix(located, space.element.basix_element, space.dofmap.list[located.cells], shape)


def _candidates(mesh: Any, owned: int, points: Floats, radius: float) -> tuple[Ints, Ints]:
    """The pairs of a point and a cell whose bounding box is within `radius` of it."""
    if not owned:
        return np.zeros(0, int), np.zeros(0, np.int32)
    tree = geometry.bb_tree(
        mesh, mesh.topology.dim, entities=np.arange(owned, dtype=np.int32), padding=radius
    )
    near = geometry.compute_collisions_points(tree, points.astype(mesh.geometry.x.dtype))
    return np.arange(len(points)).repeat(np.diff(near.offsets)), near.array.copy()


def _nearest(element: Any, nodes: Floats, points: Floats, outside: bool) -> tuple[Floats, Floats]:
    """Each cell's point that is nearest to the given one, in reference coordinates, and its distance.

    It lies in the cell's interior or in that of a face, an edge or a corner; so each of them is tried.
    """
    corners, entities = basix.geometry(element.cell_type), basix.topology(element.cell_type)[::-1]
    simplex = len(corners) == corners.shape[1] + 1
    steps = 1 if simplex and element.degree == 1 else NEWTON_STEPS
    nodes = nodes - points[:, None]
    best, least = np.empty((len(points), corners.shape[1])), np.full(len(points), np.inf)
    for entity in (each for same in (entities if outside else entities[:1]) for each in same):
        spanning = entity[1:] if simplex else [entity[k] for k in (1, 2, 4) if k < len(entity)]
        axes, reference = (
            corners[spanning] - corners[entity[0]],
            np.tile(corners[entity].mean(0), (len(nodes), 1)),
        )
        for _ in range(steps if spanning else 0):
            mapped = np.einsum("dpn,pna->pda", _tabulated(element, reference, 1), nodes)
            tangents = axes @ mapped[:, 1:]
            reference -= _least_squares(tangents, mapped[:, 0]) @ axes
            reference = reference.clip(-0.5, 1.5)  # far outside, a curved cell's map may fold over
        reference = reference.clip(0, 1)
        if simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        distances = np.linalg.norm(
            np.einsum("pn,pna->pa", _tabulated(element, reference, 0)[0], nodes), axis=1
        )
        nearer = distances < least
        best[nearer], least[nearer] = reference[nearer], distances[nearer]
    return best, least


def _least_squares(rows: Floats, targets: Floats) -> Floats:
    """The `t` for which `t @ rows` is nearest to the target."""
    square = rows.shape[1]
    if not rows[..., square:].any() and np.linalg.det(rows[..., :square]).all():
        return np.linalg.solve(rows[..., :square].mT, targets[:, :square, None])[..., 0]
    return (targets[:, None] @ np.linalg.pinv(rows))[:, 0]


def _tabulated(element: Any, reference: Floats, derivatives: int) -> Floats:
    """`[derivative, point, basis function]`"""
    return element.tabulate(derivatives, np.ascontiguousarray(reference, dtype=element.dtype))[..., 0]
