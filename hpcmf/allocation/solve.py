"""From statistics and a request to an allocation, or to why there is none; also for every method or cost."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.allocation.ensemble import Ensemble, repaired
from hpcmf.allocation.levels import LevelMethod
from hpcmf.allocation.method import Method, Plan
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.request import Request
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.specification import Chain, Specification, membership, specify, whole
from hpcmf.arrays import Floats, Group
from hpcmf.errors import InputError, unknown_name
from hpcmf.limits import MAX_SAMPLES

# This many times the cost of reaching every cap counts as no limit, to the three digits of a refusal.
AMPLE = 1e5
MAX_POINTS = 200  # Each is a full solve, and no plot shows more.


def solve(ensemble: Ensemble, request: Request) -> Allocation:
    """The best allocation that the request allows.

    If the samples already taken use up the budget or meet the tolerance, it holds those alone.
    """
    covariance, notes = repaired(ensemble, request.repair, request.note_repeats)
    if (name := request.method) not in list(METHODS):
        raise unknown_name("method", name, list(METHODS))
    method = METHODS[name]
    if request.chain is not None and not method.has_chain:
        raise InputError(f"A chain of levels is for MFMC and MLMC, not {name}. List the models instead.")
    spec = specify(ensemble, covariance, request)
    notes += [
        f"Output {output!r} is constant, so it has no say in the allocation."
        for output, variance in zip(ensemble.outputs, ensemble.variance, strict=True)
        if variance == 0
    ]
    if request.solver != Request.solver and not method.has_solver:
        notes.append(f"{name} poses no semidefinite program, so the choice of solver has no effect on it.")
    chain: Chain = ()
    if isinstance(method, LevelMethod):
        chain = spec.chain or (0,)
        method.check_chain(ensemble, covariance, chain)
    as_it_is, enough = None, False
    if spec.allowed.has_high_fidelity:
        as_it_is = Plan(method, {}, 0.0, None if chain else np.inf, chain)
        if spec.tolerances is not None:
            allocation = _allocation(ensemble, covariance, spec, as_it_is, notes)
            enough = bool((allocation.variance <= spec.tolerances**2).all())
            if enough and not spec.allowed.owed.any():
                return allocation
    # Floors come second, so that one which the best plan meets anyway changes nothing and costs no time.
    owed = spec.allowed.owed
    found = as_it_is if enough else None
    found = found or method.plan(
        replace(spec, allowed=replace(spec.allowed, owed=0 * owed)), spec.out_of_reach
    )
    found = found or (as_it_is if spec.objective.budget is not None else None)
    if found and (list(found.samples.values()) @ membership(list(found.samples), len(owed)) < owed).any():
        found = method.plan(spec, spec.out_of_reach)
    if found is None:
        raise _refusal(ensemble, method, spec)
    return _allocation(ensemble, covariance, spec, found, notes)


def _allocation(
    ensemble: Ensemble, covariance: Floats, spec: Specification, found: Plan, notes: list[str]
) -> Allocation:
    totals: dict[tuple[int, ...], float] = dict(spec.allowed.taken)
    for group, count in found.samples.items():
        if count > 0:
            totals[group] = totals.get(group, 0) + count
    method, levels = found.method, []
    if isinstance(method, LevelMethod):
        method.check_chain(ensemble, covariance, found.chain)
        levels = method.groups(found.chain)
    groups = tuple(sorted(totals, key=lambda g: (levels.index(g) if g in levels else -1, g[0], -len(g), g)))
    counts = np.array([totals[group] for group in groups], dtype=float)
    if counts.max() > MAX_SAMPLES:
        raise InputError(
            f"The best allocation has {counts.max():.1e} samples in one group; the limit is "
            f"{MAX_SAMPLES:.0e}. Ask for less, or cap the cheapest model's evaluations."
        )
    weights = estimator_weights(method.name, found.chain, groups, counts, covariance)
    variance = estimator_variance(counts, covariance, weights)
    cost = float(counts @ (membership(groups, len(ensemble.models)) @ ensemble.costs))
    if spec.objective.budget is not None:
        cost = float(_without_round_off(cost, spec.objective.budget))
    if spec.tolerances is not None:
        variance = _without_round_off(variance, spec.tolerances**2 * (1 - 4e-16))
    gap = None if found.bound is None else max(1 - found.bound / found.value, 0) if found.value else 0.0
    samples = counts if spec.relaxed else np.rint(counts).astype(np.int64)
    chain, all_notes = found.chain if method.has_chain else (), (*notes, *found.notes)
    return Allocation(method.name, ensemble, groups, samples, weights, variance, cost, gap, chain, all_notes)


def compare_methods(ensemble: Ensemble, request: Request) -> dict[str, Allocation | str]:
    """Each method's allocation, or why it has none."""
    results: dict[str, Allocation | str] = {}
    for name, method in METHODS.items():
        if method.one_round and request.budget is None:
            continue
        chain = request.chain if method.has_chain else None
        try:
            results[name] = solve(ensemble, replace(request, method=name, chain=chain))
        except InputError as error:
            results[name] = str(error)
    if all(isinstance(result, str) for result in results.values()):
        raise InputError(results[Request.method])
    return results


