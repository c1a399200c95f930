"""An output that is a finite-element function, and carrying a model's solution over to its mesh."""

from itertools import permutations, product
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy import sparse

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError
from hpcmf.fenicsx.locating import cell_nodes, cell_sizes, evaluation_matrix, locate, point_values
from hpcmf.limits import MAX_FIELD_SIZE
from hpcmf.models.meshes import FieldMesh
from hpcmf.models.outputs import Field
from hpcmf.parallel.compile_cache import guarded_compile_cache

# The order of corners that turns a cell inside out, for VTK's numbering.
MIRRORED = {
    "interval": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 3, 2, 1],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
# A discontinuous space's node moves this share of the way into its cell, to be on its own side of a jump.
INWARD = 1e-6


class FieldOutput(Field):
    """An output whose values are a function in `space`, on a mesh that all models report on.

    Its entries are in the order of `Function(space).x.array`. Its error is the root mean square over the
    body, so the inner product is the mass matrix divided by the volume. The campaign stores the mesh, for
    `hpcmf export` and `hpcmf report`.

    Args:
        name: the output's name.
        space: a Lagrange or discontinuous Lagrange space of any degree, of scalars, vectors or tensors. Its
            mesh must be made on `MPI.COMM_SELF`, since every rank needs all of it.
    """

    _nodes: Floats
    _largest_cell: float

    def __init__(self, name: str, space: Any) -> None:
        _check_space(name, space)
        nodes, corners = space.tabulate_dof_coordinates().astype(float), cell_nodes(space.mesh)
        if space.element.basix_element.discontinuous:
            own = space.dofmap.list
            nodes[own] += INWARD * (nodes[own].mean(axis=1, keepdims=True) - nodes[own])
        object.__setattr__(self, "_nodes", nodes)
        object.__setattr__(self, "_largest_cell", float(cell_sizes(corners).max()))
        mass = mass_matrix(fem.functionspace(space.mesh, _scalar_element(space)))
        matrix = sparse.kron(mass / mass.sum(), sparse.eye_array(space.value_size), format="csr")
        super().__init__(name, matrix.shape[0], matrix, mesh=_mesh_of(space))

    def transfer(self, source: Any, reach: float = 0.0) -> "Transfer":
        """Prepare to evaluate `source` at this output's nodes. All the model's ranks call it, in its set-up.

        Args:
            source: a `Function` on any mesh, or a UFL expression of such functions, like a stress.
            reach: how far outside the source's mesh a node may lie, where it takes the value at the nearest
                point. One cell of either mesh is always allowed, since two meshes of a curved body differ.
        """
        assert self.mesh is not None
        if getattr(source, "ufl_shape", None) is None or not ufl.domain.extract_domains(source):
            raise InputError(
                f"Field {self.name!r} needs a Function or a UFL expression on a mesh to transfer."
            )
        if tuple(source.ufl_shape) != self.mesh.components:
            raise InputError(
                f"Field {self.name!r} has values of shape {self.mesh.components}, and what is transferred to "
                f"it has {tuple(source.ufl_shape)}. Give its space that shape, or transfer one component."
            )
        return Transfer(source, self._nodes, max(reach, self._largest_cell))


class Transfer:
    """What `FieldOutput.transfer` returns. Call it after each solve, on all the model's ranks."""

    def __init__(self, source: Any, nodes: Floats, reach: float) -> None:
        self._functions = ufl.algorithms.extract_coefficients(source)
        domain = ufl.domain.extract_domains(source)[0]
        self._mesh = Mesh(domain.ufl_cargo(), domain)
        self._width, self._expression = int(np.prod(source.ufl_shape)), None
        if isinstance(source, fem.Function) and _is_nodal(source.function_space):
            self._matrix = point_values(source.function_space, nodes, reach)
            return
        # Anything else is first interpolated cell by cell, to the degree of the functions in it.
        degree = max([1, *(each.ufl_element().embedded_superdegree for each in self._functions)])
        element = basix.create_element(
            basix.ElementFamily.P, self._mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
        )
        located = locate(self._mesh, nodes, reach)
        self._cells, which = np.unique(located.cells, return_inverse=True)
        columns = which[:, None] * element.dim + np.arange(element.dim)
        self._matrix = evaluation_matrix(
            located, element, columns, (len(nodes), len(self._cells) * element.dim)
        )
        with guarded_compile_cache():
            self._expression = fem.Expression(source, element.points, self._mesh.comm)

    def __call__(self) -> Floats:
        """The output's entries for the source as it is now. Every rank gets all of them."""
        for function in self._functions:
            function.x.scatter_forward()
        if self._expression is None:
            known = self._functions[0].x.array
        else:
            known = self._expression.eval(self._mesh, self._cells)
        values = (self._matrix @ known.reshape(-1, self._width)).ravel()
        if self._mesh.comm.size > 1:
            self._mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values


