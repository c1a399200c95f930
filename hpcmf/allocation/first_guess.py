"""A rough MLBLUE design over all groups, which spares column generation most of its rounds."""

import numpy as np

from hpcmf.allocation.blue_variance import BlueVariance
from hpcmf.allocation.program import Program
from hpcmf.arrays import Floats

UPDATES = 12
# No group's share of the money falls below this, so the information matrix stays invertible.
LEAST_SHARE = 1e-12


def first_guess(program: Program) -> Floats:
    """Multiplicative updates: each group's money grows with what it gains. Caps are ignored."""
    variance, costs, goal = program.variance, program.costs, program.goal
    assert isinstance(variance, BlueVariance)
    factors, target = variance.factors, variance.target
    total = max(goal.spent, float(costs.max())) if goal.budget is None else goal.left
    shares, outputs = np.full(len(costs), 1 / len(costs)), np.ones(len(factors))
    for _ in range(UPDATES):
        counts = (total * shares / costs).repeat(variance.sizes)
        solution = np.linalg.solve(variance.base + (factors.mT * counts) @ factors, target)
        variances = abs(target * solution).sum(axis=(1, 2))
        if goal.power == np.inf:
            outputs *= variances / variances.max()
        if goal.budget is None:
            total *= float(np.clip(variances.max(), 0.1, 10))
        shares *= outputs @ variance.slopes(solution) / costs + 1e-200
        shares = np.maximum(shares / shares.sum(), LEAST_SHARE)
    return total * shares / costs
