import numpy as np
import pytest
from fenicsx.bodies import on_mesh
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

# isort: split

import hpcmf
from hpcmf.fenicsx import FieldOutput, MaternField
from hpcmf.models.addresses import Addresses

SQUARE = [(0, 0), (1, 1)]


def generators(count, seed=1):
    return Addresses(seed, 4, 0, count)


def interpolated(function, field, rng):
    function.interpolate(field.sample(rng))
    return function.x.array.copy()


@pytest.mark.parametrize("dimension, size, smoothness, length", [(2, 0.08, 1.0, 0.2), (3, 0.3, 2.5, 0.5)])
def test_variance_and_correlation_on_an_unstructured_mesh(dimension, size, smoothness, length):
    field = MaternField([[0] * dimension, [1] * dimension], length, smoothness=smoothness, mean=3, sd=2)
    function, count = on_mesh(size, dimension), 2500
    values = (np.array([interpolated(function, field, rng) for rng in generators(count)]) - 3) / 2
    exact = Matern(length, nu=smoothness)(function.function_space.tabulate_dof_coordinates())
    errors = (values.T @ values / count - exact) / np.sqrt((1 + exact**2) / count)
    assert np.abs(errors).max() < 4.7 and np.sqrt((errors**2).mean()) < 1.2
    assert np.abs(values.mean(axis=0)).max() < 4 / count**0.5


@pytest.mark.parametrize(
    "box, length, smoothness, tolerance",
    [
        ([[-3], [5]], 0.5, 0.5, 0.01),
        ([[0], [1]], 0.2, 1.5, 1e-4),
        ([(0, 0), (2, 1)], 0.7, 0.5, 0.2),
        ([(0, 0), (2, 1)], [1.0, 0.2], 1.5, 0.01),
        ([(1e6, 0), (1e6 + 1, 1e-3)], 30.0, 12, 0.01),
        ([(0, 0, 0), (1, 1, 0.1)], 0.6, 4.0, 0.02),
    ],
)
def test_the_exact_correlation_is_within_the_tolerance(box, length, smoothness, tolerance, monkeypatch):
    field = MaternField(box, length, smoothness=smoothness, tolerance=tolerance)
    low, high = np.array(box, dtype=float)
    along = np.concatenate([[0, 1], np.geomspace(1e-3, 1, 20)])[:, None] * np.ones(len(low))
    points = low + (high - low) * np.vstack([along, np.random.default_rng(0).random((30, len(low)))])
    modes = []
    for unit in np.eye(len(field._spectrum[1])):
        monkeypatch.setattr(field, "_coefficients", lambda *_, unit=unit: unit)
        modes.append(field.sample(np.random.default_rng())(points.T))
    covariance = np.array(modes).T @ modes
    assert np.abs(covariance - Matern(length, nu=smoothness)(points - low)).max() < tolerance
    assert field._rotation.T @ field._rotation == pytest.approx(np.eye(field._rotation.shape[1]), abs=1e-12)


def test_a_lognormal_field_has_the_mean_and_sd_that_were_asked_for():
    field = MaternField([[0], [1]], 0.3, mean=200e9, sd=60e9, lognormal=True)
    values = [field.sample(rng)([[0.37]])[0] for rng in generators(4000)]
    assert np.mean(values) == pytest.approx(200e9, rel=0.015) and np.std(values) == pytest.approx(
        60e9, rel=0.05
    )
    assert stats.normaltest(np.log(values)).pvalue > 0.01


@pytest.mark.parametrize("smoothness, rate", [(1, 2), (4, 4)])
def test_the_variance_between_unrelated_meshes_falls_as_they_are_refined(smoothness, rate):
    """Linear elements miss `h^(2ν)` of a field's variance, and `h⁴` at best."""
    field = MaternField(SQUARE, 0.4, smoothness=smoothness, tolerance=1e-4)
    output, variances = FieldOutput("z", on_mesh(0.037).function_space), []
    for size in (0.12, 0.06, 0.03):
        pair = [on_mesh(size), on_mesh(0.83 * size)]
        first, second = map(output.transfer, pair)
        squares = []
        for rng in generators(20):
            for function in pair:
                interpolated(function, field, rng)
            squares.append((gap := first() - second()) @ output.matrix @ gap)
        variances.append(np.mean(squares))
    assert np.log2(np.divide(variances[:-1], variances[1:])) == pytest.approx([rate, rate], abs=0.4)


