"""Where a costlier run would remove the most variance, and so what each level of a chain is worth."""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.tails.estimator import SURPRISE, TailEstimator
from hpcmf.statistics.tails.payoffs import Event, Payoff

# Tuned: each sample of a tail is suspected of this many disagreements, over the runs that have looked there.
SUSPICION, FEWEST_LOOKS = 0.05, 10
# Surprises count from the third on, so that a run's weight hardly depends on its own result.
FREE_SURPRISES = 2


class Needs(NamedTuple):
    """Of one payoff.

    Attributes:
        screen: the variance of the screen's expected payoff.
        levels: the variance that each level removes, on the population of the level below it.
    """

    screen: float
    levels: list[Floats]

    def deviations(self, estimator: TailEstimator) -> Floats:
        """`E √v` for each level, the screen last. The best variance is `(Σ E√v √cost)²` over the budget."""
        levels = [estimator.population(at + 1)[-1] @ np.sqrt(each) for at, each in enumerate(self.levels)]
        return np.array([*levels, self.screen**0.5])


def needs_of(estimator: TailEstimator, payoff: Payoff) -> Needs:
    smooth = estimator.smoothed(payoff)
    base, weights = smooth.expected(estimator.base), estimator.base_weights
    mean = float(weights @ base)
    # The square of a typical payoff, where there is one.
    size = 1.0 if isinstance(payoff, Event) else float(weights @ base**2 / (mean or 1)) ** 2
    levels = []
    for level, term in enumerate(estimator.terms):
        _, _, prediction, own = estimator.population(level + 1)
        order = np.argsort(term.coarser.centre)
        finer = np.interp(prediction.centre, term.coarser.centre[order], term.finer.scale[order])
        variances = smooth.variance(prediction, np.minimum(finer, 0.98 * prediction.scale))
        for threshold in smooth.thresholds:
            centres, runs = (
                np.abs(each.centre) if payoff.absolute else each.centre for each in (prediction, term.coarser)
            )
            variances = variances + size * _suspicion(
                centres - threshold, own, runs - threshold, estimator.count
            )
        missed = (smooth if level else payoff).expected(term.finer) - smooth.expected(term.coarser)
        missed *= np.abs(term.finer.centre - term.coarser.centre) > SURPRISE * term.coarser.scale
        squares = (term.weights * missed**2)[(term.weights * term.uniform > 0.5) & (missed**2 > size / 4)]
        if len(squares) > FREE_SURPRISES and estimator.samples.fitted.all():
            variances += squares.sum() * (1 - FREE_SURPRISES / len(squares))
        levels.append(variances)
    return Needs(float(weights @ (base - mean) ** 2) + size / estimator.count, levels)


def _suspicion(gaps: Floats, weights: Floats, runs: Floats, count: float) -> Floats:
    """A link is fitted mostly outside the tail, so some picks go to all of the tail and to its approaches.

    `gaps` are predictions less the threshold. The variance falls as the cube of the share of the inputs that
    is further out, so half of these picks fall within twice the tail's own share.
    """
    side = 1 if weights @ (gaps > 0) < 0.5 else -1
    order = np.argsort(-side * gaps)
    further = np.empty(len(gaps))
    further[order] = np.cumsum(weights[order])
    tail = max(float(weights @ (side * gaps > 0)), 1 / count)
    return SUSPICION / (FEWEST_LOOKS + (side * runs > 0).sum()) * np.minimum(tail / further, 1) ** 3
