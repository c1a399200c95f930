"""Multi-fidelity covariances, all of the form Σ_c B_c(δ, δ') · Matérn((x − x') / ℓ_c).

The models differ in the couplings B_c and in their unknown means. Outputs are taken to have unit spread and
inputs unit range, which is how the priors here scale with the data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Floats

Normal = tuple[float, float]  # mean and standard deviation

LOG_VARIANCE: Normal = (0.0, np.log(100))  # about the scaled outputs' own variance, and vague
LOG_ERROR_VARIANCE: Normal = (np.log(0.1), np.log(100))  # an error is usually below the signal
REGRESSION: Normal = (1.0, 2.0)  # levels usually agree in scale, but ρ may be 0 or negative
LOG_ORDER: Normal = (np.log(4), np.log(3))  # an error that goes as δ² has a variance that goes as δ⁴


def matern(squared: Floats, smoothness: float) -> Floats:
    """The Matérn correlation of smoothness ν at the squared scaled distance r².

    With s = r √(2ν) it is e⁻ˢ for ν = 1/2, (1 + s) e⁻ˢ for 3/2 and (1 + s + s²/3) e⁻ˢ for 5/2.
    """
    s = np.sqrt(2 * smoothness * squared)
    decay = np.exp(-s)
    if smoothness == 1.5:
        decay *= 1 + s
    elif smoothness == 2.5:
        decay *= 1 + s * (1 + s * (1 / 3))
    return decay


def matern_slope(squared: Floats, smoothness: float) -> Floats:
    """The correlation's derivative with respect to the squared distance."""
    s = np.sqrt(2 * smoothness * squared)
    if smoothness == 0.5:
        # Unbounded at zero, where it only ever multiplies a zero distance.
        return np.exp(-s) / (-2 * np.maximum(s, 1e-150))
    return np.exp(-s) * (-1.5 if smoothness == 1.5 else (1 + s) * (-5 / 6))


@dataclass(frozen=True, eq=False)
class Kernel(ABC):
    """`fidelities` holds each level's δ in increasing order, and `noisy` whether the level is stochastic."""

    dimension: int
    fidelities: Floats
    noisy: tuple[bool, ...]
    smoothness: float = 2.5

    @property
    def components(self) -> int:
        return 2

    @abstractmethod
    def coupling_priors(self) -> list[Normal]:
        """An independent prior for each parameter of the couplings."""

    @abstractmethod
    def couplings(self, parameters: Floats, left: Floats, right: Floats) -> Floats:
        """B_c at pairs of fidelities, of shape `(components, pairs)`. Complex parameters must work too."""

    def trend(self, fidelity: Floats) -> Floats:
        """The functions that the unknown means multiply, one row per site."""
        return np.ones((len(fidelity), 1))

    def noise_weights(self, fidelity: Floats) -> Floats:
        """Rows that interpolate between the noisy levels' log variances; zero where there is no noise."""
        hats = np.array([np.interp(fidelity, self.fidelities, row) for row in np.eye(len(self.noisy))])
        weights = hats[np.array(self.noisy)].T
        return weights * (weights.sum(axis=1, keepdims=True) > 1 - 1e-9)


class AutoRegressive(Kernel):
    """Each level is ρ times the next coarser one, plus an independent process.

    ξ(u, δ_s) = ρ_{s−1} ξ(u, δ_{s−1}) + η_s(u): equation 1, from Kennedy and O'Hagan 2000.
    """

    @property
    def components(self) -> int:
        return len(self.fidelities)

    def coupling_priors(self) -> list[Normal]:
        steps = self.components - 1
        return [LOG_ERROR_VARIANCE] * steps + [LOG_VARIANCE] + [REGRESSION] * steps

    def couplings(self, parameters: Floats, left: Floats, right: Floats) -> Floats:
        count = self.components
        shares = np.diag(np.exp(parameters[:count] / 2))  # of each process (row) in each level (column)
        for level in reversed(range(count - 1)):
            shares[:, level] += parameters[count + level] * shares[:, level + 1]
        return shares[:, self.fidelities.searchsorted(left)] * shares[:, self.fidelities.searchsorted(right)]

    def trend(self, fidelity: Floats) -> Floats:
        # An unknown mean for each process is the same as an unknown mean for each level.
        return (fidelity[:, None] == self.fidelities).astype(float)


class Additive(Kernel):
    """An ideal simulator plus a numerical error, for any δ ≥ 0.

    ξ(u, δ) = ξ₀(u) + ε(u, δ), where ε has the covariance min(δ, δ')^L k(u, u'): equations 2 to 4, from
    Tuo et al. 2014. Here δ is taken relative to the coarsest level's.
    """

    def coupling_priors(self) -> list[Normal]:
        return [LOG_VARIANCE, LOG_ERROR_VARIANCE, LOG_ORDER]

    def couplings(self, parameters: Floats, left: Floats, right: Floats) -> Floats:
        ideal, error, order = np.exp(parameters)
        finer = np.minimum(left, right) / self.fidelities[-1]
        return np.array([np.full(len(finer), ideal), error * finer**order])


class DiscreteAdditive(Kernel):
    """The additive model for levels that have only an order: each step down adds its own error variance."""

    def coupling_priors(self) -> list[Normal]:
        return [LOG_VARIANCE] + [LOG_ERROR_VARIANCE] * (len(self.fidelities) - 1)

    def couplings(self, parameters: Floats, left: Floats, right: Floats) -> Floats:
        variances = np.exp(parameters)
        errors = np.concatenate([[0], np.cumsum(variances[1:])])
        finer = self.fidelities.searchsorted(np.minimum(left, right))
        return np.array([np.full(len(finer), variances[0]), errors[finer]])
