"""Each quantity's value, standard error and degrees of freedom, from the estimated means of the features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.estimator import FEWEST_DOF, SELF_SUFFICIENT, Spread
from hpcmf.statistics.features import Features
from hpcmf.statistics.quantities import Feature, Quantity

# First-order theory gives 1 for normal samples; skewed ones need a little more.
STOPPING_BIAS = 1.5


@dataclass(frozen=True)
class Estimate:
    """One quantity. For a field, `stderr` is the root mean square of the error's norm.

    Attributes:
        pointwise: the standard error of each entry of a field.
        shares: each group's share of the variance.
        kurtoses: of each group's residuals.
        seen: how many samples each group's variance rests on.
    """

    value: float | Floats
    stderr: float
    dof: float
    pointwise: Floats | None
    shares: Floats
    kurtoses: Floats
    seen: Floats


def after_stopping(estimate: Estimate) -> Estimate:
    """A run that stops once its noisy standard error is small tends to stop on one that is too small."""
    factor = 1 + STOPPING_BIAS / estimate.dof
    pointwise = None if estimate.pointwise is None else estimate.pointwise * factor
    return replace(estimate, stderr=estimate.stderr * factor, pointwise=pointwise)


def value_of(quantity: Quantity, means: Floats, features: Features) -> float | Floats:
    s = features.index(quantity.feature)
    if s >= features.scalars:
        return means[features.rows(s)]
    if quantity.kind in ("var", "sd"):
        variance = max(float(means[s] - _offset(quantity, means, features) ** 2), 0.0)
        return variance if quantity.kind == "var" else variance**0.5
    return float(1 - means[s] if quantity.kind == "below" else means[s])


def slope_of(quantity: Quantity, value: float | Floats) -> float:
    """How fast the quantity changes with the mean of its feature; 0 stands for infinite."""
    return 1.0 if quantity.kind != "sd" else 0.5 / float(value) if value else 0.0


def estimate_of(quantity: Quantity, means: Floats, groups: Sequence[Spread], features: Features) -> Estimate:
    s = features.index(quantity.feature)
    value = value_of(quantity, means, features)
    slope = slope_of(quantity, value)
    terms = np.array([group.variance[s] / group.samples for group in groups])
    squares = [group.squares[s] for group in groups]
    if quantity.kind in ("var", "sd"):
        # The squares are not centred on the true mean, so the error of the estimated mean enters too.
        plain, offset = (
            features.index(Feature("value", quantity.feature.output)),
            _offset(quantity, means, features),
        )
        joint = [(group.residuals[s] - 2 * offset * group.residuals[plain]) ** 2 for group in groups]
        for k, group in enumerate(groups):
            if (alone := squares[k].sum()) > 0:
                terms[k] *= joint[k].sum() / alone
            else:
                terms[k] += 4 * offset**2 * group.variance[plain] / group.samples
        squares = joint
    seen = np.array([group.seen for group in groups], dtype=float)
    kurtoses = np.array([_kurtosis(each) for each in squares])
    total = float(terms.sum())
    shares = terms / total if total > 0 else np.isnan(terms) * 1.0
    pointwise = _pointwise(s, terms, groups, features) if s >= features.scalars else None
    stderr = slope * total**0.5 if slope or not total else total**0.25
    return Estimate(value, stderr, _effective_dof(shares, kurtoses, seen), pointwise, shares, kurtoses, seen)


def _offset(quantity: Quantity, means: Floats, features: Features) -> float:
    mean = means[features.index(Feature("value", quantity.feature.output))]
    return float(mean - features.centres[features.index(quantity.feature), features.reference])


def _kurtosis(squares: Floats) -> float:
    total = squares.sum()
    return float(len(squares) * ((squares / total) ** 2).sum()) if total > 0 else 3.0


def _effective_dof(shares: Floats, kurtoses: Floats, seen: Floats) -> float:
    """Satterthwaite's formula, with fewer degrees of freedom for a group whose tails are heavy."""
    if (large := (seen >= SELF_SUFFICIENT) & (shares > 0)).any():
        # Few samples tend to miss a tail, and then seem to have none. Large groups show what to expect.
        usual = np.exp(np.average(np.log(kurtoses[large]), weights=shares[large]))
        kurtoses = np.where(large, kurtoses, np.maximum(kurtoses, usual))
    normal = np.where(seen > 1, seen - 1, FEWEST_DOF)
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
