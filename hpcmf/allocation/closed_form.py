"""Real counts for one output's `Σ V / n`: in proportion to `√(V / c)`, except where that is too few."""

import numpy as np

from hpcmf.arrays import Floats


def level_sizes(
    variances: Floats, costs: Floats, least: Floats, budget: float | None
) -> tuple[Floats, float]:
    """The sizes that spend `budget`, or without one reach a variance of 1, and their factor on `√(V / c)`.

    Levels that fall short of `least` are fixed there and the rest solved again, as in Algorithm 2 of Gruber,
    Gunzburger, Ju and Wang (2022).
    """
    ratios = np.sqrt(variances / costs)
    free = ratios > 0
    while free.any():
        spread, fixed = ratios[free] @ costs[free], ~free
        if budget is None:
            factor = spread / (1 - (variances / least) @ fixed)
        else:
            factor = (budget - (costs * least) @ fixed) / spread
        short = free & (factor * ratios < least)
        if not short.any():
            return np.where(free, factor * ratios, least), float(factor)
        free &= ~short
    return least, 0.0
