"""The expected reduction of uncertainty: equation 11 and Proposition 1 of Stroh et al. 2022."""

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.sequential.goals import Goal
from hpcmf.sequential.posterior import Posterior, blocks

# A run whose variance is within this factor of the jitter repeats one already made.
_REPEAT = 4.0


def local_uncertainty(goal: Goal, mean: Floats, variance: Floats, noise: Floats) -> Floats:
    """The integrand of H_n: what would be removed by learning the simulator's mean exactly."""
    return goal.reduction(mean, variance + noise, 0.0, variance)


class Criterion:
    """Expected gains over the measure with these `sites` and `weights`, given a batch of `pending` runs.

    `batch_gain` is G_n(pending), and `gains` gives G_n(pending and x) − G_n(pending) for each candidate x.
    """

    def __init__(
        self, posterior: Posterior, goal: Goal, sites: Floats, weights: Floats, pending: Floats | None = None
    ) -> None:
        self._posterior, self._goal, self._weights = posterior, goal, weights
        self._targets = targets = posterior.at(sites)
        self._total = targets.variance + targets.noise
        self._pending = posterior.at(pending) if pending is not None and len(pending) else None
        self._before = np.zeros(len(sites))
        if (batch := self._pending) is not None:
            # Directions in which the batch repeats itself or earlier runs tell nothing, and are dropped.
            variances, axes = np.linalg.eigh(posterior.covariance(batch, batch) + np.diag(batch.noise))
            informative = variances > _REPEAT * batch.jitter.max()
            self._whitening = (axes[:, informative] / np.sqrt(variances[informative])).T
            self._shifts = self._whitening @ posterior.covariance(batch, targets)
            self._before = np.minimum((self._shifts**2).sum(axis=0), targets.variance)
        self.uncertainty = float(self._integral(0.0, targets.variance))
        self.batch_gain = float(self._integral(0.0, self._before))

    def gains(self, candidates: Floats) -> Floats:
        runs = self._posterior.at(candidates)
        covariance = self._posterior.covariance(runs, self._targets)
        variance = runs.variance + runs.noise
        if self._pending is not None:
            shifts = self._whitening @ self._posterior.covariance(self._pending, runs)
            covariance -= shifts.T @ self._shifts
            variance -= (shifts**2).sum(axis=0)
        variance[variance <= _REPEAT * runs.jitter] = np.inf
        unexplained = self._targets.variance - self._before
        gains = np.empty(len(candidates))
        for rows in blocks(len(candidates), len(unexplained)):
            extra = np.minimum(covariance[rows] ** 2 / variance[rows, None], unexplained)
            gains[rows] = self._integral(self._before, extra)
        return gains

    def _integral(self, before: Floats | float, extra: Floats) -> Floats:
        return self._goal.reduction(self._targets.mean, self._total, before, extra) @ self._weights


def thinned(shares: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """At most `size` points, drawn by their `shares` of the uncertainty, and factors for their weights.

    No run can gain more at a point than the point's share, so the thinned gains are unbiased and vary little.
    """
    expected = shares * (size / shares.sum())
    drawn = np.cumsum(expected).searchsorted(rng.random() + np.arange(size))
    chosen = np.unique(drawn[drawn < len(shares)])
    return chosen, 1 / np.minimum(expected[chosen], 1)
