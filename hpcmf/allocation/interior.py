"""Real-valued counts by a primal-dual interior-point method, with a lower bound that proves them optimal.

The precision, 1 / risk, is concave in the counts and nearly linear, so Newton's method works on it directly.
A step solves one system with a row per group, and has none of the semidefinite form's matrix unknowns.
"""

from dataclasses import dataclass

import numpy as np

from hpcmf.allocation.newton import newton_step
from hpcmf.allocation.prices import Prices
from hpcmf.allocation.program import Expansion, Program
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
    local = program.variance.expand(counts, None)
    precisions, shares = _combined(local.precisions, goal.power)
    risks, end = len(precisions), len(precisions) + len(program.limits)
    unknowns, objective, linear, constants = _standard_form(program, counts, precisions)
    n = len(unknowns)

    # `kept` holds the unknowns and the inequalities' multipliers, `slack` their complementary partners.
    room: Floats = constants - linear @ unknowns
    room[:risks] += precisions
    room = np.maximum(room, 0.1 * (abs(linear) @ unknowns + abs(constants)))
    centre = 1 / (n + len(room))
    kept, slack = np.concatenate([unknowns, centre / room]), np.concatenate([centre / unknowns, room])
    matrix = np.zeros((len(kept), len(kept)))
    matrix[n:, :n] = -linear
    real = slice(0 if goal.budget is None else risks, None)
    leeway = accuracy * abs(constants[real])
    value, bound, steps = np.inf, -np.inf, 0
    while True:
        steps += 1
        weights, row_prices = kept[n : n + risks], kept[n + risks : n + end]
        outputs = weights @ shares
        offset = float(outputs @ local.offsets + row_prices @ program.limits)
        prices = Prices(local, outputs, row_prices, weights.sum(), offset)
        gains = prices.gains(local.slopes, program)

        room = constants - linear @ kept[:n]
        room[:risks] += precisions
        # What is still infeasible is charged for at twice its multiplier. A budget's own precision is free.
        broken = np.maximum(-room[real], 0)
        size_now = abs(objective @ kept[:n])
        excess = 2 * (kept[n:][real] @ broken) / size_now
        if excess <= accuracy and (broken <= leeway).all():
            reached = counts @ program.costs + goal.spent if goal.budget is None else 1 / precisions.min()
            if (latest := float(reached * (1 + excess))) <= value:
                value, best = latest, counts
        # MFMC is convex in the reciprocal counts even when its plane is no bound: a limit point is best.
        trusted = local.concave or max(kept @ slack / size_now, excess) <= accuracy / 2
        if (latest := prices.bound(gains, goal) if trusted else -np.inf) >= bound:
            bound, proof = latest, (prices, gains)
        stalled = steps == MAX_STEPS or kept @ slack < 1e-4 * accuracy * size_now
        if bound >= min(cutoff, value * (1 - accuracy)) or stalled:
            break

        matrix[n : n + risks, :size] = shares @ local.gradients
        matrix[:n, n:] = -matrix[n:, :n].T
        matrix[:size, :size] = _curvature(local, outputs, goal.power)
        residual = np.concatenate([kept[n:] @ matrix[n:, :n] - objective, -room])
        if (moved := newton_step(matrix, residual, kept, slack)) is None:
            break
        kept, slack, length = moved
        local = program.variance.expand(kept[:size], local.directions_after(length, kept[:size] - counts))
        counts = kept[:size]
        precisions, shares = _combined(local.precisions, goal.power)
    return Relaxed(best if value < np.inf else counts, value, bound, *proof, steps)


def _start(program: Program, guess: Floats | None) -> Floats:
    """Equal money for each group, or mostly the guess; then moved to the inside of the rows."""
    costs, left = program.costs, program.goal.left
    counts = 1 / (costs * len(costs))
    money = 0.0 if guess is None else float(guess @ costs)
    if guess is not None and money:
        counts = 0.8 * guess + 0.2 * money * counts
    if left < np.inf:
        counts *= 0.9 * left / (counts @ costs)
    elif not money:
        # With samples already taken the risk is far from inversely proportional to the new ones, so search.
        tried = np.outer(costs.max() * 4.0 ** np.arange(24), counts)
        risks = program.goal.risk(program.variance(tried))
        counts = tried[np.argmax(risks <= max(1, 1.001 * float(risks.min())))]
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


def _combined(precisions: Floats, power: float) -> tuple[Floats, Floats]:
    """The reciprocal risks, one per output if the largest counts, and their derivatives by the precisions."""
    if power == np.inf:
        return precisions, np.eye(len(precisions))
    combined = (precisions**-power).sum(keepdims=True) ** (-1 / power)
    return combined, (combined / precisions[None]) ** (power + 1)


def _curvature(local: Expansion, outputs: Floats, power: float) -> Floats:
    """Minus the Hessian of the Lagrangian, where `outputs` are its derivatives by the precisions."""
    size = local.gradients.shape[1]
    hessian = (outputs[:, None, None] * local.left).reshape(-1, size).T @ local.right.reshape(-1, size)
    if power < np.inf:
        shares = outputs * local.precisions
        rates = local.gradients / local.precisions[:, None]
        spread = rates - shares @ rates / shares.sum()
        hessian += (power + 1) * (spread.T * shares) @ spread
    return hessian
