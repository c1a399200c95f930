"""The estimate and its error, from the samples actually taken and weights fitted to those same samples.

Weights fitted to a sample flatter it, and would shrink the error bar. So the error comes from out-of-fold
residuals: each fold of the samples under the weights that the other folds give. The estimate itself uses
the weights from all samples, less the jackknife's estimate of the bias that this leaves.
docs/derivations.md derives the formulas.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hpcmf.arrays import Bools, Floats
from hpcmf.errors import InputError
from hpcmf.models.scrambles import SCRAMBLES
from hpcmf.statistics.convergence import Curves
from hpcmf.statistics.covariance import UNSEEN_EVENTS
from hpcmf.statistics.field_spread import field_spread, field_spread_errors, typical_entry
from hpcmf.statistics.moments import GroupSamples, restricted
from hpcmf.statistics.quantities import Feature, Features, Quantity
from hpcmf.statistics.replicates import FEWEST_SCRAMBLED, whole

# A group with fewer samples than this also learns its variance from groups that contain it. With 200, a
# normal variance is known to `√(2 / n)`, a tenth, and borrowing would gain little.
SELF_SUFFICIENT = 200
# Where samples give fewer degrees of freedom than this, a covariance known beforehand makes up the rest.
# It is the fewest for which Student's distribution has a variance.
FEWEST_DOF = 3
# Tuned: on fewer samples than this the jackknife's noise is worse than the bias that it removes.
NOISY_JACKKNIFE = 15
# A skewness `γ` costs a 95% interval as much coverage as `1 / (0.9 γ²)` degrees of freedom would: (D19).
SKEW_COST = 0.9
# That expansion fails for a larger skewness of one scramble's mean, which leaves the fewest degrees anyway.
MOST_SKEWED = 3.0


@dataclass(frozen=True)
class Spread:
    """How one group's term of the estimator varies from sample to sample.

    Attributes:
        residuals: `[row, sample]`, on the first samples of the group and of those that contain it.
        squares: their squared norms, `[feature, sample]`.
        variance: per feature, from all samples; NaN if nothing tells.
        credited: the part of that which stands for jumps that were not seen.
        samples: how many the group has.
        seen: how many the variance rests on.
        active: per feature, whether the group has any weight.
        singles: with scrambled points, the `squares` of single samples. The others are then of scrambles,
            and `variance` is that of independent samples that would do as well.
        dof: with scrambled points, the most degrees of freedom that each feature's `variance` has.
        skewness: with scrambled points, that of the term's mean, for each scalar feature.
    """

    residuals: Floats
    squares: Floats
    variance: Floats
    credited: Floats
    samples: int
    seen: int
    active: Bools
    singles: Floats | None = None
    dof: Floats | None = None
    skewness: Floats | None = None


def weighted_mean(sampled: Sequence[GroupSamples], weights: Floats, features: Features) -> Floats:
    """`Σ_k β_kᵀ ȳ_k`, (D1): one number per row, for `weights[feature, group, model]`."""
    # The weights of each surrogate sum to zero, so taking off any one of its means changes only round-off.
    origin = np.zeros((len(features.owner), weights.shape[-1]))
    for group, moments, _ in sampled:
        origin[:, group] = moments.mean
    total = np.zeros(len(origin))
    for k, (group, moments, _) in enumerate(sampled):
        total += (weights[:, k, group][features.owner] * (moments.mean - origin[:, group])).sum(axis=1)
    return origin[:, 0] + total


def bias_of(sampled: Sequence[GroupSamples], weights: Floats, features: Features) -> Floats:
    """What fitting the weights adds to each row's estimate, for `weights[fold, feature, group, model]`.

    The bias of `w · mean` is the covariance of `w` and the mean. The jackknife's estimate of it (Efron 1982,
    chapter 3) is minus the mean of the out-of-fold residuals about the group's own mean: (D16).
    """
    bias = np.zeros(len(features.owner))
    for k, (group, moments, head) in enumerate(sampled):
        own = weights[:, :, k][:, :, group]
        varying = (own - own.mean(axis=0))[:, features.owner]
        out_of_fold = _combined(varying, head - moments.mean[..., None]).sum(axis=1) / moments.samples
        bias -= out_of_fold / (1 + (NOISY_JACKKNIFE / moments.samples) ** 2)
    return bias


def spreads(
    sampled: Sequence[GroupSamples], weights: Floats, features: Features, known: Floats | None, unseen: Floats
) -> list[Spread]:
    """One per group, for `weights[fold, feature, group, model]`. `known` is a covariance to fall back on."""
    return [_spread(k, sampled, weights[:, :, k], features, known, unseen) for k in range(len(sampled))]


def _spread(
    k: int,
    sampled: Sequence[GroupSamples],
    weights: Floats,
    features: Features,
    known: Floats | None,
    unseen: Floats,
) -> Spread:
    """The variance is (D11)."""
    group, count = sampled[k].group, sampled[k].moments.samples
    own = weights[:, :, group]
    typical, per_row = own.mean(axis=0), own[:, features.owner]
    sources = [sampled[k]]
    if count < SELF_SUFFICIENT:
        sources = [restricted(each, group) for each in sampled if set(group) <= set(each.group)]
    seen = sum(source.moments.samples for source in sources)
    means = np.array([source.moments.mean for source in sources])
    centre = means[0] + np.average(
        means - means[0], axis=0, weights=[each.moments.samples for each in sources]
    )
    residuals = np.hstack([_combined(per_row, source.head - centre[..., None]) for source in sources])
    squares = features.squares(residuals)
    total = squares.sum(axis=1) + UNSEEN_EVENTS * features.indicators * (typical**2).max(axis=1)
    for _, moments, head in sources:
        if moments.samples > head.shape[-1]:
            beyond = moments.scatter - features.products(head - centre[..., None])
            beyond += moments.samples * features.products((moments.mean - centre)[..., None])
            total += np.maximum(_quadratic(typical, beyond), 0)
    dof = seen - 1
    if known is not None and dof < FEWEST_DOF:
        total += (FEWEST_DOF - dof) * _quadratic(typical, np.nan_to_num(known[:, group][:, :, group]))
        dof = FEWEST_DOF
    active = own.any(axis=(0, 2))
    variance = total / dof if dof else np.where(active, np.nan, 0)
    credited = (typical**2 * unseen[:, group]).sum(axis=1)
    return Spread(residuals, squares, variance + credited, credited, count, seen, active)


def between_scrambles(
    k: int, sampled: GroupSamples, spread: Spread, weights: Floats, features: Features, curves: Curves
) -> Spread:
    """The `spread` of group `k`, if it has scrambled points: (D18). A fold is then a scramble.

    Groups that look precise get no more samples and more weight, so one that does so by chance would stay
    that way. Its variance is therefore at least that on its curve, which also rests on the smaller sizes,
    times `1 + 2 / dof` for having been chosen, as in (D14).
    """
    group, moments, _ = sampled
    if not moments.octaves or moments.samples < FEWEST_SCRAMBLED:
        return spread
    replicates, own, count = whole(moments.octaves), weights[:, :, k][:, :, group], moments.samples
    residuals = _combined(own[:, features.owner], replicates.deviations())
    squares = features.squares(residuals)
    measured = squares.mean(axis=1) / (squares.shape[1] - 1)
    shape, dof = curves.measured(k, (replicates.taken,))[:, 0], squares.shape[1] - 1
    expected = (spread.variance - spread.credited) * shape * (1 + 2 / dof)
    events = UNSEEN_EVENTS * features.indicators * (own.mean(axis=0) ** 2).max(axis=1) / count
    variance = count * np.maximum(measured, expected) + events + spread.credited
    # Evenness removes the bulk of the variance and leaves the extreme values, so a scramble's mean keeps
    # more of their kurtosis and skewness than a mean of independent samples would.
    gain, points = 1 / (count * shape), count / SCRAMBLES
    excess = np.maximum([_kurtosis(each) - 3 for each in spread.squares], 0) * np.minimum(gain**2 / points, 1)
    skewness = np.array([_skewness(spread.residuals[s]) * (s < features.scalars) for s in range(len(gain))])
    skewness *= np.minimum(np.maximum(gain, 1) ** 1.5 / points**0.5, 1)
    return replace(
        spread,
        residuals=residuals,
        squares=squares,
        variance=variance,
        singles=spread.squares,
        dof=np.clip(2 * SCRAMBLES / (2 + excess), FEWEST_DOF, dof),
        skewness=skewness.clip(-MOST_SKEWED, MOST_SKEWED) / SCRAMBLES**0.5,
    )


def _combined(weights: Floats, centred: Floats) -> Floats:
    """Each sample `[row, model, sample]` under its fold's `weights[fold, row, model]`."""
    folds = np.arange(centred.shape[-1]) % len(weights)
    return np.einsum("nrm,rmn->rn", weights[folds], centred)


