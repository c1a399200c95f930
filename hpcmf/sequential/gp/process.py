"""A Gaussian process with given parameters, and the prior of those parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from hpcmf.arrays import Floats
from hpcmf.sequential.gp.kernels import Kernel, Normal, matern

LOG_NOISE: Normal = (np.log(0.01), np.log(100))  # a tenth of the outputs' spread, and vague
NOISE_CORRELATION = 0.9  # of the finest and coarsest level's log noise variances; Remark 6's value


@dataclass(frozen=True, eq=False)
class Process:
    kernel: Kernel
    lengths: Floats  # one row per component, one column per input
    coupling: Floats
    log_noise: Floats  # one per noisy level

    def covariance(self, left: Floats, right: Floats) -> Floats:
        rows, row_of = np.unique(left[:, -1], return_inverse=True)
        columns, column_of = np.unique(right[:, -1], return_inverse=True)
        tables = self.kernel.couplings(self.coupling, rows.repeat(len(columns)), np.tile(columns, len(rows)))
        total = np.zeros((len(left), len(right)))
        for table, length in zip(tables.reshape(-1, len(rows), len(columns)), self.lengths, strict=True):
            if table.any():
                squared = cdist(left[:, :-1] / length, right[:, :-1] / length, "sqeuclidean")
                weights = table[row_of] if len(columns) == 1 else table[:, column_of][row_of]
                total += weights * matern(squared, self.kernel.smoothness)
        return total

    def variance(self, sites: Floats) -> Floats:
        return self.kernel.couplings(self.coupling, sites[:, -1], sites[:, -1]).sum(axis=0)

    def noise(self, sites: Floats) -> Floats:
        """The variance λ of a run about the simulator's mean (equation 5). It depends on δ alone."""
        weights = self.kernel.noise_weights(sites[:, -1])
        return np.exp(weights @ self.log_noise) * weights.any(axis=1)


class ParameterPrior:
    """The parameters are `mean + root @ z`. Samplers and optimisers work on z, which is standard normal."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._lengths = kernel.components * kernel.dimension
        # Typical distances in the unit cube grow as the root of its dimension; a factor 10 is vague.
        log_length = (np.log(0.5 * np.sqrt(kernel.dimension)), np.log(10))
        means, deviations = np.array([log_length] * self._lengths + kernel.coupling_priors()).T
        self._independent = len(means)
        noisy = sum(kernel.noisy)
        # Neighbours are more alike, so a fine level with few runs takes after the next, not the coarsest.
        places = np.linspace(0, 1, noisy)
        correlations = NOISE_CORRELATION ** np.abs(places[:, None] - places)
        self.mean = np.concatenate([means, np.full(noisy, LOG_NOISE[0])])
        self.root = block_diag(np.diag(deviations), LOG_NOISE[1] * np.linalg.cholesky(correlations))

    def __len__(self) -> int:
        return len(self.mean)

    def process(self, z: Floats) -> Process:
        parameters = self.mean + self.root @ z
        lengths = np.exp(parameters[: self._lengths]).reshape(self.kernel.components, -1)
        return Process(
            self.kernel,
            lengths,
            parameters[self._lengths : self._independent],
            parameters[self._independent :],
        )
