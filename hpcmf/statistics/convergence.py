"""How fast the error of a group's term falls with more scrambled points, and what its samples are worth.

Let `v_m` be the variance of the mean of `2ᵐ` points of one scramble. Independent points have `v_m = v₀ 2⁻ᵐ`,
and a smooth function of few inputs comes near `v₀ 8⁻ᵐ`. The `v_m` are measured as far as the samples go, and
extended at their latest rate. docs/derivations.md derives the variance for any other number of points.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.models.scrambles import DIGITS, SCRAMBLES
from hpcmf.statistics.covariance import UNSEEN_EVENTS
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.quantities import Features
from hpcmf.statistics.replicates import FEWEST_SCRAMBLED, balanced_sets

LEVELS = 48  # 2⁴⁷ points in each scramble are beyond the limit on samples.
# A rate `r` means `v_m ∝ 2^(-r m)`. It is 1 for independent points, and at most 3 in the long run.
SLOWEST, FASTEST = 1.0, 3.0
# Eight scrambles can agree by chance, as on a step. So no variance is believed to fall faster than this.
STEEPEST = 3.5
# A rate is fitted to this many doublings, and drawn towards that of a jump in two dimensions. A measured
# `log₂ v_m` scatters by about 1 and rates by about 0.5, which gives the usual rate this weight.
WINDOW, USUAL_RATE, USUAL_WEIGHT = 4, 1.5, 4.0
# The share of a smoothed `log v_m` that comes from the level before, whose estimate is better but older.
SMOOTHING = 0.4
# Beyond this gain over independent points, round-off in the weights would outweigh the error.
LARGEST_GAIN = 1e12
_LEVEL = np.arange(LEVELS)


@lru_cache(maxsize=256)
def imbalance(sizes: tuple[int, ...]) -> Floats:
    """`[level, size]`: what `v_m - v_(m+1)` is multiplied by in the variance of a stream's mean, (D17)."""
    counts, periods = np.array(sizes), 2 << _LEVEL[:, None]
    points, longer = np.divmod(counts, SCRAMBLES)

    def excess(points: Ints) -> Floats:
        return np.minimum(points % periods, -points % periods).astype(float) ** 2

    total = (SCRAMBLES - longer) * excess(points) + longer * excess(points + 1)
    return total / np.maximum(counts, 1.0) ** 2


class Curves:
    """The variances of groups' terms against their sizes, in units of one sample's. Arrays are by group.

    Attributes:
        rates: `[group, feature]`
    """

    def __init__(self, levels: Floats, rates: Floats, credited: Floats, events: Floats) -> None:
        self.rates, self._credited, self._events = rates, credited[..., None], events[..., None]
        self._steps = -np.diff(levels, append=0)

    def measured(self, k: int, sizes: tuple[int, ...]) -> Floats:
        """`[feature, size]`"""
        return np.maximum(self._steps[k] @ imbalance(sizes), 1 / LARGEST_GAIN / np.maximum(sizes, 1))

    def guarded(self, k: int, sizes: tuple[int, ...]) -> Floats:
        """With what was not seen, a rare jump or half an event, which evenness does not shrink."""
        inverse, credited = 1 / np.maximum(sizes, 1), self._credited[k]
        seen = self.measured(k, sizes)
        unseen = credited * (inverse - seen) + self._events[k] * inverse**2
        return seen + np.minimum(unseen, np.maximum(inverse - seen, 0))


