import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from fenicsx.bodies import holed
from mpi4py import MPI

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh

from hpcmf import InputError
from hpcmf.fenicsx import FieldOutput

SELF = MPI.COMM_SELF


def function(body, element, formula):
    made = fem.Function(fem.functionspace(body, element))
    made.interpolate(formula)
    return made


def output_like(made):
    return FieldOutput("u", made.function_space)


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1] + x[2]


def wave(x):
    return np.array([np.sin(3 * x[0]) * x[1], np.cos(2 * x[1] + x[2]), x[0] * x[2]])


@pytest.mark.parametrize(
    "dimension, options",
    [(2, {}), (2, {"order": 2}), (2, {"quadrilaterals": True}), (3, {}), (3, {"quadrilaterals": True})],
)
def test_a_plane_is_carried_exactly_between_unrelated_meshes(dimension, options):
    source = function(holed(0.3, dimension, **options), ("Lagrange", options.get("order", 1)), plane)
    target = function(holed(0.17, dimension), ("Lagrange", 1), plane)
    errors = np.abs(output_like(target).transfer(source)() - target.x.array)
    nodes = target.function_space.tabulate_dof_coordinates()[:, :dimension]
    away_from_the_hole = np.linalg.norm(nodes - 0.5, axis=1) > 0.21
    assert errors[away_from_the_hole].max() < 1e-12 and errors.max() < 0.02


@pytest.mark.parametrize("dimension, sizes", [(2, (0.1, 0.025)), (3, (0.24, 0.08))])
def test_a_vector_field_converges_at_second_order(dimension, sizes):
    def made(size):
        return function(holed(size, dimension), ("Lagrange", 1, (dimension,)), lambda x: wave(x)[:dimension])

    target = made(0.13)
    output = output_like(target)
    errors = [output.transfer(made(size))() - target.x.array for size in sizes]
    coarse, fine = (np.sqrt(error @ output.matrix @ error) for error in errors)
    assert np.log(coarse / fine) / np.log(sizes[0] / sizes[1]) == pytest.approx(2, abs=0.35)


@pytest.mark.parametrize("element", [("Lagrange", 2, (2,)), ("DG", 1, (2,))])
def test_the_inner_product_is_the_mean_square_over_the_body(element):
    body = mesh.create_rectangle(SELF, [(0, 0), (2, 3)], (3, 4))
    made = function(body, element, lambda x: np.array([x[0], x[1]]))
    assert made.x.array @ output_like(made).matrix @ made.x.array == pytest.approx(4 / 3 + 3)


def test_expressions_and_other_elements():
    body, square = (
        mesh.create_unit_square(SELF, 5, 4),
        mesh.create_unit_square(SELF, 7, 3, mesh.CellType.quadrilateral),
    )
    target = function(square, ("Lagrange", 1, (2,)), lambda x: np.array([2 * x[0] + x[1], x[0]]))
    output = output_like(target)
    potential = function(body, ("Lagrange", 2), lambda x: x[0] ** 2 + x[0] * x[1])
    edges = function(body, ("N2curl", 1), lambda x: np.array([2 * x[0] + x[1], x[0]]))
    pair = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    mixed = fem.Function(fem.functionspace(body, basix.ufl.mixed_element(pair)))
    mixed.sub(0).interpolate(edges)
    for source in (ufl.grad(potential), edges, mixed.sub(0), ufl.split(mixed)[0]):
        assert output.transfer(source)() == pytest.approx(target.x.array, abs=1e-12)
    transfer = output.transfer(ufl.grad(potential))
    potential.x.array[:] *= 3
    assert transfer() == pytest.approx(3 * target.x.array, abs=1e-12)


def test_a_component_of_a_vector_is_not_taken_for_the_vector():
    body = mesh.create_unit_square(SELF, 3, 3)
    vector, target = function(body, ("P", 1, (2,)), lambda x: x[:2]), function(body, ("P", 1), lambda x: x[1])
    assert output_like(target).transfer(vector.sub(1))() == pytest.approx(target.x.array)


