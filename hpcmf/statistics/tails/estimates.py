"""A probability, a quantile or a tail mean, with its error and its intervals."""

import math
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.error_bars import student_factor
from hpcmf.statistics.quantities import Tail
from hpcmf.statistics.tails.distribution import Distribution
from hpcmf.statistics.tails.payoffs import Event, Excess, Payoff

# An interval's ends are kept at these many standard errors, which serves any level without the samples.
SCORES = np.r_[-64, -32, -16, -12, np.arange(-32, 33) / 4, 12, 16, 32, 64]
# In samples of the screen: a smaller probability is only the far tail of the predictions.
NEGLIGIBLE = 1e-3


class TailEstimate(NamedTuple):
    """Attributes:
    ends: the value at each of `SCORES`.
    variance: that of one run of plain Monte Carlo.
    assumed: how far it rests on the fitted link and not on runs near the threshold, from 0 to 1.
    resolved: whether the samples tell the rarer side's probability from zero.
    """

    value: float
    stderr: float
    dof: float
    ends: Floats
    variance: float
    assumed: float
    resolved: bool

    def interval(self, level: float) -> tuple[float, float]:
        return interval_of(self.ends, level, self.dof)


def interval_of(ends: Floats, level: float, dof: float) -> tuple[float, float]:
    """An end that is not finite may be NaN, as it is after JSON."""
    factor = float(student_factor(level, dof))
    with np.errstate(invalid="ignore"):
        low, high = np.interp([-factor, factor], SCORES, ends).tolist()
    return low if math.isfinite(low) else -math.inf, high if math.isfinite(high) else math.inf


def wilson_ends(probability: float, stderr: float) -> Floats:
    """Wilson's (1927) interval, for as many plain samples as would have this error."""
    if not stderr > 0:
        return np.full(len(SCORES), probability if stderr == 0 else math.nan)
    count = (probability * (1 - probability) + stderr / 2**0.5) / stderr**2
    reach = SCORES * np.sqrt(probability * (1 - probability) / count + (SCORES / 2 / count) ** 2)
    ends = ((probability + SCORES**2 / 2 / count + reach) / (1 + SCORES**2 / count)).clip(0, 1)
    return np.where(SCORES < 0, np.minimum(ends, probability), np.maximum(ends, probability))


def payoff_of(tail: Tail, distribution: Distribution) -> Payoff:
    """The payoff whose error decides the quantity's, roughly."""
    if tail.kind == "probability":
        return Event(tail.low, tail.high, tail.absolute)
    threshold = distribution.rough_quantile(tail.probability)
    return (
        Event(threshold, absolute=tail.absolute)
        if tail.kind == "quantile"
        else Excess(threshold, tail.absolute)
    )


def tail_estimate(tail: Tail, distribution: Distribution, aimed: bool) -> TailEstimate:
    """Runs were picked for a quantity that was `aimed` at, so it needs to assume nothing of the links."""
    estimator = distribution.estimator
    if tail.kind == "probability":
        mean = estimator.mean(Event(tail.low, tail.high, tail.absolute), not aimed)
        return probability_estimate(mean.value, mean.variance, mean.dof, mean.assumed, estimator.count)
    p, quantile = tail.probability, float(distribution.quantile(tail.probability))
    beyond = estimator.mean(Event(quantile, absolute=tail.absolute), shrink=True)
    error = beyond.variance**0.5
    # Woodruff (1952): the interval of the distribution function at the quantile, mapped through its inverse.
    ends = distribution.quantile(p + SCORES * error)
    low, high = interval_of(ends, 0.95, beyond.dof)
    resolved = min(p, 1 - p) > float(student_factor(0.95, beyond.dof)) * error
    if tail.kind == "quantile":
        stderr = (high - low) / 2 / float(student_factor(0.95, beyond.dof))
        variance = p * (1 - p) * (stderr / error) ** 2
        return TailEstimate(
            quantile, stderr, beyond.dof, ends, variance, 0 if aimed else beyond.assumed, resolved
        )
    # Rockafellar and Uryasev (2000). The sum is least at the quantile, so that one's error does not enter.
    excess = estimator.mean(Excess(quantile, tail.absolute), not aimed)
    square = estimator.mean(Excess(quantile, tail.absolute, squared=True), not aimed).value
    value = quantile + max(excess.value, 0) / (1 - p)
    stderr = excess.variance**0.5 / (1 - p) if resolved or p < 0.5 else math.inf
    ends = value + SCORES * stderr if math.isfinite(stderr) else np.where(SCORES < 0, ends, math.inf)
    variance = max(square - excess.value**2, 0) / (1 - p) ** 2
    return TailEstimate(value, stderr, excess.dof, ends, variance, excess.assumed, math.isfinite(stderr))


def probability_estimate(
    value: float, variance: float, dof: float, assumed: float, count: float
) -> TailEstimate:
    value = float(round(min(max(value, 0), 1))) if min(value, 1 - value) < NEGLIGIBLE / count else value
    stderr = variance**0.5
    resolved = min(value, 1 - value) > 2 * stderr
    return TailEstimate(
        value, stderr, dof, wilson_ends(value, stderr), value * (1 - value), assumed, resolved
    )
