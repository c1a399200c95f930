"""Convergence rates of a hierarchy of models, each level's bias, and the level an error target needs.

With mesh size `h`, the error of the mean falls as `h^α`, the variance between neighbouring levels as `h^β`,
and cost grows as `h^−γ`. Rates against the number of unknowns are these divided by the dimension.
These are Assumptions 1, 4 and 2 of Peherstorfer 2018, with `h` for their `s^−ℓ`.
Levels may come in any order. `values[sample, level]` is one output of every level on shared samples.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError

# Five levels give four differences to fit one order to. Coarser ones are seldom in the asymptotic range.
FITTED_LEVELS = 5
# Differences that fall more slowly than this power of `h` do not converge: halving `h` gains 7%.
SLOWEST_ORDER = 0.1
FASTEST_ORDER = 20.0  # Only an end for the search: halving `h` would gain six digits.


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


def fit_rates(fidelities: ArrayLike, costs: ArrayLike, values: ArrayLike) -> Rates:
    h, order = sort_levels(fidelities)
    prices = np.asarray(costs, dtype=float)
    if prices.shape != h.shape or not np.all((prices > 0) & (prices < np.inf)):
        raise InputError("Fitting rates needs one positive cost per level.")
    steps = np.diff(_coupled(values, order))
    gamma = -np.polyfit(np.log(h[:FITTED_LEVELS]), np.log(prices[order][:FITTED_LEVELS]), 1)[0]
    alpha, half_beta = fit_order(h, _size_of_mean(steps)), fit_order(h, steps.std(axis=0, ddof=1))
    return Rates(alpha, 2 * half_beta, float(gamma))


def fit_order(h: Floats, steps: Floats) -> float:
    """The `r` for which `steps` are most nearly proportional to `diff(h^r)`, with `h` increasing."""
    h, steps = h[:FITTED_LEVELS] / h[0], np.abs(steps[: FITTED_LEVELS - 1])
    if steps[0] == 0:
        return math.inf
    moving = steps > 0
    if moving.sum() < 2:
        return 0.0

    def misfit(order: float) -> float:
        return float(np.var(np.log(steps[moving] / np.diff(h**order)[moving])))

    best = minimize_scalar(misfit, bounds=(SLOWEST_ORDER / 2, FASTEST_ORDER), options={"xatol": 1e-8}).x
    return float(best) if best >= SLOWEST_ORDER else 0.0


def level_biases(fidelities: ArrayLike, values: ArrayLike) -> Floats:
    """An estimate of `|E[Q_level − Q]|` per level, with `Q` the limit `h → 0`. It errs on the high side.

    It is the level's distance from the finest, plus the finest's own by Richardson extrapolation, which is
    infinite if the levels do not converge. For an error `∝ h^α` that is `|Q₁ − Q₂| / ((h₂ / h₁)^α − 1)`.
    """
    h, order = sort_levels(fidelities)
    ordered = _coupled(values, order)
    steps = _size_of_mean(np.diff(ordered))
    alpha = fit_order(h, steps)
    if 0 < alpha < math.inf:
        # Extrapolating from two steps guards against one that is small by chance (Giles 2015).
        remainder = (steps[:2] / np.diff((h[:3] / h[0]) ** alpha)).max()
    else:
        remainder = 0.0 if alpha else math.inf
    return (_size_of_mean(ordered - ordered[:, :1]) + remainder)[np.argsort(order)]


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


def _size_of_mean(differences: Floats) -> Floats:
    """With one standard error added, so that a mean lost in the pilot's noise is not taken for zero."""
    return np.abs(differences.mean(axis=0)) + differences.std(axis=0, ddof=1) / math.sqrt(len(differences))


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
