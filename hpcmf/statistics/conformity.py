"""Whether some points could be independent draws from the distribution of a large reference sample.

Each value is replaced by its place `u` in the reference, which should be uniform on (0, 1). Kolmogorov's test
on `u` finds a shift, and on `|2u - 1|` a wrong spread. The range of `u` finds a cut tail, and Fisher's
transform of Spearman's correlation a wrong dependence.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import kolmogorov, ndtr

from hpcmf.arrays import Floats

# The chance that fair draws are doubted, over all the tests together.
FALSE_ALARMS = 1e-3
# The reference must be this many times as large as the points, to count as exact.
LARGER = 20
MOST_PAIRED = 200
# Rounding leaves more values than this, and a grid has no more.
MOST_LEVELS = 12


def departures(points: Floats, reference: Floats, names: Sequence[str]) -> list[str]:
    """A phrase for each way in which the points plainly differ."""
    rng = np.random.default_rng(0)
    points = points[rng.permutation(len(points))[: len(reference) // LARGER]]
    varying = np.flatnonzero((reference != reference[0]).any(axis=0)).tolist()
    count, found, places, own = len(points), [], list[Floats](), list[Floats]()
    if count < 5 or not varying:
        return []
    level = FALSE_ALARMS / (4 * len(varying))
    for column in varying:
        ordered, name, values = np.sort(reference[:, column]), repr(names[column]), points[:, column]
        places.append(u := _places(values, ordered, rng))
        own += [_places(reference[:, column], ordered, rng)] if len(own) < MOST_PAIRED else []
        span, levels = float(np.ptp(u)), len(np.unique(values))
        shift, spread = _kolmogorov(u), _kolmogorov(abs(2 * u - 1))
        if levels <= min(MOST_LEVELS, count / 3) and (np.diff(ordered) > 0).all():
            found.append(f"{name} takes only {levels} value{'s' * (levels > 1)}")
        elif spread < min(level, shift):
            found.append(f"{name} is spread too {'widely' if abs(2 * u - 1).mean() > 0.5 else 'narrowly'}")
        elif min(shift, count * span ** (count - 1) - (count - 1) * span**count) < level:
            low, high, centre = u.min(), u.max(), u.mean()
            found.append(
                f"{name} runs from the {low:.0%} to the {high:.0%} point of its distribution, "
                f"around the {centre:.0%} point"
            )
    if found or len(own) < 2:
        return found
    seen, expected = (np.atleast_2d(np.corrcoef(each[: len(own)])) for each in (places, own))
    pairs = np.triu_indices(len(own), 1)
    moved = np.subtract(*(np.arctanh(each[pairs].clip(-0.999, 0.999)) for each in (seen, expected)))
    # The transform's variance grows somewhat with the correlation.
    scores = abs(moved) / np.sqrt((1 + expected[pairs] ** 2 / 2) * (1 + 1 / LARGER) / (count - 3))
    if 2 * ndtr(-scores.max()) < FALSE_ALARMS / (4 * len(scores)):
        i, j = (int(each[scores.argmax()]) for each in pairs)
        found.append(
            f"{names[varying[i]]!r} and {names[varying[j]]!r} have a rank correlation of {seen[i, j]:.2f}, "
            f"not {round(expected[i, j], 1) + 0:.1f}"
        )
    return found


def _places(values: Floats, ordered: Floats, rng: np.random.Generator) -> Floats:
    """Ties are broken at random, so that a discrete input's places are uniform too."""
    below, up_to = np.searchsorted(ordered, values, "left"), np.searchsorted(ordered, values, "right")
    return (below + rng.random(len(values)) * (up_to - below + 1)) / (len(ordered) + 1)


def _kolmogorov(u: Floats) -> float:
    """The asymptotic p-value, which errs on the safe side for few points."""
    count = len(u)
    distance = abs(np.sort(u) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return float(kolmogorov(distance * np.sqrt(count / (1 + 1 / LARGER))))
