"""A Gaussian process conditioned on observations."""

from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.factor import Factor, solve_lower
from hpcmf.sequential.process import Process

BLOCK = 2**15  # numbers handled at a time, so that temporaries stay in the cache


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
        """Each observation's error when predicted from the others, in standard deviations."""
        precision, alpha = self._factor.precision()
        return alpha / np.sqrt(np.maximum(precision.diagonal(), 1e-12))

    def _prior_covariance(self, left: Floats, right: Floats) -> Floats:
        covariance = np.empty((len(left), len(right)))
        for rows in blocks(len(left), len(right)):
            covariance[rows] = self.process.covariance(left[rows], right)
        return covariance


def _squared_norms(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
