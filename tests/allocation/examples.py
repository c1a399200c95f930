"""Statistics printed in the papers, and made-up ones."""

import numpy as np


def from_correlations(costs, correlations):
    """Unit variances, with the covariances among surrogates unknown."""
    covariance = np.full((len(costs), len(costs)), np.nan)
    covariance[0] = covariance[:, 0] = correlations
    np.fill_diagonal(covariance, 1)
    return {"costs": np.array(costs, dtype=float), "covariance": covariance[None]}


def noisy_copies(seed, size, outputs=1, spread=2):
    """Well-conditioned surrogates whose costs fall over `spread` decades as their errors grow."""
    rng = np.random.default_rng(seed)
    errors = np.geomspace(0.03, 0.5, size)[:, None] * rng.uniform(0.4, 1.6, (outputs, size, 1))
    modes = (rng.normal(size=(outputs, size, size + 2)) * errors / np.sqrt(size)).cumsum(axis=1)
    scales = 10 ** rng.uniform(-0.3, 0.3, (outputs, 1, 1))
    costs = np.logspace(0, -spread, size) * np.append(1, rng.uniform(0.8, 1.2, size - 1))
    return {"costs": costs, "covariance": scales * (1 + modes @ modes.mT)}


def relative_variance(allocation):
    return (allocation.variance / allocation.ensemble.variance).max()


# Gruber, Gunzburger, Ju and Wang 2022, sections 4.1 and 4.2.
SHORT_COLUMN = from_correlations([100, 50, 20, 10, 5], [1, 0.99994645, 0.6980721, 0.92928154, 0.99863737])
BURGERS = from_correlations(
    [30.5625e-4, 5.5174e-4, 5.8633e-4, 6.3854e-4, 7.4522e-4],
    [1, 0.99766585, 0.98343683, 0.99999507, 0.99999882],
)
# Peherstorfer, Willcox and Gunzburger 2016, Tables 1 and 3.
PLATE = from_correlations(
    [4.0894e-1, 4.9890e-3, 1.3264e-3, 2.9550e-4, 2.2260e-5, 1.5048e-6],
    [1, 0.999999983, 0.999999216, 0.999954506, 0.998971009, 0.997555261],
)
REACTOR = from_correlations([44.395, 0.68409, 0.29937, 1.9908e-4], [1, 0.9999882, 0.9999743, 0.9958253])
TIED = from_correlations([1, 0.1, 0.1, 0.1, 1e-5, 1e-5, 1e-5], [1, *[0.9905, 0.8251, 0.7183] * 2])