def _quadratic(weights: Floats, matrices: Floats) -> Floats:
    return np.einsum("si,sij,sj->s", weights, matrices, weights)


# Tuned: (D14) gives 1 for normal samples, and skewed ones need a little more.
STOPPING_BIAS = 1.5


@dataclass(frozen=True)
class Estimate:
    """One quantity. For a field, `stderr` is the root mean square of the error's norm.

    Attributes:
        pointwise: the standard error of each entry of a field.
        shares: each group's share of the variance.
        kurtoses: of each group's residuals.
        seen: how many samples each group's variance rests on.
        assumed: the share of the variance that stands for jumps that were not seen.
    """

    value: float | Floats
    stderr: float
    dof: float
    pointwise: Floats | None
    shares: Floats
    kurtoses: Floats
    seen: Floats
    assumed: float


def after_stopping(estimate: Estimate) -> Estimate:
    """A run that stops once its noisy standard error is small tends to stop on one that is too small."""
    factor = 1 + STOPPING_BIAS / estimate.dof
    pointwise = None if estimate.pointwise is None else estimate.pointwise * factor
    return replace(estimate, stderr=estimate.stderr * factor, pointwise=pointwise)


def value_of(quantity: Quantity, means: Floats, features: Features) -> float | Floats:
    """A variance is `E[(y - c)²] - (E[y] - c)²`, with `c` the centre of its feature."""
    s = features.index(quantity.feature)
    if s in features.field_squares:
        return field_spread(quantity, means, features)
    if s >= features.scalars:
        return means[features.rows(s)]
    if quantity.kind in ("var", "sd"):
        variance = max(
            float(means[s] * features.units[s] ** 2 - _offset(quantity, means, features) ** 2), 0.0
        )
        return variance if quantity.kind == "var" else variance**0.5
    return float(1 - means[s] if quantity.kind == "below" else means[s])


