"""Made-up statistics with the shape of real ones, for the allocation benchmarks."""

import numpy as np

from hpcmf.allocation.ensemble import Ensemble


def hierarchy(size, outputs, seed=1):
    """Each model adds its own error to the one before. Errors span 2 decades and costs 5."""
    rng = np.random.default_rng(seed)
    errors = np.geomspace(3e-3, 0.7, size)[:, None] * 10 ** rng.normal(0, 0.15, (outputs, size, 1))
    modes = (rng.normal(size=(outputs, size, size + 2)) * errors / np.sqrt(size)).cumsum(axis=1)
    costs = np.geomspace(1, 1e-5, size) * 10 ** rng.normal(0, 0.1, size)
    models = tuple(f"m{i}" for i in range(size))
    return Ensemble(models, tuple(f"q{s}" for s in range(outputs)), costs, 1 + modes @ modes.mT)
