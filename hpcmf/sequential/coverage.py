"""Where runs have been made: the places where they failed, and the gaps between them."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from hpcmf.arrays import Floats
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run

_SAME_PLACE = 1e-6  # in spans of the inputs
_GIVE_UP = 5  # failures of a level that has never worked


class SuccessChance:
    """A guess at a run's chance of finishing, from the nearest failure and success at its level.

    It is zero at a failed run, one at a good one and a half midway, times the level's record so far.
    """

    def __init__(self, frame: Frame, runs: Sequence[Run]) -> None:
        self._frame = frame
        sites, failed = frame.sites_of(runs), np.array([run.failed for run in runs])
        level_of = frame.level_index(sites[:, -1])
        self._troubled = {
            level: (sites[(level_of == level) & failed, :-1], sites[(level_of == level) & ~failed, :-1])
            for level in set(level_of[failed])
        }

    def at(self, sites: Floats) -> Floats:
        chance = np.ones(len(sites))
        level_of = self._frame.level_index(sites[:, -1])
        for level, (bad, good) in self._troubled.items():
            points = sites[level_of == level, :-1]
            to_bad = np.maximum(cdist(points, bad).min(axis=1) - _SAME_PLACE, 0) ** 4
            to_good = cdist(points, good).min(axis=1, initial=1.0) ** 4
            record = (len(good) + 1) / (len(good) + len(bad) + 1) if len(good) or len(bad) < _GIVE_UP else 0
            chance[level_of == level] = record * to_bad / (to_bad + to_good + 1e-300)
        return chance


def squared_gaps(frame: Frame, made: Floats, sites: Floats) -> Floats:
    """Each site's squared distance from the nearest run `made` at its level or a finer one."""
    squared = cdist(sites[:, :-1], made[:, :-1], "sqeuclidean")
    counts = frame.level_index(made[:, -1]) <= frame.level_index(sites[:, -1])[:, None]
    nearest = squared.min(axis=1, where=counts, initial=sites.shape[1])
    return nearest * (nearest > _SAME_PLACE**2)
