"""Functions of an output, and their expected values under a prediction of it.

A prediction is a logistic distribution, whose tails are wider than a normal one's and have closed forms.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hpcmf.arrays import Bools, Floats

LOGISTIC_VARIANCE = math.pi**2 / 3
# In scales. A prediction further than this from a threshold gives its other side a chance of under 5%.
NEAR = 3.0


class Prediction(NamedTuple):
    """A scale of zero means that the output is known."""

    centre: Floats
    scale: Floats

    def at(self, rows: object) -> "Prediction":
        return Prediction(self.centre[rows], self.scale[rows])  # type: ignore[call-overload]

    def above(self, threshold: float | Floats, absolute: bool = False) -> Floats:
        """`P(y > c)`, or `P(|y| > c)`."""
        chance = _step(self.centre - threshold, self.scale)
        return np.minimum(chance + _step(-self.centre - threshold, self.scale), 1) if absolute else chance

    def excess(self, threshold: float, absolute: bool = False) -> Floats:
        """`E max(y - c, 0)`, or that of `|y|`."""
        excess = _hinge(self.centre - threshold, self.scale)
        return excess + _hinge(-self.centre - threshold, self.scale) if absolute else excess


def _step(gap: Floats, scale: Floats) -> Floats:
    return expit(gap / scale) if scale.all() else (gap > 0) * 1.0


def _hinge(gap: Floats, scale: Floats) -> Floats:
    return scale * np.logaddexp(0, gap / scale) if scale.all() else np.maximum(gap, 0)


class Event(NamedTuple):
    """Whether `low < y <= high`, or the same of `|y|`."""

    low: float = -math.inf
    high: float = math.inf
    absolute: bool = False

    @property
    def thresholds(self) -> list[float]:
        return [end for end in (self.low, self.high) if math.isfinite(end)]

    def expected(self, prediction: Prediction) -> Floats:
        inside = prediction.above(self.low, self.absolute)
        return inside - prediction.above(self.high, self.absolute) if math.isfinite(self.high) else inside

    def variance(self, prediction: Prediction, finer: Floats) -> Floats:
        """Of the expected payoff, once a finer model has cut the prediction's scale to `finer`."""
        chance = self.expected(prediction)
        return chance * (1 - chance) * np.clip(1 - finer / prediction.scale, 0, 1)

    def near(self, prediction: Prediction) -> Bools:
        centre = np.abs(prediction.centre) if self.absolute else prediction.centre
        return np.any([np.abs(centre - end) < NEAR * prediction.scale for end in self.thresholds], axis=0)

    def between(self, values: Floats) -> "Event":
        """The same event, for an output that takes only these sorted values, with no threshold on one."""

        def moved(end: float) -> float:
            above = int(np.searchsorted(values, end, side="right"))
            if not 0 < above < len(values):
                return end
            on_one = np.isclose(values[above - 1 : above + 1], end, rtol=1e-14, atol=1e-300).any()
            return float(values[above - 1 : above + 1].mean()) if on_one else end

        return self._replace(low=moved(self.low), high=moved(self.high))


class Excess(NamedTuple):
    """`max(y - c, 0)`, or that of `|y|`. With a `unit`, it is the square of that in this unit."""

    threshold: float
    absolute: bool = False
    unit: float | None = None

    @property
    def thresholds(self) -> list[float]:
        return [self.threshold]

    def expected(self, prediction: Prediction) -> Floats:
        excess = prediction.excess(self.threshold, self.absolute)
        return (
            excess
            if self.unit is None
            else (excess**2 + self.variance(prediction, 0 * excess)) / self.unit**2
        )

    def variance(self, prediction: Prediction, finer: Floats) -> Floats:
        gained = LOGISTIC_VARIANCE * np.maximum(prediction.scale**2 - finer**2, 0)
        return gained * prediction.above(self.threshold, self.absolute)

    def near(self, prediction: Prediction) -> Bools:
        centre = np.abs(prediction.centre) if self.absolute else prediction.centre
        return centre > self.threshold - NEAR * prediction.scale

    def between(self, values: Floats) -> "Excess":
        return self


Payoff = Event | Excess
