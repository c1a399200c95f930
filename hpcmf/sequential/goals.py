"""What a design is after, as the uncertainty at a site and the share of it that new runs remove.

New runs give the future posterior mean at a site a variance ν, between 0 and the present posterior variance.
`reduction` is the expected fall in uncertainty as ν grows from `before` to `before + extra`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from hpcmf.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TINY = 1e-200


class Goal(Protocol):
    def reduction(self, mean: Floats, total: Floats, before: Floats | float, extra: Floats) -> Floats:
        """`total` is the posterior variance plus the noise variance."""


class Emulation:
    """The uncertainty at a site is the posterior variance of the simulator's mean."""

    def reduction(self, mean: Floats, total: Floats, before: Floats | float, extra: Floats) -> Floats:
        return extra


@dataclass(frozen=True)
class Exceedance:
    """The uncertainty at a site is the posterior variance of the chance that a run exceeds the threshold."""

    threshold: float

    def probability(self, mean: Floats, total: Floats) -> Floats:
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
