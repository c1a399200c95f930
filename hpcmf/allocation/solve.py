"""From statistics and a request to an allocation."""

from itertools import pairwise

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.levels import Chain, chain_groups, varying_part
from hpcmf.allocation.methods.plans import plan
from hpcmf.allocation.refusal import refusal
from hpcmf.allocation.repair import repaired
from hpcmf.allocation.request import Request
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.task import Plan, Task, pose
from hpcmf.allocation.weights import BLUE_METHODS, estimator_variance, estimator_weights
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.limits import MAX_SAMPLES


def solve(ensemble: Ensemble, request: Request) -> Allocation:
    """The best allocation that the request allows.

    If the samples already taken use up the budget or meet the tolerance, it holds those alone.
    """
    covariance, notes = repaired(ensemble)
    task = pose(ensemble, covariance, request)
    notes += [
        f"Output {output!r} is constant, so it has no say in the allocation."
        for output, variance in zip(ensemble.outputs, ensemble.variance, strict=True)
        if variance == 0
    ]
    _check_levels_are_known(ensemble, covariance, request.method, task.chain or ())
    as_it_is = None
    if task.allowed.has_high_fidelity:
        chain = () if request.method in BLUE_METHODS else task.chain or (0,)
        as_it_is = Plan(request.method, {}, 0.0, None if chain else np.inf, chain)
        if task.goal.budget is None:
            allocation = _allocation(ensemble, covariance, request, task, as_it_is, notes)
            if (allocation.variance <= _limits(ensemble, request) ** 2).all():
                return allocation
    found = plan(request.method, task) or (as_it_is if task.goal.budget is not None else None)
    if found is None:
        raise refusal(ensemble, request, task)
    _check_levels_are_known(ensemble, covariance, found.method, found.chain)
    return _allocation(ensemble, covariance, request, task, found, notes)


def _check_levels_are_known(ensemble: Ensemble, covariance: Floats, method: str, chain: Chain) -> None:
    if method != "mlmc" or not np.isnan(covariance).any():
        return
    unknown = np.isnan(varying_part(covariance))
    for i, j in pairwise(chain):
        if unknown[:, i, j].any():
            raise InputError(
                f"MLMC needs the covariance of {ensemble.models[i]!r} and {ensemble.models[j]!r} for "
                f"{ensemble.outputs[unknown[:, i, j].argmax()]!r}, which is unknown. Supply it, impose "
                "another chain, or use mfmc."
            )


def _allocation(
    ensemble: Ensemble, covariance: Floats, request: Request, task: Task, found: Plan, notes: list[str]
) -> Allocation:
    totals: dict[tuple[int, ...], float] = dict(task.allowed.taken)
    for group, count in found.samples.items():
        if count > 0:
            totals[group] = totals.get(group, 0) + count
    levels = chain_groups(found.method, found.chain)
    groups = tuple(sorted(totals, key=lambda g: (levels.index(g) if g in levels else -1, g[0], -len(g), g)))
    counts = np.array([totals[group] for group in groups], dtype=float)
    if counts.max() > MAX_SAMPLES:
        raise InputError(
            f"The best allocation has {counts.max():.1e} samples in one group; the limit is "
            f"{MAX_SAMPLES:.0e}. Ask for less, or cap the cheapest model's evaluations."
        )
    weights = estimator_weights(found.method, found.chain, groups, counts, covariance)
    variance = estimator_variance(counts, covariance, weights)
    cost = float(counts @ (membership(groups, len(ensemble.models)) @ ensemble.costs))
    if task.goal.budget is not None:
        cost = float(_without_round_off(cost, task.goal.budget, 1e-13))
    else:
        variance = _without_round_off(variance, _limits(ensemble, request) ** 2 * (1 - 4e-16), 1e-13)
    gap = None if found.bound is None else max(1 - found.bound / found.value, 0) if found.value else 0.0
    return Allocation(
        found.method,
        ensemble,
        groups,
        counts if request.relaxed else np.rint(counts).astype(np.int64),
        weights,
        variance,
        cost,
        gap,
        () if found.method == "mc" else found.chain,
        (*notes, *found.notes),
    )


def _limits(ensemble: Ensemble, request: Request) -> Floats:
    assert request.tolerance is not None
    return request.tolerance.absolute(ensemble)


def _without_round_off(value: Floats | float, limit: Floats | float, slack: float) -> Floats:
    """The limit itself where only round-off exceeds it."""
    return np.where(value <= limit * (1 + slack), np.minimum(value, limit), value)
