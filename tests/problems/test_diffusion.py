import numpy as np
import pytest
from scipy.special import k1

import hpcmf
from hpcmf.errors import InputError
from hpcmf.models.addresses import Addresses
from hpcmf.problems.diffusion import common_grid, problem
from hpcmf.problems.diffusion.noise import white_noise

pytest.importorskip("mpi4py.MPI", reason="needs MPI")
pytest.importorskip("dolfinx", reason="needs FEniCSx")

import ufl

from hpcmf.problems.diffusion.matern import MaternField
from hpcmf.problems.diffusion.solver import Poisson
from hpcmf.problems.fem import assembly
from hpcmf.problems.fem.norms import squared_norms


@pytest.fixture(scope="module")
def diffusion():
    return problem()


def values(diffusion, cells, addresses):
    model = diffusion.index(f"grid{cells}")
    return diffusion.evaluate_batch(model, diffusion.inputs.draw(addresses), addresses)


def log_coefficient(cells, samples):
    return MaternField(cells)(white_noise(cells, Addresses(3, 0, 0, samples)))


@pytest.fixture(scope="module")
def z():
    return log_coefficient(64, 1000)


def test_coefficient_has_mean_one_and_deviation_three_tenths(z):
    assert np.exp(z).mean() == pytest.approx(1, abs=0.006)
    assert np.exp(z).std() == pytest.approx(0.3, rel=0.02)


def test_padding_keeps_the_variance_up_to_the_boundary(z):
    sides = np.stack([z[:, 0], z[:, -1], z[:, :, 0], z[:, :, -1]])
    assert sides.var() == pytest.approx(np.log(1.09), rel=0.05)


@pytest.mark.parametrize(("right", "up"), [(3, 0), (0, 6), (13, 0), (9, 9), (0, 26)])
def test_correlation_is_matern_with_length_one_fifth(z, right, up):
    measured = np.corrcoef(z[:, right:, up:].ravel(), z[:, : 65 - right, : 65 - up].ravel())[0, 1]
    scaled = np.sqrt(8) * np.hypot(right, up) / 64 / 0.2
    assert measured == pytest.approx(scaled * k1(scaled), abs=0.015)


def test_averages_of_the_field_converge_at_second_order_sample_by_sample():
    def average(z):
        return np.trapezoid(np.trapezoid(z)) / (z.shape[-1] - 1) ** 2

    averages = [average(log_coefficient(cells, 200)) for cells in (32, 64, 128)]
    coarse, fine = np.diff(averages, axis=0).std(axis=1)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_a_coarse_grid_draws_only_its_own_noise():
    drawn = []

    class Counting(Addresses):
        def normal(self, size, channel=0):
            drawn.append(size)
            return super().normal(size, channel)

    coarse = white_noise(8, Counting(1, 0, 0, 5))
    assert sum(drawn) == coarse[0].size == 11**2
    assert np.array_equal(coarse, white_noise(64, Addresses(1, 0, 0, 5))[:, :11, :11])


def test_manufactured_solution_converges_at_second_order():
    theta = np.array([[0.3], [-0.2], [0.4]])

    def coefficient(x, maths):
        return maths.exp(x[0] - 2 * x[0] * x[1])

    def exact(x, maths):
        boundary = 0.3 * x[0] ** 2 - 0.2 * x[1] ** 2 + 0.8 * x[0] * x[1]
        return boundary + maths.sin(np.pi * x[0]) * maths.sin(2 * np.pi * x[1])

    errors = []
    for cells in (16, 32, 64):
        poisson = Poisson(cells, lambda x: -ufl.div(coefficient(x, ufl) * ufl.grad(exact(x, ufl))))
        nodes = poisson.nodes[:, :, None]
        error = poisson.solve(coefficient(nodes, np), theta) - exact(nodes, np)
        errors.append(np.sqrt(squared_norms(poisson.mass, error)[0]))
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.05)


def test_variance_between_grids_decays(diffusion):
    outputs = [values(diffusion, cells, Addresses(2, 0, 0, 200)) for cells in (4, 8, 16, 32, 64, 128)]
    rates = -np.diff(np.log2(np.diff(outputs, axis=0).var(axis=(1, 2))))
    # The limit is 4, less a logarithm; grids near the correlation length fall short of it.
    assert rates.min() > 2
    assert 3 < rates[-1] < 4.3


