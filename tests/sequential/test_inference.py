"""The samplers and the MAP estimate, against densities whose answers are known."""

import numpy as np
import pytest
from scipy.optimize import differential_evolution
from sequential.examples import random_sites

from hpcmf.sequential.gp.inference import Particles, adaptive_metropolis, follow, learn, update
from hpcmf.sequential.gp.kernels import Additive, AutoRegressive
from hpcmf.sequential.gp.likelihood import ParameterDensity
from hpcmf.sequential.gp.process import ParameterPrior, Process


def normal(mean, covariance):
    precision = np.linalg.inv(covariance)
    return lambda z: -(z - mean) @ precision @ (z - mean) / 2


def test_adaptive_metropolis_learns_a_narrow_ridge():
    covariance = np.array([[4, 0.198], [0.198, 0.01]])
    found = adaptive_metropolis(
        normal([1, -2], covariance), np.zeros(2), 20_000, 2000, np.random.default_rng(0)
    )
    assert (np.abs(found.points.mean(axis=0) - [1, -2]) < 0.1 * np.sqrt(covariance.diagonal())).all()
    np.testing.assert_allclose(np.cov(found.points.T), covariance, rtol=0.12)


@pytest.mark.parametrize(("shift", "variance"), [(0.2, 0.8), (3.0, 0.01)], ids=["mild", "surprising"])
def test_sequential_monte_carlo_follows_a_change(shift, variance):
    rng = np.random.default_rng(1)
    old, new = normal(np.zeros(2), np.eye(2)), normal(np.array([shift, 0]), variance * np.eye(2))
    points = rng.standard_normal((1500, 2))
    moved = follow(Particles(points, np.array([old(z) for z in points]), np.zeros(1500)), old, new, rng)
    np.testing.assert_allclose(moved.weights @ moved.points, [shift, 0], atol=0.15 * variance**0.5)
    covariance = np.cov(moved.points.T, aweights=moved.weights)
    np.testing.assert_allclose(covariance, variance * np.eye(2), atol=0.2 * variance)
    np.testing.assert_allclose(moved.log_densities, [new(z) for z in moved.points])


@pytest.mark.parametrize("sample", [False, True])
def test_the_updated_mode_is_the_global_one(sample):
    rng = np.random.default_rng(2)
    prior = ParameterPrior(AutoRegressive(1, np.zeros(1), (True,)))
    sites = random_sites(rng, 24, [0.0], dimension=1)
    values = np.sin(14 * sites[:, 0]) + 0.1 * rng.standard_normal(24)
    old, new = (ParameterDensity(prior, sites[:count], values[:count]) for count in (12, 24))
    belief = update(learn(old, sample, rng), old, new, rng, thorough=True)
    best = differential_evolution(lambda z: -new(z), [(-3, 3)] * 3, seed=0, tol=1e-4)
    assert new(belief.mode) == pytest.approx(-best.fun, abs=1e-2)


def test_a_noise_variance_is_learnt_for_each_level():
    rng = np.random.default_rng(3)
    kernel, noise = Additive(1, np.array([0.1, 1.0]), (True, True)), np.array([0.003, 0.1])
    truth = Process(kernel, np.array([[0.3], [0.5]]), np.log([1, 0.3, 2]), np.log(noise))
    sites = random_sites(rng, 200, kernel.fidelities, dimension=1)
    values = rng.multivariate_normal(
        np.zeros(200), truth.covariance(sites, sites) + np.diag(truth.noise(sites))
    )
    prior = ParameterPrior(kernel)
    found = prior.process(learn(ParameterDensity(prior, sites, values), False, rng).mode)
    np.testing.assert_allclose(found.log_noise, np.log(noise), atol=0.45)  # three standard errors
