"""The best size for each stream out of a list, where variances follow no formula: a knapsack problem.

A price on cost picks sizes on each stream's convex hull. Those can leave half a budget unspent, since sizes
double. So all combinations near them are then tried, of which only the efficient are kept at each step.
"""

import numpy as np

from hpcmf.allocation.optimize.program import Objective
from hpcmf.arrays import Floats, Ints

# Rungs to either side of the hull's, which is over a doubling, and how many combinations are kept.
NEARBY, KEPT = 5, 150
# Halvings of a range of 2²⁰⁰ that bring the price within 4%.
BISECTIONS = 12
# Rounds of raising the prices of the outputs with the largest variances.
REPRICINGS = 6


def best_rungs(costs: Floats, variances: Floats, objective: Objective) -> Ints | None:
    """For `costs[stream, rung]`, which rise, and `variances[stream, rung, output]`.

    None if no choice is within the budget or the tolerance.
    """
    streams, prices = np.arange(len(costs)), np.ones(variances.shape[-1])
    found: list[Ints] = []
    for _ in range(REPRICINGS if variances.shape[-1] > 1 and objective.power > 1 else 1):
        if found:
            total = np.maximum(variances[streams, found[-1]].sum(axis=0), 1e-300)
            prices = total if objective.power == 2 else np.maximum(prices * total / total.max(), 1e-6)
            prices = prices / prices.max()
        found.append(_on_hulls(costs, variances, objective, prices))
    every = np.concatenate([found, _efficient(costs, variances @ prices, found[-1], objective.left)])
    spent = costs[streams, every].sum(axis=1)
    risks = objective.risk(variances[streams, every].sum(axis=1))
    values, allowed = (spent, risks <= 1) if objective.budget is None else (risks, spent <= objective.left)
    return every[np.where(allowed, values, np.inf).argmin()] if allowed.any() else None


def _on_hulls(costs: Floats, variances: Floats, objective: Objective, prices: Floats) -> Ints:
    streams, priced = np.arange(len(costs)), variances @ prices
    unit = priced[:, 0].sum() / max(float(costs.max()), 1e-300)
    low, high, within_budget = -130.0, 70.0, objective.budget is not None
    best = np.zeros(len(costs), dtype=int) if within_budget else priced.argmin(axis=1)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rungs = (priced + unit * 2**middle * costs).argmin(axis=1)
        if within_budget:
            allowed = costs[streams, rungs].sum() <= objective.left
        else:
            allowed = variances[streams, rungs].sum(axis=0).max() <= 1
        best = rungs if allowed else best
        low, high = (low, middle) if allowed == within_budget else (middle, high)
    return best


def _efficient(costs: Floats, variances: Floats, near: Ints, budget: float) -> Ints:
    """`[choice, stream]`: those that no cheaper choice beats."""
    choices, spent, total = np.zeros((1, 0), dtype=int), np.zeros(1), np.zeros(1)
    for stream, middle in enumerate(near.tolist()):
        rungs = np.arange(max(middle - NEARBY, 0), min(middle + NEARBY + 1, costs.shape[1]))
        spent = (spent[:, None] + costs[stream, rungs]).ravel()
        total = (total[:, None] + variances[stream, rungs]).ravel()
        order = np.argsort(spent, kind="stable")
        lowest = np.minimum.accumulate(total[order])
        order = order[np.append(True, (lowest[1:] < lowest[:-1]) & (spent[order[1:]] <= budget))]
        order = order[::-1][:: -(-len(order) // KEPT)]
        choices = np.column_stack([choices[order // len(rungs)], rungs[order % len(rungs)]])
        spent, total = spent[order], total[order]
    return choices
