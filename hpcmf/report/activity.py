"""How many workers were busy with each model, over the time that jobs were running."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcmf.arrays import Floats

BINS = 150


class Activity(NamedTuple):
    """Time runs from each job's start to its last batch, with the jobs set end to end.

    Attributes:
        busy: the mean number of workers, `[model, bin]`.
        jobs: the times at which the jobs begin, and the last one ends.
        workers: of each job.
        worked: the worker-seconds that each job spent in the models.
    """

    edges: Floats
    busy: Floats
    jobs: Floats
    workers: Floats
    worked: Floats


def activity_of(batches: np.ndarray, jobs: Sequence[Mapping[str, Any]]) -> Activity:
    """`batches` is the store's table, and `jobs` are those of its record."""
    starts, team_sizes = (np.array([job[key] for job in jobs]) for key in ("began", "ranks"))
    # The clocks of two nodes may differ a little, so a batch may seem to begin before the first job does.
    owner = np.maximum(np.searchsorted(starts, batches["began"], side="right") - 1, 0)
    ranks = team_sizes[owner, batches["model"]]
    began = np.maximum(batches["began"] - starts[owner], 0)
    ended = began + batches["seconds"] / ranks
    # A batch's time includes drawing its inputs, before it began, so it may seem to overlap the next.
    order = np.lexsort((batches["began"], batches["worker"]))
    this, following = order[:-1], order[1:]
    same = (batches["worker"][this] == batches["worker"][following]) & (owner[this] == owner[following])
    ended[this[same]] = np.minimum(ended[this[same]], began[following[same]])
    lengths = np.zeros(len(jobs))
    np.maximum.at(lengths, owner, ended)
    offsets = np.r_[0, np.cumsum(lengths)]
    edges = np.linspace(0, offsets[-1], BINS + 1)

    def worked_since(times: Floats) -> Floats:
        """The worker-seconds up to each edge, had every batch gone on for ever from these times."""
        times = times + offsets[owner]
        cells = batches["model"] * (BINS + 1) + np.minimum(np.searchsorted(edges, times), BINS)
        count, moment = (
            np.bincount(cells, weights, team_sizes.shape[1] * (BINS + 1)).reshape(-1, BINS + 1).cumsum(axis=1)
            for weights in (ranks, ranks * times)
        )
        return count * edges - moment

    busy = np.diff(worked_since(began) - worked_since(ended)).clip(0) / np.diff(edges)
    used = lengths > 0
    workers = np.array([job["workers"] for job in jobs], dtype=float)
    worked = np.bincount(owner, batches["seconds"], len(jobs))
    return Activity(edges, busy, np.r_[offsets[:-1][used], offsets[-1]], workers[used], worked[used])
