"""Scaling counts so that they just spend the budget or just meet the tolerance, within the caps."""

import numpy as np

from hpcmf.allocation.program import Program
from hpcmf.arrays import Floats, Ints


def rescale(program: Program, states: Floats, free: Ints, repeats: int = 1) -> tuple[Floats, Floats]:
    """Scale each state's free counts so that it just meets the goal. Also returns the values promised."""
    goal, costs = program.goal, program.costs
    moving = np.zeros_like(states)
    moving[:, free] = states[:, free]
    fixed = states.copy()
    fixed[:, free] = 0
    room = program.limits - fixed @ program.rows.T
    feasible = ((room >= 0) | (moving @ program.rows.T < 0)).all(axis=1)

    def scaled(factors: Floats) -> Floats:
        return fixed + _within_rows(program, moving * factors[..., None], room)

    if goal.budget is not None:
        left = goal.left - fixed @ costs
        states = scaled(np.maximum(left, 0) / (moving @ costs))
        if len(program.limits):
            states = _spend_the_rest(program, states, fixed)
        feasible &= (left >= 0) & (states @ costs <= goal.left * (1 + 1e-9))
        return states, np.where(feasible, goal.risk(program.variance(states)), np.inf)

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
    return states, np.where(feasible, cost + goal.spent, np.inf)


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
    change = (program.goal.left - states @ program.costs) / np.where(money > 0, money, np.inf)
    return states + loose * np.maximum(change, -1)[:, None]


def settle(program: Program, real: Floats) -> tuple[Floats, float]:
    """Real counts that are feasible exactly, from ones that are so to the solver's accuracy."""
    room = program.limits - 1e-15 * abs(program.limits)
    inside = _within_rows(program, real, room)
    loose = ~(program.rows[inside @ program.rows.T > room - 1e-4 * abs(room)] != 0).any(axis=0)
    if program.goal.budget is None:
        changes = np.append(0, np.logspace(-12, -1, 23))
        tried = inside * (1 + changes[:, None] * np.array([loose, loose | True])[:, None]).reshape(
            -1, len(real)
        )
    else:
        spare = program.goal.budget - program.goal.spent - inside @ program.costs
        moved = [inside * loose, inside]
        tried = np.array([inside] + [inside + m * spare / (m @ program.costs) for m in moved if m.any()])
    values = np.where((tried >= 0).all(axis=1), program.value(np.maximum(tried, 0)), np.inf)
    return tried[values.argmin()], float(values.min())
