"""Factors, and the pick-freeze samples that Sobol' indices are estimated from (Saltelli et al. 2010).

A factor is an input, a group of inputs, or a stochastic model's noise. One sample is two independent points
`A` and `B` and, for each factor `j`, the point `C_j`, which is `B` with factor `j` picked from `A`. They take
consecutive indices of a stream in that order, so each run is scheduled, stored and replayed like any other.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.models.addresses import PICK_FREEZE, Addresses, Use

if TYPE_CHECKING:
    from hpcmf.models.inputs import Inputs

NOISE = "noise"
# A transform is tried on this many points, which show a link on 1% of the inputs all but once in 30,000.
_TRIAL_POINTS = 1024


class Factors:
    """`columns` has each factor's columns of the inputs. The noise counts as column -1."""

    def __init__(self, columns: Mapping[str, Sequence[int]]) -> None:
        self.columns = {name: list(own) for name, own in columns.items()}
        self.names = list(columns)
        self.runs = len(columns) + 2
        # Noise that is no factor belongs to a surrogate alone, which then has the same on all of a sample.
        noisy = [-1 in own for own in self.columns.values()]
        self._noise_from_a = (any(noisy), False, *noisy)

    def points(self, inputs: "Inputs", addresses: Addresses) -> Floats:
        """The inputs of these runs."""
        samples, sample, run = _samples_of(addresses, self.runs)
        a, b = self.pairs(inputs, samples)
        points = np.asfortranarray(b[sample])
        points[run == 0] = a[sample[run == 0]]
        for place, own in enumerate(self.columns.values(), 2):
            rows = np.arange((place - addresses.start) % self.runs, len(points), self.runs)
            columns = [column for column in own if column >= 0]
            points[np.ix_(rows, columns)] = a[np.ix_(sample[rows], columns)]
        return points

    @staticmethod
    def pairs(inputs: "Inputs", samples: Addresses) -> tuple[Floats, Floats]:
        """`A` and `B` are two halves of one point, so they stay independent where points are scrambled."""
        if inputs.sampler is not None:
            both = inputs.draw(replace(samples, start=2 * samples.start, count=2 * samples.count))
            return both[0::2], both[1::2]
        a, b = np.hsplit(samples.uniforms(Use.INPUTS, 0, 2 * len(inputs)), 2)
        return inputs.from_unit(a), inputs.from_unit(b)

    def noise(self, addresses: Addresses) -> Addresses:
        """What a stochastic model is given for these runs."""
        if not addresses.stream & PICK_FREEZE:
            return addresses
        place = addresses.seed, addresses.stream, addresses.start, addresses.count
        return _Noise(*place, self._noise_from_a, inputs=addresses.inputs)


@dataclass(frozen=True)
class _Noise(Addresses):
    """Each run has the noise of its sample's `A` or that of its `B`, as `from_a` says."""

    from_a: tuple[bool, ...] = ()

    def __iter__(self) -> Iterator[np.random.Generator]:
        samples, sample, side = self._sources()
        parts = 2 * (samples.start + sample) + side
        return self.addressed(samples.generator(Use.GENERATOR, part) for part in parts.tolist())

    def uniforms(self, use: Use, part: int, size: int) -> Floats:
        # The two take turns, so that the leading numbers of both are among the channel's leading ones.
        samples, sample, side = self._sources()
        return samples.uniforms(use, part, 2 * size).reshape(len(samples), size, 2)[sample, :, side]

    def _sources(self) -> tuple[Addresses, Ints, Ints]:
        samples, sample, run = _samples_of(self, len(self.from_a))
        return samples, sample, np.where(self.from_a, 0, 1)[run]


def _samples_of(runs: Addresses, size: int) -> tuple[Addresses, Ints, Ints]:
    """The samples that these runs belong to, and each run's row among them and place in its own."""
    first, skipped = divmod(runs.start, size)
    sample, run = np.divmod(skipped + np.arange(runs.count), size)
    count = -(-(skipped + runs.count) // size)
    return Addresses(runs.seed, runs.stream & ~PICK_FREEZE, first, count, inputs=runs.inputs), sample, run


def factors_of(inputs: "Inputs", groups: Mapping[str, Sequence[str]], stochastic: bool) -> Factors:
    """The groups, then each other input that varies, then any noise. A vector is one input."""
    noise = NOISE if NOISE not in inputs.places else f"model {NOISE}"
    whole = {name: list(inputs.columns_of(name)) for name in inputs.places}
    whole |= {noise: [-1]} if stochastic else {}
    known = {name: [column] for column, name in enumerate(inputs.names)} | whole
    labels = [*inputs.names, noise]
    columns: dict[str, list[int]] = {}
    owners: dict[int, str] = {}
    for group in check_names("input group", groups):
        for member in groups[group]:
            if member not in known:
                raise unknown_name(f"input in the group {group!r}:", member, known)
            for column in known[member]:
                if owners.setdefault(column, group) != group:
                    raise InputError(
                        f"{labels[column]!r} is in the groups {owners[column]!r} and {group!r}. Choose one."
                    )
        columns[group] = sorted(column for column in owners if owners[column] == group)
    varying = {*inputs.varying, -1}
    for name, own in whole.items():
        # Once a group has taken part of a vector, its name would mislead, so the other entries stand alone.
        parts = {labels[column]: [column] for column in own} if owners.keys() & own else {name: own}
        for label, rest in parts.items():
            if varying.intersection(rest) and rest[0] not in owners:
                if label in columns:
                    raise InputError(f"The group {label!r} has the name of an input outside it. Rename it.")
                columns[label] = rest
    if len(columns) < 2:
        raise InputError(
            f"Sobol' indices share the variance among two or more inputs or groups, and here there "
            f"{f'is only {next(iter(columns))!r}' if columns else 'is none'}. Leave them out of `quantities`."
        )
    _require_independent(inputs, columns)
    return Factors(columns)


def _require_independent(inputs: "Inputs", columns: Mapping[str, list[int]]) -> None:
    owners = {column: name for name, own in columns.items() for column in own}
    for cause, tied in _ties(inputs, columns):
        tied = [column for column in tied if column in owners]
        if len({owners[column] for column in tied}) > 1:
            names = [inputs.names[column] for column in tied]
            quoted = ", ".join([*(f'"{name}"' for name in names[:10]), *["..."] * (len(names) > 10)])
            raise InputError(
                f"Sobol' indices need independent inputs, since the variance cannot be shared out among "
                f"correlated ones, and {quoted} {cause}. Give such inputs one index together: "
                f"input_groups = {{ together = [{quoted}] }}."
                + " If they are independent, give each its distribution."
                * (inputs.sampler is not None)
            )


def _ties(inputs: "Inputs", columns: Mapping[str, list[int]]) -> Iterator[tuple[str, list[int]]]:
    """Sets of columns that depend on each other, each with the reason."""
    if inputs.sampler is not None:
        yield "come from a `sampler`, which may tie them together", list(range(len(inputs)))
    yield from inputs.ties()
    if inputs.transform is not None:
        a, b = np.hsplit(Addresses(0, 0, 0, _TRIAL_POINTS).uniforms(Use.INPUTS, 0, 2 * len(inputs)), 2)
        before = inputs.from_unit(b)
        for own in columns.values():
            picked = np.isin(np.arange(len(inputs)), own)
            after = inputs.from_unit(np.where(picked, a, b))
            moved = (np.abs(after - before) > 1e-9 * np.ptp(before, axis=0)).any(axis=0)
            yield "are tied together by the `transform`", np.flatnonzero(picked | moved).tolist()
