"""Convergence rates of a hierarchy of models, each level's bias, and the level an error target needs.

With mesh size `h`, the error of the mean falls as `h^α`, the variance between neighbouring levels as `h^β`,
and cost grows as `h^−γ`. Rates against the number of unknowns are these divided by the dimension.
These are Assumptions 1, 4 and 2 of Peherstorfer 2018, with `h` for their `s^−ℓ`.
Levels may come in any order. `values[sample, level]` is one output of every level on shared samples.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError

# Five levels give four differences to fit one order to. Coarser ones are seldom in the asymptotic range.
FITTED_LEVELS = 5
# Differences that fall more slowly than this power of `h` do not converge: halving `h` gains 7%.
SLOWEST_ORDER = 0.1
FASTEST_ORDER = 20.0  # Only an end for the search: halving `h` would gain six digits.
# A step counts as seen when it is this many standard errors from zero.
RESOLVED = 2.0
# Until the steps tell, the order is taken for that of most schemes' weak error, give or take this much.
USUAL_ORDER, ORDER_SPREAD = 1.0, 0.5
# A step may be off by this share of what the coarser one predicts, as before the asymptotic range.
IRREGULARITY = 0.5


class Differences(NamedTuple):
    """Between neighbouring levels, the finest first: the mean, its standard error, and the deviation."""

    mean: Floats
    stderr: Floats
    deviation: Floats

    @classmethod
    def of(cls, fidelities: ArrayLike, values: ArrayLike) -> Self:
        steps = np.diff(_coupled(values, sort_levels(fidelities)[1]))
        deviation = steps.std(axis=0, ddof=1)
        return cls(steps.mean(axis=0), deviation / math.sqrt(len(steps)), deviation)


class Biases(NamedTuple):
    """Estimates of `|E[Q_level − Q]|` with their standard errors, where `Q` is the limit `h → 0`."""

    size: Floats
    stderr: Floats

    @property
    def expected(self) -> Floats:
        """The root of the expected squared bias, which is what counts towards a mean squared error."""
        return np.hypot(self.size, self.stderr)


@dataclass(frozen=True)
class Rates:
    """`alpha` and `beta` are 0 if the levels do not converge, and infinite if the finest two are equal."""

    alpha: float
    beta: float
    gamma: float


@dataclass(frozen=True)
class LevelChoice:
    """The level to take as the high-fidelity model, and the standard error that its bias leaves room for.

    If no level is `sufficient`, this is the finest, and the variance gets half of the target.
    """

    level: int
    bias: float
    tolerance: float
    sufficient: bool


def fit_rates(fidelities: ArrayLike, costs: ArrayLike, differences: Differences) -> Rates:
    h, order = sort_levels(fidelities)
    prices = np.asarray(costs, dtype=float)
    if prices.shape != h.shape or not np.all((prices > 0) & (prices < np.inf)):
        raise InputError("Fitting rates needs one positive cost per level.")
    gamma = -np.polyfit(np.log(h[:FITTED_LEVELS]), np.log(prices[order][:FITTED_LEVELS]), 1)[0]
    return Rates(_weak_order(h, differences), 2 * fit_order(h, differences.deviation), float(gamma))


def fit_order(h: Floats, steps: Floats) -> float:
    """The `r` for which `steps` are most nearly proportional to `diff(h^r)`, with `h` increasing.

    Steps that are NaN are left out.
    """
    h, steps = h[:FITTED_LEVELS] / h[0], np.abs(steps[: FITTED_LEVELS - 1])
    if steps[0] == 0:
        return math.inf
    moving = steps > 0
    if moving.sum() < 2:
        return 0.0

    def misfit(order: float) -> float:
        return float(np.var(np.log(steps[moving] / np.diff(h**order)[moving])))

    from scipy.optimize import minimize_scalar  # slow to load

    best = minimize_scalar(misfit, bounds=(SLOWEST_ORDER / 2, FASTEST_ORDER), options={"xatol": 1e-8}).x
    return float(best) if best >= SLOWEST_ORDER else 0.0


def _weak_order(h: Floats, differences: Differences) -> float:
    """The order fitted to the steps that are seen, averaged with the usual one by their precisions."""
    size, stderr = np.abs(differences.mean[: FITTED_LEVELS - 1]), differences.stderr[: FITTED_LEVELS - 1]
    if not stderr.any():
        return fit_order(h, size)
    if (seen := size > RESOLVED * stderr).sum() < 2:
        return USUAL_ORDER
    # The variance of a slope through points (log h, log step), where a logarithm errs by stderr / size.
    offsets = (logs := np.log(h[: len(size)][seen])) - logs.mean()
    variance = float(((offsets * stderr[seen] / size[seen]) ** 2).sum() / (offsets @ offsets) ** 2)
    fitted, trust = fit_order(h, np.where(seen, size, np.nan)), 1 / (1 + variance / ORDER_SPREAD**2)
    order = trust * fitted + (1 - trust) * USUAL_ORDER
    return order if order >= SLOWEST_ORDER else 0.0


def level_biases(fidelities: ArrayLike, differences: Differences) -> Biases:
    """A level's distance from the finest, plus the finest's own bias by Richardson extrapolation.

    For an error `∝ h^α` the latter is `|Q₁ − Q₂| / ((h₂ / h₁)^α − 1)`. It is infinite if the levels do not
    converge.
    """
    h, order = sort_levels(fidelities)
    alpha, (steps, variances) = _weak_order(h, differences), (differences.mean, differences.stderr**2)
    remainder, variance = 0.0 if alpha else math.inf, 0.0
    if 0 < alpha < math.inf:
        shape = np.diff((h / h[0]) ** alpha)
        steps, variances = _filtered(steps / shape, variances / shape**2)
        # Extrapolating from two steps guards against one that is small by chance (Giles 2015).
        remainder, variance = np.abs(steps[:2]).max(), variances[0]
        steps, variances = steps * shape, variances * shape**2
    size = np.abs(np.cumsum([0, *steps])) + remainder
    stderr = np.sqrt(np.cumsum([0, *variances]) + variance)
    return Biases(size[np.argsort(order)], stderr[np.argsort(order)])


def _filtered(steps: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Steps that would all be equal under the power law, each averaged with what the coarser ones predict.

    Fine levels have few samples, so their own steps are mostly noise. This is Kalman's filter.
    """
    steps, variances = steps.copy(), variances.copy()
    for k in reversed(range(len(steps) - 1)):
        predicted = variances[k + 1] + IRREGULARITY**2 * (steps[k + 1] ** 2 + variances[k + 1])
        # A coarser step of exactly zero predicts nothing.
        gain = predicted / (predicted + variances[k]) if predicted else 1.0
        steps[k], variances[k] = steps[k + 1] + gain * (steps[k] - steps[k + 1]), gain * variances[k]
    return steps, variances


