"""A request in the solvers' terms: model indices, and outputs scaled so that their variances compare."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.request import OBJECTIVES, Request
from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_GROUPS, MAX_SAMPLES

Chain = tuple[int, ...]
_POWERS = {"sum": 1.0, "norm": 2.0}
# An output this much less demanding than another is met by the single high-fidelity sample of any plan.
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Restrictions:
    """Which samples may be taken.

    Attributes:
        coupled: which pairs may share a sample; on the diagonal, which models may be used at all.
        room: how many more evaluations each model's cap leaves.
        listed: the only groups allowed, if the user gave any.
    """

    coupled: Bools
    room: Floats
    largest: int | None
    listed: frozenset[Group] | None
    taken: dict[Group, int]

    @property
    def has_high_fidelity(self) -> bool:
        return any(group[0] == 0 for group in self.taken)

    def allow(self, group: Group) -> bool:
        if len(group) > (self.largest or len(group)) or (
            self.listed is not None and group not in self.listed
        ):
            return False
        return bool(self.coupled.take(group, 0).take(group, 1).all())

    def cap_rows(self, members: Bools) -> tuple[Floats, Floats]:
        """The caps as linear constraints on these groups' counts."""
        capped = np.isfinite(self.room) & (self.room > 0) & members.any(axis=0)
        return members[:, capped].T.astype(float), self.room[capped]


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

    @property
    def accuracy(self) -> float:
        """How closely to solve for real counts."""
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
    if (request.budget is None) == (request.tolerance is None):
        raise InputError("Give either a budget or a tolerance, and not both.")
    allowed = _restrictions(ensemble, request)
    spent = sum((n * float(ensemble.costs.take(group).sum()) for group, n in allowed.taken.items()), 0.0)
    if request.budget is None:
        objective, sizes = Objective(None, spent), _sizes_for_tolerance(ensemble, request)
    else:
        objective = Objective(
            _budget(ensemble, request.budget), spent, _POWERS.get(request.objective, np.inf)
        )
        sizes = _sizes_for_objective(ensemble, request)
    matter = sizes > _NEGLIGIBLE
    scaled = covariance[matter] / ensemble.variance[matter, None, None] * sizes[matter, None, None]
    if not matter.any():
        # Any plan is as good as any other. Plain Monte Carlo is the one most likely to reveal a variance.
        scaled = np.full((1, *covariance.shape[1:]), np.nan)
        scaled[0, 0, 0] = 0.5
    chain = _chain(ensemble, request)
    return Specification(ensemble.costs, scaled, objective, allowed, chain, request.relaxed, request.quick)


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
        return None
    chain = _indices(ensemble, request.chain)
    if chain[0] != 0:
        raise InputError(f"The chain must start with the high-fidelity model, {ensemble.models[0]!r}.")
    return chain


def _is_number(value: object) -> bool:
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

    largest = request.max_group_size
    return Restrictions(
        coupled,
        room,
        None if largest is None else whole(largest, "The largest group size", least=1),
        None if request.groups is None else frozenset(_groups(ensemble, request.groups, "groups")),
        taken,
    )


def _indices(ensemble: Ensemble, names: Iterable[str]) -> tuple[int, ...]:
    if not (listed := check_names("model", names)):
        raise InputError("A list of models is empty. Name at least one model in it.")
    return tuple(ensemble.index(name) for name in listed)


def whole(value: object, what: str, least: int = 0) -> int:
    if isinstance(value, Real) and not isinstance(value, bool):
        number: float = value  # type: ignore[assignment]
        if least <= number <= MAX_SAMPLES and number == int(number):
            return int(number)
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
