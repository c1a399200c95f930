"""Which samples may be taken: a request's restrictions, checked and turned into model indices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError, check_names
from hpcmf.limits import MAX_GROUPS, MAX_SAMPLES


@dataclass(frozen=True)
class Restrictions:
    """Attributes:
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


def restrictions(ensemble: Ensemble, request: Request) -> Restrictions:
    size = len(ensemble.models)
    usable = np.ones(size, dtype=bool)
    if request.models is not None:
        usable = membership([indices(ensemble, request.models)], size)[0]
        if not usable[0]:
            raise InputError(f"The models to use must include the high-fidelity one, {ensemble.models[0]!r}.")
    coupled = usable & usable[:, None]
    for pair in _groups(ensemble, request.uncoupled, "uncoupled"):
        if len(pair) != 2:
            raise InputError(f"Give uncoupled models in pairs, not {[ensemble.models[i] for i in pair]}.")
        coupled[pair] = coupled[pair[::-1]] = False

    taken: dict[Group, int] = {}
    for names, count in _items(request.taken, "taken", "{('fine', 'coarse'): 30}"):
        group = tuple(sorted(indices(ensemble, [names] if isinstance(names, str) else names)))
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


def indices(ensemble: Ensemble, names: Iterable[str]) -> tuple[int, ...]:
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
    return [tuple(sorted(indices(ensemble, group))) for group in groups]


def _items(mapping: Mapping, option: str, example: str) -> Iterable[tuple]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"Give `{option}` as a mapping, such as {example}.")
    return mapping.items()
