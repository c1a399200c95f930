"""The best linear unbiased estimator's variance, `e₁ᵀ (Σ n_k R_kᵀ C_k⁻¹ R_k)⁺ e₁`, in stable coordinates.

The matrix is `Ψ(n)` of Croci 2023, (5a), and the variance is their (6) and (19). `R_k` picks the models of
group `k`, whose covariance is `C_k`.

Stack every group's inverse root, each scaled as if all groups got the same money, and factor the stack as
`QR`. In the coordinates `R⁻¹` that reference design's information matrix is the identity, so nothing of the
covariance's conditioning is left. Models are ordered dearest first, which keeps the many samples of cheap
groups out of the coordinates where the few samples of dear ones count.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcmf.allocation.ensemble import NUGGET, standardise
from hpcmf.allocation.optimize.program import MARGIN, Expansion
from hpcmf.allocation.specification import Specification, membership
from hpcmf.arrays import Bools, Floats, Ints

# Keeps Ψ invertible when a model is not sampled (Croci 2023, Theorem 3.1). Just above round-off, and relative
# to the diagonal, so that it does not act as extra samples.
RIDGE = 1e-14
# Below this many operations, padding all groups to one size beats a pass for each size.
PADDED_WORK = 300_000


@dataclass(frozen=True)
class BlueVariance:
    """`targetᵀ (base + Σ x_k F_kᵀ F_k)⁻¹ target`, where `F_k` is `sizes[k]` rows of `factors`."""

    factors: Floats
    sizes: Ints
    base: Floats
    target: Floats

    @cached_property
    def starts(self) -> Ints:
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def terms(self) -> Floats:
        """`F_kᵀ F_k`, indexed `[group, output, model, model]`. Formed only for a few groups at a time."""
        outputs, _, size = self.factors.shape
        padded = np.zeros((len(self.sizes), self.sizes.max(), outputs, size))
        padded[np.arange(self.sizes.max()) < self.sizes[:, None]] = self.factors.swapaxes(0, 1)
        return padded.transpose(0, 2, 3, 1) @ padded.transpose(0, 2, 1, 3)

    def restricted(self, groups: Ints) -> "BlueVariance":
        sizes = self.sizes[groups]
        rows = np.arange(sizes.sum()) + (self.starts[groups] - sizes.cumsum() + sizes).repeat(sizes)
        return BlueVariance(self.factors[:, rows], sizes, self.base, self.target)

    def __call__(self, counts: Floats) -> Floats:
        values = (self.target * np.linalg.solve(self.information(counts), self.target)).sum(axis=(-2, -1))
        return np.where(values > 0, values, np.inf)

    def expand(self, counts: Floats, directions: Floats | None) -> Expansion:
        """The precision is the least `wᵀ Ψ w` with `targetᵀ w = 1`, so any such direction `w` bounds it.

        That is Cauchy-Schwarz: `(targetᵀ w)² ≤ (targetᵀ Ψ⁻¹ target) (wᵀ Ψ w)`, and `wᵀ Ψ w` is linear in `n`.
        Were `w` always the minimiser, it would swing with the ratios of counts that tend to zero. Carried
        along as an unknown, it settles, and so does the lower bound.
        """
        # Solving, not inverting: an inverse's round-off along unsampled models would spill into the result.
        information = self.information(counts)
        solution = np.linalg.solve(information, self.target)
        variances = self.target.mT @ solution
        best = solution / variances
        directions = best if directions is None else directions / (self.target.mT @ directions)
        moved = (self.terms @ directions)[..., 0].transpose(1, 2, 0)
        slopes, at_best = (directions.mT @ moved)[:, 0], best.mT @ moved
        right = np.linalg.solve(information, moved) - solution * at_best
        offsets = (directions.mT @ self.base @ directions)[:, 0, 0]
        gradients = 2 * at_best[:, 0] - slopes
        precisions, drift = 1 / variances[:, 0, 0], best - directions
        return Expansion(precisions, gradients, 2 * moved, right, offsets, slopes, directions, drift)

    def slopes(self, directions: Floats) -> Floats:
        """`wᵀ F_kᵀ F_k w` for every group."""
        projections = (self.factors @ directions)[..., 0]
        return np.add.reduceat(projections * projections, self.starts, axis=1)

    def information(self, counts: Floats) -> Floats:
        flat = counts @ self.terms.reshape(len(self.sizes), -1) + self.base.reshape(-1)
        size = self.base.shape[-1]
        diagonal = flat.reshape(-1, size * size)[:, :: size + 1]
        diagonal *= 1 + RIDGE
        return flat.reshape(*counts.shape[:-1], *self.base.shape)


def blue_variance(spec: Specification, members: Bools) -> BlueVariance:
    """The variance as a function of the new samples of these groups."""
    size, taken = len(spec.costs), spec.allowed.taken
    everyone = np.concatenate([members, membership(list(taken), size)])
    sizes, new = everyone.sum(axis=1), int(members.sum())
    reference = np.sqrt(spec.costs[0] / (everyone @ spec.costs)).repeat(sizes)[:, None]
    counts = np.array(list(taken.values())).repeat(sizes[len(members) :])
    dearest_first = np.argsort(-spec.costs, kind="stable")

    factors = stacked_roots(standardise(spec.covariance)[0], everyone)
    base, target = np.empty((len(factors), size, size)), np.empty((len(factors), size, 1))
    change = np.empty((size, size))
    for s, stacked in enumerate(factors):
        idle = np.diag(~stacked.any(axis=0))
        upper = np.linalg.qr(np.concatenate([stacked * reference, idle])[:, dearest_first], mode="r")
        change[dearest_first] = np.linalg.inv(upper)
        stacked[:] = stacked @ change
        target[s, :, 0] = change[0] * np.sqrt(spec.covariance[s, 0, 0] * MARGIN)
        base[s] = (stacked[new:].T * counts) @ stacked[new:] + np.diag(idle.diagonal()[dearest_first] + 1e-18)
    return BlueVariance(factors[:, :new], sizes[: len(members)], base, target)


def stacked_roots(correlation: Floats, members: Bools) -> Floats:
    """`[output, row, model]`: group after group, a row for each member, the `W` with `WᵀW = Rᵀ C⁻¹ R`.

    Rows and columns are zero for a model that is constant, absent, or of unknown correlation with an earlier
    one in its group. Correlation matrices of good surrogates have eigenvalues near round-off. Their inverses
    cannot be added up in floating point, but the roots can be stacked and factored.
    """
    outputs, size, _ = correlation.shape
    matrices = correlation.transpose(1, 2, 0)
    if len(members) * outputs * size**3 < PADDED_WORK:
        return _inverse_roots(matrices[:, :, None], members.T[:, :, None]).transpose(3, 2, 0, 1)[:, members]
    sizes = members.sum(axis=1)
    starts = sizes.cumsum() - sizes
    stacked = np.zeros((outputs, sizes.sum(), size))
    for width in set(sizes.tolist()) - {0}:
        models = np.nonzero(members[sizes == width])[1].reshape(-1, width).T
        rows = starts[sizes == width] + np.arange(width)[:, None, None]
        roots = _inverse_roots(matrices[models[:, None], models], np.True_)
        stacked[:, rows, models] = roots.transpose(3, 0, 1, 2)
    return stacked


def _inverse_roots(blocks: Floats, usable: Bools | np.bool_) -> Floats:
    """The batch is on the last two axes: for thousands of tiny matrices that is far quicker than LAPACK."""
    size = len(blocks)
    identity = np.eye(size)[:, :, None, None]
    unknown = np.isnan(blocks)
    usable = usable & ~unknown[range(size), range(size)]
    if unknown.any():
        for i in range(1, size):
            usable[i] &= ~(unknown[i, :i] & usable[:i]).any(axis=0)
    both = usable & usable[:, None]
    blocks = np.where(both, blocks, identity)
    roots = _invert_cholesky(blocks + NUGGET * identity)
    indefinite = ~(roots[range(size), range(size)] < np.sqrt(4 / NUGGET)).all(axis=0)
    if indefinite.any():
        values, vectors = np.linalg.eigh(blocks[:, :, indefinite].T)
        roots[:, :, indefinite] = (vectors / np.sqrt(abs(values) + NUGGET)[:, None] @ vectors.mT).T
    return roots * both


def _invert_cholesky(work: Floats) -> Floats:
    """Gaussian elimination in place: the inverse factor grows on the left as the matrix shrinks."""
    with np.errstate(all="ignore"):
        for i in range(len(work)):
            scale = 1 / np.sqrt(work[i, i])
            work[i, i] = 1
            work[i] *= scale
            work[i + 1 :, i] = 0
            work[i + 1 :] -= work[i, i + 1 :, None] * work[i]
            work[i, i + 1 :] = 0
    return work
