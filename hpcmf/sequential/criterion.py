"""The expected reduction of uncertainty: equation 11, and Proposition 1 of the supplement for batches.

The uncertainty is H_n = ∫ var_n Q(x) μ(dx) (equation 6). New runs give the future posterior mean at a site a
variance ν, between 0 and the present k_n(x, x). One run at x' gives ν = k_n(x, x')² / v_n(x'), where
v_n(x) = k_n(x, x) + λ(x). For the chance Q of exceeding a threshold z (equation 9), the expected fall is

    G_n = ∫ [Φ₂(a, a; ν / v_n) − Φ(a)²] μ(dx),   a = (m_n − z) / √v_n,

and for the simulator's mean by ∫ ν μ(dx).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from hpcmf.arrays import Floats, Ints
from hpcmf.sequential.gp.posterior import Posterior, blocks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # enough for the 1e-8 of `bivariate_rise`
_TINY = 1e-200  # keeps 0 / 0 away where a site is known exactly
# A run whose variance is within this factor of the jitter repeats one already made.
_REPEAT = 4.0


class Objective(Protocol):
    """What a design is after, as the uncertainty at a site and how much of it new runs remove."""

    def reduction(self, mean: Floats, total: Floats, before: Floats | float, extra: Floats) -> Floats:
        """The expected fall as ν grows from `before` to `before + extra`. `total` is v_n."""


class Emulation:
    """The uncertainty at a site is the posterior variance of the simulator's mean."""

    def reduction(self, mean: Floats, total: Floats, before: Floats | float, extra: Floats) -> Floats:
        return extra


@dataclass(frozen=True)
class Exceedance:
    """The uncertainty at a site is the posterior variance of the chance that a run exceeds the threshold."""

    threshold: float

    def probability(self, mean: Floats, total: Floats) -> Floats:
        """E_n Q = Φ((m_n − z) / √v_n), by Corollary 3 of the supplement."""
        return ndtr((mean - self.threshold) / np.sqrt(total + _TINY))

    def reduction(self, mean: Floats, total: Floats, before: Floats | float, extra: Floats) -> Floats:
        total = total + _TINY
        return bivariate_rise((mean - self.threshold) ** 2 / total, before / total, extra / total)


def bivariate_rise(a_squared: Floats, start: Floats, extra: Floats) -> Floats:
    """Φ₂(a, a; start + extra) − Φ₂(a, a; start), to 1e-8.

    By Owen's T this is the integral of exp(−a²(1 + t²)/2) / (π(1 + t²)) between the two values of
    t = √((1 − ρ)/(1 + ρ)). Integrating it directly is faster, and a small rise is not lost to cancellation.
    """
    end = start + extra
    upper = np.sqrt(np.maximum(1 - start, 0) / (1 + start))
    lower = np.sqrt(np.maximum(1 - end, 0) / (1 + end))
    half_width = extra / ((1 + start) * (1 + end) * (upper + lower + _TINY))
    exponent = np.minimum(a_squared, 600) / -2  # beyond this the exponential is slow, and zero to us
    total, t, term = np.zeros((3, *half_width.shape))
    for node, weight in zip(_NODES, _WEIGHTS / np.pi, strict=True):
        np.multiply(half_width, 1 + node, out=t)
        t += lower
        t *= t
        t += 1
        np.exp(np.multiply(t, exponent, out=term), out=term)
        term /= t
        term *= weight
        total += term
    return total * half_width


def local_uncertainty(objective: Objective, mean: Floats, variance: Floats, noise: Floats) -> Floats:
    """The integrand of H_n: what would be removed by learning the simulator's mean exactly.

    For exceedance it is var_n Q = Φ₂(a, a; k_n / v_n) − Φ(a)², by Corollary 3 of the supplement.
    """
    return objective.reduction(mean, variance + noise, 0.0, variance)


class Criterion:
    """Expected gains over the measure with these `sites` and `weights`, given a batch of `pending` runs.

    `batch_gain` is G_n(pending), and `gains` gives G_n(pending and x) − G_n(pending) for each candidate x.
    A batch X has ν = k_n(X, ·)ᵀ K⁻¹ k_n(X, ·), where K = k_n(X, X) + diag λ(X) (Proposition 1). Inverting K
    by blocks shows that x adds k(x, ·)² / (k(x, x) + λ(x)), with k the covariance that is left after X.
    """

    def __init__(
        self,
        posterior: Posterior,
        objective: Objective,
        sites: Floats,
        weights: Floats,
        pending: Floats | None = None,
    ) -> None:
        self._posterior, self._objective, self._weights = posterior, objective, weights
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
        return self._objective.reduction(self._targets.mean, self._total, before, extra) @ self._weights


def thinned(shares: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """At most `size` points, drawn by their `shares` of the uncertainty, and factors for their weights.

    The draw is systematic, and a point drawn with chance π counts 1/π times (the Horvitz-Thompson estimator).
    No run can gain more at a point than the point's share, so the thinned gains are unbiased and vary little.
    """
    expected = shares * (size / shares.sum())
    drawn = np.cumsum(expected).searchsorted(rng.random() + np.arange(size))
    chosen = np.unique(drawn[drawn < len(shares)])
    return chosen, 1 / np.minimum(expected[chosen], 1)