def slope_of(quantity: Quantity, value: float | Floats, features: Features) -> float:
    """How fast the quantity changes with the mean of its feature; 0 stands for infinite."""
    squared_unit = float(features.units[features.index(quantity.feature)]) ** 2
    value = typical_entry(value) if isinstance(value, np.ndarray) and quantity.kind == "sd" else value
    return squared_unit if quantity.kind != "sd" else 0.5 * squared_unit / float(value) if value else 0.0


def estimate_of(quantity: Quantity, means: Floats, groups: Sequence[Spread], features: Features) -> Estimate:
    """The standard error is (D12), and for a variance or a standard deviation the delta method below it."""
    s = features.index(quantity.feature)
    value = value_of(quantity, means, features)
    slope, unit = slope_of(quantity, value, features), float(features.units[s])
    terms = np.array([group.variance[s] / group.samples for group in groups])
    squares = [group.squares[s] for group in groups]
    pointwise = None
    if s in features.field_squares:
        terms, squares, pointwise = field_spread_errors(quantity, means, terms, groups, features)
        slope = 1.0
    elif s >= features.scalars:
        pointwise = _pointwise(s, terms, groups, features)
    elif quantity.kind in ("var", "sd"):
        # The squares are not centred on the true mean, so the error of the estimated mean enters too.
        plain, offset = (
            features.index(Feature("value", quantity.feature.output)),
            _offset(quantity, means, features) / unit**2,
        )
        joint = [(group.residuals[s] - 2 * offset * group.residuals[plain]) ** 2 for group in groups]
        for k, group in enumerate(groups):
            if (alone := squares[k].sum()) > 0:
                terms[k] *= joint[k].sum() / alone
            else:
                terms[k] += 4 * (offset * group.variance[plain] ** 0.5) ** 2 / group.samples
        squares = joint
    seen = np.array([group.seen for group in groups], dtype=float)
    pairs = zip(groups, squares, strict=True)  # eight scrambles cannot show a tail
    kurtoses = np.array(
        [_kurtosis(each if group.singles is None else group.singles[s]) for group, each in pairs]
    )
    most = np.array([np.inf if group.dof is None else group.dof[s] for group in groups])
    # Even a large scrambled group can miss a tail, of which it has one point in each scramble.
    largest = np.argmax([group.samples for group in groups])
    most = np.where(most < np.inf, np.minimum(most, most[largest]), most)
    total = float(terms.sum())
    shares = terms / total if total > 0 else np.isnan(terms) * 1.0
    stderr = slope * total**0.5 if slope or not total else unit * total**0.25
    dof = _effective_dof(shares, kurtoses, seen, most)
    skewness = float(shares**1.5 @ [0 if each.skewness is None else each.skewness[s] for each in groups])
    if abs(skewness) > 0:
        dof = max(1 / (1 / dof + SKEW_COST * skewness**2), min(dof, FEWEST_DOF))
    credited = np.array([each.credited[s] / (each.variance[s] or 1) for each in groups])
    if (assumed := shares @ credited) > 0:
        # Half an event is distributed as χ² with one degree of freedom.
        dof = 1 / ((1 - assumed) ** 2 / dof + assumed**2)
    return Estimate(value, stderr, dof, pointwise, shares, kurtoses, seen, float(assumed))


