"""The optimisation problem that every method poses: how many new samples to give each group."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from hpcmf.arrays import Floats, Ints

# Three samples of cost 0.1 fit a budget of 0.3, and a million meet a tolerance of 0.001sd.
ROUND_OFF = 1e-14
# Covers round-off in a variance that takes a linear solve, so that counts meet their tolerance exactly.
MARGIN = 1 + 1e-9


class Expansion(NamedTuple):
    """Each output's precision, 1 / variance, to second order in the counts. Its Hessian is `-leftᵀ right`.

    If `concave`, the precision is at most `offsets + slopes @ counts` for all counts. MLBLUE gets this plane
    from `directions`, unknowns that a full Newton step changes by `drift - right @ (change in counts)`.
    """

    precisions: Floats
    gradients: Floats
    left: Floats
    right: Floats
    offsets: Floats
    slopes: Floats
    directions: Floats | None = None
    drift: Floats | None = None
    concave: bool = True

    def directions_after(self, length: float, change: Floats) -> Floats | None:
        if self.directions is None or self.drift is None:
            return None
        return self.directions + length * self.drift - (self.right @ change)[..., None]


class Variance(Protocol):
    """The estimator's scaled variances as a function of the new counts."""

    def __call__(self, counts: Floats) -> Floats: ...

    def expand(self, counts: Floats, directions: Floats | None) -> Expansion: ...

    def restricted(self, groups: Ints) -> "Variance": ...


@dataclass(frozen=True)
class Goal:
    """The least risk for `budget`, or without one the least cost at which the risk is at most 1.

    The risk is the `power`-norm of the outputs' scaled variances. `budget` includes `spent`.
    """

    budget: float | None
    spent: float
    power: float = np.inf

    @property
    def left(self) -> float:
        """What new samples may cost."""
        return np.inf if self.budget is None else self.budget * (1 + ROUND_OFF) - self.spent

    def risk(self, variances: Floats) -> Floats:
        if self.power == np.inf:
            return variances.max(axis=-1)
        return (variances**self.power).sum(axis=-1) ** (1 / self.power)


@dataclass(frozen=True)
class Program:
    """Meet `goal` with counts `x ≥ 0` such that `rows @ x ≤ limits`. A row holds 0 and either 1 or -1."""

    variance: Variance
    costs: Floats
    rows: Floats
    limits: Floats
    goal: Goal

    def restricted(self, groups: Ints) -> "Program":
        variance = self.variance.restricted(groups)
        return Program(variance, self.costs[groups], self.rows[:, groups], self.limits, self.goal)

    def with_row(self, row: Floats, limit: float) -> "Program":
        return replace(self, rows=np.vstack([self.rows, row]), limits=np.append(self.limits, limit))

    def value(self, counts: Floats) -> Floats:
        """What is minimised, the risk or the total cost; infinite for counts that break a constraint."""
        cost = counts @ self.costs
        risk = self.goal.risk(self.variance(counts))
        allowed = (counts @ self.rows.T <= self.limits + ROUND_OFF * abs(self.limits)).all(axis=-1)
        if self.goal.budget is None:
            return np.where(allowed & (risk <= 1 + ROUND_OFF), cost + self.goal.spent, np.inf)
        return np.where(allowed & (cost <= self.goal.left), risk, np.inf)
