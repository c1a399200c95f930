"""Predicting the reference model's output from one cheaper model's value, by robust local regression.

The regression is local and linear, with a normal kernel on the ranks of the cheaper values, so it is finest
where the picks are. Residuals are weighted as if they followed Student's distribution (Lange, Little and
Taylor 1989), so that one surprise does not change where later runs go. Each fold of the samples is
predicted from the other folds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hpcmf.arrays import Bools, Floats, Ints
from hpcmf.statistics.tails.payoffs import Prediction

FOLDS = 5
# A cheap model's failure is held as this value. It has a prediction of its own.
FAILED = np.inf
# More samples and knots than these only slow the fit, whose error adds little variance and no bias.
MOST_SAMPLES, KNOTS = 400, 12
# In ranks: the kernel's least width, which leaves about 18 samples' worth at either end.
WINDOW = 10
STUDENT_DOF, REWEIGHTINGS = 4, 5
# The logistic scale that has the variance of normal residuals, whose Student scale is 0.83 deviations.
LOGISTIC_SCALE = 0.66
# In deviations of the output: below this, a residual is round-off.
LEAST_SCALE = 1e-9
# Beyond the samples, the line at each end goes on. These are its knots, in ranges of the samples.
BEYOND = np.array([0.25, 1, 4, 1e6])
# Where a line is that far out, it is doubted by at least this share of how far it has gone.
DRIFT = 0.01


class Link(NamedTuple):
    """`fitted[what, fold, knot]` holds the centre, the scale, and the standard error of the centre."""

    knots: Floats
    fitted: Floats
    on_failure: Floats

    def predict(self, values: Floats, folds: Ints) -> Prediction:
        return Prediction(self._at(0, values, folds), self._at(1, values, folds))

    def doubt(self, values: Floats, folds: Ints) -> Floats:
        return self._at(2, values, folds)

    def _at(self, what: int, values: Floats, folds: Ints) -> Floats:
        knots, fitted = self.knots, self.fitted[what]
        left = np.searchsorted(knots[1:-1], values)
        # Measured from the nearer knot, as the outermost ones are far enough away to cost digits.
        near = np.where(left == 0, 1, left)
        slopes = np.diff(fitted) / np.diff(knots)
        found = fitted[folds, near] + slopes[folds, left] * (values.clip(knots[0], knots[-1]) - knots[near])
        return np.where(values == FAILED, self.on_failure[what], found)


def fit_link(values: Floats, folds: Ints, finer: "Link | None", finer_values: Floats) -> Link:
    """From samples that have two neighbouring models. `finer` is None if the finer one is the reference."""
    worked = np.flatnonzero(values != FAILED)
    kept = worked[np.argsort(values[worked], kind="stable")][by_odds(len(worked), MOST_SAMPLES)]
    failed = np.flatnonzero(values == FAILED)[:MOST_SAMPLES]
    rows, every_fold = np.r_[kept, failed], np.arange(FOLDS)[:, None]
    targets = np.broadcast_to(finer_values[rows], (FOLDS, len(rows)))
    centres, scales = (targets, 0 * targets) if finer is None else finer.predict(targets, every_fold)
    spread = float(centres.std()) or float(np.abs(centres).max()) or 1.0
    alike = centres[:, len(kept) :] if len(failed) >= 3 else centres
    on_failure = np.array([alike.mean(), LOGISTIC_SCALE * max(float(alike.std()), spread / 10), spread])
    if len(kept) < 3:
        return Link(np.arange(3.0), np.broadcast_to(on_failure[:, None, None], (3, FOLDS, 3)), on_failure)
    own = slice(len(kept))
    knots, fitted = _local_lines(
        values[kept], centres[:, own], scales[:, own], folds[kept] != every_fold, spread
    )
    return Link(knots, fitted, on_failure)


def by_odds(count: int, most: int) -> Ints:
    """At most about so many ranks, evenly spaced in their log-odds, so that both tails keep theirs."""
    if count <= most:
        return np.arange(count)
    return np.unique((count * expit(np.linspace(-1, 1, most) * np.log(2 * count))).astype(int))


def _local_lines(x: Floats, y: Floats, scales: Floats, used: Bools, spread: float) -> tuple[Floats, Floats]:
    """`x` is sorted. The others are `[fold, sample]`, and the sums below are `[fold, knot, 1]`."""
    count, width = len(x), float(np.ptp(x))
    if not width:  # nothing shows how the two are related, so they are taken to move together
        outer = (abs(x[0]) or 1.0) * np.r_[-BEYOND[::-1], 0, BEYOND]
        centre = y.mean(axis=1, keepdims=True) + outer
        scale = np.hypot(np.hypot(y.std(), outer / 4), LEAST_SCALE * spread) + 0 * centre
        return x[0] + outer, np.array([centre, scale, scale])
    ranks = (np.searchsorted(x, x) + np.searchsorted(x, x, side="right") - 1) / 2
    inner = np.unique(x[np.linspace(0, count - 1, KNOTS).round().astype(int)])
    middles = np.interp(inner, x, ranks)
    # One sample's worth of all the others keeps a line steady where its own samples are close together.
    kernel = np.exp(-(((ranks - middles[:, None]) / max(WINDOW, count / 16)) ** 2) / 2) + 1 / count
    kernel = kernel * (used | (used.sum(axis=1, keepdims=True) < 3))[:, None]
    kernel /= kernel.sum(axis=-1, keepdims=True)
    origin = y.mean()
    x, y, weights = (x - inner[0]) / width, (y[:, None] - origin) / spread, kernel

    def total(terms: Floats) -> Floats:
        return terms.sum(axis=-1, keepdims=True)

    for _ in range(REWEIGHTINGS):
        shares = weights / total(weights)
        x_mean, y_mean = total(shares * x), total(shares * y)
        scatter = total(shares * (x - x_mean) ** 2) + 1e-12
        slope = total(shares * (x - x_mean) * y) / scatter
        squares = (y - y_mean - slope * (x - x_mean)) ** 2
        variance = total(weights * squares) + LEAST_SCALE**2
        weights = kernel * (STUDENT_DOF + 1) / (STUDENT_DOF + squares / variance)
    effective = 1 / total(kernel**2)
    variance *= effective / np.maximum(effective - 2, 0.5)
    finer = total(kernel * (scales[:, None] / spread) ** 2)
    line = np.r_[[0] * len(BEYOND), np.arange(len(inner)), [len(inner) - 1] * len(BEYOND)]
    at = np.r_[-BEYOND[::-1], (inner - inner[0]) / width, 1 + BEYOND]
    lines = np.array([x_mean, y_mean, scatter, slope, variance, effective, finer])
    x_mean, y_mean, scatter, slope, variance, effective, finer = lines[:, :, line, 0]
    doubt = (
        variance * (1 + (at - x_mean) ** 2 / scatter) / effective
        + (DRIFT * slope * (at - at.clip(0, 1))) ** 2
    )
    scale = np.sqrt(LOGISTIC_SCALE**2 * (variance + doubt) + finer)
    centre = origin + spread * (y_mean + slope * (at - x_mean))
    knots, distinct = np.unique(inner[0] + width * at, return_index=True)
    return knots, np.array([centre, spread * scale, spread * np.sqrt(doubt)])[..., distinct]
