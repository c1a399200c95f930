"""When an error bar should not be trusted."""

import math
from collections.abc import Sequence

from hpcmf.statistics.estimates import Estimate
from hpcmf.statistics.quantities import Quantity

# A group is only worth a warning if it makes this share of the variance.
MATERIAL = 0.25
# One sample cannot check a variance taken on trust, so such a group is worth a warning sooner.
UNCHECKED = 0.02
FEWEST_SAMPLES = 8
# A variance is in doubt when it rests on the equal of fewer samples than this, `n / kurtosis`.
FEWEST_EFFECTIVE = 5
HEAVY_KURTOSIS = 9


def cautions(quantity: Quantity, estimate: Estimate, groups: Sequence[str]) -> list[str]:
    """`groups` are the groups' names."""
    name = repr(quantity.name)
    if math.isnan(estimate.stderr):
        return [f"{name} has no error bar: a group has only one sample. Raise the budget."]
    if estimate.stderr == 0:
        return [
            f"{name} did not vary on any sample, so its error bar is zero. Rare values may have been missed."
        ]
    found = []
    if quantity.kind in ("above", "below") and min(estimate.value, 1 - estimate.value) < 2 * estimate.stderr:
        found.append(
            f"The error bar of {name} is unreliable: too few samples fell on one side of the threshold."
        )
    for group, share, kurtosis, seen in zip(
        groups, estimate.shares, estimate.kurtoses, estimate.seen, strict=True
    ):
        doubt = f"The error bar of {name} is unreliable: group {group} makes {share:.0%} of the variance"
        if seen < FEWEST_SAMPLES and share > (MATERIAL if seen > 1 else UNCHECKED):
            found.append(
                f"{doubt} and has too few samples ({seen:.0f}). Raise the budget or the pilot's size."
            )
        elif share > MATERIAL and kurtosis > HEAVY_KURTOSIS and min(seen, 1000) / kurtosis < FEWEST_EFFECTIVE:
            found.append(f"{doubt} and has a heavy tail (kurtosis {kurtosis:.0f}). Take more samples.")
    return found
