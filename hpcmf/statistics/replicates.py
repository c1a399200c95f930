"""The means of a stream's independent scrambles, which tell the error of scrambled points.

They are kept by octave: octave 0 is the first point of each scramble, and octave `m` doubles them to `2ᵐ`.
So the error is known at every power of two on the way, and with it the rate at which it falls.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.models.scrambles import SCRAMBLES

# With fewer samples no scramble has a balanced pair, and they are as good as independent.
FEWEST_SCRAMBLED = 2 * SCRAMBLES


class Replicates(NamedTuple):
    """Of the samples `taken`, each scramble's `counts` that succeeded and `means[row, model, scramble]`."""

    taken: int
    counts: Floats
    means: Floats

    def deviations(self) -> Floats:
        """From the mean of all. Unequal scrambles count by their size, as in a ratio estimator."""
        shares = self.counts / max(float(self.counts.sum()), 1)
        centred = self.means - self.means[..., [self.counts.argmax()]]
        return (centred - (centred @ shares)[..., None]) * (shares * len(shares))


Octaves = Mapping[int, Replicates]


def octave_of(index: int) -> int:
    return (index // SCRAMBLES).bit_length()


def octaves_of(rows: Floats, start: int, taken: int, kept: Ints | None) -> Octaves:
    """Of `taken` samples from a multiple of the scrambles on. `rows` has only those `kept`, if not all."""
    size, origin = -(-taken // SCRAMBLES) * SCRAMBLES, rows[..., :1]
    places = slice(taken) if kept is None else kept
    present, centred = np.zeros(size), np.zeros((*rows.shape[:-1], size))
    present[places], centred[..., places] = 1, rows - origin
    octaves = {}
    for octave in range(octave_of(start), octave_of(start + taken - 1) + 1) if taken else ():
        low = max((SCRAMBLES << octave - 1 if octave else 0) - start, 0)
        high = min((SCRAMBLES << octave) - start, size)
        counts = present[low:high].reshape(-1, SCRAMBLES).sum(axis=0)
        sums = centred[..., low:high].reshape(*rows.shape[:-1], -1, SCRAMBLES).sum(axis=-2)
        means = sums / np.maximum(counts, 1) + (origin if origin.size else 0)
        octaves[octave] = Replicates(min(high, taken) - low, counts, means)
    return octaves


def joined(first: Replicates, second: Replicates) -> Replicates:
    counts = first.counts + second.counts
    moved = first.means + (second.means - first.means) * (second.counts / np.maximum(counts, 1))
    return Replicates(first.taken + second.taken, counts, np.where(first.counts > 0, moved, second.means))


def merged_octaves(first: Octaves, second: Octaves) -> Octaves:
    return {**first, **{at: joined(first[at], each) if at in first else each for at, each in second.items()}}


def whole(octaves: Octaves) -> Replicates:
    return reduce(joined, (octaves[at] for at in sorted(octaves)))


def balanced_sets(octaves: Octaves) -> Iterable[Replicates]:
    """For `m` = 1, 2, …: the sets of `2ᵐ` points that are complete, which are the first and the next."""
    first = octaves[0]
    for level in range(1, len(octaves)):
        first = joined(first, octaves[level])
        if first.taken < SCRAMBLES << level:
            return
        if (second := octaves.get(level + 1)) is None or second.taken < first.taken:
            yield first
        else:
            means = np.concatenate([first.means, second.means], axis=-1)
            yield Replicates(2 * first.taken, np.append(first.counts, second.counts), means)