def _offset(quantity: Quantity, means: Floats, features: Features) -> float:
    mean = means[features.index(Feature("value", quantity.feature.output))]
    return float(mean - features.centres[features.index(quantity.feature), features.reference])


def _kurtosis(squares: Floats) -> float:
    """`n Σ r⁴ / (Σ r²)²`, or the normal distribution's if nothing varies."""
    total = squares.sum()
    return float(len(squares) * ((squares / total) ** 2).sum()) if total > 0 else 3.0


def _skewness(residuals: Floats) -> float:
    deviation = float((residuals**2).mean()) ** 0.5
    return float(((residuals / deviation) ** 3).mean()) if deviation > 0 else 0.0


def _effective_dof(shares: Floats, kurtoses: Floats, seen: Floats, most: Floats | float = np.inf) -> float:
    """Satterthwaite's (1946) formula (D13), with fewer degrees of freedom for a group with heavy tails."""
    if (large := (seen >= SELF_SUFFICIENT) & (shares > 0)).any():
        # Few samples tend to miss a tail, and then seem to have none. Large groups show what to expect.
        usual = np.exp(np.average(np.log(kurtoses[large]), weights=shares[large]))
        kurtoses = np.where(large, kurtoses, np.maximum(kurtoses, usual))
    normal = np.minimum(np.where(seen > 1, seen - 1, FEWEST_DOF), most)
    heavy = 2 * seen / np.maximum(kurtoses - 1, 1e-9)
    uncertainty = (shares**2 / np.maximum(np.minimum(normal, heavy), 1)).sum()
    return float(1 / uncertainty if uncertainty > 0 else normal.max())


def _pointwise(s: int, terms: Floats, groups: Sequence[Spread], features: Features) -> Floats:
    """Each group's term, spread over the field's entries as its residuals are."""
    variance = np.zeros(features.rows(s).stop - features.rows(s).start)
    for term, group in zip(terms, groups, strict=True):
        if (total := group.squares[s].sum()) > 0:
            variance += term / total * (group.residuals[features.rows(s)] ** 2).sum(axis=1)
        elif term:
            variance += np.nan
    return np.sqrt(variance)


def student_factor(level: float, dof: Any) -> Any:
    """How many standard errors an interval reaches to either side."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level!r}. Give a probability such as 0.95.")
    return stdtrit(dof, (1 + level) / 2)


# A group is only worth a warning if it makes this share: twice its variance then adds 12% to the error.
MATERIAL = 0.25
# One sample cannot check a variance taken on trust, so such a group is worth a warning sooner: at the
# share where a variance 13 times too small does the same harm.
UNCHECKED = 0.02
FEWEST_SAMPLES = 8  # With fewer, even a normal variance is uncertain by over half.
# `n / kurtosis` is how many samples a variance in effect rests on. With 5 it is uncertain by about 45%.
FEWEST_EFFECTIVE = 5
HEAVY_KURTOSIS = 9  # The exponential distribution's.


def error_warnings(quantity: Quantity, estimate: Estimate, groups: Sequence[str]) -> list[str]:
    """`groups` are the groups' names."""
    name = repr(quantity.name)
    if math.isnan(estimate.stderr):
        return [f"{name} has no error bar: a group has only one sample. Raise the budget."]
    if estimate.stderr == 0 and 0 < np.abs(estimate.value).max() < 1e-145:
        return [f"{name} is too small to square, so its error bar is zero. Use smaller units."]
    if estimate.stderr == 0:
        return [
            f"{name} did not vary on any sample, so its error bar is zero. Rare values may have been missed."
        ]
    found = []
    if quantity.kind in ("above", "below") and min(estimate.value, 1 - estimate.value) < 2 * estimate.stderr:
        found.append(
            f"The error bar of {name} is unreliable: too few samples fell on one side of the threshold."
        )
    if estimate.assumed > MATERIAL:
        found.append(
            f"The error bar of {name} is partly a guess: two models agreed exactly on most shared samples or "
            f"differed by rare jumps, and {estimate.assumed:.0%} of the variance allows for more of those. "
            "Take more samples."
        )
    for group, share, kurtosis, seen in zip(
        groups, estimate.shares, estimate.kurtoses, estimate.seen, strict=True
    ):
        start = f"The error bar of {name} is unreliable: group {group} makes {share:.0%} of the variance"
        if seen < FEWEST_SAMPLES and share > (MATERIAL if seen > 1 else UNCHECKED):
            found.append(
                f"{start} and has too few samples ({seen:.0f}). Raise the budget or the pilot's size."
            )
        elif share > MATERIAL and kurtosis > HEAVY_KURTOSIS and min(seen, 1000) / kurtosis < FEWEST_EFFECTIVE:
            found.append(f"{start} and has a heavy tail (kurtosis {kurtosis:.0f}). Take more samples.")
    return found
