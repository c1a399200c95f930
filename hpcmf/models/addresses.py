"""Random numbers as a pure function of a sample's address, `(seed, stream, index)`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.limits import MAX_MODELS
from hpcmf.models.scrambles import DIGITS, MOST_INPUTS, SCRAMBLES, Scrambles, noise_dimensions

# With this bit, a stream's rows are picks: samples of the stream without it, whose indices are stored.
PICKED = 4 << MAX_MODELS
# With this bit, a stream's inputs and leading noise are scrambled Sobol' points: see `scrambles.py`.
SCRAMBLED = PICKED << 1
# Marks a stream of runs that existed before the campaign. Its inputs are stored, not drawn.
EXISTING = 1 << 56
# Marks a stream whose consecutive runs make up the samples for Sobol' indices, as `factors.py` lays them out.
PICK_FREEZE = 1 << 57


class Purpose(IntEnum):
    """What a stream's samples are for. Streams of different purposes are independent."""

    SAMPLING = 0
    PILOT = 1
    TRAINING = 2
    DESIGN = 3


def stream_of(group: Group, purpose: Purpose = Purpose.SAMPLING) -> int:
    """A stream's number: one bit per model, above two bits for the purpose."""
    return sum(4 << model for model in group) + int(purpose)


@lru_cache(maxsize=4096)
def group_of(stream: int) -> Group:
    return tuple(model for model in range(MAX_MODELS) if stream & (4 << model))


def purpose_of(stream: int) -> Purpose:
    return Purpose(stream & 3)


def is_sampled(stream: int) -> bool:
    """Whether its rows are random samples. Picks are not, nor single runs of samples for Sobol' indices."""
    return purpose_of(stream) in (Purpose.SAMPLING, Purpose.PILOT) and not stream & (PICK_FREEZE | PICKED)


def has_sampled_runs(stream: int) -> bool:
    return is_sampled(stream & ~PICK_FREEZE)


def purpose_name(stream: int) -> str:
    return "picked" if stream & PICKED else purpose_of(stream).name.lower()


class Use(IntEnum):
    """Independent sequences within one stream."""

    INPUTS = 0
    NOISE = 1
    GENERATOR = 2
    SAMPLER = 3
    PICKING = 4
    SCRAMBLING = 5


@lru_cache(maxsize=1024)
def _seeds(seed: int, stream: int, use: Use, part: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(int(use), *divmod(stream, 2**32), *divmod(part, 2**32)))


@lru_cache(maxsize=128)
def _scrambles(
    seed: int, stream: int, use: Use, part: int, era: int, dimensions: tuple[int, ...]
) -> Scrambles:
    key = (int(Use.SCRAMBLING), *_seeds(seed, stream, use, part).spawn_key, era)
    return Scrambles(np.random.SeedSequence(seed, spawn_key=key), dimensions)