@pytest.mark.parametrize("cells", [2, 4, 8, 32])
def test_values_equal_the_textbook_version(diffusion, cells):
    from diffusion_textbook import Textbook  # it needs FEniCSx

    addresses = Addresses(4, 0, 0, 5)
    expected = Textbook(cells)(diffusion.inputs.draw(addresses), addresses)
    assert values(diffusion, cells, addresses)[:, 0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("cells", "samples"), [(2, 4001), (4, 1501), (8, 411), (32, 37), (128, 9)])
def test_a_value_does_not_depend_on_its_batch(cells, samples):
    diffusion, addresses = problem([cells], field_grid=5), Addresses(5, 0, 0, samples)
    cuts = [0, 1, 3, 8, samples - 1, samples + 1] if samples > 9 else [0, 1, 3, 9]
    parts = [values(diffusion, cells, addresses.part(*cut)) for cut in zip(cuts, cuts[1:], strict=False)]
    assert np.array_equal(np.concatenate(parts), values(diffusion, cells, addresses))


def test_field_output_has_the_norm_that_the_scalar_output_reports():
    with_field = problem([16, 8, 2], field_grid=16)
    mass = with_field.fields["u"].matrix
    for name in with_field.model_names:
        integral, *u = with_field.evaluate(name, [0.2, -0.1, 0.3], seed=1)
        assert u @ (mass @ u) == pytest.approx(integral, rel=1e-12)
        assert u[16 * 17 + 8] == pytest.approx(0.2 - 0.1 / 4 + 0.3)  # the boundary value at (1, 1/2)


def test_mean_field_and_its_error_bar_agree_with_plain_monte_carlo():
    with_field = problem([8, 4, 2], field_grid=8)
    mass = with_field.fields["u"].matrix
    # u is linear in theta, whose mean is zero, so theta = 0 gives the mean field with far less noise.
    addresses = Addresses(99, 0, 0, 50_000)
    plain = with_field.evaluate_batch(0, np.zeros((len(addresses), 3)), addresses)[:, 1:].mean(axis=0)

    options = {"budget": 40_000, "pilot": 50, "targets": ["u"], "progress": False}
    results = [hpcmf.run(with_field, seed=seed, **options) for seed in range(25)]
    errors = np.array([result.mean["u"] - plain for result in results])
    claimed = np.sqrt(np.mean([result.stderr["u"] ** 2 for result in results]))
    assert np.sqrt(squared_norms(mass, errors.T).mean()) == pytest.approx(claimed, rel=0.25)
    assert np.sqrt(squared_norms(mass, errors.mean(axis=0)[:, None])) < 2.5 * claimed / np.sqrt(len(results))
    assert claimed < 0.1 * np.sqrt(plain @ mass @ plain)
    lows, highs = np.swapaxes([result.interval(0.95)["u"] for result in results], 0, 1)
    assert 0.88 < np.mean((lows <= plain) & (plain <= highs)) < 0.99


def test_interpolation_between_unnested_grids_is_exact_for_planes():
    def plane(cells):
        x, y = np.indices((cells + 1, cells + 1)).reshape(2, -1) / cells
        return 1 + 2 * x - 3 * y

    to_common = assembly.values_at(assembly.square_space(8, "triangle"), common_grid.common_mesh(5).points)
    assert to_common @ plane(8) == pytest.approx(plane(5))


def test_models_are_finest_first_with_optional_costs():
    chosen = problem([4, 16], measure_costs=True).models
    assert [(m.name, m.fidelity, m.cost) for m in chosen] == [("grid16", 1 / 16, None), ("grid4", 0.25, None)]


@pytest.mark.parametrize("grids", [[], [3], [4, 4], [1024], 8, "8", [8.0]])
def test_bad_grids_are_refused(grids):
    with pytest.raises(InputError, match="`grids` is"):
        problem(grids)


def test_a_huge_common_grid_is_refused():
    with pytest.raises(InputError, match="1 to 64"):
        problem(field_grid=10**6)
