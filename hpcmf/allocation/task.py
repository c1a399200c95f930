"""A request in the solvers' terms: model indices, and outputs scaled so that their variances compare."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.levels import Chain
from hpcmf.allocation.program import Goal
from hpcmf.allocation.request import CHAIN_METHODS, METHODS, OBJECTIVES, Request
from hpcmf.allocation.restrictions import Restrictions, indices, restrictions
from hpcmf.arrays import Floats, Group
from hpcmf.errors import InputError, unknown_name
from hpcmf.limits import MAX_SAMPLES

_POWERS = {"sum": 1.0, "norm": 2.0}
# An output this much less demanding than another is met by the single high-fidelity sample of any plan.
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Task:
    """`covariance` has only the outputs that matter. With a tolerance, each must reach a variance of 1."""

    costs: Floats
    covariance: Floats
    goal: Goal
    allowed: Restrictions
    chain: Chain | None
    relaxed: bool
    quick: bool

    @property
    def accuracy(self) -> float:
        """How closely to solve for real counts."""
        return 1e-2 if self.quick else 1e-7 if self.relaxed else 1e-6


class Plan(NamedTuple):
    """New samples by group. `value` is what the goal minimises, and no plan can beat `bound`."""

    method: str
    samples: dict[Group, float]
    value: float
    bound: float | None = None
    chain: Chain = ()
    notes: tuple[str, ...] = ()


def pose(ensemble: Ensemble, covariance: Floats, request: Request) -> Task:
    for kind, name, valid in (
        ("method", request.method, METHODS),
        ("objective", request.objective, OBJECTIVES),
    ):
        if name not in valid:
            raise unknown_name(kind, name, valid)
    if (request.budget is None) == (request.tolerance is None):
        raise InputError("Give either a budget or a tolerance, and not both.")
    allowed = restrictions(ensemble, request)
    spent = sum((n * float(ensemble.costs.take(group).sum()) for group, n in allowed.taken.items()), 0.0)
    if request.budget is None:
        goal, sizes = Goal(None, spent), _sizes_for_tolerance(ensemble, request)
    else:
        goal = Goal(_budget(ensemble, request.budget), spent, _POWERS.get(request.objective, np.inf))
        sizes = _sizes_for_objective(ensemble, request)
    matter = sizes > _NEGLIGIBLE
    scaled = covariance[matter] / ensemble.variance[matter, None, None] * sizes[matter, None, None]
    if not matter.any():
        # Any plan is as good as any other. Plain Monte Carlo is the one most likely to reveal a variance.
        scaled = np.full((1, *covariance.shape[1:]), np.nan)
        scaled[0, 0, 0] = 0.5
    chain = _chain(ensemble, request)
    return Task(ensemble.costs, scaled, goal, allowed, chain, request.relaxed, request.quick)


def _budget(ensemble: Ensemble, budget: object) -> float:
    if not _is_number(budget) or not 0 < budget < np.inf:  # type: ignore[operator]
        raise InputError(f"The budget must be a positive number, in the models' cost unit, not {budget!r}.")
    if budget > MAX_SAMPLES * float(ensemble.costs[0]):  # type: ignore[operator]
        raise InputError(f"The budget buys over {MAX_SAMPLES:.0e} samples, which is the limit. Lower it.")
    return float(budget)  # type: ignore[arg-type]


def _sizes_for_tolerance(ensemble: Ensemble, request: Request) -> Floats:
    """Each output's variance over its squared tolerance: the samples plain Monte Carlo would need."""
    if request.objective != "relative" or request.output_weights:
        raise InputError(
            "An objective and output weights go with a budget. Give a tolerance per output instead."
        )
    assert request.tolerance is not None
    limits = request.tolerance.absolute(ensemble)
    with np.errstate(all="ignore"):
        sizes = np.where(ensemble.variance > 0, (np.sqrt(ensemble.variance) / limits) ** 2, 0)
    if sizes.max() > MAX_SAMPLES * (1 + 1e-9):
        s = sizes.argmax()
        raise InputError(
            f"The tolerance on {ensemble.outputs[s]!r} needs over the limit of {MAX_SAMPLES:.0e} samples. "
            f"The least within it is {np.sqrt(ensemble.variance[s] / MAX_SAMPLES):.3g}."
        )
    return sizes


def _sizes_for_objective(ensemble: Ensemble, request: Request) -> Floats:
    """What one high-fidelity sample's variance counts for in the objective, the largest being 1."""
    given = {} if request.output_weights is None else request.output_weights
    if not isinstance(given, Mapping):
        raise InputError(f"Give the output weights by name, such as {{{ensemble.outputs[0]!r}: 2}}.")
    weights = np.ones(len(ensemble.outputs))
    for output, weight in given.items():
        if output not in ensemble.outputs:
            raise unknown_name("output", output, ensemble.outputs)
        if not _is_number(weight) or not 0 <= weight < 1e300:
            raise InputError(f"The weight of {output!r} must be a number of at least 0, not {weight!r}.")
        weights[ensemble.outputs.index(output)] = weight
    if not weights.any():
        raise InputError("Every output has weight 0. Give at least one a positive weight.")
    variances = np.sign(ensemble.variance) if request.objective == "relative" else ensemble.variance
    sizes = weights / weights.max() * variances
    return sizes / (sizes.max() or 1)


def _chain(ensemble: Ensemble, request: Request) -> Chain | None:
    if request.chain is None:
        return (0,) if request.method == "mc" else None
    if request.method not in CHAIN_METHODS:
        raise InputError(
            f"A chain of levels is for MFMC and MLMC, not {request.method}. List the models instead."
        )
    chain = indices(ensemble, request.chain)
    if chain[0] != 0:
        raise InputError(f"The chain must start with the high-fidelity model, {ensemble.models[0]!r}.")
    return chain


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