class Convergence:
    """What scrambled samples show. A group is judged on all the streams that hold its models.

    `covariance` and `unseen` are by feature. Unless `hopeful`, no rate is trusted beyond the sizes seen.
    """

    def __init__(
        self,
        sampled: Sequence[GroupSamples],
        features: Features,
        covariance: Floats,
        unseen: Floats,
        hopeful: bool = True,
    ) -> None:
        self._indicators, self._covariance = features.indicators, np.nan_to_num(covariance)
        self._unseen, self._hopeful = unseen, hopeful
        self._streams: list[tuple[Group, Floats, Floats]] = []
        self._pooled: dict[Group, tuple[Floats, Floats]] = {}
        for group, moments, _ in sampled:
            if moments.octaves and moments.samples >= FEWEST_SCRAMBLED:
                sets = [each.deviations() for each in balanced_sets(moments.octaves)]
                scatters = np.array([moments.scatter, *map(features.products, sets)])
                dofs = np.array([moments.samples, *(each.shape[-1] for each in sets)]) - 1.0
                self._streams.append((group, scatters, dofs))

    def curves(self, groups: Sequence[Group], weights: Floats, rows: Ints | slice = slice(None)) -> Curves:
        """For `weights[feature, group, model]` of the features `rows`."""
        weights = weights.swapaxes(0, 1)
        logs, tops = np.zeros((*weights.shape[:2], LEVELS)), np.zeros(len(groups), dtype=int)
        for k, group in enumerate(groups):
            (covariances, dofs), own = self._of(group), weights[k][:, group]
            if len(dofs):
                variances = np.einsum("si,lsij,sj->sl", own, covariances[:, rows], own)
                varies = variances[:, :1] > 0
                ratios = np.where(varies, variances / np.where(varies, variances[:, :1], 1), 0)
                # The logarithm of a variance with `ν` degrees of freedom is too small by about `1 / ν`.
                found = np.log2(np.maximum(ratios, 1e-300)) + 1 / dofs / np.log(2)
                logs[k, :, 1 : len(dofs)] = np.where(varies, found, -_LEVEL[: len(dofs)])[:, 1:]
                tops[k] = len(dofs) - 1
        levels, rates = _smoothed(logs, tops[:, None, None], self._hopeful)
        single = np.einsum("ksi,sij,ksj->ks", weights, self._covariance[rows], weights)
        single = np.where(single > 0, single, np.inf)
        credited = np.minimum((weights**2 * self._unseen[rows]).sum(axis=-1) / single, 1)
        events = UNSEEN_EVENTS * self._indicators[rows] * (weights**2).max(axis=-1) / single
        return Curves(levels, rates, credited, events)

    def _of(self, group: Group) -> tuple[Floats, Floats]:
        """The covariances `[level, feature, model, model]` of one scramble's means, and their freedom."""
        if group not in self._pooled:
            holding = [each for each in self._streams if set(group) <= set(each[0])]
            dofs = np.zeros(max((len(each[2]) for each in holding), default=0))
            total = np.zeros((len(dofs), len(self._indicators), len(group), len(group)))
            for own, scatters, counts in holding:
                places = [own.index(model) for model in group]
                total[: len(counts)] += scatters[:, :, places][..., places]
                dofs[: len(counts)] += counts
            self._pooled[group] = total / dofs[:, None, None, None], dofs
        return self._pooled[group]


def _smoothed(logs: Floats, tops: Ints, hopeful: bool) -> tuple[Floats, Floats]:
    """`v_m / v₀` at all levels and the rates, from `log₂(v_m / v₀)` up to the levels `tops`."""
    logs = np.maximum.accumulate(logs + STEEPEST * _LEVEL, axis=-1) - STEEPEST * _LEVEL
    fitted = (tops >= _LEVEL) & (tops - WINDOW <= _LEVEL)
    centred = fitted * (_LEVEL - (fitted @ _LEVEL / fitted.sum(axis=-1))[..., None])
    rates = (USUAL_WEIGHT * USUAL_RATE - (centred * logs).sum(axis=-1, keepdims=True)) / (
        USUAL_WEIGHT + (centred**2).sum(axis=-1, keepdims=True)
    )
    rates = rates.clip(SLOWEST, FASTEST)
    logs[..., 1:] += SMOOTHING * (logs[..., :-1] - rates - logs[..., 1:])
    # Past its last digit a scramble is followed by an independent one.
    beyond = np.where((_LEVEL <= DIGITS) & hopeful, rates, SLOWEST)
    falls = np.where(tops >= _LEVEL, -np.diff(logs, prepend=0), beyond)
    return np.exp2(np.minimum.accumulate(-falls.cumsum(axis=-1), axis=-1)), rates[..., 0]
