"""The Gaussian processes, against scikit-learn and the models' definitions."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from sequential.examples import FIDELITIES, KERNELS, example, example_posterior, random_sites

from hpcmf.sequential.gp.kernels import Additive, AutoRegressive, DiscreteAdditive
from hpcmf.sequential.gp.likelihood import ParameterDensity
from hpcmf.sequential.gp.posterior import Posterior
from hpcmf.sequential.gp.process import ParameterPrior, Process

gp = pytest.importorskip("sklearn.gaussian_process", reason="scikit-learn is the independent reference")
VAGUE = 1e6  # the variance that stands for an unknown mean in scikit-learn


def matern(length, smoothness=2.5):
    return gp.kernels.Matern(length, nu=smoothness)


def regression(kernel, points, values, noise=1e-12):
    return gp.GaussianProcessRegressor(kernel + VAGUE, alpha=noise, optimizer=None).fit(points, values)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("noisy", [False, True])
def test_one_level_equals_scikit_learn(smoothness, noisy):
    rng = np.random.default_rng(1)
    sites, targets = random_sites(rng, 25, [0.0]), random_sites(rng, 40, [0.0])
    values = 3 + np.sin(5 * sites[:, 0]) * sites[:, 1]
    kernel = AutoRegressive(2, np.zeros(1), (noisy,), smoothness)
    process = Process(kernel, np.array([[0.2, 0.5]]), np.log([1.7]), np.log([0.04] * noisy))
    posterior = Posterior(process, sites, values)
    ours = posterior.at(targets)
    theirs = regression(1.7 * matern([0.2, 0.5], smoothness), sites[:, :2], values, 0.04 * noisy + 1e-12)
    mean, covariance = theirs.predict(targets[:, :2], return_cov=True)
    np.testing.assert_allclose(ours.mean, mean, atol=1e-5)
    np.testing.assert_allclose(ours.variance, covariance.diagonal(), atol=1e-6)
    np.testing.assert_allclose(posterior.covariance(ours, ours), covariance, atol=1e-6)


def test_nested_autoregression_equals_two_scikit_learn_fits():
    """On a nested design the model splits into kriging the coarse level and kriging the difference."""
    rng = np.random.default_rng(2)
    points, targets, rho = rng.random((20, 2)), random_sites(rng, 30, [0.0]), 1.6
    coarse = np.sin(4 * points[:, 0]) + points[:, 1]
    fine = 2 * coarse[:8] + points[:8, 0] ** 2
    kernel = AutoRegressive(2, np.array([0.0, 1.0]), (False, False))
    process = Process(
        kernel, np.array([[0.7, 0.9], [0.3, 0.4]]), np.array([*np.log([0.2, 1.5]), rho]), np.zeros(0)
    )
    sites = np.column_stack([np.concatenate([points, points[:8]]), [1] * 20 + [0] * 8])
    ours = Posterior(process, sites, np.concatenate([coarse, fine])).at(targets)
    low, low_sd = regression(1.5 * matern([0.3, 0.4]), points, coarse).predict(
        targets[:, :2], return_std=True
    )
    difference = regression(0.2 * matern([0.7, 0.9]), points[:8], fine - rho * coarse[:8])
    gap, gap_sd = difference.predict(targets[:, :2], return_std=True)
    np.testing.assert_allclose(ours.mean, rho * low + gap, atol=1e-5)
    np.testing.assert_allclose(ours.variance, (rho * low_sd) ** 2 + gap_sd**2, atol=1e-6)


@pytest.mark.parametrize(
    ("kernel_type", "coupling", "error_variance", "target"),
    [
        (Additive, [1.3, 4.0, 2.0], lambda delta: 4 * delta**2, 0.0),
        (Additive, [1.3, 4.0, 2.0], lambda delta: 4 * delta**2, 0.35),
        (DiscreteAdditive, [1.3, 0.1, 0.7], lambda delta: np.interp(delta, FIDELITIES, [0, 0.1, 0.8]), 0.2),
    ],
)
def test_additive_models_equal_scikit_learn(kernel_type, coupling, error_variance, target):
    def covariance(a, b, gamma):
        x, y = a[None, :2], b[None, :2]
        error = error_variance(min(a[2], b[2])) * matern([0.1, 0.2])(x, y)
        return (1.3 * matern([0.3, 0.6])(x, y) + error).item()

    rng = np.random.default_rng(3)
    sites, targets, values = random_sites(rng, 15), random_sites(rng, 6, [target]), rng.standard_normal(15)
    noise = np.array([0.01, 0.05, 0.2])
    kernel = kernel_type(2, FIDELITIES, (True,) * 3)
    process = Process(kernel, np.array([[0.3, 0.6], [0.1, 0.2]]), np.log(coupling), np.log(noise))
    ours = Posterior(process, sites, values).at(targets)
    theirs = regression(gp.kernels.PairwiseKernel(metric=covariance), sites, values, np.resize(noise, 15))
    mean, deviation = theirs.predict(targets, return_std=True)
    np.testing.assert_allclose(ours.mean, mean, atol=1e-5)
    np.testing.assert_allclose(ours.variance, deviation**2, atol=1e-6)


@pytest.mark.parametrize("kernel_type", KERNELS)
def test_density_is_the_normal_one_with_vague_means(kernel_type):
    prior, z, sites, values = example(kernel_type, noisy=True)

    def direct(z):
        process, trend = prior.process(z), prior.kernel.trend(sites[:, -1])
        covariance = process.covariance(sites, sites) + np.diag(process.noise(sites)) + 1e5 * trend @ trend.T
        return stats.multivariate_normal(cov=covariance).logpdf(values) + stats.norm.logpdf(z).sum()

    density = ParameterDensity(prior, sites, values)
    assert density(z) - density(-z) == pytest.approx(direct(z) - direct(-z), abs=1e-3)


@pytest.mark.parametrize("kernel_type", KERNELS)
@pytest.mark.parametrize(("noisy", "smoothness"), [(False, 2.5), (True, 1.5), (True, 0.5)])
def test_gradient_equals_differences(kernel_type, noisy, smoothness):
    prior, z, sites, values = example(kernel_type, noisy, smoothness=smoothness)
    density = ParameterDensity(prior, sites, values)
    value, gradient = density.with_gradient(z)
    assert value == pytest.approx(density(z))
    np.testing.assert_allclose(gradient, approx_fprime(z, density, 1e-6), rtol=1e-3, atol=1e-3)


def test_left_out_errors_equal_refits():
    posterior, values = example_posterior(AutoRegressive, noisy=True)
    for row, error in enumerate(posterior.left_out_errors()):
        others = Posterior(posterior.process, np.delete(posterior.sites, row, 0), np.delete(values, row))
        at = others.at(posterior.sites[[row]])
        assert error == pytest.approx(
            ((values[row] - at.mean) / np.sqrt(at.variance + at.noise))[0], abs=1e-6
        )


def test_noise_prior_is_correlated_and_spares_deterministic_levels():
    prior = ParameterPrior(Additive(2, FIDELITIES, (True, False, True)))
    covariance = (prior.root @ prior.root.T)[-2:, -2:]
    np.testing.assert_allclose(covariance, np.log(100) ** 2 * np.array([[1, 0.9], [0.9, 1]]))
    noise = prior.process(np.zeros(len(prior))).noise(random_sites(np.random.default_rng(0), 3))
    np.testing.assert_allclose(noise, [0.01, 0, 0.01])
