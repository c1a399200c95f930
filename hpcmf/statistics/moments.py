"""Counts, means and centred co-moments, which merge without cancellation (Chan, Golub and LeVeque 1983)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.models.outputs import Layout
from hpcmf.statistics.quantities import Features
from hpcmf.statistics.replicates import Octaves, merged_octaves, octaves_of


class Moments(NamedTuple):
    """`mean[row, model]` and `scatter[feature, model, model]` of one group's samples.

    Only scrambled points have `octaves`.
    """

    samples: int
    mean: Floats
    scatter: Floats
    octaves: Octaves = {}


def moments_of(samples: Floats, features: Features) -> Moments:
    """`samples` is `[row, model, sample]`."""
    count = samples.shape[-1]
    if not count:
        return Moments(0, np.zeros(samples.shape[:-1]), features.products(samples))
    # Taking off one sample first leaves a constant output with a variance of exactly zero.
    centred = samples - samples[..., :1]
    offset = centred.sum(axis=-1, keepdims=True) / count
    centred -= offset
    return Moments(count, samples[..., 0] + offset[..., 0], features.products(centred))


def with_octaves(rows: Floats, values: Sequence[Floats], start: int, features: Features) -> Moments:
    """Of a scrambled stream's samples from `start` on, whose raw `values` gave the features `rows`."""
    taken = len(values[0])
    kept = np.flatnonzero(~np.isnan(values[0]).any(axis=1)) if rows.shape[-1] < taken else None
    return moments_of(rows, features)._replace(octaves=octaves_of(rows, start, taken, kept))


def merged(first: Moments | None, second: Moments, features: Features) -> Moments:
    """`S = S₁ + S₂ + δ δᵀ n₁ n₂ / (n₁ + n₂)`, where `δ` is the difference of the means."""
    if first is None:
        return second
    octaves = merged_octaves(first.octaves, second.octaves)
    if not first.samples or not second.samples:
        return (first if first.samples else second)._replace(octaves=octaves)
    count, step = first.samples + second.samples, second.mean - first.mean
    between = features.products(step[..., None]) * (first.samples * second.samples / count)
    return Moments(
        count, first.mean + step * (second.samples / count), first.scatter + second.scatter + between, octaves
    )


# Sums run over fixed blocks, so that round-off does not depend on batches or ranks. A block holds up to 8 MB;
# one that is still filling keeps its raw values, and one of a few samples would not repay its merge.
LARGEST_BLOCK, SMALLEST_BLOCK, NUMBERS_PER_BLOCK = 2**14, 2**5, 2**20
# The first samples of each stream stay at hand, for cross-fitting the weights and judging the tails.
# By (D9), weights fitted to over 1,000 samples flatter a variance by under a tenth, even with 48 models.
HEAD = 1000


class GroupSamples(NamedTuple):
    """The moments of all a group's samples, and the features `[row, model, sample]` of the first."""

    group: Group
    moments: Moments
    head: Floats


def restricted(sampled: GroupSamples, group: Sequence[int]) -> GroupSamples:
    """The same samples, of some of their models only."""
    if tuple(group) == sampled.group:
        return sampled
    keep = [sampled.group.index(model) for model in group]
    moments = sampled.moments
    octaves = {at: each._replace(means=each.means[:, keep]) for at, each in moments.octaves.items()}
    moments = Moments(moments.samples, moments.mean[:, keep], moments.scatter[:, keep][:, :, keep], octaves)
    return GroupSamples(tuple(group), moments, sampled.head[:, keep])


def in_play(sampled: Sequence[GroupSamples], models: Sequence[int]) -> list[GroupSamples]:
    """The samples of these models, in groups that hold positions among them."""
    found = []
    for each in sampled:
        if group := tuple(position for position, model in enumerate(models) if model in each.group):
            found.append(restricted(each, [models[position] for position in group])._replace(group=group))
    return found


def block_size(layout: Layout, group: Group) -> int:
    fitting = NUMBERS_PER_BLOCK // sum(layout.widths[model] for model in group)
    return min(LARGEST_BLOCK, 1 << max(fitting, SMALLEST_BLOCK).bit_length() - 1)


