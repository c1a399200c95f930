"""The lognormal Matérn coefficient, by the SPDE method of Lindgren, Rue and Lindström (2011)."""

import math

import numpy as np
from scipy.linalg import eigh

from hpcmf.arrays import Floats
from hpcmf.problems.diffusion.noise import orthonormal_basis, padded_nodes
from hpcmf.problems.fem import assembly

CORRELATION_LENGTH = 0.2
KAPPA = math.sqrt(8) / CORRELATION_LENGTH

# These give exp(z) a mean of 1 and a standard deviation of 0.3.
LOG_VARIANCE = math.log(1 + 0.3**2)
LOG_MEAN = -LOG_VARIANCE / 2
NOISE_SCALE = KAPPA * math.sqrt(4 * math.pi * LOG_VARIANCE)


class MaternField:
    """Solves `(κ² − Δ) z = NOISE_SCALE · W` with bilinear elements, and `z = 0` around the padded square.

    The operator is a sum of Kronecker products of one-dimensional ones. Their eigenvectors diagonalise it,
    so a solve is four small matrix products.
    """

    def __init__(self, cells: int) -> None:
        nodes = padded_nodes(cells)
        line = assembly.interval_space(nodes)
        stiffness = assembly.matrix(assembly.stiffness(1, line)).toarray()[1:-1, 1:-1]
        mass = assembly.mass_matrix(line).toarray()[1:-1, 1:-1]
        eigenvalues, modes = eigh(stiffness, mass)
        self.basis = orthonormal_basis(cells, mass)
        self._to_modes = modes.T @ mass @ self.basis
        self._gain = NOISE_SCALE / (KAPPA**2 + eigenvalues[:, None] + eigenvalues)
        self._to_nodes = modes[np.abs(nodes[1:-1] - 0.5) <= 0.5]

    def __call__(self, noise: Floats) -> Floats:
        """`z[sample, i, j]` at the nodes of the unit square."""
        spectrum = self._to_modes @ noise @ self._to_modes.T
        spectrum *= self._gain
        return LOG_MEAN + self._to_nodes @ spectrum @ self._to_nodes.T
