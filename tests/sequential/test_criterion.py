"""The closed-form criterion, against simulation of what it stands for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri, owens_t
from scipy.stats import qmc
from sequential.examples import KERNELS, example, example_posterior, random_sites

from hpcmf.sequential.criterion import (
    Criterion,
    Emulation,
    Exceedance,
    bivariate_rise,
    local_uncertainty,
    thinned,
)
from hpcmf.sequential.gp.kernels import Additive, AutoRegressive
from hpcmf.sequential.gp.posterior import Posterior

BATCH = np.array([[0.4, 0.6, 0.2], [0.8, 0.1, 0.5], [0.1, 0.3, 0.2]])


def measure(count=25):
    rng = np.random.default_rng(5)
    return random_sites(rng, count, [0.2]), rng.dirichlet(np.ones(count))


def chance_variance(mean, variance, noise, threshold):
    """var Φ((ξ − threshold)/√λ) by plain quadrature over ξ, or p(1 − p) without noise."""
    if not noise.any():
        chance = ndtr((mean - threshold) / np.sqrt(variance))
        return chance * (1 - chance)
    normals = ndtri((np.arange(600) + 0.5) / 600)[:, None]
    return ndtr((mean + np.sqrt(variance) * normals - threshold) / np.sqrt(noise)).var(axis=0)


@pytest.mark.parametrize(("kernel_type", "noisy"), [(AutoRegressive, False), (Additive, True)])
@pytest.mark.parametrize("size", [1, 3])
def test_criterion_equals_brute_force(kernel_type, noisy, size):
    """Draw the batch's outcomes, refit the process to each and average the uncertainty that is left."""
    posterior, values = example_posterior(kernel_type, noisy, count=9)
    (targets, weights), batch = measure(), BATCH[:size]
    threshold = np.median(posterior.at(targets).mean)
    runs = posterior.at(batch)
    root = np.linalg.cholesky(posterior.covariance(runs, runs) + np.diag(runs.noise))
    left = []
    for outcome in runs.mean + ndtri(qmc.Sobol(size, seed=1).random(1024)) @ root.T:
        refit = Posterior(
            posterior.process, np.concatenate([posterior.sites, batch]), np.append(values, outcome)
        )
        left.append(chance_variance(*refit.moments(targets), threshold) @ weights)
    now = chance_variance(*posterior.moments(targets), threshold) @ weights

    together = Criterion(posterior, Exceedance(threshold), targets, weights, batch)
    last_added = Criterion(posterior, Exceedance(threshold), targets, weights, batch[:-1])
    assert together.uncertainty == pytest.approx(now, rel=1e-3)
    assert together.batch_gain == pytest.approx(now - np.mean(left), rel=0.01)
    assert last_added.batch_gain + last_added.gains(batch[-1:])[0] == pytest.approx(
        together.batch_gain, rel=1e-6
    )


@pytest.mark.parametrize("kernel_type", KERNELS)
def test_integrated_variance_equals_a_refit(kernel_type):
    posterior, values = example_posterior(kernel_type, noisy=True)
    targets, weights = measure()
    refit = Posterior(
        posterior.process, np.concatenate([posterior.sites, BATCH]), np.append(values, [0, 0, 0])
    )
    criterion = Criterion(posterior, Emulation(), targets, weights, BATCH[:2])
    left = criterion.uncertainty - criterion.batch_gain - criterion.gains(BATCH[2:])[0]
    assert left == pytest.approx(refit.at(targets).variance @ weights, rel=1e-7)


def test_quadrature_equals_owens_t():
    a, rho = np.meshgrid(np.linspace(0, 12, 241), np.linspace(0, 1, 101))
    exact = ndtr(a) - 2 * owens_t(a, np.sqrt((1 - rho) / (1 + rho))) - ndtr(a) ** 2
    np.testing.assert_allclose(bivariate_rise(a**2, np.zeros_like(a), rho), exact, rtol=0, atol=1e-8)


@settings(max_examples=60)
@given(
    kernel_type=st.sampled_from(KERNELS),
    noisy=st.booleans(),
    gap=st.sampled_from([0, 1e-12, 1e-8]),
    seed=st.integers(0, 1000),
    stretch=st.sampled_from([1, 10]),
)
def test_coincident_points_give_finite_scores(kernel_type, noisy, gap, seed, stretch):
    prior, z, sites, values = example(kernel_type, noisy, seed)
    twins = sites + [gap, 0, 0]
    posterior = Posterior(prior.process(stretch * z), np.concatenate([sites, twins]), np.tile(values, 2))
    everywhere = np.concatenate([sites, twins, BATCH])
    assert (posterior.at(everywhere).variance >= 0).all()
    pending = np.concatenate([BATCH, BATCH + [gap, 0, 0], sites[:2]])
    for objective in Exceedance(values[0]), Emulation():
        criterion = Criterion(posterior, objective, everywhere, np.ones(len(everywhere)), pending)
        gains = criterion.gains(everywhere)
        assert np.isfinite(gains).all() and (gains >= 0).all()
        assert criterion.batch_gain + gains.max() <= criterion.uncertainty * (1 + 1e-6) + 1e-7


def test_a_deterministic_run_is_not_worth_repeating_but_a_noisy_one_is():
    for noisy in False, True:
        posterior, _ = example_posterior(Additive, noisy)
        gains = Criterion(posterior, Emulation(), *measure(), BATCH).gains(
            np.concatenate([posterior.sites, BATCH])
        )
        assert (gains > 0).all() if noisy else not gains.any()


def test_thinning_keeps_the_gains_unbiased():
    posterior, values = example_posterior(AutoRegressive, noisy=False)
    (targets, weights), objective = measure(3000), Exceedance(values[0])
    shares = local_uncertainty(objective, *posterior.moments(targets)) * weights
    rng = np.random.default_rng(0)
    draws = []
    for _ in range(200):
        kept, factors = thinned(shares, 400, rng)
        draws.append(Criterion(posterior, objective, targets[kept], weights[kept] * factors).gains(BATCH))
    np.testing.assert_allclose(
        np.mean(draws, 0), Criterion(posterior, objective, targets, weights).gains(BATCH), rtol=0.03
    )
