"""A request in the solvers' terms: model indices, and outputs scaled so that their variances compare."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeGuard

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.request import OBJECTIVES, SOLVERS, Request
from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_GROUPS, MAX_SAMPLES

Chain = tuple[int, ...]
_POWERS = {"sum": 1.0, "norm": 2.0}  # Croci 2023, Remark 4.1
# An output this much less demanding than another is met by the single high-fidelity sample of any plan.
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Restrictions:
    """Which samples may be taken.

    Attributes:
        coupled: which pairs may share a sample; on the diagonal, which models may be used at all.
        room: how many more evaluations each model's cap leaves.
        owed: how many more evaluations each model's floor asks for.
        listed: the only groups allowed, if the user gave any.
    """

    coupled: Bools
    room: Floats
    owed: Floats
    largest: int | None
    listed: frozenset[Group] | None
    taken: dict[Group, int]

    @property
    def has_high_fidelity(self) -> bool:
        return any(group[0] == 0 for group in self.taken)

    def allow(self, group: Group) -> bool:
        fits = len(group) <= (self.largest or len(group)) and (self.listed is None or group in self.listed)
        return fits and bool(self.coupled.take(group, 0).take(group, 1).all())


@dataclass(frozen=True)
class Specification:
    """`covariance` has only the outputs that matter. With a tolerance, each must reach a variance of 1."""

    costs: Floats
    covariance: Floats
    objective: Objective
    allowed: Restrictions
    chain: Chain | None
    relaxed: bool
    quick: bool
    tolerances: Floats | None
    solver: str
    outputs: tuple[int, ...] = ()  # those that matter

    @property
    def accuracy(self) -> float:
        """How closely to solve for real counts: to half a quick search's gap, or well within a full one's."""
        return 1e-2 if self.quick else 1e-7 if self.relaxed else 1e-6

    @property
    def out_of_reach(self) -> float:
        """A value that no plan within the limit on samples has. A lower bound past it ends a search."""
        if self.objective.budget is None:
            return self.objective.spent + 2 * MAX_SAMPLES * float(self.costs.sum())
        return 1e200


def specify(ensemble: Ensemble, covariance: Floats, request: Request) -> Specification:
    if request.objective not in OBJECTIVES:
        raise unknown_name("objective", request.objective, OBJECTIVES)
    if request.solver not in SOLVERS:
        raise unknown_name("solver", request.solver, SOLVERS)
    if (request.budget is None) == (request.tolerance is None):
        raise InputError("Give either a budget or a tolerance, and not both.")
    allowed = _restrictions(ensemble, request)
    spent = sum((n * float(ensemble.costs.take(group).sum()) for group, n in allowed.taken.items()), 0.0)
    if request.tolerance is not None:
        if request.objective != "relative" or request.output_weights:
            raise InputError(
                "An objective and output weights go with a budget. Give a tolerance per output instead."
            )
        budget, tolerances = None, request.tolerance.absolute(ensemble)
        sizes = _sizes_for_tolerance(ensemble, tolerances)
    else:
        budget, tolerances = _budget(ensemble, request.budget), None
        sizes = _sizes_for_objective(ensemble, request)
    matter = sizes > _NEGLIGIBLE
    scaled = covariance[matter] / ensemble.variance[matter, None, None] * sizes[matter, None, None]
    if not matter.any():
        # Any plan is as good as any other. Plain Monte Carlo is the one most likely to reveal a variance.
        scaled = np.full((1, *covariance.shape[1:]), np.nan)
        scaled[0, 0, 0] = 0.5
    chain = None if request.chain is None else _indices(ensemble, request.chain)
    if chain and chain[0] != 0:
        raise InputError(f"The chain must start with the high-fidelity model, {ensemble.models[0]!r}.")
    objective = Objective(budget, spent, _POWERS.get(request.objective, np.inf))
    relaxed, quick = request.relaxed, request.quick
    outputs = tuple(np.flatnonzero(matter).tolist())
    return Specification(
        ensemble.costs, scaled, objective, allowed, chain, relaxed, quick, tolerances, request.solver, outputs
    )


def _budget(ensemble: Ensemble, budget: object) -> float:
    if not _is_number(budget) or not 0 < budget < np.inf:
        raise InputError(f"The budget must be a positive number, in the models' cost unit, not {budget!r}.")
    if budget > MAX_SAMPLES * float(ensemble.costs[0]):
        raise InputError(f"The budget buys over {MAX_SAMPLES:.0e} samples, which is the limit. Lower it.")
    return float(budget)


def _sizes_for_tolerance(ensemble: Ensemble, tolerances: Floats) -> Floats:
    """Each output's variance over its squared tolerance: the samples plain Monte Carlo would need."""
    with np.errstate(all="ignore"):
        sizes = np.where(ensemble.variance > 0, (np.sqrt(ensemble.variance) / tolerances) ** 2, 0)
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


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _restrictions(ensemble: Ensemble, request: Request) -> Restrictions:
    size = len(ensemble.models)
    usable = np.ones(size, dtype=bool)
    if request.models is not None:
        usable = membership([_indices(ensemble, request.models)], size)[0]
        if not usable[0]:
            raise InputError(f"The models to use must include the high-fidelity one, {ensemble.models[0]!r}.")
    coupled = usable & usable[:, None]
    for pair in _groups(ensemble, request.uncoupled, "uncoupled"):
        if len(pair) != 2:
            raise InputError(f"Give uncoupled models in pairs, not {[ensemble.models[i] for i in pair]}.")
        coupled[pair] = coupled[pair[::-1]] = False

    taken: dict[Group, int] = {}
    for names, count in _items(request.taken, "taken", "{('fine', 'coarse'): 30}"):
        group = tuple(sorted(_indices(ensemble, [names] if isinstance(names, str) else names)))
        if whole(count, f"The number of samples taken of {names!r}"):
            taken[group] = taken.get(group, 0) + int(count)
    room = np.full(size, np.inf)
    for model, cap in _items(request.max_samples, "max_samples", "{'fine': 10}"):
        i = ensemble.index(model)
        room[i] = max(whole(cap, f"The cap on {model!r}") - sum(n for g, n in taken.items() if i in g), 0)

    if (largest := request.max_group_size) is not None:
        largest = whole(largest, "The largest group size", least=1)
    listed = None if request.groups is None else frozenset(_groups(ensemble, request.groups, "groups"))
    owed = np.zeros(size)
    allowed = Restrictions(coupled, room, owed, largest, listed, taken)
    for model, floor in _items(request.min_samples, "min_samples", "{'fine': 100}"):
        i = ensemble.index(model)
        owed[i] = max(whole(floor, f"The floor on {model!r}") - sum(n for g, n in taken.items() if i in g), 0)
        if owed[i] > room[i]:
            raise InputError(
                f"The floor on {model!r} is over its cap. Lower `min_samples` to "
                f"{int(request.max_samples[model])} or raise `max_samples` to {int(floor)}."
            )
        if owed[i] and not any(i in g and allowed.allow(g) for g in ([(i,)] if listed is None else listed)):
            raise InputError(
                f"{model!r} has a floor, but is in no group that is allowed. Take it out of `min_samples`, "
                f"or allow it in `{'groups' if usable[i] else 'models'}`."
            )
    return allowed


