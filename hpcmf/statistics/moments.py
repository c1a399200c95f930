"""Counts, means and centred co-moments, which merge without cancellation (Chan, Golub and LeVeque 1983)."""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.features import Features


class Moments(NamedTuple):
    """`mean[row, model]` and `scatter[feature, model, model]` of one group's samples."""

    samples: int
    mean: Floats
    scatter: Floats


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


def merged(first: Moments | None, second: Moments, features: Features) -> Moments:
    if first is None or not first.samples:
        return second
    if not second.samples:
        return first
    count, step = first.samples + second.samples, second.mean - first.mean
    between = features.products(step[..., None]) * (first.samples * second.samples / count)
    return Moments(
        count, first.mean + step * (second.samples / count), first.scatter + second.scatter + between
    )
