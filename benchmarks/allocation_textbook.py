"""MLBLUE's semidefinite programs as Croci, Willcox and Wright (2023) print them, (21) and (23), in CVXOPT."""

from itertools import combinations

import numpy as np
from cvxopt import matrix, solvers, spmatrix


def all_groups(size, largest):
    return [group for k in range(1, largest + 1) for group in combinations(range(size), k)]


def plain_sdp(costs, covariance, groups, budget=None, tolerances=None):
    """Real counts and the variances they give. A budget minimises the largest absolute variance."""
    count, size = len(groups), len(costs)
    prices = np.array([costs[list(group)].sum() for group in groups])
    variances = covariance[:, 0, 0]
    # Unscaled, CVXOPT stops at once. The unknowns are counts in units of what Monte Carlo would take.
    unit = budget / costs[0] if budget else (variances / tolerances**2).max()
    unknowns = count + bool(budget)

    informations, blocks, constants = [], [], []
    for s, full in enumerate(covariance):
        terms = np.zeros((unknowns, size + 1, size + 1))
        for k, group in enumerate(groups):
            terms[k][np.ix_(group, group)] = np.linalg.inv(full[np.ix_(group, group)])
        informations.append(terms[:count, :size, :size].copy())
        terms *= variances[s]
        constant = np.zeros((size + 1, size + 1))
        constant[0, size] = constant[size, 0] = 1
        if budget:
            terms[count, size, size] = variances.max() / variances[s]
        else:
            constant[size, size] = unit * tolerances[s] ** 2 / variances[s]
        blocks.append(_sparse(-terms.reshape(unknowns, -1).T))
        constants.append(matrix(constant))

    rows, limits = [[-1.0 * (0 in group) for group in groups]], [-1 / unit]
    if budget:
        rows, limits = [[*rows[0], 0], [*prices / costs[0], 0]], [*limits, 1]
    linear = _sparse(np.vstack([-np.eye(unknowns), rows]))
    objective = np.eye(1, unknowns, count)[0] if budget else prices / costs[0]
    right = matrix(np.concatenate([np.zeros(unknowns), limits]))
    answer = solvers.sdp(
        matrix(objective), linear, right, blocks, constants, options={"show_progress": False}
    )
    if answer["x"] is None:
        raise ArithmeticError(f"CVXOPT ended as {answer['status']}")
    counts = unit * np.maximum(np.ravel(answer["x"])[:count], 1e-300)
    return counts, np.linalg.inv(np.tensordot(counts, informations, (0, 1)))[:, 0, 0]


def _sparse(array):
    rows, columns = np.nonzero(array)
    return spmatrix(array[rows, columns].tolist(), rows.tolist(), columns.tolist(), array.shape)
