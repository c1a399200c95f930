"""Unstructured meshes from Gmsh. Meshes of different sizes share no inner node."""

import gmsh
from mpi4py import MPI

# isort: split
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh


def holed(size, dimension=2, order=1, quadrilaterals=False, comm=MPI.COMM_SELF):
    """The unit square or cube, less a ball of radius 0.2 at its centre."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", quadrilaterals * (dimension - 1))
        occ = gmsh.model.occ
        if dimension == 2:
            body, hole = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, 0.2, 0.2)
        else:
            body, hole = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.5, 0.5, 0.5, 0.2)
        (cut,), _ = occ.cut([(dimension, body)], [(dimension, hole)])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [cut[1]])
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        return model_to_mesh(gmsh.model, comm, 0, gdim=dimension).mesh
    finally:
        gmsh.finalize()


def on_mesh(size, dimension=2):
    return fem.Function(fem.functionspace(holed(size, dimension), ("Lagrange", 1)))