def test_a_sample_is_its_address_whatever_was_drawn_before():
    x = np.random.default_rng(0).random((3, 20))
    rng, again = list(generators(5))[3], next(iter(generators(5).part(3, 4)))
    again.random(7)
    values = MaternField(SQUARE, 0.3).sample(rng)(x)
    assert (values == MaternField(SQUARE, 0.3).sample(again)(x)).all()
    assert (values != MaternField(SQUARE, 0.3, channel=1).sample(rng)(x)).all()
    with pytest.raises(hpcmf.InputError, match="Give one of them channel=2"):
        MaternField(SQUARE, 0.5).sample(rng)


@pytest.mark.parametrize("length, smoothness", [(0.3, 1.5), (50.0, 25)])
def test_round_off_does_not_change_the_field(length, smoothness):
    x = np.random.default_rng(0).random((2, 20))
    first, second = (
        MaternField([(0, 0), (1, side)], length, smoothness=smoothness).sample(*generators(1))(x)
        for side in (1, 1 + 1e-15)
    )
    assert first == pytest.approx(second, abs=1e-9)


def test_a_coarse_model_may_leave_out_the_short_waves():
    field, x = MaternField(SQUARE, 0.3, smoothness=1.0), np.random.default_rng(0).random((2, 200))
    gaps = [field.sample(rng)(x) - field.sample(rng, cell_size=0.2)(x) for rng in generators(100)]
    beyond = 1 / (1 + (np.pi / 0.2 * 0.3) ** 2 / 2)  # the spectrum's share above π / h
    assert np.var(gaps) == pytest.approx(beyond - 0.005, rel=0.15)


@pytest.mark.parametrize("length", [0.3, 2.0])
def test_the_leading_numbers_explain_nearly_as_much_as_karhunen_loeve_modes(length):
    field, batch = MaternField(SQUARE, length), generators(3000)
    x = (np.indices((12, 12)).reshape(2, -1) + 0.5) / 12
    values, numbers = np.array([field.sample(rng)(x) for rng in batch]), batch.normal(64)
    best = np.linalg.eigvalsh(Matern(length, nu=1.5)(x.T))[::-1].cumsum() / 144
    for count in (1, 4, 16):
        left = np.linalg.lstsq(numbers[:, :count], values)[1].sum() / (values**2).sum()
        assert 1 - left > best[count - 1] - 0.04


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"box": [(0, 0, 0), (1, 1, 0)]}, "must differ in each"),
        ({"box": np.zeros((9, 2))}, "lowest and its highest corner"),
        ({"length": -1}, "`length`.*above 0"),
        ({"length": [1, 2, 3]}, "3 lengths for 2 axes"),
        ({"mean": 0, "lognormal": True}, "`mean`.*above 0"),
        ({"sd": "1"}, "`sd`"),
        ({"smoothness": np.inf}, "from 0.25 to 25"),
        ({"length": 0.02, "smoothness": 0.5}, "Set tolerance=0.05"),
        ({"length": 1e-9}, "the limit is 2,000,000. Raise"),
    ],
)
def test_bad_arguments_name_the_fix(arguments, message):
    with pytest.raises(hpcmf.InputError, match=message):
        MaternField(**{"box": SQUARE, "length": 0.3} | arguments)


def test_bad_use_names_the_fix():
    field = MaternField(SQUARE, 0.3)
    with pytest.raises(hpcmf.InputError, match="loop over that argument"):
        field.sample(generators(2))
    with pytest.raises(hpcmf.InputError, match=r"\[0.5, 1.2\] is outside"):
        field.sample(np.random.default_rng())([[0.5, 0.5], [0.5, 1.2]])
    with pytest.raises(hpcmf.InputError, match=r"x\[axis, point\]"):
        field.sample(np.random.default_rng())(np.zeros((10, 2)))


def test_the_field_is_the_noise_of_sobol_indices():
    field = MaternField(SQUARE, 0.3, sd=2)
    model = hpcmf.Model("sum", lambda x, rng: x[0] + field.sample(rng)([[0.2], [0.7]])[0], 1, stochastic=True)
    result = hpcmf.run(
        hpcmf.Problem({"x": stats.norm()}, ["y"], [model]), budget=2000, quantities=["sobol(y)"]
    )
    assert result.mean["total(y, noise)"] == pytest.approx(0.8, abs=0.06)
