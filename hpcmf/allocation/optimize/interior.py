"""Real-valued counts by a primal-dual interior-point method, with a lower bound that proves them optimal.

The precision, 1 / risk, is concave in the counts and nearly linear, so Newton's method works on it directly.
A step solves one system with a row per group, and has none of the semidefinite form's matrix unknowns.
That form, Croci 2023, (21) and (23), has the same optimum (their Theorem 3.3 and Corollary 3.4).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.optimize.program import Expansion, Objective, Program
from hpcmf.arrays import Floats

MAX_STEPS = 80  # A guard against stalling: three times the most seen, where 9 is usual.
# A step goes at most this share of the way to a bound, and aims no lower than this share of `kept × slack`.
# Both are more careful than is usual for linear programs, since the precision is only nearly linear.
TO_BOUNDARY, LEAST_CENTRING = 0.95, 0.05


class Prices(NamedTuple):
    """Lagrange multipliers on the outputs' precisions and on the rows. Any at all give a lower bound.

    With the planes in `local`, they show that all counts within the rows satisfy
    `weight / risk ≤ offset + (largest gain of any group) × cost`. This is weak duality: weigh each output's
    plane by its multiplier, and add each row's slack, which is not negative, times its own.
    """

    local: Expansion
    outputs: Floats
    rows: Floats
    weight: float
    offset: float

    def gains(self, slopes: Floats, program: Program) -> Floats:
        """What each group adds to the weighted precision per unit of cost."""
        return (self.outputs @ slopes - self.rows @ program.rows) / program.costs

    def bound(self, gains: Floats, objective: Objective) -> float:
        """A value that no counts of these groups can beat."""
        gain, offset = max(float(gains.max()), 0.0), float(self.offset)
        if objective.budget is None:
            needed = float(self.weight) - offset
            return objective.spent + (0.0 if needed <= 0 else needed / gain if gain else np.inf)
        most = offset + gain * objective.left
        return float(self.weight) / most if most > 0 else np.inf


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
    objective, size = program.objective, len(program.costs)
    best = counts = starting_counts(program, guess)
    local = program.variance.expand(counts, None)
    precisions, shares = _combined(local.precisions, objective.power)
    risks, end = len(precisions), len(precisions) + len(program.limits)
    unknowns, gradient, linear, constants = _standard_form(program, counts, precisions)
    n = len(unknowns)

    # `kept` holds the unknowns and the inequalities' multipliers, `slack` their complementary partners.
    room: Floats = constants - linear @ unknowns
    room[:risks] += precisions
    room = np.maximum(room, 0.1 * (abs(linear) @ unknowns + abs(constants)))
    centre = 1 / (n + len(room))
    kept, slack = np.concatenate([unknowns, centre / room]), np.concatenate([centre / unknowns, room])
    matrix = np.zeros((len(kept), len(kept)))
    matrix[n:, :n] = -linear
    real = slice(0 if objective.budget is None else risks, None)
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
        size_now = abs(gradient @ kept[:n])
        excess = 2 * (kept[n:][real] @ broken) / size_now
        if excess <= accuracy and (broken <= leeway).all():
            reached = (
                counts @ program.costs + objective.spent if objective.budget is None else 1 / precisions.min()
            )
            if (latest := float(reached * (1 + excess))) <= value:
                value, best = latest, counts
        # MFMC is convex in the reciprocal counts even when its plane is no bound: a limit point is best.
        trusted = local.concave or max(kept @ slack / size_now, excess) <= accuracy / 2
        if (latest := prices.bound(gains, objective) if trusted else -np.inf) >= bound:
            bound, proof = latest, (prices, gains)
        stalled = steps == MAX_STEPS or kept @ slack < 1e-4 * accuracy * size_now
        if bound >= min(cutoff, value * (1 - accuracy)) or stalled:
            break

        matrix[n : n + risks, :size] = shares @ local.gradients
        matrix[:n, n:] = -matrix[n:, :n].T
        matrix[:size, :size] = _curvature(local, outputs, objective.power)
        residual = np.concatenate([kept[n:] @ matrix[n:, :n] - gradient, -room])
        if (moved := _newton_step(matrix, residual, kept, slack)) is None:
            break
        kept, slack, length = moved
        local = program.variance.expand(kept[:size], local.directions_after(length, kept[:size] - counts))
        counts = kept[:size]
        precisions, shares = _combined(local.precisions, objective.power)
    return Relaxed(best if value < np.inf else counts, value, bound, *proof, steps)


def starting_counts(program: Program, guess: Floats | None) -> Floats:
    """Equal money for each group, or mostly the guess; then moved to the inside of the rows."""
    costs, left = program.costs, program.objective.left
    counts = 1 / (costs * len(costs))
    money = 0.0 if guess is None else float(guess @ costs)
    if guess is not None and money:
        counts = 0.8 * guess + 0.2 * money * counts
    if left < np.inf:
        counts *= 0.9 * left / (counts @ costs)
    elif not money:
        # With samples already taken the risk is far from inversely proportional to the new ones, so search.
        tried = np.outer(costs.max() * 4.0 ** np.arange(24), counts)
        risks = program.objective.risk(program.variance(tried))
        counts = tried[np.argmax(risks <= max(1, 1.001 * float(risks.min())))]
    for row, limit in zip(program.rows, program.limits, strict=True):
        if (used := row @ counts) > limit and used:
            counts[row != 0] *= limit / used * (0.9 if limit > 0 else 1.1)
    return counts


def _standard_form(program: Program, counts: Floats, precisions: Floats) -> tuple[Floats, ...]:
    """Minimise `gradient @ unknowns` such that `(precisions, 0, …) - linear @ unknowns + constants ≥ 0`.

    The unknowns are the counts and, for a budget, the least precision.
    """
    risks, size, costs = len(precisions), len(counts), program.costs
    if program.objective.budget is None:
        linear = np.concatenate([np.zeros((risks, size)), program.rows])
        return counts, costs / (costs @ counts), linear, np.concatenate([-np.ones(risks), program.limits])
    linear = np.zeros((risks + len(program.limits) + 1, size + 1))
    linear[:risks, size], linear[risks:-1, :size], linear[-1, :size] = 1, program.rows, costs
    constants = np.concatenate([np.zeros(risks), program.limits, [program.objective.left]])
    gradient = np.zeros(size + 1)
    gradient[size] = -1 / precisions.min()
    return np.append(counts, 0.7 * precisions.min()), gradient, linear, constants


def _combined(precisions: Floats, power: float) -> tuple[Floats, Floats]:
    """The reciprocal risks, one per output if the largest counts, and their derivatives by the precisions.

    For the `q`-norm of the variances, `P = (Σ p_s^-q)^(-1/q)` and `∂P/∂p_s = (P / p_s)^(q+1)`.
    """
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


def _newton_step(
    matrix: Floats, residual: Floats, kept: Floats, slack: Floats
) -> tuple[Floats, Floats, float] | None:
    """One predictor-corrector step (Mehrotra 1992) towards `kept × slack = 0` with both positive.

    Returns the next point and the step's length, given `new slack = matrix @ (change in kept) - residual`.
    """
    scale = np.sqrt(kept / slack)
    system = matrix * scale * scale[:, None]
    system.flat[:: len(kept) + 1] += 1
    products = kept * slack

    def relative_changes(target: Floats) -> tuple[Floats, Floats]:
        of_kept = np.linalg.solve(system, scale * (residual + target / kept)) * scale / kept
        return of_kept, target / products - 1 - of_kept

    try:
        up, down = relative_changes(0 * kept)
        length = 1 / max(1, -float(up.min()), -float(down.min()))
        shrinkage = products @ ((1 + length * up) * (1 + length * down)) / products.sum()
        centre = max(shrinkage**2, LEAST_CENTRING) * products.sum() / len(kept)
        up, down = relative_changes(centre - length**2 * products * up * down)
    except np.linalg.LinAlgError:
        return None
    length = TO_BOUNDARY / max(TO_BOUNDARY, -float(up.min()), -float(down.min()))
    if not (length > 1e-10 and np.isfinite(up @ down)):
        return None
    return kept * (1 + length * up), slack * (1 + length * down), length
