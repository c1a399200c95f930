"""Distrusting models that agree exactly.

Two models that agree to the last digits on most samples differ, if at all, by rare jumps: a regime switch, a
contact, a threshold. Their sample covariance then promises an error of zero until the first jump is seen. So
the first of the two is credited with half a jump that was not seen, as Jeffreys' prior credits a count of
events with a half. Spread over the `n` samples that the two share, it is a variance of its own,

    u = ½ max(J² 2⁻ᵏ, d²) / n,

where `k` samples have disagreed, by `d` in root mean square. `J` stands for the size until it is known.

Scrambled points can make the rest of the error far smaller than one missed jump. There, a jump that is seen
between any two models is also expected between the others, as when every mesh has a front in its own place.
"""

from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.moments import GroupSamples
from hpcmf.statistics.quantities import Features

# In standard deviations. Two models are the same if they differ by no more than a solver's tolerance or the
# last of six printed digits, which is less than the error of most meshes.
SAME = 3e-5
# After a change of scale they must agree to single precision: a simplified formula can come within 10⁻⁶.
SAME_BUT_FOR_SCALE = 3e-7
# In standard deviations: what an output of two equally likely values jumps by.
JUMP = 2.0
# The `k` largest residuals are jumps if the next is smaller by a factor of at least 2, and of `exp(3 / k)`.
# A tail of index `α` leaves the latter gap with a chance of `exp(-3α)`, under 1% if it has a variance.
LEAST_GAP, LOG_GAP = 2.0, 3.0


def blind_spot(runs: int) -> float:
    """The largest share `p` of the inputs that so many runs miss one time in 20: `(1 - p)ⁿ = 0.05`."""
    return 1 - 0.05 ** (1 / runs) if runs else 1.0


def unseen_variance(sampled: Sequence[GroupSamples], models: int, features: Features) -> Floats:
    """`u[feature, model]`, from comparing each model with the later one that it is most correlated with."""
    coupled = [each for each in sampled if len(each.group) > 1]
    products, squares = np.zeros((2, len(features.all), models, models))  # on the samples that a pair shares
    counts = np.zeros((models, models))
    for group, moments, _ in coupled:
        pairs = np.ix_(group, group)
        products[:, *pairs] += moments.scatter
        squares[:, *pairs] += moments.scatter.diagonal(axis1=1, axis2=2)[:, :, None]
        counts[pairs] += moments.samples
    with np.errstate(all="ignore"):
        closeness = np.nan_to_num(products / squares * products / squares.mT)
    heads = [_scalars(each.head, features) for each in coupled]
    scrambled = any(each.moments.octaves for each in sampled)
    values = np.array([scrambled and feature.kind == "value" for feature in features.all])
    jumps, scales = np.zeros((2, len(features.all), models))
    seen = np.zeros(len(values))
    for model in range(models - 1):
        partners = model + 1 + closeness[:, model, model + 1 :].argmax(axis=1)
        for partner in (each for each in set(partners.tolist()) if counts[model, each]):
            own = (partners == partner) & ~features.indicators
            holding = [k for k, each in enumerate(coupled) if {model, partner} <= set(each.group)]
            places = [[coupled[k].group.index(each) for each in (model, partner)] for k in holding]
            shared = np.concatenate([heads[k][:, at] for k, at in zip(holding, places, strict=True)], axis=2)
            jumps[own, model] = _squared_jump(*shared[own].swapaxes(0, 1))
            scales[own, model] = squares[own, model, partner] / counts[model, partner] ** 2
            if (own := own & values).any():
                first_row = np.hstack([coupled[k].head[0, at] for k, at in zip(holding, places, strict=True)])
                stand_ins = features.stand_ins[0, [model, partner], None]
                worked = ~((first_row == stand_ins) & (stand_ins != 0)).any(axis=0)
                seen[own] = np.maximum(seen[own], _beyond_a_gap(*shared[own][..., worked].swapaxes(0, 1)))
    return np.maximum(jumps, seen[:, None]) / 2 * scales


def _squared_jump(first: Floats, second: Floats) -> Floats:
    """In variances, for `[feature, sample]`; 0 unless most samples lie on one straight line."""
    return np.maximum(
        _off_the_line(_residuals(first, second, 1.0), SAME),
        _off_the_line(_residuals(first, second, _slope(first, second)), SAME_BUT_FOR_SCALE),
    )


def _beyond_a_gap(first: Floats, second: Floats) -> Floats:
    """The mean square, in variances, of the few residuals that stand far apart from all others. Or 0."""
    if not (most := first.shape[1] // 4):
        return np.zeros(len(first))
    sizes = -np.sort(-np.abs(_residuals(first, second, _slope(first, second))))[:, : most + 1]
    ranks = np.arange(1, most + 1)
    apart = sizes[:, :-1] > np.maximum(sizes[:, 1:] * np.maximum(LEAST_GAP, np.exp(LOG_GAP / ranks)), SAME)
    return np.minimum((np.cumsum(sizes[:, :-1] ** 2, axis=1) / ranks * apart).max(axis=1), JUMP**2)


def _slope(first: Floats, second: Floats) -> Floats:
    with np.errstate(all="ignore"):
        rises = np.diff(second)
        return np.nan_to_num(_median(np.where(rises != 0, np.diff(first) / rises, np.nan)))


def _residuals(first: Floats, second: Floats, slope: Floats | float) -> Floats:
    """From their median, in standard deviations of the first."""
    residuals, spread = first - slope * second, first.std(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.nan_to_num((residuals - _median(residuals)) / spread, posinf=0, neginf=0)


def _off_the_line(off: Floats, tolerance: float) -> Floats:
    differ = np.abs(off) > tolerance
    seen = differ.sum(axis=1)
    size = np.maximum(JUMP**2 * 0.5**seen, (off**2 * differ).sum(axis=1) / np.maximum(seen, 1))
    # Any two samples lie on a line, so they are no sign of agreement.
    return np.where(off.shape[1] - seen - 2 > seen, size, 0)


def _median(values: Floats) -> Floats:
    """Of each row's numbers, and one of them. `np.nanmedian` takes ten times as long."""
    if not values.shape[1]:
        return np.full((len(values), 1), np.nan)
    middle = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values), middle, axis=1)


def _scalars(head: Floats, features: Features) -> Floats:
    """`[feature, model, sample]`. A field is one sum of its entries, under weights that follow no pattern."""
    if features.scalars == len(features.all):
        return head
    weights = 1.5 + np.sin(np.arange(len(head)) ** 2.0)
    return np.add.reduceat(head * weights[:, None, None], features.starts[:-1])
