"""The groups among which MLBLUE chooses, as a table with a row per group and a column per model."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hpcmf.allocation.task import Task
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools, Group
from hpcmf.errors import InputError
from hpcmf.limits import MAX_GROUPS

# Without a stated size, groups are as large as keeps their number within this: any size for 12 models.
DEFAULT_GROUPS = 2**13
# The whitened groups hold outputs × models × (sum of group sizes) numbers.
MAX_ENTRIES = 8 * 10**7


def couplings(task: Task) -> Bools:
    """Pairs that may share a new sample and gain by it; on the diagonal, the models worth sampling."""
    varies = task.covariance.diagonal(axis1=1, axis2=2) > 0
    together = varies[:, :, None] & varies[:, None, :]
    known = (together & ~np.isnan(task.covariance)).any(axis=0) | ~together.any(axis=0)
    usable = task.allowed.coupled.diagonal() & varies.any(axis=0) & (task.allowed.room > 0)
    return task.allowed.coupled & known & usable & usable[:, None]


def candidate_groups(task: Task) -> tuple[Bools, tuple[str, ...]]:
    """The allowed groups, and a note if their size had to be limited."""
    allowed, coupled, size = task.allowed, couplings(task), len(task.costs)
    notes: tuple[str, ...] = ()
    if allowed.listed is not None:
        groups = sorted(filter(allowed.allow, allowed.listed), key=lambda group: (len(group), group))
        members = membership(groups, size)
        members = members[~(members & (allowed.room == 0)).any(axis=1)]
    else:
        layers = [np.zeros((0, size), dtype=bool)]
        for count, layer in islice(_cliques(coupled), allowed.largest):
            if allowed.largest is None and count > DEFAULT_GROUPS:
                notes = (
                    f"Groups were limited to {len(layers) - 1} models; set the largest size to change this.",
                )
                break
            if count > MAX_GROUPS:
                raise InputError(
                    f"Groups of up to {allowed.largest} models number over the limit of {MAX_GROUPS:,}. "
                    f"Allow groups of up to {len(layers) - 1}, or use fewer models."
                )
            layers.append(layer)
        members = np.concatenate(layers)
    if len(task.covariance) * size * int(members.sum()) > MAX_ENTRIES:
        raise InputError(
            f"{len(members):,} groups with {len(task.covariance)} outputs need too much memory. "
            "Lower the largest group size, or use fewer models or outputs."
        )
    return members, notes


def as_group(row: Bools) -> Group:
    return tuple(np.flatnonzero(row).tolist())


def _cliques(coupled: Bools) -> Iterator[tuple[int, Bools]]:
    """The mutually coupled sets of 1, 2, … models, each size with the number of sets so far."""
    later = np.triu(coupled, 1)
    layer, extensions = np.zeros((1, len(coupled)), dtype=bool), coupled.diagonal()[None]
    count = 0
    while extensions.any():
        parent, model = np.nonzero(extensions)
        layer, extensions = layer[parent], extensions[parent] & later[model]
        layer[np.arange(len(model)), model] = True
        count += len(model)
        yield count, layer
