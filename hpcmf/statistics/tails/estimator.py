"""The expected value of any payoff of one output, with its variance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Bools, Floats, Ints
from hpcmf.statistics.covariance import UNSEEN_EVENTS
from hpcmf.statistics.tails.links import FOLDS, Link, fit_link
from hpcmf.statistics.tails.payoffs import Event, Payoff, Prediction
from hpcmf.statistics.tails.picks import Values, Wave, densities

# With fewer runs than this near a threshold, their correction is mostly noise, and is shrunk.
ENOUGH_NEAR = 10
# In scales: a residual that the prediction gives a chance of 1 in 10,000. It is never shrunk.
SURPRISE = 10.0


class Samples(NamedTuple):
    """A chain's samples.

    Attributes:
        screened: the screen's values on all samples that were not picked, as `(values, folds, counts)`.
        values: those of every sample that has two neighbouring models.
        picked: which of those are from the pool.
        fitted, counted: which of them the links are fitted to, and which enter the estimate.
        waves: the rules that picked them.
    """

    screened: tuple[Floats, Ints, Floats]
    values: Values
    folds: Ints
    picked: Bools
    fitted: Bools
    counted: Bools
    waves: Sequence[Wave] = ()


class Term(NamedTuple):
    """The samples of `E[g_l - g_{l+1}]`. `uniform` is how many of them were not picked."""

    rows: Ints
    weights: Floats
    finer: Prediction
    coarser: Prediction
    uniform: int


class Mean(NamedTuple):
    """`assumed` is the share of the reference model's correction that the fitted link stands in for."""

    value: float
    variance: float
    dof: float
    assumed: float = 0.0


