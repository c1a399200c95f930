"""Many positive definite systems with one sparsity pattern, analysed once and solved several at a time."""

from collections.abc import Callable
from ctypes import c_int
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import ModelError
from hpcmf.problems.fem.compiled import DOUBLES, INTS, compile_library

LANES = 4


class AffineSystem:
    """The systems `A(c) x = b`, where `A(c)[rows[e], columns[e]]` sums `weights[e] * c[terms[e]]` over `e`.

    `A(c)` must be symmetric positive definite; only its lower triangle is read. `shape` is the number
    of unknowns and of coefficients. A sample's solution does not depend on its batch, to the last bit.
    """

    def __init__(self, rows: Ints, columns: Ints, terms: Ints, weights: Floats, shape: tuple[int, int]):
        self.size, coefficients = shape
        lower = rows >= columns
        rows, columns = rows[lower], columns[lower]
        self._place, factor = _analyse(rows, columns, self.size)
        self._order = np.argsort(self._place)
        rows, columns = self._place[rows], self._place[columns]
        by_column = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        keys, entry = np.unique(by_column, return_inverse=True)
        self._entries = sparse.csr_array((weights[lower], (entry, terms[lower])), (len(keys), coefficients))
        # Numbering the factor's slots, then transposing, tells where each row's entries are kept.
        factor.data = np.arange(factor.nnz, dtype=float)
        left = sparse.tril(factor, -1, format="csr")
        given = np.searchsorted(keys, self.size * np.arange(self.size + 1)), keys % self.size
        pattern = factor.indptr, factor.indices, _supernodes(factor), left.indptr, left.indices, left.data
        self._pattern = [indices.astype(np.int32) for indices in (*pattern, *given)]
        self._work = _aligned((self.size + factor.nnz) * LANES)
        self._kernels = _kernel(LANES), _kernel(1)

    def solve(self, coefficients: Floats, loads: Floats) -> Floats:
        """Coefficients, loads and solutions have one column per sample."""
        samples = coefficients.shape[1]
        entries = np.ascontiguousarray(self._entries @ coefficients)
        x = np.ascontiguousarray(np.broadcast_to(loads, (self.size, samples))[self._order], dtype=float)
        smallest = np.full(samples, np.inf)
        full = samples - samples % LANES
        for kernel, (first, stop) in zip(self._kernels, [(0, full), (full, samples)], strict=True):
            if first < stop:
                kernel(self.size, *self._pattern, self._work, samples, first, stop, entries, x, smallest)
        if smallest.min() <= 0 or np.isnan(x).any():
            raise ModelError("A stiffness matrix is not positive definite. Its coefficient must be positive.")
        return x[self._place]


def _analyse(rows: Ints, columns: Ints, size: int) -> tuple[Ints, sparse.csc_array]:
    """Each unknown's place in a minimum-degree order, and the pattern of the factor in that order."""
    # SuperLU factors a stand-in: a barely shifted graph Laplacian, in which fill neither cancels nor fades.
    graph = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph = graph + graph.T
    stand_in = sparse.diags_array(graph.sum(axis=0) + 1e-9) - graph
    lu = splu(stand_in.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    factor = sparse.csc_array(lu.L)
    factor.eliminate_zeros()
    factor.sort_indices()
    return lu.perm_c.astype(np.int64), factor


def _supernodes(factor: sparse.csc_array) -> Ints:
    """Numbers that stay the same while each column is the one before less its diagonal."""
    parent_is_next = factor.indices[factor.indptr[:-2] + 1] == np.arange(1, factor.shape[0])
    one_shorter = np.diff(factor.indptr, 2) == -1
    return np.concatenate([[0], np.cumsum(~(parent_is_next & one_shorter))])


def _aligned(size: int) -> Floats:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    padded = np.empty(size + 8)
    return padded[-padded.ctypes.data % 64 // 8 :][:size]


def _kernel(lanes: int) -> Callable[..., None]:
    kernel = compile_library(Path(__file__).with_suffix(".c"), LANES=lanes).solve
    kernel.argtypes = [c_int, *[INTS] * 8, DOUBLES, *[c_int] * 3, *[DOUBLES] * 3]
    kernel.restype = None
    return kernel