def mass_matrix(space: Any) -> sparse.csr_array:
    """Of a scalar space on one rank."""
    with guarded_compile_cache():
        form = fem.form(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx)
    return sparse.csr_array(fem.assemble_matrix(form).to_scipy().real, dtype=float, copy=True)


def _is_nodal(space: Any) -> bool:
    """Whether the space's coefficients are its values at points, a block of components for each."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric or len(space.component()):
        return False
    scalar = space.element.basix_element
    return bool(scalar.family == basix.ElementFamily.P and scalar.interpolation_is_identity)


def _scalar_element(space: Any) -> Any:
    return (space.ufl_element().sub_elements or [space.ufl_element()])[0]


def _check_space(name: str, space: Any) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f'Field {name!r} needs a space, such as fem.functionspace(mesh, ("Lagrange", 1)).')
    if space.mesh.comm.size > 1:
        raise InputError(
            f"The mesh of field {name!r} is split over {space.mesh.comm.size} ranks. Make it on "
            "MPI.COMM_SELF. The models' own meshes may be split."
        )
    if not _is_nodal(space) or space.mesh.basix_cell().name not in MIRRORED:
        raise InputError(
            f'Field {name!r} needs a "Lagrange" or "DG" space, with no mixing or symmetry, on '
            f"{', '.join(MIRRORED)} cells. What is transferred to it may be in any space."
        )
    if (size := space.dofmap.index_map.size_local * space.value_size) > MAX_FIELD_SIZE:
        raise InputError(
            f"Field {name!r} has {size:,} entries, and the limit is {MAX_FIELD_SIZE:,}. Report it on a "
            "coarser mesh; the models keep their own."
        )


def _mesh_of(space: Any) -> FieldMesh:
    """Cells of a higher degree are cut into straight ones between their nodes, which any viewer can show."""
    on_cells, nodal = space.element.basix_element.degree == 0, space
    if on_cells:
        nodal = fem.functionspace(space.mesh, ("Lagrange", 1))
    pieces, shape = _pieces(nodal.element.basix_element), space.mesh.basix_cell().name
    points = nodal.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim].astype(float)
    cells = nodal.dofmap.list[:, pieces].reshape(-1, pieces.shape[1])
    if on_cells:
        cells = cells[np.argsort(space.dofmap.list[:, 0])]
    if space.mesh.topology.dim == points.shape[1]:  # DOLFINx ignores orientation, and VTK's integrals do not
        edges = {"quadrilateral": [1, 3], "hexahedron": [1, 3, 4]}.get(shape, slice(1, None))
        inverted = np.linalg.det(points[cells[:, edges]] - points[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, MIRRORED[shape]]
    return FieldMesh(points, cells, shape, tuple(map(int, space.value_shape)), on_cells)


def _pieces(element: Any) -> Ints:
    """`[piece, corner]`: the nodes of the cubes, or of Kuhn's simplices, that fill the reference cell."""
    degree, dimension = element.degree, element.points.shape[1]
    even = basix.create_element(
        element.family,
        element.cell_type,
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=element.discontinuous,
    )
    lattice = np.rint(even.points * degree).astype(int)
    offsets = [CUBE[: 2**dimension, :dimension]]
    if len(basix.geometry(element.cell_type)) == dimension + 1:
        # Here the simplex is `degree ≥ y₁ ≥ y₂ ≥ y₃ ≥ 0`, and each piece a path of unit steps.
        lattice = lattice[:, ::-1].cumsum(axis=1)[:, ::-1]
        path = np.tri(dimension + 1, dimension, -1, dtype=int)
        offsets = [path[:, order] for order in map(list, permutations(range(dimension)))]
    node = {tuple(position): number for number, position in enumerate(lattice)}
    pieces = [
        [node.get(tuple(position), -1) for position in origin + offset]
        for origin in product(range(degree), repeat=dimension)
        for offset in offsets
    ]
    return np.array([piece for piece in pieces if -1 not in piece])