def whole_blocks(
    features: Features, group: Group, start: int, values: Sequence[Floats], scrambled: bool = False
) -> dict[int, Moments]:
    """The moments of each block that these samples cover, but for the first, whose raw values are kept."""
    size, blocks = block_size(features.layout, group), {}
    for block in range(max(1, -(-start // size)), (start + len(values[0])) // size):
        rows = slice(block * size - start, (block + 1) * size - start)
        own = [part[rows] for part in values]
        found = features.of(group, own)
        blocks[block] = (
            with_octaves(found, own, block * size, features) if scrambled else moments_of(found, features)
        )
    return blocks


class _OpenBlock:
    def __init__(self, size: int, widths: Sequence[int]) -> None:
        self.values = [np.empty((size, width)) for width in widths]
        self.filled = np.zeros((len(widths), size + 1), dtype=bool)

    def ready(self) -> int:
        """How many leading samples every model has."""
        return int(self.filled.argmin(axis=1).min())

    def leading(self, count: int) -> list[Floats]:
        return [part[:count] for part in self.values]


class Tally:
    """A horizon limits how many samples it shows. Set one before any later sample is added."""

    def __init__(self, features: Features, group: Group, scrambled: bool = False) -> None:
        self.features, self.group, self.scrambled = features, group, scrambled
        self.size = block_size(features.layout, group)
        self._widths = [features.layout.widths[model] for model in group]
        self._first = _OpenBlock(self.size, self._widths)
        self._open: dict[int, _OpenBlock] = {0: self._first}
        self._waiting: dict[int, Moments] = {}
        self._bulk: Moments | None = None
        self._next = 1
        self._horizon: int | None = None
        self._samples: tuple[int, GroupSamples] | None = None

    def add(self, model: int, start: int, values: Floats, reduced: Mapping[int, Moments]) -> None:
        """Take one model's values, but for those in the blocks `reduced`, which go to `add_blocks`."""
        position, stop = self.group.index(model), start + len(values)
        for index in range(start // self.size, (stop - 1) // self.size + 1):
            if index in reduced:
                continue
            if index not in self._open:
                self._open[index] = _OpenBlock(self.size, self._widths)
            block, origin = self._open[index], index * self.size
            low, high = max(start, origin), min(stop, origin + self.size)
            block.values[position][low - origin : high - origin] = values[low - start : high - start]
            block.filled[position, low - origin : high - origin] = True
            self._close(index)

    def _close(self, index: int) -> None:
        if index and index != self.divided and self._open[index].ready() == self.size:
            self.add_blocks({index: self._moments(index, self._open.pop(index).values)})

    @property
    def divided(self) -> int | None:
        """The block that the horizon lies within. It must come as values, since only a part of it shows."""
        return self._horizon // self.size if self._horizon and self._horizon % self.size else None

    def show_up_to(self, horizon: int | None) -> None:
        divided, self._horizon = self.divided, horizon
        if divided in self._open:
            self._close(divided)
        self.add_blocks({})

    def add_blocks(self, blocks: Mapping[int, Moments]) -> None:
        self._waiting.update(blocks)
        while self._next in self._waiting and (
            self._horizon is None or self._next < self._horizon // self.size
        ):
            self._bulk = merged(self._bulk, self._waiting.pop(self._next), self.features)
            self._next += 1

    def add_merged(self, blocks: int, moments: Moments) -> None:
        """Take the next so many blocks, already merged into one."""
        self._bulk, self._next = merged(self._bulk, moments, self.features), self._next + blocks

    @property
    def ready(self) -> int:
        """How many leading samples are complete, failed ones included."""
        if (count := self._first.ready()) == self.size:
            count = self._next * self.size + (
                self._open[self._next].ready() if self._next in self._open else 0
            )
        return count if self._horizon is None else min(count, self._horizon)

    def leading(self, count: int = HEAD) -> list[Floats]:
        """Each model's raw values on the first samples."""
        return self._first.leading(min(count, self.size, self.ready))

    def leading_of(self, models: Group, count: int) -> list[Floats] | None:
        """These models' values on the first samples, whatever the horizon, or None while any is missing."""
        positions, count = [self.group.index(model) for model in models], min(count, self.size)
        whole = self._first.filled[positions, :count].all()
        return [self._first.values[position][:count] for position in positions] if whole else None

    def samples(self) -> GroupSamples:
        ready = self.ready
        if self._samples is None or self._samples[0] != ready:
            first = self.features.of(self.group, self.leading(self.size))
            moments = self._moments(0, self.leading(self.size), first)
            if ready > self.size and self._bulk is not None:
                moments = merged(moments, self._bulk, self.features)
            if ready > self.size and (rest := ready % self.size):
                last = self._moments(self._next, self._open[self._next].leading(rest))
                moments = merged(moments, last, self.features)
            self._samples = ready, GroupSamples(self.group, moments, first[..., :HEAD].copy())
        return self._samples[1]

    def _moments(self, block: int, values: Sequence[Floats], rows: Floats | None = None) -> Moments:
        rows = self.features.of(self.group, values) if rows is None else rows
        if self.scrambled:
            return with_octaves(rows, values, block * self.size, self.features)
        return moments_of(rows, self.features)