def condensed(values: Floats, coarseness: float = 0.25) -> tuple[Floats, Ints, Floats]:
    """Each fold's values in order, with runs of neighbours replaced by their middle one and a count."""
    parts = []
    for fold in range(min(FOLDS, len(values))):
        own = np.sort(values[fold::FOLDS])
        edges = runs_of_ranks(len(own), coarseness)
        parts.append(
            (own[(edges[:-1] + edges[1:]) // 2], np.full(len(edges) - 1, fold), np.diff(edges) * 1.0)
        )
    found, folds, counts = map(np.concatenate, zip(*parts, strict=True))
    return found, folds, counts


def runs_of_ranks(count: int, coarseness: float) -> Ints:
    """Edges `coarseness √r` apart, `r` ranks from the nearer end, where a count's noise is `√r`."""
    half = ((np.arange(int(2 * math.sqrt(count / 2) / coarseness) + 1) * coarseness / 2) ** 2).astype(int)
    return np.unique(np.r_[half, count // 2, count - half])


class TailEstimator:
    """`fits` keeps links for later estimators of this chain and output, by their numbers of samples."""

    def __init__(self, samples: Samples, output: str, fits: dict[tuple[int, ...], Link]) -> None:
        self.samples, self.output = samples, output
        values, folds = samples.values[output], samples.folds
        self.levels, has = len(values) - 1, ~np.isnan(values)
        self.links: list[Link | None] = [None]
        shared = has[:-1] & has[1:] & samples.fitted
        for level, rows in enumerate(shared):
            if (key := tuple(shared[: level + 1].sum(axis=1).tolist())) not in fits:
                fits[key] = fit_link(
                    values[level + 1, rows], folds[rows], self.links[-1], values[level, rows]
                )
            self.links.append(fits[key])
        screened, screened_folds, counts = samples.screened
        self.count = float(counts.sum())
        self.base, self.base_weights = (
            self.predict(self.levels, screened, screened_folds),
            counts / self.count,
        )
        self._with_screen = np.flatnonzero(has[-1] & samples.counted)
        self._screen = self.predict(self.levels, values[-1, self._with_screen], folds[self._with_screen])
        picks = densities(samples.waves, samples.values, self.levels)
        loose = densities(samples.waves, samples.values, self.levels, nested=False)
        self.terms = [self._term(level, has, picks[level], loose[level]) for level in range(self.levels)]
        self.seen = values[0, has[0] & samples.fitted] if self.terms else screened

    def predict(self, level: int, values: Floats, folds: Ints) -> Prediction:
        link = self.links[level]
        return Prediction(values, np.zeros(len(values))) if link is None else link.predict(values, folds)

    def _term(self, level: int, has: Bools, picks: Floats, loose: Floats) -> Term:
        """Each sample is weighted by one over the density of all that could have been in its place.

        That is the balance heuristic (Veach and Guibas 1995). A sample that lacks a cheaper model cannot tell
        the density of the picks, and goes by a bound on it; the others share what it leaves.
        """
        samples = self.samples
        rows = np.flatnonzero(has[level] & has[level + 1] & samples.counted)
        whole, uniform = has[level:, rows].all(axis=0), ~samples.picked[rows]
        wholes, others = int((whole & uniform).sum()), int((~whole).sum())
        bound = wholes + loose[rows]
        weights = np.where(whole, bound / np.maximum(wholes + picks[rows], 1e-300), 1) / (others + bound)
        finer, coarser = (
            self.predict(each, samples.values[self.output][each, rows], samples.folds[rows])
            for each in (level, level + 1)
        )
        return Term(rows, weights, finer, coarser, wholes + others)

    def smoothed(self, payoff: Payoff) -> Payoff:
        """What the predictions are asked. A threshold on a value that the output repeats is moved off it."""
        return payoff.between(np.unique(np.abs(self.seen) if payoff.absolute else self.seen))

    def trust(self, near: Ints | int) -> Floats:
        """How much of the reference model's correction is kept, with so many of its runs near a threshold."""
        return np.minimum(np.divide(near, ENOUGH_NEAR), 1) ** 2

    def surprises(self) -> Bools:
        top = self.terms[0]
        return np.abs(top.finer.centre - top.coarser.centre) > SURPRISE * top.coarser.scale

    def unforeseen(self, payoff: Payoff) -> int:
        """How many runs that do not enter the estimate fall far on the unexpected side of a threshold."""
        if not self.terms:
            return 0
        values, samples = self.samples.values[self.output], self.samples
        rows = ~np.isnan(values[0] + values[1]) & ~samples.counted
        known, predicted = (self.predict(level, values[level, rows], samples.folds[rows]) for level in (0, 1))
        event = payoff if isinstance(payoff, Event) else Event(payoff.threshold, absolute=payoff.absolute)
        wrong = np.abs(event.expected(known) - self.smoothed(event).expected(predicted)) > 0.5
        return int((wrong & (np.abs(known.centre - predicted.centre) > SURPRISE * predicted.scale)).sum())

    def mean(self, payoff: Payoff, shrink: bool = False) -> Mean:
        """Unless `shrink`, it is unbiased however poor the links are."""
        smooth, count = self.smoothed(payoff) if self.terms else payoff, self.count
        base = smooth.expected(self.base)
        value = float(self.base_weights @ base)
        # Each sample's part of the error: first as one of the screen's, then with its corrections.
        alone, whole = np.zeros((2, len(self.samples.folds)))
        alone[self._with_screen] = (smooth.expected(self._screen) - value) / count
        squares = self.base_weights @ (base - value) ** 2 / max(count - 1, 1)
        centred = base - value
        predicted = guessed = assumed = 0.0
        for level, term in enumerate(self.terms):
            weights = term.weights
            if shrink and not level:
                kept = float(self.trust(int(smooth.near(term.coarser).sum())))
                weights, assumed = weights * np.where(self.surprises(), 1, kept), 1 - kept
                guessed = (assumed * self._error_of_link(smooth)) ** 2 if assumed else 0.0
            finer = (smooth if level else payoff).expected(term.finer)
            parts = weights * (finer - smooth.expected(term.coarser))
            whole[term.rows] += parts
            value += float(parts.sum())
            # Few disagreements are seen, and when none is, the links still say how many to expect.
            seen = float(parts @ parts)
            expected = float(weights**2 @ smooth.variance(term.coarser, term.finer.scale))
            predicted += max(expected - seen, 0) / 2
        whole += alone
        squares = max(squares + float(whole @ whole - alone @ alone), squares / 2)
        variance = squares + predicted + guessed + isinstance(payoff, Event) * UNSEEN_EVENTS / count**2
        # Satterthwaite's formula, in units of the error, so that fourth powers do not overflow.
        unit = variance**0.5 or 1.0
        fourths = self.base_weights @ (centred / unit) ** 4 / count**3
        fourths += float(((whole / unit) ** 4).sum() - ((alone / unit) ** 4).sum())
        uncertainty = max(fourths - (squares / unit**2) ** 2 / count, 0) + (guessed / unit**2) ** 2 / 2
        dof = 2 / uncertainty if uncertainty else math.inf
        return Mean(value, variance, max(min(dof, count - 1), 2), assumed)

    def population(self, level: int) -> tuple[Floats, Ints, Prediction, Floats]:
        """A level's values, folds, predictions and weights, which stand for the inputs' distribution."""
        if level == self.levels:
            return *self.samples.screened[:2], self.base, self.base_weights
        term = self.terms[level]
        values = self.samples.values[self.output][level, term.rows]
        return values, self.samples.folds[term.rows], term.finer, term.weights / term.weights.sum()

    def _error_of_link(self, payoff: Payoff) -> float:
        """What the estimate would change by if the first link were off by its standard error, or sharp."""
        values, folds, (centre, scale), weights = self.population(1)
        assert (link := self.links[1]) is not None
        doubt = link.doubt(values, folds)
        low, high, usual, sharp = (
            float(weights @ payoff.expected(Prediction(*each)))
            for each in (
                (centre - doubt, scale),
                (centre + doubt, scale),
                (centre, scale),
                (centre, scale / 2),
            )
        )
        return math.hypot((high - low) / 2, usual - sharp)
