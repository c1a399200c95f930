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
class Objective:
    """The least risk for `budget`, or without one the least cost at which the risk is at most 1.

    The risk is the `power`-norm of the outputs' scaled variances. `budget` includes `spent`. With the
    largest variance as the risk, these are problems (20) and (22) of Croci 2023.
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
    """Meet `objective` with counts `x ≥ 0` and `rows @ x ≤ limits`. A row holds 0 and either 1 or -1."""

    variance: Variance
    costs: Floats
    rows: Floats
    limits: Floats
    objective: Objective

    def restricted(self, groups: Ints) -> "Program":
        variance = self.variance.restricted(groups)
        return Program(variance, self.costs[groups], self.rows[:, groups], self.limits, self.objective)

    def with_row(self, row: Floats, limit: float) -> "Program":
        return replace(self, rows=np.vstack([self.rows, row]), limits=np.append(self.limits, limit))

    def value(self, counts: Floats) -> Floats:
        """What is minimised, the risk or the total cost; infinite for counts that break a constraint."""
        cost = counts @ self.costs
        risk = self.objective.risk(self.variance(counts))
        allowed = (counts @ self.rows.T <= self.limits + ROUND_OFF * abs(self.limits)).all(axis=-1)
        if self.objective.budget is None:
            return np.where(allowed & (risk <= 1 + ROUND_OFF), cost + self.objective.spent, np.inf)
        return np.where(allowed & (cost <= self.objective.left), risk, np.inf)


def rescale(program: Program, states: Floats, free: Ints, repeats: int = 1) -> tuple[Floats, Floats]:
    """Scale each state's free counts to just meet the objective. Also returns the values promised."""
    objective, costs = program.objective, program.costs
    moving = np.zeros_like(states)
    moving[:, free] = states[:, free]
    fixed = states.copy()
    fixed[:, free] = 0
    room = program.limits - fixed @ program.rows.T
    feasible = ((room >= 0) | (moving @ program.rows.T < 0)).all(axis=1)

    def scaled(factors: Floats) -> Floats:
        return fixed + _within_rows(program, moving * factors[..., None], room)

    if objective.budget is not None:
        left = objective.left - fixed @ costs
        money = moving @ costs
        states = scaled(np.maximum(left, 0) / np.where(money > 0, money, np.inf))
        if len(program.limits):
            states = _spend_the_rest(program, states, fixed)
        feasible &= (left >= 0) & (states @ costs <= objective.left * (1 + 1e-9))
        return states, np.where(feasible, objective.risk(program.variance(states)), np.inf)

    # Precision is concave in the factor, so secants close in on the least factor from below.
    factors = np.ones(len(states))
    for _ in range(repeats + 1):
        now, more = 1 / program.variance(scaled(np.multiply.outer([1, 1.01], factors)))
        growth = np.maximum(more - now, 1e-13 * now + 1e-300)
        change = np.clip((0.01 * (1 - now) / growth).max(axis=1), -0.9, 1e3)
        factors = factors * (1 + change)
        if abs(change).max() < 1e-3**repeats:
            break
    # A cap can hold the counts back, but then the tolerance is not met; a minimum does raise the cost.
    states = scaled(factors)
    cost = np.maximum(states @ costs, fixed @ costs + factors * (moving @ costs))
    return states, np.where(feasible, cost + objective.spent, np.inf)


def _within_rows(program: Program, counts: Floats, room: Floats) -> Floats:
    """Shrink the counts under a cap that they exceed, and grow those under a minimum that they miss."""
    if not len(program.limits):
        return counts
    used = counts @ program.rows.T
    broken = (used > room) & (used != 0)
    if not broken.any():
        return counts
    ratios = np.where(broken, room, 1) / np.where(broken, used, 1)
    return counts * np.where(program.rows != 0, np.maximum(ratios, 0)[..., None], 1).prod(axis=-2)


def _spend_the_rest(program: Program, states: Floats, fixed: Floats) -> Floats:
    """Let the free groups that no row holds make up for what the rows did to the cost."""
    held = (states @ program.rows.T > program.limits - 1e-6) @ (program.rows != 0)
    loose = np.where(held, 0, states - fixed)
    money = loose @ program.costs
    change = (program.objective.left - states @ program.costs) / np.where(money > 0, money, np.inf)
    return states + loose * np.maximum(change, -1)[:, None]


def settle(program: Program, real: Floats) -> tuple[Floats, float]:
    """Real counts that are feasible exactly, from ones that are so to the solver's accuracy."""
    room = program.limits - 1e-15 * abs(program.limits)
    inside = _within_rows(program, real, room)
    loose = ~(program.rows[inside @ program.rows.T > room - 1e-4 * abs(room)] != 0).any(axis=0)
    if program.objective.budget is None:
        changes = np.append(0, np.logspace(-12, -1, 23))
        growth = 1 + changes[:, None] * np.array([loose, loose | True])[:, None]
        tried = inside * growth.reshape(-1, len(real))
    else:
        spare = program.objective.budget - program.objective.spent - inside @ program.costs
        moved = [inside * loose, inside]
        tried = np.array([inside] + [inside + m * spare / (m @ program.costs) for m in moved if m.any()])
    values = np.where((tried >= 0).all(axis=1), program.value(np.maximum(tried, 0)), np.inf)
    return tried[values.argmin()], float(values.min())


def settle_on_floors(program: Program, real: Floats) -> tuple[Floats, float]:
    """Like `settle`, where floors can hold every group, so that no common factor makes the counts feasible.

    Least squares gives the smallest relative changes that put the broken rows and the budget on their limits.
    """
    rows, limits, objective = program.rows, program.limits, program.objective
    if objective.budget is not None:
        rows, limits = np.vstack([rows, program.costs]), np.append(limits, objective.budget - objective.spent)
    tried = np.outer(1 + np.append(0, np.logspace(-10, -2, 9)), real)
    for counts in tried:
        held = np.zeros(len(limits), dtype=bool)
        for _ in range(len(limits) + 1):
            held |= rows @ counts > limits
            shares = rows[held] * counts / limits[held, None]
            counts *= np.maximum(1 + np.linalg.lstsq(shares, 1 - shares.sum(axis=1))[0], 0)
    values = program.value(tried)
    return tried[values.argmin()], float(values.min())
