import numpy as np
import pytest

from hpcmf.errors import InputError
from hpcmf.models.addresses import Addresses
from hpcmf.problems.elliptic import problem
from hpcmf.statistics.rates import Differences, fit_rates, level_biases

pytest.importorskip("mpi4py.MPI", reason="needs MPI")
pytest.importorskip("dolfinx", reason="needs FEniCSx")

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI


@pytest.fixture(scope="module")
def elliptic():
    return problem(range(1, 8))


def values(elliptic, levels, samples):
    addresses = Addresses(1, 0, 0, samples)
    points = elliptic.inputs.draw(addresses)
    return np.hstack(
        [elliptic.evaluate_batch(elliptic.index(f"level{i}"), points, addresses) for i in levels]
    )


def test_a_level_equals_a_plain_fenicsx_solve(elliptic):
    z = np.linspace(0.001, 0.1, 9)
    square = mesh.create_unit_square(MPI.COMM_SELF, 32, 32, mesh.CellType.quadrilateral)
    space, (x, y) = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
    xs, ys = [0.5, 0.2, 0.8, 0.8, 0.2, 0, 0.5, 1, 0.5], [0.5, 0.2, 0.2, 0.8, 0.8, 0.5, 0, 0.5, 1]
    k = sum(z[i] * ufl.exp(-((x - xs[i]) ** 2 + (y - ys[i]) ** 2) / 0.045) for i in range(9))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    boundary = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    solution = LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        10 * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, boundary, space)],
        petsc_options_prefix="elliptic_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    expected = np.sqrt(fem.assemble_scalar(fem.form(solution**2 * ufl.dx)))
    assert elliptic.evaluate("level5", z) == pytest.approx(expected, rel=1e-10)


def test_statistics_are_the_papers(elliptic):
    coupled = values(elliptic, [5, 4, 3, 2, 1], 10_000)
    # The paper's mean is 1.2% below our converged one; docs/problems/elliptic.md compares them.
    assert coupled[:, 0].mean() == pytest.approx(10.548, rel=0.02)
    assert coupled.var(axis=0) == pytest.approx([9.34, 9.10, 8.27, 6.09, 3.23], rel=0.1)
    correlations = np.corrcoef(coupled.T)[0, 2:]
    assert 1 - correlations == pytest.approx(1 - np.array([0.9990895, 0.9884862, 0.7761297]), rel=0.25)


def test_rates_are_those_of_bilinear_elements_and_predict_the_bias(elliptic):
    levels = np.array([7, 6, 5, 4, 3])
    coupled = values(elliptic, levels, 120)  # on fewer, the usual order of 1 still has a say
    rates = fit_rates(
        2.0**-levels, [model.cost for model in elliptic.models[:5]], Differences.of(2.0**-levels, coupled)
    )
    assert (rates.alpha, rates.beta) == pytest.approx((2, 4), rel=0.05)
    seen = (coupled[:, :1] - coupled[:, 2:]).mean(axis=0)
    predicted = level_biases(2.0 ** -levels[2:], Differences.of(2.0 ** -levels[2:], coupled[:, 2:])).expected
    assert np.all((seen < predicted) & (predicted < 1.4 * seen))


def test_a_value_does_not_depend_on_its_batch(elliptic):
    points = elliptic.inputs.draw(Addresses(1, 0, 0, 11))
    singly = [[elliptic.evaluate(f"level{level}", point)[0] for level in (1, 3, 6)] for point in points]
    assert np.array_equal(values(elliptic, [1, 3, 6], 11), singly)


def test_levels_run_from_eight_down_to_one():
    assert [(m.name, m.fidelity) for m in problem().models] == [(f"level{i}", 2**-i) for i in range(8, 0, -1)]
    with pytest.raises(InputError, match="`levels` is"):
        problem([9, 8])