def _indices(ensemble: Ensemble, names: Iterable[str]) -> tuple[int, ...]:
    if not (listed := check_names("model", names)):
        raise InputError("A list of models is empty. Name at least one model in it.")
    return tuple(ensemble.index(name) for name in listed)


def whole(value: object, what: str, least: int = 0) -> int:
    if _is_number(value) and least <= value <= MAX_SAMPLES and value == int(value):
        return int(value)
    raise InputError(f"{what} must be a whole number from {least} to {MAX_SAMPLES:.0e}, not {value!r}.")


def _groups(ensemble: Ensemble, groups: Sequence[Sequence[str]], option: str) -> list[Group]:
    if not isinstance(groups, Iterable) or any(isinstance(group, str) for group in groups):
        raise InputError(f"Give `{option}` as lists of model names, such as [['fine', 'coarse']].")
    if len(groups) > MAX_GROUPS:
        raise InputError(f"`{option}` lists {len(groups):,} groups; the limit is {MAX_GROUPS:,}.")
    return [tuple(sorted(_indices(ensemble, group))) for group in groups]


def _items(mapping: Mapping, option: str, example: str) -> Iterable[tuple]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"Give `{option}` as a mapping, such as {example}.")
    return mapping.items()


def membership(groups: Sequence[Group], size: int) -> Bools:
    """A row per group and a column per model."""
    members = np.zeros((len(groups), size), dtype=bool)
    rows = [k for k, group in enumerate(groups) for _ in group]
    members[rows, [i for group in groups for i in group]] = True
    return members
