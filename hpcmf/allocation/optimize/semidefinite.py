"""Real-valued counts from the semidefinite programs of Croci 2023, (21) and (23), solved by CVXOPT.

An output's variance is at most `t` exactly when `Φ = [[Ψ(n), e₁], [e₁ᵀ, t]]` is positive semidefinite (their
Theorem 3.3). With a tolerance `t` is given. With a budget it is minimised: one `t` for the largest variance,
or one per output for their sum or norm (Remark 4.1).

CVXOPT's word is not taken for the answer. The value is computed from its counts, and the bound from its dual
matrices by `Prices`, as for the interior-point method. That bound holds for groups outside the program too,
so column generation can keep the programs small.
"""

from typing import Any

import numpy as np

from hpcmf.allocation.blue_variance import BlueVariance
from hpcmf.allocation.optimize.interior import Prices, Relaxed, starting_counts
from hpcmf.allocation.optimize.program import Program
from hpcmf.arrays import Floats

MAX_STEPS = 60  # A guard against stalling, where 10 to 25 is usual.
# CVXOPT's own criteria are on scaled residuals, so it is asked for this share of the accuracy wanted.
STRICTER = 0.2


def relax_semidefinite(
    program: Program, accuracy: float, cutoff: float = np.inf, guess: Floats | None = None
) -> Relaxed:
    """Like `relax`, for MLBLUE's programs. Raises an `ArithmeticError` if CVXOPT breaks down."""
    variance, objective, size = program.variance, program.objective, len(program.costs)
    assert isinstance(variance, BlueVariance)
    # The unknowns are multiples of the start's counts and risk, in coordinates where its Ψ is the identity.
    start = starting_counts(program, guess)
    risk = 1.0 if objective.budget is None else float(objective.risk(variance(start)))
    whiten = np.linalg.inv(np.linalg.cholesky(variance.information(start)))
    risks = _risk_unknowns(program)
    blocks, constants = _blocks(variance, start, whiten, risk, risks)
    rows, limits = program.rows * start, program.limits
    if objective.budget is not None:
        rows, limits = np.vstack([rows, program.costs * start]), np.append(limits, objective.left)
    scales = np.maximum(abs(rows).sum(axis=1), abs(limits))
    money = start * program.costs
    aim = money / money.sum() if objective.budget is None else np.append(0 * start, np.ones(len(risks)))
    norm = objective.budget is not None and objective.power == 2
    answer = _cone_program(aim, rows / scales[:, None], limits / scales, blocks, constants, norm, accuracy)

    # Without counts, the dual unknowns prove that these groups cannot meet the constraints.
    counts = start if answer["x"] is None else start * np.maximum(np.ravel(answer["x"])[:size], 1e-30)
    if answer["z"] is None or not np.isfinite(dual := np.ravel(answer["z"])).all():
        raise ArithmeticError(f"CVXOPT ended as {answer['status']}")
    row_prices = np.maximum(dual[size : size + len(limits)], 0) / scales
    duals = dual[-constants.size :].reshape(constants.shape)
    prices = _prices(program, counts, duals, whiten, row_prices[: len(program.limits)])
    gains = prices.gains(prices.local.slopes, program)
    value = _value(program, counts, prices, gains, accuracy)
    return Relaxed(counts, value, prices.bound(gains, objective), prices, gains, answer["iterations"])


def _risk_unknowns(program: Program) -> Floats:
    """1 at `[unknown, output]` where the unknown is the output's `t`. A tolerance has none."""
    assert isinstance(program.variance, BlueVariance)
    outputs, objective = len(program.variance.base), program.objective
    if objective.budget is None:
        return np.zeros((0, outputs))
    return np.ones((1, outputs)) if objective.power == np.inf else np.eye(outputs)


