"""Norms of finite-element functions."""

import numpy as np
from scipy import sparse

from hpcmf.arrays import Floats


def squared_norms(mass: sparse.csr_array, functions: Floats) -> Floats:
    """`∫ u² dx` for each column `u`."""
    # NumPy sums one column in another order than several. Sums along rows are the same in any batch.
    return np.ascontiguousarray((functions * (mass @ functions)).T).sum(axis=1)
