"""Real-valued counts by a primal-dual interior-point method, with a lower bound that proves them optimal.

The precision, 1 / risk, is concave in the counts and nearly linear, so Newton's method works on it directly.
A step solves one system with a row per group, and has none of the semidefinite form's matrix unknowns.
"""

from dataclasses import dataclass

import numpy as np

from hpcmf.allocation.newton import newton_step
from hpcmf.allocation.prices import Prices
from hpcmf.allocation.program import Derivatives, Program
from hpcmf.arrays import Floats

MAX_STEPS = 80


@dataclass(frozen=True)
class Relaxed:
    """Real counts, feasible to the accuracy asked for unless `value` is infinite."""

    counts: Floats
    value: float
    bound: float
    prices: Prices
    gains: Floats
    steps: int


def relax(program: Program, accuracy: float, cutoff: float = np.inf, guess: Floats | None = None) -> Relaxed:
    """Stop when value and bound agree to `accuracy`, or the bound shows that `cutoff` cannot be beaten."""
    goal, size = program.goal, len(program.costs)
    best = counts = _start(program, guess)
    local = program.variance.derivatives(counts)
    precisions, shares = _precisions(local.values, goal.power)
    risks, end = len(precisions), len(precisions) + len(program.limits)
    unknowns, objective, linear, constants = _standard_form(program, counts, precisions)
    n = len(unknowns)

    # `kept` holds the unknowns and the inequalities' multipliers, `slack` their complementary partners.
    room = constants - linear @ unknowns
    room[:risks] += precisions
    room = np.maximum(room, 0.1 * (abs(linear) @ unknowns + abs(constants)))
    centre = 1 / (n + len(room))
    kept, slack = np.concatenate([unknowns, centre / room]), np.concatenate([centre / unknowns, room])
    matrix = np.zeros((len(kept), len(kept)))
    matrix[n:, :n] = -linear
    value, bound, steps = np.inf, -np.inf, 0
    while True:
        steps += 1
        weights, row_prices = kept[n : n + risks], kept[n + risks : n + end]
        shares = shares * (precisions * precisions)[:, None]
        gradients = shares @ local.slopes
        offset = weights @ (precisions - gradients @ counts) + row_prices @ program.limits
        prices = Prices(counts, weights @ shares, row_prices, weights.sum(), offset)
        gains = prices.gains(local.slopes, program)
        if (latest := prices.bound(gains, goal)) >= bound:
            bound, proof = latest, (prices, gains)
        if (latest := _value(program, counts, precisions.min(), accuracy)) <= value:
            value, best = latest, counts
        if bound >= min(cutoff, value * (1 - accuracy)) or steps == MAX_STEPS:
            break

        matrix[n : n + risks, :size] = gradients
        matrix[:n, n:] = -matrix[n:, :n].T
        matrix[:size, :size] = _curvature(local, prices.outputs, weights / precisions, gradients, goal.power)
        room = constants - linear @ kept[:n]
        room[:risks] += precisions
        residual = np.concatenate([kept[n:] @ matrix[n:, :n] - objective, -room])
        if (moved := newton_step(matrix, residual, kept, slack)) is None:
            break
        kept, slack = moved
        counts = kept[:size]
        local = program.variance.derivatives(counts)
        precisions, shares = _precisions(local.values, goal.power)
    return Relaxed(best, value, bound, *proof, steps)


def _start(program: Program, guess: Floats | None) -> Floats:
    """Equal money for each group, or mostly the guess; then moved to the inside of the rows."""
    costs, left = program.costs, program.goal.left
    counts = 1 / (costs * len(costs))
    if guess is not None:
        money = guess @ costs
        counts = 0.8 * guess + 0.2 * money * counts
    if left < np.inf:
        counts *= 0.9 * left / (counts @ costs)
    elif guess is None:
        counts *= costs.max()
        counts *= max(program.goal.risk(program.variance(counts)), 1)
    for row, limit in zip(program.rows, program.limits, strict=True):
        if (used := row @ counts) > limit and used:
            counts[row != 0] *= limit / used * (0.9 if limit > 0 else 1.1)
    return counts


def _standard_form(program: Program, counts: Floats, precisions: Floats) -> tuple[Floats, ...]:
    """Minimise `objective @ unknowns` such that `(precisions, 0, …) - linear @ unknowns + constants ≥ 0`.

    The unknowns are the counts and, for a budget, the least precision.
    """
    risks, size, costs = len(precisions), len(counts), program.costs
    if program.goal.budget is None:
        linear = np.concatenate([np.zeros((risks, size)), program.rows])
        return counts, costs / (costs @ counts), linear, np.concatenate([-np.ones(risks), program.limits])
    linear = np.zeros((risks + len(program.limits) + 1, size + 1))
    linear[:risks, size], linear[risks:-1, :size], linear[-1, :size] = 1, program.rows, costs
    constants = np.concatenate([np.zeros(risks), program.limits, [program.goal.left]])
    objective = np.zeros(size + 1)
    objective[size] = -1 / precisions.min()
    return np.append(counts, 0.7 * precisions.min()), objective, linear, constants


def _precisions(variances: Floats, power: float) -> tuple[Floats, Floats]:
    """The reciprocal risks (one per output if the largest counts) and the risks' derivatives by variance."""
    if power == np.inf:
        return 1 / variances, np.eye(len(variances))
    risk = (variances**power).sum() ** (1 / power)
    return np.array([1 / risk]), (variances[None] / risk) ** (power - 1)


def _curvature(
    local: Derivatives, outputs: Floats, weights: Floats, gradients: Floats, power: float
) -> Floats:
    """Minus the Hessian of the weighted precisions. `weights` are the multipliers over the precisions."""
    size = gradients.shape[1]
    hessian = (outputs[:, None, None] * local.left).reshape(-1, size).T @ local.right.reshape(-1, size)
    if power == 2:
        hessian += (local.slopes.T * (outputs / local.values)) @ local.slopes
    return hessian - (3 if power == 2 else 2) * (gradients.T * weights) @ gradients


def _value(program: Program, counts: Floats, precision: float, accuracy: float) -> float:
    """The value, with a penalty for what little is infeasible."""
    goal, cost = program.goal, counts @ program.costs
    if (
        len(program.limits)
        and (program.rows @ counts > program.limits + accuracy * abs(program.limits)).any()
    ):
        return np.inf
    excess = 1 / precision if goal.budget is None else cost / goal.left
    if excess > 1 + accuracy:
        return np.inf
    return max(excess, 1) * (cost + goal.spent if goal.budget is None else 1 / precision)
