"""An output's distribution function, made monotone by sorting its values on a grid.

Sorting never takes it further from the truth (Chernozhukov, Fernández-Val and Galichon 2009).
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import expit

from hpcmf.arrays import Floats, Ints
from hpcmf.statistics.tails.estimator import TailEstimator, runs_of_ranks
from hpcmf.statistics.tails.links import by_odds
from hpcmf.statistics.tails.payoffs import NEAR, Prediction

# Evenly spaced in log-odds. With a million samples, neighbours differ by 7% in the chance of their tail.
GRID = 400
# Beyond this many, neighbouring predictions are merged. That moves the curve by far less than its noise.
MOST_TERMS, COARSENESS = 4096, 1 / 16
NUMBERS_AT_ONCE = 2**18


class Distribution:
    """Of the output, or of its absolute value."""

    def __init__(self, estimator: TailEstimator, absolute: bool) -> None:
        self.estimator, self.absolute = estimator, absolute

    def cdf(self, value: float) -> float:
        return float(np.interp(value, *self._curve, left=0, right=1))

    def quantile(self, probability: float | Floats) -> Floats:
        """Infinite beyond 0 and 1."""
        grid, heights = self._curve
        above = np.searchsorted(heights, probability).clip(1, len(grid) - 1)
        rise = heights[above] - heights[above - 1]
        rest = np.clip((heights[above] - probability) / np.where(rise > 0, rise, np.inf), 0, 1)
        width = grid[above] - grid[above - 1]
        found = np.where(width > 2 * np.abs(np.spacing(grid[above])), grid[above] - rest * width, grid[above])
        return np.where(
            np.less_equal(probability, 0), -math.inf, np.where(np.less(probability, 1), found, math.inf)
        )

    def rough_quantile(self, probability: float) -> float:
        """From the best surrogate's predictions, which is quicker and good enough to plan with."""
        _, _, (centre, scale), weights = self.estimator.population(min(1, self.estimator.levels))
        # Three points that have the mean and the variance of each prediction.
        points = np.concatenate([centre - NEAR * scale, centre, centre + NEAR * scale])
        weights = np.concatenate([0.18 * weights, 0.64 * weights, 0.18 * weights])
        points = np.abs(points) if self.absolute else points
        return float(np.quantile(points, probability, weights=weights, method="inverted_cdf"))

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        estimator, grid = self.estimator, self._grid()
        # A prediction of a value that the output repeats belongs wholly on that value's side of a jump.
        asked = grid.copy()
        for atom, low, high in self._atoms():
            asked[(low < grid) & (grid < atom)], asked[(atom <= grid) & (grid < high)] = low, high
        above = self._sum(estimator.base, estimator.base_weights, asked if estimator.terms else grid)
        for level, term in enumerate(estimator.terms):
            for surprising in (False, True) if not level else (None,):
                rows = slice(None) if level else estimator.surprises() == surprising
                weights, finer, coarser = term.weights[rows], term.finer.at(rows), term.coarser.at(rows)
                change = self._sum(finer, weights, asked if level else grid) - self._sum(
                    coarser, weights, asked
                )
                above += change * (
                    estimator.trust(self._near(term.coarser, asked)) if surprising is False else 1
                )
        heights = np.sort((1 - above).clip(0, 1))
        heights[0], heights[-1] = 0, 1
        return grid, heights

    def _grid(self) -> Floats:
        estimator, points = self.estimator, []
        centre, scale = estimator.base
        if estimator.terms:
            centre, scale = estimator.base.at(np.argsort(centre)[by_odds(len(centre), GRID // 8)])
            steps = np.array([-16, -8, -4, -2, 0, 2, 4, 8, 16])[:, None]
            coarse = np.unique(self._folded(centre + steps * scale))
            heights = np.maximum.accumulate(1 - self._sum(estimator.base, estimator.base_weights, coarse))
            wanted = expit(np.linspace(-1, 1, GRID) * math.log(8 * estimator.count))
            points.append(np.interp(wanted, heights, coarse))
            # Values that no surrogate foresaw, beyond all that they did.
            seen, (low, high) = self._folded(estimator.seen), (points[0][0], points[0][-1])
            points += [
                np.linspace(min(seen.min(), low), low, 16),
                np.linspace(high, max(seen.max(), high), 16),
            ]
        else:
            points.append(self._folded(centre))
        atoms = np.array([atom for atom, _, _ in self._atoms()])
        grid = np.unique(np.concatenate([*points, atoms, np.nextafter(atoms, -np.inf)]))
        return np.r_[np.nextafter(grid[0], -np.inf), grid]

    def _atoms(self) -> list[tuple[float, float, float]]:
        """Each value that the output repeats, and the points halfway to the values on either side."""
        values, counts = np.unique(self._folded(self.estimator.seen), return_counts=True)
        reach = float(np.ptp(values)) or abs(float(values[0])) or 1.0
        middles = np.r_[values[0] - reach, (values[1:] + values[:-1]) / 2, values[-1] + reach]
        repeated = [at for at in np.argsort(-counts, kind="stable")[:GRID] if counts[at] > 1]
        return [(values[at], middles[at], middles[at + 1]) for at in repeated]

    def _folded(self, values: Floats) -> Floats:
        return np.abs(values) if self.absolute else values

    def _near(self, prediction: Prediction, grid: Floats) -> Ints:
        centre, reach = self._folded(prediction.centre), NEAR * prediction.scale
        return np.searchsorted(np.sort(centre - reach), grid) - np.searchsorted(np.sort(centre + reach), grid)

    def _sum(self, prediction: Prediction, weights: Floats, grid: Floats) -> Floats:
        """`Σ w P(y > c)` at each `c`."""
        if not prediction.scale.any():
            order = np.argsort(values := self._folded(prediction.centre))
            beyond = np.r_[np.cumsum(weights[order][::-1])[::-1], 0]
            return beyond[np.searchsorted(values[order], grid, side="right")]
        if len(weights) > MOST_TERMS:
            order, starts = np.argsort(prediction.centre), runs_of_ranks(len(weights), COARSENESS)[:-1]
            merged = np.add.reduceat(weights[order], starts)
            prediction = Prediction(
                *(np.add.reduceat((each * weights)[order], starts) / merged for each in prediction)
            )
            weights = merged
        parts = np.array_split(grid, 1 + len(grid) * len(weights) // NUMBERS_AT_ONCE)
        return np.concatenate([prediction.above(part[:, None], self.absolute) @ weights for part in parts])