def choose_level(fidelities: ArrayLike, biases: ArrayLike, mean_squared_error: float) -> LevelChoice:
    """The coarsest level whose squared bias, like that of every finer one, is within half the target.

    The mean squared error is the variance plus the squared bias, split as in Peherstorfer 2018, (2) and (3).
    """
    if not 0 < mean_squared_error < math.inf:
        raise InputError(f"The mean squared error is {mean_squared_error!r}; give a positive number.")
    order = sort_levels(fidelities)[1]
    ordered = np.asarray(biases, dtype=float)[order]
    enough = int(np.sum(np.maximum.accumulate(ordered) ** 2 <= mean_squared_error / 2))
    level = max(enough - 1, 0)
    bias = float(ordered[level])
    variance = max(mean_squared_error - bias**2, mean_squared_error / 2)
    return LevelChoice(int(order[level]), bias, math.sqrt(variance), enough > 0)


def fidelity_needed(fidelity: float, bias: float, alpha: float, mean_squared_error: float) -> float:
    """The mesh size that would suffice, given the `bias` at `fidelity`; 0 if the levels do not converge."""
    return fidelity * (math.sqrt(mean_squared_error / 2) / bias) ** (1 / alpha) if alpha > 0 else 0.0


def sort_levels(fidelities: ArrayLike) -> tuple[Floats, Ints]:
    h = np.asarray(fidelities, dtype=float)
    if h.ndim != 1 or len(h) < 3 or not np.all((h > 0) & (h < np.inf)) or len(np.unique(h)) < len(h):
        raise InputError(
            "A hierarchy needs at least three models, each with its own positive `fidelity` (its mesh size)."
        )
    return np.sort(h), np.argsort(h)


def _coupled(values: ArrayLike, order: Ints) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.ndim != 2 or array.shape[1] != len(order) or len(array) < 2 or not np.isfinite(array).all():
        raise InputError("Fitting rates needs finite values of every level on at least two shared samples.")
    return array[:, order]
