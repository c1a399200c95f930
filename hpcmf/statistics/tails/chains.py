"""Which models to put between the reference and the pool: a shortest path through their correlations."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmf.arrays import Floats, Group

# A link is fitted to each four fifths of its samples, and a line with a scatter needs three.
FEWEST_SHARED = 4
# Two models that were both constant so far may well agree on a rare event.
HOPED_FOR = 0.99
# Each further level costs a wait in every wave, and adds a fit's error, so it must gain this factor.
WORTH_A_LEVEL = 1.03


def correlation(first: Floats, second: Floats) -> float:
    """Its size, by ranks too where that is larger, and less what so few samples would show by chance.

    The sample that fits worst is left out. Otherwise one surprise would send more runs to the costlier model,
    and so lower its own weight.
    """
    both = np.isfinite(first + second)
    pair = np.array([first[both], second[both]])
    if pair.shape[1] < FEWEST_SHARED:
        return 0.0
    if not (varies := np.ptp(pair, axis=1) > 0).all():
        return 0.0 if varies.any() else HOPED_FOR
    pair = (pair - pair[:, :1]) / np.ptp(pair, axis=1, keepdims=True)
    scores = np.array([ndtri((np.searchsorted(np.sort(each), each) + 0.5) / len(each)) for each in pair])
    squared, count = max(_squared_but_for_one(pair), _squared_but_for_one(scores)), pair.shape[1]
    return math.sqrt(max(1 - (1 - squared) * (count - 1) / (count - 3), 0))


def _squared_but_for_one(pair: Floats) -> float:
    centred, share = pair - pair.mean(axis=1, keepdims=True), pair.shape[1] / (pair.shape[1] - 1)
    products = centred[:, None] * centred
    (xx, xy), (_, yy) = products.sum(axis=-1, keepdims=True) - share * products
    return min(float(np.max(xy**2 / np.maximum(xx * yy, 1e-24))), 1)


def residual_moments(rho: float, probability: float) -> tuple[float, float]:
    """`E √v` and `E v`, for `v = g (1 - g)`, where `g` is the chance of a tail given a normal predictor."""
    threshold, noise = -ndtri(probability), math.sqrt(max(1 - rho**2, 1e-12))
    predictor = np.linspace(-6, 6, 97)
    if rho > 0.9:  # `v` is then a narrow peak
        predictor = (threshold + noise * predictor) / rho
    chance = ndtr((rho * predictor - threshold) / noise)
    weights = np.exp(-(predictor**2) / 2) / math.sqrt(2 * math.pi) * (predictor[1] - predictor[0])
    variance = chance * (1 - chance)
    return float(weights @ np.sqrt(variance)), float(weights @ variance)


def best_chain(
    models: Sequence[int],
    link: Callable[[int, int], float],
    end: Callable[[int], float],
    allowed: Callable[[Group], bool] = lambda chain: True,
) -> Group:
    """The path from the first model, through some of the others in order, with the least sum of lengths."""
    link = cache(link)
    best: dict[int, tuple[float, Group]] = {models[0]: (0.0, (models[0],))}
    for model in models[1:]:
        ways = [
            (length + link(chain[-1], model), (*chain, model))
            for length, chain in best.values()
            if allowed((*chain, model))
        ]
        if ways:
            best[model] = min(ways, key=lambda way: (way[0] + end(model)) * WORTH_A_LEVEL ** len(way[1]))
    return min(best.values(), key=lambda way: (way[0] + end(way[1][-1])) * WORTH_A_LEVEL ** len(way[1]))[1]