def pareto_front(ensemble: Ensemble, request: Request, points: int) -> list[Allocation]:
    """The best allocations at up to `points` costs in geometric steps, from the least up to the request's.

    This is the front of Croci 2023, (24), traced by the budget in place of their multiplier τ.
    """
    if whole(points, "The number of points on the front", least=2) > MAX_POINTS:
        raise InputError(f"The front can have up to {MAX_POINTS} points, not {points}.")
    last = solve(ensemble, request)
    if request.tolerance is not None:
        # Keep the outputs' errors in the proportions that their tolerances ask for.
        varies = ensemble.variance > 0
        weights = np.zeros(len(varies))
        weights[varies] = ensemble.variance[varies] / request.tolerance.absolute(ensemble)[varies] ** 2
        by_output = dict(zip(ensemble.outputs, weights.tolist(), strict=True)) if weights.any() else None
        request = replace(request, tolerance=None, budget=last.cost, output_weights=by_output)
    spec = specify(ensemble, repaired(ensemble, request.repair)[0], request)
    least = METHODS[request.method].least_cost(spec)
    budgets = np.geomspace(least or last.cost, last.cost, points)[:-1]
    front = [solve(ensemble, replace(request, budget=budget)) for budget in budgets.tolist()]
    return list({allocation.cost: allocation for allocation in [*front, last]}.values())


def estimator_weights(
    method: str, chain: Sequence[int], groups: Sequence[Group], counts: ArrayLike, covariance: Floats
) -> Floats:
    """Weights `[..., group, model]` for covariances `[..., model, model]`. Over groups they sum to e₁."""
    samples = np.asarray(counts, dtype=float)
    size = covariance.shape[-1]
    if not (membership(groups, size)[:, 0] & (samples > 0)).any():
        raise InputError("An estimate needs at least one sample of the high-fidelity model.")
    weights = METHODS[method].weights(tuple(chain), groups, samples, covariance.reshape(-1, size, size))
    return weights.reshape(*covariance.shape[:-2], len(groups), size)


def estimator_variance(counts: Floats, covariance: Floats, weights: Floats) -> Floats:
    """`Σ_k β_kᵀ C β_k / n_k` per output, since the groups' means are independent.

    Unknown covariances meet only zero weights, or cancel as in MFMC (Peherstorfer 2016, Lemma 3.3).
    """
    known = np.nan_to_num(covariance)
    return np.maximum(((weights @ known) * weights).sum(axis=-1) @ (1 / counts), 0)


def _without_round_off(value: Floats | float, limit: Floats | float) -> Floats:
    """The limit itself where only round-off exceeds it."""
    return np.where(value <= limit * (1 + 1e-13), np.minimum(value, limit), value)


def _refusal(ensemble: Ensemble, method: Method, spec: Specification) -> InputError:
    spent, cheapest = spec.objective.spent, method.least_cost(spec)
    owed = spec.allowed.owed
    floors = " and ".join(repr(ensemble.models[i]) for i in np.flatnonzero(owed))
    if cheapest is None and floors:
        return InputError(
            f"{method.name} has no way to meet `min_samples` for {floors}. Lower it, use another method, or "
            "loosen the chain, the caps, the groups or the couplings."
        )
    if cheapest is None:
        return InputError(
            f"The restrictions leave {method.name} no way to sample the high-fidelity model, "
            f"{ensemble.models[0]!r}, as it must. Loosen the caps, the groups or the couplings."
        )
    if spec.objective.budget is not None:
        return InputError(
            f"A budget of {spec.objective.budget:g} is too small for {method.name}"
            f"{floors and f' to meet `min_samples` for {floors}'}. "
            f"The least that would work is {_at_least(cheapest, 6)}."
        )

    room = spec.allowed.room
    ample = AMPLE * float(spent + spec.costs @ np.where(np.isfinite(room), room + 1, owed + 1))
    lavish = replace(spec, objective=Objective(ample, spent))
    closest = method.plan(lavish, lavish.out_of_reach)
    message = "The tolerance cannot be reached under the caps and restrictions."
    if closest is None or spec.tolerances is None:
        return InputError(f"{message} Loosen them.")
    factor = np.sqrt(closest.value) * 1.001
    limits = zip(ensemble.outputs, spec.tolerances, strict=True)
    least = ", ".join(f"{name}={_at_least(size * factor, 3)}" for name, size in limits if 0 < size < np.inf)
    return InputError(
        f"{message} Raise the caps, or allow {_at_least(factor, 3)} times as much: "
        f"the least that would work is {least}."
    )


def _at_least(number: float, digits: int) -> str:
    rounded = Context(prec=digits, rounding=ROUND_CEILING).create_decimal(f"{number:.14e}")
    return f"{float(rounded):.{digits}g}"