@dataclass(frozen=True)
class Addresses:
    """Consecutive samples of one stream.

    A vectorised stochastic model receives one of these. Iterating gives each sample's own generator;
    `normal` and `uniform` draw for the whole batch at once, which is far faster.
    """

    seed: int
    stream: int
    start: int
    count: int
    # How many dimensions the inputs take. Scrambled noise has those after them.
    inputs: int | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.random.Generator]:
        return self.addressed(self.generator(Use.GENERATOR, self.start + row) for row in range(self.count))

    def addressed(self, generators: Iterable[np.random.Generator]) -> Iterator[np.random.Generator]:
        """The rows' generators, each knowing which sample it belongs to."""
        for row, generator in enumerate(generators):
            rng = SampleGenerator(generator.bit_generator)
            rng.origin = self, row, {}
            yield rng

    def runs(self) -> list["Addresses"]:
        """The same samples, as batches that are consecutive in their own stream."""
        return [self]

    def part(self, first: int, stop: int) -> "Addresses":
        """Rows `first` up to `stop` of this batch."""
        return replace(self, start=self.start + first, count=min(stop, self.count) - first)

    def uniform(self, size: int, channel: int = 0) -> Floats:
        """`size` numbers in (0, 1) per sample. Channels are independent; give each one a fixed size."""
        return self.uniforms(Use.NOISE, channel, size)

    def normal(self, size: int, channel: int = 0) -> Floats:
        """As `uniform`, mapped to standard normal numbers."""
        numbers = self.uniform(size, channel)
        return ndtri(numbers, out=numbers)

    def generator(self, use: Use, part: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64DXSM(_seeds(self.seed, self.stream, use, part)))

    def uniforms(self, use: Use, part: int, size: int) -> Floats:
        if not self.stream & SCRAMBLED or not (dimensions := self._dimensions(use, part, size)):
            return self._independent(use, part, size)
        whole = len(dimensions) == size
        numbers = np.empty((self.count, size)) if whole else self._independent(use, part, size)
        # When the scrambles have run out of points, new ones follow.
        length, stop = SCRAMBLES << DIGITS, self.start + self.count
        for era in range(self.start // length, -(-stop // length)):
            first, last = max(era * length, self.start), min((era + 1) * length, stop)
            rows = numbers[first - self.start : last - self.start, : len(dimensions)]
            _scrambles(self.seed, self.stream, use, part, era, dimensions).fill(rows, first % length)
        return numbers

    def _dimensions(self, use: Use, part: int, size: int) -> tuple[int, ...]:
        """Of the Sobol' points, for the leading numbers."""
        if use is not Use.NOISE:
            return tuple(range(min(size, MOST_INPUTS) if use is Use.INPUTS else 0))
        assert self.inputs is not None
        return tuple(min(self.inputs, MOST_INPUTS) + each for each in noise_dimensions(part, size))

    def _independent(self, use: Use, part: int, size: int) -> Floats:
        # One step of the generator gives one number, so jumping ahead lands on any sample directly.
        bits = np.random.PCG64DXSM(_seeds(self.seed, self.stream, use, part)).advance(self.start * size)
        numbers = np.random.Generator(bits).random((self.count, size))
        return np.maximum(numbers, 2.0**-54, out=numbers)


@dataclass(frozen=True)
class Picks(Addresses):
    """Rows of a stream of picks. Their random numbers are those of the samples `indices`."""

    indices: Ints

    def __iter__(self) -> Iterator[np.random.Generator]:
        return (generator for run in self.runs() for generator in run)

    def runs(self) -> list[Addresses]:
        stream = self.stream ^ PICKED
        return [Addresses(self.seed, stream, index, 1, inputs=self.inputs) for index in self.indices.tolist()]

    def part(self, first: int, stop: int) -> Addresses:
        indices = self.indices[first:stop]
        return replace(self, start=self.start + first, count=len(indices), indices=indices)

    def uniforms(self, use: Use, part: int, size: int) -> Floats:
        if self.stream & SCRAMBLED:
            return np.array([run.uniforms(use, part, size) for run in self.runs()]).reshape(self.count, size)
        bits = np.random.PCG64DXSM(_seeds(self.seed, self.stream ^ PICKED, use, part))
        numbers, draw, position = np.empty((self.count, size)), np.random.Generator(bits).random, 0
        for row, index in zip(numbers, self.indices.tolist(), strict=True):
            bits.advance((index - position) * size)
            draw(out=row)
            position = index + 1
        return np.maximum(numbers, 2.0**-54, out=numbers)


def addresses_of(
    seed: int, stream: int, start: int, count: int, points: Floats | None, inputs: int | None = None
) -> Addresses:
    """Of a task or a batch. Picks have their indices in place of `points`."""
    if stream & PICKED and points is not None:
        return Picks(seed, stream, start, count, points[:, 0].astype(np.int64), inputs=inputs)
    return Addresses(seed, stream, start, count, inputs=inputs)


class SampleGenerator(np.random.Generator):
    """One sample's generator. It knows its address, so that a random field can draw from a noise channel."""

    # The batch, the sample's row, and who has drawn from each channel. A spawned child has none.
    origin: tuple[Addresses, int, dict[int, object]] | None = None