def test_a_jump_is_averaged_at_a_shared_node_and_kept_in_a_discontinuous_space():
    body = mesh.create_unit_square(SELF, 4, 4, mesh.CellType.quadrilateral)
    step = function(body, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5))
    averaged = function(body, ("Lagrange", 1), lambda x: np.heaviside(x[0].round(9) - 0.5, 0.5))
    assert output_like(averaged).transfer(step)() == pytest.approx(averaged.x.array)
    broken = fem.Function(fem.functionspace(body, ("DG", 1)))
    broken.interpolate(step)
    assert output_like(broken).transfer(step)() == pytest.approx(broken.x.array)


def test_a_node_outside_takes_the_value_at_the_nearest_point():
    flat_cells = mesh.create_unit_square(SELF, 2, 200)
    larger = mesh.create_rectangle(SELF, [(-0.9, -0.9), (1.9, 1.9)], (13, 13))
    target = function(larger, ("Lagrange", 1), lambda x: plane(x.clip(0, 1)))
    source = function(flat_cells, ("Lagrange", 1), plane)
    with pytest.raises(InputError, match="outside the model's mesh.*give `reach`"):
        output_like(target).transfer(source)
    assert output_like(target).transfer(source, reach=1.3)() == pytest.approx(target.x.array, abs=1e-6)


def test_a_surface_takes_the_values_of_a_solid():
    solid = holed(0.3, 3)
    top = mesh.create_submesh(solid, 2, mesh.locate_entities_boundary(solid, 2, lambda x: x[2] > 0.999))[0]
    target = function(top, ("Lagrange", 2), plane)
    assert output_like(target).transfer(function(holed(0.4, 3), ("P", 1), plane))() == pytest.approx(
        target.x.array
    )


def test_mistakes_name_the_fix():
    body = mesh.create_unit_square(SELF, 2, 2)
    scalar = function(body, ("Lagrange", 1), plane)
    with pytest.raises(InputError, match="needs a space"):
        FieldOutput("u", body)
    with pytest.raises(InputError, match='needs a "Lagrange" or "DG" space'):
        FieldOutput("u", fem.functionspace(body, ("RT", 1)))
    with pytest.raises(InputError, match="Report it on a coarser mesh"):
        FieldOutput("u", fem.functionspace(mesh.create_unit_interval(SELF, 50_000), ("Lagrange", 2)))
    with pytest.raises(InputError, match=r"shape \(\), and what is transferred to it has \(2,\)"):
        output_like(scalar).transfer(ufl.grad(scalar))
    with pytest.raises(InputError, match="needs a Function"):
        output_like(scalar).transfer(scalar.x.array)


ON_RANKS = """
import json
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh
from fenicsx.bodies import holed
from hpcmf import InputError
from hpcmf.fenicsx import FieldOutput, MaternField

def values(comm, dimension, size, target_size):
    output = FieldOutput("u", fem.functionspace(holed(target_size, dimension), ("P", 1, (dimension,))))
    body = holed(size, dimension, comm=comm)
    scalar, vector = (fem.Function(fem.functionspace(body, ("P", 2, shape))) for shape in ((), (dimension,)))
    field = MaternField([[0] * dimension, [1] * dimension], 0.3).sample(np.random.default_rng(1))
    scalar.interpolate(field)
    vector.interpolate(lambda x: field(x) * x[:dimension])
    return np.concatenate([output.transfer(source)() for source in (vector, ufl.grad(scalar))])

# The second pair is one mesh, whose nodes are where the gradient jumps and the ranks meet.
cases = [(2, 0.07, 0.15), (2, 0.1, 0.1), (3, 0.2, 0.3)]
errors = [np.abs(values(MPI.COMM_WORLD, *case) - values(MPI.COMM_SELF, *case)).max() for case in cases]
try:
    FieldOutput("u", fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1)))
except InputError as error:
    found = MPI.COMM_WORLD.gather([max(errors), str(error)])
    if found:
        print(json.dumps(found))
"""


def test_three_ranks_give_the_values_of_one():
    command = ["mpiexec", "-n", "3", sys.executable, "-c", ON_RANKS]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    ranks = json.loads(done.stdout)
    assert len(ranks) == 3
    assert all(error < 1e-10 and "Make it on MPI.COMM_SELF" in refusal for error, refusal in ranks)
