"""The posterior density of a process's parameters, and its gradient."""

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.gp.kernels import matern, matern_slope
from hpcmf.sequential.gp.posterior import Factor
from hpcmf.sequential.gp.process import ParameterPrior, Process

BOUND = 5.0  # standard deviations at which the prior is cut: under 1e-6 is lost, and exp(·) stays finite
_COMPLEX_STEP = 1e-30  # f'(x) = Im f(x + ih) / h has no cancellation, so h can be negligible


class ParameterDensity:
    """The log posterior of the whitened parameters z, up to a constant: log p(y | z) − |z|² / 2.

    Section 4.1 samples it, and `Factor.log_likelihood` has the formula of its first term.
    It is evaluated thousands of times, so whatever does not depend on z is kept, for one triangle only.
    """

    def __init__(self, prior: ParameterPrior, sites: Floats, values: Floats) -> None:
        self.prior, self._kernel, self._values = prior, prior.kernel, values
        self._columns, self._rows = np.triu_indices(len(sites))
        self._places = self._columns * len(sites) + self._rows
        self._squares = np.array([(x[self._rows] - x[self._columns]) ** 2 for x in sites[:, :-1].T])
        levels, level_of = np.unique(sites[:, -1], return_inverse=True)
        self._level_pairs = levels.repeat(len(levels)), np.tile(levels, len(levels))
        self._level_pair_of = level_of[self._rows] * len(levels) + level_of[self._columns]
        self._trend = self._kernel.trend(sites[:, -1])
        self._noise_weights = self._kernel.noise_weights(sites[:, -1])
        self._noisy = self._noise_weights.any(axis=1)

    def __call__(self, z: Floats) -> float:
        if np.abs(z).max() > BOUND:
            return -np.inf
        process = self.prior.process(z)
        _, correlations, couplings = self._terms(process)
        try:
            return (
                self._factor(correlations, couplings, self._noise(process)).log_likelihood()
                - float(z @ z) / 2
            )
        except np.linalg.LinAlgError:
            return -np.inf

    def with_gradient(self, z: Floats) -> tuple[float, Floats]:
        process = self.prior.process(z)
        squared, correlations, couplings = self._terms(process)
        noise = self._noise(process)
        try:
            factor = self._factor(correlations, couplings, noise)
        except np.linalg.LinAlgError:
            return -np.inf, -z
        # The log likelihood changes by ½ Σ_ij (α αᵀ − P)_ij dK_ij, with α = P y.
        precision, alpha = factor.precision()
        weights = alpha[self._rows] * alpha[self._columns] - precision.ravel(order="F")[self._places]
        diagonal = self._rows == self._columns
        by_noise = (weights[diagonal] * noise / 2) @ self._noise_weights
        weights[diagonal] *= (1 + factor.jitter) / 2
        slopes = matern_slope(squared, self._kernel.smoothness) * couplings * weights
        by_length = -2 * (slopes @ self._squares.T) / process.lengths**2
        by_coupling = self._by_coupling(process.coupling, correlations * weights)
        gradient = np.concatenate([by_length.ravel(), by_coupling, by_noise])
        return factor.log_likelihood() - float(z @ z) / 2, gradient @ self.prior.root - z

    def _terms(self, process: Process) -> tuple[Floats, Floats, Floats]:
        squared = process.lengths**-2 @ self._squares
        couplings = self._kernel.couplings(process.coupling, *self._level_pairs)
        correlations = matern(squared, self._kernel.smoothness)
        return squared, correlations, couplings.take(self._level_pair_of, axis=1)

    def _noise(self, process: Process) -> Floats:
        return np.exp(self._noise_weights @ process.log_noise) * self._noisy

    def _factor(self, correlations: Floats, couplings: Floats, noise: Floats) -> Factor:
        size = len(noise)
        covariance = np.zeros(size * size)
        covariance[self._places] = np.einsum("cp,cp->p", correlations, couplings)
        return Factor(covariance.reshape(size, size).T, noise, self._trend, self._values)

    def _by_coupling(self, parameters: Floats, weighted: Floats) -> Floats:
        pairs = len(self._level_pairs[0])
        by_entry = np.array([np.bincount(self._level_pair_of, row, pairs) for row in weighted])
        # The couplings are tiny tables, so a complex step gives their exact derivatives at little cost.
        stepped = parameters + 1j * _COMPLEX_STEP * np.eye(len(parameters))
        changes = np.array([self._kernel.couplings(row, *self._level_pairs).imag for row in stepped])
        return np.einsum("kcp,cp->k", changes, by_entry) / _COMPLEX_STEP
