"""A Gaussian process with unknown means, conditioned on observations (universal kriging).

With K the covariance of the observations y, noise included, F their trend functions, and
A = FᵀK⁻¹F + MEAN_PRECISION · I, the means are β = A⁻¹FᵀK⁻¹y. At sites x and x',

    m_n(x) = f(x)ᵀβ + k(x)ᵀK⁻¹(y − Fβ)
    k_n(x, x') = k(x, x') − k(x)ᵀK⁻¹k(x') + r(x)ᵀA⁻¹r(x'),   r(x) = f(x) − FᵀK⁻¹k(x).

These are the m_n and k_n of equation 11. `Factor` holds the linear algebra, which the likelihood shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hpcmf.arrays import Floats
from hpcmf.sequential.gp.process import Process

# Added to each observation's variance, as a share of it, so that coincident sites can be factored.
JITTERS = (1e-12, 1e-10, 1e-8, 1e-6)
# The means' prior is all but flat; being proper, it also copes with a level that has no run yet.
MEAN_PRECISION = 1e-8
BLOCK = 2**15  # numbers handled at a time, so that temporaries stay in the cache


def solve_lower(lower: Floats, right: Floats) -> Floats:
    """`lower⁻¹ right`, without the argument checks that dominate SciPy's time on small matrices."""
    return blas.dtrsm(1.0, lower, right.T, side=1, lower=1, trans_a=1).T


class Factor:
    """Observations whitened by their covariance, of which only the lower triangle is read."""

    def __init__(self, covariance: Floats, noise: Floats, trend: Floats, values: Floats) -> None:
        variances = covariance.diagonal()
        for jitter in JITTERS:
            matrix = np.array(covariance, order="F")
            np.fill_diagonal(matrix, variances * (1 + jitter) + noise)
            self.lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("The covariance of the observations is not positive definite.")
        self.jitter = jitter
        whitened = solve_lower(self.lower, np.column_stack([trend, values]))
        self.trend, white_values = whitened[:, :-1], whitened[:, -1]
        information = self.trend.T @ self.trend + MEAN_PRECISION * np.eye(trend.shape[1])
        self.trend_lower, failed = lapack.dpotrf(information, lower=1)
        if failed:
            raise np.linalg.LinAlgError("The observations do not determine the means.")
        self.means, _ = lapack.dpotrs(self.trend_lower, white_values @ self.trend, lower=1)
        self.residuals = white_values - self.trend @ self.means

    def log_likelihood(self) -> float:
        """With the means integrated out, up to a constant: −(yᵀPy + log det K + log det A) / 2.

        P = K⁻¹ − K⁻¹FA⁻¹FᵀK⁻¹ is the precision of the observations.
        """
        misfit = self.residuals @ self.residuals + MEAN_PRECISION * self.means @ self.means
        return -misfit / 2 - np.log(self.lower.diagonal()).sum() - np.log(self.trend_lower.diagonal()).sum()

    def precision(self) -> tuple[Floats, Floats]:
        """The lower triangle of the precision P with the means integrated out, and P times the values."""
        inverse, _ = lapack.dpotri(self.lower, lower=1)
        columns = np.column_stack([solve_lower(self.trend_lower, self.trend.T).T, self.residuals])
        solved = blas.dtrsm(1.0, self.lower, columns, lower=1, trans_a=1)
        return blas.dsyrk(-1.0, solved[:, :-1], beta=1.0, c=inverse, lower=1, overwrite_c=1), solved[:, -1]


def blocks(count: int, width: int) -> list[slice]:
    """Slices that cover `count` rows of `width` numbers, a block at a time."""
    step = max(BLOCK // max(width, 1), 32)
    return [slice(start, start + step) for start in range(0, count, step)]


@dataclass(frozen=True)
class Prediction:
    """The posterior at some sites, with what is needed for their covariance with other sites."""

    sites: Floats
    mean: Floats
    variance: Floats
    noise: Floats
    jitter: Floats  # variances this small are rounding error
    explained: Floats  # a column per site; inner products are the covariance that the observations remove
    unknown_means: Floats  # likewise, the covariance that not knowing the means adds


class Posterior:
    def __init__(self, process: Process, sites: Floats, values: Floats) -> None:
        self.process, self.sites = process, sites
        trend = process.kernel.trend(sites[:, -1])
        self._factor = Factor(process.covariance(sites, sites), process.noise(sites), trend, values)
        self.jitter = self._factor.jitter

    def at(self, sites: Floats) -> Prediction:
        factor, process = self._factor, self.process
        explained = solve_lower(factor.lower, self._prior_covariance(self.sites, sites))
        trend = process.kernel.trend(sites[:, -1])
        unknown_means = solve_lower(factor.trend_lower, trend.T - factor.trend.T @ explained)
        prior = process.variance(sites)
        variance = prior - _squared_norms(explained) + _squared_norms(unknown_means)
        mean = trend @ factor.means + factor.residuals @ explained
        jitter = factor.jitter * prior
        return Prediction(
            sites, mean, np.maximum(variance, 0), process.noise(sites), jitter, explained, unknown_means
        )

    def moments(self, sites: Floats) -> tuple[Floats, Floats, Floats]:
        """Mean, variance and noise variance at any number of sites, in bounded memory."""
        moments = np.empty((3, len(sites)))
        for rows in blocks(len(sites), len(self.sites) // 8):
            part = self.at(sites[rows])
            moments[:, rows] = part.mean, part.variance, part.noise
        return moments[0], moments[1], moments[2]

    def covariance(self, left: Prediction, right: Prediction) -> Floats:
        covariance = self._prior_covariance(left.sites, right.sites)
        covariance -= left.explained.T @ right.explained
        covariance += left.unknown_means.T @ right.unknown_means
        return covariance

    def left_out_errors(self) -> Floats:
        """Each observation's standardised leave-one-out error, (Py)_i / √P_ii (Dubrule 1983)."""
        precision, alpha = self._factor.precision()
        return alpha / np.sqrt(np.maximum(precision.diagonal(), 1e-12))

    def _prior_covariance(self, left: Floats, right: Floats) -> Floats:
        covariance = np.empty((len(left), len(right)))
        for rows in blocks(len(left), len(right)):
            covariance[rows] = self.process.covariance(left[rows], right)
        return covariance


def _squared_norms(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
