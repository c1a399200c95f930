"""The variance and the standard deviation of a field, entry by entry, and their errors by the delta method.

As for a scalar, the variance is `E[(u − c)²] − (E[u] − c)²`, where `c` is the mean of the first samples.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.quantities import Feature, Features, Quantity

if TYPE_CHECKING:
    from hpcmf.statistics.error_bars import Spread


def field_spread(quantity: Quantity, means: Floats, features: Features) -> Floats:
    s = features.index(quantity.feature)
    offsets = _offsets(quantity, means, features)[1]
    variance = np.maximum(means[features.rows(s)] * features.units[s] ** 2 - offsets**2, 0)
    return variance if quantity.kind == "var" else np.sqrt(variance)


def typical_entry(deviations: Floats) -> float:
    """`‖sd²‖ / ‖sd‖`. Plans take it for the field's `sd`, which is right if all entries err by one share."""
    largest = float(deviations.max())
    return largest and largest * float(
        np.linalg.norm((deviations / largest) ** 2) / np.linalg.norm(deviations / largest)
    )


def field_spread_errors(
    quantity: Quantity, means: Floats, terms: Floats, groups: Sequence["Spread"], features: Features
) -> tuple[Floats, list[Floats], Floats]:
    """From each group's term of the squares' variance: its term of the quantity's, its squared residuals, and
    each entry's standard error.
    """
    s, (plain, offsets) = features.index(quantity.feature), _offsets(quantity, means, features)
    unit = features.units[s]
    pull = 2 * offsets[:, None] / unit**2
    joint = [group.residuals[features.rows(s)] - pull * group.residuals[plain] for group in groups]
    # The residuals are of the first samples only. These factors turn sums over them into each group's term.
    sums = np.array([group.squares[s].sum() for group in groups])
    factors = terms / np.where(sums > 0, sums, 1)
    errors = np.sqrt(factors @ [(each**2).sum(axis=1) for each in joint])
    slopes = np.full(len(errors), unit**2)
    if quantity.kind == "sd":
        # A variance that is zero within its error `e` leaves the standard deviation uncertain by `√e`.
        divisors = np.maximum(2 * field_spread(quantity, means, features), unit * np.sqrt(errors))
        slopes = np.divide(slopes, divisors, out=np.zeros(len(errors)), where=divisors > 0)
    matrix = features.layout.inner_products[quantity.feature.output]
    squares = [(each * (matrix @ each)).sum(axis=0) for each in (slopes[:, None] * r for r in joint)]
    return factors * [each.sum() for each in squares], squares, slopes * errors


def _offsets(quantity: Quantity, means: Floats, features: Features) -> tuple[slice, Floats]:
    """The rows of the field's values, and `E[u] − c`."""
    plain = features.rows(features.index(Feature("value", quantity.feature.output)))
    return plain, means[plain] - features.stand_ins[plain, features.reference]
