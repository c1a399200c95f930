"""MLMC with samples that hold every model of the chain, as a pilot's do.

Such a sample serves every level at once, but correlates them, which may help or harm. So each level's mean is
a weighted average of the pilot's and its own, with the pilot's shares `w` in [0, 1] chosen to minimise
`wᵀ C w / pilot + Σ (1 - w)² V / own`. `C` is the covariance of the levels' differences and `V` its diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcmf.allocation.levels import Chain, chain_groups, differences, varying_part
from hpcmf.allocation.program import MARGIN, Expansion
from hpcmf.arrays import Bools, Floats, Group, Ints


def spanning(method: str, chain: Chain, groups: Sequence[Group]) -> Bools:
    """Which groups hold the whole of an MLMC chain without being one of its levels."""
    if method != "mlmc" or len(chain) == 1:
        return np.zeros(len(groups), dtype=bool)
    own = chain_groups(method, chain)
    return np.array([group not in own and set(chain) <= set(group) for group in groups], dtype=bool)


def level_covariance(chain: Chain, covariance: Floats) -> Floats:
    signs = differences(len(chain))
    return signs @ varying_part(covariance.take(chain, -1).take(chain, -2)) @ signs.T


def pilot_shares(covariance: Floats, pilot: float, own: Floats) -> Floats:
    """The best `w`, by a primal-dual active-set method. Any `w` would leave the estimate unbiased."""
    variances = covariance.diagonal(axis1=-2, axis2=-1)
    identity = np.eye(variances.shape[-1])
    pooled = pilot / (pilot + own)
    slopes = covariance * (1 - identity) / np.where(variances > 0, variances, np.inf)[..., None]
    coupling = (1 - pooled)[..., None] * slopes
    shares, sides = pooled, np.array(np.nan)
    for _ in range(2 * len(identity)):
        wanted = pooled - (coupling @ shares[..., None])[..., 0]
        before, sides = sides, (wanted >= 1) * 1 - (wanted <= 0)
        if (before == sides).all():
            break
        right = np.where(sides, sides > 0, pooled)[..., None]
        shares = np.linalg.solve(identity + coupling * (sides == 0)[..., None], right)[..., 0]
    return np.where(sides, sides > 0, shares.clip(0, 1))


@dataclass(frozen=True)
class SharedPilotVariance:
    """The variance with the best shares, where `own = base + counts @ fed`."""

    covariance: Floats
    pilot: float
    fed: Floats
    base: Floats

    def __call__(self, counts: Floats) -> Floats:
        return self._solved(counts)[0]

    def expand(self, counts: Floats, directions: Floats | None) -> Expansion:
        values, shares, each = self._solved(counts)
        own, identity = self.base + counts @ self.fed, np.eye(len(self.base))
        variances = self.covariance.diagonal(axis1=1, axis2=2)
        # `changes` is minus the derivative of `each` by `own`. A share at 0 or 1 stays there.
        free = (shares > 0) & (shares < 1) & (variances > 0)
        block = self.covariance * free[:, None] / np.where(free, variances, np.inf)[..., None]
        changes = np.linalg.solve(self.pilot * identity + block * own, block * each[:, None])
        changes += identity * np.where(free, 0, each**2)[:, None]
        precisions = 1 / values
        rates = (precisions[:, None] * each**2 * variances) @ self.fed.T
        left = 2 * (precisions[:, None] ** 2 * each * variances)[..., None] * self.fed.T
        gradients = precisions[:, None] * rates
        return Expansion(
            precisions,
            gradients,
            np.concatenate([left, -2 * gradients[:, None]], axis=1),
            np.concatenate([changes @ self.fed.T, rates[:, None]], axis=1),
            precisions - gradients @ counts,
            gradients,
        )

    def restricted(self, groups: Ints) -> "SharedPilotVariance":
        return replace(self, fed=self.fed[groups])

    def _solved(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """The variances, the pilot's shares, and the weight of each of a level's own samples."""
        own = (self.base + counts @ self.fed)[..., None, :]
        shares = pilot_shares(self.covariance, self.pilot, own)
        each = (1 - shares) / np.maximum(own, 1e-300)
        terms = shares * (self.covariance @ shares[..., None])[..., 0] / self.pilot
        terms += (1 - shares) * each * self.covariance.diagonal(axis1=1, axis2=2)
        return np.maximum(MARGIN * terms.sum(axis=-1), 1e-100), shares, each
