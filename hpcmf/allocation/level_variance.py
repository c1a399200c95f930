"""The variance of MFMC or MLMC as a function of the new samples of a chain's groups."""

from dataclasses import dataclass, replace

import numpy as np

from hpcmf.allocation.program import Expansion
from hpcmf.arrays import Floats, Ints


@dataclass(frozen=True)
class LevelVariance:
    """`Σ V_l / n_l`, with `n = base + counts @ fed`."""

    levels: Floats
    fed: Floats
    base: Floats

    def __call__(self, counts: Floats) -> Floats:
        return np.maximum(1 / (self.base + counts @ self.fed) @ self.levels.T, 1e-100)

    def expand(self, counts: Floats, directions: Floats | None) -> Expansion:
        sizes = self.base + counts @ self.fed
        terms = self.levels / sizes
        precisions = 1 / np.maximum(terms.sum(axis=1), 1e-100)
        shares = terms * precisions[:, None]
        rates = self.fed.T / sizes[:, None]
        mean_rates = shares @ rates
        gradients = precisions[:, None] * mean_rates
        spread = rates - mean_rates[:, None]
        # An output that ranks MFMC's surrogates differently has a negative term. Its curvature is left out.
        left = (2 * precisions[:, None] * np.maximum(shares, 0))[:, :, None] * spread
        offsets = precisions - gradients @ counts
        return Expansion(
            precisions, gradients, left, spread, offsets, gradients, concave=bool((self.levels >= 0).all())
        )

    def restricted(self, groups: Ints) -> "LevelVariance":
        return replace(self, fed=self.fed[groups])
