"""The papers' variance formulas, and their least values over every whole allocation."""

from itertools import combinations, permutations

import numpy as np


def all_counts(prices, budget):
    """Every vector of whole counts within the budget."""
    counts = np.zeros((1, 0), dtype=int)
    for k, price in enumerate(prices):
        options = (np.floor((budget * (1 + 1e-12) - counts @ prices[:k]) / price) + 1).astype(int)
        latest = np.arange(options.sum()) - (options.cumsum() - options).repeat(options)
        counts = np.column_stack([counts.repeat(options, axis=0), latest])
    return counts


def blue_variances(covariance, groups, counts):
    """`e₁ᵀ Ψ⁺ e₁`, indexed `[allocation, output]`."""
    terms = np.zeros((len(groups), *covariance.shape))
    for k, group in enumerate(groups):
        block = (slice(None), *np.ix_(group, group))
        terms[k][block] = np.linalg.inv(covariance[block])
    information = np.tensordot(counts, terms, 1)
    unsampled = (information == 0) * np.eye(covariance.shape[-1])
    return np.linalg.inv(information + unsampled)[..., 0, 0]


def level_variances(method, covariance, chain):
    """`[output, level]`, such that the estimator's variance is the sum of these over the levels' sizes."""
    block = covariance[:, chain][:, :, chain]
    variances = block.diagonal(axis1=1, axis2=2)
    if method == "mfmc":
        return -np.diff(block[:, 0] ** 2 / variances, append=0)
    following = np.pad(variances[:, 1:] - 2 * block.diagonal(1, 1, 2), ((0, 0), (0, 1)))
    return variances + following


def all_chains(size):
    return [[0, *rest] for k in range(size) for rest in permutations(range(1, size), k)]


def every_allocation(method, costs, covariance, budget, largest=None):
    """The cost, the variances and the models' evaluations of all that `method` can do within the budget."""
    size, found = len(costs), []
    if method == "mlblue":
        groups = [g for k in range(1, (largest or size) + 1) for g in combinations(range(size), k)]
        members = np.array([[i in group for i in range(size)] for group in groups])
        counts = all_counts(members @ costs, budget)
        counts = counts[counts @ members[:, 0] > 0]
        found.append((blue_variances(covariance, groups, counts), counts @ members))
    for chain in all_chains(size) if method != "mlblue" else []:
        width = size if method == "mfmc" else 2
        members = np.array([[i in chain[k : k + width] for i in range(size)] for k in range(len(chain))])
        counts = all_counts(members @ costs, budget)
        sizes = counts.cumsum(axis=1) if method == "mfmc" else counts
        valid = (sizes > 0).all(axis=1)
        found.append(
            (1 / sizes[valid] @ level_variances(method, covariance, chain).T, counts[valid] @ members)
        )
    variances, evaluations = map(np.concatenate, zip(*found, strict=True))
    return evaluations @ costs, variances, evaluations
