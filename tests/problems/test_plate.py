import numpy as np
import pytest
from mpi4py import MPI

from hpcmf.errors import InputError, ModelError
from hpcmf.models.addresses import Addresses
from hpcmf.models.surrogates.fitting import train_in_process
from hpcmf.problems.plate import problem
from hpcmf.problems.plate.elements import bending, shear
from hpcmf.problems.plate.solvers import Plate

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

CLASSICAL = 0.00126532  # the centre of a thin clamped square sinks by this times q a⁴ / D


def test_a_thin_plate_converges_to_the_classical_deflection_at_second_order():
    errors = np.array([abs(Plate(n).centre_deflection(1e-4) / CLASSICAL - 1) for n in (8, 16, 32, 64)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2, 2], abs=0.1)
    assert errors[-1] < 2e-4


@pytest.mark.parametrize("thickness", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_coarse_grid_does_not_lock_however_thin_the_plate(thickness):
    assert Plate(8).centre_deflection(thickness) == pytest.approx(CLASSICAL, rel=0.015)


def test_a_damaged_plate_equals_a_direct_fenicsx_solve():
    nominal, load, depth, width = z = 0.06, 40, 0.45, 0.08
    square = mesh.create_unit_square(MPI.COMM_SELF, 12, 12, mesh.CellType.quadrilateral)
    space = fem.functionspace(square, ("Lagrange", 1, (3,)))
    t = fem.Function(fem.functionspace(square, ("DG", 0)))
    t.interpolate(
        lambda x: nominal * (1 - depth * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / (2 * width**2)))
    )
    parts = [(t**3, bending(space)), (t, shear(space))]
    stiffness = ufl.Form([i.reconstruct(c * i.integrand()) for c, form in parts for i in form.integrals()])
    edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    state = LinearProblem(
        stiffness,
        load * ufl.TestFunction(space)[0] * ufl.dx,
        bcs=[fem.dirichletbc(np.zeros(3), edge, space)],
        petsc_options_prefix="plate_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    expected = fem.assemble_scalar(fem.form(state[0] * ufl.dx))
    assert problem(12).evaluate("f1", z) == pytest.approx([expected], rel=1e-10)


@pytest.fixture(scope="module")
def sampled():
    plate, addresses = problem(16), Addresses(1, 0, 0, 200)
    train_in_process(plate)
    points = plate.inputs.draw(addresses)
    return plate, points, np.hstack([plate.evaluate_batch(k, points, addresses) for k in range(6)]).T


def test_each_galerkin_model_is_stiffer_than_the_next_larger(sampled):
    # The output is the load's work, which a Galerkin method can only underestimate.
    assert np.all(np.diff(sampled[2][:4], axis=0) < 0)


def test_surrogates_follow_the_plate(sampled):
    shortfalls = 1 - np.corrcoef(sampled[2])[0, 1:]
    assert np.all(shortfalls < [1e-7, 1e-6, 1e-3, 3e-3, 3e-3])


def test_solved_models_do_not_depend_on_the_batch(sampled):
    plate, points, values = sampled
    for name, batched in zip(plate.model_names[:4], values, strict=False):
        assert [plate.evaluate(name, z)[0] for z in points[:9]] == batched[:9].tolist()


@pytest.mark.parametrize("z", [(0, 1, 0, 0.1), (0.1, 1, 1, 0.1), (0.1, 1, 0.2, 0), (np.nan, 1, 0, 0.1)])
@pytest.mark.parametrize("model", ["f1", "f4"])
def test_unphysical_inputs_are_refused(sampled, model, z):
    with pytest.raises(ModelError, match="positive thickness"):
        sampled[0].evaluate(model, z)


@pytest.mark.parametrize("cells", [0, 7, 129, 16.0, "16"])
def test_a_bad_grid_is_refused(cells):
    with pytest.raises(InputError, match="whole number"):
        problem(cells)