def _blocks(
    variance: BlueVariance, start: Floats, whiten: Floats, risk: float, risks: Floats
) -> tuple[Floats, Floats]:
    """Each output's `Φ`: its term for each unknown, and its constant term."""
    outputs, size, _ = variance.base.shape
    blocks = np.zeros((len(start) + len(risks), outputs, size + 1, size + 1))
    blocks[: len(start), :, :-1, :-1] = whiten @ (variance.terms * start[:, None, None, None]) @ whiten.mT
    blocks[len(start) :, :, -1, -1] = risks
    constants = np.zeros(blocks.shape[1:])
    constants[:, :-1, :-1] = whiten @ variance.base @ whiten.mT
    constants[:, :-1, -1] = constants[:, -1, :-1] = (whiten @ variance.target)[..., 0] / np.sqrt(risk)
    constants[:, -1, -1] = not len(risks)
    return blocks, constants


def _cone_program(
    aim: Floats, rows: Floats, limits: Floats, blocks: Floats, constants: Floats, norm: bool, accuracy: float
) -> dict[str, Any]:
    """Minimise `aim @ x`, or with `norm` the 2-norm of the unknowns after the counts (footnote 3 there)."""
    from cvxopt import matrix, solvers  # loaded only when needed

    size, unknowns = rows.shape[1], len(aim) + norm
    identity = np.eye(unknowns)
    linear = np.vstack([-identity[:size], rows @ identity[:size]])
    # The norm is one more unknown, which a second-order cone keeps above the others.
    cone = -np.roll(identity[size:], 1, axis=0) if norm else identity[:0]
    left = np.vstack([linear, cone, -blocks.reshape(len(aim), -1).T @ identity[: len(aim)]])
    right = np.concatenate([np.zeros(size), limits, np.zeros(len(cone)), constants.ravel()])
    cones = {"l": len(linear), "q": [len(cone)] if norm else [], "s": [constants.shape[-1]] * len(constants)}
    close = STRICTER * accuracy
    options = {
        "show_progress": False,
        "maxiters": MAX_STEPS,
        "abstol": 0.0,
        "reltol": close,
        "feastol": close,
    }
    try:
        return solvers.conelp(
            matrix(identity[-1] if norm else aim), matrix(left), matrix(right), cones, options=options
        )
    except ValueError as error:  # as when round-off takes it out of the cone
        raise ArithmeticError(f"CVXOPT failed: {error}") from None


def _prices(program: Program, counts: Floats, duals: Floats, whiten: Floats, rows: Floats) -> Prices:
    """From each output's dual matrix, which at the optimum is `z (u, -1) (u, -1)ᵀ` with `Ψ u = e₁`.

    Its term of the Lagrangian holds `z uᵀ Ψ u`: the plane in the direction `u`, times `z (e₁ᵀ u)²`.
    """
    variance = program.variance
    assert isinstance(variance, BlueVariance)
    corners = np.maximum(duals[:, -1, -1], 1e-300)
    directions = whiten.mT @ -duals[:, :-1, -1:] / corners[:, None, None]
    lengths = variance.target.mT @ directions
    outputs = corners * lengths[:, 0, 0] ** 2
    local = variance.expand(counts, np.where(lengths != 0, directions, variance.target))
    # By Hölder's inequality, `outputs @ precisions` is at least this weight over the risk.
    exponent = 1 / (1 + 1 / program.objective.power)
    weight = float((outputs**exponent).sum() ** (1 / exponent))
    return Prices(local, outputs, rows, weight, float(outputs @ local.offsets + rows @ program.limits))


def _value(program: Program, counts: Floats, prices: Prices, gains: Floats, accuracy: float) -> float:
    """With what is still infeasible charged for at twice its multiplier; infinite if that is not slight."""
    objective, cost = program.objective, float(counts @ program.costs)
    risk = float(objective.risk(program.variance(counts)))
    broken = np.maximum(program.rows @ counts - program.limits, 0)
    over = max((risk if objective.budget is None else cost / objective.left) - 1, 0)
    if not (over <= accuracy and (broken <= accuracy * abs(program.limits)).all() and prices.weight > 0):
        return np.inf
    if objective.budget is not None:
        return risk * (1 + 2 * over + 2 * float(prices.rows @ broken) * risk / prices.weight)
    shortfall = prices.weight * over + float(prices.rows @ broken)
    return objective.spent + cost + 2 * shortfall / max(float(gains.max()), 1e-300)
